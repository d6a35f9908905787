"""The unknowns of the march: the log density as a polynomial on each panel, and the two ends."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, internal
from fpgen.runtime.line.basis import DEGREE, NODES, SIZE, interpolation_weights
from fpgen.runtime.line.mapping import locate
from fpgen.runtime.line.march.problem import Clock, LineProblem, coefficients_at

END = np.dtype(
    [
        ("attached", bool),  # joined to its wall by a skirt; otherwise the end is free
        ("skirt", float),  # its flow (absorbing) or mass (reflecting), per unit density at the cut
        ("log_capacity", float),  # the log of that mass
        ("capacity_rate", float),  # and the time derivative of that log
        ("atom", float),  # the mass absorbed so far
        ("unsettled", float),  # the error of a skirt that could not be put near enough to its wall
    ],
    align=True,
)
Ends = NDArray[Any]
"""An END for each side. Compiled code writes `ends[side].atom`, and Python `ends["atom"]`."""


LOG, RATE, EXCESS = range(3)
"""The fields of a mesh: the log density ℓ, its rate ℓ_t at a fixed v, and its excess slope ℓ_v - q.

The last is the flux over a, which near a wall is too small to find by subtraction. They share one
array because numba copies, and counts references to, each array of a tuple in every call.
"""


class Mesh(NamedTuple):
    edges: Array
    fields: Array
    """`[field, panel, node]`."""
    ends: Ends

    @property
    def log(self) -> Array:
        """A view of the log density, for Python callers."""
        return self.fields[LOG]


@internal
def resampled(mesh: Mesh, edges: Array) -> Mesh:
    """The same fields on other panels. Beyond the old ends the log density goes on straight."""
    old, last = mesh.edges, mesh.edges.size - 2
    fields = np.zeros((3, edges.size - 1, SIZE))
    weights = np.empty(SIZE)
    source = 0
    for k in range(edges.size - 1):
        while source < last and old[source + 1] <= edges[k]:
            source += 1
        if old[source] == edges[k] and old[source + 1] == edges[k + 1]:
            for field in range(3):
                for i in range(SIZE):
                    fields[field, k, i] = mesh.fields[field, source, i]
            continue
        for i in range(SIZE):
            offset = 0.5 * (edges[k + 1] - edges[k]) * (1.0 + NODES[i])
            while source < last and old[source + 1] < min(edges[k] + offset, edges[k + 1]):
                source += 1
            half = 0.5 * (old[source + 1] - old[source])
            position = (edges[k] - old[source] + offset) / half - 1.0
            inside = min(max(position, -1.0), 1.0)
            interpolation_weights(inside, weights)
            for field in range(3):
                for m in range(SIZE):
                    fields[field, k, i] += weights[m] * mesh.fields[field, source, m]
            if abs(position - inside) > 1e-9:
                slope = edge_slope(mesh, source, int(position > 0.0))
                fields[LOG, k, i] += slope * half * (position - inside)
    return Mesh(edges, fields, mesh.ends)


@internal
def with_edges(mesh: Mesh, side: int, added: Array) -> Mesh:
    """`added` runs outward."""
    kept = mesh.edges.size
    edges = np.empty(kept + added.size)
    for k in range(kept):
        edges[k if side else k + added.size] = mesh.edges[k]
    for k in range(added.size):
        edges[kept + k if side else added.size - 1 - k] = added[k]
    return resampled(mesh, edges)


@internal
def without_panels(mesh: Mesh, side: int, count: int) -> Mesh:
    return resampled(mesh, mesh.edges[:-count] if side else mesh.edges[count:])


@bare
def edge_slope(mesh: Mesh, panel: int, side: int) -> float:
    """The slope of the log density over the outer few nodes, which ignores small wiggles."""
    outer, inner = side * DEGREE, 2 + side * (DEGREE - 4)
    rise = mesh.fields[LOG, panel, outer] - mesh.fields[LOG, panel, inner]
    return 2.0 * rise / (NODES[outer] - NODES[inner]) / (mesh.edges[panel + 1] - mesh.edges[panel])


@bare
def is_kink(problem: LineProblem, v: float) -> bool:
    for kink in problem.kinks:  # noqa: SIM110 (numba has no generators in any())
        if kink == v:
            return True
    return False


@bare
def next_kink(problem: LineProblem, side: int, v: float) -> float:
    nearest = (2.0 * side - 1.0) * math.inf
    for kink in problem.kinks:
        if min(v, nearest) < kink < max(v, nearest):
            nearest = kink
    return nearest


@internal
def jump_at(problem: LineProblem, kink: float, width: float, clock: Clock) -> float:
    """The jump in the log density. Where the noise jumps it is a·p that is continuous."""
    x, _, _, jacobian, _ = locate(problem.mapping, kink)
    # Far less than the panel's width, but some ten roundings of both v and x.
    step = 1e-11 * width + 2e-15 * (abs(kink) + abs(x) / jacobian)
    before, _ = coefficients_at(problem, kink - step, clock)
    after, _ = coefficients_at(problem, kink + step, clock)
    return math.log(before / after)
