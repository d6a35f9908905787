"""The mass beyond a point, to a relative accuracy however small it is, and its inverse.

Masses are Gauss sums over pieces on which the log density changes by a few e-folds. They are added
in logs, from the far end inward.
"""

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.basis import POINT_WEIGHTS, POINTS
from fpgen.runtime.line.interpolant import Interpolant, log_density

_FALL_PER_PIECE = 4.0
"""Ten Gauss points integrate an exponential of this range to rounding."""
_UNDERFLOW = 800.0
"""No float holds a mass this many e-folds below the peak."""
_UNSEEN = 40.0
"""What lies this many e-folds below a mass is lost in its rounding."""
_MOST_HALVINGS = 50
"""By then a piece is as short as floats allow, as at a jump in the density."""
_NEWTON_STEPS = 6
"""Each doubles the digits, from a first guess that is a few e-folds off."""


def gentle_pieces(interpolant: Interpolant, depth: float = 0.0) -> Array:
    """Edges between which the log density changes little.

    They reach as far as a float can hold the density, or a mass of exp(-depth) if that is further.
    """
    edges, deepest = interpolant.edges, max(_UNDERFLOW, depth + _UNSEEN)
    for _ in range(_MOST_HALVINGS):
        logs = _logs_between(interpolant, edges[:-1], edges[1:])
        highest, fall = logs.max(axis=1), np.ptp(logs, axis=1)
        # The peak of a wide piece may lie between its points.
        steep = (fall > _FALL_PER_PIECE) & (highest + 0.1 * fall > highest.max() - deepest)
        if not steep.any():
            break
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[steep] / 2)
    return edges


class Tail:
    """The mass of an interpolant below a point (side 0) or above it (side 1)."""

    def __init__(self, interpolant: Interpolant, side: int, depth: float = 0.0) -> None:
        self._interpolant, self._inward = interpolant, 1 - 2 * side
        self._edges = gentle_pieces(interpolant, depth)[:: self._inward]
        masses = self._log_between(self._edges[:-1], self._edges[1:])
        self._logs = np.logaddexp.accumulate(np.append(-np.inf, masses))

    @property
    def log_total(self) -> float:
        return float(self._logs[-1])

    def log_mass(self, v: Array) -> Array:
        v = np.clip(v, *self._interpolant.edges[[0, -1]])
        piece = np.searchsorted(self._inward * self._edges, self._inward * v, side="right") - 1
        return np.logaddexp(self._logs[piece], self._log_between(self._edges[piece], v))

    def point(self, log_mass: Array) -> Array:
        """By Newton's method on the log of the mass, which is nearly straight on a piece."""
        piece = np.clip(np.searchsorted(self._logs, log_mass), 1, self._logs.size - 1)
        outer, v = self._edges[piece - 1], self._edges[piece]
        limits = np.sort([outer + 1e-12 * (v - outer), v], axis=0)
        for _ in range(_NEWTON_STEPS):
            reached = np.logaddexp(self._logs[piece - 1], self._log_between(outer, v))
            with np.errstate(over="ignore", invalid="ignore"):
                step = (log_mass - reached) * np.exp(reached - log_density(self._interpolant, v))
            v = np.clip(v + self._inward * np.nan_to_num(step), *limits)
        return v

    def _log_between(self, first: Array, second: Array) -> Array:
        logs = _logs_between(self._interpolant, first, second)
        peak = logs.max(axis=1)
        sums = np.exp(logs - peak[:, None]) @ POINT_WEIGHTS
        with np.errstate(divide="ignore"):
            return np.asarray(peak + np.log(sums * np.abs(second - first) / 2))


def _logs_between(interpolant: Interpolant, first: Array, second: Array) -> Array:
    v = first[:, None] + (second - first)[:, None] * (1 + POINTS) / 2
    return log_density(interpolant, v.ravel()).reshape(v.shape)
