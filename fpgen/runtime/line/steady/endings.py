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
from fpgen.runtime.line.geometry import LineGeometry
from fpgen.runtime.line.interpolant import log_density
from fpgen.runtime.line.mapping import CoordinateMap, points
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.line.panels import values_at
from fpgen.runtime.line.steady.densities import (
    Remainder,
    SteadyDensities,
    gauss_points,
    remainder,
    remainder_of,
    steady_densities,
)

_RISE_PER_PIECE = 2.0
"""In e-folds. A piece's polynomial holds an exponential of this size to rounding."""
_NO_RETURN = 55.0
"""In e-folds: the depth that is promised of a density, and the tightest tolerance below that."""
_NEAR = 12.0
"""In e-folds of distance. Paths that take longer to get away are slow enough to follow."""
_NEGLIGIBLE = 70.0
"""What lies this far below the most on its side shows in no sum, not even at _NO_RETURN."""
_SWEPT = 2e4
"""Once the scale density has fallen by this many e-folds towards a wall, the drift alone carries a
path the rest of the way."""
_MOST_TURNS = 8
"""Of the speed density on one side. With more, the drift counts as periodic."""
_MOST_PIECES = 200_000
"""It bounds the memory, at some tens of megabytes."""


class Endings(NamedTuple):
    """Pairs hold the lower end first. An end that does not absorb has no chance and a NaN mean."""

    log_chances: list[float]
    log_means: list[float]
    never: float
    """The chance of not ending."""
    error: float
    no_return: tuple[float | None, float | None] = (None, None)
    """On each side, a state beyond which no path matters: next to none come back from it, or next
    to none get there."""

    @property
    def means(self) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(self.log_means)


class _Range(NamedTuple):
    """The part of one side that is summed."""

    panels: int
    is_whole: bool
    """Whether it goes as far as the densities are known, so that a tail may lie beyond."""
    is_swept: bool


def endings(model: LineModel, geometry: LineGeometry, mapping: CoordinateMap) -> Endings:
    """From the mapping's origin."""
    densities = steady_densities(model, geometry, mapping, about_the_mode=False)
    kinds = [wall.kind for wall in geometry.walls]
    beyond = [remainder_of(densities.scale, side) for side in (0, 1)]
    is_open = [
        kind == "absorbing" or (kind == "natural" and part.log_mass < math.inf)
        for kind, part in zip(kinds, beyond, strict=True)
    ]
    log_chances, log_means = [-math.inf, -math.inf], [math.nan, math.nan]
    for side in (0, 1):
        if not is_open[side] and remainder_of(densities.speed, side).log_mass == math.inf:
            log_chances[1 - side], log_means[1 - side] = 0.0, math.inf
            return Endings(log_chances, log_means, 0.0, 0.0)

    ranges = [_range(densities, side, is_open[side], kinds[side] == "absorbing") for side in (0, 1)]
    edges, is_whole = _pieces(model, densities, ranges), [each.is_whole for each in ranges]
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
        if ranges[side].is_swept:
            parts.append(_travel_time(model, densities, float(edges[-side]), side))
        log_means[side] = log_mean = _log_sum(
            np.append(times + np.log(weights), [part.log_mass for part in parts])
        )
        if log_mean < math.inf:
            error += sum(part.doubt * math.exp(part.log_mass - log_mean) for part in parts)
    escapes = [side for side in (0, 1) if is_open[side] and kinds[side] != "absorbing"]
    never = sum(math.exp(at_start[1 - side] - total) for side in escapes)
    gone: list[float | None] = [None, None]
    for side in (side for side in (0, 1) if kinds[side] == "natural"):
        beside = v * (2 * side - 1) > 0
        if is_open[side]:
            is_far = sums[side] < at_start[side] - _NO_RETURN
        else:
            # The tail of a law that crosses one well after another would need ever more panels.
            turns = np.count_nonzero(np.diff(np.diff(speed[beside]) > 0))
            is_far = (sums[1 - side] > at_start[1 - side] + _NO_RETURN) & (turns > _MOST_TURNS)
        if (far := v[is_far & beside & (np.abs(v) < _NEAR)]).size:
            gone[side] = float(points(mapping, far[[side - 1]])[0, 0])
    return Endings(log_chances, log_means, never, error, (gone[0], gone[1]))


def _range(densities: SteadyDensities, side: int, is_open: bool, absorbs: bool) -> _Range:
    edges = densities.scale.edges
    start = int(np.searchsorted(edges, 0.0))
    outward = slice(start, None) if side else slice(start - 1, None, -1)
    scale, speed = (values_at(each, POINTS)[outward] for each in (densities.scale, densities.speed))
    # The time spent near a point goes like m before a closed end. Before an open one it goes like
    # s²·m for the paths that come back, and like s·m over the slope of log s for those that leave.
    measures = [scale, 2 * scale + speed] if is_open else [speed]
    highest = np.maximum.accumulate(scale.max(axis=1)[::-1])[::-1]
    is_swept = highest < highest[0] - _SWEPT
    if absorbs and is_swept.any():
        return _Range(int(np.argmax(is_swept)), False, True)
    if absorbs:
        slopes = np.maximum(np.ptp(scale, axis=1) / np.diff(edges)[outward], 1.0)
        measures.append(scale + speed - np.log(slopes)[:, None])
    heights = [measure.max(axis=1) for measure in measures]
    last = max(int(np.flatnonzero(each > each.max() - _NEGLIGIBLE)[-1]) for each in heights)
    return _Range(last + 1, last + 1 == len(scale), False)


def _travel_time(model: LineModel, densities: SteadyDensities, cut: float, side: int) -> Remainder:
    """From `cut` to the wall. Its doubt is the first term that the noise would add."""
    edges = densities.scale.edges
    v, weights = gauss_points(edges[edges >= cut] if side else edges[edges <= cut])
    _, _, drift, noise = model.coefficients(densities.mapping, v.ravel(), 0.0).reshape(4, *v.shape)
    lengths = weights * points(densities.mapping, v.ravel())[3].reshape(v.shape)
    with np.errstate(all="ignore"):
        times = (lengths / np.abs(drift)).sum(axis=1)
        falls = (2 * np.abs(drift / noise) * (lengths / np.abs(noise))).sum(axis=1)
        changes = np.ptp(np.log(np.abs(drift)), axis=1) + 2 * np.ptp(np.log(np.abs(noise)), axis=1)
        doubt = float(np.nansum(times * np.minimum(changes / falls, 1.0)) / times.sum())
    return Remainder(math.log(times.sum()), math.nan, doubt)


def _pieces(model: LineModel, densities: SteadyDensities, ranges: list[_Range]) -> Array:
    edges = densities.scale.edges
    scale, speed = values_at(densities.scale, POINTS), values_at(densities.speed, POINTS)
    start = int(np.searchsorted(edges, 0.0))
    kept = slice(start - ranges[0].panels, start + ranges[1].panels)
    rises = np.maximum(np.ptp(scale[kept], axis=1), np.ptp(speed[kept], axis=1))
    counts = np.ceil(rises / _RISE_PER_PIECE + 1e-9)
    if not counts.sum() < _MOST_PIECES:
        raise AccuracyError(
            f"The drift of {model!r} outweighs its noise too far for a first passage to be solved: "
            f"the scale density changes by a factor of e^{rises.sum():.2g} on the way."
        )
    marks = np.append(0, np.cumsum(counts))
    return np.asarray(np.interp(np.arange(marks[-1] + 1), marks, edges[kept.start : kept.stop + 1]))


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
