"""The log density at any state: checked point by point, and solved again for far tails."""

import functools
import math

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.base.jit import compiled
from fpgen.runtime.base.threads import run_blocks
from fpgen.runtime.plane.laws.extrapolation import (
    LOG_TINY,
    NO_FAN,
    Fan,
    extrapolated,
    fan_of,
    on_fan,
)
from fpgen.runtime.plane.laws.solution import BULK_TAIL, PlaneSolution, SurfaceOf, solve
from fpgen.runtime.plane.model.axis import place_of
from fpgen.runtime.plane.model.bound import PARTLY_ABSORBING
from fpgen.runtime.plane.model.coordinates import Coordinates, on_curve
from fpgen.runtime.plane.model.effort import DEEPEST_ON_MESHES
from fpgen.runtime.plane.model.problem import PlaneProblem

TAILS = (BULK_TAIL, 1e-9, 1e-16)
"""The shares of the mass that successive solutions leave out."""

# These are solved only for the density at a point inside, since they can take many seconds.
_FAR_TAILS = (1e-24, 1e-36, DEEPEST_ON_MESHES, 1e-120, 1e-280)
_DEEP_WORK = 1.2e8
"""In nodes times steps: a minute or two."""
PROMISED_DEVIATIONS = 15.0
"""How far out `tol` covers the log density."""
_BLOCK = 2**13
"""Points in a thread's share. Its work arrays stay in the cache."""
_BELOW_THE_FLOOR = 4.0
"""In e-folds. So far below the level that was checked, two marches that agree are believed."""


class Density:
    def __init__(
        self, problem: PlaneProblem, tol: float, surface_of: SurfaceOf | None = None
    ) -> None:
        self._problem, self._tol, self._surface_of = problem, tol, surface_of
        self.bulk = solve(problem, tol, surface_of=surface_of)
        self._deeper: dict[float, PlaneSolution | None] = {BULK_TAIL: self.bulk}

    def solution(self, tail: float) -> PlaneSolution | None:
        """None where that depth cannot be solved."""
        if tail not in self._deeper:
            tol = min(self._tol * -math.log(tail) / 2, 0.05)
            try:
                self._deeper[tail] = solve(self._problem, tol, tail, _DEEP_WORK, self._surface_of)
            except AccuracyError:
                self._deeper[tail] = None
        return self._deeper[tail]

    def log_density(self, x: Array, remote: bool) -> tuple[Array, Mask]:
        """At rows of states, with a mask of the values that are promised but not confirmed.

        Without `remote`, a density too small to matter is extrapolated and not solved for.
        """
        result, doubtful = np.empty(len(x)), np.zeros(len(x), dtype=bool)
        bulk, fan = self.bulk, NO_FAN if remote else self._fan

        def fill(block: int) -> None:
            part = slice(block * _BLOCK, (block + 1) * _BLOCK)
            rows = np.array(x[part], order="C")
            w, stretch = _placed(self._problem.coordinates, rows)
            values = *bulk.fine.log_parts(w), bulk.coarse.log_density(w)
            _settle(*values, w, stretch, bulk.log_floor, self._tol, fan, result[part])

        run_blocks(fill, -(-len(x) // _BLOCK))
        if (waiting := np.flatnonzero(np.isnan(result))).size:
            result[waiting], doubtful[waiting] = self._unsettled(x[waiting], remote)
        return result, doubtful

    def _unsettled(self, x: Array, remote: bool) -> tuple[Array, Mask]:
        """The same for states on a wall, outside the domain or in the tails."""
        result = np.where(np.isnan(x).any(axis=1), np.nan, -np.inf)
        doubtful = np.zeros(len(x), dtype=bool)
        lo, hi = self._problem.model.domain.T
        waiting = np.flatnonzero(((x >= lo) & (x <= hi) & np.isfinite(x)).all(axis=1))
        with np.errstate(invalid="ignore"):
            w = self.bulk.fine.coordinates(x[waiting])
        waiting, w = waiting[np.isfinite(w).all(axis=0)], w[:, np.isfinite(w).all(axis=0)]
        limits = self._move_off_walls(x[waiting], w)
        result[waiting] = np.where(limits < 0, np.inf, -np.inf)
        waiting, w = waiting[limits == 0], w[:, limits == 0]
        stretch = self.bulk.fine.log_stretch(w)

        solution: PlaneSolution | None = self.bulk
        tails = [*TAILS[1:], *_FAR_TAILS]
        while waiting.size and solution is not None:
            values, trusted = self._checked(solution, w, stretch)
            result[waiting] = values - stretch
            depth = values - solution.fine.log_peak
            wanted = values > self.bulk.log_floor
            if remote:
                # A long tail is near in w although far in the states, and is worth solving too.
                wanted = _is_near(w, *self.bulk.fine.spread) | self._is_promised(x[waiting])
            again = ~trusted & wanted
            waiting, w, stretch = waiting[again], w[:, again], stretch[again]
            solution = self._reaching(depth[again].max(initial=-math.inf), tails)
        doubtful[waiting] = self._is_promised(x[waiting]) if remote else True
        return result, doubtful

    def log_on_walls(self, x: Array, stuck: Mask) -> tuple[Array, Mask]:
        """The same along the edges and in the corners. `stuck` marks the absorbed coordinates."""
        w = self.bulk.fine.coordinates(x)
        off_walls = w.copy()
        self._move_off_walls(x, off_walls)
        w = np.where(stuck.T, w, off_walls)
        result, waiting = np.full(len(x), LOG_TINY), np.arange(len(x))
        for tail in TAILS:
            if not waiting.size or (solution := self.solution(tail)) is None:
                break
            fine, coarse = (
                surface.log_on_walls(w[:, waiting], stuck[waiting].T)
                for surface in (solution.fine, solution.coarse)
            )
            close = np.abs(fine - coarse) < 0.5
            result[waiting] = np.where(close, fine, math.log(tail))
            waiting = waiting[~(np.abs(fine - coarse) <= self._tol * np.maximum(np.abs(fine), 1))]
        return result, np.isin(np.arange(len(x)), waiting)

    def _reaching(self, depth: float, tails: list[float]) -> PlaneSolution | None:
        """The next solution for a point at about this depth. `tails` keeps the deeper ones."""
        choices = [tail for tail in tails if math.log(tail) < depth + 3][:1]
        # The depth is an estimate, so the deepest that meshes can go is tried for some way beyond.
        limit = math.log(DEEPEST_ON_MESHES)
        if 1.5 * limit < depth + 3 <= limit and DEEPEST_ON_MESHES in tails:
            choices.append(DEEPEST_ON_MESHES)
        for tail in choices:
            if (solution := self.solution(tail)) is not None:
                tails[:] = [each for each in tails if each < tail]
                return solution
        return None

    @functools.cached_property
    def _fan(self) -> Fan:
        return fan_of(self.bulk)

    def _checked(self, solution: PlaneSolution, w: Array, stretch: Array) -> tuple[Array, Mask]:
        (fine, wall_factor), coarse = solution.fine.log_parts(w), solution.coarse.log_density(w)
        beyond = fine < self.bulk.log_floor
        allowed = self._tol * np.where(beyond, np.maximum(np.abs(fine - stretch) / 2, 1), 1)
        if solution is not self.bulk:
            allowed = self._tol * np.maximum(np.abs(fine - stretch), 1)
        # The density in w vanishes on most walls, and that does not put a point in the tail.
        resolved = fine - wall_factor > solution.log_floor - _BELOW_THE_FLOOR
        trusted = resolved & (np.abs(fine - coarse) <= allowed)
        lost = ~(resolved & (np.abs(fine - coarse) < 0.1))
        fine[lost] = extrapolated(solution, w[:, lost])
        return fine, trusted

    def _is_promised(self, x: Array) -> Mask:
        return _is_near(x.T, *self._moments)

    @functools.cached_property
    def _moments(self) -> tuple[Array, Array]:
        return self.bulk.fine.moments()

    def _move_off_walls(self, x: Array, w: Array) -> Array:
        """Returns the power with which the density of the states vanishes there, if not zero."""
        problem, powers = self._problem, np.zeros(len(x))
        for index, axis in enumerate(problem.geometry.axes):
            for side, wall in enumerate(axis.walls):
                if not (near := w[index] == wall).any():
                    continue
                gap = max(1e-12 * self.bulk.fine.finest, 4 * np.spacing(abs(wall)))
                w[index, near] += gap * (1 - 2 * side)
                on_wall = x[:, index] == axis.ends[side]
                others = w[1 - index, on_wall]
                kind, power = problem.geometry.kinds[index][side], np.ones(1)
                if kind != "absorbing":
                    power = problem.wall_powers(index, side, others)
                if kind == PARTLY_ABSORBING:
                    power[problem.holds(index, side, others)] = 1.0
                power = (power + 1) / axis.orders[side] - 1
                powers[on_wall] += power * (abs(power) > 1e-7)
        return powers


def _is_near(points: Array, centre: Array, covariance: Array) -> Mask:
    """Whether each column lies within the promised deviations, by Mahalanobis's distance."""
    first, second = points - centre[:, None]
    with np.errstate(all="ignore"):
        slope = covariance[0, 1] / covariance[0, 0]
        rest = covariance[1, 1] - slope * covariance[0, 1]
        squares = first**2 / covariance[0, 0] + (second - slope * first) ** 2 / rest
    return squares < PROMISED_DEVIATIONS**2


@compiled
def _placed(coordinates: Coordinates, x: Array) -> tuple[Array, Array]:
    """Rows of w, and the log of the area for a unit of w. A state that is not inside gives NaN."""
    w, stretch = np.empty((2, len(x))), np.empty(len(x))
    axes, own, by_axis, by_state, curve = coordinates
    for n in range(len(x)):
        w[0, n], slope1 = place_of(axes[0], x[n, 0])
        w[1, n], slope2 = place_of(axes[1], x[n, 1])
        w[own, n] -= by_axis * w[1 - own, n] + by_state * x[n, 1 - own]
        w[own, n] -= on_curve(curve, w[1 - own, n])[0] if curve.size else 0.0
        area = slope1 * slope2
        stretch[n] = 0.0 if area == 1.0 else math.log(area) if 1e-300 < area < 1e300 else math.nan
    return w, stretch


@compiled
def _settle(
    fine: Array,
    wall_factor: Array,
    coarse: Array,
    w: Array,
    stretch: Array,
    log_floor: float,
    tol: float,
    fan: Fan,
    result: Array,
) -> None:
    """Takes each value that `Density._checked` would trust, or that the fan finds negligible.

    It leaves NaN for the others.
    """
    for n in range(result.size):
        value = fine[n]
        allowed = tol * max(abs(value - stretch[n]) / 2, 1.0) if value < log_floor else tol
        is_resolved = value - wall_factor[n] > log_floor - _BELOW_THE_FLOOR
        if not (is_resolved and abs(value - coarse[n]) <= min(allowed, 0.1)):
            if not (value < log_floor and is_resolved and abs(value - coarse[n]) < 0.1):
                value = on_fan(fan, w[0, n], w[1, n])
            if not (fan.rays.size and value < log_floor):
                value = math.nan
        result[n] = value - stretch[n]
