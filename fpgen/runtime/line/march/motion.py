"""How the mesh moves during a step.

A free end follows a level of the density so deep that what happens there cannot matter. Such an
end moves more slowly than information flows out through it, so it needs no boundary value.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, inlined, internal
from fpgen.runtime.line.basis import DEGREE
from fpgen.runtime.line.march.levels import Levels, depth_unit, window_depth
from fpgen.runtime.line.march.mesh import (
    ATTACHED,
    EXCESS,
    RATE,
    Mesh,
    edge_slope,
    is_kink,
    next_kink,
)
from fpgen.runtime.line.march.problem import (
    LineEffort,
    LineProblem,
    Span,
    clock_at,
    coefficients,
    coefficients_at,
)
from fpgen.runtime.line.march.stage import FIT_DEGREE, HELD_SLOPE
from fpgen.runtime.line.march.window import CROSSING_DEPTH, SPARE_DEPTH

_MANY_PANELS = 24
"""So many resolve fine structure in the coefficients. It stays put, and so do the inner panels."""


SPREADING, VELOCITY, ACCELERATION, JERK = range(4)
"""Columns of `Motion.paths`: an edge's shift is their sum, times Δ√t, Δt, Δt²/2 and Δt³/6."""


class Motion(NamedTuple):
    paths: Array
    closure: Array
    """As `solve_stage` takes it, filled in for the free ends."""
    excess_step: float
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
    rows = coefficients(problem, edges, clock_at(problem, span, age))
    speeds, closure = np.zeros(2), np.zeros((2, HELD_SLOPE + 1))
    stranded = _follow_tails(
        problem, effort, mesh, levels, rows, 2.0 * root * root_step, speeds, closure
    )
    first, last = _still_edges(problem, mesh)
    adrift = first > last

    paths = np.zeros((panels + 1, JERK + 1))
    for side in range(2):
        end, speed = side * panels, (2 * side - 1) * speeds[side]
        if speed != 0.0 and _is_swept(mesh, rows, side):
            _follow_drift(problem, span, age, duration, edges[end], speed, paths[end])
        elif adrift:
            paths[end, VELOCITY] = 0.5 * (speeds[1] - speeds[0])
        paths[end, SPREADING] = 2.0 * root * (speed - paths[end, VELOCITY])
    for k in range(1, panels):
        if adrift or not first <= k <= last:
            left, right = (0, panels) if adrift else (0, first) if k < first else (last, panels)
            fraction = (edges[k] - edges[left]) / (edges[right] - edges[left])
            for term in range(JERK + 1):
                paths[k, term] = paths[left, term] + fraction * (
                    paths[right, term] - paths[left, term]
                )

    for side in range(2):
        # Near a wall an end races ahead in v. Edges follow their own level, not to be dragged.
        racing = problem.growth[side] > 0.0 and speeds[side] > 0.0
        k = panels - 1 if side else 1
        while racing and 0 < k < panels and (adrift or not first <= k <= last):
            panel, node = k - side, side * DEGREE
            if (
                not (1 - 2 * side)
                * edge_slope(mesh, panel, side)
                * (edges[panel + 1] - edges[panel])
                > 2.0
            ):
                break
            own = -mesh.fields[RATE, panel, node] / (rows[1, k] + mesh.fields[EXCESS, panel, node])
            if _is_swept(mesh, rows, side):
                _follow_drift(problem, span, age, duration, edges[k], own, paths[k])
            paths[k, SPREADING] = 2.0 * root * (own - paths[k, VELOCITY])
            k += 1 - 2 * side

    excess_step = 0.0
    for k in range(panels):
        shrink = shift_of(paths, k, k + 1, duration, root_step) / (edges[k + 1] - edges[k])
        excess_step = max(excess_step, shrink / 0.4)
    for side in range(2):
        shift = (2 * side - 1) * shift_of(paths, side * panels, -1, duration, root_step)
        gap = abs(next_kink(problem, side, edges[side * panels]) - edges[side * panels])
        excess_step = max(excess_step, shift * problem.growth[side], shift / gap / 0.95)
    return Motion(paths, closure, excess_step, stranded)


@bare
def _still_edges(problem: LineProblem, mesh: Mesh) -> tuple[int, int]:
    """The first and last edges that must not move. With none, the first is past the last."""
    panels = mesh.edges.size - 1
    first, last = panels + 1, -1
    for k in range(panels + 1):
        side = int(2 * k > panels)
        if k == 0 or k == panels:
            still = mesh.ends[side, ATTACHED] > 0.0
        else:
            crowded = _is_crowded(problem, mesh, side) and 3 <= k <= panels - 3
            still = crowded or is_kink(problem, mesh.edges[k])
        if still:
            first, last = min(first, k), k
    return first, last


@bare
def _is_crowded(problem: LineProblem, mesh: Mesh, side: int) -> bool:
    return mesh.edges.size - 1 > _MANY_PANELS and problem.growth[side] == 0.0


@bare
def _is_swept(mesh: Mesh, rows: Array, side: int) -> bool:
    """Whether the drift moves an end far faster than the noise does. The law cannot then spread
    to make up for an end that strays, so the end must follow the drift closely."""
    return abs(_outward_fall(mesh, rows, side)) < 0.3 * abs(rows[1, side * (mesh.edges.size - 1)])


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
    for _ in range(3):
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
    rows: Array,
    duration: float,
    speeds: Array,
    closure: Array,
) -> bool:
    """Fills in each free end's outward speed, and its closure. Says if either is stranded."""
    edges, panels = mesh.edges, mesh.edges.size - 1
    width = edges[panels] - edges[0]
    # The depth of an end depends on the window's width, which depends on both ends.
    widening, inertia, stranded = 0.0, width, False
    for side in range(2):
        if not mesh.ends[side, ATTACHED]:
            steepness = max(_outward_fall(mesh, rows, side), 2.0 / width)
            speeds[side] = mesh.fields[RATE, side * (panels - 1), side * DEGREE] / steepness
            widening += speeds[side]
            inertia -= min(1.0 / steepness, 0.2 * width)
    for side in range(2):
        if mesh.ends[side, ATTACHED]:
            continue
        end, panel, unit = side * panels, side * (panels - 1), depth_unit(effort)
        a, fall = rows[0, end], _outward_fall(mesh, rows, side)
        steepness = max(fall, 2.0 / width)
        flow = (1 - 2 * side) * a * mesh.fields[EXCESS, panel, side * DEGREE]
        surplus = levels.depth[panel, side * DEGREE] - window_depth(effort)
        miss = min(surplus + unit, 0.0) + 0.2 * max(surplus - (SPARE_DEPTH + 1.0) * unit, 0.0)
        speed = speeds[side] + widening / inertia / steepness
        if fall * width < 8.0 and flow * width > 0.1 * a:
            stranded = True
        # However short a step, the correction must not outrun the process itself by much.
        push, limit = -0.5 * miss / steepness / duration, a * steepness + 0.2 * abs(flow)
        speed += min(max(push, -limit), limit)
        if abs(speed) * duration * steepness < 1e-3:
            speed = 0.0
        if miss > -unit or _is_swept(mesh, rows, side):
            speed = min(speed, flow + 0.6 * a * steepness)
        if speeds[side] <= 0.0 or surplus > CROSSING_DEPTH * unit:
            speed = min(
                speed, 0.1 * abs(next_kink(problem, side, edges[end]) - edges[end]) / duration
            )
        peclet = (edges[panel + 1] - edges[panel]) * ((flow - speed) / a + fall)
        speeds[side] = speed
        if fall * width < 8.0 and miss < -unit:
            # An end that lags on the floor of a well must not let the drift feed that well.
            steepness = max(steepness, (1 - 2 * side) * rows[1, end])
        closure[side, HELD_SLOPE] = (1 - 2 * side) * steepness
        closure[side, FIT_DEGREE] = (
            min(math.sqrt(max(peclet, 1.0)), DEGREE - 1.0) if peclet > 0.3 else -1.0
        )
    return stranded


@bare
def _outward_fall(mesh: Mesh, rows: Array, side: int) -> float:
    panels = mesh.edges.size - 1
    slope = rows[1, side * panels] + mesh.fields[EXCESS, side * (panels - 1), side * DEGREE]
    return (1 - 2 * side) * slope
