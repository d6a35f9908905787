"""Measures errors against a law: in relative terms where it has mass, and less so beyond."""

import math

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, compiled, inlined, internal
from fpgen.runtime.plane.algebra import interpolated, transposed
from fpgen.runtime.plane.meshes.elements import (
    ABSORBING,
    CLOSED,
    OPEN,
    SERIES,
    Layout,
    can_hold,
    shape_at,
)
from fpgen.runtime.plane.meshes.mesh import Meshes
from fpgen.runtime.plane.model.effort import PlaneEffort

Layouts = tuple[Layout, Layout]
Pair = tuple[Array, Array]

_WIDEST_CORNER = 0.02
"""Of the window. A block that is spared stops growing here, since the rest is smooth."""


class ErrorNorm:
    scale: Array
    """What the error in each node's mass is measured against."""
    roughness: Pair
    """For each element, the relative size of its series' last terms, on the worst line."""
    leaked: float
    """What has left the window, in units of what may leak."""

    def __init__(self, meshes: Meshes, masses: Array, effort: PlaneEffort) -> None:
        self.meshes, self.masses, self.effort = meshes, masses, effort
        self._layouts = meshes[0].layout, meshes[1].layout
        shares = effort.tail, effort.leak, effort.least_mass
        found = _measure(self._layouts, masses, *shares, meshes[0].is_oblique)
        self._smoothed, self.scale, self._floors, self._relevance, self.roughness = found[:5]
        self.mass, self.leaked, self._extents = found[5:]

    def size_of(self, error: Array) -> float:
        """The largest relative error in the node masses. Infinite if one is not finite."""
        return _size_of(self._layouts, self.scale, self._relevance, error)

    def extent(self, index: int) -> tuple[float, float] | None:
        """Where the law lies. None if all of it has been absorbed in this coordinate."""
        lower, upper = self._extents[index].tolist()
        return None if math.isnan(lower) else (lower, upper)

    def misfit(self, index: int, side: int, powers: Array) -> float:
        """How far the element on an uneven wall is from holding a pure power of the distance."""
        mesh, other = self.meshes[index], self.meshes[1 - index]
        members = mesh.members[-side]
        local = (self._smoothed.T if index else self._smoothed)[members] / other.weights
        expected = mesh.shares[-side] @ local * (1 + powers) / (2 * mesh.halves[-side])
        found = local[side - 1] * mesh.to_density[members[side - 1]]
        relative = np.abs(found - expected) / (np.abs(found) + self._floors[index])
        # Within the other coordinate's own uneven elements, a line's power is not its node's.
        for own in other.uneven_sides:
            relative[other.members[-own]] = 0.0
        relative *= (self._relevance.T if index else self._relevance)[-side]
        if side in mesh.holding_sides:
            # Where the mass is on the wall or all but so, no element is thin enough. The shape
            # then matters only to the little that lies off the wall, which may be left out.
            worst = np.argsort(-relative)
            off_wall = np.abs(found * other.weights)[worst] * 2 * mesh.halves[-side]
            is_spared = np.cumsum(off_wall * (relative[worst] > 0)) < self.effort.tail * self.mass
            relative[worst[is_spared]] = 0.0
        return float(relative.max())


@compiled
def level_with_mass_below(density: Array, masses: Array, mass: float) -> float:
    """The density below which lies the given mass."""
    return _level(density, masses, mass)


@compiled
def smoothed(meshes: Layouts, masses: Array) -> Array:
    """Node masses with a plain shape in each element on an uneven wall."""
    return _smoothed(meshes, masses)


@internal
def _level(density: Array, masses: Array, mass: float) -> float:
    # The leading bits of a float sort it into bins that are a quarter of an octave wide.
    bits, bins, last = density.view(np.int64), np.zeros(2**13), 0
    for i in range(bits.shape[0]):
        for j in range(bits.shape[1]):
            place = (bits[i, j] >> 50) & (bins.size - 1)
            bins[place] += masses[i, j]
            last = max(last, place)
    level, below = 0, bins[0]
    while below < mass and level < last:
        level += 1
        below += bins[level]
    return math.ldexp(1 + level % 4 / 4, level // 4 - 1023)


@internal
def _smoothed(meshes: Layouts, masses: Array) -> Array:
    first, second = meshes
    if not (first.uneven[0] or first.uneven[1] or second.uneven[0] or second.uneven[1]):
        return masses
    for index in range(1, -1, -1):
        mesh, masses = meshes[index], transposed(masses)
        degree = mesh.shares.shape[1] - 1
        for side in range(2):
            start, shape, whole = side * (len(masses) - degree), np.empty(degree), 0.0
            for a in range(degree if mesh.uneven[side] else 0):
                distance = abs(mesh.nodes[start + a] - mesh.edges[-side])
                shape[a] = mesh.weights[start + a] * distance ** mesh.powers[side]
                whole += shape[a]
            for line in range(masses.shape[1] if mesh.uneven[side] else 0):
                total = 0.0
                for a in range(degree):
                    total += masses[start + a, line]
                for a in range(degree):
                    masses[start + a, line] = shape[a] / whole * total
    return masses


@internal
def _relevance(mesh: Layout, marginal: Array, outside: float) -> Array:
    """One, but zero in a thin strip next to a wall, if that holds no mass worth resolving.

    A density that is not smooth on the wall would otherwise be refined for ever. The moments of
    such a strip are still right, so its shape does not spoil the rest.
    """
    relevance, degree = np.empty(marginal.size), mesh.shares.shape[1] - 1
    for node in range(marginal.size):
        relevance[node] = 1.0
    for side in range(2):
        inward, strip = 1 - 2 * side, marginal[-side]
        for e in range(len(mesh.shares) if mesh.kinds[side] != OPEN else 0):
            for a in range(1, degree + 1):
                strip += marginal[inward * (e * degree + a) - side]
            width = abs(mesh.edges[inward * (e + 1) - side] - mesh.edges[-side])
            if not (strip < 0.5 * outside and width < 0.01 * (mesh.edges[-1] - mesh.edges[0])):
                break
            for a in range(degree + 1):
                relevance[inward * (e * degree + a) - side] = 0.0
        if mesh.kinds[side] != CLOSED:
            relevance[-side] = 1.0 if mesh.kinds[side] == ABSORBING else 0.0
    return relevance


@internal
def _spare_corner(
    meshes: Layouts, sides: tuple[int, int], inside: Array, outside: float, relevance: Array
) -> None:
    """Zeroes `relevance` in the largest block of whole elements that holds less than `outside`.

    As in a strip, a density that is not smooth in a corner would otherwise be refined for ever.
    """
    degree, counts, reaches = meshes[0].shares.shape[1] - 1, np.ones(2, np.intp), np.empty(2)
    while counts[0] < len(meshes[0].shares) and counts[1] < len(meshes[1].shares):
        rows, columns, held = counts[0] * degree + 1, counts[1] * degree + 1, 0.0
        top, left = sides[0] * (len(inside) - rows), sides[1] * (inside.shape[1] - columns)
        for i in range(top, top + rows):
            for j in range(left, left + columns):
                held += inside[i, j]
        if not held < outside:
            break
        for i in range(top, top + rows):
            for j in range(left, left + columns):
                relevance[i, j] = 0.0
        for k in range(2):
            edges, side = meshes[k].edges, sides[k]
            reaches[k] = abs(edges[(1 - 2 * side) * counts[k] - side] - edges[-side])
            reaches[k] /= edges[-1] - edges[0]
        if max(reaches[0], reaches[1]) > _WIDEST_CORNER:
            break
        counts[int(reaches[1] < reaches[0])] += 1


@internal
def _roughness(
    mesh: Layout, masses: Array, floors: Array, relevance: Array, roughness: Array
) -> None:
    """`floors` are masses across a line for a unit of length along it."""
    (count, size), lines = mesh.shares.shape, masses.shape[1]
    sums = np.empty((3, lines))
    for e in range(count):
        shape, top, weight = shape_at(e, count), size - 1, 1.0
        if shape != 1:  # a series that is singular on the wall loses more than it shows
            top, weight = (top, 10.0) if mesh.live[-(shape // 2)] else (top - 1, 0.25)
        for line in range(lines):
            sums[0, line], sums[1, line], sums[2, line] = 0.0, 0.0, math.inf
        for a in range(size):
            node = e * (size - 1) + a
            if not mesh.live[node]:
                continue
            to_height = mesh.to_density[node]
            lower = mesh.matrices[shape, SERIES, top - 1, a] * to_height
            upper = mesh.matrices[shape, SERIES, top, a] * to_height
            if shape != 1:
                distance = 0.5 + 0.5 * (1 - shape) * mesh.rules[shape, 0, a]
                to_height /= distance ** mesh.powers[shape // 2]
            for line in range(lines):
                sums[0, line] += lower * masses[node, line]
                sums[1, line] += upper * masses[node, line]
                sums[2, line] = min(sums[2, line], abs(masses[node, line]) * to_height)
        for line in range(lines):
            terms = abs(sums[0, line]) / 4 + abs(sums[1, line])
            terms *= weight * relevance[e * (size - 1) + 1, line]
            roughness[e] = max(roughness[e], terms / (sums[2, line] + floors[line]))


@internal
def _reach(
    mesh: Layout, other: Layout, masses: Array, mass: float, leak: float, extent: Array
) -> float:
    """Fills in the extent, and returns what has left through an open end."""
    (count, size), marginal, live = mesh.shares.shape, np.zeros(len(masses)), 0.0
    for line in range(masses.shape[1]):
        is_lost = other.kinds[int(line > 0)] == OPEN
        weight = 1 / (mass * leak) if other.live[line] else 0.0 if is_lost else 1 / leak
        for node in range(len(masses)):
            marginal[node] += weight * masses[node, line]
            live += abs(masses[node, line]) if mesh.live[node] else 0.0
    leaked, tails, edges = 0.0, np.empty(count + 1), np.empty(count + 1)
    for side in range(2):
        inward = 1 - 2 * side
        tails[0], edges[0] = 0.0 if mesh.live[-side] else marginal[-side], mesh.edges[-side]
        for k in range(count):
            e = count - 1 - k if side else k
            tails[k + 1], edges[k + 1] = tails[k], mesh.edges[inward * (k + 1) - side]
            for a in range(size):
                node = e * (size - 1) + a
                tails[k + 1] += mesh.shares[e, a] * marginal[node] if mesh.live[node] else 0.0
        # Seen from the law, a tail ends where it first gives out. What lies beyond is ripple.
        least = math.inf
        for k in range(count, -1, -1):
            least = min(least, tails[k])
            tails[k] = math.log(max(least, 1e-4)) + 1e-9 * k
        leaked = max(leaked, least) if mesh.kinds[side] == OPEN else leaked
        extent[side] = interpolated(0.0, tails, edges) if live >= 1e3 * leak * mass else math.nan
    return leaked


@inlined
def _is_inside(mesh: Layout, node: int) -> bool:
    """The mass on a node that may hold it on a wall could swamp all the rest."""
    side = int(node > 0)
    return mesh.live[node] and not (node == side * (mesh.nodes.size - 1) and can_hold(mesh, side))


@bare
def _edge_floor(mesh: Layout, tail: float) -> float:
    """Along a wall, errors are measured against all the mass, however little lies there."""
    return 5 * tail / (mesh.edges[-1] - mesh.edges[0])


@compiled
def _measure(
    meshes: Layouts, masses: Array, tail: float, leak: float, least_mass: float, is_oblique: bool
) -> tuple[Array, Array, Pair, Array, Pair, float, float, Array]:
    first, second = meshes
    plain, (rows, columns) = _smoothed(meshes, masses), masses.shape
    inside, density, scale = np.empty(masses.shape), np.empty(masses.shape), np.empty(masses.shape)
    marginals, mass = (np.zeros(rows), np.zeros(columns)), 0.0
    for i in range(rows):
        total = 0.0
        for j in range(columns):
            inside[i, j] = (
                abs(plain[i, j]) if _is_inside(first, i) and _is_inside(second, j) else 0.0
            )
            density[i, j] = inside[i, j] * first.to_density[i] * second.to_density[j]
            marginals[1][j] += inside[i, j]
            total += inside[i, j]
        marginals[0][i] = total
        mass += total
    mass = max(mass, least_mass)
    area = (first.edges[-1] - first.edges[0]) * (second.edges[-1] - second.edges[0])
    floor = max(_level(density, inside, tail * mass), tail * mass / area)
    for k in range(2):
        for side in range(2):  # a wall that may hold mass is no thin strip
            marginals[k][-side] += 1.0 if can_hold(meshes[k], side) else 0.0
    by_row = _relevance(first, marginals[0], tail * mass)
    by_column, relevance = _relevance(second, marginals[1], tail * mass), np.empty(masses.shape)
    for i in range(rows):
        for j in range(columns):
            relevance[i, j] = by_row[i] * by_column[j]
    for corner in range(4 * is_oblique):
        sides = corner // 2, corner % 2
        if first.kinds[sides[0]] != OPEN and second.kinds[sides[1]] != OPEN:
            _spare_corner(meshes, sides, inside, 0.5 * tail * mass, relevance)
    floors, extents, leaked = (np.empty(columns), np.empty(rows)), np.empty((2, 2)), 0.0
    roughness = np.zeros(len(first.shares)), np.zeros(len(second.shares))
    for k in range(2):
        mesh, other, across = meshes[k], meshes[1 - k], np.empty(floors[k].size)
        for line in range(across.size):
            on_edge = _edge_floor(mesh, tail) / other.weights[line]
            floors[k][line] = floor if other.live[line] else on_edge
            across[line] = floors[k][line] * other.weights[line]
        lines = transposed(plain) if k else plain
        _roughness(mesh, lines, across, transposed(relevance) if k else relevance, roughness[k])
        lines = transposed(masses) if k else masses
        leaked = max(leaked, _reach(mesh, other, lines, mass, leak, extents[k]))
    for i in range(rows):
        for j in range(columns):
            least = floors[0][j] * second.weights[j] * first.weights[i]
            if not first.live[i]:
                least = (
                    _edge_floor(second, tail) * second.weights[j] if second.live[j] else 5 * tail
                )
            scale[i, j] = abs(plain[i, j]) + least
    return plain, scale, floors, relevance, roughness, mass, leaked, extents


@compiled
def _size_of(meshes: Layouts, scale: Array, relevance: Array, error: Array) -> float:
    plain, largest = _smoothed(meshes, error), 0.0
    for i in range(scale.shape[0]):
        for j in range(scale.shape[1]):
            size = abs(plain[i, j]) * relevance[i, j]
            if not size <= largest * scale[i, j]:
                largest = size / scale[i, j]
                if not largest < math.inf:
                    return math.inf
    return largest
