"""A solved law, and the loop that solves it again until two marches agree."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from fpgen.runtime.plane.adapt import level_with_mass_below, smoothed
from fpgen.runtime.plane.adi import Meshes
from fpgen.runtime.plane.algebra import on_both_axes
from fpgen.runtime.plane.axis import Array, Mask, coordinate, located
from fpgen.runtime.plane.march import march
from fpgen.runtime.plane.mesh import CLOSED, OPEN, Mesh
from fpgen.runtime.plane.problem import Effort, Problem

BULK_TAIL = 2e-5
"""The share of the mass that lies where the first solution makes no relative promise."""

_LEAST_MASS = 1e-6
_DEGREES = (8, 10, 10, 12, 12)
_POINTS_AT_ONCE = 4096


class Surface:
    """The result of one march."""

    def __init__(self, problem: Problem, meshes: Meshes, masses: Array) -> None:
        first, second = (mesh.flattened() for mesh in meshes)
        self.problem, self.meshes, self.masses = problem, (first, second), masses
        self.mass = float(masses[np.ix_(first.live, second.live)].sum())
        local = masses[first.members[:, None, :, None], second.members[None, :, None, :]]
        self.series = first.to_series[:, None] @ local @ second.to_series.transpose(0, 2, 1)

    def coordinates(self, x: Array) -> Array:
        """Rows of the two w, at states that have the coordinate on their last axis."""
        w = np.array([coordinate(self.problem.survey.axes[k], x[:, k]) for k in range(2)])
        if self.problem.shear:
            w[1] -= self.problem.shear * w[0]
        return w

    def states(self, w: Array) -> Array:
        first, second = np.broadcast_arrays(w[0], w[1] + self.problem.shear * w[0])
        states = self.problem.survey.states
        x = np.stack([states(0, first.ravel()), states(1, second.ravel())], axis=-1)
        return x.reshape(*first.shape, 2)

    def log_density(self, w: Array) -> Array:
        """In w. It is NaN outside the window, and where the series is not positive."""
        pieces = np.array_split(w, w.shape[1] // _POINTS_AT_ONCE + 1, axis=1)
        return np.concatenate([self._log_density(piece) for piece in pieces])

    def log_wall_factor(self, w: Array, sinks: bool = False) -> Array:
        """The log of the powers of the distance to the walls, that the series leave out."""
        logs = np.zeros(w.shape[1])
        for mesh, place in zip(self.meshes, w, strict=True):
            for side, end in enumerate(mesh.ends):
                if sinks or end.kind != OPEN:
                    share = np.abs(place - mesh.edges[-side]) / (2 * mesh.halves[-side])
                    logs += end.power * np.log(np.clip(share, 1e-308, 1.0))
        for _, _, near, shares, powers in self._on_uneven_walls(w):
            logs[near] += np.log1p(powers) + powers * np.log(np.maximum(shares, 1e-308))
        return logs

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

    def _log_density(self, w: Array) -> Array:
        elements, bases, inside = [], [], np.ones(w.shape[1], dtype=bool)
        for mesh, place in zip(self.meshes, w, strict=True):
            with np.errstate(over="ignore"):
                element, s = mesh.find(place)
            elements.append(element)
            bases.append(legendre.legvander(s, mesh.degree))
            inside &= (place > mesh.edges[0]) & (place < mesh.edges[-1])
        series = self.series[elements[0], elements[1]]
        values = (bases[0][:, None] @ series @ bases[1][:, :, None])[:, 0, 0]
        logs = np.log(np.where(inside & (values > 0), values, np.nan))
        return logs + self.log_wall_factor(w, sinks=True)

    @functools.cached_property
    def spread(self) -> tuple[Array, Array]:
        """The mean and the covariance in w of what is not absorbed."""
        first, second = self.meshes
        weights = ((np.abs(self.masses) + 1e-300) * np.outer(first.live, second.live)).ravel()
        w = self._nodes().reshape(2, -1)
        return np.average(w, 1, weights), np.cov(w, aweights=weights / weights.sum(), bias=True)

    @functools.cached_property
    def mode(self) -> Array:
        """The node with the most mass, of those that are not absorbed."""
        inside = self.masses * np.outer(*(mesh.live for mesh in self.meshes))
        return self._nodes().reshape(2, -1)[:, np.argmax(inside)]

    @property
    def log_peak(self) -> float:
        """The log density of a normal law with this spread and mass one, at its centre."""
        return -float(np.linalg.slogdet(2 * math.pi * self.spread[1])[1]) / 2

    def _nodes(self) -> Array:
        return np.array(np.meshgrid(*(mesh.nodes for mesh in self.meshes), indexing="ij"))

    def log_on_walls(self, w: Array, stuck: Mask) -> Array:
        """For points whose `stuck` coordinates are absorbed: the log density of the other state
        along that edge, or the log probability of a corner. It is NaN where that is not positive.
        """
        rows, stretch = [], np.zeros(w.shape[1])
        for mesh, axis, place, fixed in zip(
            self.meshes, self.problem.survey.axes, w, stuck, strict=True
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

    def log_stretch(self, w: Array) -> Array:
        """The log of the area in the states for a unit of area in w."""
        first, second = self.problem.survey.axes
        stretches = located(first, w[0])[3], located(second, w[1] + self.problem.shear * w[0])[3]
        with np.errstate(divide="ignore"):
            return np.log(stretches[0]) + np.log(stretches[1])

    def moments(self) -> tuple[Array, Array]:
        """The mean and the covariance of the states, walls included."""
        x, masses = self.states(self._nodes()).reshape(-1, 2), self.masses.ravel()
        # About a point far from the law, the small error in the total mass would show.
        centre = x[np.argmax(masses)]
        mean = centre + masses @ (x - centre)
        return mean, (x - mean).T * masses @ (x - mean)

    def wall_masses(self) -> Array:
        """The masses of the lower wall, the inside and the upper wall, by the same for x2."""
        parts = []
        for mesh in self.meshes:
            ends = np.eye(mesh.size)[[0, -1]] * ~mesh.live
            parts.append(np.array([ends[0], mesh.live, ends[1]]))
        return parts[0] @ self.masses @ parts[1].T


@dataclass(frozen=True)
class Solution:
    """The better of two marches, and the other, by which any value can be checked."""

    fine: Surface
    coarse: Surface
    error: float
    log_floor: float
    """The log density in w down to which they were compared."""


def solve(problem: Problem, tol: float, tail: float = BULK_TAIL, work: float = 5e7) -> Solution:
    """Relative errors are within `tol` wherever all but `tail` of the unabsorbed mass lies."""
    previous, tolerance, error = None, 0.5 * tol, math.inf
    for level, degree in enumerate(_DEGREES):
        effort = Effort(degree, tolerance, tail / 1.5**level, work)
        surface = Surface(problem, *march(problem, effort))
        if previous is not None:
            error, log_floor = _disagreement(surface, previous, tail)
            if error <= tol:
                return Solution(surface, previous, error, log_floor)
        previous, tolerance = surface, tolerance / 5
    raise problem.failure(f"its finest grids differ by {error:.1e}, against tol={tol:g}", error)


def _disagreement(fine: Surface, coarse: Surface, tail: float) -> tuple[float, float]:
    """The largest difference in the log density and in any probability, and the floor used."""
    first, second = fine.meshes
    errors = [abs(fine.masses.sum() - 1), *np.abs(fine.wall_masses() - coarse.wall_masses()).flat]
    corners = [m.edges[_shaped(k, m.edges, fine, coarse)][1:-1] for k, m in enumerate(fine.meshes)]
    errors.append(np.abs(_joint_cdf(fine, corners) - _joint_cdf(coarse, corners)).max())
    if fine.mass < _LEAST_MASS * tail / BULK_TAIL:
        return float(np.max(errors)), math.inf
    masses = np.abs(smoothed(fine.meshes, fine.masses)[np.ix_(first.live, second.live)])
    density = masses / np.outer(first.weights[first.live], second.weights[second.live])
    floor = level_with_mass_below(density, masses, tail * fine.mass)
    wanted = density >= floor
    wanted &= _off_walls(first, masses.sum(axis=1), tail * fine.mass)[:, None]
    wanted &= _off_walls(second, masses.sum(axis=0), tail * fine.mass)
    wanted &= np.outer(
        *(_shaped(k, m.nodes[m.live], fine, coarse) for k, m in enumerate(fine.meshes))
    )
    rows, columns = (
        old.densities_at(new.nodes[new.live])
        for old, new in zip(coarse.meshes, fine.meshes, strict=True)
    )
    ratios = on_both_axes(rows, coarse.masses, columns)[wanted] / density[wanted]
    errors.append(np.abs(ratios - 1).max())
    return float(np.max(errors)), math.log(floor)


def _off_walls(mesh: Mesh, marginal: Array, mass: float) -> Mask:
    """Which nodes lie beyond the strips that hold this little mass next to a wall."""
    keep = np.ones(marginal.size, dtype=bool)
    for side in range(2):
        if mesh.ends[side].kind == CLOSED:
            order = slice(None, None, 1 - 2 * side)
            keep[order] &= np.cumsum(marginal[order]) > mass
    return keep


def _shaped(index: int, v: Array, *surfaces: Surface) -> Mask:
    """Which points lie beyond the elements on uneven walls, whose shape has its own check."""
    keep = np.ones(v.size, dtype=bool)
    for mesh in (surface.meshes[index] for surface in surfaces):
        for side in mesh.uneven_sides:
            keep &= np.abs(v - mesh.edges[-side]) > 2.001 * mesh.halves[-side]
    return keep


def _joint_cdf(surface: Surface, points: list[Array]) -> Array:
    """On the grid of two arrays of w, with the walls' masses included."""
    first, second = map(Mesh.masses_below, surface.meshes, points)
    return on_both_axes(first, surface.masses, second)
