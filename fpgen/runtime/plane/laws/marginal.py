"""The law of one coordinate of a law in the plane.

The log of its density (`line_sums.py`) is interpolated as that of any 1-D law is, in a coordinate z
that sends the walls to infinity. That is done for both of the solutions that the plane's check
compared, so each value is checked too.
"""

import dataclasses
import math
from typing import Any, cast

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.base.diagnostics import Diagnostics
from fpgen.runtime.line.interpolant import Interpolant, cells_of, log_density
from fpgen.runtime.line.interpolated_law import InterpolatedLaw
from fpgen.runtime.line.mapping import coordinates, mapping_at
from fpgen.runtime.line.march.result import BULK_DEPTH
from fpgen.runtime.line.march.run import LineSolution
from fpgen.runtime.line.solution import PROMISED_DEPTH
from fpgen.runtime.line.steady.tabulation import solution_of, tabulated
from fpgen.runtime.line.tails import Tail
from fpgen.runtime.model.bound import BoundModel
from fpgen.runtime.plane.laws.density import PROMISED_DEVIATIONS, TAILS
from fpgen.runtime.plane.laws.line_sums import LineSums
from fpgen.runtime.plane.laws.log_surface import on_meshes
from fpgen.runtime.plane.laws.solution import PlaneSolution
from fpgen.runtime.plane.laws.surface import INSIDE, Surface
from fpgen.runtime.plane.laws.transition import PlaneTransition
from fpgen.runtime.plane.model.axis import Axis, states_at
from fpgen.runtime.plane.model.effort import DEEPEST_ON_MESHES

_TOWARDS_A_WALL = np.append(np.arange(1.0, 16.0, 2.0), np.geomspace(20.0, 1e9, 27))
"""First edges in z. The mass next to a wall that nearly holds it lies as far out as the last."""
_SHARE_OF_TOL = 0.02
"""For the interpolation."""
_FAR_TAILS = 1e-24, 1e-36, DEEPEST_ON_MESHES
"""Solved only for `logpdf`, since they can take many seconds."""
_RESOLVED = 0.1
"""Of the tail that a solution was asked for: the least mass beyond a point that is trusted."""
_ON_THE_WALL = np.array([100.0, 200.0])
"""In e-folds of distance, at which the density shows its power."""


class _OneState(BoundModel):
    """The model in the plane, with the domain of one of its states."""

    def __init__(self, model: BoundModel, index: int) -> None:
        super().__init__(model.kernels, model.values)
        self.domain = tuple(model.box[index].tolist())


class PlaneMarginal(InterpolatedLaw):
    _rim = TAILS[-1]

    def __init__(self, law: PlaneTransition, index: int) -> None:
        self._law, self._index, self._axis = law, index, law.problem.geometry.axes[index]
        lo, hi = self._axis.ends
        self._holding = [end for end in (lo, hi) if any(key[index] == end for key in law.regions)]
        bulk = law.density.bulk.fine
        origin = bulk.states(bulk.mode[:, None])[0, index]
        if math.isfinite(lo) or math.isfinite(hi):
            origin = lo + self._axis.scale if lo > -math.inf else hi - 1.0
        self._mapping = mapping_at(lo, hi, float(origin))
        self._tables: dict[float, tuple[LineSolution, Interpolant] | None] = {}
        on_walls = self._masses(bulk)
        is_stuck = abs(on_walls[INSIDE]) < 1e-12 and min(on_walls[0], on_walls[2]) < 1e-12
        stuck_on = (lo, hi)[int(on_walls[2] > on_walls[0])] if is_stuck else None
        # Of a model on the line, a law that is not marched needs the domain alone.
        super().__init__(cast(Any, _OneState(law.model, index)), cast(Any, None), law.tol, stuck_on)

    @property
    def atoms(self) -> dict[float, float]:
        masses = dict(zip(self.domain, self._atoms, strict=True))
        return {end: masses[end] for end in self._holding}

    @property
    def diagnostics(self) -> Diagnostics:
        whole = self._law.diagnostics
        error = whole.error if self.is_stuck else self.solution().error
        return Diagnostics(whole.scheme, whole.nodes, whole.steps, error, self.tol)

    def logpdf(self, x: Array, remote: bool = True) -> Array:
        result, (lo, hi) = np.where(np.isnan(x), np.nan, -np.inf), self.domain
        if self.is_stuck:
            return result
        inside = (x > lo) & (x < hi)
        result[inside] = self._checked_logpdf(x[inside], remote)
        for side, end in enumerate(self.domain):
            if math.isfinite(end) and (x == end).any():
                z = (2 * side - 1) * _ON_THE_WALL
                near, nearer = (
                    log_density(self.solution().interpolant, z) - _in_logs(self._axis, z)[1]
                )
                result[x == end] = near if abs(nearer - near) < 1e-4 else (nearer - near) * np.inf
        return result

    def _checked_logpdf(self, x: Array, remote: bool) -> Array:
        """`pdf` takes the first solution, and `logpdf` the first whose two tables agree."""
        z, stretch = coordinates(self._mapping, x)
        result, waiting = log_density(self.solution().interpolant, z), np.arange(x.size)
        if not remote:
            return np.asarray(result - stretch)
        for tail in (*TAILS, *_FAR_TAILS):
            if not waiting.size or (tables := self._tables_at(tail)) is None:
                break
            result[waiting] = fine = log_density(tables[0].interpolant, z[waiting])
            coarse = log_density(tables[1], z[waiting])
            beyond = ~_within(z[waiting], self.solution().bulk)
            allowed = self.tol * np.maximum(beyond * np.abs(fine - stretch[waiting]), 1)
            known = _within(z[waiting], tables[0].trusted) & (np.abs(fine - coarse) <= allowed)
            waiting = waiting[~known & self._is_promised(x[waiting])]
        if waiting.size:
            raise AccuracyError(
                f"The log density at {waiting.size} of these points, such as {x[waiting[0]]:g}, "
                f"lies too far out in the tails of a marginal of {self._law!r} to be solved to "
                f"tol={self.tol:g}. Leave those points out, or use pdf."
            )
        return np.asarray(result - stretch)

    def _is_promised(self, x: Array) -> Mask:
        mean, covariance = self._law.density.bulk.fine.moments()
        reach = PROMISED_DEVIATIONS**2 * covariance[self._index, self._index]
        return np.asarray((x - mean[self._index]) ** 2 < reach)

    def _solve(self, depth: float) -> LineSolution:
        """The three depths of a 1-D law stand for the three tails of one in the plane."""
        level = int(depth > BULK_DEPTH) + int(depth >= PROMISED_DEPTH)
        return next(found[0] for k in range(level, -1, -1) if (found := self._tables_at(TAILS[k])))

    def _masses(self, surface: Surface) -> Array:
        return np.asarray(surface.wall_masses().sum(axis=1 - self._index))

    def _tables_at(self, tail: float) -> tuple[LineSolution, Interpolant] | None:
        """From the better solution and from the other. None where that depth cannot be solved."""
        if tail not in self._tables:
            solution = self._law.density.solution(tail)
            self._tables[tail] = None if solution is None else self._tabulated(solution, tail)
        return self._tables[tail]

    def _tabulated(self, solution: PlaneSolution, tail: float) -> tuple[LineSolution, Interpolant]:
        lower, mass, upper = np.clip(self._masses(solution.fine), 0.0, 1.0).tolist()
        floor = max(mass, 1e-300) * solution.leak
        sums = [LineSums(on_meshes(each), self._index) for each in (solution.fine, solution.coarse)]
        (fine, coarse), walls = (self._table(each, floor) for each in sums), sums[0].walls
        cells = cells_of(fine)
        error = abs(cells.cumulative[-1] * math.exp(cells.log_scale) - mass)
        if not error <= self.tol:
            raise AccuracyError(
                f"A marginal of {self._law!r} misses its mass by {error:.1e}, against "
                f"tol={self.tol:g}. Use the draws from sample in its place.",
                error,
            )
        tails = Tail(fine, 0), Tail(fine, 1)
        bulk, resolved = (
            [float(each.point(np.array([each.log_total + math.log(share)]))[0]) for each in tails]
            for share in (TAILS[0], _RESOLVED * tail)
        )
        # Both solutions cut an open tail short alike, so their difference does not show it.
        lowest, highest = ((2 * k - 1) * math.inf if k in walls else resolved[k] for k in (0, 1))
        law = dataclasses.replace(
            solution_of(self._mapping, fine, max(error, solution.error), self.tol),
            atoms=(lower, upper),
            bulk=(bulk[0], bulk[1]),
            trusted=(lowest, highest),
        )
        return law, coarse

    def _table(self, sums: LineSums, floor: float) -> Interpolant:
        axis, origin = self._axis, self._mapping.origin

        def logs_at(z: Array) -> Array:
            if math.isinf(axis.ends[0]) and math.isinf(axis.ends[1]):
                return np.log(sums.density(origin + z))
            sides, log_stretch, log_shares = _in_logs(axis, z)
            orders = np.take(axis.orders, sides)
            log_gaps = np.where(np.isinf(orders), np.inf, np.log(orders) + log_shares / orders)
            middle = axis.middle if math.isfinite(axis.middle) else 0.0
            v = np.where(np.isinf(orders), middle, np.take(axis.walls, sides))
            v += (1 - 2 * sides) * np.where(np.isinf(orders), log_shares, np.exp(log_gaps))
            logs = np.log(sums.density(np.clip(v, -1e300, 1e300)))
            for side in sums.walls:
                near = (sides == side) & (log_gaps < math.log(sums.nearest(side)))
                logs[near] = sums.log_beside(side, log_gaps[near])
            return np.asarray(
                logs + log_stretch - math.log(axis.scale) - (1 - 1 / orders) * log_shares
            )

        x = states_at(axis, sums.edges)
        edges = coordinates(self._mapping, x[(x > axis.ends[0]) & (x < axis.ends[1])])[0]
        for side in sums.walls:
            edges = np.append(
                edges, edges[edges.argsort()[-side]] + (2 * side - 1) * _TOWARDS_A_WALL
            )
        return tabulated(logs_at, np.unique(edges), _SHARE_OF_TOL * self.tol, floor, sums.walls)


def _in_logs(axis: Axis, z: Array) -> tuple[Any, Array, Array]:
    """The nearer end, log(dx/dz), and the log of the distance to that end, in the axis's scale."""
    lo, hi = axis.ends
    if math.isinf(hi - lo):
        side = int(math.isinf(lo))
        return np.full(z.shape, side), (1 - 2 * side) * z, (1 - 2 * side) * z
    spare = np.log1p(np.exp(-np.abs(z)))
    return (
        (z > 0).astype(int),
        math.log(hi - lo) - np.abs(z) - 2 * spare,
        math.log(2) - np.abs(z) - spare,
    )


def _within(z: Array, ends: tuple[float, float]) -> Mask:
    return (z >= ends[0]) & (z <= ends[1])
