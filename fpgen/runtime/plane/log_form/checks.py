"""Whether a box and its polynomial still hold the law."""

import math
from typing import NamedTuple

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, internal
from fpgen.runtime.model.boxes import WatchedTape
from fpgen.runtime.plane.log_form.rates import (
    CENTRE,
    LOG_HALF,
    SERIES,
    SLANT,
    Flow,
    Grid,
    Nodes,
    flow_on,
    series_of,
    transformed,
)
from fpgen.runtime.plane.model.handle import ModelHandle

_NEARLY_NORMAL = 0.5
"""In e-folds, a bound on the terms of the log density beyond the quadratic ones."""


class Course(NamedTuple):
    """What stays the same all through one march."""

    handle: ModelHandle
    coefficients: WatchedTape
    room: Array
    """For each coordinate, the walls or kinks between which the box must stay."""
    t0: float
    duration: float
    is_steady: bool
    """Whether the coefficients do not depend on time."""
    tolerance: float
    relevant: float
    """Errors count in full down to this many e-folds below the peak."""
    depth: float
    """How far below the peak the edges must lie."""


@bare
def size_of(change: Array, state: Array, depth: float) -> float:
    """A bound on what a change in the state does to the log density, anywhere in the box."""
    width, height = math.exp(state[LOG_HALF]), math.exp(state[LOG_HALF + 1])
    size = abs(change[CENTRE]) / width + abs(change[LOG_HALF]) + abs(change[LOG_HALF + 1])
    across = change[CENTRE + 1] - state[SLANT] * change[CENTRE]
    size += (abs(across) + abs(change[SLANT]) * width) / height
    size *= 2 * depth
    for k in range(SERIES, change.size):
        size += abs(change[k])
    return size


@bare
def is_nearly_normal(state: Array, size: int) -> bool:
    beyond_quadratic = 0.0
    for k in range(size * size):
        beyond_quadratic += abs(state[SERIES + k]) * (k // size + k % size > 2)
    return beyond_quadratic < _NEARLY_NORMAL


@bare
def has_room(state: Array, room: Array) -> bool:
    width = math.exp(state[LOG_HALF])
    height = math.exp(state[LOG_HALF + 1]) + abs(state[SLANT]) * width
    first, second = state[CENTRE], state[CENTRE + 1]
    is_clear = min(first - room[0, 0], room[0, 1] - first) > width
    return is_clear and min(second - room[1, 0], room[1, 1] - second) > height


@internal
def residual(
    course: Course,
    nodes: Nodes,
    probes: Grid,
    state: Array,
    clock: float,
    flow: Flow,
    left_out: Array,
    depths: Array,
) -> float:
    """The rate at which the log density goes wrong. It fills in how deep each side lies.

    The coefficients are seen afresh on a fine grid, for a feature that falls between the nodes.
    """
    count, values, analysis = probes.points.size, probes.values, nodes.analysis
    logs = transformed(values, series_of(state, nodes.weights.size), values)
    dropped = transformed(values, left_out, values)
    true, slope, _ = flow_on(course.handle, probes, state, clock)
    first = transformed(values, transformed(analysis, flow.velocity[0], analysis), values)
    second = transformed(values, transformed(analysis, flow.velocity[1], analysis), values)
    peak, worst = -math.inf, 0.0
    for i in range(count):
        for j in range(count):
            peak = max(peak, logs[i, j])
    for side in range(2):
        depths[0, side] = depths[1, side] = math.inf
        for i in range(count):
            depths[0, side] = min(depths[0, side], peak - logs[-side, i])
            depths[1, side] = min(depths[1, side], peak - logs[i, -side])
    for i in range(count):
        for j in range(count):
            # What is missed of G enters through G·∇Λ, and through ∇·G at the probes' spacing.
            missed = abs(true[0, i, j] - first[i, j]) * (abs(slope[0, i, j]) + count / 2)
            missed += abs(true[1, i, j] - second[i, j]) * (abs(slope[1, i, j]) + count / 2)
            missed += abs(dropped[i, j])
            if not missed <= worst:
                if not math.isfinite(missed):
                    return math.inf
                relevance = math.exp(min(logs[i, j] - peak + course.relevant, 0.0))
                worst = max(worst, missed * relevance)
    return worst
