"""The coordinate v in which laws are solved. It sends every finite end of the domain to infinity.

A power of the distance to a wall is then a straight line in the log density, whatever the power,
and a point 1e-100 from either wall is as well represented as one in the middle. Up to a shift:

    LINEAR       v = x                              the whole line
    ARCSINH      v = asinh(x / scale)               the whole line, where the noise grows
    LOG_BELOW    v = log(x - lo)
    LOG_ABOVE    v = -log(hi - x)
    LOGIT        v = log((x - lo) / (hi - x))
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import compiled, inlined
from fpgen.runtime.base.lane_math import exp
from fpgen.runtime.base.lanes import Lanes, absolute, if_less, splat

LINEAR, LOG_BELOW, LOG_ABOVE, LOGIT, ARCSINH = range(5)
_NEAR = 1e-3
"""Within this of v = 0, x is measured from the origin, so that a narrow law keeps its digits.
Five terms of the series for expm1 are exact to rounding there."""


class CoordinateMap(NamedTuple):
    """A map from v to x, with v = 0 at the point `origin`."""

    kind: int
    lo: float
    hi: float
    origin: float
    below: float
    """`origin - lo`, which is kept apart because `origin` may have rounded onto the wall."""
    above: float
    scale: float
    """Where ARCSINH turns from linear to logarithmic."""


def mapping_at(lo: float, hi: float, origin: float, scale: float = math.inf) -> CoordinateMap:
    if math.isfinite(lo):
        kind = LOGIT if math.isfinite(hi) else LOG_BELOW
    elif math.isfinite(hi):
        kind = LOG_ABOVE
    else:
        kind = ARCSINH if math.isfinite(scale) else LINEAR
    return CoordinateMap(kind, lo, hi, origin, origin - lo, hi - origin, scale)


def recentred(mapping: CoordinateMap, v: float) -> CoordinateMap:
    """The same mapping with its origin moved to `v`."""
    x, below, above, _ = points(mapping, np.array([v]))[:, 0].tolist()
    return mapping._replace(origin=x, below=below, above=above)


@inlined
def locate(mapping: CoordinateMap, v: float) -> tuple[float, float, float, float, float]:
    """x, its distances to the two ends, dx/dv, and the slope of log(dx/dv)."""
    if mapping.kind == LINEAR:
        return mapping.origin + v, math.inf, math.inf, 1.0, 0.0
    if mapping.kind == ARCSINH:
        ratio = math.sinh(v + math.asinh(mapping.origin / mapping.scale))
        stretch = math.hypot(1.0, ratio)
        return mapping.scale * ratio, math.inf, math.inf, mapping.scale * stretch, ratio / stretch
    if mapping.kind == LOG_ABOVE:
        above = mapping.above * math.exp(-v)
        near = abs(v) < _NEAR
        x = mapping.origin - mapping.above * math.expm1(-v) if near else mapping.hi - above
        return x, math.inf, above, above, -1.0
    below = mapping.below * math.exp(v)
    if mapping.kind == LOG_BELOW:
        x = mapping.origin + mapping.below * math.expm1(v) if abs(v) < _NEAR else mapping.lo + below
        return x, below, math.inf, below, 1.0
    length = mapping.below + mapping.above
    if below == math.inf:
        return mapping.hi, length, 0.0, 0.0, -1.0
    share = 1.0 / (below + mapping.above)
    left, right = below * share, mapping.above * share
    if abs(v) < _NEAR:
        x = mapping.origin + mapping.below * right * math.expm1(v)
    else:
        x = mapping.lo + length * left if left < right else mapping.hi - length * right
    return x, length * left, length * right, length * left * right, right - left


@inlined
def locate_lanes(mapping: CoordinateMap, v: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """`locate`, for any mapping but ARCSINH."""
    far = splat(math.inf)
    if mapping.kind == LINEAR:
        return mapping.origin + v, far, far, splat(1.0), splat(0.0)
    v = v * (-1.0 if mapping.kind == LOG_ABOVE else 1.0)
    growth, size = exp(v), absolute(v)
    small = if_less(size, _NEAR, v, 0.0)
    gain = small + small * small * (1 / 2 + small * (1 / 6 + small * (1 / 24 + small * (1 / 120))))
    if mapping.kind == LOG_ABOVE:
        above = mapping.above * growth
        x = if_less(size, _NEAR, mapping.origin - mapping.above * gain, mapping.hi - above)
        return x, far, above, above, splat(-1.0)
    below = mapping.below * growth
    if mapping.kind == LOG_BELOW:
        x = if_less(size, _NEAR, mapping.origin + mapping.below * gain, mapping.lo + below)
        return x, below, far, below, splat(1.0)
    length, share = mapping.below + mapping.above, 1.0 / (mapping.above + below)
    left, right = if_less(below, far, below * share, 1.0), mapping.above * share
    x = if_less(left, right, mapping.lo + length * left, mapping.hi - length * right)
    x = if_less(size, _NEAR, mapping.origin + mapping.below * right * gain, x)
    return x, length * left, length * right, length * left * right, right - left


@inlined
def _coordinate(mapping: CoordinateMap, x: float, at_origin: float) -> tuple[float, float]:
    if mapping.kind == LINEAR:
        return x - mapping.origin, 0.0
    if mapping.kind == ARCSINH:
        v = math.asinh(x / mapping.scale) - math.asinh(mapping.origin / mapping.scale)
        return v, math.log(math.hypot(mapping.scale, x))
    lower = upper = 0.0
    if mapping.kind != LOG_ABOVE:
        lower = _log_ratio(x - mapping.lo, mapping.below, x - mapping.origin)
    if mapping.kind != LOG_BELOW:
        upper = _log_ratio(mapping.hi - x, mapping.above, mapping.origin - x)
    return lower - upper, at_origin + lower + upper


@inlined
def _log_ratio(distance: float, reference: float, difference: float) -> float:
    if abs(distance - reference) < _NEAR * reference:
        return math.log1p(difference / reference)
    ratio = distance / reference
    return math.log(ratio) if 1e-300 < ratio < 1e300 else math.log(distance) - math.log(reference)


@compiled
def points(mapping: CoordinateMap, v: Array) -> Array:
    """Rows of x, its distances to the lower and upper ends, and dx/dv."""
    rows = np.empty((4, v.size))
    for i in range(v.size):
        rows[0, i], rows[1, i], rows[2, i], rows[3, i], _ = locate(mapping, v[i])
    return rows


@compiled
def coordinates(mapping: CoordinateMap, x: Array) -> Array:
    """Rows of v and log(dx/dv), at points strictly inside the domain."""
    rows, at_origin = np.empty((2, x.size)), math.log(locate(mapping, 0.0)[3])
    for i in range(x.size):
        rows[0, i], rows[1, i] = _coordinate(mapping, x[i], at_origin)
    return rows
