"""Splitting and joining panels."""

import math

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, internal
from fpgen.runtime.line.basis import DEGREE, NODES, SIZE, highest_modes, interpolation_weights
from fpgen.runtime.line.march.levels import Levels
from fpgen.runtime.line.march.mesh import ATTACHED, LOG, Mesh, is_kink, resampled
from fpgen.runtime.line.march.problem import (
    Clock,
    LineEffort,
    LineProblem,
    coefficients,
    coefficients_at,
)

_WIDEST_SPAN = 6.0
_MODE_SLACK = 3.0
"""The highest modes that a panel keeps are about this much larger than its error."""


@bare
def _roughness(log: Array) -> float:
    return highest_modes(log) / _MODE_SLACK


@bare
def _least(values: Array) -> float:
    least = math.inf
    for value in values:
        least = min(least, value)
    return least


@internal
def spatial_errors(mesh: Mesh, levels: Levels) -> Array:
    """Each panel's highest modes, as a share of what is allowed."""
    errors = np.empty(mesh.edges.size - 1)
    for k in range(errors.size):
        errors[k] = _roughness(mesh.fields[LOG, k]) / _least(levels.allowed[k])
    return errors


@bare
def widest_span(effort: LineEffort) -> float:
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
    problem: LineProblem,
    effort: LineEffort,
    mesh: Mesh,
    levels: Levels,
    errors: Array,
    clock: Clock,
    elapsed: float,
    may_join: bool,
) -> Mesh:
    """Split the panels that are near their limit, or else join pairs that are far from it."""
    panels, span = errors.size, widest_span(effort)
    spans = np.zeros(panels)
    if problem.growth[0] > 0.0 or problem.growth[1] > 0.0:
        rows = coefficients(problem, mesh.edges, clock)
        pace, sweep = rows[0], np.ones(panels + 1)
        for side in range(2):
            if mesh.ends[side, ATTACHED] and problem.absorbing[side]:
                for k in range(panels + 1):
                    sweep[k] = max(sweep[k], (2.0 * side - 1.0) * rows[1, k])
        for k in range(panels):
            spans[k] = abs(math.log(pace[k + 1] * sweep[k + 1] / (pace[k] * sweep[k])))
            # Where the drift sweeps the law into a wall, no diffusion smooths the flux's error.
            spans[k] *= 1.0 + 0.8 * (1.0 - 2.0 / (1.0 + max(sweep[k], sweep[k + 1]))) ** 4
            smooth = not (is_kink(problem, mesh.edges[k]) or is_kink(problem, mesh.edges[k + 1]))
            if smooth and spans[k] > 1.3 * span:
                errors[k] = math.inf
    # The scheme conserves mass as well as it resolves the density, and over ages that adds up.
    middle = 0.5 * (mesh.edges[0] + mesh.edges[panels])
    crossings = coefficients_at(problem, middle, clock)[0] * elapsed / (middle - mesh.edges[0]) ** 2
    fall, depth = 300.0 if crossings < 30.0 else 6.0, levels.depth
    if _is_metastable(problem, effort, mesh, levels, clock, elapsed):
        fall, depth = 6.0, _depth_of_density(mesh, levels)
    for k in range(panels):
        if _steepness(depth[k], depth[k], fall) > 1.0:
            errors[k] = math.inf
    finer = refined(mesh, errors, 1.0)
    if finer.edges.size > mesh.edges.size or panels <= 2 or not may_join:
        return finer
    edges, count, k = np.empty(panels + 1), 0, 0
    while k < panels:
        edges[count] = mesh.edges[k]
        count += 1
        joinable = k + 1 < panels and errors[k] + errors[k + 1] < 0.02
        joinable = joinable and _steepness(depth[k], depth[k + 1], fall) < 0.7
        if joinable and spans[k] + spans[k + 1] < span and _can_join(problem, mesh, levels, k):
            k += 1
        k += 1
    edges[count] = mesh.edges[panels]
    return mesh if count == panels else resampled(mesh, edges[: count + 1])


@internal
def _is_metastable(
    problem: LineProblem,
    effort: LineEffort,
    mesh: Mesh,
    levels: Levels,
    clock: Clock,
    elapsed: float,
) -> bool:
    """Whether the law has several modes, and the highest has relaxed many times over."""
    log, highest, lowest, has_valley, peak = mesh.fields[LOG], -math.inf, math.inf, False, (0, 0)
    for k in range(log.shape[0]):
        for i in range(SIZE):
            if levels.depth[k, i] < effort.depth + 3.0:
                has_valley |= log[k, i] > lowest + 0.3
                if log[k, i] > highest:
                    highest, peak = log[k, i], (k, i)
                elif log[k, i] < highest - 0.3:
                    lowest = min(lowest, log[k, i])
    if not has_valley:
        return False
    half = 0.5 * (mesh.edges[peak[0] + 1] - mesh.edges[peak[0]])
    v = mesh.edges[peak[0]] + half * (1.0 + NODES[peak[1]])
    a, before = coefficients_at(problem, v - 0.05 * half, clock)
    after = coefficients_at(problem, v + 0.05 * half, clock)[1]
    return a * elapsed * (before - after) / (0.1 * half) > 10.0


@internal
def _depth_of_density(mesh: Mesh, levels: Levels) -> Array:
    """Like `levels.depth`, but a valley is as deep as it looks."""
    log, offset = mesh.fields[LOG], -math.inf
    depth = np.empty(log.shape)
    for k in range(log.shape[0]):
        for i in range(SIZE):
            offset = max(offset, levels.depth[k, i] + log[k, i])
    for k in range(log.shape[0]):
        for i in range(SIZE):
            depth[k, i] = offset - log[k, i]
    return depth


@bare
def _steepness(depth: Array, next_depth: Array, fall: float) -> float:
    """Above one, the density falls too far on a panel to be resolved, however smooth its log is."""
    top = min(_least(depth), _least(next_depth))
    drop = 0.0
    for i in range(SIZE):
        drop = max(drop, max(depth[i], next_depth[i]) - top)
    return drop / (fall + max(top, 0.0) * fall / 12.0)


@internal
def _can_join(problem: LineProblem, mesh: Mesh, levels: Levels, k: int) -> bool:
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
    allowed = min(_least(levels.allowed[k]), _least(levels.allowed[k + 1]))
    return max(_roughness(joined), abs(misfit) / _MODE_SLACK) < 0.15 * allowed
