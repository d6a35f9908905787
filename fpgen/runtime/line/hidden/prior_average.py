"""The likelihood under a start distribution that no mesh can hold, as an average over starts.

However rough the distribution is, the likelihood is a smooth function of the start. Its log is
interpolated between a few dozen point starts, and integrated against the cdf, which stays bounded
at a pole or a jump of the density.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.distributions import Distribution
from fpgen.runtime.line.mapping import coordinates, points
from fpgen.runtime.line.model import LineGeometry

_MOST_STARTS = 600
_DEGREES = 4, 8, 16
_FIRST_CELLS, _MOST_CELLS = 32, 100_000
# A falling tail is followed this far below the tolerance, in case it rises again.
_MARGIN = 1e-4


class PriorFailed(Exception):
    """The likelihood can be solved from a point, but not across the whole distribution."""


@dataclass(frozen=True)
class _Panel:
    left: float
    right: float
    degree: int
    log_mass: float
    """Of the prior times the likelihood."""
    log_error: float


def averaged_loglik(
    loglik_from: Callable[[float], float],
    start: Distribution,
    geometry: LineGeometry,
    hint: tuple[float, float],
    tol: float,
) -> float:
    """`hint` is the first observation's. `tol` is for the error that averaging adds."""
    return _Average(loglik_from, start, geometry, tol).solve(*hint)


class _Average:
    def __init__(
        self,
        loglik_from: Callable[[float], float],
        start: Distribution,
        geometry: LineGeometry,
        tol: float,
    ) -> None:
        self._loglik_from, self._starts = functools.cache(loglik_from), set[float]()
        self._start, self._mapping, self._tol = start, geometry.mapping, tol
        self._walls = geometry.mapping.lo, geometry.mapping.hi
        # A start must be told from its wall, and have coefficients that can be evaluated.
        limits = points(self._mapping, 0.9 * np.array(geometry.reach))[0]
        for side, wall in enumerate(self._walls):
            if math.isfinite(wall):
                gap = max(abs(limits[side] - wall), 1e-14 * abs(wall), 1e-100)
                limits[side] = wall + (1 - 2 * side) * gap
        support = np.array(start.support, dtype=float)
        self._limits = np.clip(support, *limits)
        self._is_closed = self._limits == support
        self._bounds = self._coordinates(self._limits).tolist()

    def solve(self, centre: float, width: float) -> float:
        edge = self._first_start(centre)
        step = width / float(points(self._mapping, np.array([edge]))[3, 0])
        if not all(map(math.isinf, self._walls)) or math.isfinite(self._mapping.scale):
            step = min(step, 1.0)  # one e-fold, on a mapping that is logarithmic
        edges, steps, panels = [edge, edge], [2 * step, 2 * step], list[_Panel]()
        while True:
            tails = [self._log_beyond(side, edges[side]) + self._at(edges[side]) for side in (0, 1)]
            total = float(np.logaddexp.reduce([*tails, *(panel.log_mass for panel in panels)]))
            if not math.isfinite(total):
                raise PriorFailed("its cdf is not a number, or shows no mass near the data")
            doubts = [self._log_doubt(side, edges[side], steps[side]) for side in (0, 1)]
            errors = [panel.log_error for panel in panels]
            if max(doubts) > total + math.log(0.1 * self._tol):
                side = int(np.argmax(doubts))
                further = float(np.clip(edges[side] + (2 * side - 1) * steps[side], *self._bounds))
                if further == edges[side]:
                    raise PriorFailed(f"it has too much mass beyond {self._limits[side]:.15g}")
                left, right = sorted((edges[side], further))
                panels.append(self._panel(left, right, _DEGREES[0]))
                edges[side], steps[side] = further, 2 * (right - left)
            elif np.logaddexp.reduce(errors) > total + math.log(0.5 * self._tol):
                panels += self._finer(panels.pop(int(np.argmax(errors))))
            else:
                return total

    def _first_start(self, centre: float) -> float:
        """If neither the data nor the median gives a start that works, the model is to blame."""
        first, second = self._coordinates(
            np.array([centre, *self._start.quantiles(np.array([0.5]), 0)])
        ).tolist()
        try:
            self._loglik_from(self._state(first))
        except AccuracyError:
            self._loglik_from(self._state(second))
            return second
        return first

    def _coordinates(self, x: Array) -> Array:
        return coordinates(self._mapping, np.clip(x, *self._limits))[0]

    def _state(self, v: float) -> float:
        return float(points(self._mapping, np.array([v]))[0, 0])

    def _at(self, v: float) -> float:
        self._starts.add(x := self._state(v))
        if len(self._starts) > _MOST_STARTS:
            raise PriorFailed(f"the likelihood varies too much across it for {_MOST_STARTS} starts")
        try:
            log = self._loglik_from(x)
        except AccuracyError:
            log = math.nan
        if not math.isfinite(log):
            raise PriorFailed(f"it reaches to {x:.6g}, from where the path cannot be solved")
        return log

    def _log_beyond(self, side: int, edge: float) -> float:
        with np.errstate(all="ignore"):
            mass = (self._start.cdf, self._start.sf)[side](self._state(edge))
            return float(np.log(np.maximum(mass, 0.0)))

    def _log_doubt(self, side: int, edge: float, step: float) -> float:
        """The error of giving all starts beyond an edge the likelihood of that edge."""
        beyond = self._log_beyond(side, edge)
        if beyond == -math.inf or (self._is_closed[side] and edge == self._bounds[side]):
            return -math.inf
        back = 4.0 if edge == self._bounds[side] else step / 2
        inner = float(np.clip(edge - (2 * side - 1) * back, *self._bounds))
        if inner == edge:
            return math.inf
        here, before = self._at(edge), self._at(inner)
        doubt = beyond + here - math.log(_MARGIN) if here < before else math.inf
        if math.isfinite(self._walls[side]) and abs(edge - inner) > 3 and abs(here - before) < 1e-3:
            # Towards a wall it levels off. A start next to the wall shows whether it has done so.
            change = max(abs(here - before), abs(here - self._at(self._bounds[side])))
            doubt = min(doubt, beyond + here + change + math.log(change + 1e-300))
        return doubt

    def _finer(self, panel: _Panel) -> list[_Panel]:
        if panel.degree < _DEGREES[-1]:
            return [self._panel(panel.left, panel.right, 2 * panel.degree)]
        middle = (panel.left + panel.right) / 2
        halves = (panel.left, middle), (middle, panel.right)
        return [self._panel(left, right, _DEGREES[1]) for left, right in halves]

    def _panel(self, left: float, right: float, degree: int) -> _Panel:
        v = left + (right - left) * (1 - np.cos(np.pi * (np.arange(degree + 1) / degree))) / 2
        v[-1] = right
        log = Chebyshev.fit(v, [self._at(node) for node in v.tolist()], degree)
        log_mass, misfit = self._log_integral(log, left, right), float(np.abs(log.coef[-2:]).sum())
        log_error = log_mass + misfit + math.log(-math.expm1(-misfit) + 1e-300)
        return _Panel(left, right, degree, log_mass, log_error)

    def _log_integral(self, log: Chebyshev, left: float, right: float) -> float:
        """Midpoint sums on cells cut into 1, 2 and 4, extrapolated, and halved until they agree."""
        edges = np.linspace(left, right, _FIRST_CELLS + 1)
        cells, settled = np.stack([edges[:-1], edges[1:]], axis=1), 0.0
        # Where the prior is empty, the likelihood may be so much higher that the rest underflows.
        v = np.linspace(left, right, 4 * _FIRST_CELLS + 1)
        held = self._masses(np.stack([v[:-1], v[1:]], axis=1))[:, 0] != 0
        if not held.any():
            return -math.inf
        peak = float(np.maximum(log(v[:-1]), log(v[1:]))[held].max())
        while len(cells) < _MOST_CELLS:
            v = np.linspace(cells[:, 0], cells[:, 1], 9, axis=1)
            masses, heights = self._masses(v[:, ::2]), np.exp(np.minimum(log(v) - peak, 600.0))
            whole = masses.sum(axis=1) * heights[:, 4]
            halves = ((masses[:, ::2] + masses[:, 1::2]) * heights[:, 2::4]).sum(axis=1)
            quarters = (masses * heights[:, 1::2]).sum(axis=1)
            coarse, fine = (4 * halves - whole) / 3, (4 * quarters - halves) / 3
            rough = np.abs(fine - coarse) > 1e-3 * self._tol * (settled + quarters.sum())
            settled += float(fine[~rough].sum())
            if not rough.any():
                with np.errstate(all="ignore"):
                    return peak + float(np.log(settled))
            cells = np.concatenate([v[rough, 0:5:4], v[rough, 4:9:4]])
        raise PriorFailed("its cdf is too rough to integrate")

    def _masses(self, v: Array) -> Array:
        """Between the neighbours in each row, from whichever tail keeps their digits."""
        x = points(self._mapping, v.ravel())[0].reshape(v.shape)
        with np.errstate(all="ignore"):
            below = np.array(self._start.cdf(x))
            upper = below[:, 0] > 0.5
            below[upper] = -self._start.sf(x[upper])
        return np.maximum(np.diff(below), 0.0)
