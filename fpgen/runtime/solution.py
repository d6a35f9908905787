"""Marches a law with ever tighter control until two marches agree within the tolerance."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.chart import Array, Chart, coordinates, points
from fpgen.runtime.dynamics import Dynamics, Survey
from fpgen.runtime.march import driver
from fpgen.runtime.march.basis import SIZE
from fpgen.runtime.march.mesh import ATOM, LOG, RATE, UNSETTLED, Mesh
from fpgen.runtime.march.method import BACKWARD_EULER, FIFTH_ORDER
from fpgen.runtime.march.problem import Clock, Effort, Problem, Span
from fpgen.runtime.march.result import finish
from fpgen.runtime.profile import Cells, Profile, cells_of, log_density

BULK_DEPTH = 15.0
"""Covers the 1e-6 and 1 - 1e-6 quantiles."""
PROMISED_DEPTH = 1_000.0
"""Covers 15 standard deviations of a near-Gaussian law, and every density that a float can hold."""
DEEPEST = 1_000_000.0
"""Beyond this the log density is extrapolated."""

_LEAST_LOG_SURVIVAL = math.log(1e-6)
_TIGHTEST = 1e-12
_MOST_MARCHES = 6
_MOST_WORK = 3_000_000
"""Panels times steps in one march: some ten seconds."""
_WORK_PER_CALL = 20_000
"""Python can act on Ctrl-C this often."""


@dataclass(frozen=True)
class Solution:
    """The law at one time, in a chart's coordinate."""

    chart: Chart
    profile: Profile
    cells: Cells
    atoms: tuple[float, float]
    trusted: tuple[float, float]
    """The range of v in which the log density is within the tolerance."""
    nodes: Array
    """Rows of v and depth, on which two marches are compared."""
    error: float

    @property
    def log_mass(self) -> float:
        return self.cells.log_scale + math.log(self.cells.cumulative[-1])

    def logpdf(self, x: Array) -> tuple[Array, Array]:
        """At points strictly inside the domain, and whether each lies in the trusted range."""
        v, log_jacobian = coordinates(self.chart, x)
        trusted = (v >= self.trusted[0]) & (v <= self.trusted[1])
        return log_density(self.profile, v) - log_jacobian, trusted


class _Failed(Exception):
    def __init__(self, reason: str, hopeless: bool) -> None:
        self.reason, self.hopeless = reason, hopeless


def solve(
    dynamics: Dynamics,
    survey: Survey,
    chart: Chart,
    t0: float,
    durations: Sequence[float],
    tol: float,
    depth: float = BULK_DEPTH,
    smallest_atom: float = 1.0,
) -> list[Solution]:
    """The laws from the chart's origin at `t0`, after each of the increasing `durations`."""
    problem = dynamics.problem(survey, chart, t0, durations[0])
    effort = Effort(min(0.3 * tol, 1e-4), depth, 0.0, smallest_atom)
    previous: list[Solution] = []
    comparable = False
    reached, reason = math.inf, "rounding errors are larger than that"
    for _ in range(_MOST_MARCHES):
        if effort.tolerance < _TIGHTEST:
            break
        tightening = 8.0
        try:
            current = list(march(problem, effort, survey.jumps, durations))
        except _Failed as failure:
            reason = failure.reason
            if failure.hopeless:
                break
        else:
            if comparable:
                pairs = zip(previous, current, strict=True)
                current = [replace(new, error=_error(old, new, effort)) for old, new in pairs]
                error = max(solution.error for solution in current)
                if error <= tol:
                    return current
                reached, reason = min(reached, error), "finer solutions do not agree that closely"
                tightening = min(max(tightening, error / tol), 100.0)
            previous = current
            survival = max(min(current[-1].log_mass, 0.0), _LEAST_LOG_SURVIVAL)
            # A march that expected far more to survive did not follow the survivors' tails.
            comparable = survival > effort.log_survival - 5.0
            tightening = tightening if comparable else 1.0
            effort = effort._replace(log_survival=survival)
        effort = effort._replace(tolerance=effort.tolerance / tightening)
    advice = (
        f"It reached {reached:.1e}: pass a tol above that."
        if reached < 1
        else ("Check that the drift and noise are finite there, or pass a larger tol.")
    )
    raise AccuracyError(
        f"The law of {dynamics.name} from x0={chart.origin:.6g} at t={t0 + durations[-1]:.6g} "
        f"could not be solved to tol={tol:g}: {reason}. {advice}",
        reached,
    )


def march(
    problem: Problem, effort: Effort, jumps: Sequence[float], durations: Sequence[float]
) -> Iterator[Solution]:
    """One march. Each solution's `error` holds only what that march can see by itself."""
    t0, last = problem.t0, durations[-1]
    rounding = 1e-13 * max(abs(t0), abs(t0 + last))
    knots = [
        t0,
        *(jump for jump in jumps if t0 + rounding < jump < t0 + last - rounding),
        t0 + last,
    ]
    horizon = durations[0]
    longest_step = math.inf
    if problem.time_dependent:
        # Tighter marches sample time more densely, so a brief event cannot hide from both.
        longest_step = last * effort.tolerance**0.2
        begins = np.array(knots[:-1]) - t0
        ages = (
            np.array(durations)
            - begins[np.searchsorted(begins, np.subtract(durations, rounding)) - 1]
        )
        horizon = 0.1 * float(min(ages[ages > 0].min(initial=durations[0]), np.diff(knots).min()))
    mesh = Mesh(np.empty(0), np.empty((3, 0, SIZE)), np.empty((2, 0)))
    progress = np.zeros(driver.WORK + 1)
    waiting, span = list(durations)[::-1], Span(0.0, t0, t0, t0, 0.0)
    # The skirts must settle within the instant over which a jump is spread.
    settling = horizon if len(knots) == 2 else 0.003 * horizon
    for begin, end in zip(knots, knots[1:], strict=False):
        margin = min(2e-15 * max(abs(begin), abs(end)), (end - begin) / 2)
        fade_age = 0.0 if begin == t0 else 0.1 * effort.tolerance * horizon
        span = Span(begin - t0, begin + margin, end - margin, span.latest, fade_age)
        length = (last if end == knots[-1] else end - t0) - span.begins
        progress[driver.AGE], progress[driver.LOG_STEP] = 1e-5 * fade_age, float(begin != t0)
        while waiting and progress[driver.AGE] < length:
            wanted = waiting[-1] - span.begins <= length + rounding
            goal = min(waiting[-1] - span.begins, length)
            status = driver.RUNNING
            while status == driver.RUNNING and progress[driver.WORK] < _MOST_WORK:
                methods = FIFTH_ORDER, BACKWARD_EULER
                progress[driver.PAUSE] = progress[driver.WORK] + _WORK_PER_CALL
                mesh, status = driver.advance(
                    problem, effort, methods, mesh, progress, span, goal, settling, longest_step
                )
            clock = Clock(min(max(begin + float(progress[driver.AGE]), span.earliest), span.latest))
            if status == driver.EXHAUSTED:
                elapsed = span.begins + progress[driver.AGE]
                final = _solution(problem, effort, mesh, clock)
                yield from (_decayed(final, mesh, later - elapsed) for later in waiting[::-1])
                return
            if status != driver.ARRIVED:
                raise _failure(problem, mesh, status, clock)
            if wanted:
                waiting.pop()
                yield _solution(problem, effort, mesh, clock)


def _failure(problem: Problem, mesh: Mesh, status: int, clock: Clock) -> _Failed:
    left, right = points(problem.chart, mesh.edges[[0, -1]])[0]
    reasons = {
        driver.RUNNING: "it needs more steps than the limit",
        driver.STALLED: "the time step shrank to nothing",
        driver.TOO_FINE: "it needs more panels than the limit",
        driver.OUT_OF_REACH: "it spreads to where the coefficients overflow",
    }
    where = f"at t={clock.time:.6g}, with the law between {left:.6g} and {right:.6g}"
    return _Failed(f"{reasons[status]} ({where})", hopeless=status != driver.STALLED)


def _solution(problem: Problem, effort: Effort, mesh: Mesh, clock: Clock) -> Solution:
    profile, trusted, nodes = finish(problem, effort, mesh, clock)
    cells = cells_of(profile)
    lower, upper = mesh.ends[:, ATOM].tolist()
    defect = abs(math.exp(min(cells.log_scale, 700.0)) * cells.cumulative[-1] + lower + upper - 1)
    error = float(defect + mesh.ends[:, UNSETTLED].sum())
    if not error < 1:
        raise _Failed("its mass does not add up to one", hopeless=False)
    atoms = max(lower, 0.0), max(upper, 0.0)
    return Solution(problem.chart, profile, cells, atoms, tuple(trusted.tolist()), nodes, error)


def _decayed(solution: Solution, mesh: Mesh, duration: float) -> Solution:
    """An estimate for a negligible remainder: it keeps its shape, and its rate of decay."""
    fall = min(mesh.fields[RATE].flat[np.argmax(mesh.fields[LOG])], 0.0) * max(duration, 0.0)
    solution = replace(solution, trusted=(math.inf, -math.inf), nodes=np.empty((2, 0)))
    edges, powers, tails = solution.profile
    powers, tails = powers.copy(), tails.copy()
    powers[:, 0] += fall
    tails[:, 0] += fall
    cells = solution.cells._replace(log_scale=solution.cells.log_scale + fall)
    return replace(solution, profile=Profile(edges, powers, tails), cells=cells)


def _error(old: Solution, new: Solution, effort: Effort) -> float:
    """The error of `new`. Its march was eight times as careful, and is credited with 3.5 times."""
    v, depth = new.nodes[:, new.nodes[1] <= effort.depth + 0.5]
    log = log_density(new.profile, v)
    allowed = np.ones_like(v)
    if effort.depth > BULK_DEPTH:
        size = np.minimum(
            np.abs(log - np.log(points(new.chart, v)[3])), depth - effort.log_survival
        )
        allowed = np.where(depth > BULK_DEPTH, np.maximum(size, 1.0), 1.0)
    differences = [np.max(np.abs(log - log_density(old.profile, v)) / allowed, initial=0.0)]
    for before, after in zip(old.atoms, new.atoms, strict=True):
        differences.append(abs(after - before) / max(after, effort.smallest_atom))
    error = max(float(np.max(differences)) / 2.5, new.error)
    return error if error < math.inf else math.inf
