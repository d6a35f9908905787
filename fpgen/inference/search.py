"""Finds the minimum of the objective, and decides whether it is one.

Each round measures the local curvature, and runs scipy's SLSQP in the coordinates that make it
round. The search ends when the Newton step is a small part of a standard error. scipy's methods
alone miss the minimum when the objective is slightly rough and its parameters differ much in scale.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy  # it loads each subpackage on first use, which spares a new process the wait

from fpgen.inference.curvature import (
    HARMLESS_NOISE,
    Quadratic,
    differences,
    extrapolated,
    measure,
    sized_line,
    step_fraction,
)
from fpgen.inference.objective import Objective
from fpgen.runtime.base.arrays import Array, Mask

_ROUNDS = 24
"""A smooth likelihood takes a handful. The rest is for long, curved valleys."""
_ITERATIONS_PER_ROUND = 15
"""By then the curvature has changed, and it pays to measure it again."""
_WORTH_DOUBLING = 10.0
"""In log-likelihood. A smaller gain is within reach of the local quadratic."""
_SPIKE = 1e-6
"""A peak that has narrowed by this much and still rises is taken to have no top."""
_FLAT = 0.05
"""The part of a step's bend below which what is left is the error of the differences."""


@dataclass(frozen=True)
class Minimum:
    point: Array
    outcome: Literal["converged", "stalled", "exhausted"]
    covariance: Array
    """A parameter that has no finite standard error has NaN in its row and column, except that
    a flat direction puts infinity on the diagonal."""
    on_bound: Mask
    on_edge: Mask
    """Held back by points at which the model is invalid."""

    @property
    def stderr(self) -> Array:
        """Infinite along a flat direction. NaN on a bound or an edge, or short of convergence."""
        return np.sqrt(np.diag(self.covariance))


def search(cost: Objective) -> Minimum:
    """From the objective's best point, which must be valid."""
    start = cost.best
    _find_magnitudes(cost)
    found = _Search(cost).run()
    point = _with_signs_of(start, found.point, cost)
    signs = np.where(point == found.point, 1.0, -1.0)
    return replace(found, point=point, covariance=found.covariance * np.outer(signs, signs))


def _with_signs_of(start: Array, point: Array, cost: Objective) -> Array:
    """Keep the user's sign where it makes no difference, as for the size of the noise."""
    for index in np.flatnonzero(start * point < 0):
        mirrored = point.copy()
        mirrored[index] *= -1
        # Within a large noise, the mirror image of a small estimate would pass for it.
        if abs(cost(mirrored) - cost(point)) <= min(cost.noise, HARMLESS_NOISE):
            point = mirrored
    return point


def _find_magnitudes(cost: Objective) -> None:
    """Double or halve one parameter at a time, while that gains a lot.

    Newton's method crawls away from a noise that is far too small, by a third in each step.
    """
    moves = [1 + change * axis for axis in np.eye(cost.best.size) for change in (1.0, -0.5)]
    for _ in range(2 * len(moves)):
        point, before = cost.best, cost.least
        move = min(moves, key=lambda move: cost(point * move))
        if before - cost.least < _WORTH_DOUBLING:
            return
        for _ in range(60):
            if not cost.least - cost(cost.best * move) > _WORTH_DOUBLING:
                break


class _Search:
    def __init__(self, cost: Objective) -> None:
        self._cost, self._point, size = cost, cost.best, cost.best.size
        self._fraction = step_fraction(cost)
        self._steps = np.where(self._point == 0, 1e-7, 3e-3 * np.abs(self._point))
        self._on_bound, self._on_edge = np.zeros(size, bool), np.zeros(size, bool)
        self._free, self._guess = np.zeros(size, bool), np.empty((0, size))

    def run(self) -> Minimum:
        cost, unknown = self._cost, np.full((self._point.size,) * 2, np.nan)
        idle, settled_before, widest = 0, False, np.zeros(self._point.size)
        for _ in range(_ROUNDS):
            before = cost.least
            model = self._geometry()
            if model is None:
                if cost.least > before - 10 * cost.noise:
                    return self._result("converged", unknown)
            elif self._newton(model)[1] > 3 * self._fraction:
                self._descend(model)
                settled_before = False
            else:
                precise = extrapolated(cost, model)
                step, decrement = self._newton(precise)
                trial = np.clip(self._point + step, cost.lower, cost.upper)
                if cost(trial) <= cost(self._point) + 10 * cost.noise:
                    self._point = trial
                elif decrement > self._fraction / 10:
                    self._descend(model)
                # The Hessian is that of the point before this step. Measure it again unless the
                # step was tiny and the Hessian changes slowly, as it does not by a curved valley.
                gentle = np.abs(precise.hessian - model.hessian).max() < 0.02 * self._fraction**2
                gentle &= decrement < self._fraction / 20
                settled = decrement < self._fraction / 10 and not self._is_beaten()
                if settled and (gentle or settled_before):
                    return self._result("converged", self._covariance(precise))
                settled_before = settled
            if self._is_beaten():
                self._point = cost.best
            widest = np.maximum(widest, self._steps)
            if cost.least < before - 1 and (self._steps < _SPIKE * widest).any():
                break
            idle = idle + 1 if cost.least > before - cost.noise else 0
            if idle == 3:
                return self._result("stalled", unknown)
        return self._result("exhausted", unknown)

    def _is_beaten(self) -> bool:
        """Whether some point of the differences was clearly better, as beside a saddle."""
        return self._cost(self._point) - self._cost.least > max(
            self._fraction**2 / 10, self._cost.noise
        )

    def _result(
        self, outcome: Literal["converged", "stalled", "exhausted"], covariance: Array
    ) -> Minimum:
        return Minimum(self._point, outcome, covariance, self._on_bound, self._on_edge)

    def _geometry(self) -> Quadratic | None:
        """The objective as a function of the parameters that no bound or edge holds back."""
        for index, axis in enumerate(np.eye(self._point.size)):
            line = sized_line(self._cost, self._point, self._steps[index] * axis)
            # The step of a parameter with no effect would otherwise grow in every round.
            if not self._is_level(line.bend, line.slope):
                self._steps[index] = line.step[index]
            self._on_bound[index] = self._on_edge[index] = False
            downhill = -np.sign(line.slope) * line.step
            if math.isinf(self._cost(self._point + downhill)):
                self._press(index, downhill, abs(line.slope))
        free = ~(self._on_bound | self._on_edge)
        if not np.array_equal(free, self._free):
            self._free, self._guess = free, np.diag(self._steps)[free]
        if not free.any():
            return None
        model = measure(self._cost, self._point, self._guess, self._steps)
        self._guess = model.principal(self._fraction**2, _FLAT)
        return model

    def _press(self, index: int, downhill: Array, slope: float) -> None:
        """Move up to the bound or the edge that lies within a step, unless a minimum is nearer."""
        cost = self._cost
        at_bound = np.clip(self._point + downhill, cost.lower, cost.upper)
        bounded = at_bound[index] != self._point[index] + downhill[index]
        if math.isfinite(cost(at_bound)):
            if cost(at_bound) <= cost(self._point) + cost.noise:
                self._point, self._on_bound[index] = at_bound, True
            return
        gap = at_bound - self._point
        while slope * gap[index] / downhill[index] > cost.noise:
            gap = gap / 2
            trial = self._point + gap
            if math.isfinite(cost(trial)):
                if cost(trial) > cost(self._point) + cost.noise:
                    return
                self._point = trial
            else:
                bounded = False
        # The model may be invalid on the bound itself, as with a noise of 0.
        (self._on_bound if bounded else self._on_edge)[index] = True

    def _newton(self, model: Quadratic) -> tuple[Array, float]:
        """The Newton step, and its length in standard errors: the Newton decrement."""
        unit = self._fraction**2
        bends, directions = np.linalg.eigh(model.hessian)
        slopes = directions.T @ model.gradient
        slopes[self._is_level(bends, slopes)] = 0.0
        bends = np.where(np.abs(bends) < _FLAT * unit, unit, np.abs(bends))
        return -(directions @ (slopes / bends)) @ model.basis, math.sqrt(np.sum(slopes**2 / bends))

    def _is_level(self, bends: Array | float, slopes: Array | float) -> Mask:
        """Directions with nothing to gain. To follow their noise would lead far from the start."""
        return np.maximum(np.abs(bends), np.abs(slopes)) < _FLAT * self._fraction**2

    def _covariance(self, model: Quadratic) -> Array:
        bends, directions = np.linalg.eigh(model.hessian)
        steps, flat = directions.T @ model.basis, bends < _FLAT * self._fraction**2
        covariance = steps[~flat].T @ (steps[~flat] / bends[~flat, None])
        moved = np.abs(steps[flat]) / self._steps
        loose = self._free & (moved > 0.02 * moved.max(axis=1, keepdims=True)).any(axis=0)
        known = self._free & ~loose
        covariance[~np.outer(known, known)] = np.nan
        covariance[loose, loose] = np.inf
        return covariance

    def _box(self) -> tuple[Array, Array]:
        """How far one round may go. Far-off points are slow to solve, most of all near no noise."""
        point, errors = self._point, 2 * self._steps / self._fraction
        down = np.maximum(np.where(point > 0, 0.75, 3.0) * np.abs(point), errors)
        up = np.maximum(np.where(point < 0, 0.75, 3.0) * np.abs(point), errors)
        return point - down, point + up

    def _descend(self, model: Quadratic) -> None:
        cost, origin, fraction = self._cost, self._point, self._fraction
        bends, directions = np.linalg.eigh(model.hessian)
        useful = ~self._is_level(bends, directions.T @ model.gradient)
        basis = model.principal(fraction**2, _FLAT)[useful] / fraction
        if not useful.any():
            return
        box, level = self._box(), cost(origin)
        lower, upper = np.maximum(box[0], cost.lower), np.minimum(box[1], cost.upper)
        for index, step in enumerate(np.diag(self._steps)):
            # An edge of the valid region acts as a bound for this round, so as to slide along it.
            for limit, bound, probe in (
                (lower, cost.lower, origin - step),
                (upper, cost.upper, origin + step),
            ):
                if math.isinf(cost(probe)) and abs(bound[index] - origin[index]) > step[index]:
                    limit[index] = origin[index]

        def place(z: Array) -> Array:
            return np.clip(origin + z @ basis, lower, upper)

        def value(z: Array) -> float:
            self._point = min(self._point, place(z), key=cost)
            # SLSQP shortens a step that finds a large value, but not one that finds infinity.
            return min(cost(place(z)) - level, 1e12)

        def gradient(z: Array) -> Array:
            if math.isinf(cost(place(z))):
                return np.zeros(z.size)
            slopes = [differences(cost, place(z), fraction * step).slope for step in basis]
            return np.nan_to_num(slopes) / fraction

        moving = basis.any(axis=0)
        scales = np.abs(basis).max(axis=0)[moving]
        rows = basis.T[moving] / scales[:, None]
        rooms = np.concatenate([(origin - lower)[moving], (upper - origin)[moving]])
        normals, rooms = np.vstack([rows, -rows]), rooms / np.tile(scales, 2)
        scipy.optimize.minimize(
            value,
            np.zeros(len(basis)),
            jac=gradient,
            method="SLSQP",
            constraints={
                "type": "ineq",
                "fun": lambda z: rooms + normals @ z,
                "jac": lambda z: normals,
            },
            options={"maxiter": _ITERATIONS_PER_ROUND, "ftol": fraction**2 / 10},
        )
        self._pass_through_infinity(origin)

    def _pass_through_infinity(self, origin: Array) -> None:
        """In κ·(θ − x), the valley that runs to κ = 0 and θ = ∞ goes on with both signs changed."""
        growth = np.abs(np.divide(self._point, origin, np.ones(origin.size), where=origin != 0))
        if growth.min() < 0.8 and growth.max() > 1.25:
            signs = np.ones(origin.size)
            signs[[growth.argmin(), growth.argmax()]] = -1
            if self._cost(signs * self._point) < self._cost(self._point) - 10 * self._cost.noise:
                self._point, self._guess = signs * self._point, signs * self._guess
