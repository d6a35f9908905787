"""Plays a tape on intervals, to bound what a scheme cannot see of a coefficient within a box.

A scheme knows the coefficients from a few samples, or from a few terms of a Taylor series. Only
these can hide from it:

- a peak or a steep rise, from an exponential, a high power or a divisor that changes by a large
  factor across the box;
- a cycle, from sines whose phases add up to many turns;
- a kink or a jump, which is reported apart.

The whole range of such a value counts as *unseen*, and is carried to the outputs like an error
bound. So a steep function that has saturated or died away counts for nothing. The interval
arithmetic is Moore's, without directed rounding. A bound that is NaN is not known.
"""

import math
from typing import NamedTuple

from fpgen.runtime.base.arrays import Indices
from fpgen.runtime.base.jit import bare, inlined
from fpgen.runtime.base.lane_math import exp, larger
from fpgen.runtime.base.lane_tables import Table, in_lane, set_in_lane, set_term, term
from fpgen.runtime.base.lanes import LANES, Lanes, absolute, floor, if_less, splat
from fpgen.runtime.model.tape import Operation, Tape

LOW, HIGH, UNSEEN, KINKED, PHASE = range(5)
"""The terms of each slot in a table of bounds. KINKED is 1 or 0, and PHASE is in radians."""
BOUND_TERMS = 5

IGNORED, WATCHED, MAY_VANISH = range(3)
"""What is known of an operation. The last marks an affine value, and a quotient whose divisor is
a product of monotone ones: those can dip only to a true zero."""

HIGHEST_SEEN_POWER = 8
"""Every scheme's error estimate notices a power up to this one, even from near its zero."""

_ALL_BUT_ZERO = 1e-12
"""Of the greatest size in a box: the rounding of a state, in a box a ten-thousandth as long."""
_TINY = 5e-324
"""The least positive float, since lanes have a test for less, and none for less or equal."""


class Sight(NamedTuple):
    """The most that a scheme is sure to notice within one box."""

    climb: float
    """The factor by which an exponential or a high power may rise."""
    dip: float
    """The factor by which a divisor may fall."""
    phase: float
    """Of the highest harmonic, in radians."""
    power: int
    """The highest whole power that is seen from anywhere."""
    is_from_centre: bool
    """A series looks from the box's centre. Samples may fall anywhere, as where least is seen."""


@bare
def enclose(tape: Tape, watched: Indices, sight: Sight, centres: Table, bounds: Table) -> None:
    """Fills in the bounds of every slot from those of the inputs.

    An operation hides nothing if `watched` has IGNORED for it. `centres` holds each slot's value
    at the centre of the box as its first term, and is read only if the sight is from there.
    """
    for row in range(len(tape.operations)):
        operation, out = tape.operations[row, 0], tape.inputs + row
        a, b = tape.operations[row, 1], tape.operations[row, 2]
        lo, hi = term(bounds, a, LOW), term(bounds, a, HIGH)
        other_lo, other_hi = term(bounds, b, LOW), term(bounds, b, HIGH)
        unseen, other_unseen = term(bounds, a, UNSEEN), term(bounds, b, UNSEEN)
        kinked = larger(term(bounds, a, KINKED), term(bounds, b, KINKED))
        phase = larger(term(bounds, a, PHASE), term(bounds, b, PHASE))
        if operation == Operation.LINEAR:
            p, q, r = tape.numbers[row, 0], tape.numbers[row, 1], tape.numbers[row, 2]
            lo, hi, unseen = _scaled(q, lo, hi, unseen)
            other_lo, other_hi, other_unseen = _scaled(r, other_lo, other_hi, other_unseen)
            lo, hi, unseen = p + lo + other_lo, p + hi + other_hi, unseen + other_unseen
            if watched[row] == MAY_VANISH:
                lo, hi = up_to_a_zero(lo, hi)
        elif operation == Operation.PRODUCT:
            unseen = _times(unseen, _size(other_lo, other_hi)) + _times(other_unseen, _size(lo, hi))
            phase = term(bounds, a, PHASE) + term(bounds, b, PHASE)
            lo, hi = _product(lo, hi, other_lo, other_hi)
            lo = larger(lo, 0.0) if a == b else lo
            if watched[row] and tape.numbers[row, 0] > sight.power:
                unseen = _unless_steep(sight, centres, out, lo, hi, unseen)
        elif operation == Operation.QUOTIENT:
            phase = term(bounds, a, PHASE) + term(bounds, b, PHASE)
            lo, hi, unseen = _quotient(watched[row], sight, centres, bounds, a, b)
        elif operation == Operation.EXP:
            lo, hi = exp(lo), exp(hi)
            unseen = _times(unseen, hi)
            if watched[row]:
                unseen = _unless_steep(sight, centres, out, lo, hi, unseen)
        elif operation == Operation.SELECT:
            lo, hi, unseen, kinked, phase = _selected(bounds, a, b, tape.operations[row, 3])
        elif operation == Operation.FLOOR:
            lo, hi = floor(lo), floor(hi)
            kinked, unseen = larger(kinked, if_less(lo, hi, 1.0, 0.0)), _all_if_any(unseen)
        else:
            if operation >= Operation.LOG:  # b is its slope
                unseen = _times(unseen, _size(other_lo, other_hi)) + _times(other_unseen, hi - lo)
            elif operation != Operation.LOOKUP:
                phase = phase + (hi - lo)
            _enclose_in_each_lane(tape, row, bounds)
            lo, hi = term(bounds, out, LOW), term(bounds, out, HIGH)
            if operation == Operation.LOOKUP:
                kinked, unseen = larger(kinked, if_less(lo, hi, 1.0, 0.0)), _all_if_any(unseen)
        # What is unseen as a whole passes no phase on, and is no larger than its range.
        unseen = if_less(sight.phase, phase, math.inf, if_less(unseen, math.inf, unseen, math.inf))
        set_term(bounds, out, LOW, lo)
        set_term(bounds, out, HIGH, hi)
        set_term(bounds, out, UNSEEN, if_less(hi - lo, unseen, hi - lo, unseen))
        set_term(bounds, out, KINKED, kinked)
        set_term(bounds, out, PHASE, if_less(phase, sight.phase, phase, 0.0))


@inlined
def up_to_a_zero(lo: Lanes, hi: Lanes) -> tuple[Lanes, Lanes]:
    """Widens bounds that stop within rounding of zero, as where a box ends on a removable gap."""
    size = if_less(_size(lo, hi), math.inf, _ALL_BUT_ZERO * _size(lo, hi), 0.0)
    return if_less(lo, size, if_less(lo, 0.0, lo, 0.0), lo), if_less(
        0.0 - size, hi, larger(hi, 0.0), hi
    )


@inlined
def _unless_steep(
    sight: Sight, centres: Table, slot: int, lo: Lanes, hi: Lanes, unseen: Lanes
) -> Lanes:
    seen = absolute(term(centres, slot, 0)) if sight.is_from_centre else least_size(lo, hi)
    return if_less(sight.climb * seen, _size(lo, hi), math.inf, unseen)


@inlined
def _quotient(
    watch: int, sight: Sight, centres: Table, bounds: Table, a: int, b: int
) -> tuple[Lanes, Lanes, Lanes]:
    """The bounds of a/b, and what is unseen of it."""
    divisor_lo, divisor_hi = term(bounds, b, LOW), term(bounds, b, HIGH)
    least = least_size(divisor_lo, divisor_hi)
    lo, hi = _product(
        term(bounds, a, LOW), term(bounds, a, HIGH), 1.0 / divisor_hi, 1.0 / divisor_lo
    )
    # A divisor that truly vanishes makes a pole or a removable gap, and no smaller box would bound
    # the quotient. Samples see either. A bound that is exactly zero is taken for such a zero.
    beyond = splat(math.inf if watch == WATCHED else math.nan)
    if watch == WATCHED and not sight.is_from_centre:
        beyond = if_less(divisor_lo * divisor_hi, 0.0, math.inf, math.nan)
    lo, hi = if_less(0.0, least, lo, 0.0 - beyond), if_less(0.0, least, hi, beyond)
    unseen = term(bounds, a, UNSEEN) + _times(term(bounds, b, UNSEEN), _size(lo, hi))
    unseen = _times(unseen, 1.0 / least)
    if watch != IGNORED:
        seen = _size(divisor_lo, divisor_hi)
        seen = absolute(term(centres, b, 0)) if sight.is_from_centre else seen
        steep = if_less(-math.inf, hi, math.inf, unseen)  # unless it is such a zero
        unseen = if_less(sight.dip * least, seen, steep, unseen)
    return lo, hi, unseen


@inlined
def _selected(bounds: Table, test: int, b: int, c: int) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """Every term of the bounds of `b if test > 0 else c`."""
    takes_b = if_less(term(bounds, test, HIGH), _TINY, 0.0, 1.0)
    takes_c = if_less(0.0, term(bounds, test, LOW), 0.0, 1.0)
    lo = 0.0 - _greatest(takes_b, 0.0 - term(bounds, b, LOW), takes_c, 0.0 - term(bounds, c, LOW))
    hi = _greatest(takes_b, term(bounds, b, HIGH), takes_c, term(bounds, c, HIGH))
    unseen = _greatest(takes_b, term(bounds, b, UNSEEN), takes_c, term(bounds, c, UNSEEN))
    kinked = _greatest(takes_b, term(bounds, b, KINKED), takes_c, term(bounds, c, KINKED))
    phase = _greatest(takes_b, term(bounds, b, PHASE), takes_c, term(bounds, c, PHASE))
    crossed = takes_b * takes_c
    # A test that hides a peak may hide a window in which the other branch holds.
    unseen = unseen + _times(crossed, _all_if_any(term(bounds, test, UNSEEN)))
    return lo, hi, unseen, larger(larger(term(bounds, test, KINKED), crossed), kinked), phase


@inlined
def _greatest(takes_first: Lanes, first: Lanes, takes_second: Lanes, second: Lanes) -> Lanes:
    first = if_less(0.0, takes_first, first, second)
    return if_less(0.0, takes_second, larger(first, second), first)


@inlined
def _times(first: Lanes, second: Lanes) -> Lanes:
    """Zero times infinity is zero, since a bound that has overflowed stands for a finite value."""
    product = if_less(absolute(second), _TINY, 0.0, first * second)
    return if_less(absolute(first), _TINY, 0.0, product)


@inlined
def _all_if_any(unseen: Lanes) -> Lanes:
    """For a step function, which may turn the least change of its argument into a whole step."""
    return if_less(0.0, unseen, math.inf, 0.0)


@inlined
def _scaled(factor: float, lo: Lanes, hi: Lanes, unseen: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    if factor == 0.0:
        return splat(0.0), splat(0.0), splat(0.0)
    if factor < 0.0:
        return factor * hi, factor * lo, -factor * unseen
    return factor * lo, factor * hi, factor * unseen


@inlined
def _size(lo: Lanes, hi: Lanes) -> Lanes:
    return larger(absolute(lo), absolute(hi))


@inlined
def least_size(lo: Lanes, hi: Lanes) -> Lanes:
    return larger(larger(lo, 0.0 - hi), 0.0)


@inlined
def ordered(first: Lanes, second: Lanes) -> tuple[Lanes, Lanes]:
    return if_less(first, second, first, second), if_less(first, second, second, first)


@inlined
def _product(lo: Lanes, hi: Lanes, other_lo: Lanes, other_hi: Lanes) -> tuple[Lanes, Lanes]:
    first = ordered(_times(lo, other_lo), _times(lo, other_hi))
    second = ordered(_times(hi, other_lo), _times(hi, other_hi))
    return ordered(first[0], second[0])[0], ordered(first[1], second[1])[1]


@bare
def _enclose_in_each_lane(tape: Tape, row: int, bounds: Table) -> None:
    operation, out, a = tape.operations[row, 0], tape.inputs + row, tape.operations[row, 1]
    for lane in range(LANES):
        lo, hi = in_lane(bounds, a, LOW, lane), in_lane(bounds, a, HIGH, lane)
        if operation == Operation.SIN:
            lo, hi = _cosine_between(lo - math.pi / 2, hi - math.pi / 2)
        elif operation == Operation.COS:
            lo, hi = _cosine_between(lo, hi)
        elif operation == Operation.LOOKUP:
            first, last = level_at(tape, row, lo), level_at(tape, row, hi)
            lo, hi = math.inf, -math.inf
            for level in range(first, last + 1):
                lo, hi = min(lo, tape.tables[level]), max(hi, tape.tables[level])
        else:
            # The bounds of an argument may overshoot the function's domain.
            if operation == Operation.LOG:
                lo = max(lo, 0.0)
            elif operation == Operation.ARCSIN:
                lo, hi = max(lo, -1.0), min(hi, 1.0)
            lo, hi = increasing_function(operation, lo), increasing_function(operation, hi)
        set_in_lane(bounds, out, LOW, lane, lo)
        set_in_lane(bounds, out, HIGH, lane, hi)


@bare
def _cosine_between(lo: float, hi: float) -> tuple[float, float]:
    if not hi - lo < 2 * math.pi:
        return -1.0, 1.0
    first, last = math.cos(lo), math.cos(hi)
    begin, end = lo / (2 * math.pi), hi / (2 * math.pi)
    has_crest, has_trough = end - end % 1.0 >= begin, end - (end - 0.5) % 1.0 >= begin
    return -1.0 if has_trough else min(first, last), 1.0 if has_crest else max(first, last)


@bare
def level_at(tape: Tape, row: int, value: float) -> int:
    """Where in `tape.tables` a LOOKUP finds its level, by bisection of its knots."""
    begin, knots = int(tape.numbers[row, 0]), int(tape.numbers[row, 1])
    below, above = 0, knots
    while below < above:
        middle = (below + above) // 2
        if tape.tables[begin + middle] <= value:
            below = middle + 1
        else:
            above = middle
    return begin + knots + below


@bare
def increasing_function(operation: int, value: float) -> float:
    if operation == Operation.LOG:
        return math.log(value)
    if operation == Operation.ARCTAN:
        return math.atan(value)
    if operation == Operation.ARCSIN:
        return math.asin(value)
    return math.asinh(value) if operation == Operation.ARCSINH else math.erfc(-value)
