"""The loop that chooses each step and keeps the mesh fit for it."""

import math

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, compiled, internal
from fpgen.runtime.line.basis import DEGREE, NODE_WEIGHTS
from fpgen.runtime.line.march.adaptation import adapted, refined, spatial_errors
from fpgen.runtime.line.march.attachment import put_skirt, update_skirt
from fpgen.runtime.line.march.levels import Levels, depth_unit, measure_levels, window_depth
from fpgen.runtime.line.march.mesh import ATTACHED, EXCESS, Mesh
from fpgen.runtime.line.march.method import Method
from fpgen.runtime.line.march.motion import Motion, plan_motion
from fpgen.runtime.line.march.problem import LineEffort, LineProblem, Span, clock_at
from fpgen.runtime.line.march.start import first_mesh
from fpgen.runtime.line.march.step import take_step
from fpgen.runtime.line.march.window import update_end

AGE, LOG_STEP, STEPS, WARINESS, PATIENCE, PAUSE, WORK = range(7)
"""The entries of `progress`. A LOG_STEP of zero marks the first step.
WARINESS grows with each step that fails on too coarse a mesh, and stops panels being joined.
PATIENCE counts down the steps that an end may spend stranded."""

RUNNING, ARRIVED, EXHAUSTED, STALLED, STRANDED, TOO_FINE, OUT_OF_REACH = range(7)
"""EXHAUSTED: so much has been absorbed that what is left lies below the depth asked for."""

_MOST_PANELS = 4_000


@compiled
def advance(
    problem: LineProblem,
    effort: LineEffort,
    methods: tuple[Method, Method],
    mesh: Mesh,
    progress: Array,
    span: Span,
    goal: float,
    horizon: float,
    longest_step: float,
) -> tuple[Mesh, int]:
    """March towards the age `goal`, from the point mass if `mesh` is empty.

    It returns as RUNNING when WORK, in panels times steps, reaches PAUSE.
    """
    if mesh.edges.size == 0:
        mesh, progress[AGE] = first_mesh(problem, effort, span, horizon)
    for side in range(2):
        if mesh.ends[side, ATTACHED] and progress[LOG_STEP] == 0.0:
            put_skirt(problem, mesh, side, clock_at(problem, span, progress[AGE]))
    levels = measure_levels(problem, effort, mesh)
    while progress[AGE] < goal and progress[WORK] < progress[PAUSE]:
        age, opening = progress[AGE], progress[LOG_STEP] == 0.0
        panels, remaining = mesh.edges.size - 1, math.log(goal / age)
        progress[WORK] += max(panels, 8)
        log_step = min(progress[LOG_STEP], math.log1p(longest_step / age))
        if opening:
            log_step = 1e-8
        elif log_step < 1e-13:
            return mesh, STALLED
        log_step = remaining / math.ceil(remaining / log_step * 0.95)
        duration = age * math.expm1(log_step)
        motion = plan_motion(problem, effort, mesh, levels, span, age, duration)
        if opening:
            motion = Motion(np.zeros(motion.paths.shape), motion.closure, 0.0, False)
        progress[PATIENCE] -= motion.stranded
        if progress[PATIENCE] < 0.0:
            return mesh, STRANDED
        if motion.excess_step > 1.0:
            progress[LOG_STEP] = math.log1p(0.8 * duration / age / motion.excess_step)
            continue

        method = methods[int(opening)]
        new, error = take_step(problem, effort, method, mesh, levels, motion, span, age, log_step)
        if opening and not error < math.inf:
            return mesh, STALLED
        new_levels = measure_levels(problem, effort, new)
        errors = spatial_errors(new, new_levels)
        roughest = 0.0
        for k in range(panels):
            roughest = max(roughest, errors[k])
        factor = min(max(0.85 * error**-0.2, 0.2), 4.0) if error < math.inf else 0.25
        if not opening and (
            not error <= 1.0 or roughest > 4.0 or _lost_tail(effort, new, new_levels, levels)
        ):
            progress[LOG_STEP] = log_step * (factor if error > 1.0 else 0.7)
            if error < 100.0:
                mesh = refined(mesh, errors, 2.0)
                progress[WARINESS] += 8.0 * (mesh.edges.size > panels + 1)
                levels = measure_levels(problem, effort, mesh)
        else:
            progress[STEPS] += 1
            progress[WARINESS] = max(progress[WARINESS] - 1.0, 0.0)
            progress[AGE] = goal if log_step == remaining else age + duration
            progress[LOG_STEP] = 0.2 if opening else min(log_step * factor, 2.0)
            mesh = _maintained(
                problem,
                effort,
                new,
                new_levels,
                errors,
                span,
                progress[AGE],
                horizon,
                progress[WARINESS] < 8.0,
            )
            same = mesh.edges.size == new.edges.size and mesh.edges[1] == new.edges[1]
            levels = new_levels if same else measure_levels(problem, effort, mesh)
            if not problem.time_dependent and _is_stationary(mesh, levels):
                progress[AGE] = goal
        if levels.log_mass < effort.log_survival - effort.depth - 2.0:
            return mesh, EXHAUSTED
        if mesh.edges.size > _MOST_PANELS:
            return mesh, TOO_FINE
        if not problem.reach[0] < mesh.edges[0] < mesh.edges[-1] < problem.reach[1]:
            return mesh, OUT_OF_REACH
    return mesh, RUNNING if progress[AGE] < goal else ARRIVED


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
    return departure < 0.1


@bare
def _lost_tail(effort: LineEffort, mesh: Mesh, levels: Levels, before: Levels) -> bool:
    """Whether a free end has fallen behind the tail that it follows."""
    for side in range(2):
        panel, node = side * (mesh.edges.size - 2), side * DEGREE
        least = min(
            window_depth(effort) - 4.0 * depth_unit(effort), before.depth[panel, node] - 0.5
        )
        if not mesh.ends[side, ATTACHED] and not levels.depth[panel, node] > least:
            return True
    return False


@internal
def _maintained(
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
