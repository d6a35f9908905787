"""The flow of a model without t: the velocity u = b − ∇·D with which its mass would move if it did
not spread. The density is highest where this flow comes to rest, or goes round in a cycle.
"""

import math
from collections.abc import Mapping

import numpy as np

from fpgen.runtime.base.arrays import Array, Mask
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
"""The widths that a law may have, in any sensible units, about √2 apart."""
_LINE_POINTS = 200
"""Of the midpoint rule between two points. It only has to tell whether a barrier is high."""


class PlaneFlow:
    """Points are rows of w."""

    def __init__(self, handle: ModelHandle, stuck: Mapping[int, int], drains: bool = False) -> None:
        """`stuck` has the side of a coordinate that lies on a wall. `drains` says that a wall
        absorbs whatever the noise brings to it."""
        self.drains = drains
        self._handle, self.stuck, axes = handle, stuck, handle.coordinates.axes
        self.walls = np.array([inner_walls(axis) for axis in axes])
        in_logs = [np.isfinite(np.array(axis.ends)[np.isinf(axis.walls)]).any() for axis in axes]
        self.in_logs, self.furthest = in_logs, np.where(in_logs, _FURTHEST_IN_LOGS, _FURTHEST)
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

    def has_noise(self, lines: list[Array]) -> bool:
        """Anywhere on a coarse part of this grid."""
        w = np.array(np.meshgrid(lines[0][::5], lines[1][::5]))
        return bool(self.rows(w)[DIFFUSIVITY : DIFFUSIVITY + 2].any())

    def free_velocity(self, point: Array) -> Array:
        """At one point between the walls."""
        return _rows(self._handle, point.reshape(2, 1))[VELOCITY : VELOCITY + 2, 0]

    @np.errstate(all="ignore")  # the largest scales overflow
    def widths(self, centre: Array) -> Array:
        """Roughly, the widths of a law that the flow holds about this point."""
        widths = np.array([self._own_width(centre, k) for k in range(2)])
        for k in np.flatnonzero(np.isnan(widths) & np.isfinite(widths[::-1])).tolist():
            widths[k] = self._fed_width(centre, k, widths[1 - k])
        return np.fmin(np.where(widths > 0, widths, 1.0), np.diff(self.walls)[:, 0] / 4)

    def _along(self, centre: Array, index: int) -> Array:
        """Points at every scale, to the two sides along one axis."""
        return centre[:, None, None] + np.eye(2)[index, :, None, None] * np.outer([-1, 1], _SCALES)

    def _own_width(self, centre: Array, index: int) -> float:
        """At which the flow along an axis has outweighed that coordinate's own noise, or NaN."""
        w, walls = self._along(centre, index), self.walls[index]
        rows, line = self.rows(w), w[index]
        pull = np.cumsum(np.diff(line, prepend=centre[index]) * rows[VELOCITY + index], axis=1)
        # Next to a wall the pull is singular, and says nothing of the law's width.
        is_clear = np.abs(line[..., None] - walls).min(axis=-1) > 2 * _SCALES
        ends = (np.abs(pull) > rows[DIFFUSIVITY + index]) & is_clear
        if not rows[DIFFUSIVITY + index, :, 0].any():
            return math.nan
        return _first_scale(ends | (line < walls[0]) | (line > walls[1]))

    def _fed_width(self, centre: Array, index: int, other: float) -> float:
        """At which a coordinate that the other one pushes is held, by its drift or the other's."""
        across = centre[:, None] + np.eye(2)[1 - index, :, None] * other * [-1, 0, 1]
        u = self.rows(across)[VELOCITY : VELOCITY + 2]
        push = np.ptp(u[index]) / 2
        pulls = np.abs(
            self.rows(self._along(centre, index))[VELOCITY : VELOCITY + 2] - u[:, 1, None, None]
        )
        return _first_scale((pulls[index] > push) | (pulls[1 - index] * _SCALES > push * other))

    def covariance(self, centre: Array) -> Array | None:
        """Of the linear flow that is like this one about a point. None if that holds no law."""
        steps = np.diag(self.widths(centre))
        above, below = (self.rows(centre[:, None] + sign * steps) for sign in (1, -1))
        jacobian = (above - below)[VELOCITY : VELOCITY + 2] / (2 * np.diag(steps))
        trace, determinant = np.trace(jacobian), np.linalg.det(jacobian)
        if not (trace < 0 and determinant > 0):
            return None
        tensor = self.rows(centre[:, None])[[[DIFFUSIVITY, CROSS], [CROSS, DIFFUSIVITY + 1]], 0]
        turned = jacobian - trace * np.eye(2)  # Lyapunov's equation has a closed form in the plane
        return np.asarray(-(tensor + turned @ tensor @ turned.T / determinant) / trace)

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


def _first_scale(ends: Mask) -> float:
    """By which both sides have ended."""
    both = np.logical_or.accumulate(ends, axis=1).all(axis=0)
    return float(_SCALES[np.argmax(both)]) if both.any() else math.nan


@compiled
def _rows(handle: ModelHandle, w: Array) -> Array:
    return coefficients_at(handle, w, 0.0)
