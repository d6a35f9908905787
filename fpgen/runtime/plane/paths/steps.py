"""The steps of paths in the plane that the series cannot take: at walls, across kinks, and with
degenerate noise.

They are taken in substeps, or else drawn from solved laws. The substeps' error is measured from the
paths' outermost starts and from a central one, and measured again when the paths have moved on, or
the step or the coefficients have changed.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.plane.laws.transition import PlaneTransition
from fpgen.runtime.plane.model.axis import inner_walls
from fpgen.runtime.plane.model.bound import HOLDING_POWER, PlaneModel
from fpgen.runtime.plane.model.coordinates import Coordinates, to_states
from fpgen.runtime.plane.model.handle import coefficients_of
from fpgen.runtime.plane.model.schedule import DEGREE, Schedule, Stretches
from fpgen.runtime.plane.paths.features import substeps_for_features
from fpgen.runtime.plane.paths.pilot import MOST_SUBSTEPS, Substepper
from fpgen.runtime.plane.paths.substeps import PathWall

_PATHS_FOR_A_LAW = 20_000
"""A start that this many paths share is worth the solving of its law."""
_MOST_LAWS = 2_000
"""Some minutes of solving."""
_SUBSTEPS_IN_A_LAW = 1e7
"""Of one path. They take about as long as the law of a step that they find hard."""
_PATHS_IN_A_PILOT = 2e4
"""What the pilots of one step cost, as a number of paths."""
_RETRIES = 3
"""Each has substeps eight times shorter. A path that fails all is drawn from a solved law."""
_ALONG_A_WALL = np.outer([-1, 1], np.geomspace(1e-3, 1e3, 40)).ravel()
"""Offsets in v from a path, at which a wall's drift is compared."""


class _Measured(NamedTuple):
    start: Array
    length: float
    substeps: float


class HardSteps:
    def __init__(
        self, model: PlaneModel, times: Array, tol: float, generator: np.random.Generator
    ) -> None:
        self._model, self._tol = model, tol
        self._times, self._generator = times, generator
        self.geometry = model.geometry(float(times[0]), float(times[-1]))
        self._handle = model.handle(Coordinates(self.geometry.axes))
        self._places = np.array([axis.walls for axis in self.geometry.axes])
        self._inner = np.array([inner_walls(axis) for axis in self.geometry.axes])
        self._absorbs = np.array(self.geometry.kinds) == "absorbing"
        self._measured: dict[tuple[object, ...], list[_Measured]] = {}

    def is_worth_a_law(self, x0: Array) -> bool:
        return len(x0) >= _PATHS_FOR_A_LAW and bool((x0 == x0[0]).all())

    def paths(self, x0: Array, times: Array) -> Array:
        paths = np.empty((len(x0), times.size, 2))
        paths[:, 0] = x0
        for k, (t0, t) in enumerate(itertools.pairwise(times.tolist())):
            paths[:, k + 1] = self.finish(paths[:, k], np.full(len(x0), t0), t0, t)
        return paths

    def finish(self, x: Array, clocks: Array, t0: float, t: float) -> Array:
        """The states at `t` of paths that are at `x` at their own `clocks`, in a step from `t0`."""
        v, moved = self._model.starts(self.geometry, x), x.copy()
        stuck = self._stuck(v)
        if not (moving := ~stuck.all(axis=1)).any():
            return moved
        v, x, clocks = v[moving], x[moving], clocks[moving]
        step = self._stretches(v, t0, t)
        stepper, order = self._stepper(v, step.knots)
        count = self._count(stepper, order, v, step, self._most_substeps(x))
        if math.isinf(count):
            moved[moving] = self._by_laws(x, clocks, t)
            return moved
        ends, waiting = np.empty_like(v), np.arange(len(v))
        # The pilots met no overflow in thousands of paths, so taking the rare one that does again
        # changes the law by less than their error.
        for retry in range(_RETRIES):
            finer = math.ceil(count) * 8**retry
            ends[waiting] = stepper.advance(v[waiting], clocks[waiting], finer, self._generator)
            if not (waiting := np.flatnonzero(~np.isfinite(ends).all(axis=1))).size:
                moved[moving] = to_states(self._handle.coordinates, self._released(ends, t).T)
                return moved
            if waiting.size > 3 + self._tol * len(v) / 4:
                break
        moved[moving] = self._by_laws(x, clocks, t)
        return moved

    @functools.cached_property
    def _schedule(self) -> Schedule:
        return Schedule(self._model.variation, self._handle, self._tol)

    def _stretches(self, v: Array, t0: float, t: float) -> Stretches:
        knots = np.array([t0, *(jump for jump in self.geometry.jumps if t0 < jump < t), t])
        if not self._model.time_dependent:
            return Stretches(knots, 0)
        return self._schedule.stretches(v, knots)

    def _stuck(self, v: Array) -> Mask:
        return ((v[:, :, None] == self._places) & self._absorbs).any(axis=2)

    def _stepper(self, v: Array, knots: Array) -> tuple[Substepper, float]:
        """With its weak order, which is less than 1 where a Bessel process of dimension below 2
        keeps a correlation on its wall: its moves there get that wrong, for a share h^(dimension/2)
        of the time."""
        walls, order, clock = [], 1.0, float(knots[[0, -1]].mean())
        inside = np.clip(v[:: len(v) // 64 + 1], *self._inner.T).T
        for index, side in itertools.product(range(2), repeat=2):
            place, inner = self._places[index, side].item(), self._inner[index, side].item()
            absorbs, powers = bool(self._absorbs[index, side]), np.zeros(1)
            if math.isfinite(place):
                others = np.append(inside[1 - index], inside[1 - index, 0] + _ALONG_A_WALL)
                powers = self._model.wall_power(self.geometry, index, side, others, clock)
            is_curved = math.isfinite(place) and self.geometry.axes[index].orders[side] != 1.0
            is_singular = is_curved or bool(np.abs(powers).max() > 1e-9)
            is_uneven = self._model.time_dependent or bool(np.ptp(powers) > 1e-12)
            walls.append(PathWall(place, inner, absorbs, is_singular, is_uneven, 1.0 - 2 * side))
            if is_singular and not absorbs:
                on_wall = inside.copy()
                on_wall[index] = inner
                there, here = (coefficients_of(self._handle, w, clock) for w in (on_wall, inside))
                if (np.abs(there.cross) > 1e-6 * np.abs(here.cross)).any():
                    order = min(order, max((powers.min() + 1) / 2, 0.25))
        return Substepper(self._handle, ((walls[0], walls[1]), (walls[2], walls[3])), knots), order

    def _most_substeps(self, x: Array) -> float:
        """Beyond this, solving the law of each distinct start takes less time."""
        starts = len(np.unique(x[: 8 * _MOST_LAWS] @ np.array([1, 1j])))
        if starts > _MOST_LAWS:
            return MOST_SUBSTEPS
        return min(_SUBSTEPS_IN_A_LAW * starts / (len(x) + _PATHS_IN_A_PILOT), MOST_SUBSTEPS)

    def _count(
        self, stepper: Substepper, order: float, v: Array, step: Stretches, most: float
    ) -> float:
        """The most substeps that any start near these has needed, in a step like this one."""
        knots = step.knots
        length = float(knots[-1] - knots[0])
        octave = math.log2(length / (self._times[1] - self._times[0]))
        piece = np.searchsorted(self.geometry.jumps, knots[[0, -1]], "right").tolist()
        known = self._measured.setdefault((round(2 * octave), step.kind, *piece), [])
        candidates = self._outermost(v)
        inside = np.clip(candidates, *self._inner.T).T
        spreads = coefficients_of(self._handle, inside, knots[0] + length / 2).diffusivity.T
        radius = np.maximum(np.sqrt(2 * length * spreads), 0.25 * np.ptp(v, axis=0))
        fewest = (DEGREE + 1) * (knots.size - 1) if self._model.time_dependent else 2
        served, count = len(v) * int((self._times > knots[0]).sum()) / len(candidates), 2.0
        for start, reach, stuck in zip(candidates, radius, self._stuck(candidates), strict=True):
            nearby = [
                each.substeps * max(length / each.length, 1.0) ** 2
                for each in known
                if (np.abs(each.start - start) <= reach).all()
                and not (self._stuck(each.start[None])[0] & ~stuck).any()
            ]
            if not nearby:
                least = max(fewest, self._for_features(stepper, start, fewest))
                if least > most:
                    return math.inf
                settings = self._tol, order, math.ceil(least), served, most
                nearby = [stepper.substeps_needed(start, *settings)]
                if math.isinf(nearby[0]):
                    return math.inf
                known.append(_Measured(start, length, nearby[0]))
            count = max(count, *nearby)
        return count * (1 - 1e-9)

    def _for_features(self, stepper: Substepper, start: Array, fewest: int) -> float:
        variation, breaks = self._model.variation, self.geometry.breaks
        if not variation.has_state_features and max(map(len, breaks)) < 2:
            return 0.0
        region = np.clip(stepper.region(start, fewest), self._inner[:, :1], self._inner[:, 1:])
        return substeps_for_features(
            variation, self._handle, breaks, region, stepper.knots, self._tol
        )

    def _outermost(self, v: Array) -> Array:
        """A central start and the outermost ones, inside the domain and then along its edges."""
        stuck, starts = self._stuck(v), []
        for pattern in ((False, False), (True, False), (False, True)):
            if len(group := v[(stuck == pattern).all(axis=1)]):
                free = group[:, ~np.array(pattern)]
                gaps = np.abs(free - free.mean(axis=0)) / (free.std(axis=0) + 1e-300)
                starts.append(group[[gaps.sum(axis=1).argmin(), *free.argmin(0), *free.argmax(0)]])
        return np.concatenate(starts)

    def _released(self, v: Array, t: float) -> Array:
        """A path that has only rounded onto a wall is put just inside it."""
        released = v.copy()
        for index, side in np.argwhere(np.isfinite(self._places) & ~self._absorbs).tolist():
            wall, clock = self._places[index, side], t - 4 * math.ulp(t)
            there = np.flatnonzero(v[:, index] == wall)
            powers = self._model.wall_power(self.geometry, index, side, v[there, 1 - index], clock)
            inside = np.nextafter(wall, self._places[index, 1 - side])
            released[there[powers > HOLDING_POWER], index] = inside
        return released

    def _by_laws(self, x: Array, clocks: Array, t: float) -> Array:
        """Solves the transition law of each distinct start."""
        starts, which = np.unique(np.column_stack([x, clocks]), axis=0, return_inverse=True)
        if len(starts) > _MOST_LAWS:
            raise AccuracyError(
                f"The step of {self._model.name} to t={t:g} needs a law solved for each start to "
                f"meet tol={self._tol:g}, and there are {len(starts):,} starts. Pass at most "
                f"{_MOST_LAWS:,} paths, a larger tol, or times that are closer together."
            )
        moved = np.empty_like(x)
        for k, start in enumerate(starts):
            law = PlaneTransition(self._model, start[:2], float(start[2]), t, self._tol)
            mine = which.ravel() == k
            moved[mine] = law.draw(int(mine.sum()), self._generator)
        return moved
