"""The CIR log-likelihood of sixty years of daily Treasury yields, against its closed form."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import stats
from timing import Case

from fpgen.generated.cir import solver

KAPPA, THETA, SIGMA = 0.218947, 0.0720637, 0.0666534
STEP, STEPS = 1 / 252, 14_801
SCALE = SIGMA**2 * -np.expm1(-KAPPA * STEP) / (4 * KAPPA)
DEGREES, DECAY = 4 * KAPPA * THETA / SIGMA**2, np.exp(-KAPPA * STEP)


def series() -> tuple[str, np.ndarray]:
    """The yields in the folder FPGEN_DATA, or else a simulated series of the same length."""
    folder = os.environ.get("FPGEN_DATA") or Path(__file__).parents[2] / "shared" / "data"
    file = Path(folder) / "treasury_10y_1962_2021.csv"
    if file.exists():
        return "Treasury", np.loadtxt(file, delimiter=",", skiprows=1, usecols=1) / 100
    rng, rates = np.random.default_rng(0), [0.04]
    for _ in range(STEPS):
        rates.append(SCALE * rng.noncentral_chisquare(DEGREES, rates[-1] * DECAY / SCALE))
    return "simulated", np.array(rates)


def solved(rates: np.ndarray) -> float:
    process = solver(kappa=KAPPA, theta=THETA, sigma=SIGMA)
    return process.loglik(STEP * np.arange(rates.size), rates)


def closed_form(rates: np.ndarray) -> float:
    return stats.ncx2.logpdf(rates[1:], DEGREES, rates[:-1] * DECAY / SCALE, scale=SCALE).sum()


def cases() -> Iterator[Case]:
    source, rates = series()
    yield Case(
        f"CIR log-likelihood, {rates.size - 1:,} {source} steps",
        functools.partial(solved, rates),
        "scipy's ncx2.logpdf",
        functools.partial(closed_form, rates),
        target=2,
        error=lambda found: f"sum {abs(found - closed_form(rates)):.1e}",
    )
    # There and back again, so that the joins are steps like any other.
    longer = np.append(np.tile(np.append(rates[:-1], rates[:0:-1]), 5), rates[0])
    yield Case(
        f"CIR log-likelihood, {longer.size - 1:,} {source} steps",
        functools.partial(solved, longer),
        "a tenth of the series",
        functools.partial(solved, rates),
        target=10,
        error=lambda found: f"sum {abs(found - closed_form(longer)):.1e}",
        yardstick_error=lambda found: f"sum {abs(found - closed_form(rates)):.1e}",
        repeats=5,
    )
