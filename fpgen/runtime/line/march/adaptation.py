"""Splitting and joining panels: h-adaptivity at a fixed degree.

A panel's error is estimated from its highest Legendre modes, as in Mavriplis (1994), "Adaptive mesh
strategies for the spectral element method". A smooth log density is not always enough, so a panel
is also split if the diffusivity varies too much across it, or if the density itself falls too far
on it for the mass to be conserved.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, internal
from fpgen.runtime.line.basis import DEGREE, NODES, SIZE, highest_modes, interpolation_weights
from fpgen.runtime.line.march.levels import Levels
from fpgen.runtime.line.march.mesh import LOG, Mesh, is_kink, resampled
from fpgen.runtime.line.march.problem import (
    Clock,
    LineEffort,
    LineProblem,
    coefficients,
    coefficients_at,
)

MODE_SLACK = 3.0
"""The highest modes that a panel keeps are about this much larger than its error."""
MOST_GRADING = 10.0
"""Of a panel's length to its neighbour's. A front that spreads into a much longer panel hardly
shows in its modes, and its mass is misplaced by that length."""


class JoinControl(NamedTuple):
    """Well inside the limits for a split, so that a joined panel is not split again at once."""

    errors: float = 0.02  # of the pair together, as a share of that allowed: a cheap first test
    joined_error: float = 0.15  # of the joined panel
    steepness: float = 0.7  # of the joined panel, where 1 would split it


class VariationControl(NamedTuple):
    """By how many e-folds the diffusivity, and with it the flux, may change on a panel."""

    usual: float = 3.5  # a polynomial must follow an exponential of this range,
    at_tolerance: float = 1e-7  # to this tolerance
    most: float = 6.0  # however loose the tolerance
    hysteresis: float = 1.3  # a panel is split only this far above the limit for a join
    swept: float = 0.8  # the extra weight where the drift sweeps the law into a wall


class ConservationControl(NamedTuple):
    """By how many e-folds the density may fall on a panel.

    The scheme conserves mass as well as it resolves the density, and over ages that adds up.
    """

    early_fall: float = 300.0  # hardly a limit, while leaks have had no time to add up
    late_fall: float = 6.0  # so that a polynomial resolves the density, and not only its log
    crossings: float = 30.0  # diffusion times of the mesh, after which it is late
    relaxations: float = 10.0  # the same for a law with wells, in those of its highest mode
    doubling_depth: float = 12.0  # a panel this deep holds little mass, and may fall twice as far
    valley: float = 0.3  # a shallower dip in the log density is a wiggle
    valley_margin: float = 3.0  # modes count down to this far below the depth asked for


_JOIN, _VARIATION, _MASS = JoinControl(), VariationControl(), ConservationControl()


@bare
def _roughness(log: Array) -> float:
    return highest_modes(log) / MODE_SLACK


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
def largest_variation(effort: LineEffort) -> float:
    """Of the log diffusivity on a panel. The error grows like its tenth power: the degree."""
    scale = (effort.tolerance / _VARIATION.at_tolerance) ** (1 / DEGREE)
    return min(_VARIATION.most, _VARIATION.usual * scale)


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
    panels, limit = errors.size, largest_variation(effort)
    variations = np.zeros(panels)
    if problem.growth[0] > 0.0 or problem.growth[1] > 0.0:
        _measure_variations(problem, mesh, clock, variations)
        for k in range(panels):
            smooth = not (is_kink(problem, mesh.edges[k]) or is_kink(problem, mesh.edges[k + 1]))
            if smooth and variations[k] > _VARIATION.hysteresis * limit:
                errors[k] = math.inf
    middle = 0.5 * (mesh.edges[0] + mesh.edges[panels])
    crossings = coefficients_at(problem, middle, clock)[0] * elapsed / (middle - mesh.edges[0]) ** 2
    fall, depth = _MASS.early_fall if crossings < _MASS.crossings else _MASS.late_fall, levels.depth
    if _is_metastable(problem, effort, mesh, levels, clock, elapsed):
        fall, depth = _MASS.late_fall, _depth_of_density(mesh, levels)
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
        joinable = k + 1 < panels and errors[k] + errors[k + 1] < _JOIN.errors
        joinable = joinable and _steepness(depth[k], depth[k + 1], fall) < _JOIN.steepness
        joinable = joinable and variations[k] + variations[k + 1] < limit
        if joinable and _can_join(problem, mesh, levels, k):
            k += 1
        k += 1
    edges[count] = mesh.edges[panels]
    return mesh if count == panels else resampled(mesh, edges[: count + 1])


@internal
def _measure_variations(problem: LineProblem, mesh: Mesh, clock: Clock, variations: Array) -> None:
    """The change of log a on each panel, or of log(a q) where the drift runs into a wall."""
    a, q = coefficients(problem, mesh.edges, clock)
    sweep = np.ones(a.size)
    for side in range(2):
        if mesh.ends[side].attached and problem.absorbing[side]:
            for k in range(a.size):
                sweep[k] = max(sweep[k], (2.0 * side - 1.0) * q[k])
    for k in range(variations.size):
        variations[k] = abs(math.log(a[k + 1] * sweep[k + 1] / (a[k] * sweep[k])))
        # Where the drift sweeps the law into a wall, no diffusion smooths the flux's error.
        swept = (1.0 - 2.0 / (1.0 + max(sweep[k], sweep[k + 1]))) ** 4
        variations[k] *= 1.0 + _VARIATION.swept * swept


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
            if levels.depth[k, i] < effort.depth + _MASS.valley_margin:
                has_valley |= log[k, i] > lowest + _MASS.valley
                if log[k, i] > highest:
                    highest, peak = log[k, i], (k, i)
                elif log[k, i] < highest - _MASS.valley:
                    lowest = min(lowest, log[k, i])
    if not has_valley:
        return False
    half = 0.5 * (mesh.edges[peak[0] + 1] - mesh.edges[peak[0]])
    v = mesh.edges[peak[0]] + half * (1.0 + NODES[peak[1]])
    # A mode relaxes at the rate -a q_v, taken here by a central difference.
    a, before = coefficients_at(problem, v - 0.05 * half, clock)
    after = coefficients_at(problem, v + 0.05 * half, clock)[1]
    return a * elapsed * (before - after) / (0.1 * half) > _MASS.relaxations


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
    return drop / (fall + max(top, 0.0) * fall / _MASS.doubling_depth)


@internal
def _can_join(problem: LineProblem, mesh: Mesh, levels: Levels, k: int) -> bool:
    if is_kink(problem, mesh.edges[k + 1]):
        return False
    left, right = mesh.edges[k + 1] - mesh.edges[k], mesh.edges[k + 2] - mesh.edges[k + 1]
    for beside in (k - 1, k + 2):
        is_panel = 0 <= beside < mesh.edges.size - 1
        if is_panel and left + right > MOST_GRADING * (mesh.edges[beside + 1] - mesh.edges[beside]):
            return False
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
    return max(_roughness(joined), abs(misfit) / MODE_SLACK) < _JOIN.joined_error * allowed
