"""A law that is held as the masses of the nodes of two meshes."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fpgen.runtime.base.arrays import Array, Indices, Mask
from fpgen.runtime.base.jit import compiled, inlined
from fpgen.runtime.base.lane_memory import load, store
from fpgen.runtime.base.lanes import LANES, splat
from fpgen.runtime.plane.laws.surface import INSIDE, Surface
from fpgen.runtime.plane.meshes.elements import ABSORBING, OPEN
from fpgen.runtime.plane.meshes.mesh import ElementMesh, Meshes
from fpgen.runtime.plane.model.axis import Axis, located
from fpgen.runtime.plane.model.bound import PARTLY_ABSORBING
from fpgen.runtime.plane.model.coordinates import unsheared
from fpgen.runtime.plane.model.problem import PlaneProblem


class _Elements(NamedTuple):
    edges: Array
    inverse_halves: Array
    powers: tuple[float, float]
    is_wall: tuple[bool, bool]


class MeshSurface(Surface):
    scheme = "spectral elements on two meshes, with extrapolated ADI steps"

    def __init__(
        self,
        problem: PlaneProblem,
        meshes: Meshes,
        masses: Array,
        steps: int = 0,
        rescaled: float = 0.0,
    ) -> None:
        """`rescaled` is the share by which the masses were once scaled, to add up to one."""
        self.nodes, self.steps, self.rescaled = masses.size, steps, rescaled
        first, second = (mesh.flattened() for mesh in meshes)
        self.problem, self.meshes, self.masses = problem, (first, second), masses
        self._holding = [mesh.holding_sides for mesh in meshes]
        self._nodes = np.array(np.meshgrid(first.nodes, second.nodes, indexing="ij")).reshape(2, -1)
        self._parts = self._parts_of(self._nodes)
        self.mass = float(self.wall_masses()[INSIDE, INSIDE])
        self.window = np.array([mesh.edges[[0, -1]] for mesh in meshes])
        self.finest = float(min(mesh.halves.min() for mesh in meshes))

    def log_parts(self, w: Array) -> tuple[Array, Array]:
        flat, factors = _log_parts(*self._tables, np.ascontiguousarray(w))
        logs = flat.copy()
        for index, side, near, shares, powers in self._on_uneven_walls(w):
            mesh, rim = self.meshes[index], w[:, near].copy(order="C")
            rim[index] = mesh.edges[1 - 3 * side] + (2e-9 - 4e-9 * side) * mesh.halves[-side]
            with np.errstate(all="ignore"):
                at_rim = np.exp(_log_parts(*self._tables, rim)[0] - flat[near])
                shape = _log_shape(shares, 1 + powers, at_rim)
            logs[near] += shape
            factors[near] += shape
        if any(self._holding):
            logs[(self._parts_of(w) != INSIDE).all(axis=0)] = np.nan  # a corner's atom hides it
        return logs, factors

    def quadrature(self) -> tuple[Array, Array, Mask]:
        first, second = self.meshes
        inside = np.outer(first.live, second.live).ravel() & (self._parts == INSIDE).all(axis=0)
        return self._nodes, self.masses.ravel(), inside

    def wall_masses(self) -> Array:
        # What has left through an open end of the window belongs to no part.
        kept = [mesh.live | np.isin(mesh.nodes, axis.walls) for mesh, axis in self._meshes_and_axes]
        masses = (self.masses * np.outer(*kept)).ravel()
        return (
            np.bincount(3 * self._parts[0] + self._parts[1], masses, 9).reshape(3, 3).astype(float)
        )

    def log_on_walls(self, w: Array, stuck: Mask) -> Array:
        rows, stretch = [], np.zeros(w.shape[1])
        v = unsheared(self.problem.coordinates, w)
        for index, (mesh, axis) in enumerate(self._meshes_and_axes):
            place, fixed = w[index], stuck[index]
            rows.append(np.zeros((place.size, mesh.size)))
            rows[-1][~fixed] = mesh.densities_at(place[~fixed])
            stretch[~fixed] += np.log(located(axis, v[index, ~fixed]).stretch)
            for side in range(2):
                here = np.flatnonzero(fixed & (place == mesh.edges[-side]))
                if side in self._holding[index]:
                    rows[-1][here[:, None], mesh.members[-side]] = mesh.shares[-side]
                else:
                    rows[-1][here, -side] = mesh.ends[side].kind == ABSORBING
        for index, _, near, shares, powers in self._on_uneven_walls(w):
            shape = _log_shape(shares, 1 + powers, 1 + powers)
            stretch[near] -= np.where(stuck[index, near], 0.0, shape)
        values = (rows[0] @ self.masses * rows[1]).sum(axis=1)
        return np.log(np.where(values > 0, values, np.nan)) - stretch

    def reshape_on_walls(self, w: Array) -> None:
        """Gives points that are even within an uneven wall's element the wall's own power."""
        parts = self._parts_of(w if any(self._holding) else w[:, :0])
        for index, side, near, shares, powers in self._on_uneven_walls(w):
            mesh = self.meshes[index]
            wall, inward = mesh.edges[-side], 1 - 2 * side
            with np.errstate(divide="ignore"):
                distance = 2 * mesh.halves[-side] * shares ** (1 / (1 + powers))
            w[index, near] = wall + inward * np.maximum(distance, 2 * np.spacing(abs(wall)))
        for index, sides in enumerate(self._holding):
            for side in sides:
                w[index, parts[index] == 2 * side] = self.meshes[index].edges[-side]

    @property
    def _meshes_and_axes(self) -> Iterator[tuple[ElementMesh, Axis]]:
        return zip(self.meshes, self.problem.geometry.axes, strict=True)

    def _parts_of(self, w: Array) -> Indices:
        """For each coordinate of each point: 0 on the lower wall, INSIDE, or 2 on the upper wall.

        Where a closed wall holds the process, the whole of its thin element counts as the wall.
        """
        parts, beside = np.full(w.shape, INSIDE), np.zeros((2, 2, w.shape[1]), dtype=bool)
        for index, mesh in enumerate(self.meshes):
            for side, end in enumerate(mesh.ends):
                gaps, near = np.abs(w[index] - mesh.edges[-side]), beside[index, side]
                if end.kind == ABSORBING:
                    near[:] = gaps == 0
                    parts[index, near] = 2 * side
                elif side in self._holding[index]:
                    near[:] = gaps < (2 - 1e-6) * mesh.halves[-side]
                    if self.problem.geometry.kinds[index][side] == PARTLY_ABSORBING:
                        holds = self.problem.holds(index, side, w[1 - index, near])
                        parts[index, near] = np.where(holds, 2 * side, INSIDE)
        for first, second in self.problem.corners if any(self._holding) else ():
            parts[:, beside[0, first] & beside[1, second]] = [[2 * first], [2 * second]]
        return parts

    def _on_uneven_walls(self, w: Array) -> Iterator[tuple[int, int, Mask, Array, Array]]:
        """Which points lie in such an element, how far across it, and the power there."""
        for index, mesh in enumerate(self.meshes):
            for side in mesh.uneven_sides:
                shares = np.abs(w[index] - mesh.edges[-side]) / (2 * mesh.halves[-side])
                near = shares < 1
                powers = self.problem.wall_powers(index, side, w[1 - index, near])
                yield index, side, near, shares[near], powers

    @functools.cached_property
    def _tables(self) -> tuple[_Elements, _Elements, Array]:
        """Each pair of elements has two blocks of lanes, with its coefficients of s1^i·s2^j."""
        first, second = self.meshes
        to_powers = _legendre_to_powers(first.degree)
        local = self.masses[first.members[:, None, :, None], second.members[None, :, None, :]]
        series = (to_powers @ first.to_series)[:, None] @ local
        table = np.zeros((*series.shape[:3], 2 * LANES))
        table[..., : first.degree + 1] = series @ (to_powers @ second.to_series).transpose(0, 2, 1)
        table = table.reshape(-1, first.degree + 1, 2, LANES).transpose(0, 2, 1, 3)
        return _elements(first), _elements(second), table.reshape(-1, *table.shape[2:]).copy()


def _log_shape(shares: Array, growth: Array, at_rim: Array) -> Array:
    """The density across the element on an uneven wall, over its mean there.

    It has the first two terms of the series at the wall, s^(growth − 1) and s^(growth + 1), with
    the right mass and the value `at_rim` at s = 1. If `growth` is 0, the first lies on the wall.
    """
    second = np.clip(np.nan_to_num(at_rim - growth), -growth / 2, 1.0)
    log_share = np.log(np.maximum(shares, 1e-308))
    terms = growth * (1 - second / 2) + second * (growth / 2 + 1) * np.maximum(shares**2, 1e-300)
    with np.errstate(divide="ignore"):
        return np.log(terms) + (growth - 1) * log_share


def _elements(mesh: ElementMesh) -> _Elements:
    lower, upper = mesh.ends
    powers = float(lower.power), float(upper.power)
    return _Elements(mesh.edges, 1 / mesh.halves, powers, (lower.kind != OPEN, upper.kind != OPEN))


@functools.cache
def _legendre_to_powers(degree: int) -> Array:
    matrix = np.zeros((degree + 1, degree + 1))
    for n in range(degree + 1):
        matrix[: n + 1, n] = legendre.leg2poly(np.eye(n + 1)[n])
    return matrix


@inlined
def _find(elements: _Elements, w: float) -> tuple[int, float, float, float]:
    """The element, the place in it, and the logs of an open end's factor and of a wall's."""
    edges, count = elements.edges, elements.inverse_halves.size
    element, span = 0, count
    while span > 1:
        half = span // 2
        element += half * (edges[element + half] <= w)
        span -= half
    s = (w - edges[element]) * elements.inverse_halves[element] - 1.0
    side = int(element > 0)
    if 0 < element < count - 1 or elements.powers[side] == 0.0:
        return element, s, 0.0, 0.0
    share = 0.5 * abs(w - edges[side * count]) * elements.inverse_halves[element]
    factor = elements.powers[side] * math.log(max(share, 1e-308))
    return (element, s, 0.0, factor) if elements.is_wall[side] else (element, s, factor, 0.0)


@compiled
def _log_parts(first: _Elements, second: _Elements, table: Array, w: Array) -> tuple[Array, Array]:
    logs, factors = np.empty(w.shape[1]), np.zeros(w.shape[1])
    terms, degree = np.empty((2, 1, LANES)), table.shape[1] - 1
    for n in range(w.shape[1]):
        logs[n] = math.nan
        if not first.edges[0] < w[0, n] < first.edges[-1]:
            continue
        if not second.edges[0] < w[1, n] < second.edges[-1]:
            continue
        row, s1, open1, wall1 = _find(first, w[0, n])
        column, s2, open2, wall2 = _find(second, w[1, n])
        start = 2 * LANES * (row * second.inverse_halves.size + column)
        low = high = splat(0.0)
        for i in range(degree, -1, -1):
            low = load(table, i, start) + low * s1
            high = load(table, i, start + LANES) + high * s1
        square = s2 * s2
        fourth = square * square
        store(terms, 0, 0, low + high * (fourth * fourth))
        value = 0.0
        for j in range(3, -1, -1):
            value = value * s2 + (terms[0, 0, j] + terms[0, 0, j + 4] * fourth)
        factors[n] = wall1 + wall2
        if value > 0.0:
            logs[n] = math.log(value) + open1 + open2 + factors[n]
    return logs, factors
