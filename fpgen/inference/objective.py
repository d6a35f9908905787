"""The function that a fit minimises."""

import math
from collections.abc import Callable

import numpy as np

from fpgen.errors import FpgenError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.progress import Progress


class Objective:
    """Minus the log-likelihood: infinite outside the bounds and wherever the model is invalid.

    It remembers every value, and the best point so far. `noise` is the size of the jumps that it
    may make as grids adapt.
    """

    def __init__(
        self,
        loglik: Callable[[Array], float],
        bounds: tuple[Array, Array],
        noise: float,
        progress: Progress,
    ) -> None:
        self._loglik, self._progress = loglik, progress
        self._known: dict[bytes, float] = {}
        self.lower, self.upper = bounds
        self.noise = noise
        self.best, self.least = np.full(self.lower.size, np.nan), math.inf
        self.last_refusal = ""

    def __call__(self, point: Array) -> float:
        if not ((point >= self.lower) & (point <= self.upper)).all():
            return math.inf
        key = point.tobytes()
        if key not in self._known:
            try:
                self.record(point, self._loglik(point))
            except FpgenError as error:
                self._known[key], self.last_refusal = math.inf, str(error)
        return self._known[key]

    def record(self, point: Array, loglik: float) -> None:
        cost = -loglik
        if not math.isfinite(cost):
            cost, self.last_refusal = math.inf, f"The log-likelihood is {loglik}."
        self._known[point.tobytes()] = cost
        if cost < self.least:
            self.best, self.least = point.copy(), cost
        self._progress.advance(f"likelihoods, the best {-self.least:.4f}")
