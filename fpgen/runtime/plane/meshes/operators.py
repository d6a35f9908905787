"""The Fokker-Planck operator on a pair of meshes, by spectral elements.

For each test function φ that is a product of two continuous piecewise polynomials,

    d/dt ∫ φ p = Σ_i ∫ ∂_iφ · (b_i p − ∂_i(D_ii p)) + 2 ∫ ∂_1∂_2φ · D_12 p.

The integrals are taken at the nodes, as in Deville, Fischer and Mund, High-Order Methods for
Incompressible Fluid Flow. The error falls faster than any power of the degree. No term stands for
a wall: mass is conserved there, and a reflecting wall pushes its own coordinate only, whatever the
correlation.

D may be singular. Where it is too small to damp what an element cannot resolve, the element's
highest terms get a viscosity of their own (Tadmor's spectral viscosity, SIAM J. Numer. Anal. 26,
1989). It conserves mass, and vanishes as fast as the error does.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, compiled, internal
from fpgen.runtime.plane.algebra import transposed
from fpgen.runtime.plane.meshes.elements import (
    ABSORBING,
    CLOSED,
    DAMPING,
    SLOPES,
    TEST_SLOPES,
    Layout,
    can_hold,
    shape_at,
)
from fpgen.runtime.plane.model.handle import (
    CROSS,
    DIFFUSIVITY,
    DRIFT,
    ModelHandle,
    coefficients_at,
    is_usable,
)


class Lines(NamedTuple):
    """The operator along one direction. On each line, an element's block takes node masses to
    their rates, and is advection·diag(drift) + diffusion·diag(diffusivity) + extra·weight."""

    advection: Array
    diffusion: Array
    extra: Array
    """The spectral viscosity, or on an absorbing wall the flow that a singular drift adds."""
    drift: Array
    """A row for each probe, and a column for each line."""
    diffusivity: Array
    weight: Array
    """A row for each element."""


class Operator(NamedTuple):
    lines: tuple[Lines, Lines]
    cross: Array
    """D_12 at each node. It is empty if the noises are not correlated."""
    is_usable: bool


class Setting(NamedTuple):
    """All that an operator depends on, but for the time."""

    handle: ModelHandle
    meshes: tuple[Layout, Layout]
    glide: tuple[float, float]
    """The constant velocity of the meshes."""
    clock: float
    """When they lie where `meshes` says."""


@bare
def _drift_at_wall(mesh: Layout, side: int, drift: Array, diffusivity: Array) -> None:
    """At a closed end, the density's power of the distance has a flux that nearly cancels that of
    a drift like 1/distance. This takes it out of the drift, in place."""
    (count, size), wall = mesh.shares.shape, mesh.edges[-side]
    e = side * (count - 1)
    half = (mesh.edges[e + 1] - mesh.edges[e]) / 2
    for q in range(size):
        row, gap = e * size + q, mesh.probes[e, q] - wall
        # Unlike the probe's distance, the node's has not been rounded against the wall's position.
        exact = half * (mesh.rules[2 * side, 0, q] + 1 - 2 * side)
        # On the wall itself, an outward drift only holds the mass there.
        least = 0.0 if q == side * (size - 1) and can_hold(mesh, side) else -math.inf
        for line in range(drift.shape[1]):
            excess = gap * drift[row, line] - mesh.powers[side] * diffusivity[row, line]
            drift[row, line] = max(excess, least) / exact


@bare
def _fill_weights(mesh: Layout, e: int, drift: Array, diffusivity: Array, weight: Array) -> bool:
    """Of one element's extra block. Returns whether any is not zero."""
    (count, size), is_used = mesh.shares.shape, False
    side, reach = int(e > 0), (mesh.edges[e + 1] - mesh.edges[e]) / 2 / (size - 1)
    if shape_at(e, count) != 1 and mesh.kinds[side] == ABSORBING:
        # The density vanishes here, so b·p is gap·b times its slope. None flows back in.
        gap = mesh.probes[-side, -side] - mesh.edges[-side]
        for line in range(weight.size):
            weight[line] = min(gap * drift[-side, line], diffusivity[-side, line])
        return True
    for row in (e * size + 1, e * size + size - 2):
        for line in range(weight.size):
            weight[line] = max(weight[line], abs(drift[row, line]) * reach - diffusivity[row, line])
            is_used |= weight[line] > 0.0
    return is_used


@internal
def lines_along(mesh: Layout, drift: Array, diffusivity: Array) -> Lines:
    """From the coefficients at each probe (row) of each line (column). It changes `drift`."""
    count, size = mesh.shares.shape
    advection, diffusion = np.empty((count, size, size)), np.zeros((count, size, size))
    extra, weight = np.zeros((count, size, size)), np.zeros((count, drift.shape[1]))
    for e in range(count):
        shape, half = shape_at(e, count), (mesh.edges[e + 1] - mesh.edges[e]) / 2
        absorbs = shape != 1 and mesh.kinds[shape // 2] == ABSORBING
        first, is_used = e * (size - 1), _fill_weights(mesh, e, drift, diffusivity, weight[e])
        for q in range(size):
            for a in range(size):
                tested = mesh.matrices[shape, TEST_SLOPES, q, a] * mesh.rules[shape, 1, q]
                advection[e, a, q] = tested * mesh.to_density[first + q]
                if is_used and not absorbs:
                    damping = mesh.matrices[shape, DAMPING, a, q]
                    extra[e, a, q] = -damping * mesh.to_density[first + q] / half
                for b in range(size):
                    slope = mesh.matrices[shape, SLOPES, q, b] * mesh.to_density[first + b] / half
                    diffusion[e, a, b] -= tested * slope
                    if absorbs and not mesh.live[first + q]:
                        extra[e, a, b] = tested * slope
    for side in range(2):
        if mesh.kinds[side] == CLOSED:
            _drift_at_wall(mesh, side, drift, diffusivity)
    return Lines(advection, diffusion, extra, drift, diffusivity, weight)


@internal
def operator_at(setting: Setting, clock: float) -> Operator:
    """From the coefficients at every pair of probes. Across a line, each node merges its probes."""
    handle, (first, second), glide, then = setting
    size, count1, count2 = first.shares.shape[1], first.probes.size, second.probes.size
    rows1, rows2 = first.nodes.size, second.nodes.size
    drift1, spread1 = np.zeros((count1, rows2)), np.zeros((count1, rows2))
    drift2, spread2 = np.zeros((rows1, count2)), np.zeros((rows1, count2))
    cross, w = np.zeros((rows1, rows2)), np.empty((2, count2))
    usable = mixed = 0
    for j in range(count2):
        w[1, j] = second.probes[j // size, j % size] + glide[1] * (clock - then)
    for i in range(count1):
        element, member = i // size, i % size
        for j in range(count2):
            w[0, j] = first.probes[element, member] + glide[0] * (clock - then)
        found = coefficients_at(handle, w, clock)
        b1, b2, d12 = found[DRIFT], found[DRIFT + 1], found[CROSS]
        d11, d22 = found[DIFFUSIVITY], found[DIFFUSIVITY + 1]
        line, own = i - element, first.shares[element, member]
        for j in range(count2):
            usable += is_usable(b1[j], b2[j], d11[j], d22[j], d12[j])
            mixed += d12[j] != 0.0
            drift2[line, j] += own * (b2[j] - glide[1])
            spread2[line, j] += own * d22[j]
        for e in range(len(second.shares)):
            for a in range(size):
                j, node, share = e * size + a, e * (size - 1) + a, second.shares[e, a]
                drift1[i, node] += share * (b1[j] - glide[0])
                spread1[i, node] += share * d11[j]
                cross[line, node] += own * share * d12[j]
    lines = (
        lines_along(first, drift1, spread1),
        lines_along(second, transposed(drift2), transposed(spread2)),
    )
    return Operator(lines, cross[: rows1 if mixed else 0], usable == count1 * count2)


@internal
def _tested(advection: Array, values: Array) -> Array:
    """∫ φ′·values along the first axis, for each test function φ."""
    (count, size, _), result = advection.shape, np.zeros(values.shape)
    for e in range(count):
        for a in range(size):
            target = result[e * (size - 1) + a]
            for q in range(size):
                weight, source = advection[e, a, q], values[e * (size - 1) + q]
                for line in range(target.size):
                    target[line] += weight * source[line]
    return result


@internal
def add_mixed(operator: Operator, length: float, masses: Array) -> None:
    """An Euler step of the mixed derivative, in place."""
    rows, columns = masses.shape
    weighted = np.empty((columns, rows))
    for j in range(columns):
        for i in range(rows):
            weighted[j, i] = 2 * length * operator.cross[i, j] * masses[i, j]
    once = _tested(operator.lines[1].advection, weighted)
    twice = _tested(operator.lines[0].advection, transposed(once))
    for i in range(rows):
        for j in range(columns):
            masses[i, j] += twice[i, j]


def blocks_of(lines: Lines) -> Array:
    """By element, row, column and line, the matrices that take node masses to their rates."""
    shape = len(lines.advection), 1, lines.advection.shape[1], -1
    blocks = lines.advection[..., None] * lines.drift.reshape(shape)
    blocks += lines.diffusion[..., None] * lines.diffusivity.reshape(shape)
    return blocks + lines.extra[..., None] * lines.weight[:, None, None]


@compiled
def build_operator(setting: Setting, clock: float) -> Operator:
    return operator_at(setting, clock)


@compiled
def build_lines(mesh: Layout, drift: Array, diffusivity: Array) -> Lines:
    return lines_along(mesh, drift, diffusivity)


@compiled
def mix(operator: Operator, length: float, masses: Array) -> None:
    if operator.cross.size:
        add_mixed(operator, length, masses)


@compiled
def pace_of(meshes: tuple[Layout, Layout], operator: Operator, masses: Array) -> Array:
    """By coordinate: the law's velocity, its width, and the time that noise takes to cross it."""
    pace = np.empty((3, 2))
    for k in range(2):
        mesh, lines = meshes[k], operator.lines[k]
        count, size = mesh.shares.shape
        total = speed = rate = mean = square = 0.0
        for probe in range(count * size):
            node, share = probe - probe // size, mesh.shares[probe // size, probe % size]
            mass, place = 1e-300, mesh.nodes[node] - mesh.edges[0]
            for line in range(masses.shape[1 - k] if mesh.live[node] else 0):
                own = share * abs(masses[line, node] if k else masses[node, line])
                mass += own
                speed += own * lines.drift[probe, line]
                rate += own * lines.diffusivity[probe, line]
            total += mass
            mean += mass * place
            square += mass * place * place
        variance = max(square / total - (mean / total) ** 2, 1e-14 * square / total)
        pace[0, k], pace[1, k] = speed / total, math.sqrt(variance)
        pace[2, k] = variance * total / (2 * rate)
    return pace
