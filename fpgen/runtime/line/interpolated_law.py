"""A 1-D law that is held as an interpolant of its log density, and what can be asked of it.

The bulk is solved at once. The tails are solved again, deeper, only when a question needs them.
"""

import abc
import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.diagnostics import Diagnostics
from fpgen.runtime.line.geometry import LineGeometry
from fpgen.runtime.line.interpolant import mass_below, points_with_mass
from fpgen.runtime.line.mapping import coordinates, points
from fpgen.runtime.line.march.result import BULK_DEPTH
from fpgen.runtime.line.march.run import LineSolution
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.line.moments import expectation, moment
from fpgen.runtime.line.rejection import LineEnvelope, build_envelope, draw
from fpgen.runtime.line.solution import DEEPEST, PROMISED_DEPTH, REMOTE_DEPTH
from fpgen.runtime.line.tails import Tail

# Tails are solved again to these depths, each when a point beyond the one before is asked for.
_DEPTHS = (BULK_DEPTH, 150.0, PROMISED_DEPTH)
_REMOTE_DEPTHS = (REMOTE_DEPTH, DEEPEST)
_PROMISED_DEVIATIONS = 15.0
"""So far from the mean, a log density that cannot be solved is an error."""
_SMALL_ATOM = 1e-3
"""The absolute error of a larger atom is a small share of it too."""
_LEVEL_POWER = 1e-9
"""A smaller power of the distance to a wall is zero but for rounding."""


class InterpolatedLaw(abc.ABC):
    _scheme: str
    _rim = 0.0
    """The mass beyond the deepest solution that a mean is taken from. On the line it underflows."""

    def __init__(
        self, model: LineModel, geometry: LineGeometry, tol: float, stuck_on: float | None = None
    ) -> None:
        """`stuck_on` is an absorbing wall that holds all of the mass."""
        self.model, self.geometry, self.domain, self.tol = model, geometry, model.domain, tol
        self.is_stuck, self._wall = stuck_on is not None, math.nan if stuck_on is None else stuck_on
        self._solutions: dict[float, LineSolution] = {}
        self._tails: dict[tuple[float, int], Tail] = {}
        self._small_atoms: dict[tuple[float, int], float] = {}
        lo, hi = model.domain
        self._atoms = (
            (float(stuck_on == lo), float(stuck_on == hi))
            if self.is_stuck
            else self.solution().atoms
        )

    @abc.abstractmethod
    def _solve(self, depth: float) -> LineSolution:
        """The law, with tails that are accurate down to a mass of exp(-depth)."""

    @property
    def diagnostics(self) -> Diagnostics:
        if self.is_stuck:
            return Diagnostics("none: all the mass is on an absorbing wall", 0, 0, 0.0, self.tol)
        solution = self.solution()
        nodes = solution.interpolant.powers.size
        return Diagnostics(self._scheme, nodes, solution.steps, solution.error, self.tol)

    @property
    def atoms(self) -> dict[float, float]:
        ends = zip(self.model.domain, self.geometry.walls, self._atoms, strict=True)
        return {end: mass for end, wall, mass in ends if wall.kind == "absorbing"}

    @property
    def absorbed(self) -> float:
        return min(sum(self._atoms), 1.0)

    @property
    def acceptance(self) -> float:
        return 1.0 if self.is_stuck else self._envelope.acceptance

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        if self.is_stuck:
            return np.full(count, self._wall)
        solution = self.solution()
        return draw(solution.mapping, solution.interpolant, self._envelope, count, generator)

    def is_absorbed(self, x: Array) -> NDArray[np.bool_]:
        return np.isin(x, [*self.atoms])

    def cdf(self, x: Array) -> Array:
        lo, hi = self.model.domain
        result = np.where(np.isnan(x), np.nan, np.where(x >= hi, 1.0, (x >= lo) * self._atoms[0]))
        inside = (x > lo) & (x < hi)
        if not self.is_stuck:
            solution = self.solution()
            v = coordinates(solution.mapping, x[inside])[0]
            mass = mass_below(solution.interpolant, solution.cells, v)
            result[inside] += mass * math.exp(solution.cells.log_scale)
        return np.minimum(result, 1.0)

    def icdf(self, q: Array) -> Array:
        if self.is_stuck:
            return np.where(np.isnan(q), np.nan, self._wall)
        lo, hi = self.model.domain
        result = np.where(np.isnan(q), np.nan, np.where(q <= self._atoms[0], lo, hi))
        inside = (q > self._atoms[0]) & (q < 1 - self._atoms[1])
        # The atoms and the density add up to one only within `error`. Taking each quantile as a
        # share of what lies between the atoms keeps both tails right.
        share = (q[inside] - self._atoms[0]) / (1 - sum(self._atoms))
        result[inside] = self._quantiles(share)
        return result

    def sf(self, x: Array) -> Array:
        lo, hi = self.domain
        result = np.where(x < lo, 1.0, (x < hi) * (1 - self._atoms[0]))
        result = np.where(np.isnan(x), np.nan, result)
        if self.is_stuck:
            return result
        waiting = np.flatnonzero((x > lo) & (x < hi))
        for depth in _DEPTHS:
            if waiting.size:
                solution = self.solution(depth)
                v = coordinates(solution.mapping, x.flat[waiting])[0]
                result.flat[waiting] = np.minimum(np.exp(self._log_beyond(v, depth, 1)), 1.0)
                waiting = waiting[v > solution.trusted[1]]
        return result

    def isf(self, q: Array) -> Array:
        result = self.icdf(1 - q)
        waiting = np.flatnonzero((q > self._atoms[1]) & (q < min(0.5, 1 - self._atoms[0])))
        for depth in _DEPTHS:
            if waiting.size:
                solution = self.solution(depth)
                atom = self._atom_beside(float(q.flat[waiting].min()), depth, 1)
                mass = np.maximum(q.flat[waiting] - atom, math.ulp(0.0))
                v = self._tail(depth, 1).point(np.log(mass))
                result.flat[waiting] = points(solution.mapping, v)[0]
                waiting = waiting[v > solution.trusted[1]]
        return result

    def log_tail(self, x: float, side: int) -> float:
        """The log of the mass below (side 0) or above a state inside the domain, however small."""
        for depth in _DEPTHS + _REMOTE_DEPTHS:
            solution = self.solution(depth)
            v = coordinates(solution.mapping, np.array([x]))[0]
            log_mass = float(self._log_beyond(v, depth, side)[0])
            if log_mass > -depth and solution.trusted[0] <= v[0] <= solution.trusted[1]:
                return log_mass
        raise AccuracyError(
            f"The chance of a state beyond {x:g} is below exp(-{DEEPEST:g}), too small to solve. "
            "Check that value and its units."
        )

    def expect(self, f: Callable[[Array], Array]) -> float:
        if self.is_stuck:
            return float(f(np.array([self._wall]))[0])
        for depth in _DEPTHS:
            is_deepest = depth == _DEPTHS[-1]
            value, settled = expectation(self.solution(depth), f, self.tol, self._rim * is_deepest)
            # A function that is zero all over the bulk may still have a mean, from further out.
            if settled and (value != 0 or is_deepest):
                return value
        raise AccuracyError(
            "The mean of f is infinite, or is decided by tails too far out to solve or by states "
            "too near a wall for floats, or f is too rough to integrate. "
            "Pass a function that is bounded, or cut it off."
        )

    def mean(self) -> float:
        if self.is_stuck:
            return self._wall
        # About a point far from the law, the solver's small error in the total mass would show.
        median = float(self.icdf(np.array(0.5)))
        return median + self._moment(median, 1)

    def variance(self) -> float:
        if self.is_stuck:
            return 0.0
        mean = self.mean()
        return self._moment(mean, 2) if math.isfinite(mean) else math.inf

    def solution(self, depth: float = BULK_DEPTH) -> LineSolution:
        if depth not in self._solutions:
            self._solutions[depth] = self._solve(depth)
        return self._solutions[depth]

    def _log_beyond(self, v: Array, depth: float, side: int) -> Array:
        """The log of the mass below or above each v, that side's atom included."""
        logs = self._tail(depth, side).log_mass(v)
        with np.errstate(divide="ignore"):
            return np.logaddexp(logs, np.log(self._atom_beside(math.exp(logs.min()), depth, side)))

    def _atom_beside(self, mass: float, depth: float, side: int) -> float:
        """An atom has an absolute error, which is too much where it counts in so small a tail."""
        atom = self.solution(depth).atoms[side]
        if not self.tol * mass < atom < _SMALL_ATOM:
            return atom
        if (depth, side) not in self._small_atoms:
            self._small_atoms[depth, side] = self._solve_small_atom(depth, side)
        return self._small_atoms[depth, side]

    def _solve_small_atom(self, depth: float, side: int) -> float:
        """To a relative accuracy, for a scheme that can give one."""
        return self.solution(depth).atoms[side]

    def _tail(self, depth: float, side: int) -> Tail:
        if (depth, side) not in self._tails:
            self._tails[depth, side] = Tail(self.solution(depth).interpolant, side, depth)
        return self._tails[depth, side]

    @functools.cached_property
    def _envelope(self) -> LineEnvelope:
        solution = self.solution()
        return build_envelope(
            solution.mapping, solution.interpolant, solution.cells, solution.atoms
        )

    def _quantiles(self, shares: Array) -> Array:
        """Of the part that is not absorbed."""
        solution = self.solution()
        masses = shares * solution.cells.cumulative[-1]
        return points(
            solution.mapping, points_with_mass(solution.interpolant, solution.cells, masses)
        )[0]

    def support(self) -> Array:
        """Increasing states that resolve all but 1e-12 of the mass that is not absorbed."""
        if self.is_stuck:
            return np.empty(0)
        tail = np.geomspace(1e-12, 2e-3, 150)
        shares = np.concatenate([tail, np.linspace(0, 1, 402)[1:-1], 1 - tail])
        x = np.unique(self._quantiles(shares))
        x = np.union1d(x, (x[1:] + x[:-1]) / 2)
        return x[(x > self.model.domain[0]) & (x < self.model.domain[1])]

    def logpdf(self, x: Array, remote: bool = True) -> Array:
        result = np.where(np.isnan(x), np.nan, -np.inf)
        if self.is_stuck:
            return result
        lo, hi = self.model.domain
        inside = (x > lo) & (x < hi)
        for side, (end, wall) in enumerate(zip((lo, hi), self.geometry.walls, strict=True)):
            if math.isfinite(end) and (x == end).any():
                if abs(wall.power) < _LEVEL_POWER:
                    nearest = self.model.just_inside(side)
                    result[x == end] = self._inner_logpdf(np.array([nearest]), remote)
                elif wall.power < 0:
                    result[x == end] = np.inf
        result[inside] = self._inner_logpdf(x[inside], remote)
        return result

    def _inner_logpdf(self, x: Array, remote: bool) -> Array:
        result, waiting = np.empty(x.size), np.arange(x.size)
        remote = remote and bool(self.solution().log_mass > -BULK_DEPTH)
        for depth in _DEPTHS + _REMOTE_DEPTHS * remote:
            if not waiting.size:
                break
            try:
                solution = self.solution(depth)
            except AccuracyError:
                low, high = self._promised_range()
                if depth <= PROMISED_DEPTH or ((x[waiting] > low) & (x[waiting] < high)).any():
                    raise
                break  # So far out, only a finite value is promised: keep the extrapolated one.
            result[waiting], trusted = solution.logpdf(x[waiting])
            waiting = waiting[~trusted]
        return result

    def _promised_range(self) -> tuple[float, float]:
        mean = moment(self.solution(), 0.0, 1, self.tol)[0]
        reach = _PROMISED_DEVIATIONS * math.sqrt(moment(self.solution(), mean, 2, self.tol)[0])
        return (mean - reach, mean + reach) if reach < math.inf else (-math.inf, math.inf)

    def _moment(self, centre: float, order: int) -> float:
        for depth in _DEPTHS:
            value, settled = moment(self.solution(depth), centre, order, self.tol)
            if settled:
                return value
        raise AccuracyError(
            f"The {'mean' if order == 1 else 'variance'} of this law is decided by tails too far "
            "out to solve. Use quantiles, from icdf, in its place."
        )
