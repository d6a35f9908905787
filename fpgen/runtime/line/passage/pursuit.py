"""One march that follows the flow into the walls until nothing more that matters can happen.

A model that depends on time is marched to the end, or until its mass is gone. Any other is stopped
as soon as its curves, with their asymptotic tails, hold the probabilities that the scale and speed
densities give. That is how an escape that takes 1e7 relaxation times is reached in a few of them.
"""

import enum
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.line.geometry import LineGeometry
from fpgen.runtime.line.march.driver import Status
from fpgen.runtime.line.march.mesh import RATE, Mesh
from fpgen.runtime.line.march.problem import LineEffort, LineProblem
from fpgen.runtime.line.march.run import LineSolution, Marcher, MarchFailed, after_stranding
from fpgen.runtime.line.passage.curve import Flows, PassageCurve
from fpgen.runtime.line.steady.endings import Endings

PROMISED_FALL = 30.0
"""The first solution holds each density down to this many e-folds below its peak."""
LONGEST = 1e290
"""Floats hold the steps of a march, and the tail after it, up to this time."""


class PursuitControl(NamedTuple):
    spare_fall: float = 7 / 30  # of the fall: steps this far below it still help to interpolate
    least_mass: float = 1e-3  # of the tolerance: a flow that carries more in an e-fold is kept
    ageing: float = 8.0  # the factor in age between two looks at whether the march may stop
    settling: float = 1e-2  # of the age: with fixed coefficients, nothing changes much faster
    flatness: float = 10.0  # tolerances by which a settled flow may stray from one exponential
    lingering: float = 0.1  # e-folds in the age, by which part of a settled law may lag its decay
    closeness: float = 100.0  # tolerances by which the curves may miss the exact probabilities
    at_rest: float = 0.02  # of its width, by which the range of a law in a well may still shift


_CONTROL = PursuitControl()


class PursuitEnd(enum.Enum):
    ARRIVED = "the last time was reached"
    EXHAUSTED = "no mass is left above the depth of the march"
    FINISHED = "the curves hold the exact probabilities"
    AT_REST = "the mass lies in a well, with the walls below the depth of the march"


@dataclass(frozen=True)
class PassageProblem:
    line: LineProblem
    walls: list[int]
    """Those that are asked about. Another may stand where paths have gone for good."""
    geometry: LineGeometry
    duration: float
    """Infinite if there is no `until`."""
    last: float
    """How far to march: the duration, or a little less if the walls close."""
    exact: Endings | None
    """Of all time, if the model does not depend on it."""
    fall: float
    """How many e-folds below its peak each density is wanted."""


@dataclass(frozen=True)
class Pursuit:
    """Pairs hold the lower wall first."""

    flows: list[Flows]
    curves: list[PassageCurve | None]
    """None where the flow was never shallow enough to be seen."""
    final: LineSolution
    stop: PursuitEnd
    decay: float | None
    """The rate at which the mass that is left leaks away, if it has settled."""


def pursue(problem: PassageProblem, effort: LineEffort, horizon: float) -> Pursuit:
    """`horizon` is the shortest time over which the flow changes."""
    last = min(problem.last, LONGEST)
    marcher = Marcher(problem.line, effort, problem.geometry, [min(horizon, last), last])
    rows: list[Array] = []
    for length, span in marcher.spans():
        while marcher.age < length:
            goal, before = (
                _CONTROL.ageing * max(marcher.age, _CONTROL.ageing * horizon),
                marcher.mesh,
            )
            if problem.exact is None or 2 * goal > length:
                goal = length
            else:
                marcher.settling = max(marcher.settling, _CONTROL.settling * marcher.age)
            traces: list[Array] = []
            status = marcher.advance_to(goal, traces)
            if status is Status.STRANDED:
                return pursue(problem, after_stranding(effort), horizon)
            if any(np.isnan(part).any() for part in traces):
                raise MarchFailed("the flow into a wall is not a number", hopeless=False)
            rows += [np.column_stack([np.full(len(part), span.begins), part]) for part in traces]
            if status is Status.EXHAUSTED:
                return _result(problem, marcher, rows, PursuitEnd.EXHAUSTED)
            if problem.exact is None or goal == length:
                continue
            trace = np.vstack(rows)
            for decay in _late_tails(problem.fall, effort, marcher, trace):
                if _is_whole(problem.exact, problem.fall, effort, trace, decay):
                    return _result(problem, marcher, rows, PursuitEnd.FINISHED, decay)
            if np.isinf(trace[-1, 2:]).all() and _is_at_rest(before, marcher.mesh):
                return _result(problem, marcher, rows, PursuitEnd.AT_REST)
    return _result(problem, marcher, rows, PursuitEnd.ARRIVED)


def mass_after_the_end(problem: PassageProblem, pursuit: Pursuit) -> float:
    """What the late tails of a FINISHED pursuit hold after the duration."""
    curves = _curves(pursuit.flows, problem.fall, pursuit.final.effort, math.inf, pursuit.decay)
    end = np.array([problem.duration])
    return sum(float(c.mass_after(end)[0]) for side in problem.walls if (c := curves[side]))


def _late_tails(
    fall: float, effort: LineEffort, marcher: Marcher, trace: Array
) -> Iterator[float | None]:
    """How the flows could go on: by None if they are negligible, or at a settled rate of decay."""
    ages, logs = trace[:, 1], trace[:, 2:]
    is_promised = logs[-1] > logs.max(axis=0) - fall - 1
    if not is_promised.any() and np.isfinite(logs).any():
        yield None
    recent = slice(min(int(np.searchsorted(ages, ages[-1] / 2)), ages.size - 3), None)
    live = logs[recent, is_promised | (logs[-1] == logs[-1].max())]
    if np.isfinite(live).all():
        allowed = _CONTROL.flatness * effort.tolerance * np.maximum(np.abs(live[-1]), 1)
        law = marcher.solution()
        decay = math.exp(np.logaddexp.reduce(logs[-1]) - law.log_mass)
        is_flat = (np.ptp(live + decay * ages[recent, None], axis=0) < allowed).all()
        # Mass that lingers in a remote well shows in no flow yet, but it will take the tail over.
        slowest = marcher.mesh.fields[RATE].ravel()[law.nodes[1] < effort.depth].max(initial=-decay)
        if decay > 0 and is_flat and (slowest + decay) * ages[-1] < _CONTROL.lingering:
            yield decay


def _is_whole(
    exact: Endings, fall: float, effort: LineEffort, trace: Array, decay: float | None
) -> bool:
    """The check is of all time, even if a shorter one is wanted."""
    curves, closeness = _curves(_flows(trace), fall, effort, math.inf, decay), _CONTROL.closeness
    for curve, log_chance, mean in zip(curves, exact.log_chances, exact.means, strict=True):
        if log_chance < min(fall - effort.depth, math.log(effort.tolerance)):
            continue  # such a wall is not resolved at this depth, and holds no mass that counts
        if curve is None:
            return False
        allowed = closeness * effort.tolerance * max(-log_chance, 1)
        if not abs(curve.log_mass - log_chance) < allowed:
            return False
        # A second, slower mode need not show in the flow yet, but it does in the mean.
        if decay and not abs(curve.mean() / mean - 1) < allowed:
            return False
    return True


def _is_at_rest(before: Mesh, after: Mesh) -> bool:
    """Whether the range of the law has stayed the same since the last look."""
    if not before.edges.size:
        return False
    moved = np.abs(after.edges[[0, -1]] - before.edges[[0, -1]]).sum()
    return bool(moved < _CONTROL.at_rest * np.ptp(after.edges))


def _result(
    problem: PassageProblem,
    marcher: Marcher,
    rows: list[Array],
    stop: PursuitEnd,
    decay: float | None = None,
) -> Pursuit:
    final, flows = marcher.solution(), _flows(np.vstack(rows))
    curves = _curves(flows, problem.fall, final.effort, problem.duration, decay)
    return Pursuit(flows, curves, final, stop, decay)


def _flows(trace: Array) -> list[Flows]:
    """Steps that follow a jump too closely for the clock to tell them apart are left out."""
    begins, ages, lower, upper = trace[trace[:, 1] > 1e-12 * trace[:, 0]].T
    return [Flows(begins, ages, lower), Flows(begins, ages, upper)]


def _curves(
    flows: list[Flows], fall: float, effort: LineEffort, duration: float, decay: float | None
) -> list[PassageCurve | None]:
    masks = [_usable(each, fall, effort, decay) for each in flows]
    return [
        PassageCurve(each, usable, duration, decay) if usable.sum() > 1 else None
        for each, usable in zip(flows, masks, strict=True)
    ]


def _usable(flows: Flows, fall: float, effort: LineEffort, decay: float | None) -> Mask:
    masses = flows.logs + np.log(flows.elapsed)
    spare = _CONTROL.spare_fall * fall
    floor = flows.logs.max() - fall - spare
    least = masses.max() + math.log(_CONTROL.least_mass * effort.tolerance)
    usable = (flows.logs > floor) | (masses > least)
    if decay and flows.logs[-1] - math.log(decay) > least:
        # A leak may be far below the promise, and still hold much of the mass.
        usable |= flows.logs > flows.logs[-1] - spare
    return np.asarray(usable)
