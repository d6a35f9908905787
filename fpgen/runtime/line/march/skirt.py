"""The skirt: the quasi-steady layer between the mesh's end (the cut) and a wall.

There the process is so fast that p_t is negligible, so the flow a (p_v - q p) is zero before a
reflecting wall, and constant before an absorbing one. The density then follows from the speed and
scale measures (Karlin and Taylor, "A Second Course in Stochastic Processes", chapter 15). Both
cases reduce to y' = decay · y - 1, which is integrated from the wall inward by Gauss collocation on
ten points. That is A-stable, and of order 20 at the panels' edges.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import internal
from fpgen.runtime.line.basis import (
    DEGREE,
    INTEGRAL_TO_NODES,
    INTEGRAL_TO_POINTS,
    POINT_SLOPE_AT_POINTS,
    POINT_WEIGHTS,
    POINTS,
    POINTS_TO_NODES,
    SIZE,
)
from fpgen.runtime.line.march.problem import Clock, LineProblem, coefficients


class SkirtPanels(NamedTuple):
    """Lengths are in v, so in e-folds of the distance to the wall."""

    first: float = 2.5  # short, since the coefficients are furthest from their limits at the cut
    shortest_skirt: float = 1e-3  # a cut at the very end of the coefficients' reach still has one
    stretch: float = 1.3  # the last panel may be this much longer, so that no sliver is left
    stiff: float = 100.0  # of decay · length; collocation then leaves an edge's error undamped


_PANELS = SkirtPanels()

FULL_SKIRT = 250.0
"""By this distance the coefficients are at their limits, and y takes its limit too."""
BRIEF_SKIRT = 7.0
"""Two panels. Before most walls they give the same number as the full length does."""


@internal
def skirt(
    problem: LineProblem, side: int, cut: float, clock: Clock, widening: float, longest: float
) -> tuple[float, Array, Array]:
    """Solve the skirt beyond `cut`, up to `longest`, on panels that grow by `widening`.

    Returns a number, the panels' distances from the cut, and the log density on their nodes less
    its value at the cut. The number is the flow (absorbing) or the skirt's mass (reflecting), for
    each unit of density at the cut.
    """
    outward = 2.0 * side - 1.0
    room = max(min(outward * (problem.reach[side] - cut), longest), _PANELS.shortest_skirt)
    distances = np.zeros(int(longest / _PANELS.first) + 2)
    panels, length = 0, _PANELS.first
    while distances[panels] < room:
        last = distances[panels] + _PANELS.stretch * length > room
        distances[panels + 1] = room if last else distances[panels] + length
        panels, length = panels + 1, length * widening
    where = np.empty(panels * DEGREE)
    for k in range(panels):
        half = 0.5 * (distances[k + 1] - distances[k])
        for j in range(DEGREE):
            where[k * DEGREE + j] = cut + outward * (distances[k] + half * (1.0 + POINTS[j]))
    a, q = coefficients(problem, where, clock)

    # Both walls lead to y' = decay y - 1 along the distance, which is stable from the wall inward:
    # y is the mass beyond a point over the density there, or the density times a over the flow.
    absorbing = problem.absorbing[side]
    decay, log_a, ratio = np.empty(DEGREE), np.empty(DEGREE), np.empty(DEGREE)
    logs = np.zeros((panels, SIZE))
    y = 0.0
    for k in range(panels - 1, -1, -1):
        half = 0.5 * (distances[k + 1] - distances[k])
        for j in range(DEGREE):
            log_a[j] = math.log(a[k * DEGREE + j])
        for j in range(DEGREE):
            decay[j] = -outward * q[k * DEGREE + j]
            if absorbing:
                decay[j] = -decay[j]
                for m in range(DEGREE):
                    decay[j] += POINT_SLOPE_AT_POINTS[j, m] * (log_a[m] - log_a[0]) / half
        if k == panels - 1:
            y = 1.0 / decay[DEGREE - 1]
        y = _carry_inward(y, decay, half, ratio)
        for j in range(DEGREE):
            value = math.log(ratio[j]) - log_a[j] if absorbing else -half * decay[j]
            for i in range(SIZE):
                logs[k, i] += value * (POINTS_TO_NODES if absorbing else INTEGRAL_TO_NODES)[i, j]
    at_cut = logs[0, 0]
    for k in range(panels):
        shift = logs[k - 1, DEGREE] if k > 0 and not absorbing else -at_cut
        for i in range(SIZE):
            logs[k, i] += shift
    if absorbing:
        log_a_at_cut = 0.0
        for j in range(DEGREE):
            log_a_at_cut += POINTS_TO_NODES[0, j] * log_a[j]
        stiff = decay[0] * _PANELS.first > _PANELS.stiff
        y = math.exp(-at_cut) if stiff else math.exp(log_a_at_cut) / y
    return y, distances[: panels + 1], logs


@internal
def _carry_inward(outer: float, decay: Array, half: float, y: Array) -> float:
    """Gauss collocation across one panel: fills `y` on the points and returns the inner edge's."""
    matrix = np.empty((DEGREE, DEGREE))
    for j in range(DEGREE):
        y[j] = outer + half * (1.0 - POINTS[j])
        for m in range(DEGREE):
            matrix[j, m] = half * (POINT_WEIGHTS[m] - INTEGRAL_TO_POINTS[j, m]) * decay[m]
        matrix[j, j] += 1.0
    for j in range(DEGREE):
        for i in range(DEGREE):
            if i != j:
                factor = matrix[i, j] / matrix[j, j]
                y[i] -= factor * y[j]
                for m in range(j + 1, DEGREE):
                    matrix[i, m] -= factor * matrix[j, m]
    inner = outer
    for j in range(DEGREE):
        y[j] /= matrix[j, j]
        inner += half * POINT_WEIGHTS[j] * (1.0 - decay[j] * y[j])
    return inner
