"""The mean of a user's function under a law in the plane, edges and corners included."""

import functools
from collections.abc import Callable

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.cubature import midpoints, plane_mean
from fpgen.runtime.plane.laws.density import TAILS, Density
from fpgen.runtime.plane.laws.log_surface import on_meshes
from fpgen.runtime.plane.laws.mesh_surface import MeshSurface
from fpgen.runtime.plane.meshes.mesh import ElementMesh

_BATCH = 32
"""The cost of `masses_below` is quadratic in the number of its points."""


def expectation(density: Density, f: Callable[[Array], Array], tol: float) -> float:
    """From the first solution whose tails reach far enough for it."""
    for tail in TAILS:
        if (solution := density.solution(tail)) is None:
            break
        surface = on_meshes(solution.fine)
        walls = np.array([axis.walls for axis in surface.problem.geometry.axes])
        edges = [mesh.edges for mesh in surface.meshes]
        cells = functools.partial(_cells, surface)
        is_open, is_deepest = surface.window != walls, tail == TAILS[-1]
        value, settled = plane_mean(f, cells, edges, is_open, tail, tol, is_deepest)
        # A function that is zero all over the bulk may still have a mean, from further out.
        if settled and (value != 0 or is_deepest):
            return value
    raise AccuracyError(
        "The mean of f is infinite, or is decided by tails too far out to solve, or f is too "
        "rough to integrate. Pass a function that is bounded, or average it over a sample."
    )


def _cells(surface: MeshSurface, edges: list[Array]) -> tuple[Array, Array]:
    first, second = map(_cell_rows, surface.meshes, edges)
    masses = first @ surface.masses @ second.T
    w = np.array(np.meshgrid(*map(midpoints, edges), indexing="ij")).reshape(2, -1)
    on_walls = w.copy()
    surface.reshape_on_walls(w)
    w = np.where(
        (on_walls == surface.window[:, :1]) | (on_walls == surface.window[:, 1:]), on_walls, w
    )
    # Rounding leaves a trace of mass on an end that holds none, where f may be infinite.
    for axis, mesh in enumerate(surface.meshes):
        np.moveaxis(masses, axis, 0)[[0, -1]] *= ~mesh.live[[0, -1], None]
    return masses, surface.states(w).reshape(*masses.shape, 2)


def _cell_rows(mesh: ElementMesh, edges: Array) -> Array:
    """For each cell, the row that takes node masses to its mass."""
    parts = [mesh.masses_below(edges[k : k + _BATCH]) for k in range(0, edges.size, _BATCH)]
    return np.diff(np.vstack([*(part[:-1] for part in parts), parts[-1][-1]]), axis=0, prepend=0.0)
