"""How the mesh moves during a step.

A free end follows a level set of the log density, at the velocity -ℓ_t / ℓ_v, plus a feedback that
steers it back to `window_depth`. That is so deep that what happens there cannot matter. The end
moves more slowly than the characteristics leave through it, so it is an outflow boundary and needs
no boundary value. Kinks and attached ends stay still, and the edges between are spread linearly.

An edge's path is a cubic in t, for the drift, plus a multiple of √t, for diffusion. So the mesh
follows a spreading Gaussian however long the step. For moving meshes in general, see Huang and
Russell (2011), "Adaptive Moving Mesh Methods".
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, inlined, internal
from fpgen.runtime.line.basis import DEGREE
from fpgen.runtime.line.march.interfaces import CLOSURE, Closures
from fpgen.runtime.line.march.levels import Levels, depth_unit, window_depth
from fpgen.runtime.line.march.mesh import (
    EXCESS,
    RATE,
    Mesh,
    edge_slope,
    is_kink,
    next_kink,
)
from fpgen.runtime.line.march.problem import (
    LineCoefficients,
    LineEffort,
    LineProblem,
    Span,
    clock_at,
    coefficients,
    coefficients_at,
)
from fpgen.runtime.line.march.window import WINDOW


class MotionControl(NamedTuple):
    many_panels: int = 24  # so many resolve fine structure in the coefficients, which stays put,
    moving_panels: int = 3  # so then only this many at each end move
    most_shrinkage: float = 0.4  # of a panel in one step, so that edges never cross
    kink_approach: float = 0.95  # of the way to a kink in one step: crossing one needs a new edge
    level_fall: float = 2.0  # a panel that falls by fewer e-folds has no clear level to follow
    swept_slope: float = 0.3  # a tail flatter than this share of q moves mostly by the drift
    drift_iterations: int = 3  # of the fixed point for an edge's path, which need not be exact


class EndControl(NamedTuple):
    """The feedback on a free end. Falls are in e-folds across the whole mesh."""

    least_fall: float = 2.0  # assumed of a flat tail, so that the level's velocity stays finite
    flat_fall: float = 8.0  # a tail that falls less may be the floor of a well
    stranding_peclet: float = 0.1  # an outward flow above this on such a floor strands the end
    most_coupling: float = 0.2  # of each end to the mesh's width, so the pair stays solvable
    gain: float = 0.5  # the share of a miss in depth that one step corrects
    retreat_gain: float = 0.2  # lying too deep costs only work, so it is corrected more gently
    push_by_flow: float = 0.2  # the share of the flow by which a correction may outrun diffusion
    outflow: float = 0.6  # of a |ℓ_v| on top of the flow; at 1 the end keeps up with information
    kink_approach: float = 0.1  # of the way to a kink in one step, for an end that is waiting
    least_peclet: float = 0.3  # below this the outflow is too weak to extrapolate the slope


_MOTION, _END = MotionControl(), EndControl()

SPREADING, VELOCITY, ACCELERATION, JERK = range(4)
"""Columns of `Motion.paths`: an edge's shift is their sum, times Δ√t, Δt, Δt²/2 and Δt³/6."""


class Motion(NamedTuple):
    paths: Array
    """`[edge, term]`."""
    closure: Closures
    """As `solve_stage` takes it, filled in for the free ends."""
    overshoot: float
    """Above one, the factor by which the step is too long for this motion."""
    stranded: bool
    """Whether an end lies just beyond a barrier, where the density has no slope to follow."""


@inlined
def shift_of(paths: Array, edge: int, origin: int, duration: float, root_step: float) -> float:
    """How far `edge` moves, less how far the edge `origin` does unless that is negative."""
    other = 1.0 if origin >= 0 else 0.0
    shift = (paths[edge, JERK] - other * paths[origin, JERK]) * duration / 3.0
    shift = (
        (shift + (paths[edge, ACCELERATION] - other * paths[origin, ACCELERATION])) * duration / 2.0
    )
    shift = (shift + (paths[edge, VELOCITY] - other * paths[origin, VELOCITY])) * duration
    return shift + (paths[edge, SPREADING] - other * paths[origin, SPREADING]) * root_step


@inlined
def speed_of(paths: Array, edge: int, duration: float, root: float) -> float:
    change = (paths[edge, ACCELERATION] + 0.5 * paths[edge, JERK] * duration) * duration
    return paths[edge, VELOCITY] + (change + 0.5 * paths[edge, SPREADING] / root)


@internal
def plan_motion(
    problem: LineProblem,
    effort: LineEffort,
    mesh: Mesh,
    levels: Levels,
    span: Span,
    age: float,
    duration: float,
) -> Motion:
    edges, panels = mesh.edges, mesh.edges.size - 1
    root = math.sqrt(span.begins + age)
    root_step = duration / (math.sqrt(span.begins + age + duration) + root)
    given = coefficients(problem, edges, clock_at(problem, span, age))
    speeds, closure = np.zeros(2), np.zeros(2, CLOSURE)
    stranded = _follow_tails(
        problem, effort, mesh, levels, given, 2.0 * root * root_step, speeds, closure
    )
    first, last = _still_edges(problem, mesh)
    adrift = first > last

    paths = np.zeros((panels + 1, JERK + 1))
    for side in range(2):
        end, speed = side * panels, (2 * side - 1) * speeds[side]
        if speed != 0.0 and _is_swept(mesh, given, side):
            _follow_drift(problem, span, age, duration, edges[end], speed, paths[end])
        elif adrift:
            paths[end, VELOCITY] = 0.5 * (speeds[1] - speeds[0])
        paths[end, SPREADING] = 2.0 * root * (speed - paths[end, VELOCITY])
    _spread_paths(edges, first, last, paths)

    for side in range(2):
        # Near a wall an end races ahead in v. Edges follow their own level, not to be dragged.
        racing = problem.growth[side] > 0.0 and speeds[side] > 0.0
        k = panels - 1 if side else 1
        while racing and 0 < k < panels and (adrift or not first <= k <= last):
            panel, node = k - side, side * DEGREE
            fall = (1 - 2 * side) * edge_slope(mesh, panel, side)
            if not fall * (edges[panel + 1] - edges[panel]) > _MOTION.level_fall:
                break
            own = -mesh.fields[RATE, panel, node] / (given.q[k] + mesh.fields[EXCESS, panel, node])
            if _is_swept(mesh, given, side):
                _follow_drift(problem, span, age, duration, edges[k], own, paths[k])
            paths[k, SPREADING] = 2.0 * root * (own - paths[k, VELOCITY])
            k += 1 - 2 * side
    return Motion(paths, closure, _overshoot(problem, edges, paths, duration, root_step), stranded)


@bare
def _spread_paths(edges: Array, first: int, last: int, paths: Array) -> None:
    """Interpolate the inner edges' paths, between each end and the still edge nearest to it."""
    panels, adrift = edges.size - 1, first > last
    for k in range(1, panels):
        if adrift or not first <= k <= last:
            left, right = (0, panels) if adrift else (0, first) if k < first else (last, panels)
            fraction = (edges[k] - edges[left]) / (edges[right] - edges[left])
            for term in range(JERK + 1):
                change = paths[right, term] - paths[left, term]
                paths[k, term] = paths[left, term] + fraction * change


@bare
def _overshoot(
    problem: LineProblem, edges: Array, paths: Array, duration: float, root_step: float
) -> float:
    """No panel may collapse, and no end may meet a kink or speed up by more than an e-fold."""
    panels, overshoot = edges.size - 1, 0.0
    for k in range(panels):
        shrink = shift_of(paths, k, k + 1, duration, root_step) / (edges[k + 1] - edges[k])
        overshoot = max(overshoot, shrink / _MOTION.most_shrinkage)
    for side in range(2):
        shift = (2 * side - 1) * shift_of(paths, side * panels, -1, duration, root_step)
        gap = abs(next_kink(problem, side, edges[side * panels]) - edges[side * panels])
        overshoot = max(
            overshoot, shift * problem.growth[side], shift / gap / _MOTION.kink_approach
        )
    return overshoot


@bare
def _still_edges(problem: LineProblem, mesh: Mesh) -> tuple[int, int]:
    """The first and last edges that must not move. With none, the first is past the last."""
    panels = mesh.edges.size - 1
    first, last = panels + 1, -1
    for k in range(panels + 1):
        side = int(2 * k > panels)
        if k == 0 or k == panels:
            still = mesh.ends[side].attached
        else:
            inner = _MOTION.moving_panels <= k <= panels - _MOTION.moving_panels
            crowded = inner and _is_crowded(problem, mesh, side)
            still = crowded or is_kink(problem, mesh.edges[k])
        if still:
            first, last = min(first, k), k
    return first, last


@bare
def _is_crowded(problem: LineProblem, mesh: Mesh, side: int) -> bool:
    return mesh.edges.size - 1 > _MOTION.many_panels and problem.growth[side] == 0.0


@bare
def _is_swept(mesh: Mesh, given: LineCoefficients, side: int) -> bool:
    """Whether the drift moves an end far faster than the noise does. The law cannot then spread
    to make up for an end that strays, so the end must follow the drift closely."""
    q = given.q[side * (mesh.edges.size - 1)]
    return abs(_outward_fall(mesh, given, side)) < _MOTION.swept_slope * abs(q)


@internal
def _follow_drift(
    problem: LineProblem,
    span: Span,
    age: float,
    duration: float,
    v: float,
    speed: float,
    path: Array,
) -> None:
    """Fit a parabola to the drift along an edge's path, unless it changes too fast for that."""
    a, q = coefficients_at(problem, v, clock_at(problem, span, age))
    drift, acceleration, jerk = a * q, 0.0, 0.0
    for _ in range(_MOTION.drift_iterations):
        halfway, whole = 0.0, 0.0
        for time in (0.5 * duration, duration):
            reached = v + (speed + (acceleration + jerk * time / 3.0) * time / 2.0) * time
            a, q = coefficients_at(problem, reached, clock_at(problem, span, age + time))
            halfway, whole = whole, a * q - drift
        if not max(abs(halfway), abs(whole)) < abs(drift):
            return
        acceleration, jerk = (
            (4.0 * halfway - whole) / duration,
            4.0 * (whole - 2.0 * halfway) / duration**2,
        )
    path[VELOCITY], path[ACCELERATION], path[JERK] = drift, acceleration, jerk


@bare
def _follow_tails(
    problem: LineProblem,
    effort: LineEffort,
    mesh: Mesh,
    levels: Levels,
    given: LineCoefficients,
    duration: float,
    speeds: Array,
    closure: Closures,
) -> bool:
    """Fills in each free end's outward speed, and its closure. Says if either is stranded."""
    edges, panels = mesh.edges, mesh.edges.size - 1
    width = edges[panels] - edges[0]
    # The depth of an end depends on the window's width, which depends on both ends.
    widening, inertia, stranded = 0.0, width, False
    for side in range(2):
        if not mesh.ends[side].attached:
            steepness = max(_outward_fall(mesh, given, side), _END.least_fall / width)
            speeds[side] = mesh.fields[RATE, side * (panels - 1), side * DEGREE] / steepness
            widening += speeds[side]
            inertia -= min(1.0 / steepness, _END.most_coupling * width)
    for side in range(2):
        if mesh.ends[side].attached:
            continue
        end, panel, unit = side * panels, side * (panels - 1), depth_unit(effort)
        a, fall = given.a[end], _outward_fall(mesh, given, side)
        steepness = max(fall, _END.least_fall / width)
        flow = (1 - 2 * side) * a * mesh.fields[EXCESS, panel, side * DEGREE]
        surplus = levels.depth[panel, side * DEGREE] - window_depth(effort)
        too_deep = max(surplus - (WINDOW.spare_depth + 1.0) * unit, 0.0)
        miss = min(surplus + unit, 0.0) + _END.retreat_gain * too_deep
        speed = speeds[side] + widening / inertia / steepness
        flat = fall * width < _END.flat_fall
        if flat and flow * width > _END.stranding_peclet * a:
            stranded = True
        # However short a step, the correction must not outrun the process itself by much.
        push = -_END.gain * miss / steepness / duration
        limit = a * steepness + _END.push_by_flow * abs(flow)
        speed += min(max(push, -limit), limit)
        if miss > -unit or _is_swept(mesh, given, side):
            speed = min(speed, flow + _END.outflow * a * steepness)
        if speeds[side] <= 0.0 or surplus > WINDOW.crossing_depth * unit:
            gap = abs(next_kink(problem, side, edges[end]) - edges[end])
            speed = min(speed, _END.kink_approach * gap / duration)
        peclet = (edges[panel + 1] - edges[panel]) * ((flow - speed) / a + fall)
        speeds[side] = speed
        if flat and miss < -unit:
            # An end that lags on the floor of a well must not let the drift feed that well.
            steepness = max(steepness, (1 - 2 * side) * given.q[end])
        closure[side].held_slope = (1 - 2 * side) * steepness
        # The faster the outflow, the higher the degree at which extrapolation stays stable.
        degree = min(math.sqrt(max(peclet, 1.0)), DEGREE - 1.0)
        closure[side].fit_degree = int(degree) if peclet > _END.least_peclet else -1
    return stranded


@bare
def _outward_fall(mesh: Mesh, given: LineCoefficients, side: int) -> float:
    panels = mesh.edges.size - 1
    slope = given.q[side * panels] + mesh.fields[EXCESS, side * (panels - 1), side * DEGREE]
    return (1 - 2 * side) * slope
