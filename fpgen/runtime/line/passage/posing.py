"""From a model and a start to the problem that the march is given."""

import math
from dataclasses import replace

import numpy as np

from fpgen.errors import AccuracyError, InputError
from fpgen.runtime.line.frame import FramedModel
from fpgen.runtime.line.geometry import LineGeometry
from fpgen.runtime.line.march.problem import Clock, LineProblem, probe
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.line.passage.pursuit import PROMISED_FALL, PassageProblem
from fpgen.runtime.line.steady.endings import Endings, endings
from fpgen.runtime.model.walls import DEPTHS

_AFTER_JUMPS = 0.01
"""The flow is wanted this much sooner after a jump in time than after the start."""
_BEFORE_CLOSING = 1e-7
"""Of the duration. Any nearer to where the walls meet, the clock's rounding would show."""
_CONSTANT = 1e-11
"""Coefficients that differ by this share differ by rounding."""


def pose(
    model: LineModel,
    x0: float,
    t0: float,
    until: float | None,
    tol: float,
    fall: float,
    subject: str,
) -> tuple[PassageProblem, float, Endings | None]:
    """Also the shortest time over which the flow changes, and the model's own exact endings."""
    last = duration = math.inf if until is None else until - t0
    if isinstance(model, FramedModel) and until is not None:
        closing = model.closing_time(t0, until)
        last = last if closing is None else (closing - t0) * (1 - _BEFORE_CLOSING)
    geometry = model.geometry(t0, t0 + (1.0 if until is None else last))
    walls = [side for side in (0, 1) if geometry.walls[side].kind == "absorbing"]
    _check_start(model, geometry, x0, walls)
    line, horizon = _line_problem(model, geometry, x0, t0, last, walls, tol, fall)
    problem = PassageProblem(line, walls, geometry, duration, last, None, fall)
    if model.time_dependent:
        return problem, horizon, None
    try:
        own = exact = _checked(endings(model, geometry, line.mapping), tol, subject)
    except AccuracyError:
        if until is None:
            raise
        return problem, horizon, None
    line = _unbounded_where_constant(line)
    # The few paths that do come back make the far tail, so a deeper solution must keep them all.
    may_drop = fall <= PROMISED_FALL and own.no_return != (None, None)
    if may_drop and not np.isfinite(line.constant_beyond).any():
        # A wall takes away the paths that have gone for good, which no mesh could follow for ever.
        model = FramedModel(model, t0, own.no_return)
        geometry = model.geometry(t0, t0 + 1.0)
        line, horizon = _line_problem(model, geometry, x0, t0, last, walls, tol, fall)
        exact = endings(model, geometry, line.mapping)
    return replace(problem, line=line, geometry=geometry, exact=exact), horizon, own


def _line_problem(
    model: LineModel,
    geometry: LineGeometry,
    x0: float,
    t0: float,
    duration: float,
    walls: list[int],
    tol: float,
    fall: float,
) -> tuple[LineProblem, float]:
    horizon = min(1.0, duration)
    # A start on a wall leaves it in a time that is set by the other wall's distance.
    for _ in range(2 if x0 in model.domain else 1):
        mapping = model.mapping_from(geometry, x0, t0, horizon, tol)
        line = model.problem(geometry, mapping, t0, horizon)
        horizon = min(_arrival(line, side, duration, fall) for side in walls)
    return line, horizon * (_AFTER_JUMPS if geometry.jumps else 1.0)


def _checked(exact: Endings, tol: float, subject: str) -> Endings:
    if not exact.error <= tol:
        raise AccuracyError(
            f"{subject} could not be solved to tol={tol:g}: it is decided by paths that stray too "
            "far to follow. Pass until, or a level on the other side.",
            exact.error,
        )
    return exact


def _check_start(model: LineModel, geometry: LineGeometry, x0: float, walls: list[int]) -> None:
    if not walls:
        lower, upper = (wall.kind for wall in geometry.walls)
        raise InputError(
            f"A path of {model!r} has nowhere to end: of the ends of {model.domain_text}, the "
            f"lower is {lower} and the upper {upper}, and neither absorbs. Pass a level as below= "
            "or above=, at a state that the process can reach."
        )
    if any(x0 == model.domain[side] for side in walls):
        raise InputError(
            f"x0={x0:g} lies on an absorbing wall of {model.name}, so the path ends as it starts. "
            "Pass a start inside the domain."
        )


def _arrival(line: LineProblem, side: int, duration: float, fall: float) -> float:
    """Roughly when the flow into a wall becomes large enough to be promised."""
    v = DEPTHS[abs(line.reach[side]) >= DEPTHS]
    v = np.concatenate([[0.0], np.geomspace(1e-3, 0.2, 6), v[1:]])
    clock = Clock(line.t0 + (0.01 * duration if line.time_dependent else 0.0))
    a, q = probe(line, (2 * side - 1) * v, clock)[:2]
    rates = np.array([(2 * a) ** -0.5, 1 / np.maximum(a * np.abs(q), a)])
    distance, swept = ((rates[:, 1:] + rates[:, :-1]) / 2 * np.diff(v)).sum(axis=1).tolist()
    return min(distance**2 / (2 * fall), swept / 2, duration)


def _unbounded_where_constant(line: LineProblem) -> LineProblem:
    """Paths that never come back would otherwise run out of the range of floats."""
    limits, reach = [-math.inf, math.inf], list(line.reach)
    for side in (side for side in (0, 1) if line.growth[side] == 0 and not line.absorbing[side]):
        v = line.reach[side] * np.array([0.5, 0.7, 0.9])
        a, q = probe(line, v, Clock(line.t0))[:2]
        if np.ptp(a) < _CONSTANT * a[0] and np.ptp(q) < _CONSTANT * max(abs(q[0]), 1):
            limits[side], reach[side] = float(v[0]), math.copysign(math.inf, v[0])
    return line._replace(constant_beyond=(limits[0], limits[1]), reach=(reach[0], reach[1]))
