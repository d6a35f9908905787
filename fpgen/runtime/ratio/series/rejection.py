"""A draw from the density exp W(y, 1) of one short step, by rejection from a normal proposal.

On the ball |y| ≤ R, the terms of degree three and up add at most κ|y|². The quadratic part of W,
widened by that much, therefore lies above W, and is the proposal. A step is taken only if the
proposal leaves so little mass outside the ball that the target cannot have any that matters there.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.base.jit import bare, internal
from fpgen.runtime.base.lane_tables import (
    Table,
    add_to_term,
    clear,
    in_lane,
    set_term,
    table_of,
    term,
)
from fpgen.runtime.base.lanes import Lanes, absolute, if_less, splat
from fpgen.runtime.base.streams import State, next_uniform
from fpgen.runtime.ratio.series.frame import factorise, sqrt
from fpgen.runtime.ratio.series.monomials import Monomials, times_y

_LOST = 0.05
"""The proposal's mass that may lie outside the ball, as a share of `tol`. The target has less."""
_ROOM = 1.4
"""The ball's radius over that which a standard normal needs. More would raise κ as fast."""


class Ball(NamedTuple):
    needed: float
    """The radius that holds enough of a standard normal law."""
    radius: float
    at_the_end: Indices
    """For each monomial, the one that it equals at s = 1."""
    spatial: Indices
    """The monomials without s, the constant aside."""
    starts: Indices
    """For each degree, and one more, the first of those that has it."""
    weights: Array
    """Of each in Bombieri's norm, which bounds a homogeneous polynomial on the unit sphere."""


def ball_for(basis: Monomials, tol: float) -> Ball:
    # The χ² tail is (r²/2)^(d/2 − 1) · exp(−r²/2) / Γ(d/2), to first order.
    depth, half = -math.log(_LOST * tol), basis.dimension / 2
    needed = math.sqrt(2 * (depth + (half - 1) * math.log(depth) - math.lgamma(half)))
    powers = basis.exponents[:, :-1]
    keys = (powers * (basis.top + 1.0) ** np.arange(basis.dimension)).sum(axis=1)
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    spatial = np.sort(first)[1:]
    log_factorials = np.cumsum(np.log(np.arange(basis.top + 1).clip(min=1)))
    whole = powers[spatial].astype(np.intp)
    degrees = whole.sum(axis=1)
    weights = np.exp(log_factorials[whole].sum(axis=1) - log_factorials[degrees])
    starts = np.searchsorted(degrees, np.arange(basis.top + 2))
    return Ball(needed, _ROOM * needed, first[which], spatial, starts, weights)


class Dominant(NamedTuple):
    """The proposals of eight steps."""

    exponent: Table
    """W at s = 1, with κ in the place of its constant."""
    precision: Table
    root: Table
    """The inverse of the precision's Cholesky factor."""
    mean: Table
    powers: Array
    """Of one draw. The first after the constant are its y."""


@internal
def new_dominant(basis: Monomials) -> Dominant:
    size, dimension = basis.first[basis.top + 1], basis.dimension
    return Dominant(
        table_of(1, size),
        table_of(dimension, dimension),
        table_of(dimension, dimension),
        table_of(1, dimension),
        np.empty(size),
    )


@bare
def dominate(basis: Monomials, ball: Ball, series: Table, dominant: Dominant) -> Lanes:
    """Finds the proposals. Returns how many of their deviations the ball holds, at the least."""
    exponent, precision, dimension = dominant.exponent, dominant.precision, basis.dimension
    clear(exponent, 0, 0, ball.at_the_end.size)
    for index in range(ball.at_the_end.size):
        add_to_term(exponent, 0, ball.at_the_end[index], term(series, 0, index))
    widening = splat(0.0)
    for degree in range(basis.top, 2, -1):
        square = splat(0.0)
        for k in range(ball.starts[degree], ball.starts[degree + 1]):
            coefficient = term(exponent, 0, ball.spatial[k])
            square = square + coefficient * coefficient * ball.weights[k]
        widening = (widening + sqrt(square)) * ball.radius
    set_term(exponent, 0, 0, widening)
    weakest = splat(math.inf)  # of the precision's eigenvalues, by Gershgorin's discs
    for i in range(dimension):
        disc = -2.0 * (term(exponent, 0, times_y(basis, 1 + i, i)) + widening)
        set_term(precision, i, i, disc)
        for j in range(dimension):
            if j != i:
                set_term(precision, i, j, -1.0 * term(exponent, 0, times_y(basis, 1 + i, j)))
                disc = disc - absolute(term(precision, i, j))
        weakest = if_less(weakest, disc, weakest, disc)
    factorise(precision, dominant.root)
    clear(dominant.mean, 0, 0, dimension)
    for i in range(dimension):
        part = splat(0.0)
        for j in range(i + 1):
            part = part + term(dominant.root, i, j) * term(exponent, 0, 1 + j)
        for j in range(i + 1):
            add_to_term(dominant.mean, 0, j, term(dominant.root, i, j) * part)
    square = splat(0.0)
    for i in range(dimension):
        square = square + term(dominant.mean, 0, i) * term(dominant.mean, 0, i)
    return (ball.radius - sqrt(square)) * sqrt(weakest)


@bare
def draw(basis: Monomials, ball: Ball, dominant: Dominant, lane: int, state: State) -> State:
    """Leaves one lane's draw in `dominant.powers`."""
    powers, dimension = dominant.powers, basis.dimension
    while True:
        for i in range(dimension):
            powers[1 + i] = in_lane(dominant.mean, 0, i, lane)
        normal = spare = 0.0
        for i in range(dimension):
            normal, spare, state = (spare, normal, state) if i % 2 else _two_normals(state)
            for j in range(i + 1):
                powers[1 + j] += in_lane(dominant.root, i, j, lane) * normal
        square = 0.0
        for i in range(dimension):
            square += powers[1 + i] * powers[1 + i]
        log_chance = -in_lane(dominant.exponent, 0, 0, lane) * square
        for k in range(dimension, ball.spatial.size):
            index = ball.spatial[k]
            powers[index] = powers[basis.factors[index, 0]] * powers[1 + basis.factors[index, 1]]
            if k >= ball.starts[3]:
                log_chance += in_lane(dominant.exponent, 0, index, lane) * powers[index]
        uniform, state = next_uniform(state)
        if square < ball.radius**2 and (uniform < 1 + log_chance or uniform < math.exp(log_chance)):
            return state


@bare
def _two_normals(state: State) -> tuple[float, float, State]:
    """By Marsaglia's polar method."""
    while True:
        first, state = next_uniform(state)
        second, state = next_uniform(state)
        first, second = 2 * first - 1, 2 * second - 1
        square = first * first + second * second
        if square < 1:
            scale = math.sqrt(-2 * math.log(square) / square)
            return first * scale, second * scale, state
