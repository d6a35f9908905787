"""Judges boxes of states and times: how much could a scheme that samples each one be missing?

A box is given by its `corners[input, corner, box]`, with the inputs of `coefficient_tape.py`. It is
the least box that holds them, so the corners of a cell before and after a step give all that the
cell sweeps over.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.base.jit import bare, compiled, inlined, internal
from fpgen.runtime.base.lane_math import larger
from fpgen.runtime.base.lane_memory import write
from fpgen.runtime.base.lane_tables import Table, in_lane, set_in_lane, set_term, table_of, term
from fpgen.runtime.base.lanes import LANES, Lanes, if_less, splat
from fpgen.runtime.model.enclosure import (
    BOUND_TERMS,
    HIGH,
    HIGHEST_SEEN_POWER,
    LOW,
    UNSEEN,
    Sight,
    enclose,
    least_size,
    ordered,
    up_to_a_zero,
)
from fpgen.runtime.model.tape import Tape

_FOLDS_PER_SAMPLE = 1.5
"""Ten samples then cover at most eleven standard deviations of a Gaussian bump, and the nearest has
about half of its height."""
_WIDTHS_PER_SAMPLE = 2.0
"""Of a Lorentzian peak, to each side. The nearest sample still has a tenth of its height."""
_RADIANS_PER_SAMPLE = 1.25
"""Five samples to a cycle."""
_INSET = 1e-9
"""The share by which a stretch of time is shrunk, so that it may end on a jump."""
_WIDEST_DIFFUSIVITY = 1e-6
"""The least D in a box is taken as no less than this share of the greatest: it is 0 on a wall."""


class WatchedTape(NamedTuple):
    """A model's coefficients, as compiled code checks them."""

    tape: Tape
    watched: Indices
    is_plain: bool
    """Whether no operation is watched, so that no box need be judged."""
    negligible: float = 1e-14
    """What is unseen of a coefficient counts only above this share of it: by default, rounding."""


@internal
def missed_in(model: WatchedTape, corners: Array, samples: float) -> Array:
    """For each box, a bound on the change in a log density that `samples` along each axis can miss.

    An unseen drift b across a length h changes the log density by at most b·h/D, however long it
    acts. An unseen part of D changes it by about its share.
    """
    tape, count = model.tape, corners.shape[2]
    dimension, missed = tape.inputs // 3, np.empty(count + LANES)
    bounds = table_of(tape.inputs + len(tape.operations), BOUND_TERMS)
    for first in range(0, count, LANES):
        _enclose_boxes(model, corners, first, samples, bounds)
        total, least_of_all = splat(0.0), splat(math.inf)
        for i in range(dimension):
            own = tape.outputs[dimension + i]
            greatest = if_less(term(bounds, own, HIGH), math.inf, term(bounds, own, HIGH), 0.0)
            least = larger(_WIDEST_DIFFUSIVITY * greatest, term(bounds, own, LOW))
            length = term(bounds, i, HIGH) - term(bounds, i, LOW)
            total += _unseen_over(model, bounds, tape.outputs[i], least / length)
            total += _unseen_over(model, bounds, own, least)
            least_of_all = ordered(least_of_all, least)[0]
        for cross in tape.outputs[2 * dimension :]:
            total += _unseen_over(model, bounds, cross, least_of_all)
        write(missed, first, total)
    return missed[:count]


@inlined
def _unseen_over(model: WatchedTape, bounds: Table, slot: int, unit: Lanes) -> Lanes:
    """Infinite where the unit is 0, as it is for a coordinate that has no noise."""
    unseen = term(bounds, slot, UNSEEN)
    floor = model.negligible * least_size(term(bounds, slot, LOW), term(bounds, slot, HIGH))
    share = if_less(0.0, unit, unseen / unit, math.inf)
    return if_less(larger(splat(0.0), floor), unseen, larger(splat(0.0), share), 0.0)


@compiled
def missed_in_boxes(model: WatchedTape, corners: Array, samples: float) -> Array:
    """`missed_in`, for Python callers."""
    return missed_in(model, corners, samples)


@compiled
def output_bounds(model: WatchedTape, corners: Array, samples: float) -> Array:
    """`[LOW, HIGH or UNSEEN, output, box]`."""
    tape, count = model.tape, corners.shape[2]
    bounds = table_of(tape.inputs + len(tape.operations), BOUND_TERMS)
    found = np.empty((UNSEEN + 1, tape.outputs.size, count))
    for first in range(0, count, LANES):
        _enclose_boxes(model, corners, first, samples, bounds)
        for kind in range(UNSEEN + 1):
            for k in range(tape.outputs.size):
                for lane in range(min(LANES, count - first)):
                    found[kind, k, first + lane] = in_lane(bounds, tape.outputs[k], kind, lane)
    return found


@bare
def _enclose_boxes(
    model: WatchedTape, corners: Array, first: int, samples: float, bounds: Table
) -> None:
    """One box in each lane, from the index `first` on."""
    for slot in range(model.tape.inputs):
        for lane in range(LANES):
            box, lo, hi = min(first + lane, corners.shape[2] - 1), math.inf, -math.inf
            for corner in range(corners.shape[1]):
                lo, hi = min(lo, corners[slot, corner, box]), max(hi, corners[slot, corner, box])
            inset = _INSET * (hi - lo) if slot == model.tape.inputs - 1 else 0.0
            set_in_lane(bounds, slot, LOW, lane, lo + inset)
            set_in_lane(bounds, slot, HIGH, lane, hi - inset)
        if slot < model.tape.inputs // 3:
            least, greatest = up_to_a_zero(term(bounds, slot, LOW), term(bounds, slot, HIGH))
            set_term(bounds, slot, LOW, least)
            set_term(bounds, slot, HIGH, greatest)
    climb, dip = math.exp(_FOLDS_PER_SAMPLE * samples), (_WIDTHS_PER_SAMPLE * samples) ** 2
    sight = Sight(climb, dip, _RADIANS_PER_SAMPLE * samples, HIGHEST_SEEN_POWER, False)
    enclose(model.tape, model.watched, sight, bounds, bounds)
