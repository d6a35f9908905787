"""The coordinates w in which a law is solved: each state's own axis v, and then one shear.

One coordinate that has no wall may be sheared along the other, by a multiple of the other's v or
of the other's state. That keeps areas and walls as they are, and can remove the correlation of the
noises: the first kind for correlated Brownian or geometric motions, the second for Heston's model.
With a single noise it may follow any curve. `shear.py` chooses.
"""

from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare
from fpgen.runtime.plane.model.axis import Axis, coordinate, located, states_at

CURVE_DEGREE = 6
"""High enough that spectral methods do not feel the joints."""


class Coordinates(NamedTuple):
    """v[sheared] = w[sheared] + by_axis·v[other] + by_state·x[other] + curve(v[other]), and
    v[other] = w[other]."""

    axes: tuple[Axis, Axis]
    sheared: int = 1
    by_axis: float = 0.0
    by_state: float = 0.0
    curve: Array = np.empty((0, CURVE_DEGREE + 2))
    """A row for each piece: a knot, and the Taylor coefficients there. The outer two are lines."""

    @property
    def has_shear(self) -> bool:
        return bool(self.by_axis or self.by_state or self.curve.size)


@bare
def on_curve(curve: Array, v: float) -> tuple[float, float, float]:
    """Its value, and its first two derivatives."""
    row, span = 0, len(curve)
    while span > 1:
        row += span // 2 * (curve[row + span // 2, 0] <= v)
        span -= span // 2
    gap, value, slope, bend = v - curve[row, 0], 0.0, 0.0, 0.0
    for column in range(CURVE_DEGREE + 1, 0, -1):
        bend = bend * gap + 2 * slope
        slope = slope * gap + value
        value = value * gap + curve[row, column]
    return value, slope, bend


def _curve_values(curve: Array, v: Array) -> Array:
    rows = curve[np.searchsorted(curve[1:, 0], v, side="right")]
    terms = np.moveaxis(rows[..., 1:], -1, 0)
    return np.asarray(np.polynomial.polynomial.polyval(v - rows[..., 0], terms, tensor=False))


# Below, w and v have the coordinate on their first axis, and states have it on their last.


def unsheared(coordinates: Coordinates, w: Array) -> Array:
    """v."""
    return _slid(coordinates, w, 1.0)


def sheared(coordinates: Coordinates, v: Array) -> Array:
    """w."""
    return _slid(coordinates, v, -1.0)


def to_states(coordinates: Coordinates, w: Array) -> Array:
    v = unsheared(coordinates, w)
    x = np.stack([states_at(coordinates.axes[k], v[k].ravel()) for k in range(2)], axis=-1)
    return x.reshape(*w.shape[1:], 2)


def from_states(coordinates: Coordinates, x: Array) -> Array:
    v = np.array([coordinate(coordinates.axes[k], x[..., k]) for k in range(2)])
    return sheared(coordinates, v)


def log_area(coordinates: Coordinates, w: Array) -> Array:
    """The log of the area in the states for a unit of area in w."""
    first, second = map(located, coordinates.axes, unsheared(coordinates, w))
    with np.errstate(divide="ignore"):
        return np.log(first.stretch) + np.log(second.stretch)


def converted(w: Array, source: Coordinates, target: Coordinates) -> tuple[Array, Array | float]:
    """The same points in other coordinates, and the log of their area there for a unit here."""
    if source is target:
        return w, 0.0
    v, gain = np.array(unsheared(source, w)), np.zeros(w.shape[1:])
    with np.errstate(all="ignore"):
        for k, (old, new) in enumerate(zip(source.axes, target.axes, strict=True)):
            if old != new:
                place = located(old, v[k])
                v[k] = coordinate(new, place.x)
                gain += np.log(place.stretch / located(new, v[k]).stretch)
    return sheared(target, v), gain


def _slid(coordinates: Coordinates, points: Array, sign: float) -> Array:
    if not coordinates.has_shear:
        return points
    axes, index, by_axis, by_state, curve = coordinates
    moved, other = np.array(points, dtype=np.float64), points[1 - index]
    if by_axis:
        moved[index] += sign * by_axis * other
    if by_state:
        moved[index] += sign * by_state * located(axes[1 - index], other).x
    if curve.size:
        moved[index] += sign * _curve_values(curve, moved[1 - index])
    return moved
