"""Whether the panels and the steps sample the coefficients closely enough to see all of them.

The error estimates of the march know only the values at its nodes and stages. So before each step,
the boxes that its panels will sweep over are judged from the formulas (`model/boxes.py`).
"""

import math

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, internal
from fpgen.runtime.line.basis import DEGREE, SIZE
from fpgen.runtime.line.mapping import locate
from fpgen.runtime.line.march.levels import Levels
from fpgen.runtime.line.march.mesh import Mesh
from fpgen.runtime.line.march.motion import Motion, shift_of
from fpgen.runtime.line.march.problem import LineProblem, Span, clock_at
from fpgen.runtime.model.boxes import WatchedTape, missed_in
from fpgen.runtime.model.variation import BRIEFEST, MISSED_SHARE, SWEEP, SWEPT_SHARE


@internal
def panel_misses(
    problem: LineProblem, model: WatchedTape, mesh: Mesh, levels: Levels, clock: float
) -> Array:
    """What each panel may hide at one time, as a share of the error that it is allowed."""
    corners = np.empty((4, 2, mesh.edges.size - 1))
    for k in range(mesh.edges.size):
        _put_edge(problem, corners, 0, k, mesh.edges[k], clock)
    return _shares(missed_in(model, corners, float(DEGREE)), levels)


@internal
def step_hides(
    problem: LineProblem,
    model: WatchedTape,
    mesh: Mesh,
    levels: Levels,
    motion: Motion,
    span: Span,
    age: float,
    duration: float,
) -> bool:
    """Whether a step would pass over something, in time or as its panels move."""
    # Halving must end before the step is so short that the march counts as stalled.
    if duration < 4 * BRIEFEST * (abs(problem.t0 + span.begins) + age):
        return False
    corners, root = np.empty((4, 6, mesh.edges.size - 1)), math.sqrt(span.begins + age)
    for moment in range(3):  # the middle one, since an edge's path may turn back
        elapsed = 0.5 * moment * duration
        clock = clock_at(problem, span, age + elapsed).time
        root_step = elapsed / (math.sqrt(span.begins + age + elapsed) + root)
        for k in range(mesh.edges.size):
            v = mesh.edges[k] + shift_of(motion.paths, k, -1, elapsed, root_step)
            _put_edge(problem, corners, 2 * moment, k, v, clock)
    return _largest(_shares(missed_in(model, corners, SWEEP * DEGREE), levels)) > SWEPT_SHARE


@internal
def start_hides(
    problem: LineProblem, model: WatchedTape, mesh: Mesh, span: Span, age: float, tolerance: float
) -> bool:
    """Whether the short-time expansion that gave this first mesh has passed over something."""
    corners = np.empty((4, 4, 1))
    for moment in range(2):
        clock = clock_at(problem, span, moment * age).time
        _put_edge(problem, corners, 2 * moment, 0, mesh.edges[0], clock)
        _put_edge(problem, corners, 2 * moment, 1, mesh.edges[-1], clock)
    return bool(missed_in(model, corners, float(DEGREE))[0] > MISSED_SHARE * tolerance)


@bare
def _put_edge(
    problem: LineProblem, corners: Array, corner: int, edge: int, v: float, clock: float
) -> None:
    """An edge is this corner of the panel after it, and the next corner of the one before."""
    lowest, highest = problem.constant_beyond
    x, below, above, _, _ = locate(problem.mapping, min(max(v, lowest), highest))
    for side in range(2):
        if 0 <= edge - side < corners.shape[2]:
            for row, value in enumerate((x, below, above, clock)):
                corners[row, corner + side, edge - side] = value


@internal
def _shares(missed: Array, levels: Levels) -> Array:
    for k in range(missed.size):
        allowed = math.inf
        for i in range(SIZE):
            allowed = min(allowed, levels.allowed[k, i])
        missed[k] /= allowed
    return missed


@bare
def _largest(values: Array) -> float:
    largest = 0.0
    for value in values:
        largest = max(largest, value)
    return largest
