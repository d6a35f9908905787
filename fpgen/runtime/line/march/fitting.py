"""A mesh for a log density that is given as a function, for a march to go on from.

Panels are halved until their two highest Legendre modes meet the error norm of `levels.py`, and
none is far longer than its neighbour.
"""

from collections.abc import Callable

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.basis import NODES, NODES_TO_MODES, POINTS, POINTS_TO_NODES, SLOPE_AT_POINTS
from fpgen.runtime.line.march.adaptation import MODE_SLACK, MOST_GRADING
from fpgen.runtime.line.march.levels import NORM, START_MARGIN, depth_unit, window_depth
from fpgen.runtime.line.march.mesh import END, EXCESS, LOG, Mesh
from fpgen.runtime.line.march.problem import Clock, LineEffort, LineProblem, probe
from fpgen.runtime.line.march.run import MarchFailed

_MOST_ROUNDS = 60
"""More halvings than a float has bits."""
_MOST_PANELS = 2_000
"""Half of what a march may have, which leaves it room to refine."""
_MOST_SLACK_DEPTH = 10
"""The error allowed stops growing this far below the depth asked for, to keep the tails smooth."""
_DEEPEST_END = 1.5
"""In depths of the window. An outer panel that falls further is halved, so that it can be cut."""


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
    bounds, floor = edges[[0, -1]], window_depth(effort) + START_MARGIN * depth_unit(effort)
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
        slack = np.maximum((depth - NORM.relative_from) / NORM.relative_scale, 1)
        slack *= np.exp(NORM.growth * np.clip(depth - effort.depth, 0, _MOST_SLACK_DEPTH))
        rough = (
            np.abs(log @ NODES_TO_MODES[-2:].T).max(axis=1) > MODE_SLACK * effort.tolerance * slack
        )
        rough[[0, -1]] |= (log[[0, -1], [0, -1]] < -_DEEPEST_END * floor) | (rough.size < 2)
        lengths = np.pad(np.diff(edges), 1, mode="edge")
        rough |= lengths[1:-1] > MOST_GRADING * np.minimum(lengths[:-2], lengths[2:])
        if not rough.any():
            ends = np.zeros(2, END)
            ends["attached"] = attached & (edges[[0, -1]] == bounds)
            fields = np.zeros((3, *log.shape))
            fields[LOG], fields[EXCESS] = log, _excess(problem, edges, log, clock)
            return Mesh(edges, fields, ends), peak
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[rough] / 2)
    raise MarchFailed("the start distribution or an observation's likelihood is not smooth", True)


def _excess(problem: LineProblem, edges: Array, log: Array, clock: Clock) -> Array:
    half = np.diff(edges)[:, None] / 2
    rest_slope = probe(problem, (edges[:-1, None] + half * (1 + POINTS)).ravel(), clock)[1]
    excess = log @ SLOPE_AT_POINTS.T / half - rest_slope.reshape(-1, POINTS.size)
    return excess @ POINTS_TO_NODES.T
