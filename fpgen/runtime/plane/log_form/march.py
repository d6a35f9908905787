"""Carries the log of a law's density as one polynomial, for as long as one can hold it.

The equation is that of `rates.py`. A young law is nearly normal, so a low degree serves, and its
tails are as accurate as its peak. The flow spreads a polynomial's terms at rates that grow only
like their degree, so the steps are explicit: Dormand and Prince's pair of orders 5 and 4 (J.
Comput. Appl. Math. 6, 1980), in the log of the time.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.plane.log_form.checks import Course
from fpgen.runtime.plane.log_form.rates import CENTRE, LOG_HALF, SERIES, SLANT, SPARE, Grid, Nodes
from fpgen.runtime.plane.log_form.sampling import PROBES
from fpgen.runtime.plane.log_form.start import first_state
from fpgen.runtime.plane.log_form.steps import ARRIVED, MARGINS, ROUGH, Position, advance
from fpgen.runtime.plane.model.axis import axis_between, coordinate, states_at
from fpgen.runtime.plane.model.coordinates import Coordinates, converted
from fpgen.runtime.plane.model.effort import PlaneEffort
from fpgen.runtime.plane.model.problem import PlaneProblem
from fpgen.runtime.plane.model.shear import coordinates_for

_PROBE_GRIDS = 7
"""Successive steps take turns with so many grids, so that the residual is seen at many places."""
_RISE, _RISES_IN_VAIN = 4, 3
"""The degree rises by this much at a time, and so often without a step before the march ends."""
_HIGHEST_DEGREES = 3.2, 4.5
"""Times the box's radius in deviations. Beyond about four, the edges amplify every error. That
limit is worth nearing only for deep tails, where the meshes that would take over are dear."""


class LogLaw(NamedTuple):
    """A state of `rates_of`, in coordinates of its own."""

    coordinates: Coordinates
    state: Array
    elapsed: float
    steps: int = 0

    @property
    def series(self) -> Array:
        return self.state[SERIES:].reshape(math.isqrt(self.state.size - SERIES), -1)


def log_march(problem: PlaneProblem, effort: PlaneEffort) -> LogLaw | None:
    """The law at the end, or at the last time that it could be held. None if it never could."""
    coordinates, origin, room = _smooth_coordinates(problem)
    is_steady = not problem.model.time_dependent
    course = Course(
        problem.model.handle(coordinates),
        problem.model.variation.coefficients,
        room,
        problem.t0,
        problem.duration,
        is_steady,
        effort.tolerance,
        2 - math.log(effort.tail),
        -math.log(effort.leak),
    )
    # Successive marches never share a degree, so they cannot agree by sharing an error.
    degree, depth = 4 + 2 * (effort.level % 2), course.depth * (1 + sum(MARGINS) / 2)
    times = problem.t0, problem.stops[0]
    first = first_state(course.handle, origin, room, times, effort.tolerance, depth, degree)
    if first is None or _hides_a_feature(replace(problem, coordinates=coordinates), *first):
        return None
    law = LogLaw(coordinates, first[1], first[0])
    progress = Position(law.elapsed, 0.5, effort.most_log_work * (1 if is_steady else 4), 0)
    highest = _HIGHEST_DEGREES[math.isfinite(effort.loosest)] * math.sqrt(2 * course.depth)
    for stop in problem.stops:
        outcome, in_vain = ROUGH, 0
        while outcome == ROUGH and degree < highest and in_vain < _RISES_IN_VAIN:
            size = degree + SPARE
            series = np.zeros((size, size))
            series[: len(law.series), : len(law.series)] = law.series
            state = np.concatenate([law.state[:SERIES], series.ravel()])
            outcome, progress = advance(course, _nodes(size), _probes(size), state, progress, stop)
            in_vain = in_vain + 1 if progress.elapsed == law.elapsed else 0
            law = LogLaw(coordinates, state, progress.elapsed, progress.steps)
            degree += _RISE * (outcome == ROUGH)
        if outcome != ARRIVED:
            break
    return law


def _hides_a_feature(problem: PlaneProblem, elapsed: float, state: Array) -> bool:
    width, height = np.exp(state[LOG_HALF : LOG_HALF + 2])
    radii = np.array([width, height + abs(state[SLANT]) * width])
    return problem.hides_at_the_start(state[CENTRE : CENTRE + 2], radii, elapsed)


def _smooth_coordinates(problem: PlaneProblem) -> tuple[Coordinates, Array, Array]:
    """Ones whose axes have no joint, the start in them, and the nearest walls or kinks."""
    own, geometry, axes, limits = problem.coordinates, problem.geometry, [], []
    for axis, breaks in zip(geometry.axes, geometry.breaks, strict=True):
        if math.isfinite(axis.middle) and axis.orders != (1.0, 1.0):
            kinks = states_at(axis, breaks[breaks != axis.middle])
            axis = axis_between(*axis.ends, (1.0, 1.0))
            breaks = coordinate(axis, kinks)
        axes.append(axis)
        limits.append(np.append(breaks, axis.walls))
    if (pair := (axes[0], axes[1])) != geometry.axes or (geometry.reachable and not own.has_shear):
        start = converted(problem.origin[:, None], own, Coordinates(pair))[0][:, 0]
        times = problem.t0, problem.t0 + problem.duration
        # The box never meets a wall, so what a wall would do cannot rule out a shear.
        clear = replace(geometry, kinds=(("natural", "natural"),) * 2)
        own = coordinates_for(problem.model, clear, pair, start, times)
    origin = converted(problem.origin[:, None], problem.coordinates, own)[0][:, 0]
    room = []
    for start, fixed in zip(origin, limits, strict=True):
        # A start on a wall has the whole domain to one side, which the drift may carry it into.
        fixed, walls = fixed[:-2], fixed[-2:]
        room.append([fixed[fixed <= start].max(initial=walls[0]), walls[1]])
        room[-1][1] = fixed[fixed >= start].min(initial=walls[1])
    return own, origin, np.array(room)


def _with_transpose(matrix: Array) -> tuple[Array, Array]:
    return np.ascontiguousarray(matrix), np.ascontiguousarray(np.swapaxes(matrix, -1, -2))


def _grid(points: Array, size: int) -> Grid:
    values = np.asarray(chebyshev.chebvander(points, size - 1), dtype=np.float64)
    slopes = values[..., :-1] @ chebyshev.chebder(np.eye(size))
    return Grid(points, _with_transpose(values), _with_transpose(slopes))


@functools.cache
def _nodes(size: int) -> Nodes:
    grid = _grid(chebyshev.chebpts1(size), size)
    analysis = grid.values[1] / (grid.values[1] ** 2).sum(axis=1, keepdims=True)
    weights = 1 - grid.points**2
    derivative = _with_transpose(grid.slopes[0] @ analysis)
    return Nodes(grid, _with_transpose(analysis), derivative, weights / weights.sum())


@functools.cache
def _probes(size: int) -> Grid:
    """Several fine grids on a first axis. Each has the two edges, and otherwise its own points."""
    count = max(PROBES, 2 * size)
    shifts = (0.5 + 3 * np.arange(_PROBE_GRIDS)[:, None]) / _PROBE_GRIDS % 1
    points = 2 * (np.arange(-1, count - 1) + shifts) / (count - 2) - 1
    return _grid(np.clip(points, -1, 1), size)
