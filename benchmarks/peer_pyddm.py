"""The density of a decision time, against PyDDM's implicit solver on two grids."""

import functools
import logging
from collections.abc import Iterator

import numpy as np
import pyddm
from passage import DRIFT, HEIGHT, LEAK, NAME, TIMES, UNTIL, URGENCY, error, solved
from timing import Case

pyddm.set_log_level(logging.ERROR)


def on_a_grid(step: float) -> np.ndarray:
    model = pyddm.gddm(
        drift=lambda x: DRIFT - LEAK * x,
        bound=lambda t: HEIGHT * np.exp(-URGENCY * t),
        mixture_coef=0,
        dx=step,
        dt=step,
        T_dur=UNTIL,
    )
    solution = model.solve()
    curves = solution.pdf("error"), solution.pdf("correct")
    return np.array([np.interp(TIMES, model.t_domain(), curve) for curve in curves])


def cases() -> Iterator[Case]:
    for step in 0.001, 0.0002:
        work = functools.partial(on_a_grid, step)
        yield Case(NAME, solved, f"PyDDM, dx = dt = {step}", work, None, error, error, repeats=3)
