"""log V over a short step, as a power series in the square root of its length.

The module's `ratio_series` gives the ratio PDE at a score of zero, as p_t = ∇·(A∇p + f p). In the
frame of `frame.py` the proposal's log density is −|y|²/2s − (d/2) log 2πs, so its score is −y/s.
Put W = s·log V − |y|²/2, G = ∇W and F = A·G + s·f. The ratio PDE then reads

    s W_s − W − s·d/2 = s ∇·F + F·G.

Its terms of weight m + 2 give the term of order m in log V from the earlier ones, by a triangular
solve. This is the heat kernel's expansion, in the form that Aït-Sahalia (Annals of Statistics,
2008) gives for diffusions with no unit-diffusion coordinate. To order M, the error is
O(h^((M+1)/2)).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64

from fpgen.runtime.base.arrays import Indices, Mask
from fpgen.runtime.base.jit import bare, inlined, internal
from fpgen.runtime.base.lane_tables import Table, add_to_term, clear, set_term, table_of, term
from fpgen.runtime.base.lanes import Lanes, splat
from fpgen.runtime.model.enclosure import HIGHEST_SEEN_POWER, WATCHED, Sight
from fpgen.runtime.model.tape import Tape
from fpgen.runtime.ratio.series.frame import FlowFrame, follow_flow, new_frame
from fpgen.runtime.ratio.series.monomials import Monomials, convolve, monomials, times_y
from fpgen.runtime.ratio.series.taylor import play

_STEEPEST_CLIMB = math.exp(6.0)
"""The first few terms of exp already show a climb by this factor. The series of a quotient climbs
more slowly, and shows the root of it."""
_LONGEST_PHASE = 3 * math.pi
"""Up to a cycle and a half cannot be flat at the start and at each point of `estimate._defect`."""


class SeriesPlan(NamedTuple):
    """A model and an order. The tape's outputs are f, and then A row by row."""

    tape: Tape
    watched: Indices
    sight: Sight
    walled: Mask
    """For each coordinate, whether its domain has a finite end."""
    order: int
    basis: Monomials
    in_time: Monomials
    slow: float
    """A flow of fewer standard deviations than this is left to the series."""


def plan_for(tape: Tape, walled: Mask, order: int, slow: float) -> SeriesPlan:
    """The order is even."""
    # Terms of the flow cost far less than orders of the series, and a weak noise needs more of
    # them.
    flow_terms = 6 + order
    bases = monomials(walled.size, order + 2), monomials(0, 2 * flow_terms)
    watched, power = (
        np.full(len(tape.operations), WATCHED, np.intp),
        max(HIGHEST_SEEN_POWER, order - 2),
    )
    sight = Sight(_STEEPEST_CLIMB, math.sqrt(_STEEPEST_CLIMB), _LONGEST_PHASE, power, True)
    return SeriesPlan(tape, watched, sight, walled, order, *bases, slow)


class Expansion(NamedTuple):
    """The series of eight steps. All but `slots` are in the units of y and s."""

    frame: FlowFrame
    slots: Table
    advection: Table
    diffusion: Table
    gradient: Table
    flux: Table
    exponent: Table
    """W. At s = 1 it is the log density of y, less that of a standard normal at zero."""


@internal
def new_expansion(plan: SeriesPlan) -> Expansion:
    dimension, size = plan.basis.dimension, plan.basis.first[plan.basis.top + 1]
    expansion = Expansion(
        new_frame(plan.tape, plan.in_time),
        table_of(plan.tape.inputs + len(plan.tape.operations), size),
        table_of(dimension, size),
        table_of(dimension * dimension, size),
        table_of(dimension, size),
        table_of(dimension, size),
        table_of(1, size),
    )
    for i in range(dimension):
        set_term(expansion.exponent, 0, times_y(plan.basis, 1 + i, i), splat(-0.5))
        set_term(expansion.gradient, i, 1 + i, splat(-1.0))
        set_term(expansion.flux, i, 1 + i, splat(-0.5))
    return expansion


@bare
def expand(plan: SeriesPlan, expansion: Expansion) -> None:
    """From the start, the clock and the length that the frame's `path` holds."""
    basis, frame, dimension = plan.basis, expansion.frame, plan.basis.dimension
    follow_flow(plan.tape, plan.in_time, plan.slow, frame)
    for i in range(dimension + 1):
        for power in range(plan.order // 2 + 1):
            # A power of s alone is the last monomial of its weight.
            index = basis.first[2 * power + 1] - 1
            value = term(frame.path, i, power) if power < frame.terms[0] else splat(0.0)
            set_term(expansion.slots, i, index, value)
    for i in range(dimension):
        for j in range(i + 1):
            set_term(expansion.slots, i, 1 + j, term(frame.root, i, j))
    play(plan.tape, basis, 0, plan.order, expansion.slots)
    whiten(plan, expansion, 0, basis.first[plan.order + 1])
    for power in range(1, min(frame.terms[0], plan.order // 2 + 1)):
        add_frame_speed(expansion, power, basis.first[2 * power - 1] - 1, 1.0)
    for weight in range(3, basis.top + 1):
        _collect(basis, expansion, weight)
        _solve(basis, expansion, weight)


@inlined
def whiten(plan: SeriesPlan, expansion: Expansion, begin: int, end: int) -> None:
    """Carries some terms of the tape's f and A over to y and s."""
    dimension, outputs = plan.basis.dimension, plan.tape.outputs
    inverse, length = expansion.frame.whitening, term(expansion.frame.path, dimension, 1)
    for i in range(dimension):
        clear(expansion.advection, i, begin, end)
        for k in range(i + 1):
            factor = length * term(inverse, i, k)
            _add_multiple(expansion.advection, i, factor, expansion.slots, outputs[k], begin, end)
        for j in range(i + 1):
            entry = i * dimension + j
            clear(expansion.diffusion, entry, begin, end)
            for k in range(i + 1):
                for m in range(j + 1):
                    factor = length * term(inverse, i, k) * term(inverse, j, m)
                    slot = outputs[dimension * (1 + k) + m]
                    _add_multiple(
                        expansion.diffusion, entry, factor, expansion.slots, slot, begin, end
                    )


@inlined
def add_frame_speed(expansion: Expansion, power: int, index: int, scale: float) -> None:
    """The frame's own motion adds to f. This is the part that one term of its path gives."""
    frame = expansion.frame
    for i in range(len(expansion.advection)):
        for j in range(i + 1):
            speed = term(frame.whitening, i, j) * term(frame.path, j, power) * (scale * power)
            add_to_term(expansion.advection, i, index, speed)


@inlined
def _add_multiple(
    out: Table, row: int, factor: Lanes, source: Table, slot: int, begin: int, end: int
) -> None:
    for index in range(begin, end):
        set_term(out, row, index, term(out, row, index) + factor * term(source, slot, index))


@inlined
def _collect(basis: Monomials, expansion: Expansion, weight: int) -> None:
    """Puts in W all of s ∇·F + F·G that the lower weights decide."""
    first, flux, gradient = basis.first, expansion.flux, expansion.gradient
    clear(expansion.exponent, 0, first[weight], first[weight + 1])
    for i in range(basis.dimension):
        # A factor of s moves the monomials of one weight to the end of the next but one.
        shift = first[weight] - first[weight - 2]
        clear(flux, i, first[weight - 1], first[weight - 3] + shift)
        for index in range(first[weight - 3], first[weight - 2]):
            set_term(flux, i, index + shift, term(expansion.advection, i, index))
        for j in range(basis.dimension):
            entry = expansion.diffusion, max(i, j) * basis.dimension + min(i, j)
            parts = 1, weight - 2
            convolve(basis, weight - 1, parts, (1.0, 0.0), (flux, i), entry, (gradient, j))
        shift = first[weight + 1] - first[weight - 1]
        for index in range(first[weight - 2], first[weight - 1]):
            slope = term(flux, i, times_y(basis, index, i)) * (
                basis.exponents[uint64(index), i] + 1
            )
            add_to_term(expansion.exponent, 0, index + shift, slope)
        result = expansion.exponent, 0
        convolve(basis, weight, (2, weight - 1), (1.0, 0.0), result, (flux, i), (gradient, i))


@inlined
def _solve(basis: Monomials, expansion: Expansion, weight: int) -> None:
    """(s ∂s − 1 + y·∇ − s∇²/2) W = what was collected, from the lowest power of s upwards."""
    first, exponent = basis.first, expansion.exponent
    shift = first[weight + 1] - first[weight - 1]
    for index in range(first[weight], first[weight + 1]):
        total, time_power = (
            term(exponent, 0, index),
            basis.exponents[uint64(index), basis.dimension],
        )
        for i in range(basis.dimension if time_power else 0):
            source = times_y(basis, times_y(basis, index - shift, i), i)
            power = basis.exponents[uint64(source), i]
            total = total + term(exponent, 0, source) * (0.5 * power * (power - 1))
        set_term(exponent, 0, index, total * (1 / (weight - 1 - time_power)))
    for i in range(basis.dimension):
        for index in range(first[weight - 1], first[weight]):
            power = basis.exponents[uint64(index), i] + 1
            slope = term(exponent, 0, times_y(basis, index, i)) * power
            set_term(expansion.gradient, i, index, slope)
            add_to_term(expansion.flux, i, index, 0.5 * slope)
