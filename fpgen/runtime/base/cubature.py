"""The mean of a function of two coordinates, which may have kinks and jumps.

It is the midpoint rule (order 2) on a product of cells whose masses the law gives. The cells begin
as equal shares of each marginal. Along a slanted jump the errors of the cells cancel. Along one
that follows an axis they do not, so rows and columns across which the function bends are cut up.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.base.quadrature import rim_tolerance

Cells = Callable[[list[Array]], tuple[Array, Array]]
"""From the edges along each axis to the cells' masses and states. Each axis has two cells more than
intervals: the first and the last are its two ends, which may hold mass of their own."""


class CubatureControl(NamedTuple):
    """Counts are for a tolerance of 1e-3. The axes differ, so that no diagonal meets every cell."""

    even_cells: tuple[int, int] = 290, 317  # of equal length, for the tails
    equal_masses: tuple[int, int] = 307, 331
    bend: float = 0.1  # of the tolerance: what one row or column may add to the error
    most_parts: int = 16  # into which a row or column is cut in one round
    most_rounds: int = 6
    most_cells: float = 1e7  # a few hundred megabytes
    rim_error: float = 0.3  # the relative error of the outermost mass, and of what lies beyond it


_CONTROL = CubatureControl()


def plane_mean(
    f: Callable[[Array], Array],
    cells: Cells,
    edges: list[Array],
    is_open: Mask,
    rim: float,
    tol: float,
    is_deepest: bool = False,
) -> tuple[float, bool]:
    """The mean, and whether it is within `tol` times the mean of abs(f).

    The density is smooth between `edges`. Towards the ends that are marked in `is_open`, by axis
    and side, only a mass of `rim` is known roughly. If no deeper solution can be had, a function
    that is zero but near that rim is held to `rim_tolerance`.
    """
    density = max(math.sqrt(1e-3 / tol), 1.0)
    edges = [
        np.interp(np.linspace(0, 1, int(density * count)), np.linspace(0, 1, each.size), each)
        for each, count in zip(edges, _CONTROL.even_cells, strict=True)
    ]
    masses = np.abs(cells(edges)[0])
    for axis, count in enumerate(_CONTROL.equal_masses):
        below = np.append(0, np.cumsum(masses.sum(axis=1 - axis)[1:-1]))
        marks = np.linspace(0, below[-1], int(density * count))
        edges[axis] = np.union1d(edges[axis], np.interp(marks, below, edges[axis]))
    for _ in range(_CONTROL.most_rounds):
        if edges[0].size * edges[1].size > _CONTROL.most_cells:
            break
        masses, states = cells(edges)
        held = masses != 0
        values = np.zeros(masses.shape)
        values[held] = f(states[held])
        if not np.isfinite(values).all():
            return math.nan, False
        sizes = np.abs(masses * values)
        reach = float(np.abs(masses[values != 0]).sum())
        allowed = rim_tolerance(tol, rim * is_deepest, reach) * float(sizes.sum())
        bends = [_bends(values, masses, edges[axis], axis) / _CONTROL.bend for axis in (0, 1)]
        if max(each.max() for each in bends) <= allowed:
            doubt = _CONTROL.rim_error * _on_rim(sizes, masses, is_open, rim)
            return float((masses * values).sum() / masses.sum()), doubt <= allowed
        for axis, each in enumerate(edges):
            parts = np.where(bends[axis] > allowed, np.ceil(2 * bends[axis] / allowed), 1)
            marks = np.append(0, np.cumsum(np.minimum(parts, _CONTROL.most_parts)))
            edges[axis] = np.interp(np.arange(marks[-1] + 1), marks, each)
    return math.nan, False


def _bends(values: Array, masses: Array, edges: Array, axis: int) -> Array:
    """For each interval, the mass that it holds times the second difference across it."""
    values, masses = np.moveaxis(values, axis, 0)[1:-1], np.moveaxis(masses, axis, 0)[1:-1]
    lengths = np.diff(edges)
    slopes = np.diff(values, axis=0) * ((masses[:-1] != 0) & (masses[1:] != 0))
    slopes /= np.maximum(lengths[:-1] + lengths[1:], 1e-300)[:, None] / 2
    changes = np.abs(np.diff(np.pad(slopes, [(1, 1), (0, 0)], mode="edge"), axis=0))
    return np.asarray(lengths * (changes * np.abs(masses)).sum(axis=1))


def _on_rim(sizes: Array, masses: Array, is_open: Mask, rim: float) -> float:
    total = 0.0
    for axis, side in np.argwhere(is_open).tolist():
        inward = slice(None, None, 1 - 2 * side)
        is_outer = np.cumsum(np.abs(masses).sum(axis=1 - axis)[inward]) < rim
        total += float(sizes.sum(axis=1 - axis)[inward][is_outer].sum())
    return total


def midpoints(edges: Array) -> Array:
    """Of each cell along one axis, with the two ends."""
    return np.concatenate([edges[:1], (edges[:-1] + edges[1:]) / 2, edges[-1:]])
