"""The law of the time at which a path ends, and of the wall that it ends at.

Walls are 0 for the lower and 1 for the upper, and None is either. Times are counted from t0.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.diagnostics import Diagnostics
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.line.passage.curve import PassageCurve
from fpgen.runtime.line.passage.posing import pose
from fpgen.runtime.line.passage.pursuit import PursuitEnd
from fpgen.runtime.line.passage.solution import PassageSolution, solve_passage
from fpgen.runtime.line.transition import MARCH

_BISECTIONS = 60
"""They exhaust the digits of a float."""


class LinePassage:
    def __init__(
        self, model: LineModel, x0: float, t0: float, until: float | None, tol: float
    ) -> None:
        self.model, self.tol = model, tol
        self._subject = f"The first passage of {model!r} from x0={x0:.6g}"
        self._problem, self._horizon, exact = pose(model, x0, t0, until, tol, self._subject)
        self.walls, self.duration = self._problem.walls, self._problem.duration
        self._exact = exact if until is None else None
        self._deeper: dict[int, PassageSolution] = {}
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
        result = np.full(t.shape, -np.inf)
        if ((t > 0) & (t <= self.duration)).any():
            for curve in self._accurate(side):
                result = np.logaddexp(result, curve.logpdf(t))
        return np.where(np.isnan(t), np.nan, result)

    def cdf(self, t: Array, side: int | None) -> Array:
        """Each wall's stops at its probability, which may be known better than its curve."""
        result = np.where(np.isnan(t), np.nan, 0.0)
        for each, curve in enumerate(self._curves):
            if curve is not None and side in (None, each):
                whole = self.probability(each)
                result += np.where(t >= self.duration, whole, np.minimum(curve.cdf(t), whole))
        return np.minimum(result, 1.0)

    def sf(self, t: Array) -> Array:
        """Summed from the late end, so that it keeps its digits where it is small."""
        later = sum(curve.mass_after(t) for curve in self._curves if curve)
        result = np.where(t > 0, np.minimum(self._never + later, 1.0), 1.0)
        return np.where(np.isnan(t), np.nan, result)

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

    @property
    def _never(self) -> float:
        if self._exact:
            return self._exact.never
        pursuit = self._base.pursuit
        gone = sum(pursuit.final.atoms[side] for side in (0, 1) if side not in self.walls)
        if pursuit.stop is PursuitEnd.EXHAUSTED or self._problem.last < self.duration:
            return gone
        if pursuit.stop is PursuitEnd.ARRIVED:
            return min(gone + math.exp(pursuit.final.log_mass), 1.0)
        return max(1 - self.probability(0) - self.probability(1), 0.0)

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
