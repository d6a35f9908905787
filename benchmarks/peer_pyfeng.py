"""Draws from Heston's model, against pyfeng's exact scheme for that one model."""

from collections.abc import Iterator

import numpy as np
import pyfeng
from heston import PARAMETERS, REFERENCE, START, TIME, law
from timing import Case

DRAWS = 10**6


def by_pyfeng() -> np.ndarray:
    mu, kappa, theta, xi, rho = (PARAMETERS[k] for k in ("mu", "kappa", "theta", "xi", "rho"))
    model = pyfeng.HestonMcChoiKwok2023PoisGe(
        START[1], vov=xi, mr=kappa, rho=rho, theta=theta, intr=mu
    )
    # Four gamma terms, as in its documentation. Antithetic draws would not be independent.
    model.configure(n_path=DRAWS, kk=4, rn_seed=0, antithetic=False)
    first = np.full(DRAWS, START[1])
    last, average, _ = model.cond_states_step(TIME, first)
    return np.column_stack([START[0] + model.draw_log_return(TIME, first, last, average), last])


def error(draws: np.ndarray) -> str:
    gaps = (draws.mean(axis=0) - REFERENCE["mean"]) / np.sqrt(np.diag(REFERENCE["cov"]))
    return f"means within {np.abs(gaps).max():.1e} deviations"


def cases() -> Iterator[Case]:
    yield Case(
        "Heston, t=1: solve and 10⁶ draws",
        lambda: law().sample(DRAWS, rng=0),
        "pyfeng's HestonMcChoiKwok2023PoisGe",
        by_pyfeng,
        target=1,
        error=error,
        yardstick_error=error,
    )
