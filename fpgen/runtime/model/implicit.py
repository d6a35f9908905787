"""Integrals and inverses that have no closed form, such as a unit-diffusion coordinate.

Both take a generated function, which returns its value in a tuple, and its further arguments.
Integrals are by adaptive seven-point Gauss-Lobatto quadrature, which is exact to degree 11.
Inverses are bracketed by doubling, and then found by scipy's `find_root`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.quadrature import LOBATTO_SHARES, LOBATTO_WEIGHTS

Generated = Callable[..., tuple[Any, ...]]

_TOLERANCE = 1e-12
"""Of a panel, relative to the integral of the absolute value: a little above rounding."""
_MOST_HALVINGS = 400
"""Far more than a float has bits, since a panel that ends at zero can go on shrinking."""
_MOST_EXTRA_PANELS = 500_000
"""Bounds the memory that an integrand takes which is rough everywhere."""
_MOST_DOUBLINGS = 1_000
"""About the range of a float's exponent."""


def integral(integrand: Generated, lower: ArrayLike, upper: ArrayLike, *arguments: Any) -> Array:
    """The integral between each pair of limits, to about twelve digits."""
    lower, upper = np.broadcast_arrays(np.asarray(lower, float), np.asarray(upper, float))
    result = np.full(lower.shape, np.nan)
    finite = np.isfinite(lower) & np.isfinite(upper)
    if finite.any():
        knots, places = np.unique(np.stack([lower[finite], upper[finite]]), return_inverse=True)
        starts, ends = places.reshape(2, -1)
        pieces = _between(lambda u: integrand(u, *arguments)[0], knots)
        # Summed outwards, so that a huge or undefined piece spoils only what lies beyond it.
        origin = starts[0]
        leftwards = -np.cumsum(pieces[:origin][::-1])[::-1]
        primitive = np.concatenate([leftwards, [0.0], np.cumsum(pieces[origin:])])
        result[finite] = primitive[ends] - primitive[starts]
    return result


def _between(function: Callable[[Array], Any], knots: Array) -> Array:
    """The integral from each knot to the next, halving panels until two estimates agree."""

    def rule(left: Array, right: Array) -> tuple[Array, Array]:
        nodes = left[:, None] * (1 - LOBATTO_SHARES) + right[:, None] * LOBATTO_SHARES
        values = np.broadcast_to(function(nodes), nodes.shape)
        rounding = 1e-14 * np.maximum(abs(left), abs(right)) * np.ptp(values, axis=1)
        size = (right - left) * (np.abs(values) @ LOBATTO_WEIGHTS)
        return (right - left) * (values @ LOBATTO_WEIGHTS), _TOLERANCE * size + rounding

    left, right = knots[:-1], knots[1:]
    totals, owner = np.zeros(left.size), np.arange(left.size)
    whole = rule(left, right)[0]
    for _ in range(_MOST_HALVINGS):
        if owner.size == 0:
            return totals
        if owner.size > totals.size + _MOST_EXTRA_PANELS:
            break
        middle = (left + right) / 2
        (first, allowed), (second, also) = rule(left, middle), rule(middle, right)
        rough = np.abs(first + second - whole) > allowed + also + 1e-15 * np.abs(totals[owner])
        np.add.at(totals, owner[~rough], (first + second)[~rough])
        left, right = np.r_[left[rough], middle[rough]], np.r_[middle[rough], right[rough]]
        whole, owner = np.r_[first[rough], second[rough]], np.tile(owner[rough], 2)
    raise AccuracyError(
        f"An integral in the proposal's formulas does not settle between {knots[0]:g} and "
        f"{knots[-1]:g}. Use points nearer the start, or a proposal with the target's own noise."
    )


def invert(
    coordinate: Generated, value: ArrayLike, anchor: float, lo: float, hi: float, *arguments: Any
) -> Array:
    """The states in (lo, hi) at which a monotone coordinate, zero at `anchor`, has these values.

    NaN stands for a value that the coordinate never takes.
    """
    from scipy.optimize.elementwise import find_root

    def at(x: ArrayLike) -> Array:
        return coordinate(np.asarray(x, float), *arguments)[0]

    value = np.asarray(value, float)
    result = np.where(value == 0, anchor, np.nan)
    for end in (lo, hi):
        states, values = _ladder(at, anchor, end, value[np.isfinite(value)])
        direction = np.sign(values[-1])
        here = (direction * value > 0) & (direction * value <= direction * values[-1])
        if here.any():
            rung = np.searchsorted(direction * values, direction * value[here])
            # One rung to spare on each side, for a root within rounding of a rung.
            bracket = np.sort(states.take([rung - 2, rung + 1], mode="clip"), axis=0)
            result[here] = find_root(lambda x, z: at(x) - z, tuple(bracket), args=(value[here],)).x
    return result


def _ladder(
    at: Callable[[ArrayLike], Array], anchor: float, end: float, wanted: Array
) -> tuple[Array, Array]:
    """States from `anchor` towards `end`, and their coordinates, until those pass `wanted`."""
    states, values = [float(anchor)], [0.0]
    for k in range(_MOST_DOUBLINGS):
        if math.isfinite(end):
            state = end + (anchor - end) * 0.5 ** (k + 1)
        else:
            state = anchor + math.copysign(max(abs(anchor), 1.0) * 2.0 ** (k - 4), end)
        reached = float(at(state))
        if state == end or not abs(values[-1]) < abs(reached) < math.inf:
            break
        states.append(state)
        values.append(reached)
        if not (wanted / reached > 0.999).any():
            break
    return np.array(states), np.array(values)
