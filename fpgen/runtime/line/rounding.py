"""A start distribution whose density is not smooth, rounded so that a march can begin from it.

The support is cut at its ends and at each jump of the density. Next to a cut b, the piece on each
side is stretched over the whole line, by moving the point g(x) to x:

    g(x) = b + β·(φ(u) + (u + 1)·Φ(u)),    u = (x − b)/β − 1,    new density = old(g(x))·g′(x).

That keeps each piece's mass, and moves only what lies within a few β of the cut. A jump, a pole or
a zero becomes a normal tail. At a jump the mean is kept too, and the error is of order β³. Where
the density goes like a power p of the distance, it is of order β^(2 + p). There β is measured
against the start's own spread, or against the distance that the noise covers if that is shorter.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.distributions import Distribution


class RoundingControl(NamedTuple):
    share: float = 0.003  # of the tolerance, for the error of the rounding
    least_jump: float = 1e-6  # in the log density; a smaller one is within any panel's misfit
    least_mass: float = 1e-14  # a piece with less is a gap, but for the rounding of the cdf
    scanned: int = 8_000  # even points, between which a jump is looked for
    nearest: float = 2.0**-23  # of a cut's position: any nearer, the state's rounding would show
    room: float = 400.0  # times β, to the next cut or wall, so that none feels another


_ROUNDING = RoundingControl()
_ACROSS = np.array([-9.0, -3.0, 0.0, 3.0, 9.0])
"""Edges around a rounded jump, in its widths. Nine widths out, the rounding has vanished."""
_OUTWARD = np.array([30.0, 100.0, 300.0])
"""Both are edges of panels, in β."""


class _Cut(NamedTuple):
    """One end of a piece."""

    place: float
    inward: int
    blur: float
    nearest: float
    power: float


def stretches_of(start: Distribution, domain: tuple[float, float]) -> list[list[float]]:
    """For each range without a gap, its two ends and the jumps between them."""
    ends = np.clip(start.support, *domain).tolist()
    stretches: list[list[float]] = [[]]
    for lower, upper in itertools.pairwise([ends[0], *_jumps(start, domain), ends[1]]):
        if not mass_between(start, lower, upper) > _ROUNDING.least_mass:
            stretches.append([])
        else:
            stretches[-1] += [upper] if stretches[-1] else [lower, upper]
    return [each for each in stretches if each]


def mass_between(start: Distribution, lower: float, upper: float) -> float:
    below = float(start.cdf(upper))
    return (
        below - float(start.cdf(lower)) if below < 0.5 else float(start.sf(lower) - start.sf(upper))
    )


def _jumps(start: Distribution, domain: tuple[float, float]) -> list[float]:
    tails = np.append(np.geomspace(1e-12, 0.01, 6), np.linspace(0.05, 0.5, 10))
    marks = np.unique([start.quantiles(tails, side) for side in (0, 1)])
    marks = marks[np.isfinite(marks)]
    margin = 0.01 * np.ptp(marks)  # the last bins of a histogram may be empty
    x = np.interp(np.linspace(0, marks.size - 1, _ROUNDING.scanned), range(marks.size), marks)
    x = np.union1d(x, np.linspace(marks[0] - margin, marks[-1] + margin, _ROUNDING.scanned))
    lo, hi = np.clip(start.support, *domain)
    x = x[np.minimum(x - lo, hi - x) > _ROUNDING.nearest * (100 * np.abs(x) + margin)]

    def logs_at(x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.fmax(start.logpdf(x), -1e6)

    slopes = np.pad(np.abs(np.diff(logs_at(x))) / np.diff(x), 1, mode="edge")
    steep = np.flatnonzero(slopes[1:-1] > 2 * np.minimum(slopes[:-2], slopes[2:]))
    left, right = x[steep], x[steep + 1]
    for _ in range(60 if steep.size else 0):
        middle = (left + right) / 2
        first, second = np.abs(np.diff(logs_at(np.array([left, middle, right])), axis=0))
        left, right = np.where(first > second, [left, middle], [middle, right])
    is_jump = np.abs(logs_at(right) - logs_at(left)) > _ROUNDING.least_jump
    # Where a density underflows it only seems to jump.
    return list(
        np.unique(right[is_jump & (np.fmax(logs_at(left), logs_at(right)) > -600)]).tolist()
    )


class Rounded(Distribution):
    """What a distribution has on one stretch, scaled to a mass of one."""

    def __init__(
        self,
        start: Distribution,
        knots: list[float],
        domain: tuple[float, float],
        tolerance: float,
        diffused: Callable[[float], float],
    ) -> None:
        """`diffused` gives the standard deviation that the noise adds to a start at some state."""
        self._diffused = diffused
        self._start, self._knots = start, np.array(knots)
        self.mass = mass_between(start, knots[0], knots[-1])
        self._beyond = float(start.cdf(knots[0])), float(start.sf(knots[-1]))
        quartiles = [start.quantiles(np.array([0.25]), side)[0] for side in (0, 1)]
        spread, places = abs(quartiles[1] - quartiles[0]), np.union1d(knots, domain)
        self._cuts = [
            [
                self._cut(end, 1 - 2 * side, spread, places, tolerance)
                for side, end in enumerate(ends)
            ]
            for ends in itertools.pairwise(knots)
        ]
        self._outer = self._cuts[0][0], self._cuts[-1][1]
        # A rounded end is neither a jump nor on a wall, which is all that `support` is asked.
        self.support = [math.nan if self._outer[side] else knots[-side] for side in (0, 1)]
        self.logpdf = self._logpdf

    @property
    def joints(self) -> Array:
        """Edges that panels should have."""
        inner = [cut for pair in self._cuts[1:] if (cut := pair[0])]
        outer = [cut for cut in self._outer if cut]
        across = [cut.place + cut.blur * _ACROSS for cut in inner + outer]
        return np.concatenate(
            [[], *across, *(c.place - c.inward * c.blur * _OUTWARD for c in outer)]
        )

    def quantiles(self, tails: Array, side: int) -> Array:
        """They serve as landmarks, so none lies beside a cut, and the last lies far beyond it."""
        x = self._start.quantiles(self._beyond[side] + self.mass * tails, side)
        x = np.clip(x, self._knots[0], self._knots[-1])
        for cut in filter(None, itertools.chain(*self._cuts)):
            x[np.abs(x - cut.place) < 2 * _ACROSS[-1] * cut.blur] = cut.place
        if outer := self._outer[side]:
            x[tails < 1e-30] = outer.place - outer.inward * outer.blur * _OUTWARD[-1]
        return x

    def _cut(
        self, place: float, inward: int, spread: float, places: Array, tolerance: float
    ) -> _Cut | None:
        """None on a wall, and where the density dies out smoothly."""
        if not places[0] < place < places[-1]:
            return None
        index = int(np.searchsorted(places, place))
        room = float(np.diff(places[index - 1 : index + 2]).min()) / _ROUNDING.room
        spread = min(spread, self._diffused(place))
        nearest = min(max(_ROUNDING.nearest * abs(place), 1e-12 * spread), room / 32)
        x = place + inward * nearest * np.array([1.0, 4.0])
        with np.errstate(all="ignore"):
            power = float((np.diff(self._start.logpdf(x)) / np.diff(np.log(abs(x - place))))[0])
        if not math.isfinite(power):
            return None
        order = 3.0 if abs(power) < 1e-3 else min(2.0 + power, 3.0)
        blur = min(spread * (_ROUNDING.share * tolerance) ** (1 / order), room)
        return _Cut(place, inward, blur, nearest, power)

    def _logpdf(self, x: Array) -> Array:
        result = np.full(x.shape, -np.inf)
        for (lower, upper), cuts in zip(itertools.pairwise(self._knots), self._cuts, strict=True):
            reach = [2 * _OUTWARD[-1] * cut.blur if cut else 0.0 for cut in cuts]
            near = (x >= lower - reach[0]) & (x <= upper + reach[1])
            y, logs = x[near], np.zeros(np.count_nonzero(near))
            for cut in filter(None, cuts):
                u = cut.inward * (x[near] - cut.place) / cut.blur - 1
                moved, u = u < _ACROSS[-1], u[u < _ACROSS[-1]]
                log_phi = -u * u / 2 - math.log(2 * math.pi) / 2
                mills = math.sqrt(math.pi / 2) * special.erfcx(-u / math.sqrt(2))  # Φ/φ
                log_gaps = math.log(cut.blur) + log_phi + np.log1p((u + 1) * mills)
                y[moved] = cut.place + cut.inward * np.maximum(np.exp(log_gaps), cut.nearest)
                # The density's power makes up for the distance that y could not keep.
                logs[moved] = cut.power * (log_gaps - np.log(np.abs(y[moved] - cut.place)))
                logs[moved] += log_phi + np.log1p(mills)
            result[near] = np.logaddexp(result[near], logs + self._start.logpdf(y))
        return result - math.log(self.mass)
