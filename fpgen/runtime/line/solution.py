"""Marches a law with ever tighter control until two marches agree within the tolerance.

A march controls only its local errors, but its global error is about proportional to them. So the
difference between two marches of different effort estimates that error (`comparison.py`).
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from fpgen.errors import AccuracyError
from fpgen.runtime.line.comparison import EASE, compared
from fpgen.runtime.line.geometry import LineGeometry
from fpgen.runtime.line.mapping import CoordinateMap
from fpgen.runtime.line.march.levels import SCALES_PER_WINDOW
from fpgen.runtime.line.march.mesh import Mesh
from fpgen.runtime.line.march.problem import LineEffort, LineProblem
from fpgen.runtime.line.march.result import BULK_DEPTH
from fpgen.runtime.line.march.run import LARGER_TOL, LineSolution, MarchFailed, advice_after, march
from fpgen.runtime.line.model import LineModel

PROMISED_DEPTH = 1_000.0
"""Covers 15 standard deviations of a near-Gaussian law, and every density that a float can hold."""
REMOTE_DEPTH = 30_000.0
"""A stage on the way to DEEPEST, for points beyond the promise."""
DEEPEST = 1_000_000.0
"""Beyond this the log density is extrapolated."""

TIGHTEST = 1e-12
"""Below this local tolerance, rounding decides the error."""
_LEAST_LOG_SURVIVAL = math.log(1e-6)
"""Of a smaller unabsorbed remainder, only the atoms and the cdf are promised."""


class Refinement(NamedTuple):
    """How the effort grows from one march to the next."""

    first_share: float = 0.3  # of tol, since local errors add up
    loosest: float = 1e-4  # a rougher march is too erratic to compare with
    tightening: float = 8.0  # enough for the finer march to be several times better
    most_tightening: float = 100.0  # a larger miss is a poor guide to what is needed
    most_marches: int = 6  # bounds the work spent on a law that will not settle
    depth_shortfall: float = 5.0  # a march that looked this many e-folds too shallow is repeated
    covered_tries: float = 7.0  # the log of the tries at a barrier that a usual window allows for


_REFINEMENT = Refinement()


def solve(
    model: LineModel,
    geometry: LineGeometry,
    mapping: CoordinateMap,
    t0: float,
    durations: Sequence[float],
    tol: float,
    depth: float = BULK_DEPTH,
    smallest_atoms: tuple[float, float] = (1.0, 1.0),
    proven: LineEffort | None = None,
    start: Callable[[LineProblem, LineEffort], Mesh] | None = None,
) -> list[LineSolution]:
    """The laws from `mapping.origin` at `t0`, after each of the increasing `durations`.

    A march with the effort `proven` needs no other to compare with, if it sees nothing amiss.
    `start` gives the mesh of a law to begin from, in place of the origin.
    """
    problem = model.problem(geometry, mapping, t0, durations[0])

    def reassessed(law: LineSolution, effort: LineEffort) -> tuple[LineEffort, bool]:
        """The effort that a law calls for, and whether its own march looked deep enough."""
        survival = max(min(law.log_mass, 0.0), _LEAST_LOG_SURVIVAL)
        extra_depth = _extra_depth(model, law, t0, durations[-1])
        shortfall = effort.log_survival - survival + extra_depth - effort.extra_depth
        return effort._replace(
            log_survival=survival, extra_depth=extra_depth
        ), shortfall < _REFINEMENT.depth_shortfall

    if proven is not None:
        with contextlib.suppress(MarchFailed):
            laws = list(march(problem, proven, geometry, durations))
            if max(law.error for law in laws) <= EASE * tol and reassessed(laws[-1], proven)[1]:
                return laws
    effort = LineEffort(_first_tolerance(tol), depth, 0.0, smallest_atoms)
    # A remote solution serves only points beyond PROMISED_DEPTH.
    least_allowed = PROMISED_DEPTH / 10 if depth >= REMOTE_DEPTH else 1.0
    previous: list[LineSolution] = []
    comparable = False
    reached, reason, remedy = math.inf, "rounding errors are larger than that", LARGER_TOL
    for _ in range(_REFINEMENT.most_marches):
        if effort.tolerance < TIGHTEST:
            break
        tightening = _REFINEMENT.tightening
        try:
            given = [start(problem, effort)] if start else []
            current = list(march(problem, effort, geometry, durations, *given))
        except MarchFailed as failure:
            reason, remedy = failure.reason, failure.remedy
            if failure.hopeless:
                break
        else:
            if comparable:
                current = [
                    compared(old, new, tol, least_allowed)
                    for old, new in zip(previous, current, strict=True)
                ]
                error = max(solution.error for solution in current)
                if error <= tol:
                    return current
                reached, reason = min(reached, error), "finer solutions do not agree that closely"
                tightening = min(max(tightening, error / tol), _REFINEMENT.most_tightening)
            previous = current
            effort, comparable = reassessed(current[-1], effort)
            tightening = tightening if comparable else 1.0
        effort = effort._replace(tolerance=effort.tolerance / tightening)
    advice = advice_after(reached, remedy)
    origin = "a distribution" if start else f"x0={mapping.origin:.6g}"
    raise AccuracyError(
        f"The law of {model.name} from {origin} at t={t0 + durations[-1]:.6g} "
        f"could not be solved to tol={tol:g}: {reason}. {advice}",
        reached,
    )


def proven_effort(solved: Sequence[Sequence[LineSolution]], tol: float) -> LineEffort | None:
    """What `solve` needed for these laws, if each met `tol` with ease and at the first try."""
    efforts = [laws[-1].effort for laws in solved]
    if any(law.error > EASE * tol for laws in solved for law in laws) or any(
        effort.tolerance != _first_tolerance(tol) / _REFINEMENT.tightening for effort in efforts
    ):
        return None
    return efforts[0]._replace(
        log_survival=min(effort.log_survival for effort in efforts),
        extra_depth=max(effort.extra_depth for effort in efforts),
    )


def _first_tolerance(tol: float) -> float:
    return min(_REFINEMENT.first_share * tol, _REFINEMENT.loosest)


def _extra_depth(model: LineModel, law: LineSolution, t0: float, duration: float) -> float:
    """Given very many tries, a process crosses a barrier that is deeper than a usual window."""
    if law.mesh is None or law.log_mass < -1:
        return 0.0
    edges = law.mesh.edges
    slowest = model.coefficients(law.mapping, edges, t0 + duration)[0].min()
    tries = slowest * duration * (SCALES_PER_WINDOW / (edges[-1] - edges[0])) ** 2
    return max(math.log(max(tries, 1.0)) - _REFINEMENT.covered_tries, 0.0)
