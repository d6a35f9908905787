"""The law of the time at which a path ends, and of the wall that it ends at.

Walls are 0 for the lower and 1 for the upper, and None is either. Times are counted from t0.

A solution holds each density down to a `fall` below its peak. A time at which the log density or
the survival lies lower is answered by the same passage, solved to a greater fall.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.base.diagnostics import Diagnostics
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.line.passage.curve import PassageCurve
from fpgen.runtime.line.passage.posing import pose
from fpgen.runtime.line.passage.pursuit import PROMISED_FALL, PursuitEnd, mass_after_the_end
from fpgen.runtime.line.passage.solution import PassageSolution, solve_passage
from fpgen.runtime.line.solution import PROMISED_DEPTH
from fpgen.runtime.line.transition import MARCH

_BISECTIONS = 60
"""They exhaust the digits of a float."""
_FALLS = 150.0, PROMISED_DEPTH, 5_000.0, 20_000.0
"""In e-folds. The second holds every density that a float can, at about twice the first cost. At
the last, the layers on the walls are so thin that a march may run out of steps."""
_LONGER = 16.0
"""Deeper solutions end at a power of this times the end of the first, so that calls share them."""
_SMALL_SURVIVAL = 1e-3
"""Below it an absolute tolerance says little, so the survival is held to a relative one."""
_LEAST_FLOAT = float(np.finfo(float).smallest_subnormal)

_Estimate = Callable[["LinePassage", Array], tuple[Array, Array]]
"""A solution's values at some times, and the fall that each of them calls for."""


class LinePassage:
    def __init__(
        self,
        model: LineModel,
        x0: float,
        t0: float,
        until: float | None,
        tol: float,
        fall: float = PROMISED_FALL,
    ) -> None:
        self.model, self.tol = model, tol
        self._x0, self._t0, self._until, self._fall = x0, t0, until, fall
        self._subject = f"The first passage of {model!r} from x0={x0:.6g}"
        self._problem, self._horizon, exact = pose(model, x0, t0, until, tol, fall, self._subject)
        self.walls, self.duration = self._problem.walls, self._problem.duration
        self._exact = exact if until is None else None
        self._deeper: dict[int, PassageSolution] = {}
        self._tails: dict[tuple[float, float], LinePassage] = {}
        if self._exact is None:
            self._base = self._solved(())

    @functools.cached_property
    def _base(self) -> PassageSolution:
        """Where integrals give the probabilities and means, the march waits until it is needed."""
        return self._solved(())

    @property
    def diagnostics(self) -> Diagnostics:
        final = self._base.pursuit.final
        error = max(self._base.error, self._exact.error if self._exact else 0.0)
        return Diagnostics(MARCH, final.interpolant.powers.size, final.steps, error, self.tol)

    def probability(self, side: int) -> float:
        if self._exact:
            return math.exp(self._exact.log_chances[side])
        curve = self._curves[side]
        return min(curve.mass, 1.0) if curve else 0.0

    def logpdf(self, t: Array, side: int | None) -> Array:
        result, inside = np.where(np.isnan(t), np.nan, -np.inf), self._may_end_at(t)
        if inside.any():
            result[inside] = self._deep_enough(t[inside], lambda p, t: p._log_estimate(t, side))
        return result

    def pdf(self, t: Array, side: int | None) -> Array:
        """Below the first fall its error is absolute. Nearly every grid of times reaches into a
        tail, and a second solution for values that are all but zero would slow every fit."""
        result, inside = np.where(np.isnan(t), np.nan, 0.0), self._may_end_at(t)
        if inside.any():
            with np.errstate(under="ignore"):
                result[inside] = np.exp(self._log_estimate(t[inside], side)[0])
        return result

    def cdf(self, t: Array, side: int | None) -> Array:
        """Each wall's stops at its probability, which may be known better than its curve."""
        result = np.where(np.isnan(t), np.nan, 0.0)
        for each, curve in enumerate(self._curves):
            if curve is not None and side in (None, each):
                whole = self.probability(each)
                result += np.where(t >= self.duration, whole, np.minimum(curve.cdf(t), whole))
        return np.minimum(result, 1.0)

    def sf(self, t: Array) -> Array:
        result, t = np.where(np.isnan(t), np.nan, 1.0), np.minimum(t, self.duration)
        result[t == np.inf] = self._never
        if (inside := (t > 0) & (t < np.inf)).any():
            result[inside] = self._deep_enough(t[inside], LinePassage._survival_estimate)
        return result

    def mean(self, side: int | None) -> float:
        if self._exact:
            sides = [each for each in self.walls if side in (None, each)]
            logs = np.take(self._exact.log_chances, sides)
            means = np.take(self._exact.means, sides)
        else:
            curves = self._accurate(side)
            logs, means = np.array([(curve.log_mass, curve.mean()) for curve in curves]).T
        return float(np.average(means, weights=np.exp(logs - logs.max())))

    def icdf(self, q: Array, side: int | None) -> Array:
        curves, inside = self._accurate(side), (q > 0) & (q < 1)
        result = np.where(np.isnan(q), np.nan, np.where(q > 0, self.duration, 0.0))
        shares = q[inside]
        bounds = np.log([curve.quantiles(shares) for curve in curves])
        early, late = bounds.min(axis=0), bounds.max(axis=0)
        logs = np.array([curve.log_mass for curve in curves])
        weights = np.exp(logs - np.logaddexp.reduce(logs))
        # The quantile of a mixture lies between those of its parts.
        for _ in range(_BISECTIONS if len(curves) > 1 else 0):
            middle = (early + late) / 2
            is_early = weights @ [curve.share_by(np.exp(middle)) for curve in curves] < shares
            early, late = np.where(is_early, middle, early), np.where(is_early, late, middle)
        result[inside] = np.minimum(np.exp(late), self.duration)
        return result

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Array, NDArray[np.int64]]:
        """The times, and -1, 1 or 0 for the lower wall, the upper one or neither."""
        curves = self._curves
        lower, upper = (self.probability(side) if curves[side] else 0.0 for side in (0, 1))
        chosen = generator.random(count) * (lower + upper + self._never)
        walls = (chosen >= lower + self._never).astype(np.int64) - (chosen < lower)
        times = np.full(count, np.inf)
        for sign, curve in zip((-1, 1), curves, strict=True):
            if curve is not None and (there := np.flatnonzero(walls == sign)).size:
                times[there] = curve.draw(there.size, generator)
        return times, walls

    @property
    def _curves(self) -> list[PassageCurve | None]:
        curves = self._base.pursuit.curves
        return [curves[side] if side in self.walls else None for side in (0, 1)]

    @functools.cached_property
    def _never(self) -> float:
        if self._exact:
            return self._exact.never
        pursuit = self._base.pursuit
        if pursuit.stop is PursuitEnd.EXHAUSTED or self._problem.last < self.duration:
            return self._gone
        if (rest := 1 - self.probability(0) - self.probability(1)) > _SMALL_SURVIVAL:
            return rest
        if pursuit.stop is PursuitEnd.FINISHED:
            return self._escaping + mass_after_the_end(self._problem, pursuit)
        return self._gone + math.exp(pursuit.final.log_mass)

    @property
    def _gone(self) -> float:
        """The mass that the march lost to a wall which stands for no return."""
        atoms = self._base.pursuit.final.atoms
        return sum(atoms[side] for side in (0, 1) if side not in self.walls)

    @property
    def _escaping(self) -> float:
        """The chance of not ending in all time."""
        exact = self._problem.exact
        assert exact is not None
        others = (side for side in (0, 1) if side not in self.walls)
        return exact.never + sum(math.exp(exact.log_chances[side]) for side in others)

    def _may_end_at(self, t: Array) -> Mask:
        return np.asarray((t > 0) & (t <= self.duration) & (t < np.inf))

    def _deep_enough(self, t: Array, estimate: _Estimate) -> Array:
        """As for a law, a value that is too deep for a float is extrapolated if it must be."""
        values, falls = estimate(self, t)
        passage, waiting, deepest = self, np.arange(t.size), _FALLS[-1]
        while True:
            # A value beyond all hope is still solved far enough to know that it lies so deep.
            wanted = np.where(falls > deepest, PROMISED_DEPTH, falls)
            if not (waiting := waiting[wanted[waiting] > passage._fall]).size:
                return values
            fall = float(wanted[waiting].max())
            try:
                deeper = self._tail(fall, float(t[waiting].max()))
                values[waiting], falls[waiting] = estimate(deeper, t[waiting])
                passage = deeper
            except AccuracyError:
                if fall <= PROMISED_DEPTH:
                    raise
                deepest = PROMISED_DEPTH

    def _tail(self, fall: float, latest: float) -> "LinePassage":
        """The same passage, to at least this fall and this time."""
        fall = min(each for each in _FALLS if each >= fall)
        marched = float(self._base.pursuit.flows[0].elapsed[-1])
        with np.errstate(over="ignore"):
            duration = marched * _LONGER ** np.ceil(max(math.log(2 * latest / marched, _LONGER), 0))
        until = min(self._t0 + float(duration), math.inf if self._until is None else self._until)
        if (fall, until) not in self._tails:
            arguments = self.model, self._x0, self._t0, until, self.tol, fall
            self._tails[fall, until] = LinePassage(*arguments)
        return self._tails[fall, until]

    def _log_estimate(self, t: Array, side: int | None) -> tuple[Array, Array]:
        curves = self._accurate(side)
        if not curves:
            return np.full(t.size, -np.inf), np.zeros(t.size)
        logs = np.logaddexp.reduce([curve.logpdf(t) for curve in curves])
        falls = max(curve.peak for curve in curves) - logs
        # After two walls have met, or just before, nothing is promised.
        falls[t > self._problem.last] = 0.0
        return logs, self._beyond_the_fall(falls, t < min(curve.first for curve in curves))

    def _survival_estimate(self, t: Array) -> tuple[Array, Array]:
        """Summed from the late end. What the solution cannot place must be negligible beside it."""
        pursuit, curves = self._base.pursuit, [curve for curve in self._curves if curve]
        later = sum((curve.mass_after(t) for curve in curves), np.zeros(t.size))
        survival = np.minimum(self._never + later, 1.0)
        logs = np.log(np.maximum(survival, _LEAST_FLOAT))
        allowed = logs + np.log(self.tol * np.maximum(-logs, 1.0))
        # A flow just below the fall may have gone on for all this time.
        span = pursuit.flows[0].elapsed[-1] + (1 / pursuit.decay if pursuit.decay else 0.0)
        falls = max((curve.peak for curve in curves), default=-np.inf) + math.log(span) - allowed
        if pursuit.stop is PursuitEnd.FINISHED and not pursuit.decay:
            unplaced = math.exp(pursuit.final.log_mass) + self._gone - self._escaping
            falls = self._beyond_the_fall(falls, unplaced > np.exp(allowed))
        falls[(survival > _SMALL_SURVIVAL) | (t > self._problem.last)] = 0.0
        return survival, falls

    def _beyond_the_fall(self, falls: Array, doubtful: Mask) -> Array:
        return np.where(doubtful, np.maximum(falls, self._fall + 1), falls)

    def _solved(self, wanted: tuple[int, ...]) -> PassageSolution:
        return solve_passage(self._problem, self._horizon, self.tol, wanted, self._subject)

    def _accurate(self, side: int | None) -> list[PassageCurve]:
        """The curves to add up. A very unlikely wall is solved again, deeper, if it matters."""
        solution = self._base
        if side is None and solution.resolved:
            return [curve for curve in self._curves if curve]
        curves = []
        for each in (each for each in self.walls if side in (None, each)):
            if each not in solution.resolved and each not in self._deeper:
                self._deeper[each] = self._solved((each,))
            curves.append(self._deeper.get(each, solution).pursuit.curves[each])
        return [curve for curve in curves if curve]
