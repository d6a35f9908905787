"""The density of one coordinate, as a sum over the lines of the other coordinate's mesh.

The sum is that mesh's own quadrature, and has its order. An absorbing edge is one of the lines.
"""

import math

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.plane.laws.mesh_surface import MeshSurface
from fpgen.runtime.plane.meshes.elements import ABSORBING, OPEN, carried_over
from fpgen.runtime.plane.meshes.mesh import ElementMesh
from fpgen.runtime.plane.model.coordinates import unsheared

_NEAREST = 1e-6
"""Of the element on a wall. Any nearer, each line's density is a pure power of the distance."""
_MOST_PARTS = 150
"""Of the other mesh, when it is cut up to follow a shear."""


class LineSums:
    """In the coordinate's own axis v."""

    def __init__(self, surface: MeshSurface, index: int) -> None:
        problem, self._index = surface.problem, index
        self._mesh, other = surface.meshes[index], surface.meshes[1 - index]
        w = surface.quadrature()[0].copy()
        surface.reshape_on_walls(w)
        is_held = np.isin(w[index], problem.geometry.axes[index].walls)
        masses = np.where(is_held.reshape(surface.masses.shape), 0.0, surface.masses)
        self._masses = np.ascontiguousarray(np.moveaxis(masses, index, 0))
        self._coordinates, self._shifts = problem.coordinates, np.zeros(other.size)
        if problem.coordinates.has_shear and problem.coordinates.sheared == index:
            other = self._follow_shear(other)
        self._masses[:, [-side for side in range(2) if other.ends[side].kind == OPEN]] = 0.0
        self.walls = [side for side in range(2) if self._mesh.ends[side].kind != OPEN]
        self._powers = {
            side: np.ones(other.size)
            if self._mesh.ends[side].kind == ABSORBING
            else problem.wall_powers(index, side, other.nodes)
            for side in self.walls
        }

    @property
    def edges(self) -> Array:
        """Between which the density is smooth, or nearly so."""
        weights = np.abs(self._masses).sum(axis=0)
        middle = float(np.average(self._shifts, weights=weights + 1e-300))
        outer = self._mesh.edges[[0, -1]] + [self._shifts.min(), self._shifts.max()]
        return np.union1d(self._mesh.edges + middle, outer)

    def nearest(self, side: int) -> float:
        """The distance from a wall within which `log_beside` is to be used."""
        return float(_NEAREST * 2 * self._mesh.halves[-side])

    def density(self, v: Array) -> Array:
        if not self._shifts.any():
            return self._on_lines(v).sum(axis=1)
        lines = zip(self._shifts.tolist(), self._masses.T, strict=True)
        return np.sum([self._mesh.densities_at(v - shift) @ line for shift, line in lines], axis=0)

    def log_beside(self, side: int, log_distance: Array) -> Array:
        """The log density at distances from a wall, which may be too small for a float."""
        nearest = self.nearest(side)
        heights = self._on_lines(self._mesh.edges[[-side]] + (1 - 2 * side) * nearest)[0]
        powers, heights = self._powers[side][heights != 0], heights[heights != 0]
        logs = np.log(np.abs(heights)) + np.outer(log_distance - math.log(nearest), powers)
        peaks = logs.max(axis=1, initial=-1e300)
        with np.errstate(all="ignore"):
            return np.asarray(peaks + np.log(np.exp(logs - peaks[:, None]) @ np.sign(heights)))

    def _on_lines(self, v: Array) -> Array:
        """With a row for each v. The element on an uneven wall holds only each line's mean, and
        gets the first two terms of the series at the wall, with the right value at its rim."""
        mesh = self._mesh
        heights = mesh.densities_at(v) @ self._masses
        for side in mesh.uneven_sides:
            wall, width = mesh.edges[-side], (2 - 4 * side) * mesh.halves[-side]
            shares, growth = (v[:, None] - wall) / width, 1 + self._powers[side]
            mean, rim = mesh.densities_at(wall + width * np.array([0.5, 1 + 1e-9])) @ self._masses
            with np.errstate(all="ignore"):
                second = np.clip(np.nan_to_num(rim / mean - growth), -growth / 2, 1.0)
                terms = growth * (1 - second / 2) + second * (growth / 2 + 1) * shares**2
                heights *= np.where(shares < 1, terms * shares ** (growth - 1), 1.0)
        return np.asarray(heights)

    def _follow_shear(self, other: ElementMesh) -> ElementMesh:
        """Cuts the other mesh up, until each of its elements slides by less than one of ours."""
        lengths = 2 * self._mesh.halves
        weights = np.abs(self._masses).sum(axis=1)[self._mesh.members].sum(axis=1) + 1e-300
        slides = np.abs(np.diff(self._shift_at(other.edges)))
        step = max(1 / np.average(1 / lengths, weights=weights) / 2, slides.sum() / _MOST_PARTS)
        parts = np.ceil(slides / step + 1e-9)
        parts[[-side for side in other.uneven_sides]] = 1
        marks = np.append(0, np.cumsum(parts))
        edges = np.interp(np.arange(marks[-1] + 1), marks, other.edges)
        finer, own = ElementMesh(edges, other.ends, other.degree), self._mesh.layout
        self._masses = carried_over((own, other.layout), (own, finer.layout), self._masses)
        self._shifts = self._shift_at(finer.nodes)
        return finer

    def _shift_at(self, others: Array) -> Array:
        w = np.array([np.zeros_like(others), others][:: 1 - 2 * self._index])
        return np.asarray(unsheared(self._coordinates, w)[self._index])
