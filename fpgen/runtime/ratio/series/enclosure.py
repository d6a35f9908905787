"""Plays a tape on intervals, to find what a Taylor series cannot see from its centre.

That is a kink or a jump, and a narrow peak whose foot is all but flat at the centre. Such a peak
comes from an exponential that climbs steeply, or from a divisor that comes close to zero.
"""

import math

from fpgen.runtime.base.jit import bare, inlined
from fpgen.runtime.base.lane_math import exp, larger
from fpgen.runtime.base.lanes import LANES, Lanes, floor, if_less
from fpgen.runtime.ratio.series.monomials import Table, in_lane, set_in_lane, set_term, term
from fpgen.runtime.ratio.series.tape import Operation, Tape
from fpgen.runtime.ratio.series.taylor import increasing_function

LOW, HIGH, FINDING = range(3)
"""The terms that each slot has in a table of bounds."""
CLEAR, PEAK, KINK, WALL = 0.0, 1.0, 2.0, 3.0
"""The findings, as lanes hold them. The larger one prevails."""

_STEEPEST_CLIMB = 6.0
"""In e-folds. The first few terms of exp already show a climb of this much."""
_NEGLIGIBLE_POWER = -60.0
"""Below this, an exponential counts for nothing even with a factor of 1e15."""
_LEAST_DIVISOR = math.exp(-_STEEPEST_CLIMB / 2)
"""As a share of its value at the centre. The series of a quotient climbs more slowly than exp."""


@bare
def enclose(tape: Tape, centres: Table, bounds: Table) -> Lanes:
    """The worst finding in any output, given the bounds of the inputs and each slot's series."""
    for row in range(len(tape.operations)):
        operation, out = tape.operations[row, 0], tape.inputs + row
        a, b, c = tape.operations[row, 1], tape.operations[row, 2], tape.operations[row, 3]
        lo, hi = term(bounds, a, LOW), term(bounds, a, HIGH)
        other_lo, other_hi = term(bounds, b, LOW), term(bounds, b, HIGH)
        finding = larger(term(bounds, a, FINDING), term(bounds, b, FINDING))
        if operation == Operation.LINEAR:
            p, q, r = tape.numbers[row, 0], tape.numbers[row, 1], tape.numbers[row, 2]
            lo, hi = _ordered(q * lo, q * hi)
            other_lo, other_hi = _ordered(r * other_lo, r * other_hi)
            lo, hi = p + lo + other_lo, p + hi + other_hi
        elif operation == Operation.PRODUCT:
            lo, hi = _product(lo, hi, other_lo, other_hi)
            lo = larger(lo, 0.0) if a == b else lo
        elif operation == Operation.QUOTIENT:
            centre = term(centres, b, 0)
            least = _ordered(other_lo / centre, other_hi / centre)[0]
            finding = larger(finding, if_less(_LEAST_DIVISOR, least, CLEAR, PEAK))
            lo, hi = _product(lo, hi, 1.0 / other_hi, 1.0 / other_lo)
        elif operation == Operation.EXP:
            allowed = larger(term(centres, a, 0) + _STEEPEST_CLIMB, _NEGLIGIBLE_POWER)
            finding = larger(finding, if_less(hi, allowed, CLEAR, PEAK))
            lo, hi = exp(lo), exp(hi)
        elif operation == Operation.SELECT:
            crossed = if_less(0.0, lo, CLEAR, if_less(0.0, hi, KINK, CLEAR))
            chosen = if_less(0.0, hi, term(bounds, b, FINDING), term(bounds, c, FINDING))
            # A test whose own bounds are unsound shows no kink, only that the step is too long.
            finding = term(bounds, a, FINDING)
            finding = larger(if_less(CLEAR, finding, finding, crossed), chosen)
            lo = if_less(0.0, hi, other_lo, term(bounds, c, LOW))
            hi = if_less(0.0, hi, other_hi, term(bounds, c, HIGH))
        elif operation == Operation.FLOOR:
            lo, hi = floor(lo), floor(hi)
            finding = larger(finding, if_less(lo, hi, KINK, CLEAR))
        else:
            _enclose_in_each_lane(operation, bounds, out, a)
            lo, hi = term(bounds, out, LOW), term(bounds, out, HIGH)
        set_term(bounds, out, LOW, lo)
        set_term(bounds, out, HIGH, hi)
        set_term(bounds, out, FINDING, finding)
    worst = term(bounds, 0, FINDING)
    for slot in tape.outputs:
        worst = larger(worst, term(bounds, slot, FINDING))
    return worst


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
