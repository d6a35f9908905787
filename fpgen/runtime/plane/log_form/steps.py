"""The explicit steps of `march.py` at one degree, and the control of their box."""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, compiled, internal
from fpgen.runtime.plane.log_form.checks import (
    Course,
    has_room,
    is_nearly_normal,
    residual,
    size_of,
)
from fpgen.runtime.plane.log_form.rates import SPARE, Grid, Nodes, flow_on, mixing_rates, rates_of
from fpgen.runtime.plane.log_form.sampling import box_hides, step_hides

ARRIVED, ROUGH, STUCK = range(3)

MARGINS = 0.12, 0.35
"""How much deeper than it must be each side of the box is kept, as a share of that depth."""

_STEP_SHARE = 0.3
"""Of the tolerance, for one step's error. Each is soon smoothed away, so they hardly add up."""
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.8, 0.2, 3.0
"""The usual control of the step's length."""
_RETREAT, _MOST_STRIKES = 0.4, 3
"""A step whose box meets a wall or is too shallow is cut to this share, this often in a row."""
_MOST_SLACK = 6.0
"""How much looser than at the end the residual may be early on."""
_MEMORY = 10.0
"""A residual adds up for at most this many of the slowest mixing times."""
_FASTEST_WIDENING = 0.15
"""Of the box in one step. Beyond that, the polynomial would be extrapolated too far."""
_STABLE = 3.0
"""About the reach of the pair's region of stability along the negative axis."""
_SETTLED_AFTER, _HORIZON = 3.0, 1e5
"""In slowest mixing times: when a law may have settled, and by when a nearly normal one has."""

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


class Position(NamedTuple):
    elapsed: float
    step: float
    """In the log of the time."""
    work_left: float
    steps: int


@bare
def _combine(weights: Array, length: float, stages: Array, count: int, total: Array) -> None:
    for stage in range(count):
        weight = length * weights[stage]
        for k in range(total.size):
            total[k] += weight * stages[stage, k]


@bare
def _steer(depths: Array, aim: float, mixed: tuple[float, float], wanted: Array) -> None:
    """Fills in how far each side should move in the next step, to keep within its margins.

    A side may move only as fast as the law is mixed along its axis: by `mixed` in the last step.
    """
    for k in range(2):
        for side in range(2):
            margin = depths[k, side] / aim - 1
            miss = min(max(margin, MARGINS[0]), MARGINS[1]) - margin
            miss += math.copysign(0.04, miss) if miss != 0.0 else 0.0
            share = min(6 * mixed[k], 0.7)
            wanted[k, side] = share * min(max(miss / 2, -_FASTEST_WIDENING), _FASTEST_WIDENING)


@internal
def _turn_of(probes: Grid, steps: int) -> Grid:
    turn = steps % len(probes.points)
    values = probes.values[0][turn], probes.values[1][turn]
    return Grid(probes.points[turn], values, (probes.slopes[0][turn], probes.slopes[1][turn]))


@compiled
def advance(
    course: Course, nodes: Nodes, probes: Grid, state: Array, progress: Position, stop: float
) -> tuple[int, Position]:
    """Moves the state towards `stop`, at one degree. Returns why it ended, and the progress."""
    elapsed, step, work_left, steps = progress
    size, end = nodes.weights.size, course.t0 + stop
    # A step that starts or ends on a jump in time must see the coefficients from its own side.
    earliest, latest = course.t0 + elapsed, end - 1e-15 * abs(end)
    earliest += 1e-15 * abs(earliest)
    stages, trial = np.zeros((7, state.size)), np.empty(state.size)
    error, depths = np.empty(state.size), np.empty((2, 2))
    widening, wanted = np.zeros((2, 2)), np.zeros((2, 2))
    following, strikes, span = 1.0, 0.0, 0.0
    while elapsed < stop:
        work_left -= 1 + (size / 10) ** 3
        if work_left < 0 or strikes > _MOST_STRIKES:
            return STUCK, Position(elapsed, step, work_left, steps)
        left = math.log(stop / elapsed)
        length = left / max(np.ceil(left / step), 1.0)
        # A retry must not widen the box faster, or it would be no easier than the first try.
        span = max(span, elapsed * math.expm1(length))
        for k in range(2):
            for side in range(2):
                widening[k, side] = wanted[k, side] / span
        stage = 0
        while True:
            for k in range(state.size):
                trial[k] = state[k]
            _combine(_TABLEAU[stage], length, stages, stage, trial)
            age = elapsed * math.exp(length * _SHARES[stage])
            clock = min(max(course.t0 + age, earliest), latest)
            flow = flow_on(course.handle, nodes.grid, trial, clock)
            left_out, fits = rates_of(nodes, trial, flow, following, widening, stages[stage])
            for k in range(state.size):
                stages[stage, k] *= age
                error[k] = 0.0
            stage += 1
            if stage == 7:
                break
        _combine(_TABLEAU[7], length, stages, stage, error)
        excess = size_of(error, state, course.depth) / (_STEP_SHARE * course.tolerance)
        if not (excess < math.inf and has_room(trial, course.room)):
            step, strikes = _RETREAT * length, strikes + 1
            continue
        if not course.coefficients.is_plain:
            # A feature that is too narrow for the box is an obstacle, as a wall is.
            is_blocked = box_hides(course, trial, clock)
            clocks = max(course.t0 + elapsed, earliest), clock
            if is_blocked or step_hides(course, (state, trial), clocks):
                step, strikes = _RETREAT * length, strikes + is_blocked
                continue
        step = length * min(max(_SAFETY * (excess + 1e-9) ** -0.2, _LEAST_FACTOR), _MOST_FACTOR)
        if excess > 1:
            continue

        steps += 1
        grid = _turn_of(probes, steps)
        wrong = residual(course, nodes, grid, trial, clock, flow, left_out, depths)
        mixing = mixing_rates(fits, course.depth)
        slowest, fastest = min(mixing[0], mixing[1]), max(mixing[0], mixing[1])
        slack = min(0.5 + 0.5 * course.duration / age, _MOST_SLACK)
        if not wrong * min(age, _MEMORY / slowest) <= slack * course.tolerance:
            return ROUGH, Position(elapsed, length, work_left, steps)
        # The longer a law is held in one place, the more mass crosses an edge of a given depth.
        needed = course.depth + math.log1p(0.1 * fastest * age)
        at_last = course.depth + math.log1p(0.1 * fastest * course.duration)
        may_be_settled = slowest * age > _SETTLED_AFTER
        mixed, span = (mixing[0] * (age - elapsed), mixing[1] * (age - elapsed)), 0.0
        _steer(depths, at_last if may_be_settled else needed, mixed, wanted)
        shallowest = min(min(depths[0, 0], depths[0, 1]), min(depths[1, 0], depths[1, 1]))
        if not shallowest > needed - 2:
            step, strikes = _RETREAT * length, strikes + 1
            continue

        elapsed, strikes = stop if length == left else age, 0.9 * strikes
        for k in range(state.size):
            state[k] = trial[k]
        stable = _STABLE / ((size - SPARE) * (fastest + abs(fits[0].by_second)))
        step = min(step, math.log1p(2 * stable / age) if fastest * age < 1 else stable / age)
        if may_be_settled and course.is_steady:
            rates_of(nodes, state, flow, 0.0, np.zeros((2, 2)), error)
            change = size_of(error, state, course.depth)
            # A flow that goes round would keep the box of a settled law rocking for ever.
            following = 1.0 if change > slowest else 0.0
            # The jump to the end is within a tenth of the tolerance. With steady coefficients p_t
            # solves the same equation as p, so by the maximum principle |p_t / p| never exceeds
            # its present bound, `change`. A nearly normal law has no barrier in it, so that rate
            # also dies away, at about the slowest mixing rate: long before the horizon.
            horizon = stop - age
            if is_nearly_normal(state, size):
                horizon = min(horizon, _HORIZON / slowest)
            if change * horizon < 0.1 * course.tolerance and shallowest > at_last:
                elapsed = stop
    return ARRIVED, Position(elapsed, step, work_left, steps)
