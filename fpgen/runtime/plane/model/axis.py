"""The coordinate v in which one of the two states is solved.

Next to a wall it is proportional to the unit-diffusion coordinate: where the noise goes like d^α
at a distance d, d is the power 1/(1 − α) of the distance in v. The density is then a power of
that distance times a smooth function. An end that has no such form is sent to infinity by a log.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, compiled, inlined


class Axis(NamedTuple):
    """Pairs hold the lower end first. Each finite end governs the map on its side of `middle`."""

    ends: tuple[float, float]
    """In the state."""
    walls: tuple[float, float]
    """In v. Infinite for an open end, or one behind a log."""
    orders: tuple[float, float]
    middle: float
    scale: float
    """dx/dv at `middle`."""


class Places(NamedTuple):
    """What `locate` finds, for an array of v."""

    x: Array
    to_lo: Array
    to_hi: Array
    stretch: Array
    bend: Array


def axis_between(lo: float, hi: float, orders: tuple[float, float]) -> Axis:
    """An infinite order asks for a log."""
    lower, upper = orders
    if math.isinf(hi):
        walls = (0.0 if math.isfinite(lower) else -math.inf, math.inf)
        return Axis((lo, hi), walls, orders, math.inf, 1.0)
    if math.isinf(lo):
        walls = (-math.inf, 0.0 if math.isfinite(upper) else math.inf)
        return Axis((lo, hi), walls, orders, -math.inf, 1.0)
    middle = lower if math.isfinite(lower) else 0.0
    return Axis((lo, hi), (middle - lower, middle + upper), orders, middle, (hi - lo) / 2)


def inner_walls(axis: Axis) -> tuple[float, float]:
    """Just inside each wall, where the coefficients have reached their limits but are finite."""
    lower, upper = (
        max(10 ** (-40 / order), 1e-13 * abs(wall)) if math.isfinite(wall) else 0.0
        for wall, order in zip(axis.walls, axis.orders, strict=True)
    )
    return axis.walls[0] + lower, axis.walls[1] - upper


@bare
def locate(axis: Axis, v: float) -> tuple[float, float, float, float, float]:
    """x, its distances to the two ends, dx/dv, and the slope of log(dx/dv)."""
    lo, hi = axis.ends
    if math.isinf(lo) and math.isinf(hi):
        return v, math.inf, math.inf, 1.0, 0.0
    side = 0 if v <= axis.middle else 1
    inward, order = 1.0 - 2.0 * side, axis.orders[side]
    if math.isinf(order):
        origin = axis.middle if math.isfinite(axis.middle) else 0.0
        distance = axis.scale * math.exp(inward * (v - origin))
        stretch, bend = distance, inward
    else:
        reach = inward * (v - axis.walls[side]) / order
        stretch = axis.scale * (reach if order == 2.0 else reach ** (order - 1.0))
        distance = stretch * reach if reach > 0.0 else 0.0
        bend = 0.0 if order == 1.0 else inward * (order - 1.0) / (order * reach)
    if side == 0:
        return lo + distance, distance, (hi - lo) - distance, stretch, bend
    return hi - distance, (hi - lo) - distance, distance, stretch, bend


@inlined
def place_of(axis: Axis, x: float) -> tuple[float, float]:
    """v and dx/dv. They are NaN unless the state is finite and can be told from the walls."""
    lo, hi = axis.ends
    if not lo < x < hi:
        return math.nan, math.nan
    if math.isinf(lo) and math.isinf(hi):
        return x, 1.0
    side = 0 if x - lo <= hi - x else 1
    inward, order = 1.0 - 2.0 * side, axis.orders[side]
    distance = inward * (x - axis.ends[side])
    share = distance / axis.scale
    if math.isinf(order):
        origin = axis.middle if math.isfinite(axis.middle) else 0.0
        return origin + inward * math.log(share), distance
    reach = math.sqrt(share) if order == 2.0 else share if order == 1.0 else share ** (1.0 / order)
    v = axis.walls[side] + inward * order * reach
    return (v, distance / reach) if v != axis.walls[side] else (math.nan, math.nan)


@compiled
def _located(axis: Axis, v: Array) -> Array:
    rows = np.empty((5, v.size))
    for i in range(v.size):
        rows[0, i], rows[1, i], rows[2, i], rows[3, i], rows[4, i] = locate(axis, v[i])
    return rows


def located(axis: Axis, v: Array) -> Places:
    return Places(*_located(axis, np.array(v, dtype=np.float64).ravel()).reshape(5, *np.shape(v)))


def states_at(axis: Axis, v: Array) -> Array:
    """x, which lies on an end only where v lies on its wall."""
    return _states_at(axis, np.array(v, dtype=np.float64))


@compiled
def _states_at(axis: Axis, v: Array) -> Array:
    lo, hi = axis.ends
    above, below = np.nextafter(lo, hi), np.nextafter(hi, lo)
    for i in range(v.size):
        x = locate(axis, v[i])[0]
        x = above if x <= lo and v[i] > axis.walls[0] else x
        v[i] = below if x >= hi and v[i] < axis.walls[1] else x
    return v


def coordinate(axis: Axis, x: Array) -> Array:
    """v, at states in the closed domain."""
    lo, hi = axis.ends
    if math.isinf(lo) and math.isinf(hi):
        return np.array(x, dtype=np.float64)
    origin = axis.middle if math.isfinite(axis.middle) else 0.0
    sides = []
    with np.errstate(all="ignore"):
        for side, inward in enumerate((1.0, -1.0)):
            share, order = inward * (x - axis.ends[side]) / axis.scale, axis.orders[side]
            if math.isinf(order):
                sides.append(origin + inward * np.log(share))
            else:
                sides.append(axis.walls[side] + inward * order * share ** (1 / order))
    return np.where(x - lo <= hi - x, sides[0], sides[1])
