"""One march that follows the flow into the walls until nothing more that matters can happen.

A model that depends on time is marched to the end, or until its mass is gone. Any other is stopped
as soon as its curves, with their asymptotic tails, hold the probabilities that the scale and speed
densities give. That is how an escape that takes 1e7 relaxation times is reached in a few of them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.line.march.driver import Status
from fpgen.runtime.line.march.problem import LineEffort, LineProblem
from fpgen.runtime.line.march.run import LineSolution, Marcher, after_stranding
from fpgen.runtime.line.passage.curve import Flows, PassageCurve
from fpgen.runtime.line.steady.endings import Endings

PROMISED_FALL = 30.0
"""The log density is within the tolerance down to this many e-folds below its wall's peak."""


class PursuitControl(NamedTuple):
    spare_fall: float = 7.0  # steps this far below the promise still help to interpolate
    least_mass: float = 1e-3  # of the tolerance: a flow that carries more in an e-fold is kept
    leap: float = 8.0  # the factor in age between two looks at whether the march may stop
    settling: float = 1e-2  # of the age: with fixed coefficients, nothing changes much faster
    flatness: float = 10.0  # tolerances by which a settled flow may stray from one exponential
    closeness: float = 10.0  # tolerances by which the curves may miss the exact probabilities
    longest: float = 1e290  # a float holds the steps up to this time


_CONTROL = PursuitControl()


@dataclass(frozen=True)
class PassageProblem:
    line: LineProblem
    jumps: tuple[float, ...]
    duration: float
    """Infinite if there is no `until`."""
    exact: Endings | None
    """Of all time, if the model does not depend on it."""


@dataclass(frozen=True)
class Pursuit:
    """Pairs hold the lower wall first."""

    flows: list[Flows]
    curves: list[PassageCurve | None]
    """None where the flow was never shallow enough to be seen."""
    final: LineSolution
    is_exhausted: bool
    is_complete: bool
    """False if the mass came to rest in a well, with the walls below the depth of the march."""


def pursue(problem: PassageProblem, effort: LineEffort, horizon: float) -> Pursuit:
    """`horizon` is the shortest time over which the flow changes."""
    last = min(problem.duration, _CONTROL.longest)
    marcher = Marcher(problem.line, effort, problem.jumps, [min(horizon, last), last])
    rows: list[Array] = []
    for length, span in marcher.spans():
        while marcher.age < length:
            traces: list[Array] = []
            goal = _CONTROL.leap * max(marcher.age, _CONTROL.leap * horizon)
            if problem.exact is None or 2 * goal > length:
                goal = length
            else:
                marcher.settling = max(marcher.settling, _CONTROL.settling * marcher.age)
            status = marcher.advance_to(goal, traces)
            if status is Status.STRANDED:
                return pursue(problem, after_stranding(effort), horizon)
            rows += [np.column_stack([np.full(len(part), span.begins), part]) for part in traces]
            if status is Status.EXHAUSTED:
                return _result(problem, marcher, rows, exhausted=True)
            if problem.exact is not None and goal < length:
                if rows[-1][-1, 1] < goal:  # the march found a stationary law, and leapt ahead
                    return _result(problem, marcher, rows, complete=False)
                if finished := _finished(problem, problem.exact, effort, marcher, rows):
                    return finished
    return _result(problem, marcher, rows)


def _finished(
    problem: PassageProblem, exact: Endings, effort: LineEffort, marcher: Marcher, rows: list[Array]
) -> Pursuit | None:
    trace = np.vstack(rows)
    ages, logs = trace[:, 1], trace[:, 2:]
    peaks, closeness = logs.max(axis=0), _CONTROL.closeness * effort.tolerance
    if (logs[-1] <= peaks - PROMISED_FALL - 1).all():
        # A wall that is likely enough to be seen at this depth may be yet to come.
        awaited = np.array(exact.log_chances) > -effort.depth / 2
        if (awaited & np.isinf(peaks)).any():
            return None
        decay = None
    else:
        recent = slice(min(int(np.searchsorted(ages, ages[-1] / 2)), ages.size - 3), None)
        live = logs[recent, np.isfinite(logs[-1]) & (logs[-1] > peaks - PROMISED_FALL - 1)]
        allowed = _CONTROL.flatness * effort.tolerance * np.maximum(np.abs(live[-1]), 1)
        if not np.isfinite(live).all():
            return None
        decay = math.exp(np.logaddexp(*logs[-1]) - marcher.solution().log_mass)
        if not (decay > 0 and (np.ptp(live + decay * ages[recent, None], axis=0) < allowed).all()):
            return None
    # The check is of all time, even if a shorter one is wanted.
    curves = _curves(_flows(trace), effort, math.inf, decay)
    for curve, log_chance, mean in zip(curves, exact.log_chances, exact.means, strict=True):
        mass = math.exp(curve.log_mass) if curve else 0.0
        if not abs(mass - math.exp(log_chance)) < closeness:
            return None
        # A second, slower mode need not show in the flow yet, but it does in the mean.
        if decay and curve and not abs(curve.mean() / mean - 1) < _CONTROL.closeness * closeness:
            return None
    return _result(problem, marcher, rows, decay=decay)


def _result(
    problem: PassageProblem,
    marcher: Marcher,
    rows: list[Array],
    decay: float | None = None,
    exhausted: bool = False,
    complete: bool = True,
) -> Pursuit:
    final, flows = marcher.solution(), _flows(np.vstack(rows))
    curves = _curves(flows, final.effort, problem.duration, decay)
    return Pursuit(flows, curves, final, exhausted, complete)


def _flows(trace: Array) -> list[Flows]:
    """Steps that follow a jump too closely for the clock to tell them apart are left out."""
    begins, ages, lower, upper = trace[trace[:, 1] > 1e-12 * trace[:, 0]].T
    return [Flows(begins, ages, lower), Flows(begins, ages, upper)]


def _curves(
    flows: list[Flows], effort: LineEffort, duration: float, decay: float | None
) -> list[PassageCurve | None]:
    masks = [_usable(each, effort) for each in flows]
    return [
        PassageCurve(each, usable, duration, decay) if usable.sum() > 1 else None
        for each, usable in zip(flows, masks, strict=True)
    ]


def _usable(flows: Flows, effort: LineEffort) -> Mask:
    masses = flows.logs + np.log(flows.elapsed)
    floor = flows.logs.max() - PROMISED_FALL - _CONTROL.spare_fall
    least = masses.max() + math.log(_CONTROL.least_mass * effort.tolerance)
    return np.asarray((flows.logs > floor) | (masses > least))
