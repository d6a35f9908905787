"""Plays a tape on intervals, to find what a Taylor series cannot see from its centre.

That is a kink or a jump, and a narrow peak or a steep rise whose foot is all but flat at the
centre. The last two come from an exponential or a high power that climbs steeply, or from a divisor
that comes close to zero. All of such a value's range counts as *unseen*, and is carried to the
outputs like an error bound. The interval arithmetic is Moore's, without directed rounding.
"""

import math

from fpgen.runtime.base.jit import bare, inlined
from fpgen.runtime.base.lane_math import exp, larger
from fpgen.runtime.base.lanes import LANES, Lanes, absolute, floor, if_less, splat
from fpgen.runtime.ratio.series.monomials import Table, in_lane, set_in_lane, set_term, term
from fpgen.runtime.ratio.series.tape import Operation, Tape
from fpgen.runtime.ratio.series.taylor import increasing_function

LOW, HIGH, UNSEEN, KINKED = range(4)
"""The terms that each slot has in a table of bounds. The last is 1 or 0."""

_STEEPEST_CLIMB = math.exp(6.0)
"""The first few terms of exp already show a climb by this factor."""
_LEAST_DIVISOR = _STEEPEST_CLIMB**-0.5
"""As a share of its value at the centre. The series of a quotient climbs more slowly than exp."""
_HIGHEST_SEEN_POWER = 8
"""Even a series that ends sooner has an error estimate that covers a power up to this one."""
_TINY = 5e-324
"""The least positive float, since lanes have a test for less, and none for less or equal."""


@bare
def enclose(tape: Tape, order: int, centres: Table, bounds: Table) -> Lanes:
    """From the inputs' bounds and each slot's series of this order. 1 at a kink of an output."""
    for row in range(len(tape.operations)):
        operation, out = tape.operations[row, 0], tape.inputs + row
        a, b, c = tape.operations[row, 1], tape.operations[row, 2], tape.operations[row, 3]
        lo, hi = term(bounds, a, LOW), term(bounds, a, HIGH)
        other_lo, other_hi = term(bounds, b, LOW), term(bounds, b, HIGH)
        unseen, other_unseen = term(bounds, a, UNSEEN), term(bounds, b, UNSEEN)
        kinked = larger(term(bounds, a, KINKED), term(bounds, b, KINKED))
        if operation == Operation.LINEAR:
            p, q, r = tape.numbers[row, 0], tape.numbers[row, 1], tape.numbers[row, 2]
            lo, hi = _ordered(q * lo, q * hi)
            other_lo, other_hi = _ordered(r * other_lo, r * other_hi)
            lo, hi = p + lo + other_lo, p + hi + other_hi
            unseen = abs(q) * unseen + abs(r) * other_unseen
        elif operation == Operation.PRODUCT:
            unseen = unseen * _size(other_lo, other_hi) + other_unseen * _size(lo, hi)
            lo, hi = _product(lo, hi, other_lo, other_hi)
            lo = larger(lo, 0.0) if a == b else lo
            if tape.numbers[row, 0] > max(_HIGHEST_SEEN_POWER, order - 2):
                unseen = _unless_steep(_size(lo, hi), term(centres, out, 0), unseen)
        elif operation == Operation.QUOTIENT:
            centre = term(centres, b, 0)
            least = _ordered(other_lo / centre, other_hi / centre)[0]
            lo, hi = _product(lo, hi, 1.0 / other_hi, 1.0 / other_lo)
            lo, hi = if_less(0.0, least, lo, -math.inf), if_less(0.0, least, hi, math.inf)
            unseen = (unseen + other_unseen * _size(lo, hi)) / absolute(least * centre)
            unseen = if_less(_LEAST_DIVISOR, least, unseen, math.inf)
        elif operation == Operation.EXP:
            lo, hi = exp(lo), exp(hi)
            unseen = _unless_steep(hi, term(centres, out, 0), unseen * hi)
        elif operation == Operation.SELECT:
            crossed = if_less(0.0, lo, 0.0, if_less(hi, _TINY, 0.0, 1.0))
            chosen = if_less(0.0, hi, term(bounds, b, KINKED), term(bounds, c, KINKED))
            kinked = larger(larger(term(bounds, a, KINKED), crossed), chosen)
            unseen = if_less(0.0, hi, other_unseen, term(bounds, c, UNSEEN))
            lo = if_less(0.0, hi, other_lo, term(bounds, c, LOW))
            hi = if_less(0.0, hi, other_hi, term(bounds, c, HIGH))
        elif operation == Operation.FLOOR:
            lo, hi = floor(lo), floor(hi)
            kinked = larger(kinked, if_less(lo, hi, 1.0, 0.0))
        else:
            if operation >= Operation.LOG:  # b is its slope
                unseen = unseen * _size(other_lo, other_hi) + other_unseen * (hi - lo)
            _enclose_in_each_lane(operation, bounds, out, a)
            lo, hi = term(bounds, out, LOW), term(bounds, out, HIGH)
        set_term(bounds, out, LOW, lo)
        set_term(bounds, out, HIGH, hi)
        # No more than its whole range is unseen. A range that is not a number stays so.
        set_term(bounds, out, UNSEEN, if_less(unseen, hi - lo, unseen, hi - lo))
        set_term(bounds, out, KINKED, kinked)
    kinked = splat(0.0)
    for slot in tape.outputs:
        kinked = larger(kinked, term(bounds, slot, KINKED))
    return kinked


@inlined
def _unless_steep(highest: Lanes, centre: Lanes, unseen: Lanes) -> Lanes:
    return if_less(highest, _STEEPEST_CLIMB * absolute(centre), unseen, math.inf)


@inlined
def _size(lo: Lanes, hi: Lanes) -> Lanes:
    return larger(absolute(lo), absolute(hi))


@inlined
def _ordered(first: Lanes, second: Lanes) -> tuple[Lanes, Lanes]:
    return if_less(first, second, first, second), if_less(first, second, second, first)


@inlined
def _product(lo: Lanes, hi: Lanes, other_lo: Lanes, other_hi: Lanes) -> tuple[Lanes, Lanes]:
    first, second = _ordered(lo * other_lo, lo * other_hi), _ordered(hi * other_lo, hi * other_hi)
    return _ordered(first[0], second[0])[0], _ordered(first[1], second[1])[1]


@bare
def _enclose_in_each_lane(operation: int, bounds: Table, out: int, a: int) -> None:
    for lane in range(LANES):
        lo, hi = in_lane(bounds, a, LOW, lane), in_lane(bounds, a, HIGH, lane)
        if operation == Operation.SIN:
            lo, hi = _cosine_between(lo - math.pi / 2, hi - math.pi / 2)
        elif operation == Operation.COS:
            lo, hi = _cosine_between(lo, hi)
        else:
            lo, hi = increasing_function(operation, lo), increasing_function(operation, hi)
        set_in_lane(bounds, out, LOW, lane, lo)
        set_in_lane(bounds, out, HIGH, lane, hi)


@bare
def _cosine_between(lo: float, hi: float) -> tuple[float, float]:
    first, last = math.cos(lo), math.cos(hi)
    begin, end = lo / (2 * math.pi), hi / (2 * math.pi)
    has_crest, has_trough = end - end % 1.0 >= begin, end - (end - 0.5) % 1.0 >= begin
    return -1.0 if has_trough else min(first, last), 1.0 if has_crest else max(first, last)
