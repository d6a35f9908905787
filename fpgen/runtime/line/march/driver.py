"""The loop that chooses each step and keeps the mesh fit for it.

Steps are taken in the log of the age, in which a spreading point mass changes at a steady rate.
Their size follows the elementary controller for an embedded method of order 4,

    h ← h · safety · error^(-1/5),

with the error as a share of that allowed. Hairer, Nørsett and Wanner, "Solving Ordinary
Differential Equations I", section II.4.
"""

import enum
import math
from typing import Any, NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, compiled, internal
from fpgen.runtime.base.lanes import LANES
from fpgen.runtime.line.basis import DEGREE, NODE_WEIGHTS
from fpgen.runtime.line.march.adaptation import adapted, refined, spatial_errors
from fpgen.runtime.line.march.attachment import put_skirt, update_skirt
from fpgen.runtime.line.march.levels import Levels, depth_unit, measure_levels, window_depth
from fpgen.runtime.line.march.mesh import EXCESS, LOG, Ends, Mesh
from fpgen.runtime.line.march.method import Tableau
from fpgen.runtime.line.march.motion import Motion, plan_motion
from fpgen.runtime.line.march.problem import LineEffort, LineProblem, Span, clock_at
from fpgen.runtime.line.march.sampling import panel_misses, start_hides, step_hides
from fpgen.runtime.line.march.start import first_mesh
from fpgen.runtime.line.march.step import take_step
from fpgen.runtime.line.march.window import update_end
from fpgen.runtime.model.boxes import WatchedTape
from fpgen.runtime.model.variation import BRIEFEST, MISSED_SHARE

PROGRESS = np.dtype(
    [
        ("age", float),  # the time since the span began
        ("log_step", float),  # the next step to try; zero marks the opening step of a march
        ("steps", int),  # accepted so far
        ("work", int),  # panels times steps tried
        ("pause_at", int),  # the work at which `advance` returns to Python
        ("join_delay", int),  # grows when a step fails on too coarse a mesh, and stops joins
        ("stranded_steps_left", float),  # that an end may still spend stranded; may be infinite
        ("traced", int),  # the rows of the trace that are filled
    ]
)
"""What `advance` keeps between calls, and updates in place."""


class Status(enum.IntEnum):
    """Why `advance` returned."""

    PAUSED = 0
    ARRIVED = 1
    EXHAUSTED = 2
    """So much has been absorbed that what is left lies below the depth asked for."""
    STALLED = 3
    """The step shrank to nothing."""
    STRANDED = 4
    """A free end sat too long just beyond a barrier, so the mesh must reach deeper."""
    TOO_FINE = 5
    """The mesh has too many panels."""
    OUT_OF_REACH = 6
    """The mesh has spread to where the coefficients cannot be evaluated."""


class LineStepControl(NamedTuple):
    """Steps are in the log of the age."""

    opening: float = 1e-8  # backward Euler, only to find a rate, so too short to make an error
    first: float = 0.2  # a guess, which the controller soon corrects
    shortest: float = 1e-13  # a shorter one changes the age by little more than rounding
    longest: float = 2.0  # the mesh is adapted only between steps
    stretch: float = 0.95  # steps grow by up to 1 / this, to divide what is left evenly
    safety: float = 0.85  # aim below the allowed error, since a rejected step costs a whole one
    least_factor: float = 0.2  # the error estimate says little about a very different step
    most_factor: float = 4.0  # likewise
    after_divergence: float = 0.25  # Newton's method failed, so there is no estimate to go by
    after_mesh_failure: float = 0.7  # the error in time was fine, so a small cut will do
    after_hiding: float = 0.5  # a step that would pass over a feature is bisected towards it
    motion_safety: float = 0.8  # aim below the longest step that the mesh's motion allows
    younger: float = 0.05  # the same for a start, whose width goes like the root of its age
    traced: float = 0.75  # a trace is interpolated between steps, which needs them shorter
    traced_reach: float = 2.5  # times tolerance^(1/8), for that interpolation of order 8


class MeshControl(NamedTuple):
    """Errors are shares of that allowed."""

    rejecting_error: float = 4.0  # a smaller spatial error is mended by a split after the step
    splitting_error: float = 2.0  # the panels that are split before a rejected step is retried
    wild_error: float = 100.0  # a step this wrong in time says nothing about the mesh
    join_delay: int = 8  # steps for each such split, so that panels do not split and join in turn
    most_panels: int = 4_000  # bounds the memory and the time of one step
    lost_depth: float = 4.0  # a free end this far above the window's depth has lost its tail,
    lost_per_step: float = 0.5  # if it also rose by this much in one step
    exhausted_depth: float = 2.0  # a margin below the depth asked for, before the march gives up
    stationary_error: float = 0.1  # how far from the stationary law counts as having reached it


_STEP, _MESH = LineStepControl(), MeshControl()


@compiled
def advance(
    problem: LineProblem,
    model: WatchedTape,
    effort: LineEffort,
    methods: tuple[Tableau, Tableau],
    mesh: Mesh,
    progress: Any,
    span: Span,
    goal: float,
    horizon: float,
    trace: Array,
) -> tuple[Mesh, int]:
    """March towards the age `goal`, from the point mass if `mesh` is empty.

    `progress` is a PROGRESS record, and `methods` holds the usual tableau and the opening one.
    `horizon` is the shortest time over which a result is wanted. Returns a `Status` by its value.
    While `trace` has room, each step adds a row: its age, and the log of the flow into each wall.
    """
    if mesh.edges.size == 0:
        mesh, progress.age = _first_mesh(problem, model, effort, span, horizon, mesh.ends)
    for side in range(2):
        if mesh.ends[side].attached and progress.log_step == 0.0:
            put_skirt(problem, mesh, side, clock_at(problem, span, progress.age))
    levels = measure_levels(problem, effort, mesh)
    while progress.age < goal and progress.work < progress.pause_at:
        age, opening = progress.age, progress.log_step == 0.0
        panels, remaining = mesh.edges.size - 1, math.log(goal / age)
        progress.work += max(panels, LANES)
        if not model.is_plain:
            misses = panel_misses(problem, model, mesh, levels, clock_at(problem, span, age).time)
            mesh = refined(mesh, misses, MISSED_SHARE)
            if mesh.edges.size > _MESH.most_panels:
                return mesh, Status.TOO_FINE.value
            if mesh.edges.size > panels + 1:
                progress.join_delay = max(progress.join_delay, 2 * _MESH.join_delay)
                levels = measure_levels(problem, effort, mesh)
                continue
        log_step = progress.log_step
        if trace.shape[0] and _is_draining(problem, mesh):
            log_step = min(_STEP.traced * log_step, _STEP.traced_reach * effort.tolerance**0.125)
        if opening:
            log_step = _STEP.opening
        elif log_step < _STEP.shortest:
            return mesh, Status.STALLED.value
        log_step = remaining / math.ceil(remaining / log_step * _STEP.stretch)
        duration = age * math.expm1(log_step)
        motion = plan_motion(problem, effort, mesh, levels, span, age, duration)
        if opening:
            motion = Motion(np.zeros(motion.paths.shape), motion.closure, 0.0, False)
        progress.stranded_steps_left -= motion.stranded
        if progress.stranded_steps_left < 0.0:
            return mesh, Status.STRANDED.value
        if motion.overshoot > 1.0:
            progress.log_step = math.log1p(_STEP.motion_safety * duration / age / motion.overshoot)
            continue

        is_checked = not (model.is_plain or opening)
        if is_checked and step_hides(problem, model, mesh, levels, motion, span, age, duration):
            progress.log_step = _STEP.after_hiding * log_step
            continue

        method = methods[int(opening)]
        new, error = take_step(problem, effort, method, mesh, levels, motion, span, age, log_step)
        if opening and not error < math.inf:
            return mesh, Status.STALLED.value
        new_levels = measure_levels(problem, effort, new)
        errors = spatial_errors(new, new_levels)
        factor = _step_factor(error)
        if opening or (error <= 1.0 and _mesh_held(effort, new, errors, new_levels, levels)):
            progress.steps += 1
            progress.join_delay = max(progress.join_delay - 1, 0)
            progress.age = goal if log_step == remaining else age + duration
            progress.log_step = _STEP.first if opening else min(log_step * factor, _STEP.longest)
            if progress.traced < trace.shape[0]:
                _note_flows(problem, new, progress.age, trace[progress.traced])
                progress.traced += 1
            may_join = progress.join_delay < _MESH.join_delay
            mesh = _remeshed(
                problem, effort, new, new_levels, errors, span, progress.age, horizon, may_join
            )
            same = mesh.edges.size == new.edges.size and mesh.edges[1] == new.edges[1]
            levels = new_levels if same else measure_levels(problem, effort, mesh)
            if not problem.time_dependent and _is_stationary(mesh, levels):
                progress.age = goal
        else:
            progress.log_step = log_step * (factor if error > 1.0 else _STEP.after_mesh_failure)
            if error < _MESH.wild_error:
                mesh = refined(mesh, errors, _MESH.splitting_error)
                progress.join_delay += _MESH.join_delay * (mesh.edges.size > panels + 1)
                levels = measure_levels(problem, effort, mesh)

        if levels.log_mass < effort.log_survival - effort.depth - _MESH.exhausted_depth:
            return mesh, Status.EXHAUSTED.value
        if mesh.edges.size > _MESH.most_panels:
            return mesh, Status.TOO_FINE.value
        if not problem.reach[0] < mesh.edges[0] < mesh.edges[-1] < problem.reach[1]:
            return mesh, Status.OUT_OF_REACH.value
    return mesh, Status.PAUSED.value if progress.age < goal else Status.ARRIVED.value


@internal
def _first_mesh(
    problem: LineProblem,
    model: WatchedTape,
    effort: LineEffort,
    span: Span,
    horizon: float,
    ends: Ends,
) -> tuple[Mesh, float]:
    """So young that no feature of the coefficients lies within it, or in the time before it."""
    shortest = BRIEFEST * max(horizon, abs(problem.t0))
    while True:
        mesh, age = first_mesh(problem, effort, span, horizon, ends)
        if model.is_plain or age < shortest:
            return mesh, age
        if not start_hides(problem, model, mesh, span, age, effort.tolerance):
            return mesh, age
        horizon *= _STEP.younger


@bare
def _is_draining(problem: LineProblem, mesh: Mesh) -> bool:
    lower, upper = problem.absorbing
    return bool((lower and mesh.ends[0].attached) or (upper and mesh.ends[1].attached))


@bare
def _note_flows(problem: LineProblem, mesh: Mesh, age: float, row: Array) -> None:
    row[0] = age
    for side in range(2):
        row[1 + side], end = -math.inf, mesh.ends[side]
        if end.attached and problem.absorbing[side]:
            at_cut = mesh.fields[LOG, side * (mesh.edges.size - 2), side * DEGREE]
            row[1 + side] = at_cut + math.log(end.skirt)


@bare
def _step_factor(error: float) -> float:
    if not error < math.inf:
        return _STEP.after_divergence
    return min(max(_STEP.safety * error**-0.2, _STEP.least_factor), _STEP.most_factor)


@bare
def _is_stationary(mesh: Mesh, levels: Levels) -> bool:
    """Whether nothing flows any more. Further steps would only gather rounding errors."""
    departure = 0.0
    for k in range(mesh.edges.size - 1):
        half = 0.5 * (mesh.edges[k + 1] - mesh.edges[k])
        for i in range(DEGREE + 1):
            departure += (
                half * NODE_WEIGHTS[i] * abs(mesh.fields[EXCESS, k, i]) / levels.allowed[k, i]
            )
    return departure < _MESH.stationary_error


@bare
def _mesh_held(
    effort: LineEffort, mesh: Mesh, errors: Array, levels: Levels, before: Levels
) -> bool:
    """Whether a step left every panel resolved, and no free end behind the tail that it follows."""
    for k in range(errors.size):
        if errors[k] > _MESH.rejecting_error:
            return False
    for side in range(2):
        panel, node = side * (mesh.edges.size - 2), side * DEGREE
        least = min(
            window_depth(effort) - _MESH.lost_depth * depth_unit(effort),
            before.depth[panel, node] - _MESH.lost_per_step,
        )
        if not mesh.ends[side].attached and not levels.depth[panel, node] > least:
            return False
    return True


@internal
def _remeshed(
    problem: LineProblem,
    effort: LineEffort,
    mesh: Mesh,
    levels: Levels,
    errors: Array,
    span: Span,
    age: float,
    horizon: float,
    may_join: bool,
) -> Mesh:
    """Change the mesh at its ends if either needs it, or else inside."""
    clock, changed = clock_at(problem, span, age), False
    for side in range(2):
        new = update_skirt(problem, effort, mesh, side, clock, span.begins + age, horizon)
        if new.edges.size == mesh.edges.size:
            new = update_end(problem, effort, mesh, levels, side, clock, span.begins + age)
        if new.edges.size != mesh.edges.size:
            mesh, levels, changed = new, measure_levels(problem, effort, new), True
    return (
        mesh
        if changed
        else adapted(problem, effort, mesh, levels, errors, clock, span.begins + age, may_join)
    )
