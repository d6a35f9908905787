"""Turns the mesh at the end of a march into an interpolant that reaches the walls.

An attached end gains the panels of its skirt. Beyond the last panel the log density goes on as a
parabola, which is exact for a Gaussian tail and for a power of the distance to a wall.
"""

import math

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, compiled, internal
from fpgen.runtime.line.basis import DEGREE, NODES, NODES_TO_POWERS, SIZE
from fpgen.runtime.line.interpolant import Interpolant
from fpgen.runtime.line.march.attachment import settling_rate
from fpgen.runtime.line.march.levels import measure_levels
from fpgen.runtime.line.march.mesh import LOG, RATE, Mesh
from fpgen.runtime.line.march.problem import Clock, LineEffort, LineProblem
from fpgen.runtime.line.march.skirt import FULL_SKIRT, skirt

BULK_DEPTH = 15.0
"""Covers the 1e-6 and 1 - 1e-6 quantiles."""
_BOTTOMLESS = 2e6
"""Below this a log density may fall exponentially, which a long panel would turn into waves."""
_WIDENING = 1.1
"""Less than in a march: here the skirt's shape is wanted, and not only its total."""
_MOST_ADDED = 30
"""Room for the panels of the longest skirt at that widening, and one more."""
_NEGLIGIBLE = 45.0
"""Mass this many e-folds below the total is lost in rounding."""
_LEAST_CURVATURE = 1e-6
"""Less than this in a skirt is taken for rounding, which would bend a power law far out."""


@compiled
def finish(
    problem: LineProblem, effort: LineEffort, mesh: Mesh, clock: Clock
) -> tuple[Interpolant, Array, Array, float]:
    """The interpolant, the three ranges of a `LineSolution`, rows of each node's v and depth, and
    the error of the skirts, which are taken to follow the mesh without a lag."""
    panels = mesh.edges.size - 1
    levels = measure_levels(problem, effort, mesh)
    spare = _MOST_ADDED if mesh.ends[0].attached or mesh.ends[1].attached else 0
    edges, logs = np.empty(panels + 1 + 2 * spare), np.empty((panels + 2 * spare, SIZE))
    nodes = np.empty((2, panels * SIZE))
    for k in range(panels):
        edges[spare + k], edges[spare + k + 1] = mesh.edges[k], mesh.edges[k + 1]
        for i in range(SIZE):
            logs[spare + k, i] = mesh.fields[LOG, k, i]
            # Just inside the panel, since the density may jump at an edge.
            offset = 0.5 * (mesh.edges[k + 1] - mesh.edges[k]) * (1.0 + 0.999 * NODES[i])
            nodes[0, k * SIZE + i] = mesh.edges[k] + offset
            nodes[1, k * SIZE + i] = levels.depth[k, i]
    outermost, tails, ranges = np.empty(2, np.int64), np.zeros((2, 3)), np.empty((3, 2))
    lag = 0.0
    for side in range(2):
        attached, panel = mesh.ends[side].attached, spare + side * (panels - 1)
        if attached:
            cut, node = mesh.edges[side * panels], (side * (panels - 1), side * DEGREE)
            change = abs(mesh.fields[RATE][node]) / settling_rate(problem, side, cut, clock)
            lag = max(lag, change * effort.tolerance / levels.allowed[node])
            _, distances, skirt_logs = skirt(problem, side, cut, clock, _WIDENING, FULL_SKIRT)
            panel = _add_skirt(edges, logs, panel, side, distances, skirt_logs)
        outermost[side] = _add_tail(edges, logs, panel, side, attached, levels.log_mass, tails)
        ranges[0, side] = _level(mesh, nodes, side, BULK_DEPTH)
        ranges[1, side] = _level(mesh, nodes, side, effort.depth)
        # Halfway to the depth of a free end, where the error is of order one.
        ranges[2, side] = _level(mesh, nodes, side, effort.depth - 0.5 * math.log(effort.tolerance))
    first, last = outermost[0], outermost[1]
    powers = _powers(logs[first : last + 1])
    return Interpolant(edges[first : last + 2].copy(), powers, tails), ranges, nodes, lag


@bare
def _add_skirt(
    edges: Array, logs: Array, panel: int, side: int, distances: Array, skirt_logs: Array
) -> int:
    """Write a skirt's panels beyond `panel`, and return the outermost."""
    outward, cut, at_cut = 2 * side - 1, edges[panel + side], logs[panel, side * DEGREE]
    for k in range(distances.size - 1):
        panel += outward
        edges[panel + side] = cut + outward * distances[k + 1]
        for i in range(SIZE):
            logs[panel, i if side else DEGREE - i] = at_cut + skirt_logs[k, i]
        if skirt_logs[k, DEGREE] < -_BOTTOMLESS:
            break
    return panel


@bare
def _add_tail(
    edges: Array, logs: Array, panel: int, side: int, attached: bool, log_mass: float, tails: Array
) -> int:
    """Fit the parabola that goes on from `panel`. Returns the outermost panel, which may be new."""
    outward, length = 2 * side - 1, edges[panel + 1] - edges[panel]
    end, middle = logs[panel, side * DEGREE], logs[panel, DEGREE // 2]
    curvature = 4.0 * (logs[panel, 0] - 2.0 * middle + logs[panel, DEGREE]) / length**2
    curvature = 0.0 if attached and curvature > -_LEAST_CURVATURE else min(curvature, 0.0)
    slope = 2.0 * (end - middle) / length + 0.25 * curvature * length
    if attached and slope < 0.0 and end - math.log(-slope) > log_mass - _NEGLIGIBLE:
        # A wall that is barely left holds mass at distances too small for floats.
        panel += outward
        edges[panel + side] = edges[panel + 1 - side] - outward * _NEGLIGIBLE / slope
        for i in range(SIZE):
            logs[panel, i] = end - 0.5 * _NEGLIGIBLE * (1.0 + outward * NODES[i])
        end, curvature = end - _NEGLIGIBLE, 0.0
    tails[side, 0], tails[side, 1], tails[side, 2] = end, min(slope, -1e-300), curvature
    return panel


@internal
def _powers(logs: Array) -> Array:
    """Each panel's monomial coefficients. Its middle value is taken out first, against rounding."""
    powers = np.zeros((logs.shape[0], SIZE))
    for k in range(logs.shape[0]):
        powers[k, 0] = logs[k, DEGREE // 2]
        for power in range(1, SIZE):
            for i in range(SIZE):
                powers[k, power] += NODES_TO_POWERS[power, i] * (logs[k, i] - powers[k, 0])
    return powers


@bare
def _level(mesh: Mesh, nodes: Array, side: int, depth: float) -> float:
    """The v at which a tail is this deep."""
    inward = 1 - 2 * side
    index = side * (nodes.shape[1] - 1)
    if nodes[1, index] <= depth:
        return -inward * math.inf if mesh.ends[side].attached else nodes[0, index]
    while nodes[1, index + inward] > depth:
        index += inward
        if index in (0, nodes.shape[1] - 1):
            return inward * math.inf
    fraction = (nodes[1, index] - depth) / (nodes[1, index] - nodes[1, index + inward])
    return nodes[0, index] + fraction * (nodes[0, index + inward] - nodes[0, index])
