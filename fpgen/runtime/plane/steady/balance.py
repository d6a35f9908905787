"""Fits the meshes to the law that is in balance on them, until they hold it within the tolerance.

The operator, the meshes and the judge of them are those of a march, and so is the order in space.
The flow over the pass between two wells decides how they share the mass. So the tails are resolved
down to each pass, unless the well beyond it is too shallow to hold any mass that matters.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array, Indices, Mask
from fpgen.runtime.base.threads import stop_if_abandoned
from fpgen.runtime.plane.laws.mesh_surface import MeshSurface
from fpgen.runtime.plane.meshes.adapt import ErrorIndicators, lay_out, meshes_on, window_around
from fpgen.runtime.plane.meshes.adi import Stepper
from fpgen.runtime.plane.meshes.elements import OPEN
from fpgen.runtime.plane.meshes.error_norm import ErrorNorm, level_with_mass_below, smoothed
from fpgen.runtime.plane.meshes.mesh import ElementMesh, Meshes
from fpgen.runtime.plane.model.coordinates import from_states
from fpgen.runtime.plane.model.effort import DEEPEST_ON_MESHES, PlaneEffort
from fpgen.runtime.plane.model.problem import PlaneProblem
from fpgen.runtime.plane.steady.elimination import balanced
from fpgen.runtime.plane.steady.flow import PlaneFlow
from fpgen.runtime.plane.steady.wells import Wells, no_law


class BalanceControl(NamedTuple):
    first_reach: float = 4.0  # of the first window, in widths of the law
    first_size: float = 1.5  # of its elements, likewise
    first_barrier: float = 30.0  # it leaves out wells that are known to lie behind a higher one
    most_rounds: int = 60  # for one effort, each with a factorisation
    most_entries: float = 5e6  # of the operator; the factors of more take gigabytes
    most_ripple: float = 0.5  # of the mass; with more, a solution says nothing of where it lies
    strip: float = 0.05  # the share of the window, at an open end, by which a tail is judged
    crowded: float = 3e-4  # with more mass than this in a strip, the window is doubled
    widest: float = 1e5  # times the first window, beyond which a law counts as spreading for ever
    margin: float = 10.0  # a pass must lie this far above the mass that is not resolved
    deepening: float = 1e-4  # of the tail in one round, since ripple hides how deep a pass lies


_BALANCE = BalanceControl()


@dataclass(frozen=True)
class SteadyProblem(PlaneProblem):
    """Its origin is the first well, and its times mean nothing."""

    def failure(self, reason: str, error: float = math.inf, remedy: str = "") -> AccuracyError:
        return AccuracyError(
            f"The stationary law of {self.model!r} was not found to the tolerance: {reason}. "
            f"{remedy or 'Pass a larger tol, or use transition for the law at one time.'}",
            error,
        )


class BalancedSurface(MeshSurface):
    scheme = "spectral elements on two meshes, balanced by a sparse factorisation"


class Balance:
    """`stuck` has the side of a coordinate whose wall holds the whole law."""

    def __init__(
        self, problem: PlaneProblem, wells: Wells, stuck: Mapping[int, int], pilot: PlaneEffort
    ) -> None:
        self._problem, self._wells, self._stuck = problem, wells, stuck
        self._places = from_states(problem.coordinates, wells.states)
        flow, barriers, edges = PlaneFlow(problem.handle, stuck), wells.barriers[0], []
        near = self._places[:, (barriers < _BALANCE.first_barrier) | np.isinf(barriers)]
        widths = np.max([flow.widths(well) for well in near.T], axis=0)
        for k in range(2):
            reach, size = _BALANCE.first_reach * widths[k], _BALANCE.first_size * widths[k]
            window = window_around(problem, k, (near[k].min() - reach, near[k].max() + reach), 0.1)
            edges.append(
                lay_out(problem, k, window, np.sort(near[k]), np.full(near.shape[1], size))
            )
        self._first_spans = np.array([np.ptp(each) for each in edges])
        meshes, _, self._tail = self._settled(edges, pilot, pilot.tail)
        self._edges = [mesh.edges for mesh in meshes]
        self._deepening = self._tail / pilot.tail

    def surface(self, problem: PlaneProblem, effort: PlaneEffort) -> MeshSurface:
        """Every effort begins from the pilot's meshes, so that none depends on another."""
        tail = min(effort.tail, self._tail) if self._deepening < 1 else effort.tail
        return BalancedSurface(problem, *self._settled(self._edges, effort, tail)[:2])

    def _settled(
        self, edges: list[Array], asked: PlaneEffort, tail: float
    ) -> tuple[Meshes, Array, float]:
        """The meshes, the masses, and the tail to which they had to be resolved."""
        problem = self._problem
        for _ in range(_BALANCE.most_rounds):
            stop_if_abandoned()
            if tail < 0.1 * DEEPEST_ON_MESHES:
                raise problem.failure("its tails lie too deep")
            effort = replace(asked, tail=tail)
            meshes = meshes_on(problem, edges, effort.degree, problem.t0)
            masses = self._masses_on(meshes)
            if not np.abs(masses).sum() < 1 + _BALANCE.most_ripple:
                edges = [np.union1d(mesh.edges, mesh.edges[:-1] + mesh.halves) for mesh in meshes]
                continue
            strips = [_in_strips(mesh, masses, k) for k, mesh in enumerate(meshes)]
            if (wider := self._doubled(meshes, masses, strips)) is not None:
                edges = wider
                continue
            judged = self._judged(meshes, masses, strips, effort)
            if not (judged.spoilt or judged.strained):
                if (needed := self._tail_needed(meshes, masses, asked.tail, tail)) == tail:
                    return meshes, masses, tail
                tail = needed
                judged = self._judged(meshes, masses, strips, replace(asked, tail=tail))
            judged.spoilt = False  # there is no earlier law that the new meshes must hold too
            edges = judged.edges()
        raise problem.failure("no grid holds its density")

    def _judged(
        self, meshes: Meshes, masses: Array, strips: list[Array], effort: PlaneEffort
    ) -> ErrorIndicators:
        """Mass next to an open end counts as having left, since it may be on its way to a well."""
        problem, shown = self._problem, masses.copy()
        for index, side in np.ndindex(2, 2):
            if strips[index][side].sum() > effort.tail * effort.tolerance:
                np.moveaxis(shown, index, 0)[-side] = strips[index][side]
        error_norm = ErrorNorm(meshes, shown, effort)
        return ErrorIndicators(problem, error_norm, effort.allowed(1.0), problem.duration)

    def _held(self, meshes: Meshes) -> list[Mask]:
        """For each coordinate, the nodes on which the law can lie."""
        held = [mesh.live.copy() for mesh in meshes]
        for index, side in self._stuck.items():
            held[index][:] = False
            held[index][-side] = True
        return held

    def _nearest(self, meshes: Meshes) -> tuple[Mask, Indices]:
        """Which wells lie in the window, and rows of their nearest nodes among those held."""
        within = np.ones(self._places.shape[1], dtype=bool)
        nearest = []
        for mesh, held, w in zip(meshes, self._held(meshes), self._places, strict=True):
            within &= (w >= mesh.edges[0]) & (w <= mesh.edges[-1])
            nearest.append(np.abs(mesh.nodes[held] - w[:, None]).argmin(axis=1))
        return within, np.array(nearest)

    def _masses_on(self, meshes: Meshes) -> Array:
        shape = meshes[0].size, meshes[1].size
        nodes = np.arange(math.prod(shape)).reshape(shape)[np.ix_(*self._held(meshes))]
        within, nearest = self._nearest(meshes)
        pins = np.unique(nodes[tuple(nearest[:, within if within.any() else slice(1)])])
        stepper, width = Stepper(self._problem, meshes), meshes[0].degree + 2
        is_mixed = stepper.operator(self._problem.t0).cross.size > 0
        if nodes.size * width * (width if is_mixed else 2) > _BALANCE.most_entries:
            raise self._problem.failure("it needs too fine a grid")
        matrix = stepper.matrix(self._problem.t0)
        try:
            return balanced(matrix, nodes.ravel(), pins).reshape(shape)
        except RuntimeError:  # the factors are singular
            raise self._problem.failure("its noise is too weak to spread it over a grid") from None

    def _doubled(self, meshes: Meshes, masses: Array, strips: list[Array]) -> list[Array] | None:
        """Edges across a wider window, if the law presses hard against an open end."""
        edges, is_crowded = [], False
        for k, mesh in enumerate(meshes):
            window, span = mesh.edges[[0, -1]], float(np.ptp(mesh.edges))
            grows = strips[k].sum(axis=1) > _BALANCE.crowded
            if span > _BALANCE.widest * self._first_spans[k] and k not in self._stuck:
                raise self._too_wide(mesh, masses.sum(axis=1 - k))
            if k in self._stuck or not grows.any():
                edges.append(mesh.edges)
                continue
            lower, upper = window + span * grows * [-0.5, 0.5]
            wider = window_around(self._problem, k, (lower, upper), 0.0)
            places = np.concatenate([[lower], mesh.edges[:-1] + mesh.halves, [upper]])
            sizes = np.concatenate([[span], 2 * mesh.halves, [span]])
            edges.append(lay_out(self._problem, k, wider, places, sizes))
            is_crowded = True
        return edges if is_crowded else None

    def _too_wide(self, mesh: ElementMesh, marginal: Array) -> Exception:
        is_far = np.abs(mesh.nodes - mesh.nodes[np.argmin(mesh.weights)]) > 0.01 * np.ptp(
            mesh.edges
        )
        if marginal[is_far].sum() < 0.5:
            return self._problem.failure("its tails are too long")
        return no_law(
            self._problem.model,
            "its mass spreads for ever, since the drift does not bring it back fast enough",
        )

    def _tail_needed(self, meshes: Meshes, masses: Array, asked: float, tail: float) -> float:
        """A deeper tail, if a well that may matter is cut off from the law at this one."""
        held, (within, nearest) = self._held(meshes), self._nearest(meshes)
        plain = smoothed((meshes[0].layout, meshes[1].layout), masses)
        sizes = np.ascontiguousarray(np.abs(plain)[np.ix_(*held)])
        density = sizes / np.outer(meshes[0].weights[held[0]], meshes[1].weights[held[1]])
        level = level_with_mass_below(density, sizes, _BALANCE.margin * tail)
        islands, count = ndimage.label(density >= level, np.ones((3, 3)))
        weights = np.bincount(islands.ravel(), sizes.ravel(), count + 1)[1:]
        main = 1 + int(np.argmax(weights))
        is_linked = within & (islands[tuple(nearest)] == main)
        depths = self._wells.barriers[~is_linked][:, is_linked].min(axis=1, initial=np.inf)
        if not is_linked.any():  # the law lies round the wells, and not on them
            depths = self._wells.barriers.min(axis=1, where=self._wells.barriers > 0, initial=0)
        needed = asked * math.exp(-depths.max(initial=0.0))
        if weights.sum() - weights.max() > _BALANCE.margin * asked:
            needed = 0.0
        if needed >= tail:
            return tail
        if tail <= DEEPEST_ON_MESHES:
            raise self._problem.failure(
                "its wells are parted by too high a barrier to find how they share the mass"
            )
        return max(needed, tail * _BALANCE.deepening, DEEPEST_ON_MESHES)


def _in_strips(mesh: ElementMesh, masses: Array, index: int) -> Array:
    """For each end, the mass on each line in the outermost strip. It is zero on a wall."""
    inner = mesh.edges[[0, -1]] + _BALANCE.strip * np.ptp(mesh.edges) * np.array([1, -1])
    is_open = [[end.kind == OPEN] for end in mesh.ends]
    rows = np.array([mesh.nodes < inner[0], mesh.nodes > inner[1]]) & is_open
    return np.asarray(rows @ np.moveaxis(masses, index, 0))
