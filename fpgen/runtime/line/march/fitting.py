"""A mesh for a log density that is given as a function, for a march to go on from."""

from collections.abc import Callable

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.basis import NODES, NODES_TO_MODES, POINTS, POINTS_TO_NODES, SLOPE_AT_POINTS
from fpgen.runtime.line.march.levels import depth_unit, window_depth
from fpgen.runtime.line.march.mesh import ATTACHED, EXCESS, LOG, UNSETTLED, Mesh
from fpgen.runtime.line.march.problem import Clock, LineEffort, LineProblem, probe
from fpgen.runtime.line.march.run import MarchFailed

_MOST_ROUNDS = 60
_MOST_PANELS = 2_000


def fitted_mesh(
    problem: LineProblem,
    effort: LineEffort,
    log_density: Callable[[Array], Array],
    edges: Array,
    attached: tuple[bool, bool],
    clock: Clock,
) -> tuple[Mesh, float]:
    """The mesh holds the log density less its peak, which is returned too.

    `edges` bound the range, and include every point where the function is not smooth.
    """
    bounds, floor = edges[[0, -1]], window_depth(effort) + 3.0 * depth_unit(effort)
    for _ in range(_MOST_ROUNDS):
        half = np.diff(edges)[:, None] / 2
        log = log_density((edges[:-1, None] + half * (1 + NODES)).ravel()).reshape(-1, NODES.size)
        peak = float(log.max())
        if not np.isfinite(log).all() or edges.size > _MOST_PANELS:
            break
        log -= peak
        depth = -log.max(axis=1)
        first, last = np.flatnonzero(depth < floor)[[0, -1]]
        edges, log, depth = edges[first : last + 2], log[first : last + 1], depth[first : last + 1]
        depth = np.maximum(np.minimum.accumulate(depth), np.minimum.accumulate(depth[::-1])[::-1])
        slack = np.maximum((depth - 30) / 2, 1) * np.exp(0.7 * np.clip(depth - effort.depth, 0, 10))
        rough = np.abs(log @ NODES_TO_MODES[-2:].T).max(axis=1) > 3 * effort.tolerance * slack
        rough[[0, -1]] |= (log[[0, -1], [0, -1]] < -1.5 * floor) | (rough.size < 2)
        if not rough.any():
            mesh = Mesh(edges, np.zeros((3, *log.shape)), np.zeros((2, UNSETTLED + 1)))
            mesh.ends[:, ATTACHED] = attached & (edges[[0, -1]] == bounds)
            _fill(problem, mesh, log, clock)
            return mesh, peak
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[rough] / 2)
    raise MarchFailed("the start distribution or an observation's likelihood is not smooth", True)


def _fill(problem: LineProblem, mesh: Mesh, log: Array, clock: Clock) -> None:
    half = np.diff(mesh.edges)[:, None] / 2
    rest_slope = probe(problem, (mesh.edges[:-1, None] + half * (1 + POINTS)).ravel(), clock)[1]
    excess = log @ SLOPE_AT_POINTS.T / half - rest_slope.reshape(-1, POINTS.size)
    mesh.fields[LOG], mesh.fields[EXCESS] = log, excess @ POINTS_TO_NODES.T
