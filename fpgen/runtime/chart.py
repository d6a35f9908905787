"""The coordinate v in which laws are solved. It sends every finite end of the domain to infinity.

A power of the distance to a wall is then a straight line in the log density, whatever the power,
and a point 1e-100 from either wall is as well represented as one in the middle.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.jit import bare, compiled, inlined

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


@bare
def coordinate(chart: Chart, x: float) -> tuple[float, float]:
    """v and log(dx/dv) at a point strictly inside the domain."""
    if chart.kind == LINEAR:
        return x - chart.origin, 0.0
    if chart.kind == ARCSINH:
        v = math.asinh(x / chart.scale) - math.asinh(chart.origin / chart.scale)
        return v, math.log(math.hypot(chart.scale, x))
    v, log_jacobian = 0.0, 0.0
    if chart.kind != LOG_ABOVE:
        step = _log_ratio(x - chart.lo, chart.below, x - chart.origin)
        v += step
        log_jacobian += step + math.log(chart.below)
    if chart.kind != LOG_BELOW:
        step = _log_ratio(chart.hi - x, chart.above, chart.origin - x)
        v -= step
        log_jacobian += step + math.log(chart.above)
    if chart.kind == LOGIT:
        log_jacobian -= math.log(chart.below + chart.above)
    return v, log_jacobian


@bare
def _log_ratio(distance: float, reference: float, difference: float) -> float:
    if abs(distance - reference) < 1e-3 * reference:
        return math.log1p(difference / reference)
    return math.log(distance) - math.log(reference)


@compiled
def points(chart: Chart, v: Array) -> Array:
    """Rows of x, its distances to the lower and upper ends, and dx/dv."""
    rows = np.empty((4, v.size))
    for i in range(v.size):
        rows[0, i], rows[1, i], rows[2, i], rows[3, i], _ = locate(chart, v[i])
    return rows


@compiled
def coordinates(chart: Chart, x: Array) -> Array:
    """Rows of v and log(dx/dv)."""
    rows = np.empty((2, x.size))
    for i in range(x.size):
        rows[0, i], rows[1, i] = coordinate(chart, x[i])
    return rows
