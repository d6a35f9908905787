"""The coordinate v in which laws are solved. It sends every finite end of the domain to infinity.

A power of the distance to a wall is then a straight line in the log density, whatever the power,
and a point 1e-100 from either wall is as well represented as one in the middle.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.jit import compiled, inlined
from fpgen.runtime.lane_math import exp
from fpgen.runtime.lanes import Lanes, absolute, if_less, splat

Array = NDArray[np.float64]

LINEAR, LOG_BELOW, LOG_ABOVE, LOGIT, ARCSINH = range(5)


class Chart(NamedTuple):
    """A map from v to x, with v = 0 at the point `origin`."""

    kind: int
    lo: float
    hi: float
    origin: float
    below: float
    """`origin - lo`, which is kept apart because `origin` may have rounded onto the wall."""
    above: float
    scale: float
    """Where an ARCSINH chart turns from linear to logarithmic."""


def chart_at(lo: float, hi: float, origin: float, scale: float = math.inf) -> Chart:
    if math.isfinite(lo):
        kind = LOGIT if math.isfinite(hi) else LOG_BELOW
    elif math.isfinite(hi):
        kind = LOG_ABOVE
    else:
        kind = ARCSINH if math.isfinite(scale) else LINEAR
    return Chart(kind, lo, hi, origin, origin - lo, hi - origin, scale)


def recentred(chart: Chart, v: float) -> Chart:
    """The same chart with its origin moved to `v`."""
    x, below, above, _ = points(chart, np.array([v]))[:, 0].tolist()
    return chart._replace(origin=x, below=below, above=above)


@inlined
def locate(chart: Chart, v: float) -> tuple[float, float, float, float, float]:
    """x, its distances to the two ends, dx/dv, and the slope of log(dx/dv)."""
    if chart.kind == LINEAR:
        return chart.origin + v, math.inf, math.inf, 1.0, 0.0
    if chart.kind == ARCSINH:
        ratio = math.sinh(v + math.asinh(chart.origin / chart.scale))
        stretch = math.hypot(1.0, ratio)
        return chart.scale * ratio, math.inf, math.inf, chart.scale * stretch, ratio / stretch
    if chart.kind == LOG_ABOVE:
        above = chart.above * math.exp(-v)
        near = abs(v) < 1e-3
        x = chart.origin - chart.above * math.expm1(-v) if near else chart.hi - above
        return x, math.inf, above, above, -1.0
    below = chart.below * math.exp(v)
    if chart.kind == LOG_BELOW:
        x = chart.origin + chart.below * math.expm1(v) if abs(v) < 1e-3 else chart.lo + below
        return x, below, math.inf, below, 1.0
    length = chart.below + chart.above
    if below == math.inf:
        return chart.hi, length, 0.0, 0.0, -1.0
    share = 1.0 / (below + chart.above)
    left, right = below * share, chart.above * share
    if abs(v) < 1e-3:
        x = chart.origin + chart.below * right * math.expm1(v)
    else:
        x = chart.lo + length * left if left < right else chart.hi - length * right
    return x, length * left, length * right, length * left * right, right - left


@inlined
def locate_lanes(chart: Chart, v: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """`locate`, for any chart but ARCSINH."""
    far = splat(math.inf)
    if chart.kind == LINEAR:
        return chart.origin + v, far, far, splat(1.0), splat(0.0)
    v = v * (-1.0 if chart.kind == LOG_ABOVE else 1.0)
    growth, size = exp(v), absolute(v)
    small = if_less(size, 1e-3, v, 0.0)
    gain = small + small * small * (1 / 2 + small * (1 / 6 + small * (1 / 24 + small * (1 / 120))))
    if chart.kind == LOG_ABOVE:
        above = chart.above * growth
        x = if_less(size, 1e-3, chart.origin - chart.above * gain, chart.hi - above)
        return x, far, above, above, splat(-1.0)
    below = chart.below * growth
    if chart.kind == LOG_BELOW:
        x = if_less(size, 1e-3, chart.origin + chart.below * gain, chart.lo + below)
        return x, below, far, below, splat(1.0)
    length, share = chart.below + chart.above, 1.0 / (chart.above + below)
    left, right = if_less(below, far, below * share, 1.0), chart.above * share
    x = if_less(left, right, chart.lo + length * left, chart.hi - length * right)
    x = if_less(size, 1e-3, chart.origin + chart.below * right * gain, x)
    return x, length * left, length * right, length * left * right, right - left


@inlined
def _coordinate(chart: Chart, x: float, at_origin: float) -> tuple[float, float]:
    if chart.kind == LINEAR:
        return x - chart.origin, 0.0
    if chart.kind == ARCSINH:
        v = math.asinh(x / chart.scale) - math.asinh(chart.origin / chart.scale)
        return v, math.log(math.hypot(chart.scale, x))
    lower = upper = 0.0
    if chart.kind != LOG_ABOVE:
        lower = _log_ratio(x - chart.lo, chart.below, x - chart.origin)
    if chart.kind != LOG_BELOW:
        upper = _log_ratio(chart.hi - x, chart.above, chart.origin - x)
    return lower - upper, at_origin + lower + upper


@inlined
def _log_ratio(distance: float, reference: float, difference: float) -> float:
    if abs(distance - reference) < 1e-3 * reference:
        return math.log1p(difference / reference)
    ratio = distance / reference
    return math.log(ratio) if 1e-300 < ratio < 1e300 else math.log(distance) - math.log(reference)


@compiled
def points(chart: Chart, v: Array) -> Array:
    """Rows of x, its distances to the lower and upper ends, and dx/dv."""
    rows = np.empty((4, v.size))
    for i in range(v.size):
        rows[0, i], rows[1, i], rows[2, i], rows[3, i], _ = locate(chart, v[i])
    return rows


@compiled
def coordinates(chart: Chart, x: Array) -> Array:
    """Rows of v and log(dx/dv), at points strictly inside the domain."""
    rows, at_origin = np.empty((2, x.size)), math.log(locate(chart, 0.0)[3])
    for i in range(x.size):
        rows[0, i], rows[1, i] = _coordinate(chart, x[i], at_origin)
    return rows
