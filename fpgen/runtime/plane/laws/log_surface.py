"""A law that is held as one polynomial for the log of its density."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.base.jit import compiled
from fpgen.runtime.base.matrices import inverse
from fpgen.runtime.plane.laws.mesh_surface import MeshSurface
from fpgen.runtime.plane.laws.surface import Surface, moments_of
from fpgen.runtime.plane.log_form.march import LogLaw
from fpgen.runtime.plane.log_form.rates import CENTRE, LOG_HALF, SLANT, SPARE
from fpgen.runtime.plane.meshes.adapt import ErrorIndicators, lay_out, meshes_on, window_around
from fpgen.runtime.plane.meshes.error_norm import ErrorNorm
from fpgen.runtime.plane.meshes.mesh import Meshes
from fpgen.runtime.plane.model.coordinates import Coordinates, converted
from fpgen.runtime.plane.model.effort import PlaneEffort
from fpgen.runtime.plane.model.problem import PlaneProblem

_MOST_REFINEMENTS = 8
"""A smooth law needs one or two. One that needs more is refused."""
_POINTS_AT_ONCE = 128
"""Their Chebyshev basis stays in the first-level cache."""


def on_meshes(surface: Surface) -> MeshSurface:
    """The form that can be drawn from. Its w may have another shear."""
    return surface.on_meshes() if isinstance(surface, LogSurface) else cast(MeshSurface, surface)


class LogSurface(Surface):
    scheme = "one Chebyshev polynomial for the log density, on a box that follows the law"

    def __init__(self, problem: PlaneProblem, law: LogLaw, effort: PlaneEffort) -> None:
        self.problem, self.elapsed, self._law, self._effort = problem, law.elapsed, law, effort
        self.nodes, self.steps = law.state.size, law.steps
        w, masses, _ = self._quadrature = self._midpoints()
        self.mass = float(masses.sum())
        self.window = np.stack([w.min(axis=1), w.max(axis=1)], axis=1)
        self.finest = float(np.diff(self.window).min()) / 10

    def log_parts(self, w: Array) -> tuple[Array, Array]:
        return self._log_density(w, self.problem.coordinates), np.zeros(w.shape[1])

    def quadrature(self) -> tuple[Array, Array, Mask]:
        return self._quadrature

    def wall_masses(self) -> Array:
        return np.diag([0.0, 1.0, 0.0])

    def log_on_walls(self, w: Array, stuck: Mask) -> Array:
        return np.full(w.shape[1], np.nan)

    def on_meshes(self) -> MeshSurface:
        """Sheared along the law if they can be, since a thin diagonal needs many nodes."""
        problem, own = self.problem, self._law.coordinates
        if own.axes != problem.geometry.axes:
            return self.meshed()
        if problem.geometry.can_shear(1) and not (own.sheared == 0 and own.has_shear):
            own = own._replace(sheared=1, by_axis=own.by_axis + float(self._law.state[SLANT]))
        return self._meshed_in(replace(problem, coordinates=own))

    def meshed(self) -> MeshSurface:
        """In the problem's own w."""
        return self._meshed_in(self.problem)

    def _meshed_in(self, problem: PlaneProblem) -> MeshSurface:
        meshes, masses, rescaled = self.projected(problem, self._effort, self._effort.allowed(1.0))
        return MeshSurface(problem, meshes, masses, rescaled=rescaled)

    def projected(
        self, problem: PlaneProblem, effort: PlaneEffort, tolerance: float
    ) -> tuple[Meshes, Array, float]:
        """Meshes in the w of a problem that may have another shear, and their node masses.

        An error in the total would never fade, so they are scaled to add up to one. The last
        result is by how much, which the caller counts as error.
        """
        w, masses, _ = self.quadrature()
        w = converted(w, self.problem.coordinates, problem.coordinates)[0]
        held, covariance = w[:, masses > 0.1 * effort.leak], moments_of(w, masses / self.mass)[1]
        spreads = np.diag(inverse(covariance)) ** -0.5
        sizes = spreads * effort.degree / math.sqrt(-0.55 * math.log(effort.leak))
        edges = []
        for k in range(2):
            window = window_around(problem, k, (held[k].min(), held[k].max()), 0.15)
            edges.append(lay_out(problem, k, window, np.array(window[:1]), sizes[k : k + 1]))
        for _ in range(_MOST_REFINEMENTS):
            first, second = meshes_on(problem, edges, effort.degree, problem.t0 + self.elapsed)
            nodes = np.array(np.meshgrid(first.nodes, second.nodes, indexing="ij")).reshape(2, -1)
            density = np.exp(np.fmax(self._log_density(nodes, problem.coordinates), -np.inf))
            masses = np.outer(first.weights * first.live, second.weights * second.live)
            masses *= density.reshape(masses.shape)
            total = float(masses.sum())
            masses /= total
            error_norm = ErrorNorm((first, second), masses, effort)
            if not (
                indicators := ErrorIndicators(problem, error_norm, tolerance, self.elapsed)
            ).spoilt:
                return (first, second), masses, abs(total - 1)
            edges = indicators.edges()
        raise problem.failure("no grid holds its density")

    def _log_density(self, w: Array, coordinates: Coordinates) -> Array:
        own, gain = converted(w, coordinates, self._law.coordinates)
        return _on_box(self._law.state, self._law.series, np.ascontiguousarray(own)) + gain

    def _midpoints(self) -> tuple[Array, Array, Mask]:
        """The midpoint rule, which converges faster than any power where a density dies out."""
        law, state = self._law, self._law.state
        count = round(4 * math.sqrt(-math.log(self._effort.leak))) + 2 * len(law.series)
        first, second = np.meshgrid(*[(2 * np.arange(count) + 1) / count - 1] * 2, indexing="ij")
        width, height = np.exp(state[LOG_HALF:SLANT])
        w = np.array([width * first, state[SLANT] * width * first + height * second]).reshape(2, -1)
        w += state[CENTRE:LOG_HALF, None]
        masses = np.exp(_on_box(state, law.series, w)) * (4 * width * height / count**2)
        w = converted(w, law.coordinates, self.problem.coordinates)[0]
        return w, masses, np.ones(masses.size, dtype=bool)


@compiled
def _on_box(state: Array, series: Array, w: Array) -> Array:
    """The log density in the law's own coordinates, which is NaN outside the box."""
    degree, result = len(series) - SPARE, np.empty(w.shape[1])
    to_first, to_second = math.exp(-state[LOG_HALF]), math.exp(-state[LOG_HALF + 1])
    log_area = state[LOG_HALF] + state[LOG_HALF + 1]
    # The innermost loops run across points, and so vectorise.
    basis, sums = np.ones((2, degree + 1, _POINTS_AT_ONCE)), np.empty((2, _POINTS_AT_ONCE))
    for start in range(0, result.size, _POINTS_AT_ONCE):
        count = min(result.size - start, _POINTS_AT_ONCE)
        for n in range(count):
            offset = w[0, start + n] - state[CENTRE]
            second = (w[1, start + n] - state[CENTRE + 1]) - state[SLANT] * offset
            basis[0, 1, n], basis[1, 1, n] = offset * to_first, second * to_second
            is_inside = abs(basis[0, 1, n]) <= 1.0 and abs(basis[1, 1, n]) <= 1.0
            sums[0, n] = -log_area if is_inside else math.nan
        for k in range(2):
            for i in range(2, degree + 1):
                new, place, last, before = (
                    basis[k, i],
                    basis[k, 1],
                    basis[k, i - 1],
                    basis[k, i - 2],
                )
                for n in range(count):
                    new[n] = 2.0 * place[n] * last[n] - before[n]
        for i in range(degree + 1):
            for n in range(count):
                sums[1, n] = 0.0
            for j in range(degree + 1 - i):
                term = series[i, j]
                for n in range(count):
                    sums[1, n] += term * basis[1, j, n]
            for n in range(count):
                sums[0, n] += sums[1, n] * basis[0, i, n]
        for n in range(count):
            result[start + n] = sums[0, n]
    return result
