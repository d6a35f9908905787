"""The log density at any state: checked point by point, and solved again for far tails."""

import math

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.plane.axis import Array, Mask
from fpgen.runtime.plane.problem import Problem
from fpgen.runtime.plane.solution import BULK_TAIL, Solution, solve

TAILS = (BULK_TAIL, 1e-9, 1e-16)
"""The shares of the mass that successive solutions leave out."""

_DEEP_WORK = 3e7
_PROMISED_DEVIATIONS = 15.0
_POINTS_ON_A_RAY = 24
_LOG_TINY = -700.0


class Density:
    def __init__(self, problem: Problem, tol: float) -> None:
        self._problem, self._tol = problem, tol
        self.bulk = solve(problem, tol)
        self._deeper: dict[float, Solution | None] = {BULK_TAIL: self.bulk}

    def solution(self, tail: float) -> Solution | None:
        """None where that depth cannot be solved."""
        if tail not in self._deeper:
            tol = min(self._tol * -math.log(tail) / 2, 0.05)
            try:
                self._deeper[tail] = solve(self._problem, tol, tail, _DEEP_WORK)
            except AccuracyError:
                self._deeper[tail] = None
        return self._deeper[tail]

    def log_density(self, x: Array, remote: bool) -> tuple[Array, Mask]:
        """At rows of states, with a mask of the values that are promised but not confirmed.

        Without `remote`, a density too small to matter is extrapolated and not solved for.
        """
        result = np.where(np.isnan(x).any(axis=1), np.nan, -np.inf)
        doubtful = np.zeros(len(x), dtype=bool)
        lo, hi = self._problem.field.domain.T
        waiting = np.flatnonzero(((x >= lo) & (x <= hi) & np.isfinite(x)).all(axis=1))
        with np.errstate(invalid="ignore"):
            w = self.bulk.fine.coordinates(x[waiting])
        waiting, w = waiting[np.isfinite(w).all(axis=0)], w[:, np.isfinite(w).all(axis=0)]
        limits = self._move_off_walls(x[waiting], w)
        result[waiting] = np.where(limits < 0, np.inf, -np.inf)
        waiting, w = waiting[limits == 0], w[:, limits == 0]
        stretch = self.bulk.fine.log_stretch(w)

        solution, tails = self.bulk, list(TAILS[1:])
        while waiting.size:
            values, trusted = self._checked(solution, w, stretch)
            result[waiting] = values - stretch
            depth = values - solution.fine.log_peak
            again = ~trusted & (self._is_promised(w) if remote else values > self.bulk.log_floor)
            waiting, w, stretch, depth = waiting[again], w[:, again], stretch[again], depth[again]
            depth = depth[depth > math.log(TAILS[-1]) - 10]
            if not (depth.size and tails):
                break
            while len(tails) > 1 and math.log(tails[0]) > depth.max() + 3:
                tails.pop(0)
            if (deeper := self.solution(tails.pop(0))) is None:
                break
            solution = deeper
        doubtful[waiting] = True
        return result, doubtful

    def log_on_walls(self, x: Array, stuck: Mask) -> tuple[Array, Mask]:
        """The same along the edges and in the corners. `stuck` marks the absorbed coordinates."""
        w = self.bulk.fine.coordinates(x)
        off_walls = w.copy()
        self._move_off_walls(x, off_walls)
        w = np.where(stuck.T, w, off_walls)
        result, waiting = np.full(len(x), _LOG_TINY), np.arange(len(x))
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

    def _checked(self, solution: Solution, w: Array, stretch: Array) -> tuple[Array, Mask]:
        fine, coarse = solution.fine.log_density(w), solution.coarse.log_density(w)
        beyond = fine < self.bulk.log_floor
        allowed = self._tol * np.where(beyond, np.maximum(np.abs(fine - stretch) / 2, 1), 1)
        if solution is not self.bulk:
            allowed = self._tol * np.maximum(np.abs(fine - stretch), 1)
        # The density in w vanishes on most walls, and that does not put a point in the tail.
        resolved = fine - solution.fine.log_wall_factor(w) > solution.log_floor - 4
        trusted = resolved & (np.abs(fine - coarse) <= allowed)
        lost = ~(resolved & (np.abs(fine - coarse) < 0.1))
        fine[lost] = _extrapolated(solution, w[:, lost])
        return fine, trusted

    def _is_promised(self, w: Array) -> Mask:
        centre, covariance = self.bulk.fine.spread
        gaps = w - centre[:, None]
        return (gaps * np.linalg.solve(covariance, gaps)).sum(axis=0) < _PROMISED_DEVIATIONS**2

    def _move_off_walls(self, x: Array, w: Array) -> Array:
        """Returns the power with which the density of the states vanishes there, if not zero."""
        problem, powers = self._problem, np.zeros(len(x))
        for index, axis in enumerate(problem.survey.axes):
            mesh = self.bulk.fine.meshes[index]
            for side, wall in enumerate(axis.walls):
                if not (near := w[index] == wall).any():
                    continue
                gap = max(1e-12 * mesh.halves.min(), 4 * np.spacing(abs(wall)))
                w[index, near] += gap * (1 - 2 * side)
                on_wall = x[:, index] == axis.ends[side]
                others = w[1 - index, on_wall]
                clock, power = problem.t0 + problem.duration, np.ones(1)
                if problem.survey.kinds[index][side] != "absorbing":
                    power = problem.wall_powers(index, side, others, clock)
                power = (power + 1) / axis.orders[side] - 1
                powers[on_wall] += power * (abs(power) > 1e-7)
        return powers


def _extrapolated(solution: Solution, w: Array) -> Array:
    """Along the ray from the mode, by the parabola through the last stretch that is resolved."""
    surface = solution.fine
    if math.isinf(solution.log_floor):
        return np.fmax(surface.log_density(w), _LOG_TINY)
    mode = surface.mode[:, None]
    window = np.array([mesh.edges[[0, -1]] for mesh in surface.meshes])
    offsets = w - mode
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        exits = np.abs((np.where(offsets > 0, window[:, 1:], window[:, :1]) - mode) / offsets)
    exits = np.minimum(exits.min(axis=0), 1.0)

    def along(shares: Array) -> Array:
        places = mode[:, None] + offsets[:, None] * shares
        return surface.log_density(places.reshape(2, -1)).reshape(shares.shape)

    shares = np.linspace(0.01, 0.99, _POINTS_ON_A_RAY)[:, None] * exits
    reach = np.where(along(shares) > solution.log_floor, shares, shares[0]).max(axis=0)
    inner, middle, outer = np.fmax(
        along(np.array([[0.5], [0.75], [1.0]]) * reach), solution.log_floor - 4
    )
    slope = np.minimum(1.5 * outer - 2 * middle + 0.5 * inner, 0.0)
    bend = np.minimum(outer - 2 * middle + inner, 0.0)
    beyond = np.minimum(4 * (1 / reach - 1), 1e150)
    return outer + beyond * (slope + 0.5 * bend * beyond)
