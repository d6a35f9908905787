"""One time step on a moving mesh, by an L-stable Runge-Kutta method in the log of time."""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.chart import Array
from fpgen.runtime.jit import internal
from fpgen.runtime.lanes import LANES, load, splat, store
from fpgen.runtime.march.basis import (
    DEGREE,
    NODES_TO_POINTS,
    POINTS,
    POINTS_TO_NODES,
    SIZE,
    SLOPE_AT_POINTS,
)
from fpgen.runtime.march.mesh import (
    ATOM,
    ATTACHED,
    CAPACITY_RATE,
    EXCESS,
    LOG,
    LOG_CAPACITY,
    RATE,
    SKIRT,
    Levels,
    Mesh,
    is_kink,
    jump_at,
)
from fpgen.runtime.march.problem import Effort, Problem, coefficients
from fpgen.runtime.march.skirt import skirt
from fpgen.runtime.march.stage import CONSTANT, FIT_DEGREE, PER_RATE, Stage, new_stage, solve_stage
from fpgen.runtime.march.window import SKIRT_WIDENING, Motion


class Method(NamedTuple):
    """A Butcher table whose first stage is explicit and whose last stage is the result."""

    weights: Array
    times: Array
    error_weights: Array


def _method(rows: list[list[float]], embedded: list[float]) -> Method:
    weights = np.array([row + [0.0] * (len(rows) - len(row)) for row in rows])
    return Method(weights, weights.sum(axis=1), weights[-1] - embedded)


# Kennedy and Carpenter's ESDIRK4(3)6L[2]SA.
FOURTH_ORDER = _method(
    [
        [0.0],
        [1 / 4, 1 / 4],
        [8611 / 62500, -1743 / 31250, 1 / 4],
        [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, 1 / 4],
        [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768]
        + [2285395 / 8070912, 1 / 4],
        [82889 / 524892, 0.0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4],
    ],
    [4586570599 / 29645900160, 0.0, 178811875 / 945068544, 814220225 / 1159782912]
    + [-3700637 / 11593932, 61727 / 225920],
)
BACKWARD_EULER = _method([[0.0], [0.0, 1.0]], [0.0, 1.0])
"""For a tiny first step, since it needs no rate to begin from."""

_MOST_ITERATIONS = 8


class Span(NamedTuple):
    """A stretch of time with smooth coefficients. Times count from the problem's t0."""

    begins: float
    earliest_clock: float
    latest_clock: float
    """The coefficients are evaluated between these two, just inside any jump."""


@internal
def clock_at(problem: Problem, span: Span, age: float) -> float:
    return min(max(problem.t0 + span.begins + age, span.earliest_clock), span.latest_clock)


@internal
def take_step(
    problem: Problem,
    effort: Effort,
    method: Method,
    mesh: Mesh,
    levels: Levels,
    motion: Motion,
    span: Span,
    age: float,
    log_step: float,
) -> tuple[Mesh, float]:
    """Go from `age` into the span to age · exp(log_step). The error is a share of that allowed."""
    panels, stages = mesh.edges.size - 1, method.times.size
    stage = new_stage(panels)
    width = stage.base.shape[1]
    log, slopes = np.zeros((SIZE, width)), np.zeros((stages, SIZE, width))
    ends, end_slopes = mesh.ends.copy(), np.zeros((stages, 2))
    edges, root = mesh.edges.copy(), math.sqrt(span.begins + age)
    moving = False
    for k in range(panels + 1):
        moving = moving or motion.steady[k] != 0.0 or motion.diffusive[k] != 0.0

    _place_panels(stage, mesh, motion, 0.0, 0.0, root)
    for k in range(panels):
        for i in range(SIZE):
            log[i, k], slopes[0, i, k] = mesh.fields[LOG, k, i], mesh.fields[RATE, k, i]
            for j in range(DEGREE):
                stage.excess[j, k] += NODES_TO_POINTS[j, i] * mesh.fields[EXCESS, k, i]
    _add_motion(stage, log, slopes[0], 1.0, age * log_step)
    for side in range(2):
        end_slopes[0, side] = age * log_step * _end_rate(problem, ends, side, log, panels)

    for index in range(1, stages):
        duration = age * math.expm1(method.times[index] * log_step)
        pace, diagonal = (age + duration) * log_step, method.weights[index, index]
        clock = clock_at(problem, span, age + duration)
        new_root = math.sqrt(span.begins + age + duration)
        root_step = duration / (new_root + root)
        for k in range(panels + 1):
            shift = motion.steady[k] * duration + motion.diffusive[k] * root_step
            edges[k] = mesh.edges[k] + shift
        if moving or problem.time_dependent or index == 1:
            _place_panels(stage, mesh, motion, duration, root_step, new_root)
            _evaluate_coefficients(problem, stage, edges, clock)

        _combine(method, index, log, slopes, stage.base, stage.rate)
        _guess_excess(stage, diagonal * pace)
        for side in range(2):
            closure, outward = stage.closure[side], 2.0 * side - 1.0
            end = side * panels
            if not ends[side, ATTACHED]:
                closure[FIT_DEGREE] = motion.fit_degrees[side]
                speed = motion.steady[end] + motion.diffusive[end] / (2.0 * new_root)
                closure[CONSTANT] = -speed if closure[FIT_DEGREE] < 0.0 else 0.0
                continue
            if problem.time_dependent:
                ends[side, SKIRT] = skirt(problem, side, edges[end], clock, SKIRT_WIDENING)[0]
            closure[FIT_DEGREE], closure[CONSTANT] = -1.0, -outward * ends[side, SKIRT]
            if not problem.absorbing[side]:
                ends[side, LOG_CAPACITY] = math.log(ends[side, SKIRT])
                change = ends[side, LOG_CAPACITY] - mesh.ends[side, LOG_CAPACITY]
                for earlier in range(index):
                    change -= method.weights[index, earlier] * end_slopes[earlier, side]
                ends[side, CAPACITY_RATE] = change / (diagonal * pace)
                closure[PER_RATE] = closure[CONSTANT]
                closure[CONSTANT] *= ends[side, CAPACITY_RATE]

        if not _iterate(problem, stage, levels, diagonal * pace):
            return mesh, math.inf
        for block in range(0, panels, LANES):
            for i in range(SIZE):
                slope = pace * load(stage.rate, i, block)
                store(slopes[index], i, block, slope)
                store(stage.base, i, block, load(stage.base, i, block) + diagonal * slope)
        for side in range(2):
            end_slopes[index, side] = pace * _end_rate(problem, ends, side, stage.base, panels)

    _add_motion(stage, stage.base, stage.rate, -1.0, 1.0)
    fields, error = np.zeros((3, panels, SIZE)), 0.0
    for k in range(panels):
        for i in range(SIZE):
            fields[LOG, k, i], fields[RATE, k, i] = stage.base[i, k], stage.rate[i, k]
            for j in range(DEGREE):
                fields[EXCESS, k, i] += POINTS_TO_NODES[i, j] * stage.excess[j, k]
            estimate = 0.0
            for index in range(stages):
                estimate += method.error_weights[index] * slopes[index, i, k]
            error = max(error, abs(estimate) / levels.allowed[k, i])
    for side in range(2):
        if problem.absorbing[side]:
            estimate = 0.0
            for index in range(stages):
                ends[side, ATOM] += method.weights[stages - 1, index] * end_slopes[index, side]
                estimate += method.error_weights[index] * end_slopes[index, side]
            scale = max(ends[side, ATOM], effort.smallest_atom)
            error = max(error, abs(estimate) / (effort.tolerance * scale))
    return Mesh(edges, fields, ends), error


@internal
def _end_rate(problem: Problem, ends: Array, side: int, log: Array, panels: int) -> float:
    """How fast an absorbing wall gains mass, or a reflecting skirt's log capacity grows."""
    if not ends[side, ATTACHED]:
        return 0.0
    if problem.absorbing[side]:
        return ends[side, SKIRT] * math.exp(log[side * DEGREE, side * (panels - 1)])
    return ends[side, CAPACITY_RATE]


@internal
def _place_panels(
    stage: Stage, mesh: Mesh, motion: Motion, duration: float, root_step: float, root: float
) -> None:
    """Widths come from differences of speeds, so that rounding in the edges does not shake them."""
    for k in range(mesh.edges.size - 1):
        steady = 0.5 * (motion.steady[k + 1] - motion.steady[k])
        diffusive = 0.5 * (motion.diffusive[k + 1] - motion.diffusive[k])
        half = 0.5 * (mesh.edges[k + 1] - mesh.edges[k])
        stage.half_width[0, k] = half + steady * duration + diffusive * root_step
        speed = motion.steady[k] + motion.diffusive[k] * (0.5 / root)
        stretch = steady + diffusive * (0.5 / root)
        for j in range(DEGREE):
            stage.node_speed[j, k] = speed + stretch * (1.0 + POINTS[j])


@internal
def _evaluate_coefficients(problem: Problem, stage: Stage, edges: Array, clock: float) -> None:
    panels = edges.size - 1
    where = np.empty(DEGREE * panels)
    for j in range(DEGREE):
        for k in range(panels):
            where[j * panels + k] = edges[k] + stage.half_width[0, k] * (1.0 + POINTS[j])
    rows = coefficients(problem, where, clock)
    for j in range(DEGREE):
        for k in range(panels):
            stage.diffusivity[j, k] = rows[0, j * panels + k]
            stage.rest_slope[j, k] = rows[1, j * panels + k]
    for k in range(1, panels):
        if is_kink(problem, edges[k]):
            stage.jumps[k] = jump_at(problem, edges[k], stage.half_width[0, k], clock)


@internal
def _add_motion(stage: Stage, log: Array, rate: Array, sign: float, scale: float) -> None:
    """Turn a rate at fixed v into the rate that the moving nodes see, or back, and scale it."""
    carried = stage.flux
    for block in range(0, log.shape[1], LANES):
        for j in range(DEGREE):
            speed = sign * load(stage.node_speed, j, block)
            store(carried, j, block, speed * _slope(stage, log, j, block))
        for i in range(SIZE):
            total = load(rate, i, block)
            for j in range(DEGREE):
                total += POINTS_TO_NODES[i, j] * load(carried, j, block)
            store(rate, i, block, scale * total)


@internal
def _slope(stage: Stage, log: Array, point: int, block: int) -> float:
    total, anchor = splat(0.0), load(log, 0, block)
    for i in range(1, SIZE):
        total += SLOPE_AT_POINTS[point, i] * (load(log, i, block) - anchor)
    return total / load(stage.half_width, 0, block)


@internal
def _combine(
    method: Method, index: int, log: Array, slopes: Array, base: Array, guess: Array
) -> None:
    """The known part of a stage, and a guess of its result from the line through two slopes."""
    newest, older = index - 1, max(index - 2, 0)
    gap = method.times[newest] - method.times[older]
    ahead = (method.times[index] - method.times[newest]) / gap if index > 1 else 0.0
    for block in range(0, log.shape[1], LANES):
        for i in range(SIZE):
            total = load(log, i, block)
            for earlier in range(index):
                total += method.weights[index, earlier] * load(slopes[earlier], i, block)
            slope = load(slopes[newest], i, block)
            slope += ahead * (slope - load(slopes[older], i, block))
            store(base, i, block, total)
            store(guess, i, block, total + method.weights[index, index] * slope)


@internal
def _guess_excess(stage: Stage, step: float) -> None:
    """Where the process is very fast, the last stage's excess is the better guess."""
    for block in range(0, stage.base.shape[1], LANES):
        half = load(stage.half_width, 0, block)
        scale = (0.05 * step) / (half * half)
        for j in range(DEGREE):
            stiffness = load(stage.diffusivity, j, block) * scale
            previous = load(stage.excess, j, block)
            guess = _slope(stage, stage.rate, j, block) - load(stage.rest_slope, j, block)
            store(
                stage.excess,
                j,
                block,
                previous + (guess - previous) / (1.0 + stiffness * stiffness),
            )


@internal
def _iterate(problem: Problem, stage: Stage, levels: Levels, step: float) -> bool:
    """Newton's method. The term that it drops, a · correction², is known exactly."""
    for _ in range(_MOST_ITERATIONS):
        solve_stage(problem.tridiagonal, stage, step)
        converged = True
        for k in range(levels.share.size):
            damping, share = step / stage.half_width[0, k] ** 2, levels.share[k]
            for j in range(DEGREE):
                a = stage.diffusivity[j, k]
                dropped = step * a * stage.correction[j, k] ** 2
                limit = 0.01 * min(levels.allowed[k, j], levels.allowed[k, j + 1])
                converged &= dropped * share <= limit and dropped <= limit * (1.0 + a * damping)
        if converged:
            return True
    return False
