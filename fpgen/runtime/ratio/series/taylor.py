"""Plays a tape on truncated power series.

Multiplying each term by its weight is a derivation, so the usual recurrences of Taylor arithmetic
hold weight by weight (Griewank and Walther, *Evaluating Derivatives*, chapter 13).
"""

import math

from fpgen.runtime.base.jit import bare, inlined
from fpgen.runtime.base.lane_math import exp
from fpgen.runtime.base.lane_tables import (
    Table,
    add_to_term,
    clear,
    in_lane,
    set_in_lane,
    set_term,
    term,
)
from fpgen.runtime.base.lanes import LANES, floor, if_less, splat
from fpgen.runtime.model.enclosure import increasing_function, level_at
from fpgen.runtime.model.tape import Operation, Tape
from fpgen.runtime.ratio.series.monomials import Monomials, convolve


@bare
def play(tape: Tape, basis: Monomials, lowest: int, top: int, slots: Table) -> None:
    """Fills the weights from `lowest` to `top` of every slot after the inputs."""
    begin, end = basis.first[lowest], basis.first[top + 1]
    for row in range(len(tape.operations)):
        operation, out = tape.operations[row, 0], tape.inputs + row
        a, b, c = tape.operations[row, 1], tape.operations[row, 2], tape.operations[row, 3]
        if operation == Operation.LINEAR:
            q, r = tape.numbers[row, 1], tape.numbers[row, 2]
            for index in range(begin, end):
                set_term(slots, out, index, q * term(slots, a, index) + r * term(slots, b, index))
            if not lowest:
                add_to_term(slots, out, 0, splat(tape.numbers[row, 0]))
        elif operation == Operation.SELECT:
            test = term(slots, a, 0)
            for index in range(begin, end):
                chosen = if_less(0.0, test, term(slots, b, index), term(slots, c, index))
                set_term(slots, out, index, chosen)
        elif operation != Operation.COS:
            for slot in range(out, out + 1 + (operation == Operation.SIN)):
                clear(slots, slot, begin, end)
            if not lowest:
                _constant_term(tape, row, slots)
            if top and operation != Operation.FLOOR and operation != Operation.LOOKUP:
                _higher_terms(operation, basis, (max(lowest, 1), top), slots, out, a, b)


@inlined
def _constant_term(tape: Tape, row: int, slots: Table) -> None:
    operation, out = tape.operations[row, 0], tape.inputs + row
    a, b = tape.operations[row, 1], tape.operations[row, 2]
    if operation == Operation.PRODUCT:
        set_term(slots, out, 0, term(slots, a, 0) * term(slots, b, 0))
    elif operation == Operation.QUOTIENT:
        set_term(slots, out, 0, term(slots, a, 0) / term(slots, b, 0))
    elif operation == Operation.EXP:
        set_term(slots, out, 0, exp(term(slots, a, 0)))
    elif operation == Operation.FLOOR:
        set_term(slots, out, 0, floor(term(slots, a, 0)))
    else:
        for lane in range(LANES):
            value = in_lane(slots, a, 0, lane)
            if operation == Operation.SIN:
                set_in_lane(slots, out, 0, lane, math.sin(value))
                set_in_lane(slots, out + 1, 0, lane, math.cos(value))
            elif operation == Operation.LOOKUP:
                set_in_lane(slots, out, 0, lane, tape.tables[level_at(tape, row, value)])
            else:
                set_in_lane(slots, out, 0, lane, increasing_function(operation, value))


@inlined
def _higher_terms(
    operation: int,
    basis: Monomials,
    weights: tuple[int, int],
    slots: Table,
    out: int,
    a: int,
    b: int,
) -> None:
    for weight in range(weights[0], weights[1] + 1):
        for twin in range(1 + (operation == Operation.SIN)):
            # For a function of a, out' = right · a'.
            left, right, lowest, scale = a, b, 1, (0.0, (1 - 2 * twin) / weight)
            if operation == Operation.PRODUCT:
                lowest, scale = 0, (1.0, 0.0)
            elif operation == Operation.QUOTIENT:  # out · b = a
                left, right, scale = b, out, (-1.0, 0.0)
            elif operation == Operation.EXP:
                right = out
            elif operation == Operation.SIN:
                right = out + 1 - twin
            result = slots, out + twin
            convolve(basis, weight, (lowest, weight), scale, result, (slots, left), (slots, right))
        if operation == Operation.QUOTIENT:
            reciprocal = 1.0 / term(slots, b, 0)
            for index in range(basis.first[weight], basis.first[weight + 1]):
                add_to_term(slots, out, index, term(slots, a, index))
                set_term(slots, out, index, term(slots, out, index) * reciprocal)
