"""A law that is held as the masses of the nodes of two meshes."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.base.jit import compiled, inlined
from fpgen.runtime.base.lane_memory import load, store
from fpgen.runtime.base.lanes import LANES, splat
from fpgen.runtime.plane.laws.surface import Surface
from fpgen.runtime.plane.meshes.elements import OPEN
from fpgen.runtime.plane.meshes.mesh import ElementMesh, Meshes
from fpgen.runtime.plane.model.axis import located
from fpgen.runtime.plane.model.problem import PlaneProblem


class _Elements(NamedTuple):
    edges: Array
    inverse_halves: Array
    powers: tuple[float, float]
    is_wall: tuple[bool, bool]


class MeshSurface(Surface):
    scheme = "spectral elements on two meshes, with extrapolated ADI steps"

    def __init__(
        self, problem: PlaneProblem, meshes: Meshes, masses: Array, steps: int = 0
    ) -> None:
        self.nodes, self.steps = masses.size, steps
        first, second = (mesh.flattened() for mesh in meshes)
        self.problem, self.meshes, self.masses = problem, (first, second), masses
        self.mass = float(masses[np.ix_(first.live, second.live)].sum())
        self.window = np.array([mesh.edges[[0, -1]] for mesh in meshes])
        self.finest = float(min(mesh.halves.min() for mesh in meshes))

    def log_parts(self, w: Array) -> tuple[Array, Array]:
        logs, factors = _log_parts(*self._tables, np.ascontiguousarray(w))
        for _, _, near, shares, powers in self._on_uneven_walls(w):
            shape = np.log1p(powers) + powers * np.log(np.maximum(shares, 1e-308))
            logs[near] += shape
            factors[near] += shape
        return logs, factors

    def quadrature(self) -> tuple[Array, Array, Mask]:
        first, second = self.meshes
        w = np.array(np.meshgrid(first.nodes, second.nodes, indexing="ij")).reshape(2, -1)
        return w, self.masses.ravel(), np.outer(first.live, second.live).ravel()

    def wall_masses(self) -> Array:
        parts = []
        for mesh in self.meshes:
            ends = np.eye(mesh.size)[[0, -1]] * ~mesh.live
            parts.append(np.array([ends[0], mesh.live, ends[1]]))
        return parts[0] @ self.masses @ parts[1].T

    def log_on_walls(self, w: Array, stuck: Mask) -> Array:
        rows, stretch = [], np.zeros(w.shape[1])
        for mesh, axis, place, fixed in zip(
            self.meshes, self.problem.geometry.axes, w, stuck, strict=True
        ):
            rows.append(np.zeros((place.size, mesh.size)))
            rows[-1][~fixed] = mesh.densities_at(place[~fixed])
            stretch[~fixed] += np.log(located(axis, place[~fixed])[3])
            for node in (0, -1):
                rows[-1][fixed & (place == mesh.edges[node]), node] = 1.0
        for _, _, near, shares, powers in self._on_uneven_walls(w):
            stretch[near] -= np.log1p(powers) + powers * np.log(np.maximum(shares, 1e-308))
        values = (rows[0] @ self.masses * rows[1]).sum(axis=1)
        return np.log(np.where(values > 0, values, np.nan)) - stretch

    def reshape_on_walls(self, w: Array) -> None:
        """Gives points that are even within an uneven wall's element the wall's own power."""
        for index, side, near, shares, powers in self._on_uneven_walls(w):
            mesh = self.meshes[index]
            wall, inward = mesh.edges[-side], 1 - 2 * side
            distance = 2 * mesh.halves[-side] * shares ** (1 / (1 + powers))
            w[index, near] = wall + inward * np.maximum(distance, 2 * np.spacing(abs(wall)))

    def _on_uneven_walls(self, w: Array) -> Iterator[tuple[int, int, Mask, Array, Array]]:
        """Which points lie in such an element, how far across it, and the power there."""
        clock = self.problem.t0 + self.problem.duration
        for index, mesh in enumerate(self.meshes):
            for side in mesh.uneven_sides:
                shares = np.abs(w[index] - mesh.edges[-side]) / (2 * mesh.halves[-side])
                near = shares < 1
                powers = self.problem.wall_powers(index, side, w[1 - index, near], clock)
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
