"""How deep in a tail each node lies, and so how much error it may carry."""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, internal
from fpgen.runtime.base.lane_math import clip, exp
from fpgen.runtime.base.lane_memory import read, write
from fpgen.runtime.base.lanes import LANES
from fpgen.runtime.line.basis import DEGREE, NODE_WEIGHTS, SIZE
from fpgen.runtime.line.march.mesh import ATTACHED, LOG, LOG_CAPACITY, Mesh
from fpgen.runtime.line.march.problem import LineEffort, LineProblem

_LARGEST_ERROR = 0.02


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
    """An error of order one this deep in a tail is within tolerance where accuracy is promised."""
    margin = 8.0 * (depth_unit(effort) - 1.0) + effort.lookout
    return effort.depth - math.log(effort.tolerance) + margin


@bare
def depth_unit(effort: LineEffort) -> float:
    """The deeper a level is, the less exactly an end can follow it."""
    return 1.0 + max(effort.depth - 20.0, 0.0) / 100.0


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
    log_scale = math.log((mesh.edges[panels] - mesh.edges[0]) / 16.0)
    beyond = np.zeros(2)
    for side in range(2):
        beyond[side] = log[side * (panels - 1), side * DEGREE]
        if mesh.ends[side, ATTACHED] and not problem.absorbing[side]:
            total += math.exp(beyond[side] - peak + mesh.ends[side, LOG_CAPACITY])
            beyond[side] += max(0.0, mesh.ends[side, LOG_CAPACITY] - log_scale)
    log_mass = peak + math.log(total)
    offset = effort.log_survival - log_scale

    # A valley between two modes counts as much as the lower mode.
    depth, allowed = np.empty((panels, SIZE)), np.empty((panels, SIZE))
    highest = beyond[0]
    for k in range(panels):
        share[k] /= total
        for i in range(SIZE):
            highest = max(highest, log[k, i])
            depth[k, i] = highest
    highest = beyond[1]
    for k in range(panels - 1, -1, -1):
        for i in range(DEGREE, -1, -1):
            highest = max(highest, log[k, i])
            level = min(depth[k, i], highest)
            depth[k, i] = offset - level
            relative = max(1.0, (-level - log_scale - 30.0) / 2.0)
            slack = 0.7 * (depth[k, i] - effort.depth)
            error = effort.tolerance * (math.exp(min(slack, 40.0)) if slack > 0.0 else 1.0)
            allowed[k, i] = min(relative * error, _LARGEST_ERROR * math.sqrt(relative))
    return Levels(depth, allowed, share, log_mass)
