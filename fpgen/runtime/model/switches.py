"""Finds where a model's coefficients have a kink or a jump, in the state or in time.

Each is a root of a switch function. Roots are bracketed on a grid, and then narrowed by
multisection: bisection with many points a round, which suits a function that takes arrays.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array

Switches = Callable[[Array], tuple[Array, ...]]

_PIECES = 64
"""An array this short costs numpy no more than one number does."""
_ROUNDS = 12
"""Each divides a bracket by _PIECES, so together they gain 72 bits: more than a float has."""
_GRID_SIZES = 2**12, 2**15, 2**18
"""Tried in turn, until the switches turn at fewer than a quarter of the points."""
_NEAR_AN_END = np.geomspace(1e-12, 1e-4, 9)
"""Shares of the stretch, for events between an end and the grid's first point."""
_DIP = 1.2
"""A local minimum is searched if a neighbour is this many times larger. A flatter one is too far
from zero, for its curvature, to reach it."""
_SAME_TIME, _SAME_ROOT = 1e-13, 1e-14
"""Relative. Two formulas for one point may round this differently."""


def jittered(count: int) -> Array:
    """One share of a stretch of time in each of `count` equal parts, at uneven places.

    On an even grid, a season that divides the spacing would look constant.
    """
    k = np.arange(count)
    return (k + 0.1 + 0.8 * (k**2 * np.sqrt(2) % 1)) / count


def jump_times(switches: Switches, t0: float, t1: float, marks: ArrayLike = ()) -> Array:
    """The switch points strictly between two times, on a grid that follows every oscillation.

    `marks` are further times to look at, where a switch may dip too briefly for that grid.
    """
    if not switches(np.array([t0, t1])):
        return np.empty(0)
    for size in _GRID_SIZES:
        shares = np.concatenate([[0], _NEAR_AN_END, jittered(size), 1 - _NEAR_AN_END, [1]])
        grid = np.unique(np.minimum(t0 + (t1 - t0) * shares, t1))
        turns = [np.diff(np.sign(np.diff(values))) for values in switches(grid)]
        if all(np.count_nonzero(np.abs(turn) == 2) < size / 4 for turn in turns):
            jumps = switch_points(switches, np.union1d(grid, marks))
            rounding = _SAME_TIME * max(abs(t0), abs(t1))
            return jumps[(jumps > t0 + rounding) & (jumps < t1 - rounding)]
    raise AccuracyError(
        f"The model switches too often between t={t0:g} and t={t1:g} to find every jump. "
        "Pass a shorter stretch of time."
    )


def switch_points(switches: Switches, grid: Array) -> Array:
    """Where any of the functions changes sign, between the ends of an increasing grid."""
    found, grid = np.empty(0), np.union1d(grid, _dips(switches, grid))
    # One switch may sit between two roots of another, as in Abs(x - 5) < 0.01.
    for _ in range(2):
        found = _roots(switches, np.union1d(grid, found))
        if not found.size:
            return found
    distinct = np.diff(found, prepend=-np.inf) > _SAME_ROOT * np.abs(found)
    return found[distinct]


def _dips(switches: Switches, grid: Array) -> Array:
    """Where a function comes nearest to zero. It may cross twice there, as in sin(t) > 0.9999."""
    dips = [np.empty(0)]
    for index, values in enumerate(switches(grid)):
        sign = np.sign(values[1:-1])
        before, size, after = sign * values[:-2], np.abs(values[1:-1]), sign * values[2:]
        low = np.flatnonzero(
            (size < before) & (size <= after) & (_DIP * size < np.fmax(before, after))
        )
        left, right, rows = grid[low], grid[low + 2], np.arange(low.size)
        for _ in range(_ROUNDS if low.size else 0):
            inner = np.linspace(left, right, _PIECES // 4 + 1, axis=1)
            least = np.argmin(sign[low, None] * switches(inner)[index], axis=1)
            least = np.clip(least, 1, inner.shape[1] - 2)
            left, right = inner[rows, least - 1], inner[rows, least + 1]
        dips.append((left + right) / 2)
    return np.concatenate(dips)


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
