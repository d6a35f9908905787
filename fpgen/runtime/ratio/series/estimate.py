"""The error of one step's series.

The estimate adds up four things, each weighed at a point at least as far out as the step's end:

- the last two terms of log V, with no cancelling between their degrees, and less if they are
  falling fast;
- the products of earlier terms, which the next ones are made of, since a symmetry can make the last
  two vanish;
- how far the series of f and A are from their true values, at the end and on the way to it;
- all of f and A that the series cannot see, anywhere within the step's reach.
"""

from typing import NamedTuple

from fpgen.runtime.base.jit import bare, inlined, internal
from fpgen.runtime.base.lane_math import larger
from fpgen.runtime.base.lane_tables import Table, set_term, table_of, term
from fpgen.runtime.base.lanes import Lanes, absolute, if_less, splat
from fpgen.runtime.model.enclosure import BOUND_TERMS, UNSEEN
from fpgen.runtime.ratio.series.expansion import Expansion, SeriesPlan, add_frame_speed, whiten
from fpgen.runtime.ratio.series.frame import ROUNDING, FlowFrame, last_clock, on_path
from fpgen.runtime.ratio.series.monomials import Monomials, fill_powers, value_of
from fpgen.runtime.ratio.series.taylor import play

_SAFETY = 4.0
"""The terms of an asymptotic series fall ever more slowly, and more than two of them are
missing. And a high power of y has a larger mean along the way than at the end."""
_ON_THE_WAY = (0.382, 0.707)
"""Shares of the step. A term may be flat at both ends, but no season is in step with these."""
_STAGGER = 0.07
"""Moves each coordinate of the point a little further out, so that it is on no line of symmetry."""


class Scratch(NamedTuple):
    end: Table
    """The y of the step's end, and then s = 1."""
    outer: Table
    """The same for the point at which the error is taken."""
    near: Table
    """The same for the nearest that this point may be."""
    midway: Table
    """The y and s of a point on the way to the outer one."""
    powers: Table
    near_powers: Table
    sizes: Table
    """Of the terms of each order."""
    bounds: Table
    """Of each slot, within the step's reach. `reach.enclose_reach` fills it."""
    noise: Table
    """What it notes of each coordinate's noise."""


@internal
def new_scratch(plan: SeriesPlan) -> Scratch:
    inputs, size = plan.tape.inputs, plan.basis.first[plan.basis.top + 1]
    scratch = Scratch(
        table_of(1, inputs),
        table_of(1, inputs),
        table_of(1, inputs),
        table_of(1, inputs),
        table_of(1, size),
        table_of(1, size),
        table_of(1, plan.order + 1),
        table_of(inputs + len(plan.tape.operations), BOUND_TERMS),
        table_of(2, inputs),
    )
    set_term(scratch.end, 0, inputs - 1, splat(1.0))
    set_term(scratch.outer, 0, inputs - 1, splat(1.0))
    set_term(scratch.near, 0, inputs - 1, splat(1.0))
    return scratch


@bare
def error_of(plan: SeriesPlan, expansion: Expansion, scratch: Scratch, radius: Lanes) -> Lanes:
    """Of log V at the end, or at `radius` along any coordinate in which the end is nearer."""
    basis, sizes = plan.basis, scratch.sizes
    square = splat(0.0)
    for i in range(basis.dimension):
        y = term(scratch.end, 0, i)
        size = larger(absolute(y), radius + _STAGGER * i)
        set_term(scratch.outer, 0, i, if_less(y, 0.0, 0.0 - size, size))
        set_term(scratch.near, 0, i, radius + _STAGGER * i)
        square = square + size * size
    if basis.dimension > 1:
        fill_powers(basis, scratch.near, scratch.near_powers)
    fill_powers(basis, scratch.outer, scratch.powers)
    for order in range(1, plan.order + 1):
        set_term(sizes, 0, order, _size(basis, expansion.exponent, scratch, order + 2))
    later, products = splat(0.0), splat(0.0)
    for order in range(1, plan.order + 1):
        later = later + term(sizes, 0, plan.order + 1 - order)
        products = products + term(sizes, 0, order) * later
    last, before = _pair(sizes, plan.order), _pair(sizes, plan.order - 2)
    if plan.order >= 6:  # terms that oscillate can both be near a zero
        last = larger(last, before * _at_most_one(before / _pair(sizes, plan.order - 4)))
    following = last * _at_most_one(_SAFETY * last / before)
    # Terms multiply by their slopes, which grow with their degree.
    following += products / square * (0.5 * plan.order)
    defect = _defect(plan, expansion, scratch, 1.0)
    for share in _ON_THE_WAY:
        defect = larger(defect, _defect(plan, expansion, scratch, share))
    return following + _SAFETY * defect + _unseen(plan, expansion.frame, scratch)


@inlined
def _size(basis: Monomials, exponent: Table, scratch: Scratch, weight: int) -> Lanes:
    """Of the terms of one weight.

    At the near point all count as positive. At the outer point those of one degree may cancel, as
    they do by orders of magnitude under correlated noise.
    """
    near, outer, part, time_power = splat(0.0), splat(0.0), splat(0.0), 0.0
    for index in range(basis.first[weight], basis.first[weight + 1]):
        if basis.exponents[index, basis.dimension] != time_power:
            outer, part, time_power = outer + absolute(part), splat(0.0), time_power + 1
        part += term(exponent, 0, index) * term(scratch.powers, 0, index)
        near += absolute(term(exponent, 0, index)) * term(scratch.near_powers, 0, index)
    return larger(outer + absolute(part), near)


@inlined
def _pair(sizes: Table, order: int) -> Lanes:
    return term(sizes, 0, order - 1) + term(sizes, 0, order)


@inlined
def _at_most_one(ratio: Lanes) -> Lanes:
    """One, too, for 0/0."""
    return if_less(ratio, 1.0, ratio, 1.0)


@inlined
def rounding_error(plan: SeriesPlan, frame: FlowFrame, scratch: Scratch) -> Lanes:
    """Of a log density, from the last digit of the state against the width of the step."""
    total = splat(0.0)
    for i in range(plan.basis.dimension):
        magnitude = absolute(term(frame.path, i, 0)) + (1.0 if plan.walled[i] else 0.0)
        total = total + absolute(term(scratch.outer, 0, i)) * magnitude * term(
            frame.whitening, i, i
        )
    return ROUNDING * total


@bare
def _defect(plan: SeriesPlan, expansion: Expansion, scratch: Scratch, share: float) -> Lanes:
    """What the parts of f and A that are missing at this share of the way would add to log V, if
    they held all through the step."""
    basis, frame, dimension = plan.basis, expansion.frame, plan.basis.dimension
    for i in range(dimension):
        set_term(scratch.midway, 0, i, share * term(scratch.outer, 0, i))
        u = on_path(frame, i, share)
        for j in range(i + 1):
            u = u + term(frame.root, i, j) * term(scratch.midway, 0, j)
        set_term(frame.slots, i, 0, u)
    first, last = term(frame.path, dimension, 0), last_clock(frame.path, dimension)
    set_term(
        frame.slots,
        dimension,
        0,
        last if share == 1 else first + share * term(frame.path, dimension, 1),
    )
    if share < 1:
        set_term(scratch.midway, 0, dimension, splat(share))
        fill_powers(basis, scratch.midway, scratch.powers)
    play(plan.tape, plan.in_time, 0, 0, frame.slots)
    # The series of f and A end two weights below that of W, which leaves room for the differences.
    spare = basis.first[plan.order + 1]
    for output in range(plan.tape.outputs.size - 1, -1, -1):
        slot, used = plan.tape.outputs[output], basis.first[plan.order + (output >= dimension)]
        missing = term(frame.slots, slot, 0) - value_of(expansion.slots, slot, scratch.powers, used)
        set_term(expansion.slots, slot, spare, missing)
    whiten(plan, expansion, spare, spare + 1)
    for power in range(plan.order // 2 + 1, frame.terms[0]):
        add_frame_speed(expansion, power, spare, share ** (power - 1))
    total = splat(0.0)
    for i in range(dimension):
        slope = absolute(term(expansion.advection, i, spare))
        for j in range(i + 1):
            missing = term(expansion.diffusion, i * dimension + j, spare)
            slope += absolute(missing * term(scratch.outer, 0, j)) * (1.0 if i == j else 2.0)
        total = total + slope * absolute(term(scratch.outer, 0, i))
    return total


@inlined
def _unseen(plan: SeriesPlan, frame: FlowFrame, scratch: Scratch) -> Lanes:
    """The same for the parts that the enclosure found to be out of the series' sight."""
    dimension, outputs, total = plan.basis.dimension, plan.tape.outputs, splat(0.0)
    for k in range(dimension):
        part = term(scratch.bounds, outputs[k], UNSEEN)
        for m in range(dimension):
            entry = outputs[dimension * (1 + k) + m]
            part += term(scratch.bounds, entry, UNSEEN) * _score(frame, scratch, m)
        total += part * _score(frame, scratch, k)
    return total * term(frame.path, dimension, 1)


@inlined
def _score(frame: FlowFrame, scratch: Scratch, coordinate: int) -> Lanes:
    """A bound on the slope in u of the proposal's log density, at the outer point."""
    total = splat(0.0)
    for i in range(coordinate, len(frame.whitening)):
        total += absolute(term(frame.whitening, i, coordinate) * term(scratch.outer, 0, i))
    return total
