"""The proposal of a short step, which is also the frame that its series is written in.

It is Brownian motion with the target's noise frozen at the start, about a polynomial m that follows
the flow. With the step's length h, the state is u = m(s) + L·y at the time t0 + h·s, for s from 0
to 1. L·Lᵀ is the covariance over the step, so under the proposal y is a standard Brownian motion.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import intrinsic

from fpgen.runtime.base.arrays import Indices
from fpgen.runtime.base.jit import bare, inlined, internal
from fpgen.runtime.base.lane_math import larger
from fpgen.runtime.base.lane_tables import Table, set_term, table_of, term
from fpgen.runtime.base.lanes import FLOATS, Lanes, absolute, any_less, call_llvm, if_less, splat
from fpgen.runtime.model.tape import Tape
from fpgen.runtime.ratio.series.monomials import Monomials
from fpgen.runtime.ratio.series.taylor import play

ROUNDING = 2.0**-52
_INSET = 1e-9
"""The share of a step by which its clock is held inside it, so that it may end on a jump."""
_NEGLIGIBLE = 1e-9
"""In standard deviations. The flow ends at two such terms in a row, since a symmetry can drop
one."""


class FlowFrame(NamedTuple):
    path: Table
    """For each coordinate, and last for the clock, the terms of its polynomial in s."""
    terms: Indices
    """How many of those terms are in use, as its only entry."""
    root: Table
    """L, which is lower triangular."""
    whitening: Table
    """The inverse of L."""
    slots: Table
    """For playing the tape in s alone."""


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    return FLOATS(FLOATS), lambda _, builder, __, values: call_llvm(builder, "sqrt", *values)


@internal
def new_frame(tape: Tape, in_time: Monomials) -> FlowFrame:
    dimension, terms = tape.inputs - 1, in_time.top // 2 + 1
    return FlowFrame(
        table_of(tape.inputs, terms),
        np.empty(1, np.intp),
        table_of(dimension, dimension),
        table_of(dimension, dimension),
        table_of(tape.inputs + len(tape.operations), terms),
    )


@inlined
def follow_flow(tape: Tape, in_time: Monomials, slow: float, frame: FlowFrame) -> None:
    """Completes a frame that holds the start and the clock. Each pass finds a term of the flow.

    The frame stands still if the flow's first term is at most `slow` standard deviations.
    """
    dimension, path, slots = tape.inputs - 1, frame.path, frame.slots
    length, following, before = term(path, dimension, 1), splat(1.0), splat(0.0)
    frame.terms[0] = path.shape[1]
    for power in range(1, path.shape[1]):
        for i in range(tape.inputs):
            set_term(slots, i, power - 1, term(path, i, power - 1))
        play(tape, in_time, 2 * (power - 1), 2 * (power - 1), slots)
        if power == 1:
            for i in range(dimension):
                for j in range(i + 1):
                    diffusion = term(slots, tape.outputs[dimension * (1 + i) + j], 0)
                    set_term(frame.root, i, j, 2.0 * length * diffusion)
            factorise(frame.root, frame.whitening)
        for i in range(dimension):
            advection = term(slots, tape.outputs[i], power - 1)
            set_term(path, i, power, advection * length * (-1.0 / power))
        largest = splat(0.0)
        for i in range(dimension):
            shift = splat(0.0)
            for j in range(i + 1):
                shift = shift + term(frame.whitening, i, j) * term(path, j, power)
            largest = larger(absolute(shift), largest)
        following = if_less(slow if power == 1 else _NEGLIGIBLE, largest + before, following, 0.0)
        before = largest
        for i in range(dimension):
            set_term(path, i, power, if_less(0.0, following, term(path, i, power), 0.0))
        if not any_less(0.0, following):
            frame.terms[0] = max(power, 2)
            break


@bare
def factorise(matrix: Table, inverse: Table) -> None:
    """Replaces a lower triangle by its Cholesky factor, and inverts that. NaN where it has none."""
    for i in range(matrix.shape[1]):
        for j in range(i + 1):
            rest = term(matrix, i, j)
            for k in range(j):
                rest = rest - term(matrix, i, k) * term(matrix, j, k)
            set_term(matrix, i, j, sqrt(rest) if j == i else rest * term(inverse, j, j))
        set_term(inverse, i, i, 1.0 / term(matrix, i, i))
        for j in range(i):
            rest = splat(0.0)
            for k in range(j, i):
                rest = rest - term(matrix, i, k) * term(inverse, k, j)
            set_term(inverse, i, j, rest * term(inverse, i, i))


@inlined
def on_path(frame: FlowFrame, coordinate: int, share: float) -> Lanes:
    """m at this value of s."""
    total = splat(0.0)
    for power in range(frame.terms[0] - 1, -1, -1):
        total = term(frame.path, coordinate, power) + total * share
    return total


@inlined
def start_clock(path: Table, t0: Lanes, length: Lanes) -> None:
    """Sets the last row of a frame's path."""
    set_term(path, len(path) - 1, 0, t0 + _inset(t0, length))
    set_term(path, len(path) - 1, 1, length)


@inlined
def last_clock(path: Table, row: int) -> Lanes:
    clock, length = term(path, row, 0), term(path, row, 1)
    return clock + length - 2.0 * _inset(clock, length)


@inlined
def _inset(t0: Lanes, length: Lanes) -> Lanes:
    return larger(_INSET * length, 4.0 * ROUNDING * absolute(t0))
