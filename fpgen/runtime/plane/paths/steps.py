"""Paths in the plane. Each step is taken by a scheme whose error has been measured for it.

The error is measured from the paths' outermost starts and from a central one, and measured again
when the paths have moved on, or the step or the coefficients have changed.
"""

import math
from collections.abc import Callable

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.plane.laws.transition import PlaneTransition
from fpgen.runtime.plane.model.axis import coordinate, inner_walls
from fpgen.runtime.plane.model.bound import PlaneModel
from fpgen.runtime.plane.model.handle import handle_of
from fpgen.runtime.plane.model.schedule import DEGREE, Schedule, Stretches
from fpgen.runtime.plane.paths import heun
from fpgen.runtime.plane.paths.chain import Chain

# A start that this many paths share is worth the solving of its law.
_PATHS_FOR_A_LAW = 20_000
_MOST_LAWS = 2_000
_CLEARANCE = 7.0
# A law that Heun's scheme finds hard takes about as long as this many substeps.
_SUBSTEPS_IN_A_LAW = 5e6


def draw_paths(
    model: PlaneModel, x0: Array, times: Array, tol: float, generator: np.random.Generator
) -> Array:
    """`x0` has a row for each path."""
    paths = np.empty((len(x0), times.size, 2))
    paths[:, 0] = x0
    if len(x0):
        walker = _Walker(model, times, tol, generator)
        v = model.starts(walker.geometry, x0)
        for k in range(1, times.size):
            v = walker.step(v, float(times[k - 1]), float(times[k]))
            paths[:, k] = walker.states(v)
    return paths


class _LawsAreCheaper(Exception):
    """The pilot gave up, since solving the law of each start would take less time."""


class _Walker:
    def __init__(
        self, model: PlaneModel, times: Array, tol: float, generator: np.random.Generator
    ) -> None:
        self._model, self._tol = model, tol
        self._times, self._generator = times, generator
        self.geometry = self._model.geometry(float(times[0]), float(times[-1]))
        self._handle = handle_of(self._model, self.geometry)
        self._walls = np.array([axis.walls for axis in self.geometry.axes])
        self._absorbing = np.array(self.geometry.kinds) == "absorbing"
        # The lattice has no diagonal jumps. With correlation, no wall can be reached.
        self._guarded = bool(np.isfinite(self._walls).any()) and self._model.correlation == 0
        self._schedule = Schedule(self._handle, float(times[-1] - times[0]), tol)
        self._measured: dict[tuple[object, ...], list[tuple[Array, float]]] = {}
        self._laws_can_be_solved = True

    def states(self, v: Array) -> Array:
        return np.stack([self.geometry.states(k, v[:, k]) for k in range(2)], axis=1)

    def step(self, v: Array, t0: float, t: float) -> Array:
        moving = np.asarray(~self._stuck(v).all(axis=1))
        if not moving.any():
            return v
        if moving.sum() >= _PATHS_FOR_A_LAW and (v == v[0]).all():
            return self._by_laws(v, t0, t)
        step = self._stretches(v[moving], t0, t)
        try:
            moved = self._by_schemes(v, moving, step, self._laws_can_be_solved)
        except _LawsAreCheaper:
            try:
                return self._by_laws(v, t0, t)
            except AccuracyError:
                self._laws_can_be_solved = False
                moved = self._by_schemes(v, moving, step, False)
                if not np.isfinite(moved).all():
                    raise
        return moved if np.isfinite(moved).all() else self._by_laws(v, t0, t)

    def _stretches(self, v: Array, t0: float, t: float) -> Stretches:
        knots = np.array([t0, *(jump for jump in self.geometry.jumps if t0 < jump < t), t])
        if not self._model.time_dependent:
            return Stretches(knots, 0)
        return self._schedule.stretches(v, knots)

    def _by_schemes(self, v: Array, moving: Mask, step: Stretches, thrifty: bool) -> Array:
        """NaN where neither converges."""
        moved, near, knots = v.copy(), moving & self._guarded, step.knots
        # A wall that cannot be reached may repel so strongly that no path comes near it.
        far = moving & self._is_clear_of_walls(v, knots) if self.geometry.reachable else moving
        try:
            if far.any():
                moved[far] = self._by_heun(v[far], step, v if thrifty else None)
                near &= ~far
        except heun.MetWall:
            pass  # then all take the lattice
        if near.any():
            moved[near] = self._by_chain(v[near], step)
        return moved

    def _stuck(self, v: Array) -> Mask:
        return ((v[:, :, None] == self._walls) & self._absorbing).any(axis=2)

    def _inside(self, v: Array) -> Array:
        """Moved off the walls, so that the coefficients can be evaluated."""
        return np.clip(v, *np.transpose([inner_walls(axis) for axis in self.geometry.axes]))

    def _motion(self, v: Array, knots: Array) -> tuple[Array, Array]:
        """How far the drift and the noise would carry each path in this step."""
        length, inner = knots[-1] - knots[0], self._inside(v)
        drift, noise, _ = self._model.motion_at(self.geometry, inner.T, knots[0] + length / 2)
        return drift.T * length, np.abs(noise.T) * math.sqrt(length)

    def _is_clear_of_walls(self, v: Array, knots: Array) -> Mask:
        shift, spread = self._motion(v, knots)
        lower = v + 2 * np.minimum(shift, 0) - _CLEARANCE * spread
        upper = v + 2 * np.maximum(shift, 0) + _CLEARANCE * spread
        return ((lower > self._walls[:, 0]) & (upper < self._walls[:, 1])).all(axis=1)

    def _by_heun(self, v: Array, step: Stretches, rivals: Array | None) -> Array:
        """It gives way to the laws of the starts `rivals`, if those are cheaper."""
        knots = step.knots
        fewest = (DEGREE + 1) * (knots.size - 1) if self._model.time_dependent else 2

        def measure(start: Array, least: float) -> float:
            work = math.inf if rivals is None else self._work_of_laws(rivals, knots[0])
            most = heun.affordable(work, len(v))
            count = heun.substeps_needed(
                self._handle, start, knots, self._tol, self._guarded, max(int(least), fewest), most
            )
            if math.isinf(count) and most < heun.MOST_SUBSTEPS:
                raise _LawsAreCheaper
            return count

        count = max(self._effort("heun", v, step, measure), fewest)
        if math.isinf(count):
            return np.full_like(v, np.nan)
        return heun.advance(
            self._handle, v, knots, math.ceil(count), self._guarded, self._generator
        )

    def _work_of_laws(self, v: Array, t0: float) -> float:
        """For all the steps to come, since a pilot may serve them all."""
        starts = len(np.unique(v[:, 0] + 1j * v[:, 1]))
        if starts > _MOST_LAWS:
            return math.inf
        return _SUBSTEPS_IN_A_LAW * starts * int((self._times > t0).sum())

    def _by_chain(self, v: Array, step: Stretches) -> Array:
        free = [
            v[~stuck, k] if not stuck.all() else v[:, k] for k, stuck in enumerate(self._stuck(v).T)
        ]
        typical = self._inside(np.array([np.median(values) for values in free]))
        chain = Chain(self._model, self.geometry, step.knots, typical)

        def measure(start: Array, least: float) -> float:
            return chain.refinement_needed(start, self._tol) / chain.coarsest_area**0.5

        # What carries over from one step to the next is the number of nodes in a unit of v.
        refinement = self._effort("chain", v, step, measure) * chain.coarsest_area**0.5
        if math.isinf(refinement):
            return np.full_like(v, np.nan)
        return chain.advance(v, refinement, self._generator)

    def _effort(
        self, scheme: str, v: Array, step: Stretches, measure: Callable[[Array, float], float]
    ) -> float:
        """The most that any start near these has needed, in a step like this one."""
        knots = step.knots
        length = knots[-1] - knots[0]
        octave = math.log2(length / (self._times[1] - self._times[0]))
        piece = np.searchsorted(self.geometry.jumps, knots[[0, -1]], "right").tolist()
        key = scheme, round(2 * octave), step.kind, *piece
        known = self._measured.setdefault(key, [])
        # Within a class of steps, Heun's needs grow with the length and the lattice's shrink.
        scale = length**2 if scheme == "heun" else length**-0.5
        candidates = self._outermost(v)
        radius = np.maximum(self._motion(candidates, knots)[1], 0.25 * np.ptp(v, axis=0))
        most = 0.0
        for start, reach, stuck in zip(candidates, radius, self._stuck(candidates), strict=True):
            nearby = [
                effort * scale
                for place, effort in known
                if (np.abs(place - start) <= reach).all()
                and not (self._stuck(place[None])[0] & ~stuck).any()
            ]
            if not nearby:
                nearby = [measure(start, most)]
                known.append((start, nearby[0] / scale))
            most = max(most, *nearby)
            if math.isinf(most):
                break
        return most * (1 - 1e-9)

    def _outermost(self, v: Array) -> Array:
        """A central start and the outermost ones, inside the domain and then along its edges."""
        stuck, starts = self._stuck(v), []
        for pattern in ((False, False), (True, False), (False, True)):
            if len(group := v[(stuck == pattern).all(axis=1)]):
                free = group[:, ~np.array(pattern)]
                gaps = np.abs(free - free.mean(axis=0)) / (free.std(axis=0) + 1e-300)
                starts.append(group[[gaps.sum(axis=1).argmin(), *free.argmin(0), *free.argmax(0)]])
        return np.concatenate(starts)

    def _by_laws(self, v: Array, t0: float, t: float) -> Array:
        """Solves the transition law of each distinct start."""
        starts, which = np.unique(self.states(v), axis=0, return_inverse=True)
        if len(starts) > _MOST_LAWS:
            raise AccuracyError(
                f"The step of {self._model.name} from t={t0:g} to t={t:g} needs a law solved for "
                f"each start to meet tol={self._tol:g}, and there are {len(starts):,} starts. Pass "
                f"at most {_MOST_LAWS:,} paths, a larger tol, or times that are closer together."
            )
        x = np.empty_like(v)
        for k, start in enumerate(starts):
            law, mine = PlaneTransition(self._model, start, t0, t, self._tol), which.ravel() == k
            x[mine] = law.draw(int(mine.sum()), self._generator)
        return np.stack([coordinate(self.geometry.axes[k], x[:, k]) for k in range(2)], axis=1)
