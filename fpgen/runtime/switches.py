"""Finds where a model's coefficients have a kink or a jump, in the state or in time."""

from collections.abc import Callable

import numpy as np

from fpgen.runtime.chart import Array

Switches = Callable[[Array], tuple[Array, ...]]

_PIECES = 64
_ROUNDS = 12


def switch_points(switches: Switches, grid: Array) -> Array:
    """Where any of the functions changes sign, between the ends of an increasing grid."""
    found = np.empty(0)
    # One switch may sit between two roots of another, as in Abs(x - 5) < 0.01.
    for _ in range(2):
        found = _roots(switches, np.union1d(grid, found))
        if not found.size:
            return found
    distinct = np.diff(found, prepend=-np.inf) > 1e-14 * np.abs(found)
    return found[distinct]


def _roots(switches: Switches, grid: Array) -> Array:
    roots = [np.empty(0)]
    for index, values in enumerate(switches(grid)):
        sign = np.sign(values)
        on_grid = (sign[1:-1] == 0) & ((sign[:-2] != 0) | (sign[2:] != 0))
        crossed = np.flatnonzero(sign[:-1] * sign[1:] < 0)
        left, right, rows = grid[crossed], grid[crossed + 1], np.arange(crossed.size)
        for _ in range(_ROUNDS if crossed.size else 0):
            inner = np.linspace(left, right, _PIECES + 1, axis=1)
            changed = np.sign(switches(inner)[index]) != sign[crossed, None]
            first = np.maximum(np.argmax(changed, axis=1), 1)
            left, right = inner[rows, first - 1], inner[rows, first]
        roots += [grid[1:-1][on_grid], right]
    return np.unique(np.concatenate(roots))
