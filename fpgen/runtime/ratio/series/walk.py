"""Moves paths through their times, in substeps that are each drawn from their own series.

A substep's length is settled before its draw, so the choice biases nothing. Errors in total
variation add up along a Markov chain, so each substep is allowed its share of the step's `tol`.
"""

from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.base.jit import bare, compiled
from fpgen.runtime.base.lane_math import larger
from fpgen.runtime.base.lane_tables import Table, in_lane, set_in_lane, set_term, table_of, term
from fpgen.runtime.base.lanes import LANES, Lanes, splat
from fpgen.runtime.base.streams import Seeds
from fpgen.runtime.ratio.series.estimate import error_of, new_scratch
from fpgen.runtime.ratio.series.expansion import SeriesPlan, expand, new_expansion
from fpgen.runtime.ratio.series.frame import FlowFrame, start_clock
from fpgen.runtime.ratio.series.reach import CLEAR, KINK, enclose_reach
from fpgen.runtime.ratio.series.rejection import Ball, dominate, draw, new_dominant

_TYPICAL_RADIUS = 1.6
"""Its powers match the moments of a normal law at the degrees that a series ends with."""
_SHRINK, _GROW, _DOUBLE = 0.6, 1.1, 2.0
"""After a failure, a success, and an easy success. About one try in six then fails."""
_EASY = 1 / 32
"""A share of the allowed error that would still be allowed in a substep twice as long."""
_ROOMY = 0.6
"""The same for the share of the ball's room that the proposal leaves unused."""
_BURST = 100
"""About the substeps that a sharp pulse takes."""
_MOST_TRIES = 10**6
"""In one step of one path, which is then left to the caller."""
_CLOCK, _LENGTH, _FINDING, _ERROR, _HELD, _NEARNESS = range(6)
"""The terms of the table that holds each lane's trial."""


class Shortest(NamedTuple):
    """For each obstacle, the share of a step below which a path is parked for another scheme."""

    wall: float
    """It is parked as soon as a substep of this share would reach the wall."""
    kink: float
    error: float


class Walkers(NamedTuple):
    paths: Array
    """By coordinate, time and path. The column after `taken` holds where each path is now."""
    taken: Indices
    """The steps that each path has finished."""
    elapsed: Array
    """Within its next step."""
    substep: Array
    tries: Indices
    """Within its next step. It is negative for a path that is parked."""


@compiled
def walk(
    plan: SeriesPlan,
    ball: Ball,
    shortest: Shortest,
    times: Array,
    tol: float,
    walkers: Walkers,
    rows: Indices,
    seed: Seeds,
    rounds: int,
) -> None:
    """Until the paths in `rows` have all arrived or been parked, or the rounds are used up."""
    expansion, scratch, dominant = new_expansion(plan), new_scratch(plan), new_dominant(plan.basis)
    frame, trials = expansion.frame, table_of(1, 6)
    state, riders, boarded = (seed[0], seed[1], seed[2], seed[3]), np.empty(LANES, np.intp), 0
    for lane in range(LANES):
        riders[lane] = -1
    for _ in range(rounds):
        busy = 0
        for lane in range(LANES):
            if riders[lane] < 0 and boarded < rows.size:
                riders[lane] = rows[boarded]
                boarded += 1
            if riders[lane] >= 0:
                _set_out(frame, trials, lane, times, walkers, riders[lane])
                busy += 1
        if not busy:
            break
        start_clock(frame.path, term(trials, 0, _CLOCK), term(trials, 0, _LENGTH))
        expand(plan, expansion)
        set_term(trials, 0, _FINDING, enclose_reach(plan, expansion, scratch, ball.radius))
        set_term(trials, 0, _ERROR, error_of(plan, expansion, scratch, splat(_TYPICAL_RADIUS)))
        set_term(trials, 0, _NEARNESS, _nearness(plan, frame) * ball.needed**2)
        set_term(trials, 0, _HELD, dominate(plan.basis, ball, expansion.exponent, dominant))
        for lane in range(LANES):
            path = riders[lane]
            if path < 0:
                continue
            whole = times[walkers.taken[path] + 1] - times[walkers.taken[path]]
            if _judge(trials, lane, ball, shortest, tol, whole, walkers, path):
                state = draw(plan.basis, ball, dominant, lane, state)
                length = in_lane(trials, 0, _LENGTH, lane)
                _move(frame, lane, dominant.powers, walkers, path, length, whole)
            if walkers.tries[path] < 0 or walkers.taken[path] == times.size - 1:
                riders[lane] = -1


@bare
def _set_out(
    frame: FlowFrame, trials: Table, lane: int, times: Array, walkers: Walkers, path: int
) -> None:
    """Puts a path's next substep in a lane. What is left of its step is cut into equal parts."""
    step = walkers.taken[path]
    for i in range(len(walkers.paths)):
        set_in_lane(frame.path, i, 0, lane, walkers.paths[i, step + 1, path])
    left = times[step + 1] - times[step] - walkers.elapsed[path]
    parts = max(np.ceil(left / walkers.substep[path] - 1e-6), 1.0)
    set_in_lane(trials, 0, _CLOCK, lane, times[step] + walkers.elapsed[path])
    set_in_lane(trials, 0, _LENGTH, lane, left / parts)


@bare
def _nearness(plan: SeriesPlan, frame: FlowFrame) -> Lanes:
    """The substep's variance over the squared distance to a wall. NaN where it has no proposal."""
    nearness = splat(0.0)
    for i in range(plan.basis.dimension):
        variance = splat(0.0)
        for j in range(i + 1):
            variance = variance + term(frame.root, i, j) * term(frame.root, i, j)
        nearness = larger(nearness, variance * (1.0 if plan.walled[i] else 0.0))
        nearness = nearness + 0.0 * term(frame.whitening, i, i)
    return nearness


@bare
def _judge(
    trials: Table,
    lane: int,
    ball: Ball,
    shortest: Shortest,
    tol: float,
    whole: float,
    walkers: Walkers,
    path: int,
) -> bool:
    """Whether the substep may be drawn. It also sets the length of the next, or parks the path."""
    length, finding = in_lane(trials, 0, _LENGTH, lane), in_lane(trials, 0, _FINDING, lane)
    excess = in_lane(trials, 0, _ERROR, lane) / (tol * _share(length / whole, walkers.tries[path]))
    spare_room = (in_lane(trials, 0, _HELD, lane) - ball.needed) / (ball.radius - ball.needed)
    walkers.tries[path] += 1
    if not in_lane(trials, 0, _NEARNESS, lane) * shortest.wall * whole <= length:
        walkers.tries[path] = -1
        return False
    if finding == CLEAR and excess <= 1 and spare_room >= 0:
        longer = length * (_DOUBLE if excess < _EASY and spare_room > _ROOMY else _GROW)
        # A substep that was cut short to end its step says little of how long one could be.
        walkers.substep[path] = max(longer, min(_GROW * walkers.substep[path], _DOUBLE * longer))
        return True
    walkers.substep[path] = _SHRINK * length
    least = shortest.kink if finding == KINK else shortest.error
    if _SHRINK * length < least * whole or walkers.tries[path] > _MOST_TRIES:
        walkers.tries[path] = -1
    return False


@bare
def _share(of_time: float, tries: int) -> float:
    """Of a step's tolerance. Over any number of substeps the shares add up to one at most.

    A part goes by count and not by length, or a brief burst would be allowed next to no error.
    """
    return 0.9 * of_time + 0.1 * _BURST / (_BURST + 1.0 + tries) ** 2


@bare
def _move(
    frame: FlowFrame,
    lane: int,
    powers: Array,
    walkers: Walkers,
    path: int,
    length: float,
    whole: float,
) -> None:
    step, paths = walkers.taken[path], walkers.paths
    # Any substep but the last leaves at least its own length to go.
    has_arrived = whole - walkers.elapsed[path] < 1.5 * length
    for i in range(len(paths)):
        shift = 0.0
        for power in range(1, frame.terms[0]):
            shift += in_lane(frame.path, i, power, lane)
        for j in range(i + 1):
            shift += in_lane(frame.root, i, j, lane) * powers[1 + j]
        paths[i, step + 1, path] += shift
        if has_arrived and step + 2 < paths.shape[1]:
            paths[i, step + 2, path] = paths[i, step + 1, path]
    walkers.elapsed[path] += length
    if has_arrived:
        walkers.taken[path], walkers.elapsed[path], walkers.tries[path] = step + 1, 0.0, 0
