"""Joining an end of the mesh to its wall by a skirt, and moving the cut between them.

A skirt is taken to be steady, so its relative error is about the rate at which the law changes over
the rate at which the skirt settles. The cut is put where that ratio is within the tolerance. It is
not put much nearer the wall, since rounding would swamp panels that are far too fast for a step.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, internal
from fpgen.runtime.line.basis import DEGREE, INTEGRAL_TO_NODES, NODES, POINTS, POINTS_TO_NODES, SIZE
from fpgen.runtime.line.march.adaptation import largest_variation
from fpgen.runtime.line.march.levels import window_depth
from fpgen.runtime.line.march.mesh import (
    EXCESS,
    LOG,
    RATE,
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
from fpgen.runtime.line.march.skirt import FULL_SKIRT, skirt

SKIRT_WIDENING = 1.8
"""Of each panel of a skirt over the last. A march needs only its total, so a few panels will do."""


class CutControl(NamedTuple):
    """When an end is attached, moved or freed. The ratio is the settling rate over the law's."""

    attach_within: float = 9.0  # a flat tail this near to a ratio of 1 begins to feel its wall,
    speed_up: float = 0.3  # if the rate also grows by this many e-folds a step further out
    least_ratio: float = 1e3  # at a new cut, for the law's present rate of change
    safety: float = 3.0  # a new cut settles this much faster than the tolerance requires
    retreat_ratio: float = 10.0  # over the tolerance: the outer panel can then join the skirt,
    retreat_stiffness: float = 1e6  # if it is this much faster than the slowest, so rounding tells
    free_ratio: float = 0.1  # an end this slow cannot yet have felt its wall
    free_slope: float = 2.0  # in `_wall_slope`s; above 1, so a freed end is not attached again


class ExtensionControl(NamedTuple):
    """The panels that carry an end out to its cut. Lengths are in v."""

    least_growth: float = 0.5  # a panel spans an e-fold of growth, but slow growth counts as this
    roomy_slope: float = 0.5  # under a flatter rest slope, a skirt holds more than a panel would
    levelling_range: float = 5.0  # e-folds around the level at which such a skirt's guess bends,
    levelling_length: float = 2.0  # in which panels span only this many, to resolve the bend
    spare_fall: float = 50.0  # past twice the window's depth and this, the wall cannot matter
    least_room: float = 4.0  # kept for the skirt, inside the reach of the coefficients


_CUT, _EXTENSION = CutControl(), ExtensionControl()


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
    """Move a cut inward, or attach a free end. `horizon` is the shortest time that is asked for."""
    panels, outward, growth = mesh.edges.size - 1, 2 * side - 1, problem.growth[side]
    end, panel = mesh.edges[side * panels], side * (panels - 1)
    inner = mesh.edges[panel + 1 - side]
    if growth == 0.0 or not math.isinf(next_kink(problem, side, end)):
        return mesh

    # The law changes ever more slowly, so the skirt can take over more of the mesh.
    change = max(abs(mesh.fields[RATE, panel, (1 - side) * DEGREE]), 1.0 / min(elapsed, horizon))
    a, q = coefficients_at(problem, inner, clock)
    rate = a * growth * (max(growth, abs(q)) if problem.absorbing[side] else -outward * q)
    if (
        rate * effort.tolerance > _CUT.retreat_ratio * change
        and panels > 2
        and not is_kink(problem, inner)
    ):
        slowest = math.inf
        for value in coefficients(problem, mesh.edges, clock).a:
            slowest = min(slowest, value)
        if a > _CUT.retreat_stiffness * slowest:
            mesh = without_panels(mesh, side, 1)
            put_skirt(problem, mesh, side, clock)
            return mesh

    is_steep = -outward * edge_slope(mesh, panel, side) > _wall_slope(growth)
    if not (mesh.ends[side].attached or is_steep):
        change = max(mesh.fields[RATE, panel, side * DEGREE], 1.0 / elapsed)
        here = settling_rate(problem, side, end, clock)
        further = settling_rate(
            problem, side, end + outward / max(growth, _EXTENSION.least_growth), clock
        )
        speeds_up = further > here * math.exp(_CUT.speed_up * min(2.0 * growth, 1.0))
        if _CUT.attach_within * here > change and speeds_up:
            wanted = max(_CUT.least_ratio * change, _CUT.safety / (effort.tolerance * horizon))
            return _attached(problem, effort, mesh, side, clock, wanted)
    return mesh


@internal
def can_be_free(
    problem: LineProblem, mesh: Mesh, side: int, panel: int, clock: Clock, elapsed: float
) -> bool:
    """Whether an end at this panel would stay clear of the wall."""
    fall = (1 - 2 * side) * edge_slope(mesh, panel, side)
    rate = settling_rate(problem, side, mesh.edges[panel + side], clock)
    return (
        fall > _CUT.free_slope * _wall_slope(problem.growth[side])
        or rate * elapsed < _CUT.free_ratio
    )


@bare
def _wall_slope(growth: float) -> float:
    """A tail that is flatter than this has come near enough to its wall to feel it."""
    return 3.0 * growth + 1.0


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
    floor = (
        limit / (1.0 - limit)
        if 0.0 < limit < _EXTENSION.roomy_slope and not absorbing
        else math.inf
    )
    transient *= -outward
    cut, length, fall = end, 1.0 / max(growth, _EXTENSION.least_growth), 0.0
    where, added = np.empty(DEGREE), np.empty(1)
    while True:
        half = 0.5 * min(length, 0.5 * outward * (problem.reach[side] - cut))
        added[0] = cut + 2.0 * outward * half
        mesh = with_edges(mesh, side, added)
        panel = side * (mesh.edges.size - 2)
        for j in range(DEGREE):
            where[j] = cut + half * (outward + POINTS[j])
        rest = coefficients(problem, where, clock).q
        joint = mesh.fields[LOG, panel, (1 - side) * DEGREE]
        _guess_panel(mesh, side, absorbing, growth, rest, end, cut, half, transient, floor)
        cut, fall = added[0], fall + joint - mesh.fields[LOG, panel, side * DEGREE]
        shortfall = wanted * max(1.0, 1.0 / floor) / settling_rate(problem, side, cut, clock)
        cramped = outward * (problem.reach[side] - cut) < _EXTENSION.least_room
        piles_up = not absorbing and outward * rest[side * (DEGREE - 1)] > 0.0
        negligible = fall > 2.0 * window_depth(effort) + _EXTENSION.spare_fall
        if not (shortfall > 1.0 or piles_up) or negligible or cramped:
            mesh.ends[side].unsettled = (
                shortfall * effort.tolerance / _CUT.safety if cramped else 0.0
            )
            break
        levelling = abs(growth * abs(cut - end) + math.log(floor)) < _EXTENSION.levelling_range
        variation = _EXTENSION.levelling_length if levelling else largest_variation(effort)
        length = min(2.0 * length, variation / growth)
    put_skirt(problem, mesh, side, clock)
    return mesh


@bare
def _guess_panel(
    mesh: Mesh,
    side: int,
    absorbing: bool,
    growth: float,
    rest: Array,
    end: float,
    cut: float,
    half: float,
    transient: float,
    floor: float,
) -> None:
    """Fill the outer panel, which begins at `cut` and has the rest slope `rest` on its points.

    The guess is the steady slope, plus a `transient` one that fades with the distance from the old
    `end`, plus a fall that levels off at the share `floor`.
    """
    outward, panel = 2.0 * side - 1.0, side * (mesh.edges.size - 2)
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


@internal
def put_skirt(problem: LineProblem, mesh: Mesh, side: int, clock: Clock) -> None:
    cut = mesh.edges[side * (mesh.edges.size - 1)]
    mesh.ends[side].attached = True
    mesh.ends[side].skirt = skirt(problem, side, cut, clock, SKIRT_WIDENING, FULL_SKIRT)[0]
    mesh.ends[side].log_capacity = math.log(mesh.ends[side].skirt)
