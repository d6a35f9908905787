"""Carries the log of a law's density as one polynomial, for as long as one can hold it.

A young law is nearly normal, so a low degree serves, and its tails are as accurate as its peak.
The flow spreads a polynomial's terms at rates that grow only like their degree, which lets the
steps be explicit.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import compiled, internal
from fpgen.runtime.plane.log_form.rates import (
    BOX,
    SPARE,
    Grid,
    Nodes,
    flow_on,
    rates_of,
    series_of,
    transformed,
)
from fpgen.runtime.plane.model.axis import Axis, axis_between, coordinate, states_at
from fpgen.runtime.plane.model.handle import ModelHandle
from fpgen.runtime.plane.model.problem import PlaneEffort, PlaneProblem

_ARRIVED, _ROUGH, _STUCK = range(3)
_PROBES, _PROBE_GRIDS = 40, 7
# How much deeper than it must be each side of the box is kept, as a share of that depth.
_LEAST_MARGIN, _MOST_MARGIN = 0.12, 0.35
_MOST_SLACK = 6.0
# Dormand and Prince's pair. The last row weighs the stages for the error.
_SHARES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
        [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40],
    ]
)


class LogLaw(NamedTuple):
    """A state of `log_rates`, in the coordinates u of `axes`."""

    axes: tuple[Axis, Axis]
    state: Array
    elapsed: float
    steps: int = 0

    @property
    def series(self) -> Array:
        return self.state[BOX:].reshape(math.isqrt(self.state.size - BOX), -1)


class _Course(NamedTuple):
    handle: ModelHandle
    room: Array
    """For each coordinate, the walls or kinks between which the box must stay."""
    t0: float
    duration: float
    longest: float
    """The longest step. Infinite if the coefficients do not change."""
    tolerance: float
    relevant: float
    """Errors count in full down to this many e-folds below the peak."""
    depth: float
    """How far below the peak the edges must lie."""


class _Position(NamedTuple):
    elapsed: float
    step: float
    """In the log of the time."""
    work_left: float
    steps: int


def log_march(problem: PlaneProblem, effort: PlaneEffort) -> LogLaw | None:
    """The law at the end, or at the last time that it could be held. None if it never could."""
    origin = problem.origin + [0.0, problem.shear * problem.origin[0]]
    (first, u1, room1), (second, u2, room2) = (
        _smooth_axis(problem, k, origin[k]) for k in range(2)
    )
    # A pulse in the coefficients must not fall between the times at which they are seen.
    longest = problem.duration / (12 * effort.degree) if problem.model.time_dependent else math.inf
    course = _Course(
        problem.handle._replace(axes=(first, second)),
        np.array([room1, room2]),
        problem.t0,
        problem.duration,
        longest,
        effort.tolerance,
        2 - math.log(effort.tail),
        -math.log(effort.leak),
    )
    # Successive marches never share a degree, so they cannot agree by sharing an error.
    degree = 4 + 2 * (effort.level % 2)
    if (law := _first_law(problem, course, np.array([u1, u2]), degree)) is None:
        return None
    work = effort.most_log_work * (4 if problem.model.time_dependent else 1)
    state, progress = law.state, _Position(law.elapsed, 0.5, work, 0)
    # Beyond about four times the box's radius in deviations, the edges amplify every error. That
    # limit is worth nearing only where the meshes that would take over are dear.
    highest = (3.2 if math.isinf(effort.loosest) else 4.5) * math.sqrt(2 * course.depth)
    for stop in (*(jump - problem.t0 for jump in problem.geometry.jumps), problem.duration):
        outcome, in_vain = _ROUGH, 0
        while outcome == _ROUGH and degree < highest and in_vain < 3:
            size = degree + SPARE
            series = np.zeros((size, size))
            series[: len(law.series), : len(law.series)] = law.series
            state = np.concatenate([state[:BOX], series.ravel()])
            outcome, progress = _advance(course, _nodes(size), _probes(size), state, progress, stop)
            in_vain = in_vain + 1 if progress.elapsed == law.elapsed else 0
            law = LogLaw(law.axes, state, progress.elapsed, progress.steps)
            degree += 4 * (outcome == _ROUGH)
        if outcome != _ARRIVED:
            break
    return law


def _smooth_axis(problem: PlaneProblem, index: int, v: float) -> tuple[Axis, float, list[float]]:
    """An axis with no joint in it, the start on it, and the nearest walls or kinks."""
    axis, breaks = problem.geometry.axes[index], problem.geometry.breaks[index]
    places = np.append(v, breaks)
    if math.isfinite(axis.middle) and axis.orders != (1.0, 1.0):
        x = states_at(axis, np.append(v, breaks[breaks != axis.middle]))
        axis = axis_between(*axis.ends, (1.0, 1.0))
        places = coordinate(axis, x)
    start, fixed = float(places[0]), np.append(places[1:], axis.walls)
    lower = fixed[fixed <= start].max(initial=-math.inf)
    return axis, start, [lower, fixed[fixed >= start].min(initial=math.inf)]


def _first_law(problem: PlaneProblem, course: _Course, origin: Array, degree: int) -> LogLaw | None:
    """A normal law, so soon after the start that the coefficients are constant across it."""
    jumps, axes, rho = problem.geometry.jumps, course.handle.axes, course.handle.correlation
    small = min(0.1 * math.sqrt(course.tolerance), 1e-3)
    elapsed = small**2 * (jumps[0] - problem.t0 if jumps else problem.duration)
    depth = course.depth * (1 + (_LEAST_MARGIN + _MOST_MARGIN) / 2)
    gap = float(np.abs(course.room - origin[:, None]).min())
    geometry, series = problem.geometry.on_axes(axes), np.zeros((degree + SPARE,) * 2)
    series[0, 0], series[2, 0], series[0, 2] = math.log(depth / math.pi) - depth, *[-depth / 2] * 2
    offsets, reach = np.array([0.0, -1.0, 1.0]), np.zeros(2)
    for _ in range(12 if gap > 1e-9 * np.abs(origin).max() else 0):
        first, second = origin[:, None] + np.minimum(reach, gap / 2)[:, None] * offsets
        clock = problem.t0 + elapsed / 2
        drift, noise, _ = problem.model.motion_at(geometry, (first[:, None], second[None]), clock)
        is_measured, own = reach.all(), noise[:, 0, 0]
        reach = np.abs(own) * math.sqrt(2 * depth * elapsed)
        if not (np.isfinite(reach).all() and reach.all()):
            return None
        halves = reach * [1.0, math.sqrt(1 - rho**2)]
        travel = (np.abs(drift).max(axis=(1, 2)) / halves).max() * elapsed * math.sqrt(2 * depth)
        change = np.abs(noise / own[:, None, None] - 1).max()
        excess = np.max([travel / (10 * small), change / (10 * small), 8 * reach.max() / gap])
        if not np.isfinite(excess):
            return None
        if excess <= 1 and is_measured:
            box = [*(origin + drift[:, 0, 0] * elapsed), *np.log(halves), rho * own[1] / own[0]]
            return LogLaw(axes, np.concatenate([box, series.ravel()]), elapsed)
        if excess > 1:
            elapsed, reach = elapsed / (2 * excess) ** 2, reach / (2 * excess)
    return None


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
    count = max(_PROBES, 2 * size)
    shifts = (0.5 + 3 * np.arange(_PROBE_GRIDS)[:, None]) / _PROBE_GRIDS % 1
    points = 2 * (np.arange(-1, count - 1) + shifts) / (count - 2) - 1
    return _grid(np.clip(points, -1, 1), size)


@internal
def _size_of(change: Array, state: Array, depth: float) -> float:
    """A bound on what a change in the state does to the log density, anywhere in the box."""
    width, height = math.exp(state[2]), math.exp(state[3])
    size = abs(change[0]) / width + abs(change[2]) + abs(change[3])
    size += (abs(change[1] - state[4] * change[0]) + abs(change[4]) * width) / height
    size *= 2 * depth
    for k in range(BOX, change.size):
        size += abs(change[k])
    return size


@internal
def _is_normal(state: Array, size: int) -> bool:
    beyond_quadratic = 0.0
    for k in range(size * size):
        beyond_quadratic += abs(state[BOX + k]) * (k // size + k % size > 2)
    return beyond_quadratic < 0.5


@internal
def _has_room(state: Array, room: Array) -> bool:
    width = math.exp(state[2])
    height = math.exp(state[3]) + abs(state[4]) * width
    gap1 = min(state[0] - room[0, 0], room[0, 1] - state[0])
    return gap1 > width and min(state[1] - room[1, 0], room[1, 1] - state[1]) > height


@internal
def _inspect(
    course: _Course,
    nodes: Nodes,
    probes: Grid,
    state: Array,
    clock: float,
    flow: Array,
    left_out: Array,
    depths: Array,
) -> float:
    """The rate at which the log density goes wrong. It fills in how deep each side lies.

    The coefficients are seen afresh on a fine grid, for a feature that falls between the nodes.
    """
    count, values = probes.points.size, probes.values
    logs = transformed(values, series_of(state, nodes.weights.size), values)
    dropped = transformed(values, left_out, values)
    true = flow_on(course.handle, probes, state, clock)
    first = transformed(values, transformed(nodes.analysis, flow[0], nodes.analysis), values)
    second = transformed(values, transformed(nodes.analysis, flow[1], nodes.analysis), values)
    peak, worst = -math.inf, 0.0
    for i in range(count):
        for j in range(count):
            peak = max(peak, logs[i, j])
    for side in range(2):
        depths[0, side] = depths[1, side] = math.inf
        for i in range(count):
            depths[0, side] = min(depths[0, side], peak - logs[-side, i])
            depths[1, side] = min(depths[1, side], peak - logs[i, -side])
    for i in range(count):
        for j in range(count):
            missed = abs(true[0, i, j] - first[i, j]) * (abs(true[2, i, j]) + count / 2)
            missed += abs(true[1, i, j] - second[i, j]) * (abs(true[3, i, j]) + count / 2)
            missed += abs(dropped[i, j])
            if not missed <= worst:
                if not math.isfinite(missed):
                    return math.inf
                relevance = math.exp(min(logs[i, j] - peak + course.relevant, 0.0))
                worst = max(worst, missed * relevance)
    return worst


@compiled
def _advance(
    course: _Course, nodes: Nodes, probes: Grid, state: Array, progress: _Position, stop: float
) -> tuple[int, _Position]:
    """Moves the state towards `stop`, at one degree. Returns why it ended, and the progress."""
    elapsed, step, work_left, steps = progress
    size, end = nodes.weights.size, course.t0 + stop
    # A step that starts or ends on a jump in time must see the coefficients from its own side.
    earliest, latest = course.t0 + elapsed, end - 1e-15 * abs(end)
    earliest += 1e-15 * abs(earliest)
    stages, trial = np.zeros((7, state.size)), np.empty(state.size)
    error, depths = np.empty(state.size), np.empty((2, 2))
    widening, wanted = np.zeros((2, 2)), np.zeros((2, 2))
    flow, left_out, fit = np.empty((0, 0, 0)), np.empty((0, 0)), np.empty((0, 0))
    following, strikes, span, turn = 1.0, 0.0, 0.0, 0
    while elapsed < stop:
        work_left -= 1 + (size / 10) ** 3
        if work_left < 0 or strikes > 3:
            return _STUCK, _Position(elapsed, step, work_left, steps)
        left = math.log(stop / elapsed)
        length = left / max(np.ceil(left / min(step, math.log1p(course.longest / elapsed))), 1.0)
        for k in range(2):
            for side in range(2):
                widening[k, side] = wanted[k, side] / max(elapsed * math.expm1(length), span)
        # A retry must not widen the box faster, or it would be no easier than the first try.
        age, clock, span = elapsed, elapsed, max(span, elapsed * math.expm1(length))
        for stage in range(7):
            for k in range(state.size):
                trial[k] = state[k]
            for earlier in range(stage):
                weight = length * _TABLEAU[stage, earlier]
                for k in range(state.size):
                    trial[k] += weight * stages[earlier, k]
            age = elapsed * math.exp(length * _SHARES[stage])
            clock = min(max(course.t0 + age, earliest), latest)
            flow = flow_on(course.handle, nodes.grid, trial, clock)
            left_out, fit = rates_of(nodes, trial, flow, following, widening, stages[stage])
            for k in range(state.size):
                stages[stage, k] *= age
        for k in range(state.size):
            error[k] = 0.0
            for stage in range(7):
                error[k] += length * _TABLEAU[7, stage] * stages[stage, k]
        excess = _size_of(error, state, course.depth) / (0.3 * course.tolerance)
        if not (excess < math.inf and _has_room(trial, course.room)):
            step, strikes = 0.4 * length, strikes + 1
            continue
        step = length * min(max(0.8 * (excess + 1e-9) ** -0.2, 0.2), 3.0)
        if excess > 1:
            continue

        steps += 1
        turn = (turn + 1) % _PROBE_GRIDS
        values = probes.values[0][turn], probes.values[1][turn]
        grid = Grid(probes.points[turn], values, (probes.slopes[0][turn], probes.slopes[1][turn]))
        wrong = _inspect(course, nodes, grid, trial, clock, flow, left_out, depths)
        # The rates at which noise crosses the law.
        slowest = 2 * course.depth * min(fit[0, 3], fit[1, 3])
        fastest = 2 * course.depth * max(fit[0, 3], fit[1, 3])
        slack = min(0.5 + 0.5 * course.duration / age, _MOST_SLACK)
        if not wrong * min(age, 10 / slowest) <= slack * course.tolerance:
            return _ROUGH, _Position(elapsed, length, work_left, steps)
        # The longer a law is held in one place, the more mass crosses an edge of a given depth.
        needed = course.depth + math.log1p(0.1 * fastest * age)
        at_last = course.depth + math.log1p(0.1 * fastest * course.duration)
        aim = at_last if slowest * age > 3 else needed
        shallowest = min(min(depths[0, 0], depths[0, 1]), min(depths[1, 0], depths[1, 1]))
        span = 0.0
        for k in range(2):
            for side in range(2):
                margin = depths[k, side] / aim - 1
                miss = min(max(margin, _LEAST_MARGIN), _MOST_MARGIN) - margin
                miss += math.copysign(0.04, miss) if miss != 0.0 else 0.0
                share = min(12 * course.depth * fit[k, 3] * (age - elapsed), 0.7)
                wanted[k, side] = share * min(max(miss / 2, -0.15), 0.15)
        if not shallowest > needed - 2:
            step, strikes = 0.4 * length, strikes + 1
            continue

        elapsed, strikes = stop if length == left else age, 0.9 * strikes
        for k in range(state.size):
            state[k] = trial[k]
        stable = 3.0 / ((size - SPARE) * (fastest + abs(fit[0, 2])))
        step = min(step, math.log1p(2 * stable / age) if fastest * age < 1 else stable / age)
        if slowest * age > 3 and course.longest == math.inf:
            rates_of(nodes, state, flow, 0.0, np.zeros((2, 2)), error)
            change = _size_of(error, state, course.depth)
            # A flow that goes round would keep the box of a settled law rocking for ever.
            following = 1.0 if change > slowest else 0.0
            # A law that is nearly normal has no barrier in it, and so no slow change left to make.
            horizon = min(stop - age, 1e5 / slowest) if _is_normal(state, size) else stop - age
            if change * horizon < 0.1 * course.tolerance and shallowest > at_last:
                elapsed = stop
    return _ARRIVED, _Position(elapsed, step, work_left, steps)
