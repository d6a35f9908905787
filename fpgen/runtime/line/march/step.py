"""One time step on a moving mesh, by a diagonally implicit Runge-Kutta method in τ = log(age).

A node that moves at velocity c sees

    dℓ/dτ = age · (F_v + (F + c) ℓ_v),    F = a (ℓ_v - q),

which is the arbitrary Lagrangian-Eulerian form of the equation. Each wall adds one ODE, advanced by
the same tableau: for the atom if it absorbs, and for the log of its skirt's mass if it reflects.
The order is 5, and about 4 at a wall, where stiffness reduces it (Hairer and Wanner, "Solving
Ordinary Differential Equations II", section IV.15). `method.py` has the tableau.
"""

import math

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, internal
from fpgen.runtime.base.lane_memory import get, load, put, store
from fpgen.runtime.base.lanes import LANES, splat
from fpgen.runtime.line.basis import DEGREE, POINTS, SIZE
from fpgen.runtime.line.march.attachment import SKIRT_WIDENING
from fpgen.runtime.line.march.interfaces import Closures
from fpgen.runtime.line.march.levels import Levels
from fpgen.runtime.line.march.mesh import (
    EXCESS,
    LOG,
    RATE,
    Ends,
    Mesh,
    is_kink,
    jump_at,
)
from fpgen.runtime.line.march.method import Tableau
from fpgen.runtime.line.march.motion import SPREADING, VELOCITY, Motion, shift_of, speed_of
from fpgen.runtime.line.march.problem import (
    Clock,
    LineCoefficients,
    LineEffort,
    LineProblem,
    Span,
    clock_at,
    coefficients,
)
from fpgen.runtime.line.march.products import add_to_nodes, slope_at_points, to_nodes, to_points
from fpgen.runtime.line.march.skirt import BRIEF_SKIRT, FULL_SKIRT, skirt
from fpgen.runtime.line.march.stage import (
    solve_stage,
)
from fpgen.runtime.line.march.workspace import (
    BASE,
    DIFFUSIVITY,
    ERROR_WEIGHT,
    HALF_WIDTH,
    INITIAL,
    JUMP,
    NODE_RATE,
    NODE_SPEED,
    PER_DIFFUSIVITY,
    POINT_EXCESS,
    REST_SLOPE,
    SCRATCH,
    SHARE,
    STAGE_RATES,
    new_workspace,
)

_SAME_SKIRT = 0.01
"""Of the tolerance."""
_TIME_SLACK = 10.0
"""The estimate is of the embedded method's error, which is far larger than the step's own."""
_STIFFNESS_SCALE = 0.05
"""A point counts as stiff, for Newton's guess, once a · step / half-width² passes 1 / this."""


@internal
def take_step(
    problem: LineProblem,
    effort: LineEffort,
    method: Tableau,
    mesh: Mesh,
    levels: Levels,
    motion: Motion,
    span: Span,
    age: float,
    log_step: float,
) -> tuple[Mesh, float]:
    """Go from `age` into the span to age · exp(log_step). The error is a share of that allowed.

    The attached ends of `motion.closure` are filled in on the way.
    """
    panels, stages = mesh.edges.size - 1, method.times.size
    work, where = new_workspace(panels), np.empty(DEGREE * panels)
    bands, end_slopes = np.empty((4, panels + 1)), np.zeros((stages, 2))
    ends, edges, root = mesh.ends.copy(), np.empty(panels + 1), math.sqrt(span.begins + age)
    changing = problem.time_dependent
    for k in range(panels + 1):
        changing |= motion.paths[k, SPREADING] != 0.0 or motion.paths[k, VELOCITY] != 0.0
    _read_mesh(work, mesh.fields, levels.allowed, levels.share)
    _place_panels(work, mesh.edges, motion.paths, 0.0, 0.0, root, where)
    _add_motion(work, INITIAL, STAGE_RATES, 1.0, age * log_step)
    for side in range(2):
        rate = _end_rate(problem.absorbing, ends, side, work, INITIAL, panels)
        end_slopes[0, side] = age * log_step * rate

    skirt_lengths = np.full(2, FULL_SKIRT)
    for index in range(1, stages):
        duration = age * math.expm1(method.times[index] * log_step)
        time_step, diagonal = (age + duration) * log_step, method.weights[index, index]
        clock = clock_at(problem, span, age + duration)
        new_root = math.sqrt(span.begins + age + duration)
        root_step = duration / (new_root + root)
        for k in range(panels + 1):
            edges[k] = mesh.edges[k] + shift_of(motion.paths, k, -1, duration, root_step)
        if changing or index == 1:
            _place_panels(work, mesh.edges, motion.paths, duration, root_step, new_root, where)
            _read_coefficients(work, coefficients(problem, where, clock))
            for k in range(1, panels if problem.kinks.size else 0):
                if is_kink(problem, edges[k]):
                    put(work, JUMP, k, jump_at(problem, edges[k], get(work, HALF_WIDTH, k), clock))

        step = diagonal * time_step
        for side in range(2):
            if ends[side].attached:
                if problem.time_dependent:
                    cut, length = edges[side * panels], skirt_lengths[side]
                    ends[side].skirt = skirt(problem, side, cut, clock, SKIRT_WIDENING, length)[0]
                    if index == 1 and _is_brief(problem, effort, side, cut, clock, ends):
                        skirt_lengths[side] = BRIEF_SKIRT
                if not problem.absorbing[side]:
                    _update_capacity(ends, mesh.ends, side, method.weights, end_slopes, index, step)
                _close_at_wall(motion.closure, ends, side, problem.absorbing[side])

        _prepare_stage(work, method, index, step)
        if not solve_stage(problem.tridiagonal, work, motion.closure, bands, step):
            return mesh, math.inf
        for block in range(0, panels, LANES):
            for i in range(SIZE):
                slope = time_step * load(work, NODE_RATE + i, block)
                store(work, STAGE_RATES + index * SIZE + i, block, slope)
                store(work, BASE + i, block, load(work, BASE + i, block) + diagonal * slope)
        for side in range(2):
            end_slopes[index, side] = time_step * _end_rate(
                problem.absorbing, ends, side, work, BASE, panels
            )

    _add_motion(work, BASE, NODE_RATE, -1.0, 1.0)
    fields = np.empty((3, panels, SIZE))
    error = _write_mesh(work, method.error_weights, fields)
    for side in range(2):
        if problem.absorbing[side]:
            error = max(error, _advance_atom(effort, method, ends, side, end_slopes))
    return Mesh(edges, fields, ends), error / _TIME_SLACK


@internal
def _is_brief(
    problem: LineProblem, effort: LineEffort, side: int, cut: float, clock: Clock, ends: Ends
) -> bool:
    """Whether a brief skirt will do for the rest of a step. Full ones cost most of its time."""
    brief = skirt(problem, side, cut, clock, SKIRT_WIDENING, BRIEF_SKIRT)[0]
    return bool(abs(brief / ends[side].skirt - 1.0) < _SAME_SKIRT * effort.tolerance)


@bare
def _update_capacity(
    ends: Ends, initial: Ends, side: int, weights: Array, end_slopes: Array, index: int, step: float
) -> None:
    """The rate that takes the log of a skirt's mass to its known value at stage `index`."""
    ends[side].log_capacity = math.log(ends[side].skirt)
    change = ends[side].log_capacity - initial[side].log_capacity
    for earlier in range(index):
        change -= weights[index, earlier] * end_slopes[earlier, side]
    ends[side].capacity_rate = change / step


@bare
def _close_at_wall(closure: Closures, ends: Ends, side: int, absorbing: bool) -> None:
    """What flows through the cut is absorbed, or else changes the mass of the skirt."""
    closure[side].at_wall, closure[side].absorbs = True, absorbing
    closure[side].constant = (1.0 - 2.0 * side) * ends[side].skirt
    if not absorbing:
        closure[side].per_rate = closure[side].constant
        closure[side].constant *= ends[side].capacity_rate


@bare
def _advance_atom(
    effort: LineEffort, method: Tableau, ends: Ends, side: int, end_slopes: Array
) -> float:
    """Add what the step absorbed. Returns its estimated error, as a share of that allowed."""
    stages, estimate = method.times.size, 0.0
    for index in range(stages):
        ends[side].atom += method.weights[stages - 1, index] * end_slopes[index, side]
        estimate += method.error_weights[index] * end_slopes[index, side]
    return abs(estimate) / (effort.tolerance * max(ends[side].atom, effort.smallest_atoms[side]))


@bare
def _end_rate(
    absorbing: tuple[bool, bool], ends: Ends, side: int, work: Array, log: int, panels: int
) -> float:
    """How fast an absorbing wall gains mass, or a reflecting skirt's log capacity grows."""
    if not ends[side].attached:
        return 0.0
    if absorbing[side]:
        return ends[side].skirt * math.exp(get(work, log + side * DEGREE, side * (panels - 1)))
    return ends[side].capacity_rate


@bare
def _read_mesh(work: Array, fields: Array, allowed: Array, share: Array) -> None:
    for k in range(share.size):
        put(work, SHARE, k, share[k])
        for i in range(SIZE):
            put(work, INITIAL + i, k, fields[LOG, k, i])
            put(work, STAGE_RATES + i, k, fields[RATE, k, i])
            put(work, BASE + i, k, fields[EXCESS, k, i])
            put(work, ERROR_WEIGHT + i, k, allowed[k, i])
    for block in range(0, share.size, LANES):
        to_points(work, BASE, POINT_EXCESS, block)
        for i in range(SIZE):
            store(work, ERROR_WEIGHT + i, block, 1.0 / load(work, ERROR_WEIGHT + i, block))


@bare
def _write_mesh(work: Array, error_weights: Array, fields: Array) -> float:
    """Returns the largest estimated error, as a share of that allowed."""
    panels, error = fields.shape[1], 0.0
    for block in range(0, panels, LANES):
        to_nodes(work, POINT_EXCESS, INITIAL, block)
        for i in range(SIZE):
            estimate = splat(0.0)
            for index in range(error_weights.size):
                estimate += error_weights[index] * load(work, STAGE_RATES + index * SIZE + i, block)
            store(work, ERROR_WEIGHT + i, block, estimate * load(work, ERROR_WEIGHT + i, block))
    for k in range(panels):
        for i in range(SIZE):
            fields[LOG, k, i] = get(work, BASE + i, k)
            fields[RATE, k, i] = get(work, NODE_RATE + i, k)
            fields[EXCESS, k, i] = get(work, INITIAL + i, k)
            error = max(error, abs(get(work, ERROR_WEIGHT + i, k)))
    return error


@bare
def _place_panels(
    work: Array,
    edges: Array,
    paths: Array,
    duration: float,
    root_step: float,
    root: float,
    where: Array,
) -> None:
    """Widths come from differences of speeds, so that rounding in the edges does not shake them."""
    for k in range(edges.size - 1):
        half = 0.5 * (edges[k + 1] - edges[k] + shift_of(paths, k + 1, k, duration, root_step))
        left = edges[k] + shift_of(paths, k, -1, duration, root_step)
        speed = speed_of(paths, k, duration, root)
        stretch = 0.5 * (speed_of(paths, k + 1, duration, root) - speed)
        put(work, HALF_WIDTH, k, half)
        for j in range(DEGREE):
            put(work, NODE_SPEED + j, k, speed + stretch * (1.0 + POINTS[j]))
            where[k * DEGREE + j] = left + half * (1.0 + POINTS[j])


@bare
def _read_coefficients(work: Array, given: LineCoefficients) -> None:
    for k in range(given.a.size // DEGREE):
        for j in range(DEGREE):
            put(work, DIFFUSIVITY + j, k, given.a[k * DEGREE + j])
            put(work, REST_SLOPE + j, k, given.q[k * DEGREE + j])
    for block in range(0, work.shape[0] * LANES, LANES):
        for j in range(DEGREE):
            store(work, PER_DIFFUSIVITY + j, block, 1.0 / load(work, DIFFUSIVITY + j, block))


@bare
def _add_motion(work: Array, log: int, rate: int, sign: float, scale: float) -> None:
    """Turn a rate at fixed v into the rate that the moving nodes see, or back, and scale it."""
    for block in range(0, work.shape[0] * LANES, LANES):
        _find_slopes(work, log, block)
        for j in range(DEGREE):
            speed = sign * load(work, NODE_SPEED + j, block)
            store(work, SCRATCH + j, block, speed * load(work, SCRATCH + j, block))
        add_to_nodes(work, SCRATCH, rate, block)
        for i in range(SIZE):
            store(work, rate + i, block, scale * load(work, rate + i, block))


@bare
def _find_slopes(work: Array, log: int, block: int) -> None:
    """Of the values from row `log` on, into SCRATCH."""
    anchor, per_width = load(work, log, block), 1.0 / load(work, HALF_WIDTH, block)
    for i in range(SIZE):
        store(work, SCRATCH + i, block, (load(work, log + i, block) - anchor) * per_width)
    slope_at_points(work, SCRATCH, SCRATCH, block)


@bare
def _prepare_stage(work: Array, method: Tableau, index: int, step: float) -> None:
    """The known part of a stage, and a guess of its result from the two nearest slopes."""
    time, near, other = method.times[index], 0, 0
    for earlier in range(1, index):
        if abs(method.times[earlier] - time) < abs(method.times[near] - time):
            near, other = earlier, near
        elif near == other or abs(method.times[earlier] - time) < abs(method.times[other] - time):
            other = earlier
    gap = method.times[near] - method.times[other]
    ahead = (time - method.times[near]) / gap if near != other else 0.0
    for block in range(0, work.shape[0] * LANES, LANES):
        for i in range(SIZE):
            total = load(work, INITIAL + i, block)
            for earlier in range(index):
                slope = load(work, STAGE_RATES + earlier * SIZE + i, block)
                total += method.weights[index, earlier] * slope
            slope = load(work, STAGE_RATES + near * SIZE + i, block)
            slope += ahead * (slope - load(work, STAGE_RATES + other * SIZE + i, block))
            store(work, BASE + i, block, total)
            store(work, NODE_RATE + i, block, total + method.weights[index, index] * slope)
        _find_slopes(work, NODE_RATE, block)
        half = load(work, HALF_WIDTH, block)
        scale = (_STIFFNESS_SCALE * step) / (half * half)
        for j in range(DEGREE):
            # Where the process is very fast, the last stage's excess is the better guess.
            stiffness = load(work, DIFFUSIVITY + j, block) * scale
            previous = load(work, POINT_EXCESS + j, block)
            change = load(work, SCRATCH + j, block) - load(work, REST_SLOPE + j, block) - previous
            store(work, POINT_EXCESS + j, block, previous + change / (1.0 + stiffness * stiffness))
