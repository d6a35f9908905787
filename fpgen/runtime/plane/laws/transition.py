"""The law of a 2-D diffusion at one time, from the adaptive solver."""

import functools
import math

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.base.blame import among
from fpgen.runtime.base.diagnostics import Diagnostics
from fpgen.runtime.plane.laws.density import TAILS, Density
from fpgen.runtime.plane.laws.log_surface import on_meshes
from fpgen.runtime.plane.laws.mesh_surface import MeshSurface
from fpgen.runtime.plane.laws.rejection import PlaneEnvelope, build_envelope, draw
from fpgen.runtime.plane.laws.surface import INSIDE
from fpgen.runtime.plane.model.bound import PlaneModel
from fpgen.runtime.plane.model.coordinates import from_states
from fpgen.runtime.plane.model.problem import problem_from

_RIM = 100.0
"""A moment has converged if the outermost mass adds less than a tenth of the tolerance to it. That
mass is this many times what may lie beyond the window."""


def transition_logpdf(
    model: PlaneModel, x0: Array, x1: Array, t0: Array, t: Array, tol: float
) -> Array:
    """For rows of steps. Each distinct start and time is one solve."""
    if not model.time_dependent:
        t0, t = np.zeros_like(t), t - t0
    steps, which = np.unique(np.column_stack([x0, t0, t]), axis=0, return_inverse=True)
    result = np.empty(t.size)
    for k, step in enumerate(steps):
        mine = np.flatnonzero(which.ravel() == k)
        with among(mine[:1]):
            law = PlaneTransition(model, step[:2], step[2], step[3], tol)
        with among(mine):
            result[mine] = law.log_likelihood(x1[mine])
    return result


class PlaneTransition:
    def __init__(self, model: PlaneModel, x0: Array, t0: float, t: float, tol: float) -> None:
        self.model, self.x0, self.t0, self.t, self.tol = model, x0, t0, t, tol
        self.problem = problem_from(model, x0, t0, t, tol)
        self.density = Density(self.problem, tol)

    def __repr__(self) -> str:
        return f"the law of {self.model!r} from x0={self.x0.tolist()} at t={self.t:g}"

    @property
    def regions(self) -> dict[tuple[float | None, float | None], float]:
        masses, problem = self.density.bulk.fine.wall_masses(), self.problem
        edges = [
            {INSIDE, *(2 * side for side in range(2) if "absorbing" in kinds[side])}
            for kinds in problem.geometry.kinds
        ]
        parts = {(i, INSIDE) for i in edges[0]} | {(INSIDE, j) for j in edges[1]}
        parts |= {(2 * first, 2 * second) for first, second in problem.corners}
        first, second = ((lo, None, hi) for lo, hi in problem.model.domain.tolist())
        return {
            (first[i], second[j]): min(max(float(masses[i, j]), 0.0), 1.0)
            for i, j in sorted(parts, key=lambda part: [(k != INSIDE, k) for k in part])
        }

    @property
    def absorbed(self) -> float:
        return min(math.fsum(p for key, p in self.regions.items() if key != (None, None)), 1.0)

    @property
    def diagnostics(self) -> Diagnostics:
        solution = self.density.bulk
        surface = solution.fine
        return Diagnostics(surface.scheme, surface.nodes, surface.steps, solution.error, self.tol)

    @property
    def acceptance(self) -> float:
        return self._cells.acceptance

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        return draw(self.drawn, self._cells, count, generator)

    @functools.cached_property
    def drawn(self) -> MeshSurface:
        return on_meshes(self.density.bulk.fine)

    @functools.cached_property
    def _cells(self) -> PlaneEnvelope:
        return build_envelope(self.drawn)

    def is_absorbed(self, x: Array) -> Mask:
        """For each coordinate of each state."""
        rows, problem = x.reshape(-1, 2), self.problem
        stuck = np.zeros(rows.shape, dtype=bool)
        for index, side in np.argwhere(np.isfinite(self.model.domain)).tolist():
            if (there := rows[:, index] == self.model.domain[index, side]).any():
                with np.errstate(all="ignore"):
                    others = from_states(problem.coordinates, rows[there])[1 - index]
                stuck[there, index] = problem.holds(index, side, others)
        return stuck.reshape(x.shape)

    @functools.cached_property
    def _starts_absorbed(self) -> Mask:
        """For each coordinate, whether it starts on a wall that it can never leave."""
        absorbing = np.array(self.problem.geometry.kinds) == "absorbing"
        return ((self.x0[:, None] == self.model.domain) & absorbing).any(axis=-1)

    def logpdf(self, x: Array, remote: bool = True) -> Array:
        rows = x.reshape(-1, 2)
        if self._starts_absorbed.any():
            return np.where(np.isnan(x).any(axis=-1), np.nan, -np.inf)
        return self._confirmed(rows, *self.density.log_density(rows, remote)).reshape(x.shape[:-1])

    def log_likelihood(self, x: Array) -> Array:
        """For rows of states: the log density inside, along an edge, or a corner's probability."""
        stuck, domain = self.is_absorbed(x), self.model.domain
        walled = np.asarray(stuck.any(axis=1))
        result = np.full(len(x), -np.inf)
        with among(~walled):
            result[~walled] = self.logpdf(x[~walled])
        walled &= ((x >= domain[:, 0]) & (x <= domain[:, 1]) & np.isfinite(x)).all(axis=1)
        walled &= ((x == self.x0) | ~self._starts_absorbed).all(axis=1)
        if walled.any():
            on_walls = self.density.log_on_walls(x[walled], stuck[walled])
            with among(walled):
                result[walled] = self._confirmed(x[walled], *on_walls)
        return result

    def _confirmed(self, x: Array, values: Array, doubtful: Mask) -> Array:
        if doubtful.any():
            with among(np.flatnonzero(doubtful)[:1]):
                raise AccuracyError(
                    f"The log density at {doubtful.sum()} of these points, such as "
                    f"{x[doubtful][0].tolist()}, lies too far out in the tails of {self!r} to be "
                    f"solved to tol={self.tol:g}. Leave those points out, or use the pdf of that "
                    "law, whose error in the tails is absolute."
                )
        return values

    def moment(self, order: int) -> Array:
        """Long tails can decide a moment, so it is taken from one that is deep enough."""
        for tail in TAILS:
            if (solution := self.density.solution(tail)) is None:
                break
            fine, coarse = solution.fine.moments(), solution.coarse.moments()
            widths = np.sqrt(np.abs(np.diag(fine[1])))
            # A law that is all but absorbed has hardly any width to measure the error against.
            lengths = np.nan_to_num(np.diff(self.model.domain)[:, 0], posinf=0)
            widths += 1e-3 * lengths * (solution.fine.mass < 0.5)
            scale = widths if order == 1 else np.outer(widths, widths)
            error = np.abs(fine[order - 1] - coarse[order - 1])
            # Both marches cut a long tail short alike, so their difference does not show it.
            rim = solution.fine.moments_of_rim(_RIM * solution.leak)[order - 1]
            if (np.maximum(error, 10 * rim) <= self.tol * scale).all():
                return fine[order - 1]
        raise AccuracyError(
            f"The {'mean' if order == 1 else 'covariance'} of this law is decided by tails too far "
            "out to solve. Use the quantiles of a sample in its place."
        )
