"""The Fokker-Planck operator on a pair of meshes, in the form that the generated kernels take."""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.callbacks import call
from fpgen.runtime.base.jit import compiled, internal
from fpgen.runtime.plane.algebra import sort
from fpgen.runtime.plane.meshes.elements import SLOPES, TEST_SLOPES, Layout, shape_at
from fpgen.runtime.plane.model.axis import locate
from fpgen.runtime.plane.model.handle import ModelHandle

Lines = tuple[Array, Array, Array]
"""The operator along one direction: the kernels' `shared`, `carried` and `velocity`."""

Operator = tuple[tuple[Lines, Lines], Array, tuple[Array, Array]]
"""Each direction's lines, the noises' covariance, and each direction's diffusivity at its probes.

The covariance is laid out like the second direction's velocity, and empty if there is none. The
first diffusivity starts with NaN if a coefficient could not be used.
"""


class Setting(NamedTuple):
    """All that an operator depends on, but for the time."""

    handle: ModelHandle
    shear: float
    meshes: tuple[Layout, Layout]
    glide: tuple[float, float]
    """The constant velocity of the meshes."""
    clock: float
    """When they lie where `meshes` says."""


@internal
def lines_along(mesh: Layout, velocity: Array, diffusivity: Array) -> Lines:
    """From the weak form of the flux. `velocity` has a row for each probe."""
    (count, size), lines = mesh.shares.shape, velocity.shape[1]
    shared, carried = np.zeros((count, size, size)), np.empty((count, size, size))
    for e in range(count):
        shape, half = shape_at(e, count), (mesh.edges[e + 1] - mesh.edges[e]) / 2
        for q in range(size):
            node, own = e * (size - 1) + q, diffusivity[e * size + q]
            if not mesh.live[node]:
                # The density vanishes on such an end, but a velocity like 1/distance has a flux.
                speeds = np.empty(lines)
                for k in range(lines):
                    speeds[k] = velocity[e * size + q, k]
                sort(speeds)
                median = (speeds[lines // 2] + speeds[(lines - 1) // 2]) / 2
                own -= (mesh.probes[e, q] - mesh.nodes[node]) * median
            for a in range(size):
                tested = mesh.matrices[shape, TEST_SLOPES, q, a] * mesh.rules[shape, 1, q]
                carried[e, a, q] = tested * mesh.to_density[node]
                tested *= own / half
                for b in range(size):
                    shared[e, a, b] -= tested * mesh.matrices[shape, SLOPES, q, b]
        for a in range(size):
            for b in range(size):
                shared[e, a, b] *= mesh.to_density[e * (size - 1) + b]
    return shared, carried, velocity


@internal
def operator_at(setting: Setting, clock: float) -> Operator:
    """`PlaneProblem.motion` at every pair of probes. Across a line, each node merges its probes."""
    handle, shear, (first, second), glide, then = setting
    size, rho = first.shares.shape[1], handle.correlation
    count1, count2 = first.probes.size, second.probes.size
    along = np.zeros((count1, second.nodes.size))
    across = np.zeros((count2, first.nodes.size))
    covariance = np.zeros((count2 if rho != 0.0 else 0, across.shape[1]))
    diffusivities = np.empty(count1), np.empty(count2)
    rows, found = np.empty((8, 2, count2)), np.empty((5, count2))
    flaws = mixed = 0
    for i in range(count1):
        element, member = i // size, i % size
        place = first.probes[element, member] + glide[0] * (clock - then)
        own = locate(handle.axes[0], place)
        for j in range(count2 if i == 0 or shear != 0.0 else 0):
            v = second.probes[j // size, j % size] + glide[1] * (clock - then) + shear * place
            other = locate(handle.axes[1], v)
            for k in range(5):
                rows[3 + k, 1, j] = other[k]
        for k in range(3):
            for j in range(count2):
                rows[3 + k, 0, j] = own[k]
        where = (count2, rows[3], rows[4], rows[5], clock, handle.parameters)
        call(handle.coefficients, where + (rows[0], rows[1], rows[2]))
        shrink1 = 1.0 / own[3]
        for j in range(count2):
            shrink2 = 1.0 / rows[6, 1, j]
            noise1, noise2 = rows[1, 0, j] * shrink1, rows[1, 1, j] * shrink2
            half1, half2, both = 0.5 * noise1 * noise1, 0.5 * noise2 * noise2, rho * noise1 * noise2
            speed1 = rows[0, 0, j] * shrink1 - half1 * (2 * rows[2, 0, j] * own[3] - own[4])
            growth2 = 2 * rows[2, 1, j] * rows[6, 1, j] - rows[7, 1, j]
            speed2 = rows[0, 1, j] * shrink2 - half2 * growth2 - shear * speed1
            half2 += shear * (shear * half1 - both)
            both -= 2 * shear * half1
            found[0, j], found[1, j] = speed1 - glide[0], speed2 - glide[1]
            found[2, j], found[3, j], found[4, j] = both, half1, half2
            flaws += not (abs(speed1) + abs(speed2) < math.inf and half1 > 0 and half2 > 0)
            mixed += both * both > 1e-24 * half1 * half2
        diffusivities[0][i] = found[3, 0]
        for j in range(count2 if i == 0 else 0):
            diffusivities[1][j] = found[4, j]
        for e in range(len(second.shares)):
            for a in range(size):
                along[i, e * (size - 1) + a] += second.shares[e, a] * found[0, e * size + a]
        line, share = i - element, first.shares[element, member]
        for j in range(count2):
            across[j, line] += share * found[1, j]
        for j in range(len(covariance)):
            covariance[j, line] += share * found[2, j]
    lines = (
        lines_along(first, along, diffusivities[0]),
        lines_along(second, across, diffusivities[1]),
    )
    if flaws:
        diffusivities[0][0] = math.nan
    return lines, covariance[: len(covariance) if mixed else 0], diffusivities


@compiled
def build_operator(setting: Setting, clock: float) -> Operator:
    return operator_at(setting, clock)


@compiled
def build_line(mesh: Layout, velocity: Array, diffusivity: Array) -> Lines:
    return lines_along(mesh, velocity, diffusivity)
