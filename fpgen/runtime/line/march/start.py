"""The law a moment after the start, from its short-time (WKB) expansion:

    log p = -z² / (4 age) + ∫ q dv / 2 - log(a) / 4 + constant,    z = ∫ dv / √a.

The next term is of first order in the age, and the constant is set by the total mass. This is the
leading term of Aït-Sahalia (2008), "Closed-form likelihood expansions for multivariate diffusions",
Annals of Statistics 36. The age is cut until the coefficients barely change across the law.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, internal
from fpgen.runtime.line.basis import (
    DEGREE,
    INTEGRAL_TO_NODES,
    POINT_WEIGHTS,
    POINTS,
    POINTS_TO_NODES,
    SIZE,
    SLOPE_AT_POINTS,
    interpolation_weights,
)
from fpgen.runtime.line.mapping import locate
from fpgen.runtime.line.march.levels import START_MARGIN, depth_unit, window_depth
from fpgen.runtime.line.march.mesh import EXCESS, LOG, Ends, Mesh, is_kink, jump_at
from fpgen.runtime.line.march.problem import (
    Clock,
    LineCoefficients,
    LineEffort,
    LineProblem,
    Span,
    clock_at,
    coefficients,
    coefficients_at,
)

_PANELS = 4
"""The log density is nearly a parabola, so a few are enough."""
_OFFSETS = np.array([0.13, -0.04, -0.15, 0.05])
"""Of the middle edge. On the same panels, two marches would share an error and not see it."""
_MOST_PIECES = 10_000
"""Of a panel, in the quadrature for the mass. It bounds the work where the noise jumps."""


class StartControl(NamedTuple):
    """The bend is how much the coefficients change across one standard deviation."""

    first_age: float = 0.3  # times horizon · √tolerance, so a tighter march also starts earlier
    bend_order: float = 0.4  # bend < tolerance^this: the expansion is exact to first order in it
    drift_order: float = 0.75  # the same, for the bend times the drift in standard deviations
    largest_change: float = 0.5  # of log a, and of the drift: beyond it no expansion holds
    time_safety: float = 3.0  # a second difference sees only part of the error of a power of t
    point_width: float = 0.01  # in tolerances of the first width: a law so narrow is a point
    widest_point: float = 30.0  # the same, where the state's floats cannot resolve that
    least_cut: float = 1.5  # of the age in one round, so that the search ends
    most_cut: float = 100.0  # since the estimate is poor while the age is far too large
    least_age: float = 1e-290  # just above underflow


_START = StartControl()


@internal
def first_mesh(
    problem: LineProblem, effort: LineEffort, span: Span, horizon: float, ends: Ends
) -> tuple[Mesh, float]:
    """The mesh and its age, which is so small that the coefficients barely change across it."""
    deviations = math.sqrt(
        2.0 * (window_depth(effort) + START_MARGIN * depth_unit(effort) - effort.log_survival)
    )
    age, first_deviation = _START.first_age * horizon * math.sqrt(effort.tolerance), math.nan
    # Successive marches are 2³ times tighter, and so take successive offsets.
    offset = _OFFSETS[int(-math.log2(effort.tolerance) / 3.0) % _OFFSETS.size]
    x0, _, _, jacobian, _ = locate(problem.mapping, 0.0)
    rounding = 1e-10 * abs(x0) / jacobian
    while True:
        clock = clock_at(problem, span, 0.5 * age)
        deviation = _widest_deviation(problem, age, deviations, clock)
        edges = _edges(problem, deviations * deviation, offset)
        where = np.empty((edges.size - 1) * DEGREE)
        for index in range(where.size):
            k, j = divmod(index, DEGREE)
            where[index] = edges[k] + 0.5 * (edges[k + 1] - edges[k]) * (1.0 + POINTS[j])
        given = coefficients(problem, where, clock)
        excess, drift = _expansion_error(given, age, deviation, deviations, effort.tolerance)
        if problem.time_dependent:
            excess = _larger(excess, _bend_in_time(problem, span, age, horizon) / effort.tolerance)
        if math.isnan(first_deviation) and drift < _START.largest_change:
            first_deviation = deviation
        # Across a jump in the noise the excess never falls, but the start is soon forgotten.
        # The mesh stays wide enough for the state's floats to tell the two sides apart.
        point = effort.tolerance * first_deviation
        point = max(_START.point_width * point, min(rounding, _START.widest_point * point))
        forgotten = edges.size > _PANELS + 1 and deviation < point
        if excess <= 1.0 or forgotten or not age > _START.least_age:
            return _expansion(problem, edges, given, age, clock, ends), age
        cut = min(max(excess, _START.least_cut), _START.most_cut)
        age /= _START.most_cut if math.isnan(excess) else cut


@internal
def _widest_deviation(problem: LineProblem, age: float, deviations: float, clock: Clock) -> float:
    """The law's standard deviation, or that beyond a kink within `deviations` of them, if larger.

    A mesh that was sized for the quiet side of a jump in the noise would cut off the other tail.
    """
    a = coefficients_at(problem, 0.0, clock)[0]
    radius = deviations * math.sqrt(2.0 * a * age)
    for kink in problem.kinks:
        if abs(kink) < radius:
            for end in (-radius, radius):
                a = max(a, coefficients_at(problem, end, clock)[0])
            break
    return math.sqrt(2.0 * a * age)


@bare
def _expansion_error(
    given: LineCoefficients, age: float, deviation: float, deviations: float, tolerance: float
) -> tuple[float, float]:
    """As a share of that allowed, and how many standard deviations the drift moves the law.

    The mesh reaches `deviations` of them to each side.
    """
    a, q = given
    spread, shear, drift = 0.0, 0.0, 0.0
    for index in range(a.size):
        moved = a[index] * q[index] * age / deviation
        spread = _larger(spread, abs(math.log(a[index] / a[0])))
        shear = _larger(shear, abs(moved - a[0] * q[0] * age / deviation))
        drift = _larger(drift, abs(moved))
    bend = (spread + shear) / (2.0 * deviations)
    error = _larger(
        bend / tolerance**_START.bend_order, bend * drift / tolerance**_START.drift_order
    )
    change = max(drift / _START.largest_change, spread / _START.largest_change)
    return _larger(error, change), drift


@internal
def _bend_in_time(problem: LineProblem, span: Span, age: float, horizon: float) -> float:
    """The error from taking the coefficients at half the age, as when they are powers of t."""
    drift, variance = 0.0, 0.0
    for share, weight in ((0.02, 1.0), (0.5, -2.0), (0.98, 1.0)):
        a, q = coefficients_at(problem, 0.0, clock_at(problem, span, share * age))
        drift, variance = drift + weight * a * q * age, variance + weight * a * age
    spread = horizon * coefficients_at(problem, 0.0, clock_at(problem, span, 0.5 * horizon))[0]
    return _START.time_safety * max(abs(variance) / spread, abs(drift) / math.sqrt(spread))


@bare
def _larger(first: float, second: float) -> float:
    """`max` that keeps a NaN."""
    return second if second > first or math.isnan(second) else first


@internal
def _edges(problem: LineProblem, radius: float, offset: float) -> Array:
    edges, count = np.empty(_PANELS + 1 + problem.kinks.size), 1
    edges[0] = -radius
    for k in range(1, _PANELS + 1):
        edge = radius * (2.0 * k / _PANELS - 1.0 + offset * (1.0 - abs(2.0 * k / _PANELS - 1.0)))
        for kink in problem.kinks:
            if edges[count - 1] < kink < edge:
                edges[count] = kink
                count += 1
        edges[count] = edge
        count += 1
    return edges[:count]


@internal
def _expansion(
    problem: LineProblem,
    edges: Array,
    given: LineCoefficients,
    age: float,
    clock: Clock,
    ends: Ends,
) -> Mesh:
    """The formula at the top of this file, with the coefficients `given` on the Gauss points."""
    panels = edges.size - 1
    fields, z = np.zeros((3, panels, SIZE)), np.zeros((panels, SIZE))
    log, weights = fields[LOG], np.empty(SIZE)
    origin = 0.0
    for k in range(panels):
        half = 0.5 * (edges[k + 1] - edges[k])
        for i in range(SIZE):
            z[k, i] = z[k - 1, DEGREE] if k else 0.0
            for j in range(DEGREE):
                a, q = given.a[k * DEGREE + j], given.q[k * DEGREE + j]
                z[k, i] += half * INTEGRAL_TO_NODES[i, j] / math.sqrt(a)
                log[k, i] += 0.5 * half * INTEGRAL_TO_NODES[i, j] * q
                log[k, i] -= 0.25 * POINTS_TO_NODES[i, j] * math.log(a / given.a[k * DEGREE])
        shift = -log[k, 0] + (log[k - 1, DEGREE] if k else 0.0)
        if k and is_kink(problem, edges[k]):
            shift += jump_at(problem, edges[k], half, clock)
        for i in range(SIZE):
            log[k, i] += shift
        if edges[k] <= 0.0 < edges[k + 1]:
            interpolation_weights(-edges[k] / half - 1.0, weights)
            for i in range(SIZE):
                origin += weights[i] * z[k, i]
    for k in range(panels):
        half = 0.5 * (edges[k + 1] - edges[k])
        for i in range(SIZE):
            log[k, i] -= (z[k, i] - origin) ** 2 / (4.0 * age)
        for j in range(DEGREE):
            excess = -given.q[k * DEGREE + j]
            for m in range(SIZE):
                excess += SLOPE_AT_POINTS[j, m] * log[k, m] / half
            for i in range(SIZE):
                fields[EXCESS, k, i] += POINTS_TO_NODES[i, j] * excess
    log_mass = math.log(_mass(edges, log, math.sqrt(2.0 * given.a[0] * age)))
    for k in range(panels):
        for i in range(SIZE):
            log[k, i] -= log_mass
    return Mesh(edges, fields, ends)


@internal
def _mass(edges: Array, log: Array, deviation: float) -> float:
    total, weights = 0.0, np.empty(SIZE)
    for k in range(edges.size - 1):
        length = edges[k + 1] - edges[k]
        pieces = min(int(length / deviation) + 1, _MOST_PIECES)
        for piece in range(pieces):
            for j in range(DEGREE):
                interpolation_weights((2.0 * piece + 1.0 + POINTS[j]) / pieces - 1.0, weights)
                value = 0.0
                for i in range(SIZE):
                    value += weights[i] * log[k, i]
                total += 0.5 * length / pieces * POINT_WEIGHTS[j] * math.exp(value)
    return total
