"""Pursues a passage with ever tighter control, and deep enough, until two marches agree."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.line.march.problem import LineEffort
from fpgen.runtime.line.march.run import LARGER_TOL, MarchFailed, advice_after
from fpgen.runtime.line.panels import nodes_of
from fpgen.runtime.line.passage.curve import Flows, PassageCurve
from fpgen.runtime.line.passage.pursuit import (
    LONGEST,
    PassageProblem,
    Pursuit,
    PursuitEnd,
    pursue,
)
from fpgen.runtime.line.solution import REMOTE_DEPTH, TIGHTEST


class PassageControl(NamedTuple):
    """Depths are in e-folds of mass."""

    margin: float = 1 / 6  # of the fall: the layer that sets a flow lies deeper than its mass
    first_rarity: float = 4.0  # enough for a wall that takes a tenth of the paths
    eager_rarity: float = 30.0  # a wall that is rarer is solved only when it is asked about
    depth_slack: float = 4.0  # a march that is this much too shallow still serves for comparison
    first_tolerance: float = 0.2  # of tol
    loosest: float = 1e-4  # with longer steps, the estimates of error mean little
    tightening: float = 8.0
    gain: float = 2.5  # two marches differ by at least this many errors of the finer
    most_marches: int = 12
    after_a_jump: float = 1e-4  # of the horizon: sooner than this, the jump is still being spread
    mean_slack: float = 10.0  # means are promised to this many tolerances


_CONTROL = PassageControl()


@dataclass(frozen=True)
class PassageSolution:
    pursuit: Pursuit
    resolved: tuple[int, ...]
    """The walls whose densities keep the promise. The others are only known to be very small."""
    error: float


def solve_passage(
    problem: PassageProblem, horizon: float, tol: float, wanted: Collection[int], subject: str
) -> PassageSolution:
    """The walls in `wanted` are resolved however unlikely they are."""
    walls = problem.walls
    chances = problem.exact.log_chances if problem.exact else [0.0, 0.0]
    guesses = {side: _held(problem.fall) - chances[side] for side in walls}
    depth = max(
        _held(problem.fall) + _CONTROL.first_rarity,
        *(guesses[side] for side in _affordable(guesses, wanted, problem.fall)),
    )
    tolerance = min(_CONTROL.first_tolerance * tol, _CONTROL.loosest)
    previous, reached, reason = None, math.inf, "rounding errors are larger than that"
    remedy = LARGER_TOL
    for _ in range(_CONTROL.most_marches):
        if tolerance < TIGHTEST or depth > REMOTE_DEPTH:
            break
        try:
            current = pursue(problem, LineEffort(tolerance, depth, 0.0, (1.0, 1.0)), horizon)
        except MarchFailed as failure:
            reason, remedy = failure.reason, failure.remedy
            tolerance /= _CONTROL.tightening
            if failure.hopeless:
                break
            continue
        needs = {side: _depth_for(current, side, problem.fall) for side in walls}
        resolved = _affordable(needs, wanted, problem.fall)
        need = max((needs[side] for side in resolved), default=depth)
        if current.stop is PursuitEnd.AT_REST and _misses_mass(problem, current, tol):
            need = _depth_of_well(problem, horizon, depth, subject)
        if need > depth + _CONTROL.depth_slack:
            previous, depth = None, need if need < math.inf else 2.5 * depth
            reason = "a wall lies too far out in the tail of the law"
            continue
        tightening = _CONTROL.tightening
        if previous is not None:
            error = _error(problem, previous, current, resolved, horizon)
            if error <= tol:
                return PassageSolution(current, resolved, error)
            reached, reason = min(reached, error), "finer solutions do not agree that closely"
            tightening = min(max(tightening, error / tol), 100.0)
        times = (_shortest_time(current.flows[side], problem.fall) for side in resolved)
        horizon = min([horizon, *times])
        previous, depth, tolerance = current, max(depth, need), tolerance / tightening
    advice = advice_after(reached, remedy)
    raise AccuracyError(
        f"{subject} could not be solved to tol={tol:g}: {reason}. {advice}", reached
    )


def _held(fall: float) -> float:
    """The depth that holds this fall of a flow which takes all of the paths."""
    return fall * (1 + _CONTROL.margin)


def _affordable(depths: dict[int, float], wanted: Collection[int], fall: float) -> tuple[int, ...]:
    """With the likeliest wall if it has been seen at all, since it may hold all of the mass."""
    least = min(depths.values())
    limit = max(_held(fall) + _CONTROL.eager_rarity, least if least < math.inf else 0.0)
    return tuple(side for side, depth in depths.items() if side in wanted or depth <= limit)


def _misses_mass(problem: PassageProblem, pursuit: Pursuit, tol: float) -> bool:
    """Whether the mass that came to rest could end in time, by a flow too deep to be seen."""
    elapsed = float(pursuit.flows[0].elapsed[-1])
    return math.log(problem.duration) - math.log(elapsed * tol) > pursuit.final.effort.depth


def _depth_of_well(problem: PassageProblem, horizon: float, depth: float, subject: str) -> float:
    """The time to get out tells how deep the well is."""
    assert problem.exact is not None
    log_time = min(float(np.nanmax(problem.exact.log_means)), math.log(problem.duration))
    if math.log(LONGEST) < log_time < math.inf:
        raise AccuracyError(
            f"{subject} takes a mean time of e^{log_time:.0f}, which no float can hold, so only "
            "its probability is known. Pass until, or a nearer level."
        )
    return max(_held(problem.fall) + log_time - math.log(horizon), 1.5 * depth)


def _depth_for(pursuit: Pursuit, side: int, fall: float) -> float:
    """The depth at which a march holds all that is promised of this wall's density."""
    flows, depth = pursuit.flows[side], pursuit.final.effort.depth
    if pursuit.curves[side] is None:
        return math.inf
    peak = float(flows.logs.max())
    # A flow makes a mass over the time that it takes to rise.
    rise = float(flows.elapsed[np.argmax(flows.logs > peak - 1)])
    need = _held(fall) - peak - math.log(rise)
    if pursuit.decay and flows.logs[-1] > math.log(pursuit.decay * pursuit.final.effort.tolerance):
        need = max(need, 2 * _CONTROL.margin * fall - float(flows.logs[-1]) - math.log(rise))
    unseen = float(flows.logs[-1]) - (peak - fall)
    if pursuit.stop is PursuitEnd.EXHAUSTED and unseen > 0:
        return max(need, depth + unseen + _CONTROL.depth_slack)
    return need


def _shortest_time(flows: Flows, fall: float) -> float:
    """In which the log of the flow changes by its own size, where it is promised."""
    promised = (flows.logs[1:] > flows.logs.max() - fall) & (flows.begins[1:] == 0)
    after, before = flows.logs[1:][promised], flows.logs[:-1][promised]
    paces = np.abs(after - before) / np.maximum(np.abs(after), 1) / np.diff(flows.ages)[promised]
    return 1 / float(paces[np.isfinite(paces)].max(initial=1e-300))


def _error(
    problem: PassageProblem, old: Pursuit, new: Pursuit, resolved: tuple[int, ...], horizon: float
) -> float:
    errors = [new.final.error]
    if new.stop is PursuitEnd.ARRIVED and min(problem.last, LONGEST) < problem.duration:
        errors.append(math.exp(new.final.log_mass))
    for side in problem.walls:
        before, after = old.curves[side], new.curves[side]
        mass = after.mass if after else 0.0
        if problem.exact is not None and math.isinf(problem.duration):
            errors.append(abs(mass - math.exp(problem.exact.log_chances[side])))
        if after is not None:
            ended = float(after.cdf(new.flows[side].elapsed[-1:])[0])
            errors.append(abs(ended - new.final.atoms[side]))
        if side in resolved:
            if before is None or after is None:
                return math.inf
            errors.append(_difference(problem, before, after, horizon) / _CONTROL.gain)
            if new.decay and problem.exact and math.isinf(problem.duration):
                errors.append(abs(after.mean() / problem.exact.means[side] - 1))
    error = float(np.max(errors))
    return error if error < math.inf else math.inf


def _difference(
    problem: PassageProblem, old: PassageCurve, new: PassageCurve, horizon: float
) -> float:
    edges, _ = new.solved
    # The late tail is compared too, as far as it is promised.
    u = np.append(nodes_of(edges)[:, 1::3], np.linspace(edges[-1], new.last, 200))
    t = np.minimum(np.exp(u), problem.last)
    jumps = np.array([problem.line.t0, *problem.geometry.jumps]) - problem.line.t0
    ages = t - jumps[np.searchsorted(jumps, t) - 1]
    logs = new.logpdf(t)
    promised = (logs > logs.max() - problem.fall) & (ages > _CONTROL.after_a_jump * horizon)
    t, logs = t[promised], logs[promised]
    errors = [
        np.max(np.abs(logs - old.logpdf(t)) / np.maximum(np.abs(logs), 1)),
        np.max(np.abs(new.cdf(np.exp(u[::4])) - old.cdf(np.exp(u[::4])))),
    ]
    if problem.duration < math.inf:
        errors.append(abs(old.mean() - new.mean()) / new.mean() / _CONTROL.mean_slack)
    return float(np.max(errors))
