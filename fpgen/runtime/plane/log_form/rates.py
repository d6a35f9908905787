"""The Fokker-Planck equation for the log of a density, on a box that moves with the law.

    Λ_t = −∇·G − G·∇Λ,    G = u − D∇Λ − (the box's own velocity).

The box is the image of the square |ξ| ≤ 1 under w1 = m1 + s1·ξ1, w2 = m2 + slant·s1·ξ1 + s2·ξ2,
and Λ is the log density of ξ. It is one Chebyshev series, found by collocation (Boyd, Chebyshev
and Fourier Spectral Methods), so the error falls faster than any power of the degree. Its terms
stop at a total degree, so that no affine flow leads out of them. The edges need no condition, as
long as the density on them is negligible. D may be singular: the slant then follows the thin law.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import inlined, internal
from fpgen.runtime.plane.algebra import times
from fpgen.runtime.plane.model.handle import (
    CROSS,
    DIFFUSIVITY,
    VELOCITY,
    ModelHandle,
    coefficients_at,
)

# A state is one vector, for the Runge-Kutta steps. It holds m1 and m2, log s1 and log s2, the
# slant, and from SERIES on the square table of Λ's coefficients.
CENTRE, LOG_HALF, SLANT, SERIES = 0, 2, 4, 5

SPARE = 3
"""The nodes along an axis, beyond the degree. They show the terms that are left out."""


class Grid(NamedTuple):
    """The same points on both axes. A matrix comes with its transpose, for the second axis."""

    points: Array
    values: tuple[Array, Array]
    """Of the Chebyshev polynomials, with a row for each point."""
    slopes: tuple[Array, Array]


class Nodes(NamedTuple):
    grid: Grid
    analysis: tuple[Array, Array]
    """Takes values to coefficients."""
    derivative: tuple[Array, Array]
    weights: Array
    """For the affine fit to the flow that the box follows."""


class Flow(NamedTuple):
    """On a grid. Each has the axis of ξ first."""

    velocity: Array
    """G, if the box stood still."""
    slope: Array
    """∇Λ."""
    diffusivity: Array


class AffineFlow(NamedTuple):
    """One component of the flow's velocity, fitted as mean + by_first·ξ1 + by_second·ξ2."""

    mean: float
    by_first: float
    by_second: float
    diffusivity: float
    """Its mean along that axis."""


@internal
def transformed(first: tuple[Array, Array], table: Array, second: tuple[Array, Array]) -> Array:
    return times(first[0], times(table, second[1]))


@internal
def series_of(state: Array, size: int) -> Array:
    series = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            series[i, j] = state[SERIES + i * size + j]
    return series


@internal
def flow_on(handle: ModelHandle, grid: Grid, state: Array, clock: float) -> Flow:
    series, count = series_of(state, grid.values[0].shape[1]), grid.points.size
    along = transformed(grid.slopes, series, grid.values)
    across = transformed(grid.values, series, grid.slopes)
    width, height, slant = math.exp(state[LOG_HALF]), math.exp(state[LOG_HALF + 1]), state[SLANT]
    w = np.empty((2, count * count))
    for i in range(count):
        offset = width * grid.points[i]
        for j in range(count):
            w[0, i * count + j] = state[CENTRE] + offset
            w[1, i * count + j] = state[CENTRE + 1] + slant * offset + height * grid.points[j]
    rows = coefficients_at(handle, w, clock)

    shape, to_first, to_second = (2, count, count), 1.0 / width, 1.0 / height
    velocity, slope, diffusivity = np.empty(shape), np.empty(shape), np.empty(shape)
    for i in range(count):
        for j in range(count):
            n = i * count + j
            # D in ξ. A huge slant must meet the tiny D_11 of a degenerate noise before ∇Λ.
            own, cross = rows[DIFFUSIVITY, n], rows[CROSS, n] - slant * rows[DIFFUSIVITY, n]
            other = rows[DIFFUSIVITY + 1, n] - slant * (rows[CROSS, n] + cross)
            own, other = own * to_first * to_first, other * to_second * to_second
            cross *= to_first * to_second
            first = rows[VELOCITY, n] * to_first
            second = (rows[VELOCITY + 1, n] - slant * rows[VELOCITY, n]) * to_second
            velocity[0, i, j] = first - own * along[i, j] - cross * across[i, j]
            velocity[1, i, j] = second - cross * along[i, j] - other * across[i, j]
            slope[0, i, j], slope[1, i, j] = along[i, j], across[i, j]
            diffusivity[0, i, j], diffusivity[1, i, j] = own, other
    return Flow(velocity, slope, diffusivity)


@internal
def _fitted(nodes: Nodes, flow: Flow, index: int) -> AffineFlow:
    points, weights = nodes.grid.points, nodes.weights
    variance = mean = by_first = by_second = diffusivity = 0.0
    for i in range(weights.size):
        variance += weights[i] * points[i] * points[i]
        for j in range(weights.size):
            share = weights[i] * weights[j] * flow.velocity[index, i, j]
            mean += share
            by_first += share * points[i]
            by_second += share * points[j]
            diffusivity += weights[i] * weights[j] * flow.diffusivity[index, i, j]
    return AffineFlow(mean, by_first / variance, by_second / variance, diffusivity)


@inlined
def mixing_rates(fits: tuple[AffineFlow, AffineFlow], depth: float) -> tuple[float, float]:
    """How fast the law forgets its shape along each axis, in a box that reaches this depth.

    An axis with no noise of its own is mixed as the flow turns it into the other.
    """
    first, second = 2 * depth * fits[0].diffusivity, 2 * depth * fits[1].diffusivity
    fastest = max(first, second)
    turned = min(fastest / 2, fits[0].by_second ** 2 / fastest)
    return max(first, turned), max(second, turned)


@internal
def rates_of(
    nodes: Nodes, state: Array, flow: Flow, following: float, widening: Array, rates: Array
) -> tuple[Array, tuple[AffineFlow, AffineFlow]]:
    """Fills in the state's time derivative. Returns the terms of Λ_t that are left out.

    The box takes the share `following` of the flow, and `widening` is each side's own speed in ξ.
    """
    points, size = nodes.grid.points, nodes.weights.size
    one, two = _fitted(nodes, flow, 0), _fitted(nodes, flow, 1)
    # The box does not turn: it takes the shear that deforms a round law as the flow does.
    shear = following * (one.by_second + two.by_first)
    shift1 = following * one.mean + 0.5 * (widening[0, 1] - widening[0, 0])
    shift2 = following * two.mean + 0.5 * (widening[1, 1] - widening[1, 0])
    growth1 = following * one.by_first + 0.5 * (widening[0, 1] + widening[0, 0])
    growth2 = following * two.by_second + 0.5 * (widening[1, 1] + widening[1, 0])
    width, height = math.exp(state[LOG_HALF]), math.exp(state[LOG_HALF + 1])
    rates[LOG_HALF], rates[LOG_HALF + 1] = growth1, growth2
    rates[CENTRE], rates[SLANT] = width * shift1, shear * height / width
    rates[CENTRE + 1] = height * shift2 + state[SLANT] * rates[CENTRE]

    first, second = np.empty((size, size)), np.empty((size, size))
    for i in range(size):
        for j in range(size):
            first[i, j] = flow.velocity[0, i, j] - shift1 - growth1 * points[i]
            second[i, j] = flow.velocity[1, i, j] - shift2 - shear * points[i] - growth2 * points[j]
    change, across = times(nodes.derivative[0], first), times(second, nodes.derivative[1])
    for i in range(size):
        for j in range(size):
            carried = first[i, j] * flow.slope[0, i, j] + second[i, j] * flow.slope[1, i, j]
            change[i, j] = -(change[i, j] + across[i, j] + carried)
    terms = transformed(nodes.analysis, change, nodes.analysis)
    for i in range(size):
        for j in range(size):
            kept = terms[i, j] if i + j + SPARE <= size else 0.0
            rates[SERIES + i * size + j] = kept
            terms[i, j] -= kept
    return terms, (one, two)
