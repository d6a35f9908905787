"""Changes to a free end of the mesh: trimming or extending a tail, and crossing a kink."""

import numpy as np

from fpgen.runtime.jit import internal
from fpgen.runtime.march.attachment import can_be_free
from fpgen.runtime.march.basis import (
    DEGREE,
    SIZE,
)
from fpgen.runtime.march.levels import Levels, depth_unit, window_depth
from fpgen.runtime.march.mesh import (
    ATTACHED,
    CAPACITY_RATE,
    LOG,
    RATE,
    Mesh,
    edge_slope,
    is_kink,
    jump_at,
    next_kink,
    resampled,
    with_edges,
    without_panels,
)
from fpgen.runtime.march.problem import Clock, Effort, Problem

SPARE_DEPTH = 6.0
"""What lies this far below the window's depth is trimmed."""
CROSSING_DEPTH = 3.0
"""An end that is this far below it waits before it crosses a kink."""


@internal
def update_end(
    problem: Problem,
    effort: Effort,
    mesh: Mesh,
    levels: Levels,
    side: int,
    clock: Clock,
    elapsed: float,
) -> Mesh:
    panels, outward, unit = mesh.edges.size - 1, 2.0 * side - 1.0, depth_unit(effort)
    spare = 0
    while spare < panels - 2:
        inner_depth = levels.depth[panels - 1 - spare if side else spare, (1 - side) * DEGREE]
        if inner_depth < window_depth(effort) + SPARE_DEPTH * unit:
            break
        spare += 1
    attached, outermost = mesh.ends[side, ATTACHED] > 0.0, panels - 1 - spare if side else spare
    if spare > 0 and (not attached or can_be_free(problem, mesh, side, outermost, clock, elapsed)):
        mesh.ends[side, ATTACHED] = mesh.ends[side, CAPACITY_RATE] = 0.0
        return without_panels(mesh, side, spare)
    if attached:
        return mesh

    end, panel = mesh.edges[side * panels], side * (panels - 1)
    inner, kink = mesh.edges[panel + 1 - side], next_kink(problem, side, end)
    fall = -outward * edge_slope(mesh, panel, side)
    steepness = max(fall, 4.0 / abs(end - inner))
    surplus = levels.depth[panel, side * DEGREE] - window_depth(effort)
    behind, rising = surplus < -3.0 * unit, mesh.fields[RATE, panel, side * DEGREE] > 0.0
    advancing = behind or (rising and surplus <= CROSSING_DEPTH * unit)
    # Between two close kinks the outer panel is tiny, and says nothing of the law's own scale.
    own_steepness = max(fall, 4.0 / (mesh.edges[panels] - mesh.edges[0]))
    if advancing and abs(kink - end) * min(steepness, 40.0 * own_steepness) < 2.0:
        return _past_kink(problem, mesh, side, kink, 2.0 / steepness, clock)
    if behind and fall > 0.0:
        added = np.empty(1)
        added[0] = end + outward * min(-surplus / steepness, 0.5 * abs(kink - end))
        return with_edges(mesh, side, added)
    retreating = not (rising or behind) and abs(end - inner) * fall < 1.0
    if retreating and panels > 2 and is_kink(problem, inner):
        # The kink's edge cannot move, so the end steps over it.
        kept = (mesh.edges[:panels] if side else mesh.edges[1:]).copy()
        kept[-side] -= outward * 1e-3 * abs(inner - kept[1 - 3 * side])
        return resampled(mesh, kept)
    return mesh


@internal
def _past_kink(
    problem: Problem, mesh: Mesh, side: int, kink: float, length: float, clock: Clock
) -> Mesh:
    outward = 2.0 * side - 1.0
    added = np.empty(2)
    added[0] = kink
    added[1] = kink + outward * min(length, 0.5 * abs(next_kink(problem, side, kink) - kink))
    wider = with_edges(mesh, side, added)
    jump = outward * jump_at(problem, kink, length, clock)
    for i in range(SIZE):
        wider.fields[LOG, side * (wider.edges.size - 2), i] += jump
    return wider
