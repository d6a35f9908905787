"""The law of the time at which a path ends, and of the wall that it ends at.

Walls are 0 for the lower and 1 for the upper, and None is either. Times are counted from t0.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fpgen.errors import AccuracyError, InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.diagnostics import Diagnostics
from fpgen.runtime.line.mapping import CoordinateMap
from fpgen.runtime.line.march.problem import Clock, LineProblem, probe
from fpgen.runtime.line.model import LineGeometry, LineModel
from fpgen.runtime.line.passage.curve import PassageCurve
from fpgen.runtime.line.passage.pursuit import PROMISED_FALL, PassageProblem
from fpgen.runtime.line.passage.solution import PassageSolution, solve_passage
from fpgen.runtime.line.steady.endings import Endings, endings
from fpgen.runtime.line.transition import MARCH
from fpgen.runtime.model.walls import DEPTHS

_BISECTIONS = 60
_AFTER_JUMPS = 0.01
"""The flow is wanted this much sooner after a jump in time than after the start."""


class LinePassage:
    def __init__(
        self, model: LineModel, x0: float, t0: float, until: float | None, tol: float
    ) -> None:
        self.model, self.tol = model, tol
        self.duration = math.inf if until is None else until - t0
        geometry = model.geometry(t0, t0 + 1.0 if until is None else until)
        self.walls = [side for side in (0, 1) if geometry.walls[side].kind == "absorbing"]
        self._subject = f"The first passage of {model!r} from x0={x0:.6g}"
        _check_start(model, geometry, x0, self.walls)
        # A start on a wall leaves it in a time that is set by the other wall's distance.
        self._horizon = min(1.0, self.duration)
        for _ in range(2 if x0 in model.domain else 1):
            mapping = model.mapping_from(geometry, x0, t0, self._horizon, tol)
            line = model.problem(geometry, mapping, t0, self._horizon)
            self._horizon = min(_arrival(line, side, self.duration) for side in self.walls)
        self._horizon *= _AFTER_JUMPS if geometry.jumps else 1.0
        exact = None
        if not model.time_dependent:
            line = _unbounded_where_constant(line)
            exact = self._endings(geometry, mapping)
        self._exact = exact if until is None else None
        self._problem = PassageProblem(line, geometry.jumps, self.duration, exact)
        self._base = self._solved(())
        self._deeper: dict[int, PassageSolution] = {}

    @property
    def diagnostics(self) -> Diagnostics:
        final = self._base.pursuit.final
        error = max(self._base.error, self._exact.error if self._exact else 0.0)
        return Diagnostics(MARCH, final.interpolant.powers.size, final.steps, error, self.tol)

    def probability(self, side: int) -> float:
        if self._exact:
            return math.exp(self._exact.log_chances[side])
        curve = self._base.pursuit.curves[side]
        return min(math.exp(curve.log_mass), 1.0) if curve else 0.0

    def logpdf(self, t: Array, side: int | None) -> Array:
        result = np.full(t.shape, -np.inf)
        if ((t > 0) & (t <= self.duration)).any():
            for curve in self._accurate(side):
                result = np.logaddexp(result, curve.logpdf(t))
        return np.where(np.isnan(t), np.nan, result)

    def cdf(self, t: Array, side: int | None) -> Array:
        """Each wall's stops at its probability, which may be known better than its curve."""
        result = np.where(np.isnan(t), np.nan, 0.0)
        for each, curve in enumerate(self._base.pursuit.curves):
            if curve is not None and side in (None, each):
                whole = self.probability(each)
                result += np.where(t >= self.duration, whole, np.minimum(curve.cdf(t), whole))
        return np.minimum(result, 1.0)

    def sf(self, t: Array) -> Array:
        """Summed from the late end, so that it keeps its digits where it is small."""
        later = sum(curve.mass_after(t) for curve in self._base.pursuit.curves if curve)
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
        curves = self._base.pursuit.curves
        lower, upper = (self.probability(side) if curves[side] else 0.0 for side in (0, 1))
        chosen = generator.random(count) * (lower + upper + self._never)
        walls = (chosen >= lower + self._never).astype(np.int64) - (chosen < lower)
        times = np.full(count, np.inf)
        for sign, curve in zip((-1, 1), curves, strict=True):
            if curve is not None and (there := np.flatnonzero(walls == sign)).size:
                times[there] = curve.draw(there.size, generator)
        return times, walls

    @property
    def _never(self) -> float:
        if self._exact:
            return self._exact.never
        pursuit = self._base.pursuit
        if pursuit.is_exhausted:
            return 0.0
        if pursuit.flows[0].elapsed[-1] >= self.duration * (1 - 1e-12):
            return math.exp(min(pursuit.final.log_mass, 0.0))
        return max(1 - self.probability(0) - self.probability(1), 0.0)

    def _endings(self, geometry: LineGeometry, mapping: CoordinateMap) -> Endings | None:
        """With an `until` they only shorten the march, so they may be left out."""
        try:
            exact = endings(self.model, geometry, mapping)
            if not exact.error <= self.tol:
                raise AccuracyError(
                    f"{self._subject} could not be solved to tol={self.tol:g}: it is decided by "
                    "paths that stray too far to follow. Pass until, or a level on the other side.",
                    exact.error,
                )
        except AccuracyError:
            if math.isinf(self.duration):
                raise
            return None
        return exact

    def _solved(self, wanted: tuple[int, ...]) -> PassageSolution:
        return solve_passage(self._problem, self._horizon, self.tol, wanted, self._subject)

    def _accurate(self, side: int | None) -> list[PassageCurve]:
        """The curves to add up. A very unlikely wall is solved again, deeper, if it matters."""
        solution = self._base
        if side is None and solution.resolved:
            return [curve for curve in solution.pursuit.curves if curve]
        curves = []
        for each in (each for each in self.walls if side in (None, each)):
            if each not in solution.resolved and each not in self._deeper:
                self._deeper[each] = self._solved((each,))
            curves.append(self._deeper.get(each, solution).pursuit.curves[each])
        return [curve for curve in curves if curve]


def _check_start(model: LineModel, geometry: LineGeometry, x0: float, walls: list[int]) -> None:
    if not walls:
        lower, upper = (wall.kind for wall in geometry.walls)
        raise InputError(
            f"A path of {model!r} has nowhere to end: of the ends of {model.domain_text}, the "
            f"lower is {lower} and the upper {upper}. Pass a level as below= or above=."
        )
    if any(x0 == model.domain[side] for side in walls):
        raise InputError(
            f"x0={x0:g} lies on an absorbing wall of {model.name}, so the path ends as it starts. "
            "Pass a start inside the domain."
        )


def _arrival(line: LineProblem, side: int, duration: float) -> float:
    """Roughly when the flow into a wall becomes large enough to be promised."""
    v = DEPTHS[abs(line.reach[side]) >= DEPTHS]
    v = np.concatenate([[0.0], np.geomspace(1e-3, 0.2, 6), v[1:]])
    clock = Clock(line.t0 + (0.01 * duration if line.time_dependent else 0.0))
    a, q = probe(line, (2 * side - 1) * v, clock)[:2]
    distance = float(np.trapezoid((2 * a) ** -0.5, v))
    swept = float(np.trapezoid(1 / np.maximum(a * np.abs(q), a), v))
    return min(distance**2 / (2 * PROMISED_FALL), swept / 2, duration)


def _unbounded_where_constant(line: LineProblem) -> LineProblem:
    """Paths that never come back would otherwise run out of the range of floats."""
    limits, reach = [-math.inf, math.inf], list(line.reach)
    for side in (side for side in (0, 1) if line.growth[side] == 0 and not line.absorbing[side]):
        v = line.reach[side] * np.array([0.5, 0.7, 0.9])
        a, q = probe(line, v, Clock(line.t0))[:2]
        if np.ptp(a) < 1e-11 * a[0] and np.ptp(q) < 1e-11 * max(abs(q[0]), 1):
            limits[side], reach[side] = float(v[0]), math.copysign(math.inf, v[0])
    return line._replace(constant_beyond=(limits[0], limits[1]), reach=(reach[0], reach[1]))
