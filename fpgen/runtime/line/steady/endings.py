"""Where a path ends and when on average, for a model that does not depend on time.

With S and Ŝ the integrals of the scale density from the lower and to the upper end, a path ends at
the upper wall with the chance h = S/(S + Ŝ). Before it ends, it spends the time

    G(x0, y) dy = S(min(x0, y))·Ŝ(max(x0, y))/(S + Ŝ)·m(y) dy

near y, and the mean time of those that end there is ∫G·h dy / h(x0). At an end that gives every
path back, the integral of s is infinite. All sums are taken in logs, on pieces so short that ten
Gauss points are exact to about 1e-10. Karlin and Taylor, A Second Course, sections 15.3 and 15.9.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.basis import INTEGRAL_TO_POINTS, POINT_WEIGHTS, POINTS
from fpgen.runtime.line.interpolant import log_density
from fpgen.runtime.line.mapping import CoordinateMap
from fpgen.runtime.line.model import LineGeometry, LineModel
from fpgen.runtime.line.panels import values_at
from fpgen.runtime.line.steady.densities import (
    SteadyDensities,
    gauss_points,
    remainder,
    remainder_of,
    steady_densities,
)

_RISE_PER_PIECE = 2.0
_NEGLIGIBLE = 45.0
"""What lies this many e-folds below the most on its side does not show in a float."""
_MOST_PIECES = 200_000


class Endings(NamedTuple):
    """Pairs hold the lower end first. An end that does not absorb has no chance and a NaN mean."""

    log_chances: list[float]
    means: list[float]
    never: float
    """The chance of not ending."""
    error: float


def endings(model: LineModel, geometry: LineGeometry, mapping: CoordinateMap) -> Endings:
    """From the mapping's origin."""
    densities = steady_densities(model, geometry, mapping, about_the_mode=False)
    kinds = [wall.kind for wall in geometry.walls]
    beyond = [remainder_of(densities.scale, side) for side in (0, 1)]
    is_open = [
        kind == "absorbing" or (kind == "natural" and part.log_mass < math.inf)
        for kind, part in zip(kinds, beyond, strict=True)
    ]
    log_chances, means = [-math.inf, -math.inf], [math.nan, math.nan]
    for side in (0, 1):
        if not is_open[side] and remainder_of(densities.speed, side).log_mass == math.inf:
            log_chances[1 - side], means[1 - side] = 0.0, math.inf
            return Endings(log_chances, means, 0.0, 0.0)

    edges, is_whole = _pieces(model, densities, kinds, is_open)
    v, weights = gauss_points(edges)
    scale, speed = (
        log_density(density, v.ravel()).reshape(v.shape)
        for density in (densities.scale, densities.speed)
    )
    start, error = int(np.searchsorted(edges, 0.0)), 0.0
    # For each end, the log of the scale's integral from there: to each point, and to the start.
    sums, at_start = [np.zeros(v.shape), np.zeros(v.shape)], [0.0, 0.0]
    for side in filter(is_open.__getitem__, (0, 1)):
        rest = beyond[side].log_mass if is_whole[side] else -math.inf
        sums[side], at_edges = _from_end(scale, np.diff(edges) / 2, rest, side)
        at_start[side] = float(at_edges[start])
        error += beyond[side].doubt * math.exp(rest - at_start[side])
    total = float(np.logaddexp.reduce(at_start)) if all(is_open) else 0.0
    green = speed - total + np.where(v < 0, sums[0] + at_start[1], at_start[0] + sums[1])

    for side in (side for side in (0, 1) if kinds[side] == "absorbing"):
        log_chances[side] = at_start[1 - side] - total
        times = green + sums[1 - side] - at_start[1 - side]
        parts = [remainder(edges, times, end) for end in (0, 1) if is_whole[end]]
        log_mean = _log_sum(np.append(times + np.log(weights), [part.log_mass for part in parts]))
        with np.errstate(over="ignore"):
            means[side] = float(np.exp(log_mean))
        if log_mean < math.inf:
            error += sum(part.doubt * math.exp(part.log_mass - log_mean) for part in parts)
    escapes = [side for side in (0, 1) if is_open[side] and kinds[side] != "absorbing"]
    never = sum(math.exp(at_start[1 - side] - total) for side in escapes)
    return Endings(log_chances, means, never, error)


def _pieces(
    model: LineModel, densities: SteadyDensities, kinds: list[str], is_open: list[bool]
) -> tuple[Array, list[bool]]:
    """Edges over the range that matters, and whether it goes as far as is known on each side."""
    edges = densities.scale.edges
    scale, speed = values_at(densities.scale, POINTS), values_at(densities.speed, POINTS)
    start, bounds = int(np.searchsorted(edges, 0.0)), []
    for side in (0, 1):
        outward = slice(start, None) if side else slice(start - 1, None, -1)
        s, m = scale[outward], speed[outward]
        measures = [m]
        if is_open[side]:
            # The time spent near a point is 1/(a·slope) for paths that leave by this end, and is
            # in proportion to s/a for those that come back.
            slopes = np.maximum(np.ptp(s, axis=1) / np.diff(edges)[outward], 1.0)
            measures = [s, 2 * s + m]
            if kinds[side] == "absorbing":
                measures.append(s + m - np.log(slopes)[:, None])
        heights = [measure.max(axis=1) for measure in measures]
        count = 1 + max(np.flatnonzero(each > each.max() - _NEGLIGIBLE)[-1] for each in heights)
        bounds.append(start + (2 * side - 1) * int(count))
    kept = slice(*bounds)
    rises = np.maximum(np.ptp(scale[kept], axis=1), np.ptp(speed[kept], axis=1))
    counts = np.ceil(rises / _RISE_PER_PIECE + 1e-9)
    if not counts.sum() < _MOST_PIECES:
        raise AccuracyError(
            f"The drift of {model!r} outweighs its noise too far for a first passage to be solved: "
            f"the scale density changes by a factor of e^{rises.sum():.2g} on the way."
        )
    marks = np.append(0, np.cumsum(counts))
    pieces = np.interp(np.arange(marks[-1] + 1), marks, edges[bounds[0] : bounds[1] + 1])
    return pieces, [bounds[0] == 0, bounds[1] == edges.size - 1]


def _from_end(logs: Array, half: Array, log_rest: float, side: int) -> tuple[Array, Array]:
    """The log of the integral from one end, to each Gauss point and to each edge."""
    inward = slice(None, None, 1 - 2 * side)
    logs, half = logs[inward, inward], half[inward]
    peaks = logs.max(axis=1)
    heights, sizes = np.exp(logs - peaks[:, None]), peaks + np.log(half)
    wholes = sizes + np.log(heights @ POINT_WEIGHTS)
    at_edges = np.logaddexp.accumulate(np.append(log_rest, wholes))
    parts = sizes[:, None] + np.log(heights @ INTEGRAL_TO_POINTS.T)
    return np.logaddexp(at_edges[:-1, None], parts)[inward, inward], at_edges[inward]


def _log_sum(logs: Array) -> float:
    peak = float(logs.max())
    return peak + math.log(np.exp(logs - peak).sum()) if math.isfinite(peak) else peak
