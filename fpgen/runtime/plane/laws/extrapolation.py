"""Estimates of the log density beyond what was solved.

Each follows the ray from the mode, by the parabola through the last stretch that is resolved.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import inlined
from fpgen.runtime.base.matrices import inverse
from fpgen.runtime.plane.laws.solution import PlaneSolution

LOG_TINY = -700.0
"""Near the log of the least float. A solved density says nothing below it."""

_POINTS_ON_A_RAY = 24
"""Enough to find where the solved part of a ray ends, and to fit a parabola before that."""
_RAYS_IN_A_QUADRANT = 48
"""About two degrees apart. No tolerance is promised where they are used."""


class Fan(NamedTuple):
    """The parabolas on a ring of rays, between which many points can be interpolated quickly."""

    mode: Array
    whitening: Array
    rays: Array
    """A row for each: the radius where it starts, and its coefficients of 1, r and r²."""


NO_FAN = Fan(np.zeros(2), np.eye(2), np.empty((0, 4)))


def extrapolated(solution: PlaneSolution, w: Array) -> Array:
    if math.isinf(solution.log_floor):
        return np.fmax(solution.fine.log_density(w), LOG_TINY)
    reach, outer, slope, bend = _parabolas(solution, w - solution.fine.mode[:, None], 1.0)
    beyond = np.minimum(4 * (1 / reach - 1), 1e150)
    return outer + beyond * (slope + 0.5 * bend * beyond)


def fan_of(solution: PlaneSolution) -> Fan:
    if math.isinf(solution.log_floor):
        return NO_FAN
    try:
        root = np.linalg.cholesky(solution.fine.spread[1])
    except np.linalg.LinAlgError:  # so thin a law has no rays, and each point is extrapolated alone
        return NO_FAN
    # The angle is measured along a diamond, which takes no trigonometry.
    turns = np.linspace(-2, 2, 4 * _RAYS_IN_A_QUADRANT + 1)
    directions = np.array([1 - np.abs(turns), np.sign(turns) * (1 - np.abs(1 - np.abs(turns)))])
    offsets = root @ (directions / np.hypot(*directions))
    reach, outer, slope, bend = _parabolas(solution, offsets, math.inf)
    terms = outer - 4 * slope + 8 * bend, (4 * slope - 16 * bend) / reach, 8 * bend / reach**2
    return Fan(solution.fine.mode, inverse(root), np.stack([reach, *terms], axis=1))


@inlined
def on_fan(fan: Fan, first: float, second: float) -> float:
    """NaN for a point that does not lie beyond the rays' starts."""
    first, second = first - fan.mode[0], second - fan.mode[1]
    x, y = fan.whitening[0, 0] * first, fan.whitening[1, 0] * first + fan.whitening[1, 1] * second
    radius, rays = math.sqrt(x * x + y * y), fan.rays
    if not (rays.size and 0.0 < radius < 1e100):
        return math.nan
    place = (2.0 + math.copysign(1.0 - x / (abs(x) + abs(y)), y)) * _RAYS_IN_A_QUADRANT
    k = min(int(place), 4 * _RAYS_IN_A_QUADRANT - 1)
    if not radius > max(rays[k, 0], rays[k + 1, 0]):
        return math.nan
    before = rays[k, 1] + radius * (rays[k, 2] + radius * rays[k, 3])
    after = rays[k + 1, 1] + radius * (rays[k + 1, 2] + radius * rays[k + 1, 3])
    return before + (place - k) * (after - before)


def _parabolas(solution: PlaneSolution, offsets: Array, furthest: float) -> tuple[Array, ...]:
    """The multiple of each offset up to which its ray is resolved, and the value there.

    Then come the first two differences, over a quarter of that reach.
    """
    surface = solution.fine
    mode, window = surface.mode[:, None], surface.window
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        exits = np.abs((np.where(offsets > 0, window[:, 1:], window[:, :1]) - mode) / offsets)
    exits = np.minimum(exits.min(axis=0), furthest)

    def along(shares: Array) -> Array:
        places = mode[:, None] + offsets[:, None] * shares
        return surface.log_density(places.reshape(2, -1)).reshape(shares.shape)

    shares = np.linspace(0.01, 0.99, _POINTS_ON_A_RAY)[:, None] * exits
    reach = np.where(along(shares) > solution.log_floor, shares, shares[0]).max(axis=0)
    inner, middle, outer = np.fmax(
        along(np.array([[0.5], [0.75], [1.0]]) * reach), solution.log_floor - 4
    )
    slope = np.minimum(1.5 * outer - 2 * middle + 0.5 * inner, 0.0)
    return reach, outer, slope, np.minimum(outer - 2 * middle + inner, 0.0)
