"""The range of v that a hidden path may visit, given its start and what was seen of it.

Distances are judged by the least action of Freidlin and Wentzell: minus the log of the chance of
getting somewhere in a given time. It only sizes the mesh. A wider window checks each result.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.base.distributions import Distribution
from fpgen.runtime.line.hidden.evidence import GAP, PLAUSIBLE_DEPTH, HiddenPaths, Peaks
from fpgen.runtime.line.mapping import LINEAR, points

_WAY_OUT = np.append(0.0, np.geomspace(1e-10, 1, 240))
"""Shares of the farthest distance that is looked at, about a tenth apart."""
_FARTHEST = 1e7
"""On the whole line, in standard deviations of the noise over the time allowed."""
_ENERGIES = np.append(0.0, np.geomspace(0.3, 3e4, 11))[:, None]
"""Times the duration. The least action is the largest of the bounds that they give."""
_TO_A_WALL = np.arange(0.0, 330.0, 0.5)
_OUTLIERS = 4
"""How many observations like the outermost are allowed for."""
_CLOCKS = np.array([0.02, 0.27, 0.51, 0.74, 0.98])
"""Shares of the whole time at which a model that depends on it is examined, besides those
when a forcing is extreme."""
_OUTLASTING = 2.0
"""An extreme is taken to last this many times as long, since its effect need not be linear."""


class Window(NamedTuple):
    ends: Array
    core: Array
    """The part in which the path may be when it is observed. The rest leads in from the start."""
    walled: tuple[bool, bool]


class Surroundings:
    """A process, seen from the places where its paths start and are observed.

    Its windows leave out what has a chance of exp(-rarity). They end short of a wall, where all
    that varies is within `settling` of its limit.
    """

    def __init__(self, paths: HiddenPaths, rarity: float, settling: float) -> None:
        self.paths, self.geometry, self.mapping = paths, paths.geometry, paths.geometry.mapping
        t0, t1 = paths.times[[0, -1]].tolist()
        self._clocks, self._lasting = [t0], np.empty((0, 1))
        if paths.model.time_dependent:
            extremes = paths.model.variation.extremes(t0, t1)
            self._clocks = [*(t0 + (t1 - t0) * _CLOCKS), *extremes.clocks]
            self._lasting = extremes.durations[:, None]
        self.durations = np.diff(np.unique(paths.times)) if t1 > t0 else np.ones(1)
        used = np.zeros(paths.evidence.peaks.centre.size + 1, bool)
        used[paths.codes] = True
        self._codes = np.flatnonzero(used[:-1])
        self.peaks = Peaks(*(column[self._codes] for column in paths.evidence.peaks))
        self._rarity, self._start = rarity, self._start_range(rarity)
        self._cuts = [self._cut(side, settling) for side in (0, 1)]
        lower, upper = (
            reach if cut is None else cut
            for reach, cut in zip(self.geometry.reach, self._cuts, strict=True)
        )
        self._limits = lower, upper

    def coefficients(self, v: Array, duration: float = 0.0) -> Array:
        """a and q, each as `[clock, point]`. A briefer extreme is spread over `duration`."""
        model = self.paths.model
        rows = np.array([model.coefficients(self.mapping, v, t)[:2] for t in self._clocks])
        a, q = rows.swapaxes(0, 1)
        if self._lasting.size and duration:
            usual, brief = slice(_CLOCKS.size), slice(_CLOCKS.size, None)
            shares, drift = np.minimum(_OUTLASTING * self._lasting / duration, 1.0), a * q
            with np.errstate(all="ignore"):
                for rates in a, drift:
                    rates[brief] += (1 - shares) * (np.median(rates[usual], axis=0) - rates[brief])
                q[brief] = drift[brief] / a[brief]
        return rows.swapaxes(0, 1)

    def bridge_window(self) -> Window:
        """For paths that run from one of the starts to the other."""
        ends, whole = np.clip(self._start, *self._limits), float(np.ptp(self.paths.times))
        onward, back = (self._roaming(ends, whole, self._rarity, way) for way in (1, -1))
        return self._window(np.clip(onward, *back), ends)

    def window(self) -> Window:
        peaks, rarity, start = self.peaks, self._rarity, np.clip(self._start, *self._limits)
        seen = start
        if peaks.centre.size:
            # A run of surprising observations may hold the path beyond what each one allows.
            extra = (math.sqrt(rarity / PLAUSIBLE_DEPTH) - 1) * math.sqrt(2 * PLAUSIBLE_DEPTH)
            lowest, highest = (
                peaks.lowest - extra * peaks.width,
                peaks.highest + extra * peaks.width,
            )
            seen = np.clip(
                self.paths.coordinates(np.array([lowest.min(), highest.max()])), *self._limits
            )
        if isinstance(self.paths.start, Distribution):
            start = np.clip(self._roaming(seen, self._first_wait(), rarity, -1), *start)
        reached = np.array([self._reach(start[side], side, rarity) for side in (0, 1)])
        core = self._roaming(np.clip(seen, *reached), self._longest_wait(), rarity, 1)
        around_start = self._roaming(start, self._first_wait(), rarity, 1)
        ends = np.clip([min(core[0], around_start[0]), max(core[1], around_start[1])], *reached)
        return self._window(ends, core)

    def _window(self, ends: Array, core: Array) -> Window:
        lower, upper = (bool(ends[side] == cut) for side, cut in enumerate(self._cuts))
        return Window(ends, np.clip(core, *ends), (lower, upper))

    def _start_range(self, rarity: float) -> Array:
        start = self.paths.start
        if not isinstance(start, Distribution):
            return self.paths.coordinates(np.array([start.min(), start.max()]))
        x = np.concatenate([start.quantiles(np.exp([-rarity]), side) for side in (0, 1)])
        return self.paths.coordinates(np.where(np.isnan(x), start.support, x))

    def _first_wait(self) -> float:
        first = int((self.paths.codes != GAP).argmax(axis=1).max())
        return float(self.paths.times[first + 1] - self.paths.times[0])

    def _longest_wait(self) -> float:
        times = self.paths.times
        last_seen = np.where(self.paths.codes != GAP, times[1:], times[0])[:, :-1]
        waits = times[2:] - np.maximum.accumulate(last_seen, axis=1)
        return float(waits.max(initial=times[1] - times[0]))

    def _cut(self, side: int, settling: float) -> float | None:
        """The last edge before a wall, unless the process never settles there."""
        wall, outward, end = self.geometry.walls[side], 2 * side - 1, self.paths.model.domain[side]
        if wall.kind == "natural" or wall.growth == 0 or math.isinf(end):
            return None
        v = outward * _TO_A_WALL[outward * self.geometry.reach[side] >= _TO_A_WALL]
        a, q = self.coefficients(v)
        with np.errstate(all="ignore"):
            unsettled = a * np.maximum(np.abs(q), 1) * self.durations.min() * settling < 1
            has_limit = np.abs(q[:, -1:] - q[:, -3:-2]) < settling
            unsettled = (unsettled | has_limit & (np.abs(q - q[:, -1:]) > settling)).any(axis=0)
        nearest = np.maximum(np.abs(self.peaks.centre - end), self.peaks.width).min(initial=np.inf)
        unsettled |= points(self.mapping, v)[1 + side] > settling * nearest
        if not isinstance(self.paths.start, Distribution):
            starts = outward * self.paths.coordinates(self.paths.start)
            outermost = starts[np.isfinite(starts)].max(initial=-np.inf)
            unsettled |= outward * v < outermost - math.log(settling) / wall.growth / 2
        return float(v[min(np.flatnonzero(unsettled).max(initial=1) + 1, v.size - 1)])

    def _reach(self, start: float, side: int, rarity: float) -> float:
        """How far a path gets in the whole time, if the outermost observations all pull at it."""
        v, action = self._action(start, side, float(np.ptp(self.paths.times)), 1)
        centre, width = self.peaks[:2]
        if centre.size:
            outward, x = 2 * side - 1, points(self.mapping, v)[0]
            with np.errstate(all="ignore"):
                outermost = np.argmax(outward * centre - width)
                short = np.maximum(outward * (centre[outermost] - x), 0) / width[outermost]
                pull = self.paths.codes.shape[1] * short**2 / 2
                if not self.paths.evidence.is_smooth:
                    # Long tails pull far less than a normal law of the same width.
                    where = np.append(centre[outermost], np.where(short > 0, x, centre[outermost]))
                    logs = self.paths.log_likelihood_at(
                        np.full(where.size, self._codes[outermost]), where
                    )
                    pull = np.fmin(pull, _OUTLIERS * np.maximum(logs[0] - logs[1:], 0))
                rarity += np.nanmin(action + pull)
        return _first_beyond(v, action, rarity)

    def _roaming(self, ends: Array, duration: float, rarity: float, direction: int) -> Array:
        """Where paths get to from between `ends`, or come from if `direction` is -1."""
        ways = (self._action(ends[side], side, duration, direction) for side in (0, 1))
        return np.array([_first_beyond(v, action, rarity) for v, action in ways])

    def _action(self, start: float, side: int, duration: float, direction: int) -> Array:
        """Rows of points on the way out from `start`, and of the least action to each."""
        outward, duration = 2 * side - 1, duration or 1e-6 * self.durations.min()
        room = abs(self._limits[side] - start)
        if self.mapping.kind == LINEAR:
            pace = self.coefficients(np.array([start]), duration)[0].max()
            room = min(room, _FARTHEST * math.sqrt(2 * pace * duration))
        if not room > 0:
            return np.array([[start], [0.0]])
        v = start + outward * room * _WAY_OUT
        v[-1] = self._limits[side] if room == abs(self._limits[side] - start) else v[-1]
        kinks = self.paths.coordinates(self.geometry.kinks)
        v = np.union1d(v, kinks[(kinks - v[0]) * (kinks - v[-1]) < 0])[::outward]
        if v.size < 2:
            return np.array([[start], [0.0]])
        middles = (v[1:] + v[:-1]) / 2
        a, q = self.coefficients(middles, duration)
        with np.errstate(all="ignore"):
            pull = direction * outward * q / 2
            if direction > 0 and middles.size > 1:
                # A path need only touch a place, and it touches a wall that holds little mass far
                # more often than it is found there. The scale density decides that.
                bend = np.gradient(np.log(a), middles, axis=1)
                pull = np.fmax(pull, pull + outward * bend / 2)
            # One sample of a narrow barrier says nothing of its height, so it is not counted on.
            pull = np.where(self._hides_a_feature(v), np.maximum(pull, 0.0), pull)
            a, pull = a[:, None], pull[:, None]
            # In the unit-diffusion coordinate the cost of each dz is √(b² + 2E) − b.
            slopes = np.sqrt(pull**2 + _ENERGIES / (a * duration)) - pull
            costs, rows = slopes.min(axis=0) * np.abs(v[1:] - v[:-1]), np.zeros((2, v.size))
            rows[0], rows[1, 1:] = v, (costs.cumsum(axis=1) - _ENERGIES).max(axis=0)
        return rows

    def _hides_a_feature(self, v: Array) -> Mask:
        """`[clock, cell]`: whether one sample of a cell between these v can be off by an e-fold."""
        model = self.paths.model
        if not model.variation.has_state_features:
            return np.zeros((1, 1), bool)
        lattice = model.lattice(self.mapping, np.ascontiguousarray(v), np.repeat(self._clocks, 2))
        return model.variation.dominant.missed(lattice, 1)[:, ::2].T > 1


def _first_beyond(v: Array, action: Array, rarity: float) -> float:
    return float(v[np.argmin(np.append(action[:-1] < rarity, False))])
