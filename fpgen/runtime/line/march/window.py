"""Changes to a free end of the mesh between steps: trimming or extending a tail, crossing a kink.

The window is the range that the mesh covers. A free end belongs at `window_depth`, and `motion.py`
keeps it there during a step. This file mends what smooth motion cannot.
"""

from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.jit import bare, internal
from fpgen.runtime.line.basis import DEGREE, SIZE
from fpgen.runtime.line.march.attachment import can_be_free
from fpgen.runtime.line.march.levels import Levels, depth_unit, window_depth
from fpgen.runtime.line.march.mesh import (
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


class WindowControl(NamedTuple):
    """Depths are in `depth_unit`s from the window's. Lengths are in e-folds of the tail's fall."""

    spare_depth: float = 6.0  # what lies this far below matters to nothing, and is trimmed
    lag_depth: float = 3.0  # an end this far above has fallen behind, and gains a panel
    crossing_depth: float = 3.0  # an end this far below waits before it crosses a kink
    least_fall: float = 4.0  # assumed across a panel or the mesh, so a flat tail has a length scale
    most_steepening: float = 20.0  # how far a tiny outer panel may shorten that scale
    kink_reach: float = 2.0  # an end crosses a kink this near, and lands as far beyond it
    kink_contact: float = 0.04  # a retreating end this near to a kink steps back over it
    sliver_width: float = 0.1  # of the mean panel: a narrower outer one would limit every step,
    sliver_fall: float = 0.02  # and is dropped if the density is this flat on it


WINDOW = WindowControl()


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
    """Trim the panels that lie too deep, which may free an end from its wall, or else shift it."""
    panels, unit = mesh.edges.size - 1, depth_unit(effort)
    spare = 0
    while spare < panels - 2:
        inner_depth = levels.depth[panels - 1 - spare if side else spare, (1 - side) * DEGREE]
        if inner_depth < window_depth(effort) + WINDOW.spare_depth * unit:
            break
        spare += 1
    attached = mesh.ends[side].attached
    spare = spare if attached else _past_slivers(problem, mesh, side, spare)
    outermost = panels - 1 - spare if side else spare
    if spare > 0 and (not attached or can_be_free(problem, mesh, side, outermost, clock, elapsed)):
        mesh.ends[side].attached, mesh.ends[side].capacity_rate = False, 0.0
        return without_panels(mesh, side, spare)
    return mesh if attached else _shifted_end(problem, effort, mesh, levels, side, clock)


@internal
def _shifted_end(
    problem: LineProblem, effort: LineEffort, mesh: Mesh, levels: Levels, side: int, clock: Clock
) -> Mesh:
    """Extend a free end that has fallen behind, or take it over a kink in either direction."""
    panels, outward, unit = mesh.edges.size - 1, 2.0 * side - 1.0, depth_unit(effort)
    end, panel = mesh.edges[side * panels], side * (panels - 1)
    inner, kink = mesh.edges[panel + 1 - side], next_kink(problem, side, end)
    fall = -outward * edge_slope(mesh, panel, side)
    # Next to a kink the outer panel may be tiny, and then says nothing of the law's own scale.
    own_steepness = max(fall, WINDOW.least_fall / (mesh.edges[panels] - mesh.edges[0]))
    steepness = min(
        max(fall, WINDOW.least_fall / abs(end - inner)), WINDOW.most_steepening * own_steepness
    )
    surplus = levels.depth[panel, side * DEGREE] - window_depth(effort)
    behind = surplus < -WINDOW.lag_depth * unit
    rising = mesh.fields[RATE, panel, side * DEGREE] > 0.0
    advancing = behind or (rising and surplus <= WINDOW.crossing_depth * unit)
    if advancing and abs(kink - end) * steepness < WINDOW.kink_reach:
        return _past_kink(problem, mesh, side, kink, WINDOW.kink_reach / steepness, clock)
    if behind and fall > 0.0:
        added = np.empty(1)
        added[0] = end + outward * min(-surplus / steepness, 0.5 * abs(kink - end))
        return with_edges(mesh, side, added)
    passed = 0
    while passed < panels - 2:
        inner = mesh.edges[panels - 1 - passed if side else passed + 1]
        if abs(end - inner) * own_steepness > WINDOW.kink_contact or not is_kink(problem, inner):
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
    narrow = WINDOW.sliver_width * (mesh.edges[panels] - mesh.edges[0]) / panels
    while count < panels - 2:
        panel = panels - 1 - count if side else count
        inner = mesh.edges[panel + 1 - side]
        flat = abs(mesh.fields[LOG, panel, (1 - side) * DEGREE] - level) < WINDOW.sliver_fall
        if not flat or abs(inner - end) > narrow or is_kink(problem, inner):
            break
        count += 1
    return count


@internal
def _past_kink(
    problem: LineProblem, mesh: Mesh, side: int, kink: float, length: float, clock: Clock
) -> Mesh:
    """Extend an end by `length` past a kink, and past any others that leave no room before them."""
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
