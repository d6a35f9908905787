"""Joining an end of the mesh to its wall by a skirt, and moving the cut between them."""

import math

import numpy as np

from fpgen.runtime.base.jit import bare, internal
from fpgen.runtime.line.basis import DEGREE, INTEGRAL_TO_NODES, NODES, POINTS, POINTS_TO_NODES, SIZE
from fpgen.runtime.line.march.adaptation import widest_span
from fpgen.runtime.line.march.levels import window_depth
from fpgen.runtime.line.march.mesh import (
    ATTACHED,
    EXCESS,
    LOG,
    LOG_CAPACITY,
    RATE,
    SKIRT,
    UNSETTLED,
    Mesh,
    edge_slope,
    is_kink,
    next_kink,
    with_edges,
    without_panels,
)
from fpgen.runtime.line.march.problem import (
    Clock,
    LineEffort,
    LineProblem,
    coefficients,
    coefficients_at,
)
from fpgen.runtime.line.march.skirt import skirt

SKIRT_WIDENING = 1.8


@internal
def update_skirt(
    problem: LineProblem,
    effort: LineEffort,
    mesh: Mesh,
    side: int,
    clock: Clock,
    elapsed: float,
    horizon: float,
) -> Mesh:
    """`horizon` is the shortest time over which a result is wanted."""
    panels, outward, growth = mesh.edges.size - 1, 2 * side - 1, problem.growth[side]
    end, panel = mesh.edges[side * panels], side * (panels - 1)
    inner = mesh.edges[panel + 1 - side]
    if growth == 0.0 or not math.isinf(next_kink(problem, side, end)):
        return mesh

    # The skirt grows as time passes. Rounding would swamp panels that are far too fast for a step.
    pace = max(abs(mesh.fields[RATE, panel, (1 - side) * DEGREE]), 1.0 / min(elapsed, horizon))
    a, q = coefficients_at(problem, inner, clock)
    rate = a * growth * (max(growth, abs(q)) if problem.absorbing[side] else -outward * q)
    if rate * effort.tolerance > 10.0 * pace and panels > 2 and not is_kink(problem, inner):
        slowest = math.inf
        for value in coefficients(problem, mesh.edges, clock)[0]:
            slowest = min(slowest, value)
        if a > 1e6 * slowest:
            mesh = without_panels(mesh, side, 1)
            put_skirt(problem, mesh, side, clock)
            return mesh

    if not mesh.ends[side, ATTACHED] and _has_flattened(mesh, side, growth):
        pace = max(mesh.fields[RATE, panel, side * DEGREE], 1.0 / elapsed)
        here = settling_rate(problem, side, end, clock)
        further = settling_rate(problem, side, end + outward / max(growth, 0.5), clock)
        if 9.0 * here > pace and further > here * math.exp(0.3 * min(2.0 * growth, 1.0)):
            wanted = max(1e3 * pace, 3.0 / (effort.tolerance * horizon))
            return _attached(problem, effort, mesh, side, clock, wanted)
    return mesh


@internal
def can_be_free(
    problem: LineProblem, mesh: Mesh, side: int, panel: int, clock: Clock, elapsed: float
) -> bool:
    """Whether an end at this panel would stay clear of the wall."""
    fall = (1 - 2 * side) * edge_slope(mesh, panel, side)
    rate = settling_rate(problem, side, mesh.edges[panel + side], clock)
    return fall > 2.0 * _wall_slope(problem.growth[side]) or rate * elapsed < 0.1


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
def settling_rate(problem: LineProblem, side: int, v: float, clock: Clock) -> float:
    """One over the time that the process takes to cross what lies between v and the wall."""
    a, q = coefficients_at(problem, v, clock)
    return a * problem.growth[side] * max(problem.growth[side], abs(q))


@internal
def _attached(
    problem: LineProblem, effort: LineEffort, mesh: Mesh, side: int, clock: Clock, wanted: float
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
    # A skirt holds about 1 / limit times the density at its cut. A roomy one must start empty,
    # so the density first falls as it would before an absorbing wall.
    limit = -outward * coefficients_at(problem, 0.5 * (end + problem.reach[side]), clock)[1]
    floor = limit / (1.0 - limit) if 0.0 < limit < 0.5 and not absorbing else math.inf
    transient *= -outward
    cut, length, fall = end, 1.0 / max(growth, 0.5), 0.0
    where, added = np.empty(DEGREE), np.empty(1)
    while True:
        half = 0.5 * min(length, 0.5 * outward * (problem.reach[side] - cut))
        added[0] = cut + 2.0 * outward * half
        mesh = with_edges(mesh, side, added)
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
        shortfall = wanted * max(1.0, 1.0 / floor) / settling_rate(problem, side, cut, clock)
        cramped = outward * (problem.reach[side] - cut) < 4.0
        piles_up = not absorbing and outward * rest[side * (DEGREE - 1)] > 0.0
        if not (shortfall > 1.0 or piles_up) or fall > 2.0 * window_depth(effort) + 50.0 or cramped:
            mesh.ends[side, UNSETTLED] = shortfall * effort.tolerance / 3.0 if cramped else 0.0
            break
        levelling = abs(growth * abs(cut - end) + math.log(floor)) < 5.0
        length = min(2.0 * length, (2.0 if levelling else widest_span(effort)) / growth)
    put_skirt(problem, mesh, side, clock)
    return mesh


@internal
def put_skirt(problem: LineProblem, mesh: Mesh, side: int, clock: Clock) -> None:
    cut = mesh.edges[side * (mesh.edges.size - 1)]
    mesh.ends[side, ATTACHED] = 1.0
    mesh.ends[side, SKIRT] = skirt(problem, side, cut, clock, SKIRT_WIDENING)[0]
    mesh.ends[side, LOG_CAPACITY] = math.log(mesh.ends[side, SKIRT])
