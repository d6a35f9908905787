"""The cdf error of a stepping scheme on the double well, free of Monte Carlo noise.

An error of 1e-4 would take some 1e10 draws to see. Here the scheme's own law is carried through
its steps instead, as a band-limited density on a grid.
"""

import functools
from collections.abc import Callable

import numpy as np
from references import DOUBLE_WELL
from scipy import special
from stepping import START


@functools.cache
def scheme_error(step: Callable, steps: int, with_area: bool = False) -> float:
    """For `step(x, h, dw)`, or `step(x, h, dw, area)` with the space-time Lévy area."""
    step, h = getattr(step, "py_func", step), 1 / steps
    # A step narrower than the spacing would alias.
    spacing = min(0.05, 0.6 * np.sqrt(h))
    grid = START + spacing * np.arange(-int(4 / spacing), int(3 / spacing))
    # The wider a step, the more nodes it takes to resolve the grid's shortest wave across it.
    nodes = np.linspace(-7, 7, 31 + int(200 * np.sqrt(h)))
    weights = np.exp(-(nodes**2) / 2)
    weights /= weights.sum()
    areas, area_weights = special.roots_hermitenorm(9 if with_area else 1)
    transfer = np.zeros((grid.size, grid.size))
    for area, share in zip(areas, area_weights / area_weights.sum(), strict=True):
        extra = [np.sqrt(h / 12) * area] if with_area else []
        ends = step(grid[:, None], h, np.sqrt(h) * nodes, *extra)
        transfer += share * np.sinc((ends - grid[:, None, None]) / spacing) @ weights
    masses = np.sinc((grid - START) / spacing)
    for _ in range(steps):
        masses = transfer @ masses
    sine_integral, _ = special.sici(np.pi * (DOUBLE_WELL.points[:, None] - grid) / spacing)
    return float(np.abs((0.5 + sine_integral / np.pi) @ masses - DOUBLE_WELL.cdf).max())


@functools.cache
def fewest_steps(step: Callable, error: float, with_area: bool = False) -> int:
    too_few, enough = 8, 16
    while scheme_error(step, enough, with_area) > error:
        too_few, enough = enough, 2 * enough
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if scheme_error(step, middle, with_area) > error:
            too_few = middle
        else:
            enough = middle
    return enough
