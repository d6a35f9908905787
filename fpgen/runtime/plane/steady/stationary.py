"""The stationary law of a 2-D diffusion, or the reason why it does not have exactly one."""

from dataclasses import replace

import numpy as np

from fpgen.errors import ModelError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.plane.laws.density import Density
from fpgen.runtime.plane.laws.mesh_surface import MeshSurface
from fpgen.runtime.plane.laws.solution import BULK_TAIL
from fpgen.runtime.plane.laws.transition import PlaneTransition
from fpgen.runtime.plane.meshes.adapt import meshes_on
from fpgen.runtime.plane.model.bound import PlaneModel
from fpgen.runtime.plane.model.coordinates import Coordinates, sheared
from fpgen.runtime.plane.model.effort import PlaneEffort, efforts_for
from fpgen.runtime.plane.model.problem import PlaneProblem, problem_from
from fpgen.runtime.plane.steady.balance import Balance, BalancedSurface, SteadyProblem
from fpgen.runtime.plane.steady.flow import PlaneFlow
from fpgen.runtime.plane.steady.wells import wells_of

_PILOT_TOL = 1e-2
"""The first meshes are found at this tolerance, where each round is cheap."""
_THIN = 0.9
"""A law with a stronger correlation than this is a thin diagonal, which would need many nodes."""


class PlaneStationary(PlaneTransition):
    """To whatever asks, it is the law from its first well after an infinite time."""

    def __init__(self, model: PlaneModel, tol: float) -> None:
        geometry = model.geometry(0.0, 1.0)
        plain = SteadyProblem(model, geometry, Coordinates(geometry.axes), np.zeros(2), 0.0, 1.0)
        self._stuck = stuck = _final_walls(plain)
        wells = wells_of(model, {}, drains=bool(stuck))  # it raises if some paths get away
        if len(stuck) == 1:
            wells = wells_of(model, stuck, drains=False)
        for index, side in stuck.items():
            wells.states[:, index] = model.domain[index, side]
        self.model, self.x0, self.t0, self.t, self.tol = model, wells.states[0], 0.0, np.inf, tol
        if len(stuck) == 2:
            self.problem = plain
            self.density = Density(plain, tol, self._in_the_corner)
        else:
            self.problem = _posed(plain, self.x0, tol)
            pilot = efforts_for(_PILOT_TOL, BULK_TAIL, np.inf)[0]
            balance = Balance(self.problem, wells, stuck, pilot)
            self.density = Density(self.problem, tol, balance.surface)

    def __repr__(self) -> str:
        return f"the stationary law of {self.model!r}"

    def logpdf(self, x: Array, remote: bool = True) -> Array:
        if self._stuck:
            return np.where(np.isnan(x).any(axis=-1), np.nan, -np.inf)
        return super().logpdf(x, remote)

    def _in_the_corner(self, problem: PlaneProblem, effort: PlaneEffort) -> MeshSurface:
        edges = [
            np.sort(axis.walls[self._stuck[k]] + (1 - 2 * self._stuck[k]) * np.linspace(0, 0.1, 4))
            for k, axis in enumerate(problem.geometry.axes)
        ]
        meshes = meshes_on(problem, edges, effort.degree, problem.t0)
        masses = np.zeros([mesh.size for mesh in meshes])
        masses[-self._stuck[0], -self._stuck[1]] = 1.0
        return BalancedSurface(problem, meshes, masses)


def _posed(plain: SteadyProblem, well: Array, tol: float) -> SteadyProblem:
    """With a shear along the law if that is thin, and otherwise with that of a transition."""
    v = plain.model.starts(plain.geometry, well)
    posed = problem_from(plain.model, well, 0.0, 1.0, tol)
    coordinates, covariance = posed.coordinates, PlaneFlow(plain.handle, {}).covariance(v)
    if covariance is not None and covariance[0, 1] ** 2 > _THIN**2 * np.diag(covariance).prod():
        follows_kinks = posed.geometry is not plain.geometry
        for index in filter(plain.geometry.can_shear, () if follows_kinks else (0, 1)):
            slope = float(covariance[0, 1] / covariance[1 - index, 1 - index])
            coordinates = Coordinates(plain.geometry.axes, index, slope)
    return replace(
        plain, geometry=posed.geometry, coordinates=coordinates, origin=sheared(coordinates, v)
    )


def _final_walls(problem: PlaneProblem) -> dict[int, int]:
    """The side of each coordinate that ends on a wall for good."""
    model, kinds = problem.model, problem.geometry.kinds
    absorbing = [(k, side) for k in range(2) for side in range(2) if kinds[k][side] == "absorbing"]
    absorbing += [pair for corner in problem.corners for pair in enumerate(corner)]
    for k in range(2):
        if {(k, 0), (k, 1)} <= set(absorbing):
            raise ModelError(
                f"{model!r} has more than one stationary law: {model.kernels.states[k]} can be "
                "absorbed at either of its ends, so where a path stays depends on its start. Use "
                "transition at a late time, and its regions, for the probability of each."
            )
    return dict(absorbing)
