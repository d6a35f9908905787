"""The density of a decision time, for evidence that leaks between two collapsing walls.

The reference is the second-kind Volterra equation of Buonocore, Giorno, Nobile and Ricciardi for
two walls, which needs only the free Ornstein-Uhlenbeck density. The trapezoid rule is used on three
grids, and extrapolated.
"""

import functools
from collections.abc import Iterator

import numpy as np
from timing import Case

import fpgen

DRIFT, LEAK, HEIGHT, URGENCY, UNTIL = 1.235, 0.253, 2.27, 2.125, 2.0
TIMES = np.linspace(0, UNTIL, 401)[1:]
NAME = "first passage between collapsing walls, 400 times, tol=1e-4"
_JUDGED = 280
"""The first of the times. After t=1.4 the density is below 1e-8, and the walls outrun a grid."""


@functools.cache
def _solver() -> fpgen.Solver:
    walls = "-b*exp(-k*t)", "b*exp(-k*t)"
    return fpgen.build(fpgen.Diffusion("x", "v - c*x", "1", domain=walls, boundary="absorbing"))


def solved() -> np.ndarray:
    """The density at the lower wall, and at the upper."""
    process = _solver()(v=DRIFT, c=LEAK, b=HEIGHT, k=URGENCY)
    passage = process.first_passage(0, until=UNTIL, tol=1e-4)
    return np.array([passage.pdf(TIMES, wall) for wall in ("lower", "upper")])


def _kernel(wall: float, start: np.ndarray, gap: np.ndarray) -> np.ndarray:
    """The free flow through a wall, less the part that would make the kernel singular."""
    centre = DRIFT / LEAK
    offset = wall - centre - (start - centre) * np.exp(-LEAK * gap)
    variance = -np.expm1(-2 * LEAK * gap) / (2 * LEAK)
    density = np.exp(-(offset**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    return density * (offset / variance + DRIFT - LEAK * wall + URGENCY * wall)


def _volterra(steps_each: int) -> np.ndarray:
    step = TIMES[0] / steps_each
    t = step * np.arange(1, _JUDGED * steps_each + 1)
    walls, flows = np.outer([-1, 1], HEIGHT * np.exp(-URGENCY * t)), np.zeros((2, t.size))
    for n, now in enumerate(t):
        for side, wall in enumerate(walls[:, n]):
            earlier = (flows[:, :n] * _kernel(wall, walls[:, :n], now - t[:n])).sum()
            flows[side, n] = (2 * side - 1) * (_kernel(wall, np.zeros(()), now) - step * earlier)
    return flows[:, steps_each - 1 :: steps_each]


@functools.cache
def _reference() -> np.ndarray:
    """The kernel goes like a square root, so the error has the powers 1.5 and 2.5 of the step."""
    grids = np.array([_volterra(steps) for steps in (4, 8, 16)])
    for power in 1.5, 2.5:
        grids = grids[1:] + np.diff(grids, axis=0) / (2**power - 1)
    return grids[0]


def error(densities: np.ndarray) -> str:
    miss = np.abs(densities[:, :_JUDGED] - _reference()).max()
    return f"{miss / _reference().max():.1e} of the peak"


def cases() -> Iterator[Case]:
    generator = np.random.default_rng(0)
    normals = functools.partial(generator.standard_normal, 10**6)
    yield Case(NAME, solved, "standard_normal(10**6)", normals, 1, error)
