"""One march from start to finish, across any jumps in time."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.threads import stop_if_abandoned
from fpgen.runtime.line.basis import SIZE
from fpgen.runtime.line.interpolant import Cells, Interpolant, cells_of, log_density
from fpgen.runtime.line.mapping import CoordinateMap, coordinates, points
from fpgen.runtime.line.march import driver
from fpgen.runtime.line.march.mesh import ATOM, LOG, RATE, UNSETTLED, Mesh
from fpgen.runtime.line.march.method import BACKWARD_EULER, FIFTH_ORDER
from fpgen.runtime.line.march.problem import Clock, LineEffort, LineProblem, Span, probe
from fpgen.runtime.line.march.result import finish

_MOST_WORK = 3_000_000
"""Panels times steps in one march: some ten seconds."""
_WORK_PER_CALL = 20_000
"""Python can act on Ctrl-C this often."""
_PATIENCE = 100
_LOOKOUT_STEP = 10.0
"""A barrier at the depth of the mesh's end strands that end. This much deeper, it is crossed."""
_POINT_MASS = Mesh(np.empty(0), np.empty((3, 0, SIZE)), np.empty((2, 0)))


@dataclass(frozen=True)
class LineSolution:
    """The law at one time, in a mapping's coordinate."""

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
    """`hopeless` says that a more careful march would fail too."""

    def __init__(self, reason: str, hopeless: bool) -> None:
        self.reason, self.hopeless = reason, hopeless


def march(
    problem: LineProblem,
    effort: LineEffort,
    jumps: Sequence[float],
    durations: Sequence[float],
    mesh: Mesh = _POINT_MASS,
) -> Iterator[LineSolution]:
    """Each solution's `error` holds only what this march can see by itself."""
    t0, last, given = problem.t0, durations[-1], mesh
    mesh = mesh._replace(ends=mesh.ends.copy())
    rounding = 1e-13 * max(abs(t0), abs(t0 + last))
    inner = [jump for jump in jumps if t0 + rounding < jump < t0 + last - rounding]
    knots, horizon, longest_step = [t0, *inner, t0 + last], durations[0], math.inf
    if problem.time_dependent:
        # Tighter marches sample time more densely, so a brief event cannot hide from both.
        longest_step = last * effort.tolerance**0.2
        begins = np.array(knots[:-1]) - t0
        ages = durations - begins[np.searchsorted(begins, np.subtract(durations, rounding)) - 1]
        horizon = 0.1 * float(min(ages[ages > 0].min(initial=horizon), np.diff(knots).min()))
    # The skirts must settle within the instant over which a jump is spread.
    instant, settling = 0.1 * effort.tolerance * horizon, 0.003 * horizon if inner else horizon
    methods, progress = (FIFTH_ORDER, BACKWARD_EULER), np.zeros(driver.WORK + 1)
    progress[driver.PATIENCE] = _PATIENCE if effort.lookout < 2.5 * _LOOKOUT_STEP else math.inf
    waiting, span = list(durations)[::-1], Span(0.0, t0, t0, t0, 0.0)
    for begin, end in zip(knots, knots[1:], strict=False):
        margin = min(2e-15 * max(abs(begin), abs(end)), (end - begin) / 2)
        if problem.time_dependent and 64 * margin < end - begin:
            _check_margins(problem, effort, (begin, end), margin, last)
        span = Span(begin - t0, begin + margin, end - margin, span.latest, instant * (begin != t0))
        length = (last if end == knots[-1] else end - t0) - span.begins
        progress[driver.AGE] = (
            1e-5 * instant if span.fade_age else _first_age(problem, mesh, instant)
        )
        progress[driver.LOG_STEP] = float(begin != t0)
        while waiting and progress[driver.AGE] < length:
            wanted = waiting[-1] - span.begins <= length + rounding
            goal = min(waiting[-1] - span.begins, length)
            status = driver.RUNNING
            while status == driver.RUNNING and progress[driver.WORK] < _MOST_WORK:
                stop_if_abandoned()
                progress[driver.PAUSE] = progress[driver.WORK] + _WORK_PER_CALL
                mesh, status = driver.advance(
                    problem, effort, methods, mesh, progress, span, goal, settling, longest_step
                )
            clock = Clock(min(max(begin + float(progress[driver.AGE]), span.earliest), span.latest))
            if status == driver.EXHAUSTED:
                elapsed = span.begins + progress[driver.AGE]
                final = _solution(problem, effort, mesh, clock, int(progress[driver.STEPS]))
                yield from (_decayed(final, mesh, later - elapsed) for later in waiting[::-1])
                return
            if status == driver.STRANDED:
                deeper = effort._replace(lookout=effort.lookout + _LOOKOUT_STEP)
                again = march(problem, deeper, jumps, durations, given)
                yield from itertools.islice(again, len(durations) - len(waiting), None)
                return
            if status != driver.ARRIVED:
                raise _failure(problem, mesh, status, clock)
            if wanted:
                waiting.pop()
                yield _solution(problem, effort, mesh, clock, int(progress[driver.STEPS]))


def _check_margins(
    problem: LineProblem,
    effort: LineEffort,
    knots: tuple[float, float],
    margin: float,
    duration: float,
) -> None:
    """Coefficients are held still within `margin` of a knot. One like t**-0.9 does much there."""

    def drift_and_pace(time: float) -> Array:
        a, q = probe(problem, np.zeros(1), Clock(time))[:2, 0]
        return np.array([a * q, a])

    variance = 2 * duration * drift_and_pace(sum(knots) / 2)[1]
    for knot, inward in zip(knots, (margin, -margin), strict=True):
        change = np.abs(drift_and_pace(knot + inward) - drift_and_pace(knot + 4 * inward))
        if (change * margin > effort.tolerance * np.array([math.sqrt(variance), variance])).any():
            raise MarchFailed(f"a coefficient is too singular at t={knot:.6g}", hopeless=True)


def _first_age(problem: LineProblem, mesh: Mesh, instant: float) -> float:
    """A given law need not have settled near a wall, so its fastest part must be followed."""
    fastest = probe(problem, mesh.edges, Clock(problem.t0))[0].max() if mesh.edges.size else 0.0
    return float(1e-2 * instant / (1 + instant * fastest))


def _failure(problem: LineProblem, mesh: Mesh, status: int, clock: Clock) -> MarchFailed:
    left, right = points(problem.mapping, mesh.edges[[0, -1]])[0]
    reasons = {
        driver.RUNNING: "it needs more steps than the limit",
        driver.STALLED: "the time step shrank to nothing",
        driver.TOO_FINE: "it needs more panels than the limit",
        driver.OUT_OF_REACH: "it spreads to where a formula overflows, as exp(u)/(1 + exp(u)) "
        "does although 1/(1 + exp(-u)) does not",
    }
    where = f"at t={clock.time:.6g}, with the law between {left:.6g} and {right:.6g}"
    return MarchFailed(f"{reasons[status]} ({where})", hopeless=status != driver.STALLED)


def _solution(
    problem: LineProblem, effort: LineEffort, mesh: Mesh, clock: Clock, steps: int
) -> LineSolution:
    interpolant, ranges, nodes, lag = finish(problem, effort, mesh, clock)
    cells = cells_of(interpolant)
    lower, upper = mesh.ends[:, ATOM].tolist()
    defect = abs(math.exp(min(cells.log_scale, 700.0)) * cells.cumulative[-1] + lower + upper - 1)
    error = float(defect + mesh.ends[:, UNSETTLED].sum())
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
