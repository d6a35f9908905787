"""The error norm: how deep in a tail each node lies, and so how much error it may carry.

Down to the depth that was asked for, the error allowed in the log density is the tolerance, which
turns relative in the far tails. Below that depth it grows exponentially, since an error there
reaches the rest only in proportion to the mass that it holds.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, internal
from fpgen.runtime.base.lane_math import clip, exp
from fpgen.runtime.base.lane_memory import read, write
from fpgen.runtime.base.lanes import LANES
from fpgen.runtime.line.basis import DEGREE, NODE_WEIGHTS, SIZE
from fpgen.runtime.line.march.mesh import LOG, Mesh
from fpgen.runtime.line.march.problem import LineEffort, LineProblem

SCALES_PER_WINDOW = 16.0
"""A Gaussian's window is about this many standard deviations wide. That gives the length that turns
a density into a mass."""
START_MARGIN = 3.0
"""A first mesh reaches this many `depth_unit`s below the window, so that no end starts behind."""


class ErrorAllowance(NamedTuple):
    """Depths are in e-folds."""

    growth: float = 0.7  # of the log error with depth; below 1, so that the error in mass decays
    most_growth: float = 40.0  # keeps the exponential finite
    largest: float = 0.02  # even the deepest nodes must stay smooth enough for an end to follow
    relative_from: float = 30.0  # below this the promise is relative to the log density itself,
    relative_scale: float = 2.0  # and one more tolerance is allowed for each so many e-folds


class DepthScale(NamedTuple):
    """The margins by which ends are steered are counted in `depth_unit`s."""

    shallow: float = 20.0  # down to this depth the unit is one e-fold
    per_unit: float = 100.0  # then it grows by a hundredth of the depth
    margin: float = 8.0  # units added to the window, so that an end that strays is still too deep


NORM, _DEPTH = ErrorAllowance(), DepthScale()


class Levels(NamedTuple):
    """How much each part of the mesh matters."""

    depth: Array
    """For each node, about minus the log of the mass beyond it, from the reference level."""
    allowed: Array
    """For each node, the error in the log density that one step may make."""
    share: Array
    """Each panel's share of the mass."""
    log_mass: float


@bare
def window_depth(effort: LineEffort) -> float:
    """The depth that a free end follows.

    An error of order one this deep in a tail is within tolerance where accuracy is promised.
    """
    margin = _DEPTH.margin * (depth_unit(effort) - 1.0) + effort.extra_depth
    return effort.depth - math.log(effort.tolerance) + margin


@bare
def depth_unit(effort: LineEffort) -> float:
    """The deeper a level is, the less exactly an end can follow it."""
    return 1.0 + max(effort.depth - _DEPTH.shallow, 0.0) / _DEPTH.per_unit


@internal
def measure_levels(problem: LineProblem, effort: LineEffort, mesh: Mesh) -> Levels:
    log, panels = mesh.fields[LOG], mesh.edges.size - 1
    peak = -math.inf
    for k in range(panels):
        for i in range(SIZE):
            peak = max(peak, log[k, i])
    share, total, heights = np.zeros(panels), 0.0, np.empty((panels, SIZE))
    for block in range(0, log.size, LANES):
        first = min(block, log.size - LANES)
        write(heights, first, exp(clip(read(log, first) - peak, -700.0, 0.0)))
    for k in range(panels):
        half = 0.5 * (mesh.edges[k + 1] - mesh.edges[k])
        for i in range(SIZE):
            share[k] += half * NODE_WEIGHTS[i] * heights[k, i]
        total += share[k]
    log_scale = math.log((mesh.edges[panels] - mesh.edges[0]) / SCALES_PER_WINDOW)
    beyond = np.zeros(2)
    for side in range(2):
        beyond[side] = log[side * (panels - 1), side * DEGREE]
        if mesh.ends[side].attached and not problem.absorbing[side]:
            total += math.exp(beyond[side] - peak + mesh.ends[side].log_capacity)
            beyond[side] += max(0.0, mesh.ends[side].log_capacity - log_scale)
    for k in range(panels):
        share[k] /= total
    depth, allowed = np.empty((panels, SIZE)), np.empty((panels, SIZE))
    _fill_levels(effort, log, beyond, log_scale, depth, allowed)
    return Levels(depth, allowed, share, peak + math.log(total))


@bare
def _fill_levels(
    effort: LineEffort, log: Array, beyond: Array, log_scale: float, depth: Array, allowed: Array
) -> None:
    """A node's level is the lower of the highest log densities to its left and to its right.

    So a valley between two modes counts as much as the lower mode. `beyond` stands for the skirts.
    """
    panels, offset = log.shape[0], effort.log_survival - log_scale
    highest = beyond[0]
    for k in range(panels):
        for i in range(SIZE):
            highest = max(highest, log[k, i])
            depth[k, i] = highest
    highest = beyond[1]
    for k in range(panels - 1, -1, -1):
        for i in range(DEGREE, -1, -1):
            highest = max(highest, log[k, i])
            level = min(depth[k, i], highest)
            depth[k, i] = offset - level
            relative = max(1.0, (-level - log_scale - NORM.relative_from) / NORM.relative_scale)
            slack = NORM.growth * (depth[k, i] - effort.depth)
            error = effort.tolerance * (
                math.exp(min(slack, NORM.most_growth)) if slack > 0.0 else 1.0
            )
            allowed[k, i] = min(relative * error, NORM.largest * math.sqrt(relative))
