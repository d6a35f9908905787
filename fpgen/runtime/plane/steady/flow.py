"""The flow of a model without t: the velocity u = b − ∇·D with which its mass would move if it did
not spread. The density is highest where this flow comes to rest, or goes round in a cycle.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import compiled
from fpgen.runtime.plane.model.axis import inner_walls
from fpgen.runtime.plane.model.handle import (
    CROSS,
    DIFFUSIVITY,
    ROWS,
    VELOCITY,
    ModelHandle,
    coefficients_at,
)

_FURTHEST, _FURTHEST_IN_LOGS = 1e9, 30.0
"""How far the flow is examined: some 1e9 to 1e13 in the state, before powers of it overflow."""
_SCALES = np.geomspace(1e-12, 1e9, 141)
_LINE_POINTS = 200


class PlaneFlow:
    """Points are rows of w."""

    def __init__(self, handle: ModelHandle, stuck: Mapping[int, int], drains: bool = False) -> None:
        """`stuck` has the side of a coordinate that lies on a wall. `drains` says that a wall
        absorbs whatever the noise brings to it."""
        self.drains = drains
        self._handle, self.stuck, axes = handle, stuck, handle.coordinates.axes
        self.walls = np.array([inner_walls(axis) for axis in axes])
        in_logs = [np.isfinite(np.array(axis.ends)[np.isinf(axis.walls)]).any() for axis in axes]
        self.furthest = np.where(in_logs, _FURTHEST_IN_LOGS, _FURTHEST)
        self._limits = self.walls.copy()
        for index, side in stuck.items():
            self._limits[index] = self.walls[index, side]

    def inside(self, w: Array) -> Array:
        """The nearest points at which the process can be."""
        return np.clip(w.T, *self._limits.T).T

    def rows(self, w: Array) -> Array:
        flat = np.ascontiguousarray(self.inside(w.reshape(2, -1)))
        return _rows(self._handle, flat).reshape(ROWS, *w.shape[1:])

    def velocity(self, w: Array) -> Array:
        """Beyond a wall it points back, so that a flow into a wall comes to rest there."""
        u, gaps = self.rows(w)[VELOCITY : VELOCITY + 2], self.inside(w) - w
        return np.where(gaps == 0, u, np.sign(gaps) * np.fmax(np.abs(u), np.abs(gaps)))

    def free_velocity(self, point: Array) -> Array:
        """At one point between the walls."""
        return _rows(self._handle, point.reshape(2, 1))[VELOCITY : VELOCITY + 2, 0]

    def widths(self, centre: Array) -> Array:
        """Roughly, the widths of a law that the flow holds about this point."""
        widths, times = np.full(2, math.nan), np.full(2, math.nan)
        for k in range(2):
            w = centre[:, None, None] + np.eye(2)[k, :, None, None] * np.outer([-1, 1], _SCALES)
            rows, is_beyond = self.rows(w), (w[k] < self.walls[k, 0]) | (w[k] > self.walls[k, 1])
            spread = rows[DIFFUSIVITY + k]
            pull = np.cumsum(np.diff(w[k], prepend=centre[k]) * -rows[VELOCITY + k], axis=1)
            ends = ((np.abs(pull) > spread) & (spread > 0)) | is_beyond
            # Next to a wall the pull is singular, and says nothing of the law's width.
            ends &= is_beyond | (np.abs(w[k][..., None] - self.walls[k]).min(axis=-1) > 2 * _SCALES)
            if (both := np.logical_or.accumulate(ends, axis=1).all(axis=0)).any():
                first = int(np.argmax(both))
                if spread[:, first].max() > 0:
                    widths[k], times[k] = (
                        _SCALES[first],
                        _SCALES[first] ** 2 / spread[:, first].max(),
                    )
        for k in np.flatnonzero(np.isnan(widths) & np.isfinite(widths[::-1])).tolist():
            # It gets its width from the other coordinate, in the time that this takes to relax.
            w = centre[:, None] + np.eye(2)[1 - k, :, None] * widths[1 - k] * [-1, 0, 1]
            widths[k] = np.ptp(self.rows(w)[VELOCITY + k]) * times[1 - k] / 4
        return np.fmin(np.where(widths > 0, widths, 1.0), np.diff(self.walls)[:, 0] / 4)

    def covariance(self, centre: Array) -> Array | None:
        """Of the linear flow that is like this one about a point. None if that holds no law."""
        steps = np.diag(self.widths(centre))
        above, below = (self.rows(centre[:, None] + sign * steps) for sign in (1, -1))
        jacobian = (above - below)[VELOCITY : VELOCITY + 2] / (2 * np.diag(steps))
        if not (np.trace(jacobian) < 0 and np.linalg.det(jacobian) > 0):
            return None
        tensor = self.rows(centre[:, None])[[[DIFFUSIVITY, CROSS], [CROSS, DIFFUSIVITY + 1]], 0]
        return np.asarray(solve_continuous_lyapunov(jacobian, -2 * tensor))

    def actions(self, points: Array) -> Array:
        """From each point (row) straight to each other: the e-folds that the noise must supply.

        This is the geometric action of Heymann and Vanden-Eijnden (Comm. Pure Appl. Math. 61,
        2008). It is infinite where the noise is degenerate.
        """
        steps = (points[:, None] - points[:, :, None])[..., None] / _LINE_POINTS
        w = points[:, :, None, None] + steps * (np.arange(_LINE_POINTS) + 0.5)
        rows = self.rows(w)
        u, (first, second) = rows[VELOCITY : VELOCITY + 2], rows[DIFFUSIVITY : DIFFUSIVITY + 2]
        for k in range(2):  # along a wall, what pushes against it moves nothing
            u[k][np.isin(w[k], self.walls[k]) | (k in self.stuck)] = 0.0

        def product(a: Array, b: Array) -> Array:
            mixed = rows[CROSS] * (a[0] * b[1] + a[1] * b[0])
            determinant = first * second - rows[CROSS] ** 2
            return np.asarray((second * a[0] * b[0] + first * a[1] * b[1] - mixed) / determinant)

        with np.errstate(all="ignore"):
            costs = np.sqrt(product(u, u) * product(steps, steps)) - product(u, steps)
        return np.where(np.isnan(costs), np.inf, np.maximum(costs, 0.0)).sum(axis=-1) / 2


@compiled
def _rows(handle: ModelHandle, w: Array) -> Array:
    return coefficients_at(handle, w, 0.0)
