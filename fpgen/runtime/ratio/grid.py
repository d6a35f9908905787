"""The grid on which V is solved. It covers a window of the proposal's variable y that moves.

The nodes are evenly spaced in u, where y = u + s·softplus((lo − u)/s) − s·softplus((u − hi)/s).
So they are even in y, except within about s of the wall lo or hi. There they are even in the log of
the distance, which makes a straight line of the log of any power of that distance.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array

DEVIATION = 1 / 12
"""About one standard deviation of the law, as a share of the window's width. It is also s."""
ON_THE_WALL = 4.0
"""From this many e-folds into the graded nodes, the density is a power of the distance."""


class Ruler(NamedTuple):
    """One coordinate of a window: the u of its two edges, s, and the y of the two walls."""

    first: float
    last: float
    scale: float
    lo: float
    hi: float

    def y_of(self, u: Array) -> Array:
        s, lo, hi = self.scale, self.lo, self.hi
        # Measured from a wall, so that a small distance to it keeps its digits.
        if math.isfinite(lo):
            return lo + s * (_softplus((u - lo) / s) - _softplus((u - hi) / s))
        return hi - s * _softplus((hi - u) / s) if math.isfinite(hi) else u

    def u_of(self, y: Array) -> Array:
        s = self.scale
        return y + s * (np.log(-np.expm1((self.lo - y) / s)) - np.log(-np.expm1((y - self.hi) / s)))

    def stretch(self, u: Array) -> Array:
        """dy/du."""
        s, lo, hi = self.scale, self.lo, self.hi
        return _sigmoid((u - lo) / s) * _sigmoid((hi - u) / s) * -math.expm1((lo - hi) / s)


class MovingGrid:
    """The nodes at one time. They are numbered by the index ξ, from 0 to `cells`.

    `ruled` has a `Ruler`'s first three numbers for each axis, and `walls` its other two.
    """

    def __init__(self, ruled: Array, walls: Array, wall_speeds: Array, cells: int) -> None:
        self.ruled, self.walls, self._wall_speeds, self.cells = ruled, walls, wall_speeds, cells
        self.rulers = [Ruler(*row) for row in np.hstack([ruled, walls]).tolist()]
        self._widths = (ruled[:, 1] - ruled[:, 0]) / cells
        self.index = np.ix_(*[np.arange(cells + 1.0)] * len(ruled))
        self.y, self.spacing = self.at(self.index)

    @property
    def folds(self) -> Array:
        """By axis and side, how many e-folds the edge has gone into the graded nodes."""
        return (self.walls - self.ruled[:, :2]) * [1, -1] / self.ruled[:, 2:]

    def at(self, index: Sequence[Array] | Array) -> tuple[list[Array], list[Array]]:
        """y and dy/dξ along each axis, at any values of ξ."""
        u = [self._u(axis, places) for axis, places in enumerate(index)]
        spacing = [self._widths[i] * ruler.stretch(u[i]) for i, ruler in enumerate(self.rulers)]
        return [*map(Ruler.y_of, self.rulers, u)], spacing

    def index_of(self, y: Array) -> list[Array]:
        return [(r.u_of(y[i]) - r.first) / self._widths[i] for i, r in enumerate(self.rulers)]

    def bend(self, axis: int) -> Array:
        """The slope of log(dy/dξ)."""
        (_, _, s, lo, hi), u = self.rulers[axis], self._u(axis, self.index[axis])
        return self._widths[axis] / s * (_sigmoid((lo - u) / s) - _sigmoid((u - hi) / s))

    def velocity(self, axis: int, change: Array) -> Array:
        """How fast the nodes move, in cells, when the numbers of `ruled` change at these rates."""
        (first, last, growth), index = change[axis].tolist(), self.index[axis]
        velocity = (first + (last - first) / self.cells * index) / self._widths[axis]
        for side in np.flatnonzero(np.isfinite(self.walls[axis])).tolist():
            inward, speed = 1 - 2 * side, self._wall_speeds[axis, side]
            q = inward * (self._u(axis, index) - self.walls[axis, side]) / self.ruled[axis, 2]
            by_scale = _softplus(-np.abs(q)) + np.abs(q) * _sigmoid(-np.abs(q))
            velocity += (inward * growth * by_scale + speed * _sigmoid(-q)) / self.spacing[axis]
        return velocity

    def carried(self, change: Array, values: Array) -> Array:
        """What that motion adds to the rate of change of these values."""
        parts = (self.velocity(i, change) * differences(values, i)[0] for i in range(values.ndim))
        return np.asarray(sum(parts))

    def _u(self, axis: int, index: Array) -> Array:
        return self.ruled[axis, 0] + self._widths[axis] * index


def ruled_between(edges: Array, walls: Array) -> Array:
    """The `ruled` of a window whose edges have these values of y."""
    scales = DEVIATION * np.diff(edges)
    rulers = [Ruler(0.0, 0.0, *row) for row in np.hstack([scales, walls]).tolist()]
    return np.hstack([[*map(Ruler.u_of, rulers, edges)], scales])


def differences(values: Array, axis: int) -> tuple[Array, Array]:
    """The first and second derivatives by ξ, to order 4. At an edge the values run straight."""
    values = values.swapaxes(0, axis)
    gaps = values[1:] - values[:-1]
    slope, curvature = np.empty_like(values), np.zeros_like(values)
    slope[1:-1], slope[0], slope[-1] = (gaps[1:] + gaps[:-1]) / 2, gaps[0], gaps[-1]
    curvature[1:-1] = gaps[1:] - gaps[:-1]
    third = curvature[2:-1] - curvature[1:-2]
    slope[2:-2] -= (third[1:] + third[:-1]) / 12
    curvature[2:-2] -= (third[1:] - third[:-1]) / 12
    return slope.swapaxes(0, axis), curvature.swapaxes(0, axis)


def _softplus(q: Array) -> Array:
    return np.logaddexp(0.0, q)


def _sigmoid(q: Array) -> Array:
    return np.exp(-_softplus(-q))
