"""Changes to a free end of the mesh: trimming or extending a tail, and crossing a kink."""

import numpy as np

from fpgen.runtime.base.jit import bare, internal
from fpgen.runtime.line.basis import DEGREE, SIZE
from fpgen.runtime.line.march.attachment import can_be_free
from fpgen.runtime.line.march.levels import Levels, depth_unit, window_depth
from fpgen.runtime.line.march.mesh import (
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
from fpgen.runtime.line.march.problem import Clock, LineEffort, LineProblem

SPARE_DEPTH = 6.0
"""What lies this far below the window's depth is trimmed."""
CROSSING_DEPTH = 3.0
"""An end that is this far below it waits before it crosses a kink."""


@internal
def update_end(
    problem: LineProblem,
    effort: LineEffort,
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
    attached = mesh.ends[side, ATTACHED] > 0.0
    spare = spare if attached else _past_slivers(problem, mesh, side, spare)
    outermost = panels - 1 - spare if side else spare
    if spare > 0 and (not attached or can_be_free(problem, mesh, side, outermost, clock, elapsed)):
        mesh.ends[side, ATTACHED] = mesh.ends[side, CAPACITY_RATE] = 0.0
        return without_panels(mesh, side, spare)
    if attached:
        return mesh

    end, panel = mesh.edges[side * panels], side * (panels - 1)
    inner, kink = mesh.edges[panel + 1 - side], next_kink(problem, side, end)
    fall = -outward * edge_slope(mesh, panel, side)
    # Next to a kink the outer panel may be tiny, and then says nothing of the law's own scale.
    own_steepness = max(fall, 4.0 / (mesh.edges[panels] - mesh.edges[0]))
    steepness = min(max(fall, 4.0 / abs(end - inner)), 20.0 * own_steepness)
    surplus = levels.depth[panel, side * DEGREE] - window_depth(effort)
    behind, rising = surplus < -3.0 * unit, mesh.fields[RATE, panel, side * DEGREE] > 0.0
    advancing = behind or (rising and surplus <= CROSSING_DEPTH * unit)
    if advancing and abs(kink - end) * steepness < 2.0:
        return _past_kink(problem, mesh, side, kink, 2.0 / steepness, clock)
    if behind and fall > 0.0:
        added = np.empty(1)
        added[0] = end + outward * min(-surplus / steepness, 0.5 * abs(kink - end))
        return with_edges(mesh, side, added)
    passed = 0
    while passed < panels - 2:
        inner = mesh.edges[panels - 1 - passed if side else passed + 1]
        if abs(end - inner) * own_steepness > 0.04 or not is_kink(problem, inner):
            break
        passed += 1
    if passed > 0:
        # A kink's edge cannot move, so a retreating end steps over it.
        kept = (mesh.edges[:-passed] if side else mesh.edges[passed:]).copy()
        kept[-side] += 1e-3 * (kept[1 - 3 * side] - kept[-side])
        return resampled(mesh, kept)
    return mesh


@bare
def _past_slivers(problem: LineProblem, mesh: Mesh, side: int, count: int) -> int:
    """`count` outer panels, and any slivers next to them, which would limit every step."""
    panels = mesh.edges.size - 1
    end = mesh.edges[panels - count if side else count]
    level = mesh.fields[LOG, panels - 1 - count if side else count, side * DEGREE]
    narrow = 0.1 * (mesh.edges[panels] - mesh.edges[0]) / panels
    while count < panels - 2:
        panel = panels - 1 - count if side else count
        inner = mesh.edges[panel + 1 - side]
        flat = abs(mesh.fields[LOG, panel, (1 - side) * DEGREE] - level) < 0.02
        if not flat or abs(inner - end) > narrow or is_kink(problem, inner):
            break
        count += 1
    return count


@internal
def _past_kink(
    problem: LineProblem, mesh: Mesh, side: int, kink: float, length: float, clock: Clock
) -> Mesh:
    """And past any others so close behind it that the end would find no room between them."""
    outward, added = 2.0 * side - 1.0, np.empty(1)
    added[0] = kink
    mesh = with_edges(mesh, side, added)
    while True:
        following = next_kink(problem, side, kink)
        gap = abs(following - kink)
        added[0] = following if gap < 0.5 * length else kink + outward * min(length, 0.8 * gap)
        mesh = with_edges(mesh, side, added)
        jump = outward * jump_at(problem, kink, length, clock)
        for i in range(SIZE):
            mesh.fields[LOG, side * (mesh.edges.size - 2), i] += jump
        if added[0] != following:
            return mesh
        kink = following
