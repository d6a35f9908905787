"""Marches a law with ever tighter control until two marches agree within the tolerance."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.chart import Chart, points
from fpgen.runtime.dynamics import Dynamics, Survey
from fpgen.runtime.march.problem import Effort
from fpgen.runtime.march.run import MarchFailed, Solution, march
from fpgen.runtime.profile import log_density

BULK_DEPTH = 15.0
"""Covers the 1e-6 and 1 - 1e-6 quantiles."""
PROMISED_DEPTH = 1_000.0
"""Covers 15 standard deviations of a near-Gaussian law, and every density that a float can hold."""
REMOTE_DEPTH = 30_000.0
DEEPEST = 1_000_000.0
"""Beyond this the log density is extrapolated."""

_LEAST_LOG_SURVIVAL = math.log(1e-6)
TIGHTEST = 1e-12
_MOST_MARCHES = 6


def solve(
    dynamics: Dynamics,
    survey: Survey,
    chart: Chart,
    t0: float,
    durations: Sequence[float],
    tol: float,
    depth: float = BULK_DEPTH,
    smallest_atoms: tuple[float, float] = (1.0, 1.0),
) -> list[Solution]:
    """The laws from the chart's origin at `t0`, after each of the increasing `durations`."""
    problem = dynamics.problem(survey, chart, t0, durations[0])
    effort = Effort(min(0.3 * tol, 1e-4), depth, 0.0, smallest_atoms)
    previous: list[Solution] = []
    comparable = False
    reached, reason = math.inf, "rounding errors are larger than that"
    for _ in range(_MOST_MARCHES):
        if effort.tolerance < TIGHTEST:
            break
        tightening = 8.0
        try:
            current = list(march(problem, effort, survey.jumps, durations))
        except MarchFailed as failure:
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
            lookout = _lookout(dynamics, current[-1], t0, durations[-1])
            # A march that expected far more to survive, or to stay put, did not look deep enough.
            comparable = effort.log_survival - survival + lookout - effort.lookout < 5.0
            tightening = tightening if comparable else 1.0
            effort = effort._replace(log_survival=survival, lookout=lookout)
        effort = effort._replace(tolerance=effort.tolerance / tightening)
    advice = (
        f"It reached {reached:.1e}: pass a tol above that."
        if reached < 1
        else "Try a larger tol. The manual's page on accuracy lists the models that end like this."
    )
    raise AccuracyError(
        f"The law of {dynamics.name} from x0={chart.origin:.6g} at t={t0 + durations[-1]:.6g} "
        f"could not be solved to tol={tol:g}: {reason}. {advice}",
        reached,
    )


def _lookout(dynamics: Dynamics, law: Solution, t0: float, duration: float) -> float:
    """Given very many tries, a process crosses a barrier that is deeper than a usual window."""
    if law.mesh is None or law.log_mass < -1:
        return 0.0
    edges = law.mesh.edges
    slowest = dynamics.coefficients(law.chart, edges, t0 + duration)[0].min()
    tries = slowest * duration * (16 / (edges[-1] - edges[0])) ** 2
    return max(math.log(max(tries, 1.0)) - 7.0, 0.0)


def _error(old: Solution, new: Solution, effort: Effort) -> float:
    """The error of `new`, whose march was 8 times as careful or more and is credited with 3.5."""
    v, depth = new.nodes[:, new.nodes[1] <= effort.depth + 0.5]
    log = log_density(new.profile, v)
    # A remote solution serves only points beyond PROMISED_DEPTH.
    least_allowed = PROMISED_DEPTH / 10 if effort.depth >= REMOTE_DEPTH else 1.0
    allowed = np.ones_like(v)
    if effort.depth > BULK_DEPTH:
        size = np.minimum(
            np.abs(log - np.log(points(new.chart, v)[3])), depth - effort.log_survival
        )
        allowed = np.where(depth > BULK_DEPTH, np.maximum(size, least_allowed), least_allowed)
    differences = [np.max(np.abs(log - log_density(old.profile, v)) / allowed, initial=0.0)]
    for before, after, least in zip(old.atoms, new.atoms, effort.smallest_atoms, strict=True):
        differences.append(abs(after - before) / max(after, least))
    error = max(float(np.max(differences)) / 2.5, new.error / least_allowed)
    return error if error < math.inf else math.inf
