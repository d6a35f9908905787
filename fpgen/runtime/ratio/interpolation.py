"""Values between and beyond the nodes of an even grid, by local polynomials of order 6."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.matrices import inverse
from fpgen.runtime.ratio.proposal import Columns

_STENCIL = 6
"""Nodes in each interpolating polynomial."""
_TO_POWERS = inverse(np.vander(np.arange(_STENCIL) - (_STENCIL - 1) / 2, increasing=True))


def stencils(index: Array, nodes: int) -> tuple[NDArray[np.intp], Array]:
    """For each fractional index, its first node and the weight of each node from there.

    Beyond an edge, the weights continue the last two nodes in a straight line.
    """
    held = np.clip(index, 0, nodes - 1)
    first = np.clip(np.floor(held).astype(np.intp) - (_STENCIL // 2 - 1), 0, nodes - _STENCIL)
    weights = np.vander(held - first - (_STENCIL - 1) / 2, _STENCIL, increasing=True) @ _TO_POWERS
    below, above = np.minimum(index - held, 0), np.maximum(index - held, 0)
    weights[:, 0] -= below
    weights[:, 1] += below
    weights[:, -2] -= above
    weights[:, -1] += above
    return first, weights


def at_points(values: Array, index: Columns) -> Array:
    """At scattered points, given by a flat array of fractional indices for each axis."""
    firsts, weights = zip(*map(stencils, index, values.shape), strict=True)
    corner, flat = np.ravel_multi_index(firsts, values.shape), values.ravel()
    result = np.zeros(corner.size)
    for offsets in itertools.product(range(_STENCIL), repeat=values.ndim):
        weight = math.prod(rows[:, k] for rows, k in zip(weights, offsets, strict=True))
        result += weight * flat[corner + np.ravel_multi_index(offsets, values.shape)]
    return result


def on_lattice(values: Array, index: Columns) -> Array:
    """At every combination of these fractional indices."""
    for axis, places in enumerate(index):
        first, weights = stencils(places, values.shape[axis])
        lines = np.moveaxis(values, axis, -1)
        parts = (weights[:, k] * lines[..., first + k] for k in range(_STENCIL))
        values = np.moveaxis(np.asarray(sum(parts)), -1, axis)
    return values
