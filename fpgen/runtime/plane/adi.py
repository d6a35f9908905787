"""Time steps on a fixed pair of meshes: implicit Euler in alternating directions, extrapolated.

Douglas's form would be more accurate, but once extrapolated it is unstable under a strong drift.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fpgen.runtime.plane.axis import Array
from fpgen.runtime.plane.mesh import Mesh
from fpgen.runtime.plane.problem import Problem

ORDER = 6

Meshes = tuple[Mesh, Mesh]


class Lines(NamedTuple):
    """The operator along one direction, as the generated kernels take it."""

    shared: Array
    carried: Array
    velocity: Array


class Operator(NamedTuple):
    lines: tuple[Lines, Lines]
    covariance: Array | None
    """Of the two noises, laid out like the second direction's velocity."""
    diffusivities: tuple[Array, Array]


def lines_along(mesh: Mesh, velocity: Array, diffusivity: Array) -> Lines:
    """`velocity` has a row for each probe, and `diffusivity` a value."""
    diffusivity = diffusivity.reshape(mesh.probes.shape).copy()
    for node in (0, -1):
        if not mesh.live[node]:
            # The density vanishes on such an end, but a velocity like 1/distance carries a flux.
            gap = mesh.probes[node, node] - mesh.edges[node]
            diffusivity[node, node] -= gap * np.median(velocity[node])
    return Lines(*mesh.operators(diffusivity), np.ascontiguousarray(velocity))


class Glide(NamedTuple):
    """The meshes move at a constant velocity, from where they lie at `clock`."""

    velocity: Array
    clock: float


class Stepper:
    def __init__(self, problem: Problem, meshes: Meshes, glide: Glide | None = None) -> None:
        self.problem, self.meshes, self._glide = problem, meshes, glide
        self._steady = glide is None and not problem.field.time_dependent
        kernels = problem.field.kernels
        self._apply, self._assemble, self._factor, self._solve = (
            kernels[f"{verb}_lines"] for verb in ("apply", "assemble", "factor", "solve")
        )
        self._sizes = [(m.count, m.degree, meshes[1 - k].size) for k, m in enumerate(meshes)]
        self._factors = [np.empty((n * (p + 1) ** 2 + 1) * lines) for n, p, lines in self._sizes]
        self._operators: dict[float, Operator] = {}

    def operator(self, clock: float) -> Operator:
        key = 0.0 if self._steady else clock
        if key not in self._operators:
            self._operators[key] = self._build(clock)
        return self._operators[key]

    def mixed_rate(self, operator: Operator, masses: Array) -> Array:
        """The part of the masses' time derivative that is due to correlated noises."""
        first, second = operator.lines
        assert operator.covariance is not None
        inner = Lines(0 * second.shared, second.carried, operator.covariance)
        outer = Lines(0 * first.shared, first.carried, np.ones_like(first.velocity))
        once = self._along(1, inner, np.ascontiguousarray(masses.T))
        return self._along(0, outer, np.ascontiguousarray(once.T))

    def step(self, masses: Array, clock: float, length: float) -> tuple[Array, Array]:
        """The masses after a step, and the error of the result of one order less."""
        if not self._steady:
            self._operators.clear()

        def operator_at(share: float) -> Operator:
            # A step may end on a jump in time, and must see the coefficients from before it.
            end = clock + length
            return self.operator(min(clock + share * length, end - 4 * np.spacing(abs(end))))

        table: list[Array] = []
        for count in range(1, ORDER + 1):
            part, moved = length / count, masses.copy()
            for done in range(count):
                operator = operator_at((done + 1) / count)
                if operator.covariance is not None:
                    moved += part * self.mixed_rate(operator, moved)
                for sizes, lines, factors in zip(
                    self._sizes, operator.lines, self._factors, strict=True
                ):
                    if done == 0 or not self._steady:
                        self._assemble(*sizes, *lines, part, factors)
                        self._factor(*sizes, factors)
                    self._solve(*sizes, factors, moved)
                    moved = moved.T.copy()
            row = [moved]
            for k, earlier in enumerate(table, start=1):
                row.append(row[-1] + (row[-1] - earlier) * ((count - k) / k))
            table = row
        return table[-1], table[-1] - table[-2]

    def pace(self, masses: Array, clock: float) -> tuple[Array, Array, Array]:
        """By coordinate: the law's velocity, its width, and the time that noise takes to cross."""
        operator, rows = self.operator(clock), []
        for index, mesh in enumerate(self.meshes):
            weights = np.abs(masses.T if index else masses) * mesh.live[:, None] + 1e-300
            weights /= weights.sum()
            velocity = np.sum(mesh.merged(operator.lines[index].velocity.T) * weights.T)
            marginal = weights.sum(axis=1)
            variance = marginal @ (mesh.nodes - marginal @ mesh.nodes) ** 2
            rate = 2 * marginal @ operator.diffusivities[index]
            rows.append((velocity, np.sqrt(variance), variance / rate))
        velocities, widths, crossings = np.transpose(rows)
        return velocities, widths, crossings

    def matrix(self, operator: Operator) -> sparse.csc_array:
        """The matrix that takes the flattened masses to their time derivative."""
        index = np.arange(self.meshes[0].size * self.meshes[1].size)
        grid = index.reshape(self.meshes[0].size, -1)

        def along(k: int, lines: Lines) -> sparse.coo_array:
            nodes = (grid.T if k else grid)[self.meshes[k].members]
            velocity = lines.velocity.reshape(nodes.shape)[:, None]
            entries = lines.shared[..., None] + lines.carried[..., None] * velocity
            rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None])
            places = rows.ravel(), columns.ravel()
            return sparse.coo_array((entries.ravel(), places), shape=(index.size,) * 2)

        first, second = operator.lines
        total = along(0, first) + along(1, second)
        if operator.covariance is not None:
            outer = Lines(0 * first.shared, first.carried, np.ones_like(first.velocity))
            inner = Lines(0 * second.shared, second.carried, operator.covariance)
            total = total + along(0, outer) @ along(1, inner)
        return sparse.csc_array(total)

    def _along(self, index: int, lines: Lines, values: Array) -> Array:
        rates = np.empty_like(values)
        self._apply(*self._sizes[index], *lines, values, rates)
        return rates

    def _build(self, clock: float) -> Operator:
        first, second = self.meshes
        glide = self._glide or Glide(np.zeros(2), clock)
        shift = glide.velocity * (clock - glide.clock)
        places = first.probes.ravel() + shift[0], second.probes.ravel() + shift[1]
        velocity, diffusivity, covariance = self.problem.motion(places, clock)
        velocity -= glide.velocity[:, None, None]
        lines = (
            lines_along(first, second.merged(velocity[0]), diffusivity[0, :, 0]),
            lines_along(second, first.merged(velocity[1].T), diffusivity[1, 0]),
        )
        correlated = (covariance**2 > 1e-24 * diffusivity[0] * diffusivity[1]).any()
        return Operator(
            lines,
            first.merged(covariance.T) if correlated else None,
            (first.merged(diffusivity[0, :, 0]), second.merged(diffusivity[1, 0])),
        )
