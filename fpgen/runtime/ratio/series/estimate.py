"""The error of one step's series, and whether the step can feel a wall, a kink or a narrow peak.

The estimate adds up three things, each taken at a point at least as far out as the step's end:

- the last two terms of log V, with every coefficient taken as positive, and less if they are
  falling fast;
- the products of earlier terms, which the next ones are made of, since a symmetry can make the last
  two vanish;
- how far the series of f and A are from their true values, for the same reason.
"""

from typing import NamedTuple

from fpgen.runtime.base.jit import bare, inlined, internal
from fpgen.runtime.base.lane_math import exp, larger
from fpgen.runtime.base.lanes import Lanes, absolute, if_less, splat
from fpgen.runtime.ratio.series.enclosure import CLEAR, HIGH, LOW, WALL, enclose
from fpgen.runtime.ratio.series.expansion import Expansion, SeriesPlan, add_frame_speed, whiten
from fpgen.runtime.ratio.series.frame import FlowFrame, end_of_path, sqrt
from fpgen.runtime.ratio.series.monomials import (
    Table,
    fill_powers,
    set_term,
    table_of,
    term,
    value_of,
)
from fpgen.runtime.ratio.series.taylor import play

INSET = 1e-9
"""The share of a step by which its clock is held inside it, so that it may end on a jump."""
_ROUNDING = 2.0**-52
_SAFETY = 4.0
"""The terms of an asymptotic series fall ever more slowly, and more than two of them are
missing."""
_STAGGER = 0.07
"""Moves each coordinate of the point a little further out, so that it is on no line of symmetry."""


class Scratch(NamedTuple):
    end: Table
    """The y of the step's end, and then s = 1."""
    outer: Table
    """The same for the point at which the error is taken."""
    powers: Table
    sizes: Table
    """Of the terms of each order."""
    bounds: Table


@internal
def new_scratch(plan: SeriesPlan) -> Scratch:
    inputs, size = plan.tape.inputs, plan.basis.first[plan.basis.top + 1]
    scratch = Scratch(
        table_of(1, inputs),
        table_of(1, inputs),
        table_of(1, size),
        table_of(1, plan.order + 1),
        table_of(inputs + len(plan.tape.operations), 3),
    )
    set_term(scratch.end, 0, inputs - 1, splat(1.0))
    set_term(scratch.outer, 0, inputs - 1, splat(1.0))
    return scratch


@bare
def findings(plan: SeriesPlan, expansion: Expansion, scratch: Scratch, reach: float) -> Lanes:
    """Within `reach` standard deviations of the flow, and of the way from it to the end."""
    dimension, path, root = plan.basis.dimension, expansion.frame.path, expansion.frame.root
    wall = splat(CLEAR)
    for i in range(dimension):
        variance, offset = splat(0.0), splat(0.0)
        for j in range(i + 1):
            variance = variance + term(root, i, j) * term(root, i, j)
            offset = offset + term(root, i, j) * term(scratch.end, 0, j)
        up, travel = larger(offset, 0.0), absolute(offset)
        for power in range(1, expansion.frame.terms[0]):
            up = up + larger(term(path, i, power), 0.0)
            travel = travel + absolute(term(path, i, power))
        margin = reach * sqrt(variance)
        set_term(scratch.bounds, i, LOW, term(path, i, 0) + (up - travel - margin))
        set_term(scratch.bounds, i, HIGH, term(path, i, 0) + (up + margin))
        if plan.walled[i]:
            # u is the log of a distance, so the start is 1/√variance deviations from the wall.
            # A bridge whose ends are j and k from it touches it with the chance exp(−2jk).
            wall = if_less(1.0, margin * margin * exp(travel), WALL, wall)
    set_term(scratch.bounds, dimension, LOW, term(path, dimension, 0))
    set_term(scratch.bounds, dimension, HIGH, _last_clock(path, dimension))
    return larger(wall, enclose(plan.tape, expansion.slots, scratch.bounds))


@bare
def error_of(plan: SeriesPlan, expansion: Expansion, scratch: Scratch, radius: float) -> Lanes:
    """Of log V at the end, or at `radius` along any coordinate in which the end is nearer."""
    basis, sizes = plan.basis, scratch.sizes
    square = splat(0.0)
    for i in range(basis.dimension):
        y = term(scratch.end, 0, i)
        size = larger(absolute(y), radius + _STAGGER * i)
        set_term(scratch.outer, 0, i, if_less(y, 0.0, 0.0 - size, size))
        square = square + size * size
    fill_powers(basis, scratch.outer, scratch.powers)
    for order in range(1, plan.order + 1):
        size = splat(0.0)
        for index in range(basis.first[order + 2], basis.first[order + 3]):
            size += absolute(term(expansion.exponent, 0, index) * term(scratch.powers, 0, index))
        set_term(sizes, 0, order, size)
    later, products = splat(0.0), splat(0.0)
    for order in range(1, plan.order + 1):
        later = later + term(sizes, 0, plan.order + 1 - order)
        products = products + term(sizes, 0, order) * later
    last_two = term(sizes, 0, plan.order - 1) + term(sizes, 0, plan.order)
    fall = _SAFETY * last_two / (term(sizes, 0, plan.order - 3) + term(sizes, 0, plan.order - 2))
    following = last_two * if_less(fall, 1.0, fall, 1.0)
    return following + products / square + _defect(plan, expansion, scratch)


@inlined
def rounding_error(plan: SeriesPlan, frame: FlowFrame, scratch: Scratch) -> Lanes:
    """Of a log density, from the last digit of the state against the width of the step."""
    total = splat(0.0)
    for i in range(plan.basis.dimension):
        magnitude = absolute(term(frame.path, i, 0)) + (1.0 if plan.walled[i] else 0.0)
        total = total + absolute(term(scratch.outer, 0, i)) * magnitude * term(
            frame.whitening, i, i
        )
    return _ROUNDING * total


@inlined
def _defect(plan: SeriesPlan, expansion: Expansion, scratch: Scratch) -> Lanes:
    """What the missing parts of f and A would add to log V, if they held all through the step."""
    basis, frame, dimension = plan.basis, expansion.frame, plan.basis.dimension
    for i in range(dimension):
        u = end_of_path(frame, i)
        for j in range(i + 1):
            u = u + term(frame.root, i, j) * term(scratch.outer, 0, j)
        set_term(frame.slots, i, 0, u)
    set_term(frame.slots, dimension, 0, _last_clock(frame.path, dimension))
    play(plan.tape, plan.in_time, 0, 0, frame.slots)
    # The series of f and A end two weights below that of W, which leaves room for the differences.
    spare = basis.first[plan.order + 1]
    for output in range(plan.tape.outputs.size - 1, -1, -1):
        slot, used = plan.tape.outputs[output], basis.first[plan.order + (output >= dimension)]
        missing = term(frame.slots, slot, 0) - value_of(expansion.slots, slot, scratch.powers, used)
        set_term(expansion.slots, slot, spare, missing)
    whiten(plan, expansion, spare, spare + 1)
    for power in range(plan.order // 2 + 1, frame.terms[0]):
        add_frame_speed(expansion, power, spare)
    total = splat(0.0)
    for i in range(dimension):
        slope = absolute(term(expansion.advection, i, spare))
        for j in range(i + 1):
            missing = term(expansion.diffusion, i * dimension + j, spare)
            slope += absolute(missing * term(scratch.outer, 0, j)) * (1.0 if i == j else 2.0)
        total = total + slope * absolute(term(scratch.outer, 0, i))
    return total


@inlined
def start_clock(path: Table, t0: Lanes, length: Lanes) -> None:
    """Sets the last row of a frame's path."""
    set_term(path, len(path) - 1, 0, t0 + _inset(t0, length))
    set_term(path, len(path) - 1, 1, length)


@inlined
def _last_clock(path: Table, row: int) -> Lanes:
    clock, length = term(path, row, 0), term(path, row, 1)
    return clock + length - 2.0 * _inset(clock, length)


@inlined
def _inset(t0: Lanes, length: Lanes) -> Lanes:
    return larger(INSET * length, 4.0 * _ROUNDING * absolute(t0))
