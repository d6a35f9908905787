"""Slopes and curvatures of a noisy objective, by differences at a fraction of a standard error.

Steps are sized by how much the objective bends over them, never by the parameters' values. So
neither the units nor the correlations of the parameters matter, and the noise stays far below
every difference.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from fpgen.inference.objective import Objective
from fpgen.runtime.base.arrays import Array

_RESIZINGS = 12
"""Each changes a step by up to a hundredfold, so this spans any choice of units."""
_LONGEST = 1e5
"""In steps along the axes. A direction that does not bend over this length is flat."""
_WELL_CONDITIONED = 0.1
"""A direction that bends by less than this share of a step's bend is lost in their errors."""
_LONGEST_FRACTION = 0.5
"""Of a standard error. Over a longer step, a likelihood is no longer a parabola."""
HARMLESS_NOISE = (_LONGEST_FRACTION / 2) ** 3
"""The most noise that `step_fraction` can make up for by a longer step."""


def step_fraction(cost: Objective) -> float:
    """The step in standard errors. It balances the noise against the third derivative."""
    return min(max(2 * cost.noise ** (1 / 3), 0.04), _LONGEST_FRACTION)


@dataclass(frozen=True)
class Differences:
    """The first and second differences over one `step`."""

    step: Array
    slope: float
    bend: float


@dataclass(frozen=True)
class Quadratic:
    """The objective near `point`. Its coordinates count the steps that are the rows of `basis`."""

    point: Array
    basis: Array
    gradient: Array
    hessian: Array

    def principal(self, unit: float, floor: float) -> Array:
        """Conjugate steps over which it bends by `unit`, lengthened by at most 1/√floor."""
        bends, directions = np.linalg.eigh(self.hessian / unit)
        return (directions / np.sqrt(np.maximum(np.abs(bends), floor))).T @ self.basis


def differences(cost: Objective, point: Array, step: Array) -> Differences:
    """Central if both sides are valid, else one-sided, else NaN."""
    here, ahead, behind = cost(point), cost(point + step), cost(point - step)
    if math.isfinite(ahead + behind):
        return Differences(step, (ahead - behind) / 2, ahead + behind - 2 * here)
    side, near = (1, ahead) if ahead < behind else (-1, behind)
    if math.isfinite(near) and math.isfinite(far := cost(point + 2 * side * step)):
        return Differences(step, side * (4 * near - far - 3 * here) / 2, far - 2 * near + here)
    return Differences(step, math.nan, math.nan)


def sized_line(
    cost: Objective, point: Array, step: Array, longest: float = math.inf
) -> Differences:
    """Resize `step`, up to `longest` times, until it bends by about the square of the fraction."""
    wanted, short, long = step_fraction(cost) ** 2, 0.0, math.inf
    size, found = min(1.0, longest), Differences(step, 0.0, 0.0)
    for _ in range(_RESIZINGS):
        line = differences(cost, point, size * step)
        ratio = abs(line.bend) / wanted
        if not math.isnan(ratio):
            found = line
        # On a straight slope no length bends, and a longer step would only cost more.
        if 1 / 3 <= ratio <= 3 or (ratio < 1 and (size >= longest or abs(line.slope) > 100)):
            break
        short, long = (size, long) if ratio < 1 else (short, size)
        size *= 0.1 if math.isnan(ratio) else max(ratio, 1e-4) ** -0.5
        if not 1.1 * short < size < long / 1.1:
            size = math.sqrt(short * long)
        size = min(size, longest)
    return found


def measure(cost: Objective, point: Array, guess: Array, axis_steps: Array) -> Quadratic:
    """Start from the steps in `guess`, and turn them until they are nearly conjugate."""
    unit = step_fraction(cost) ** 2
    for _ in range(4):
        lines = [
            sized_line(cost, point, step, _LONGEST / np.abs(step / axis_steps).max())
            for step in guess
        ]
        model = _assemble(cost, point, lines)
        flat = sum(abs(line.bend) < _WELL_CONDITIONED * unit for line in lines)
        weak = np.abs(np.linalg.eigvalsh(model.hessian)) < _WELL_CONDITIONED * unit
        if weak.sum() <= flat:
            break
        guess = model.principal(unit, 1e-3)
    return model


def extrapolated(cost: Objective, model: Quadratic) -> Quadratic:
    """Richardson's rule. It removes the bend that a straight step finds in a curved valley."""
    lines = [differences(cost, model.point, 2 * step) for step in model.basis]
    if any(math.isnan(line.bend) for line in lines):
        return model
    wide = _assemble(cost, model.point, lines)
    gradient = (4 * model.gradient - wide.gradient / 2) / 3
    hessian = (4 * model.hessian - wide.hessian / 4) / 3
    return Quadratic(model.point, model.basis, gradient, hessian)


def _assemble(cost: Objective, point: Array, lines: list[Differences]) -> Quadratic:
    hessian = np.diag([line.bend for line in lines])
    for (i, first), (j, second) in itertools.combinations(enumerate(lines), 2):
        hessian[i, j] = hessian[j, i] = _mixed(cost, point, first.step, second.step)
    basis = np.array([line.step for line in lines])
    return Quadratic(point, basis, np.array([line.slope for line in lines]), hessian)


def _mixed(cost: Objective, point: Array, first: Array, second: Array) -> float:
    """From two opposite quadrants, or from what is valid beside an edge."""

    def quadrant(a: int, b: int) -> float:
        sides = cost(point + a * first) + cost(point + b * second)
        if math.isinf(sides):
            return math.inf
        return a * b * (cost(point + a * first + b * second) - sides + cost(point))

    for turn in (1, -1):
        if valid := [v for v in (quadrant(1, turn), quadrant(-1, -turn)) if math.isfinite(v)]:
            return sum(valid) / len(valid)
    return 0.0
