"""The Fokker-Planck equation for the log of a density, on a box that moves with the law.

The box is the image of the square |ξ| ≤ 1 under u1 = m1 + s1·ξ1, u2 = m2 + slant·s1·ξ1 + s2·ξ2.
With Λ the log density of ξ, and G the velocity of the probability flow against the box,
Λ_t = −div G − G·∇Λ. A state holds m1, m2, log s1, log s2 and the slant, and then the square
table of Λ's Chebyshev coefficients. Its terms stop at a total degree, so that no affine flow
leads out of them. The edges need no condition, as long as the density on them is negligible.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.callbacks import call
from fpgen.runtime.base.jit import internal
from fpgen.runtime.plane.algebra import times
from fpgen.runtime.plane.model.axis import locate
from fpgen.runtime.plane.model.handle import ModelHandle

BOX = 5
"""The entries of a state that describe the box."""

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


@internal
def transformed(first: tuple[Array, Array], table: Array, second: tuple[Array, Array]) -> Array:
    return times(first[0], times(table, second[1]))


@internal
def series_of(state: Array, size: int) -> Array:
    series = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            series[i, j] = state[BOX + i * size + j]
    return series


@internal
def flow_on(handle: ModelHandle, grid: Grid, state: Array, clock: float) -> Array:
    """By axis of ξ: the flow's velocity if the box stood still, ∇Λ, and the diffusivity."""
    series, count = series_of(state, grid.values[0].shape[1]), grid.points.size
    along = transformed(grid.slopes, series, grid.values)
    across = transformed(grid.values, series, grid.slopes)
    width, height, slant = math.exp(state[2]), math.exp(state[3]), state[4]
    rows = np.empty((8, 2, count, count))
    for i in range(count):
        offset = width * grid.points[i]
        own = locate(handle.axes[0], state[0] + offset)
        for j in range(count):
            other = locate(handle.axes[1], state[1] + slant * offset + height * grid.points[j])
            for k in range(5):
                rows[3 + k, 0, i, j], rows[3 + k, 1, i, j] = own[k], other[k]
    place = (count * count, rows[3], rows[4], rows[5], clock, handle.parameters)
    call(handle.coefficients, place + (rows[0], rows[1], rows[2]))

    flow, rho = np.empty((6, count, count)), handle.correlation
    to_first, to_second = 1.0 / width, 1.0 / height
    for i in range(count):
        for j in range(count):
            shrink1, shrink2 = 1.0 / rows[6, 0, i, j], 1.0 / rows[6, 1, i, j]
            noise1, noise2 = rows[1, 0, i, j] * shrink1, rows[1, 1, i, j] * shrink2
            growth1 = rows[2, 0, i, j] * rows[6, 0, i, j]
            growth2 = rows[2, 1, i, j] * rows[6, 1, i, j]
            slope2 = across[i, j] * to_second
            slope1 = along[i, j] * to_first - slant * slope2
            # Each is the slope of noise·p, over p.
            push1 = noise1 * (slope1 + growth1 - rows[7, 0, i, j])
            push2 = noise2 * (slope2 + growth2 - rows[7, 1, i, j])
            first = rows[0, 0, i, j] * shrink1
            first -= 0.5 * noise1 * (noise1 * growth1 + push1 + rho * push2)
            second = rows[0, 1, i, j] * shrink2
            second -= 0.5 * noise2 * (noise2 * growth2 + push2 + rho * push1)
            flow[0, i, j], flow[1, i, j] = first * to_first, (second - slant * first) * to_second
            flow[2, i, j], flow[3, i, j] = along[i, j], across[i, j]
            sheared = noise2 * noise2 + slant * noise1 * (slant * noise1 - 2.0 * rho * noise2)
            flow[4, i, j] = 0.5 * noise1 * noise1 * to_first * to_first
            flow[5, i, j] = 0.5 * sheared * to_second * to_second
    return flow


@internal
def rates_of(
    nodes: Nodes, state: Array, flow: Array, following: float, widening: Array, rates: Array
) -> tuple[Array, Array]:
    """Fills in the state's time derivative.

    The box takes the share `following` of the flow, and `widening` is each side's own speed in ξ.
    Returns the terms of Λ_t that are left out, and for each axis the flow's mean, its two slopes
    and the mean diffusivity.
    """
    points, size = nodes.grid.points, nodes.weights.size
    fit, variance = np.zeros((2, 4)), 0.0
    for i in range(size):
        variance += nodes.weights[i] * points[i] * points[i]
    for k in range(2):
        mean = by_first = by_second = diffusivity = 0.0
        for i in range(size):
            for j in range(size):
                weight = nodes.weights[i] * nodes.weights[j]
                share = weight * flow[k, i, j]
                mean += share
                by_first += share * points[i]
                by_second += share * points[j]
                diffusivity += weight * flow[4 + k, i, j]
        fit[k, 0], fit[k, 3] = mean, diffusivity
        fit[k, 1], fit[k, 2] = by_first / variance, by_second / variance
    # The box does not turn: it takes the shear that deforms a round law as the flow does.
    shear = following * (fit[0, 2] + fit[1, 1])
    shift1 = following * fit[0, 0] + 0.5 * (widening[0, 1] - widening[0, 0])
    shift2 = following * fit[1, 0] + 0.5 * (widening[1, 1] - widening[1, 0])
    rates[2] = following * fit[0, 1] + 0.5 * (widening[0, 1] + widening[0, 0])
    rates[3] = following * fit[1, 2] + 0.5 * (widening[1, 1] + widening[1, 0])
    width, height = math.exp(state[2]), math.exp(state[3])
    rates[0], rates[4] = width * shift1, shear * height / width
    rates[1] = height * shift2 + state[4] * rates[0]

    first, second = np.empty((size, size)), np.empty((size, size))
    for i in range(size):
        for j in range(size):
            first[i, j] = flow[0, i, j] - shift1 - rates[2] * points[i]
            second[i, j] = flow[1, i, j] - shift2 - shear * points[i] - rates[3] * points[j]
    change, across = times(nodes.derivative[0], first), times(second, nodes.derivative[1])
    for i in range(size):
        for j in range(size):
            carried = first[i, j] * flow[2, i, j] + second[i, j] * flow[3, i, j]
            change[i, j] = -(change[i, j] + across[i, j] + carried)
    terms = transformed(nodes.analysis, change, nodes.analysis)
    for i in range(size):
        for j in range(size):
            kept = terms[i, j] if i + j + SPARE <= size else 0.0
            rates[BOX + i * size + j] = kept
            terms[i, j] -= kept
    return terms, fit
