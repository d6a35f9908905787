"""The normal law from which the log density is marched: that of the linearised SDE.

With the drift's Jacobian J, the covariance after a short time t is ∫ (I + sJ) σσᵀ (I + sJ)ᵀ ds
over [0, t], and the mean follows the drift by the midpoint rule. The relative error is of order
√t. The covariance has full rank even where σ has not, if the drift carries the noise across, as in
Kolmogorov's example dx = v dt, dv = dW.
"""

import math

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.plane.log_form.rates import SERIES, SPARE
from fpgen.runtime.plane.model.handle import ModelHandle, coefficients_of

_BENT = 0.02
"""How far from linear the drift, and from constant the noise, may be on the box's edges, in the
law's own widths. What is neglected fades with the ratio of the times, a millionth or less."""
_MOST_TRIES = 24
"""Each takes a younger law. One that is still not normal then starts on the meshes."""
_THINNEST = 1e-7
"""A law whose correlation is within this squared of 1 lies on a line, as far as floats can tell."""
_STAR = np.array([[0, 1, -1, 0, 0, 1, -1], [0, 0, 0, 1, -1, 1, -1]], dtype=np.float64)
"""The centre, and six points around it at which the coefficients are compared with linear ones."""


def first_state(
    handle: ModelHandle,
    origin: Array,
    room: Array,
    times: tuple[float, float],
    tolerance: float,
    depth: float,
    degree: int,
) -> tuple[float, Array] | None:
    """The time that has passed and a state of `rates_of`, with edges at the given depth.

    `times` holds the clock time of the start, and the length of the first smooth stretch. There is
    no such state if the law is not normal however young it is, or does not fit within `room`.
    """
    t0, span = times
    elapsed, radius = min(0.01 * tolerance, 1e-6) * span, math.sqrt(2 * depth)
    for _ in range(_MOST_TRIES):
        with np.errstate(all="ignore"):
            centre, root, path_error = _linearised(handle, origin, t0, elapsed)
            reach = radius * np.abs(root).sum(axis=1)
            gaps = np.minimum(centre - room[:, 0], room[:, 1] - centre)
            if not (gaps > 1e-9 * np.abs(centre)).all():
                return None
            # The box needs room to grow, or its march would not be worth starting.
            excess = float(np.max(8 * reach / gaps))
            if not excess > 1:
                if not (root[0, 0] > 0 and root[1, 1] > _THINNEST * abs(root[1, 0])):
                    return None
                inverse = np.array([[root[1, 1], 0], [-root[1, 0], root[0, 0]]])
                inverse /= root[0, 0] * root[1, 1]
                box = centre[:, None] + radius * root @ _STAR
                # An error in the mean fades only as the law widens.
                shifted = np.abs(inverse @ path_error).max() * math.sqrt(elapsed / span)
                bent = _bent_by(handle, box, inverse, t0 + elapsed / 2, elapsed, radius)
                excess = float(np.max([bent / _BENT, shifted / (0.01 * tolerance)]))
        if not math.isfinite(excess):
            return None
        if excess <= 1:
            series = np.zeros((degree + SPARE,) * 2)
            series[0, 0] = math.log(depth / math.pi) - depth
            series[2, 0] = series[0, 2] = -depth / 2
            state = np.empty(SERIES + series.size)
            state[:SERIES] = *centre, *np.log(radius * np.diag(root)), root[1, 0] / root[0, 0]
            state[SERIES:] = series.ravel()
            return elapsed, state
        elapsed /= min(2 * excess, 1e3) ** 2
    return None


def _linearised(
    handle: ModelHandle, origin: Array, t0: float, elapsed: float
) -> tuple[Array, Array, Array]:
    """The mean, the Cholesky factor of the covariance, and an estimate of the mean's error."""
    clock = t0 + elapsed / 2
    early = coefficients_of(handle, origin, t0 + 0.1 * elapsed).drift
    middle = origin + early * elapsed / 2
    drift, spreads, cross = coefficients_of(handle, middle, clock)
    late = coefficients_of(handle, origin + 0.9 * elapsed * drift, t0 + 0.9 * elapsed).drift
    early = coefficients_of(handle, origin + 0.1 * elapsed * drift, t0 + 0.1 * elapsed).drift
    # Two columns of σ√t, from the coordinate that has the more noise.
    k, noise = int(spreads[1] > spreads[0]), np.zeros((2, 2))
    if spreads[k] > 0:
        noise[k, 0], noise[1 - k, 0] = np.sqrt(spreads[k]), cross / np.sqrt(spreads[k])
        rest = spreads[1 - k] - noise[1 - k, 0] ** 2
        noise[1 - k, 1] = np.sqrt(rest) if rest > 1e-14 * spreads[1 - k] else 0.0
    noise *= math.sqrt(2 * elapsed)
    pushed = coefficients_of(handle, middle[:, None] + np.hstack([noise, -noise]), clock).drift
    carried = elapsed * (pushed[:, :2] - pushed[:, 2:]) / 2
    first, second = np.hstack([noise + carried / 2, carried / math.sqrt(12)])
    width = np.sqrt(first @ first)
    along = first @ second / width if width else 0.0
    rest = second - along * first / width if width else second
    root = np.array([[width, 0.0], [along, np.sqrt(rest @ rest)]])
    rounding = 1e-14 * (np.abs(early) + np.abs(late))
    error = np.maximum(np.abs(early - 2 * drift + late) - rounding, 0.0) * elapsed
    return origin + drift * elapsed, root, error


def _bent_by(
    handle: ModelHandle, box: Array, inverse: Array, clock: float, elapsed: float, radius: float
) -> float:
    """What the linearised SDE leaves out at the points `box`. `inverse` whitens the law."""
    drift, (first, second), cross = coefficients_of(handle, box, clock)
    moved = elapsed * inverse @ (drift - drift[:, :1])
    curvature = np.abs(moved[:, 1::2] + moved[:, 2::2]).max() / 2
    # Higher powers of Jt were dropped, and its eigenvalues say how large they are.
    (a, b), (c, d) = (moved[:, 1:5:2] - moved[:, 2:5:2]) / (2 * radius)
    rate = abs(a + d) + math.sqrt(abs(a * d - b * c))
    tensor = np.array([[first, cross], [cross, second]])
    change = np.einsum("ij,jkn,lk->iln", inverse, tensor - tensor[..., :1], inverse)
    return float(np.max([curvature, rate, elapsed * np.abs(change).max()]))
