"""Where the mesh ends: following a tail, crossing a kink, and meeting or leaving a wall.

A free end follows a level of the density so deep that what happens there cannot matter. Such an
end moves more slowly than information flows out through it, so it needs no boundary value.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.chart import Array
from fpgen.runtime.jit import bare, internal
from fpgen.runtime.march.basis import (
    DEGREE,
    INTEGRAL_TO_NODES,
    NODES,
    POINTS,
    POINTS_TO_NODES,
    SIZE,
)
from fpgen.runtime.march.mesh import (
    ATTACHED,
    CAPACITY_RATE,
    EXCESS,
    LOG,
    LOG_CAPACITY,
    RATE,
    SKIRT,
    UNSETTLED,
    Levels,
    Mesh,
    depth_unit,
    edge_slope,
    is_kink,
    jump_at,
    resampled,
    widest_span,
    window_depth,
)
from fpgen.runtime.march.problem import Effort, Problem, coefficients, coefficients_at
from fpgen.runtime.march.skirt import skirt

SKIRT_WIDENING = 1.8
_SPARE_DEPTH = 6.0


class Motion(NamedTuple):
    """Over one step, each edge moves by `steady` · Δt + `diffusive` · Δ√t."""

    steady: Array
    diffusive: Array
    fit_degrees: tuple[float, float]
    """How each free end's flux is extrapolated. Negative where no flux may cross the end."""
    excess_step: float
    """Above one, the factor by which the step is too long for this motion."""


@internal
def plan_motion(
    problem: Problem,
    effort: Effort,
    mesh: Mesh,
    levels: Levels,
    clock: float,
    elapsed: float,
    duration: float,
) -> Motion:
    edges, panels = mesh.edges, mesh.edges.size - 1
    width, root = edges[panels] - edges[0], math.sqrt(elapsed)
    root_step = duration / (math.sqrt(elapsed + duration) + root)

    # Speeds are outward. The depth of an end depends on the window's width as well.
    speed, steepness, fastest = np.zeros(2), np.ones(2), np.zeros(2)
    a, characteristic = np.ones(2), np.zeros(2)
    widening, stiffness = 0.0, width
    for side in range(2):
        if not mesh.ends[side, ATTACHED]:
            outward, panel = 2.0 * side - 1.0, side * (panels - 1)
            a[side], q = coefficients_at(problem, edges[side * panels], clock)
            excess = mesh.fields[EXCESS, panel, side * DEGREE]
            slope = -outward * (q + excess)
            steepness[side] = max(slope, 2.0 / width)
            flow = -outward * a[side] * excess
            characteristic[side] = flow + a[side] * slope
            fastest[side] = flow + 0.6 * a[side] * steepness[side]
            speed[side] = mesh.fields[RATE, panel, side * DEGREE] / steepness[side]
            widening += speed[side]
            stiffness -= min(1.0 / steepness[side], 0.2 * width)
    degrees = np.zeros(2)
    for side in range(2):
        if not mesh.ends[side, ATTACHED]:
            panel = side * (panels - 1)
            surplus = levels.depth[panel, side * DEGREE] - window_depth(effort)
            unit = depth_unit(effort)
            miss = min(surplus + unit, 0.0) + 0.2 * max(surplus - (_SPARE_DEPTH + 1.0) * unit, 0.0)
            speed[side] += widening / stiffness / steepness[side]
            push = -0.5 * miss / steepness[side] / (2.0 * root * root_step)
            speed[side] += max(push, -a[side] * steepness[side])
            if abs(speed[side]) * duration * steepness[side] < 1e-3:
                speed[side] = 0.0
            length = edges[panel + 1] - edges[panel]
            speed[side] = min(speed[side], fastest[side])
            peclet = length * (characteristic[side] - speed[side]) / a[side]
            degrees[side] = min(max(peclet, 1.0) ** 0.5, DEGREE - 1.0) if peclet > 0.3 else -1.0

    first, last = _anchors(problem, mesh)
    steady, diffusive = np.zeros(panels + 1), np.zeros(panels + 1)
    for k in range(panels + 1):
        if first > last:
            steady[k] = 0.5 * (speed[1] - speed[0])
            position = (2.0 * edges[k] - edges[0] - edges[panels]) / width
            diffusive[k] = root * (speed[0] + speed[1]) * position
        elif k < first:
            position = (edges[k] - edges[first]) / (edges[first] - edges[0])
            diffusive[k] = 2.0 * root * speed[0] * position
        elif k > last:
            position = (edges[k] - edges[last]) / (edges[panels] - edges[last])
            diffusive[k] = 2.0 * root * speed[1] * position

    for side in range(2):
        # Near a wall an end races ahead in v. Edges follow their own level, not to be dragged along.
        racing = problem.growth[side] > 0.0 and speed[side] > 0.0
        k = panels - 1 if side else 1
        while racing and 0 < k < panels and (first > last or (k > last if side else k < first)):
            panel, node = k - side, side * DEGREE
            slope = edge_slope(mesh, panel, side)
            if not (1.0 - 2.0 * side) * slope * (edges[panel + 1] - edges[panel]) > 2.0:
                break
            _, q = coefficients_at(problem, edges[k], clock)
            own = -mesh.fields[RATE, panel, node] / (q + mesh.fields[EXCESS, panel, node])
            diffusive[k] = 2.0 * root * (own - steady[k])
            k += 1 - 2 * side

    excess_step = 0.0
    for k in range(panels):
        shrink = (diffusive[k] - diffusive[k + 1]) * root_step / (edges[k + 1] - edges[k])
        excess_step = max(excess_step, shrink / 0.4)
    for side in range(2):
        end = side * panels
        shift = (2.0 * side - 1.0) * (steady[end] * duration + diffusive[end] * root_step)
        gap = abs(_next_kink(problem, side, edges[end]) - edges[end])
        excess_step = max(excess_step, shift * problem.growth[side], shift / gap / 0.9)
    return Motion(steady, diffusive, (degrees[0], degrees[1]), excess_step)


@bare
def _anchors(problem: Problem, mesh: Mesh) -> tuple[int, int]:
    """The first and last edges that must stay still. With none, the first is past the last."""
    panels = mesh.edges.size - 1
    first, last = panels + 1, -1
    for k in range(panels + 1):
        inner = 0 < k < panels
        if is_kink(problem, mesh.edges[k]) if inner else mesh.ends[k // panels, ATTACHED] > 0.0:
            first, last = min(first, k), k
    return first, last


@bare
def _next_kink(problem: Problem, side: int, v: float) -> float:
    nearest = (2.0 * side - 1.0) * math.inf
    for kink in problem.kinks:
        if min(v, nearest) < kink < max(v, nearest):
            nearest = kink
    return nearest


@internal
def update_end(
    problem: Problem,
    effort: Effort,
    mesh: Mesh,
    levels: Levels,
    side: int,
    clock: float,
    elapsed: float,
    horizon: float,
) -> Mesh:
    """Trim or extend one end. `horizon` is the shortest time over which a result is wanted."""
    panels, outward = mesh.edges.size - 1, 2.0 * side - 1.0
    growth = problem.growth[side]

    spare = 0
    while spare < panels - 2:
        inner_depth = levels.depth[panels - 1 - spare if side else spare, (1 - side) * DEGREE]
        if inner_depth < window_depth(effort) + _SPARE_DEPTH * depth_unit(effort):
            break
        spare += 1
    if spare > 0:
        panel = panels - 1 - spare if side else spare
        steep = -outward * edge_slope(mesh, panel, side) > 2.0 * _wall_slope(growth)
        edge = mesh.edges[panel + side]
        unsettled = _settling_rate(problem, side, edge, clock) * elapsed < 0.1
        if steep or unsettled or not mesh.ends[side, ATTACHED]:
            mesh.ends[side, ATTACHED] = 0.0
            kept = mesh.edges[: panels + 1 - spare] if side else mesh.edges[spare:]
            return resampled(mesh, kept)
    if mesh.ends[side, ATTACHED]:
        return mesh

    end, panel = mesh.edges[side * panels], side * (panels - 1)
    steepness = -outward * edge_slope(mesh, panel, side)
    kink = _next_kink(problem, side, end)
    usual = max(steepness, 4.0 / (mesh.edges[panel + 1] - mesh.edges[panel]))
    if abs(kink - end) * usual < 2.0:
        return _past_kink(problem, mesh, side, kink, 2.0 / usual, clock)
    if growth > 0.0 and math.isinf(kink) and _has_flattened(mesh, side, growth):
        pace = max(mesh.fields[RATE, panel, side * DEGREE], 1.0 / elapsed)
        here = _settling_rate(problem, side, end, clock)
        further = _settling_rate(problem, side, end + outward / max(growth, 0.5), clock)
        if 9.0 * here > pace and further > here * math.exp(0.3 * min(2.0 * growth, 1.0)):
            wanted = max(1e3 * pace, 3.0 / (effort.tolerance * horizon))
            return _attached(problem, effort, mesh, side, clock, wanted)
    return mesh


@bare
def _wall_slope(growth: float) -> float:
    """A tail that is flatter than this has come near enough to its wall to feel it."""
    return 3.0 * growth + 1.0


@bare
def _has_flattened(mesh: Mesh, side: int, growth: float) -> bool:
    """Judged over a stretch as well as at the end, where the solution is rough."""
    panels, outward = mesh.edges.size - 1, 2.0 * side - 1.0
    if -outward * edge_slope(mesh, side * (panels - 1), side) > _wall_slope(growth):
        return False
    end = mesh.fields[LOG, side * (panels - 1), side * DEGREE]
    for k in range(panels):
        half = 0.5 * (mesh.edges[k + 1] - mesh.edges[k])
        for i in range(SIZE):
            distance = abs(mesh.edges[k] + half * (1.0 + NODES[i]) - mesh.edges[side * panels])
            rise = mesh.fields[LOG, k, i] - end
            if distance * growth < 0.5 and rise > 2.0 * distance * _wall_slope(growth) + 0.5:
                return False
    return True


@internal
def _settling_rate(problem: Problem, side: int, v: float, clock: float) -> float:
    """One over the time that the process takes to cross what lies between v and the wall."""
    a, q = coefficients_at(problem, v, clock)
    return a * problem.growth[side] * max(problem.growth[side], abs(q))


@internal
def _with_edges(mesh: Mesh, side: int, added: Array) -> Mesh:
    """`added` runs outward."""
    kept = mesh.edges.size
    edges = np.empty(kept + added.size)
    for k in range(kept):
        edges[k if side else k + added.size] = mesh.edges[k]
    for k in range(added.size):
        edges[kept + k if side else added.size - 1 - k] = added[k]
    return resampled(mesh, edges)


@internal
def _past_kink(
    problem: Problem, mesh: Mesh, side: int, kink: float, length: float, clock: float
) -> Mesh:
    outward = 2.0 * side - 1.0
    added = np.empty(2)
    added[0] = kink
    added[1] = kink + outward * min(length, 0.5 * abs(_next_kink(problem, side, kink) - kink))
    wider = _with_edges(mesh, side, added)
    jump = outward * jump_at(problem, kink, length, clock)
    for i in range(SIZE):
        wider.fields[LOG, side * (wider.edges.size - 2), i] += jump
    return wider


@internal
def _attached(
    problem: Problem, effort: Effort, mesh: Mesh, side: int, clock: float, wanted: float
) -> Mesh:
    """Add panels until the process settles at the rate `wanted`, and put a skirt on the last.

    The density on them is a guess, which is harmless at this depth.
    """
    outward, growth = 2.0 * side - 1.0, problem.growth[side]
    end = mesh.edges[side * (mesh.edges.size - 1)]
    slope = edge_slope(mesh, side * (mesh.edges.size - 2), side)
    _, q = coefficients_at(problem, end, clock)
    absorbing = problem.absorbing[side]
    settled = growth if absorbing else max(-outward * q, 0.0)
    transient = -outward * min(max(-outward * slope - settled, 0.0), _wall_slope(growth))
    cut, length, fall = end, 1.0 / max(growth, 0.5), 0.0
    where, added = np.empty(DEGREE), np.empty(1)
    while True:
        half = 0.5 * min(length, 0.5 * outward * (problem.reach[side] - cut))
        added[0] = cut + 2.0 * outward * half
        mesh = _with_edges(mesh, side, added)
        panel = side * (mesh.edges.size - 2)
        for j in range(DEGREE):
            where[j] = cut + half * (outward + POINTS[j])
        rest = coefficients(problem, where, clock)[1]
        log, excess = mesh.fields[LOG, panel], mesh.fields[EXCESS, panel]
        joint = log[(1 - side) * DEGREE]
        for i in range(SIZE):
            fading = math.exp(-growth * abs(cut + half * (outward + NODES[i]) - end))
            log[i], excess[i] = -outward * transient * fading / growth, transient * fading
            for j in range(DEGREE):
                settled = -outward * (growth if absorbing else max(-outward * rest[j], 0.0))
                log[i] += half * INTEGRAL_TO_NODES[i, j] * settled
                excess[i] += POINTS_TO_NODES[i, j] * (settled - rest[j])
        shift = joint - log[(1 - side) * DEGREE]
        for i in range(SIZE):
            log[i] += shift
        cut, fall = added[0], fall + joint - log[side * DEGREE]
        shortfall = wanted / _settling_rate(problem, side, cut, clock)
        cramped = outward * (problem.reach[side] - cut) < 4.0
        if not shortfall > 1.0 or fall > 2.0 * window_depth(effort) + 50.0 or cramped:
            mesh.ends[side, UNSETTLED] = shortfall * effort.tolerance / 3.0 if cramped else 0.0
            break
        length = min(2.0 * length, widest_span(effort) / growth)
    mesh.ends[side, ATTACHED] = 1.0
    mesh.ends[side, SKIRT] = skirt(problem, side, cut, clock, SKIRT_WIDENING)[0]
    mesh.ends[side, LOG_CAPACITY] = math.log(mesh.ends[side, SKIRT])
    mesh.ends[side, CAPACITY_RATE] = 0.0
    return mesh
