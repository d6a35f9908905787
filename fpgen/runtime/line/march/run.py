"""One march from start to finish, across any jumps in time.

Time is cut at the jumps into spans with smooth coefficients, so that no step straddles one. Each
span counts its age from zero again, and so begins with the short steps that a jump calls for.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.lanes import LANES
from fpgen.runtime.base.threads import stop_if_abandoned
from fpgen.runtime.line.basis import SIZE
from fpgen.runtime.line.geometry import LineGeometry
from fpgen.runtime.line.interpolant import Cells, Interpolant, cells_of, log_density
from fpgen.runtime.line.mapping import CoordinateMap, coordinates, points
from fpgen.runtime.line.march.driver import PROGRESS, Status, advance
from fpgen.runtime.line.march.mesh import END, LOG, RATE, Mesh
from fpgen.runtime.line.march.method import BACKWARD_EULER, FIFTH_ORDER
from fpgen.runtime.line.march.problem import Clock, LineEffort, LineProblem, Span, probe
from fpgen.runtime.line.march.result import finish


class MarchLimits(NamedTuple):
    """Work is counted in panels times steps."""

    most_work: int = 3_000_000  # in one march: some ten seconds
    work_per_call: int = 20_000  # Python can act on Ctrl-C this often
    stranded_steps: int = 100  # an end may be stranded in passing; after these the march restarts
    deepening: float = 10.0  # e-folds that a restart adds, to take in the barrier that stranded it
    deepest_restart: float = 25.0  # past this extra depth, a stranded end is put up with


class JumpControl(NamedTuple):
    """The horizon is the shortest time over which a result is wanted."""

    horizon: float = 0.1  # of the shortest span or age, if the coefficients change with time
    instant: float = 0.1  # times tolerance · horizon: spreading a jump over it is within tolerance
    settling: float = 0.003  # of the horizon, since skirts must follow a jump as it is spread
    first_age: float = 1e-5  # of the instant, so that a span begins before its jump has acted
    given_age: float = 1e-2  # of the instant or the fastest time, when starting from a given law
    rounding: float = 1e-13  # relative; times that are closer than this are the same
    margin: float = 2e-15  # relative; some ten roundings, to stay on one side of a jump
    least_margin: float = 1e-25  # of that, at t = 0; a drift so strong outruns the state's digits


_LIMITS, _JUMP = MarchLimits(), JumpControl()
LARGER_TOL = "Try a larger tol. The manual's page on accuracy lists the models that end like this."
_METHODS = FIFTH_ORDER, BACKWARD_EULER
_POINT_MASS = Mesh(np.empty(0), np.empty((3, 0, SIZE)), np.zeros(2, END))


@dataclass(frozen=True)
class LineSolution:
    """The law at one time, in the coordinate v of `mapping`."""

    mapping: CoordinateMap
    interpolant: Interpolant
    cells: Cells
    atoms: tuple[float, float]
    bulk: tuple[float, float]
    """The range of v beyond which the tolerance is relative."""
    trusted: tuple[float, float]
    """The range of v in which the log density is within the tolerance."""
    plausible: tuple[float, float]
    """A wider range, which comparison with another march may show to be within it too."""
    nodes: Array
    """Rows of v and depth, on which two marches are compared."""
    error: float
    effort: LineEffort
    steps: int
    mesh: Mesh | None
    """What a march can go on from. None once next to nothing is left unabsorbed."""

    @property
    def log_mass(self) -> float:
        return self.cells.log_scale + math.log(self.cells.cumulative[-1])

    def logpdf(self, x: Array) -> tuple[Array, NDArray[np.bool_]]:
        """At points strictly inside the domain, and whether each lies in the trusted range."""
        v, log_jacobian = coordinates(self.mapping, x)
        trusted = (v >= self.trusted[0]) & (v <= self.trusted[1])
        return log_density(self.interpolant, v) - log_jacobian, trusted


class MarchFailed(Exception):
    """`hopeless` says that a more careful march would fail too.

    `remedy` is what the user can do, which is not always to ask for less.
    """

    def __init__(self, reason: str, hopeless: bool, remedy: str = LARGER_TOL) -> None:
        self.reason, self.hopeless, self.remedy = reason, hopeless, remedy


def advice_after(reached: float, remedy: str) -> str:
    """For a solution that failed, with the least error that any two marches reached."""
    return f"It reached {reached:.1e}: pass a tol above that." if reached < 1 else remedy


class Marcher:
    """A march under way. Its caller takes it through each of `spans` to the ages that it wants."""

    def __init__(
        self,
        problem: LineProblem,
        effort: LineEffort,
        geometry: LineGeometry,
        durations: Sequence[float],
        mesh: Mesh = _POINT_MASS,
    ) -> None:
        """The first duration is the shortest time that must be resolved, and the last the end."""
        self._problem, self._effort, self._last = problem, effort, durations[-1]
        self.mesh = mesh._replace(ends=mesh.ends.copy())
        t0, end = problem.t0, problem.t0 + self._last
        self.rounding = _JUMP.rounding * max(abs(t0), abs(end))
        inner = [t for t in geometry.jumps if t0 + self.rounding < t < end - self.rounding]
        self._knots = [t0, *inner, end]
        self._coefficients = geometry.model.variation.coefficients
        horizon = _horizon(problem, self._knots, durations, self.rounding)
        self._instant = _JUMP.instant * effort.tolerance * horizon
        self.settling = _JUMP.settling * horizon if inner else horizon
        self._progress = np.zeros(1, PROGRESS)[0]
        may_restart = effort.extra_depth < _LIMITS.deepest_restart
        self._progress["stranded_steps_left"] = _LIMITS.stranded_steps if may_restart else math.inf

    @property
    def age(self) -> float:
        return float(self._progress["age"])

    def spans(self) -> Iterator[tuple[float, Span]]:
        """Enters each span in turn, and gives it with its length."""
        problem, instant = self._problem, self._instant
        for begin, length, span in _spans(problem, self._effort, self._knots, self._last, instant):
            self._begin, self._span = begin, span
            self._progress["age"] = (
                _JUMP.first_age * instant
                if span.fade_age
                else _first_age(problem, self.mesh, instant)
            )
            self._progress["log_step"] = float(begin != problem.t0)
            yield length, span

    def advance_to(self, goal: float, traces: list[Array] | None = None) -> Status:
        """ARRIVED, EXHAUSTED or STRANDED. `traces` gains the rows that `advance` describes."""
        status, progress = Status.PAUSED, self._progress
        while status is Status.PAUSED and progress["work"] < _LIMITS.most_work:
            stop_if_abandoned()
            progress["pause_at"], progress["traced"] = progress["work"] + _LIMITS.work_per_call, 0
            trace = np.empty((0 if traces is None else _LIMITS.work_per_call // LANES + 1, 3))
            self.mesh, code = advance(
                self._problem,
                self._coefficients,
                self._effort,
                _METHODS,
                self.mesh,
                progress,
                self._span,
                goal,
                self.settling,
                trace,
            )
            status = Status(code)
            if traces is not None:
                traces.append(trace[: progress["traced"]].copy())
        if status not in (Status.ARRIVED, Status.EXHAUSTED, Status.STRANDED):
            raise _failure(self._problem, self.mesh, status, self._clock)
        return status

    def solution(self) -> LineSolution:
        """Its `error` holds only what this march can see by itself."""
        steps = int(self._progress["steps"])
        return _solution(self._problem, self._effort, self.mesh, self._clock, steps)

    @property
    def _clock(self) -> Clock:
        return Clock(min(max(self._begin + self.age, self._span.earliest), self._span.latest))


def march(
    problem: LineProblem,
    effort: LineEffort,
    geometry: LineGeometry,
    durations: Sequence[float],
    mesh: Mesh = _POINT_MASS,
) -> Iterator[LineSolution]:
    """The law after each duration. Its `error` holds only what this march can see by itself."""
    marcher, waiting = Marcher(problem, effort, geometry, durations, mesh), list(durations)[::-1]
    for length, span in marcher.spans():
        while waiting and marcher.age < length:
            wanted = waiting[-1] - span.begins <= length + marcher.rounding
            status = marcher.advance_to(min(waiting[-1] - span.begins, length))
            if status is Status.EXHAUSTED:
                final, elapsed = marcher.solution(), span.begins + marcher.age
                yield from (_decayed(final, marcher.mesh, t - elapsed) for t in waiting[::-1])
                return
            if status is Status.STRANDED:
                again = march(problem, after_stranding(effort), geometry, durations, mesh)
                yield from itertools.islice(again, len(durations) - len(waiting), None)
                return
            if wanted:
                waiting.pop()
                yield marcher.solution()


def after_stranding(effort: LineEffort) -> LineEffort:
    """The effort with which a stranded march begins again."""
    return effort._replace(extra_depth=effort.extra_depth + _LIMITS.deepening)


def _horizon(
    problem: LineProblem,
    knots: list[float],
    durations: Sequence[float],
    rounding: float,
) -> float:
    if not problem.time_dependent:
        return durations[0]
    begins = np.array(knots[:-1]) - problem.t0
    ages = durations - begins[np.searchsorted(begins, np.subtract(durations, rounding)) - 1]
    shortest = float(min(ages[ages > 0].min(initial=durations[0]), np.diff(knots).min()))
    return _JUMP.horizon * shortest


def _spans(
    problem: LineProblem, effort: LineEffort, knots: list[float], duration: float, instant: float
) -> Iterator[tuple[float, float, Span]]:
    """The stretches between the knots, each with its first clock time and its length."""
    t0 = before = problem.t0
    for begin, end in itertools.pairwise(knots):
        margin = functools.partial(_margin, problem, effort, (begin, end), duration)
        # Two walls that close on each other are singular where they meet, but the mass is gone by
        # then. So between absorbing walls, only a march that gets to the end is checked there.
        latest = end - margin(1, checked=not all(problem.absorbing))
        span = Span(begin - t0, begin + margin(0), latest, before, instant * (begin != t0))
        yield begin, (duration if end == knots[-1] else end - t0) - span.begins, span
        if all(problem.absorbing):
            margin(1)
        before = span.latest


def _margin(
    problem: LineProblem,
    effort: LineEffort,
    knots: tuple[float, float],
    duration: float,
    side: int,
    checked: bool = True,
) -> float:
    """The time next to a knot in which the coefficients are held still.

    One like t**-0.7 does much even there. Next to t = 0, the floats allow a far smaller margin.
    """
    if not problem.time_dependent:
        return 0.0
    margin = min(_JUMP.margin * max(map(abs, knots)), (knots[1] - knots[0]) / 2)
    if not (checked and 64 * margin < knots[1] - knots[0]):
        return margin

    def drift_and_diffusivity(time: float) -> Array:
        a, q = probe(problem, np.zeros(1), Clock(time))[:2, 0]
        return np.array([a * q, a])

    knot, inward = knots[side], 1 - 2 * side
    variance = 2 * duration * drift_and_diffusivity(sum(knots) / 2)[1]
    allowed = effort.tolerance * np.array([math.sqrt(variance), variance])
    least = _JUMP.least_margin * margin if knot == 0 and not side else margin
    while margin >= least:
        near, far = (drift_and_diffusivity(knot + k * inward * margin) for k in (1, 4))
        if not (np.abs(near - far) * margin > allowed).any():
            return margin
        margin /= 100
    remedy = "Keep the times a little away from there, or bound the coefficient."
    raise MarchFailed(f"a coefficient is too singular at t={knot:.6g}", True, remedy)


def _first_age(problem: LineProblem, mesh: Mesh, instant: float) -> float:
    """A given law need not have settled near a wall, so its fastest part must be followed."""
    fastest = probe(problem, mesh.edges, Clock(problem.t0))[0].max() if mesh.edges.size else 0.0
    return float(_JUMP.given_age * instant / (1 + instant * fastest))


def _failure(problem: LineProblem, mesh: Mesh, status: Status, clock: Clock) -> MarchFailed:
    left, right = points(problem.mapping, mesh.edges[[0, -1]])[0]
    reasons = {
        Status.PAUSED: "it needs more steps than the limit",
        Status.STALLED: "the time step shrank to nothing",
        Status.TOO_FINE: "it needs more panels than the limit",
        Status.OUT_OF_REACH: "it spreads to where a formula overflows, as sinh(u)/cosh(u) "
        "does although tanh(u) does not",
    }
    where = f"at t={clock.time:.6g}, with the law between {left:.6g} and {right:.6g}"
    remedy = "Rewrite that formula, or pass an earlier time."
    return MarchFailed(
        f"{reasons[status]} ({where})",
        hopeless=status is not Status.STALLED,
        remedy=remedy if status is Status.OUT_OF_REACH else LARGER_TOL,
    )


def _solution(
    problem: LineProblem, effort: LineEffort, mesh: Mesh, clock: Clock, steps: int
) -> LineSolution:
    interpolant, ranges, nodes, lag = finish(problem, effort, mesh, clock)
    cells = cells_of(interpolant)
    lower, upper = mesh.ends["atom"].tolist()
    defect = abs(math.exp(min(cells.log_scale, 700.0)) * cells.cumulative[-1] + lower + upper - 1)
    error = float(defect + mesh.ends["unsettled"].sum())
    if not (error < 1 and cells.cumulative[-1] > 0):
        raise MarchFailed("its mass does not add up to one", hopeless=False)
    # Mass that is lost from one of two wells is twice as large a share of that well.
    error = max(error + defect, lag)
    atoms = max(lower, 0.0), max(upper, 0.0)
    bulk, trusted, plausible = map(tuple, ranges.tolist())
    return LineSolution(
        problem.mapping,
        interpolant,
        cells,
        atoms,
        bulk,
        trusted,
        plausible,
        nodes,
        error,
        effort,
        steps,
        mesh,
    )


def _decayed(solution: LineSolution, mesh: Mesh, duration: float) -> LineSolution:
    """An estimate for a negligible remainder: it keeps its shape, and its rate of decay."""
    fall = min(mesh.fields[RATE].flat[np.argmax(mesh.fields[LOG])], 0.0) * max(duration, 0.0)
    solution = replace(solution, trusted=(math.inf, -math.inf), nodes=np.empty((2, 0)), mesh=None)
    edges, powers, tails = solution.interpolant
    powers, tails = powers.copy(), tails.copy()
    powers[:, 0] += fall
    tails[:, 0] += fall
    cells = solution.cells._replace(log_scale=solution.cells.log_scale + fall)
    return replace(solution, interpolant=Interpolant(edges, powers, tails), cells=cells)
