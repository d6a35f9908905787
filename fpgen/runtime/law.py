"""The law of a 1-D diffusion at one time."""

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fpgen.errors import AccuracyError, InputError
from fpgen.runtime.arguments import as_array, as_generator, as_shape
from fpgen.runtime.chart import Array, coordinates, points
from fpgen.runtime.march.result import BULK_DEPTH
from fpgen.runtime.march.run import Solution
from fpgen.runtime.moments import moment
from fpgen.runtime.profile import mass_below, points_with_mass
from fpgen.runtime.rejection import Envelope, build_envelope, draw
from fpgen.runtime.solution import DEEPEST, PROMISED_DEPTH, REMOTE_DEPTH, solve

if TYPE_CHECKING:
    from fpgen.runtime.process import Process

# Tails are solved again to these depths, each when a point beyond the one before is asked for.
_DEPTHS = (BULK_DEPTH, 150.0, PROMISED_DEPTH)
_REMOTE_DEPTHS = (REMOTE_DEPTH, DEEPEST)
_PROMISED_DEVIATIONS = 15.0


class Law:
    """The distribution of the state at one time, as `Process.transition` returns it.

    It has a density inside the domain, and an atom on each absorbing wall.
    """

    def __init__(self, process: "Process", x0: float, t0: float, t: float, tol: float) -> None:
        self._process, self._x0, self._t0, self._t, self._tol = process, x0, t0, t, tol
        self._survey = process._dynamics.survey(t0, t)
        self._solutions: dict[float, Solution] = {}
        absorbing = [wall.kind == "absorbing" for wall in self._survey.walls]
        self._stuck = any(x0 == process._domain[side] and absorbing[side] for side in (0, 1))
        lo, hi = process._domain
        self._atoms = (float(x0 == lo), float(x0 == hi)) if self._stuck else self._solution().atoms

    @property
    def atoms(self) -> dict[float, float]:
        """The probability of each absorbing end."""
        ends = zip(self._process._domain, self._survey.walls, self._atoms, strict=True)
        return {end: mass for end, wall, mass in ends if wall.kind == "absorbing"}

    @property
    def absorbed(self) -> float:
        """The total probability of lying on an absorbing wall."""
        return min(sum(self._atoms), 1.0)

    @property
    def error(self) -> float:
        """The estimated error of `logpdf`, `cdf` and the atoms."""
        return 0.0 if self._stuck else self._solution().error

    @property
    def acceptance(self) -> float:
        """The share of the default sampler's proposals that it accepts."""
        return 1.0 if self._stuck else self._envelope.acceptance

    def sample(self, size: int | tuple[int, ...], rng: Any = None, method: str = "auto") -> Array:
        """Independent draws, by rejection. `rng` is a seed or a numpy Generator.

        `method="proposal"` draws from the declared proposal under one bound, as the paper does.
        """
        if method not in ("auto", "proposal"):
            raise InputError(f'method={method!r} is not known. Pass "auto" or "proposal".')
        shape, generator = as_shape("size", size), as_generator(rng)
        if self._stuck:
            return np.full(shape, self._x0)
        if method == "proposal":
            from fpgen.runtime.proposal_sampling import sample_from_proposal

            return sample_from_proposal(self, math.prod(shape), generator).reshape(shape)
        solution = self._solution()
        draws = draw(solution.chart, solution.profile, self._envelope, math.prod(shape), generator)
        return draws.reshape(shape)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """`sample`, as scipy spells it. With no size it returns one number."""
        return self.sample(() if size is None else size, random_state)[()]

    def logpdf(self, x: ArrayLike) -> Any:
        """The log density of the part that is not absorbed. On a wall it is the limit."""
        return self._logpdf(as_array("x", x), remote=True)[()]

    def pdf(self, x: ArrayLike) -> Any:
        """The density of the part that is not absorbed."""
        with np.errstate(over="ignore", under="ignore"):
            return np.exp(self._logpdf(as_array("x", x), remote=False))[()]

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of a state at or below `x`, atoms included."""
        x = as_array("x", x)
        lo, hi = self._process._domain
        result = np.where(np.isnan(x), np.nan, np.where(x >= hi, 1.0, (x >= lo) * self._atoms[0]))
        inside = (x > lo) & (x < hi)
        if not self._stuck:
            solution = self._solution()
            v = coordinates(solution.chart, x[inside])[0]
            mass = mass_below(solution.profile, solution.cells, v)
            result[inside] += mass * math.exp(solution.cells.log_scale)
        return np.minimum(result, 1.0)[()]

    def icdf(self, q: ArrayLike) -> Any:
        """The smallest state whose `cdf` is at least `q`."""
        q = as_array("q", q)
        wrong = (q < 0) | (q > 1)
        if wrong.any():
            raise InputError(f"q={q[wrong].flat[0]} is not a probability. Pass values in [0, 1].")
        if self._stuck:
            return np.where(np.isnan(q), np.nan, self._x0)[()]
        lo, hi = self._process._domain
        result = np.where(np.isnan(q), np.nan, np.where(q <= self._atoms[0], lo, hi))
        inside = (q > self._atoms[0]) & (q < 1 - self._atoms[1])
        # The atoms and the density add up to one only within `error`. Taking each quantile as a
        # share of what lies between the atoms keeps both tails right.
        share = (q[inside] - self._atoms[0]) / (1 - sum(self._atoms))
        result[inside] = self._quantiles(share)
        return result[()]

    ppf = icdf

    def mean(self) -> float:
        """The mean, atoms included."""
        if self._stuck:
            return self._x0
        # About a point far from the law, the solver's small error in the total mass would show.
        median = float(self.icdf(0.5))
        return median + self._moment(median, 1)

    def variance(self) -> float:
        """The variance, atoms included."""
        if self._stuck:
            return 0.0
        mean = self.mean()
        return self._moment(mean, 2) if math.isfinite(mean) else math.inf

    def ratio(self, x: ArrayLike) -> Any:
        """V: the target's density over the proposal's, at the user's `x`."""
        from fpgen.runtime.proposal import Proposal

        x = as_array("x", x)
        proposal = Proposal(self._process, self._x0, self._t0)
        lo, hi = self._process._domain
        for side, end in enumerate((lo, hi)):
            # On a wall both densities may be zero or infinite.
            x = np.where(x == end, self._process._dynamics.just_inside(side), x)
        with np.errstate(all="ignore"):
            ratio = np.exp(self.logpdf(x) - proposal.logpdf(x, self._t))
        return np.where((x < lo) | (x > hi), 0.0, ratio)[()]

    def plot(self, ax: Any = None) -> Any:
        """Draw the density, the atoms and the proposal with matplotlib, and return the Axes."""
        from fpgen.plot import plot_law

        return plot_law(self, ax)

    def __repr__(self) -> str:
        atoms = "".join(f", P({end:g})={mass:.6g}" for end, mass in self.atoms.items())
        start = f"x0={self._x0:g} at t0={self._t0:g}"
        return f"<Law of {self._process!r} at t={self._t:g} from {start}{atoms}>"

    def _solution(self, depth: float = BULK_DEPTH) -> Solution:
        if depth not in self._solutions:
            dynamics, duration = self._process._dynamics, self._t - self._t0
            chart = dynamics.chart_from(self._survey, self._x0, self._t0, duration, self._tol)
            (self._solutions[depth],) = solve(
                dynamics, self._survey, chart, self._t0, [duration], self._tol, depth
            )
        return self._solutions[depth]

    @functools.cached_property
    def _envelope(self) -> Envelope:
        solution = self._solution()
        return build_envelope(solution.chart, solution.profile, solution.cells, solution.atoms)

    def _quantiles(self, shares: Array) -> Array:
        """Of the part that is not absorbed."""
        solution = self._solution()
        masses = shares * solution.cells.cumulative[-1]
        return points(solution.chart, points_with_mass(solution.profile, solution.cells, masses))[0]

    def _support(self) -> Array:
        """Increasing states that resolve all but 1e-12 of the mass that is not absorbed."""
        if self._stuck:
            return np.empty(0)
        tail = np.geomspace(1e-12, 2e-3, 150)
        shares = np.concatenate([tail, np.linspace(0, 1, 402)[1:-1], 1 - tail])
        x = np.unique(self._quantiles(shares))
        x = np.union1d(x, (x[1:] + x[:-1]) / 2)
        return x[(x > self._process._domain[0]) & (x < self._process._domain[1])]

    def _logpdf(self, x: Array, remote: bool) -> Array:
        result = np.where(np.isnan(x), np.nan, -np.inf)
        if self._stuck:
            return result
        lo, hi = self._process._domain
        inside = (x > lo) & (x < hi)
        for side, (end, wall) in enumerate(zip((lo, hi), self._survey.walls, strict=True)):
            if math.isfinite(end) and (x == end).any():
                if abs(wall.power) < 1e-9:
                    nearest = self._process._dynamics.just_inside(side)
                    result[x == end] = self._inner_logpdf(np.array([nearest]), remote)
                elif wall.power < 0:
                    result[x == end] = np.inf
        result[inside] = self._inner_logpdf(x[inside], remote)
        return result

    def _inner_logpdf(self, x: Array, remote: bool) -> Array:
        result, waiting = np.empty(x.size), np.arange(x.size)
        remote = remote and bool(self._solution().log_mass > -BULK_DEPTH)
        for depth in _DEPTHS + _REMOTE_DEPTHS * remote:
            if not waiting.size:
                break
            try:
                solution = self._solution(depth)
            except AccuracyError:
                low, high = self._promised_range()
                if depth <= PROMISED_DEPTH or ((x[waiting] > low) & (x[waiting] < high)).any():
                    raise
                break  # So far out, only a finite value is promised: keep the extrapolated one.
            result[waiting], trusted = solution.logpdf(x[waiting])
            waiting = waiting[~trusted]
        return result

    def _promised_range(self) -> tuple[float, float]:
        mean = moment(self._solution(), 0.0, 1, self._tol)[0]
        reach = _PROMISED_DEVIATIONS * math.sqrt(moment(self._solution(), mean, 2, self._tol)[0])
        return (mean - reach, mean + reach) if reach < math.inf else (-math.inf, math.inf)

    def _moment(self, centre: float, order: int) -> float:
        for depth in _DEPTHS:
            value, settled = moment(self._solution(depth), centre, order, self._tol)
            if settled:
                return value
        raise AccuracyError(
            f"The {'mean' if order == 1 else 'variance'} of this law is decided by tails too far "
            "out to solve. Use quantiles, from icdf, in its place."
        )
