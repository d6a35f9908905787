"""Changes to the ends of the mesh: trimming a tail, crossing a kink, meeting or leaving a wall."""

import math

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
from fpgen.runtime.march.problem import Clock, Effort, Problem, coefficients, coefficients_at
from fpgen.runtime.march.skirt import skirt

SKIRT_WIDENING = 1.8
SPARE_DEPTH = 6.0
"""What lies this far below the window's depth is trimmed."""
CROSSING_DEPTH = 3.0
"""An end that is this far below it waits before it crosses a kink."""


@bare
def next_kink(problem: Problem, side: int, v: float) -> float:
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
    clock: Clock,
    elapsed: float,
    horizon: float,
) -> Mesh:
    """Trim or extend one end. `horizon` is the shortest time over which a result is wanted."""
    panels, outward = mesh.edges.size - 1, 2.0 * side - 1.0
    growth = problem.growth[side]

    spare = 0
    while spare < panels - 2:
        inner_depth = levels.depth[panels - 1 - spare if side else spare, (1 - side) * DEGREE]
        if inner_depth < window_depth(effort) + SPARE_DEPTH * depth_unit(effort):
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
    kink = next_kink(problem, side, end)
    usual = max(steepness, 4.0 / (mesh.edges[panel + 1] - mesh.edges[panel]))
    lag = window_depth(effort) - levels.depth[panel, side * DEGREE]
    behind, rising = lag > 3.0 * depth_unit(effort), mesh.fields[RATE, panel, side * DEGREE] > 0.0
    inner = mesh.edges[panel + 1 - side]
    if abs(kink - end) * usual < 2.0 and (
        behind or (rising and -lag <= CROSSING_DEPTH * depth_unit(effort))
    ):
        return _past_kink(problem, mesh, side, kink, 2.0 / usual, clock)
    if (
        abs(end - inner) * steepness < 1.0
        and not (rising or behind)
        and panels > 2
        and is_kink(problem, inner)
    ):
        # The tail is about to retreat across a kink, whose edge cannot move.
        kept = (mesh.edges[:panels] if side else mesh.edges[1:]).copy()
        kept[-side] -= outward * 1e-3 * abs(inner - kept[1 - 3 * side])
        return resampled(mesh, kept)
    if growth > 0.0 and math.isinf(kink) and _has_flattened(mesh, side, growth):
        pace = max(mesh.fields[RATE, panel, side * DEGREE], 1.0 / elapsed)
        here = _settling_rate(problem, side, end, clock)
        further = _settling_rate(problem, side, end + outward / max(growth, 0.5), clock)
        if 9.0 * here > pace and further > here * math.exp(0.3 * min(2.0 * growth, 1.0)):
            wanted = max(1e3 * pace, 3.0 / (effort.tolerance * horizon))
            return _attached(problem, effort, mesh, side, clock, wanted)
    if behind and steepness > 0.0:
        added = np.empty(1)
        added[0] = end + outward * min(lag / usual, 0.5 * abs(kink - end))
        return _with_edges(mesh, side, added)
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
def _settling_rate(problem: Problem, side: int, v: float, clock: Clock) -> float:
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
    problem: Problem, mesh: Mesh, side: int, kink: float, length: float, clock: Clock
) -> Mesh:
    outward = 2.0 * side - 1.0
    added = np.empty(2)
    added[0] = kink
    added[1] = kink + outward * min(length, 0.5 * abs(next_kink(problem, side, kink) - kink))
    wider = _with_edges(mesh, side, added)
    jump = outward * jump_at(problem, kink, length, clock)
    for i in range(SIZE):
        wider.fields[LOG, side * (wider.edges.size - 2), i] += jump
    return wider


@internal
def _attached(
    problem: Problem, effort: Effort, mesh: Mesh, side: int, clock: Clock, wanted: float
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
    transient = min(max(-outward * slope - settled, 0.0), _wall_slope(growth))
    # A skirt holds about 1 / limit times the density at its cut. A roomy one must start nearly empty,
    # so the density first falls as it would before an absorbing wall.
    limit = -outward * coefficients_at(problem, 0.5 * (end + problem.reach[side]), clock)[1]
    floor = limit / (1.0 - limit) if 0.0 < limit < 0.5 and not absorbing else math.inf
    transient *= -outward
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
            log[i] = math.log1p(fading / floor) - outward * transient * fading / growth
            excess[i] = transient * fading - outward * growth * fading / (fading + floor)
            for j in range(DEGREE):
                settled = -outward * (growth if absorbing else max(-outward * rest[j], 0.0))
                log[i] += half * INTEGRAL_TO_NODES[i, j] * settled
                excess[i] += POINTS_TO_NODES[i, j] * (settled - rest[j])
        shift = joint - log[(1 - side) * DEGREE]
        for i in range(SIZE):
            log[i] += shift
        cut, fall = added[0], fall + joint - log[side * DEGREE]
        shortfall = wanted * max(1.0, 1.0 / floor) / _settling_rate(problem, side, cut, clock)
        cramped = outward * (problem.reach[side] - cut) < 4.0
        piles_up = not absorbing and outward * rest[side * (DEGREE - 1)] > 0.0
        if not (shortfall > 1.0 or piles_up) or fall > 2.0 * window_depth(effort) + 50.0 or cramped:
            mesh.ends[side, UNSETTLED] = shortfall * effort.tolerance / 3.0 if cramped else 0.0
            break
        levelling = abs(growth * abs(cut - end) + math.log(floor)) < 5.0
        length = min(2.0 * length, (2.0 if levelling else widest_span(effort)) / growth)
    mesh.ends[side, ATTACHED] = 1.0
    mesh.ends[side, SKIRT] = skirt(problem, side, cut, clock, SKIRT_WIDENING)[0]
    mesh.ends[side, LOG_CAPACITY] = math.log(mesh.ends[side, SKIRT])
    mesh.ends[side, CAPACITY_RATE] = 0.0
    return mesh
