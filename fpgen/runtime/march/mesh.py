"""The log density as a polynomial on each panel, and the splitting and joining of panels."""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.chart import Array, locate
from fpgen.runtime.jit import bare, internal
from fpgen.runtime.march.basis import (
    DEGREE,
    NODE_WEIGHTS,
    NODES,
    NODES_TO_MODES,
    SIZE,
    interpolation_weights,
)
from fpgen.runtime.march.problem import Clock, Effort, Problem, coefficients, coefficients_at

LOG, RATE, EXCESS = range(3)
"""`Mesh.fields`: the log density, its time derivative at a fixed v, and its slope less q."""

ATTACHED, SKIRT, LOG_CAPACITY, CAPACITY_RATE, ATOM, UNSETTLED = range(6)
"""Columns of `Mesh.ends`: whether the end is joined to its wall by a skirt, the skirt's number,
its log and that log's time derivative (reflecting walls), the mass absorbed, and the error
made by a skirt that could not be put near enough to its wall."""

_LARGEST_ERROR = 0.02
_WIDEST_SPAN = 6.0
_MODE_SLACK = 10.0
"""The highest modes that a panel keeps are about this much larger than its error."""


class Mesh(NamedTuple):
    edges: Array
    fields: Array
    """`[field, panel, node]`."""
    ends: Array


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
def window_depth(effort: Effort) -> float:
    """An error of order one this deep in a tail is within tolerance where accuracy is promised."""
    return effort.depth - math.log(effort.tolerance) + 8.0 * (depth_unit(effort) - 1.0)


@bare
def depth_unit(effort: Effort) -> float:
    """The deeper a level is, the less exactly an end can follow it."""
    return 1.0 + max(effort.depth - 20.0, 0.0) / 100.0


@internal
def measure_levels(problem: Problem, effort: Effort, mesh: Mesh) -> Levels:
    log, panels = mesh.fields[LOG], mesh.edges.size - 1
    peak = -math.inf
    for k in range(panels):
        for i in range(SIZE):
            peak = max(peak, log[k, i])
    share, total = np.zeros(panels), 0.0
    for k in range(panels):
        half = 0.5 * (mesh.edges[k + 1] - mesh.edges[k])
        for i in range(SIZE):
            share[k] += half * NODE_WEIGHTS[i] * math.exp(log[k, i] - peak)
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
            allowed[k, i] = relative * min(error, _LARGEST_ERROR / relative**0.5)
    return Levels(depth, allowed, share, log_mass)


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
def is_kink(problem: Problem, v: float) -> bool:
    for kink in problem.kinks:  # noqa: SIM110 (numba has no generators in any())
        if kink == v:
            return True
    return False


@bare
def next_kink(problem: Problem, side: int, v: float) -> float:
    nearest = (2.0 * side - 1.0) * math.inf
    for kink in problem.kinks:
        if min(v, nearest) < kink < max(v, nearest):
            nearest = kink
    return nearest


@internal
def jump_at(problem: Problem, kink: float, width: float, clock: Clock) -> float:
    """Where the noise jumps it is a·p that is continuous."""
    x, _, _, jacobian, _ = locate(problem.chart, kink)
    step = 1e-11 * width + 2e-15 * (abs(kink) + abs(x) / jacobian)
    before, _ = coefficients_at(problem, kink - step, clock)
    after, _ = coefficients_at(problem, kink + step, clock)
    return math.log(before / after)


@bare
def _roughness(log: Array) -> float:
    highest, second = 0.0, 0.0
    for i in range(1, SIZE):
        highest += NODES_TO_MODES[DEGREE, i] * (log[i] - log[0])
        second += NODES_TO_MODES[DEGREE - 1, i] * (log[i] - log[0])
    return max(abs(highest), 0.25 * abs(second)) / _MODE_SLACK


@bare
def _strictest(allowed: Array) -> float:
    least = math.inf
    for value in allowed:
        least = min(least, value)
    return least


@internal
def spatial_errors(mesh: Mesh, levels: Levels) -> Array:
    """Each panel's highest modes, as a share of what is allowed."""
    errors = np.empty(mesh.edges.size - 1)
    for k in range(errors.size):
        errors[k] = _roughness(mesh.fields[LOG, k]) / _strictest(levels.allowed[k])
    return errors


@bare
def widest_span(effort: Effort) -> float:
    """By how many e-folds the pace of the process, and with it the flux, may change on a panel."""
    return min(_WIDEST_SPAN, 3.5 * (effort.tolerance / 1e-7) ** 0.1)


@internal
def refined(mesh: Mesh, errors: Array, threshold: float) -> Mesh:
    """Halve the panels whose error is above the threshold."""
    edges, count = np.empty(2 * mesh.edges.size), 0
    for k in range(errors.size):
        edges[count] = mesh.edges[k]
        count += 1
        if not errors[k] <= threshold:
            edges[count] = 0.5 * (mesh.edges[k] + mesh.edges[k + 1])
            count += 1
    edges[count] = mesh.edges[errors.size]
    return mesh if count == errors.size else resampled(mesh, edges[: count + 1])


@internal
def adapted(
    problem: Problem, effort: Effort, mesh: Mesh, levels: Levels, errors: Array, clock: Clock
) -> Mesh:
    """Split the panels that are near their limit, or else join one pair that is far from it."""
    panels, span = errors.size, widest_span(effort)
    spans = np.zeros(panels)
    if problem.growth[0] > 0.0 or problem.growth[1] > 0.0:
        rows = coefficients(problem, mesh.edges, clock)
        pace = rows[0]
        for side in range(2):
            for k in range(
                panels + 1 if mesh.ends[side, ATTACHED] and problem.absorbing[side] else 0
            ):
                pace[k] *= max(1.0, (2.0 * side - 1.0) * rows[1, k])
        for k in range(panels):
            spans[k] = abs(math.log(pace[k + 1] / pace[k]))
            smooth = not (is_kink(problem, mesh.edges[k]) or is_kink(problem, mesh.edges[k + 1]))
            if smooth and spans[k] > 1.3 * span:
                errors[k] = math.inf
    finer = refined(mesh, errors, 1.0)
    if finer.edges.size > mesh.edges.size or panels <= 2:
        return finer
    edges, count, k = np.empty(panels + 1), 0, 0
    while k < panels:
        edges[count] = mesh.edges[k]
        count += 1
        joinable = k + 1 < panels and errors[k] + errors[k + 1] < 0.05
        if joinable and spans[k] + spans[k + 1] < span and _can_join(problem, mesh, levels, k):
            k += 1
        k += 1
    edges[count] = mesh.edges[panels]
    return mesh if count == panels else resampled(mesh, edges[: count + 1])


@internal
def _can_join(problem: Problem, mesh: Mesh, levels: Levels, k: int) -> bool:
    if is_kink(problem, mesh.edges[k + 1]):
        return False
    left, right = mesh.edges[k + 1] - mesh.edges[k], mesh.edges[k + 2] - mesh.edges[k + 1]
    weights, joined = np.empty(SIZE), np.zeros(SIZE)
    for i in range(SIZE):
        offset = 0.5 * (left + right) * (1.0 + NODES[i])
        second = offset > left
        fraction = (offset - left) / right if second else offset / left
        interpolation_weights(2.0 * fraction - 1.0, weights)
        for m in range(SIZE):
            joined[i] += weights[m] * mesh.fields[LOG, k + int(second), m]
    interpolation_weights(2.0 * left / (left + right) - 1.0, weights)
    misfit = -mesh.fields[LOG, k, DEGREE]
    for m in range(SIZE):
        misfit += weights[m] * joined[m]
    allowed = min(_strictest(levels.allowed[k]), _strictest(levels.allowed[k + 1]))
    return max(_roughness(joined), abs(misfit) / _MODE_SLACK) < 0.15 * allowed
