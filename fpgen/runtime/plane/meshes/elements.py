"""A mesh as compiled code sees it, and the passage of a law from one pair of meshes to another."""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.base.jit import compiled, inlined, internal
from fpgen.runtime.plane.algebra import sort, times, transposed

OPEN, ABSORBING, CLOSED = range(3)
TEST_SERIES, TEST_SLOPES, SERIES, SLOPES, DAMPING = range(5)
"""The matrices of an element, as `ReferenceElement` names them."""

LEAST_POWER = -0.9999999
"""With this power at a closed end, the outermost node lies as good as on the wall, and can hold
mass there. It lets that mass go at a rate of 1e-7 in the model's own time."""


class Layout(NamedTuple):
    """Pairs hold the lower end first. The lowest, an inner and the highest element each have a
    shape, which is the first index of `rules`, `matrices` and `gauss`."""

    edges: Array
    kinds: tuple[int, int]
    powers: tuple[float, float]
    uneven: tuple[bool, bool]
    rules: Array
    """The nodes and the weights on [−1, 1]."""
    matrices: Array
    gauss: Array
    """A finer rule on [0, 1]. At a closed end, its weight function is the power."""
    nodes: Array
    weights: Array
    to_density: Array
    live: Mask
    shares: Array
    """For each element, its share of each of its nodes' weights."""
    probes: Array
    """Where each element sees the coefficients: on a wall or a kink, the limit from its inside."""


@inlined
def shape_at(element: int, count: int) -> int:
    return int(element > 0) + int(element == count - 1)


@inlined
def can_hold(mesh: Layout, side: int) -> bool:
    return mesh.kinds[side] == CLOSED and mesh.powers[side] <= LEAST_POWER


@compiled
def fill_in(mesh: Layout) -> None:
    """Everything from `nodes` on. The weights must start at zero."""
    count, degree = mesh.shares.shape[0], mesh.shares.shape[1] - 1
    for e in range(count):
        lower, upper, shape = mesh.edges[e], mesh.edges[e + 1], shape_at(e, count)
        half = (upper - lower) / 2
        for a in range(degree + 1):
            node = lower + half * (1 + mesh.rules[shape, 0, a])
            mesh.nodes[e * degree + a] = mesh.probes[e, a] = node
            mesh.shares[e, a] = half * mesh.rules[shape, 1, a]
            mesh.weights[e * degree + a] += mesh.shares[e, a]
            mesh.live[e * degree + a] = True
        offset = max(1e-9 * half, 1e-15 * max(abs(lower), abs(upper)))
        mesh.probes[e, 0] = max(mesh.probes[e, 0], lower + offset)
        mesh.probes[e, degree] = min(mesh.probes[e, degree], upper - offset)
    for side in range(2):
        if mesh.kinds[side] != CLOSED:
            mesh.live[-side], mesh.nodes[-side] = False, mesh.edges[-side]
    for e in range(count):
        for a in range(degree + 1):
            node = e * degree + a
            mesh.shares[e, a] /= mesh.weights[node]
            mesh.to_density[node] = 1.0 / mesh.weights[node] if mesh.live[node] else 0.0


@internal
def rows_at(mesh: Layout, v: Array, for_density: bool) -> Array:
    """`ElementMesh.densities_at`, or else `ElementMesh.masses_of_points`."""
    count, degree = mesh.shares.shape[0], mesh.shares.shape[1] - 1
    rows, e = np.zeros((v.size, mesh.nodes.size)), 0
    for n in range(v.size):
        if for_density and not mesh.edges[0] <= v[n] <= mesh.edges[-1]:
            continue
        while e > 0 and v[n] < mesh.edges[e]:
            e -= 1
        while e < count - 1 and v[n] >= mesh.edges[e + 1]:
            e += 1
        share = min(max((v[n] - mesh.edges[e]) / (mesh.edges[e + 1] - mesh.edges[e]), 0.0), 1.0)
        shape, matrix = shape_at(e, count), SERIES if for_density else TEST_SERIES
        s, before, term = 2 * share - 1, 0.0, 1.0
        if for_density and shape != 1:
            gap = abs(v[n] - mesh.edges[-(shape // 2)]) / (mesh.edges[e + 1] - mesh.edges[e])
            term = gap ** mesh.powers[shape // 2]
        for k in range(degree + 1):
            for a in range(degree + 1):
                rows[n, e * degree + a] += term * mesh.matrices[shape, matrix, k, a]
            before, term = term, ((2 * k + 1) * s * term - k * before) / (k + 1)
        for a in range(degree + 1 if for_density else 0):
            rows[n, e * degree + a] *= mesh.to_density[e * degree + a]
    return rows


@internal
def quadrature(mesh: Layout, breaks: Array) -> tuple[Array, Array]:
    """A rule for the density times a function that is a polynomial between the breaks."""
    edges, most_doublings = mesh.edges, 200
    cuts, count = np.empty(edges.size + breaks.size + 2 * most_doublings), edges.size
    for k in range(count):
        cuts[k] = edges[k]
    for k in range(breaks.size):
        if edges[0] < breaks[k] < edges[-1]:
            cuts[count] = breaks[k]
            count += 1
    sort(cuts[:count])
    gaps = cuts[1] - edges[0], cuts[count - 2] - edges[-1]
    for side in range(2):
        # A piece that is long against its distance from a closed end feels the power.
        gap, width = gaps[side], abs(edges[1 - 3 * side] - edges[-side])
        for _ in range(most_doublings if mesh.kinds[side] == CLOSED else 0):
            gap *= 2
            if abs(gap) * math.sqrt(2.0) < width:
                cuts[count] = edges[-side] + gap
                count += 1
    sort(cuts[:count])
    size, used = mesh.gauss.shape[2], 0
    places, weights = np.empty(count * size), np.empty(count * size)
    for k in range(count - 1):
        width = cuts[k + 1] - cuts[k]
        shape = int(cuts[k] > edges[0]) + int(cuts[k + 1] == edges[-1])
        for a in range(size if width > 0 else 0):
            places[used] = cuts[k] + width * mesh.gauss[shape, 0, a]
            weights[used] = width * mesh.gauss[shape, 1, a]
            if shape != 1 and mesh.kinds[shape // 2] == CLOSED:
                # The power is divided out at the rounded place, where the density will be taken.
                wall = edges[-(shape // 2)]
                gap = max(abs(places[used] - wall), 4e-16 * abs(wall))
                places[used] = wall + (1 - shape) * gap
                weights[used] /= (abs(places[used] - wall) / width) ** mesh.powers[shape // 2]
            used += 1
    return places[:used], weights[:used]


@internal
def _projection(old: Layout, new: Layout) -> Array:
    """The matrix that carries node masses over, keeping each element's moments."""
    v, weights = quadrature(old, new.edges)
    tests = rows_at(new, v, False)
    for n in range(v.size):
        weight = weights[n] if new.edges[0] < v[n] < new.edges[-1] else 0.0
        for k in range(tests.shape[1]):
            tests[n, k] *= weight
    matrix = times(transposed(tests), rows_at(old, v, True))
    for side in range(2):
        if old.kinds[side] == ABSORBING and new.kinds[side] == ABSORBING:
            matrix[-side, -side] = 1.0
    return matrix


@compiled
def carried_over(old: tuple[Layout, Layout], new: tuple[Layout, Layout], masses: Array) -> Array:
    across = times(_projection(old[1], new[1]), transposed(masses))
    return times(_projection(old[0], new[0]), transposed(across))
