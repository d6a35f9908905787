"""Adaptive quadrature of a vectorised function, which may have kinks and jumps.

Each piece is summed by a Gauss-Lobatto rule of 7 points (order 12), whole and in halves, and is
halved until the two agree. The rule holds its ends, so no jump can hide beside an edge.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fpgen.errors import InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.user_functions import values_at

_INNER = [math.sqrt((5 + sign * 2 * math.sqrt(5 / 3)) / 11) for sign in (-1, 1)]
_NODES = np.array([-1.0, -_INNER[1], -_INNER[0], 0.0, *_INNER, 1.0])
LOBATTO_SHARES = (1 + _NODES) / 2
LOBATTO_WEIGHTS = 1 / (42 * legendre.Legendre.basis(6)(_NODES) ** 2)
"""The rule on [0, 1]. Its nodes are in closed form, so that LAPACK has no part in them."""
_MOST_HALVINGS = 60
"""By then a piece is as short as floats allow."""
_MOST_PIECES = 500_000
"""Bounds the memory that an integrand takes which is rough everywhere."""
_RIMS_IN_DOUBT = 100.0
"""A payoff is larger on the rim than on average, and this allows for a hundred times."""


class Pieces(NamedTuple):
    """An integral, piece by piece and in no order."""

    centres: Array
    parts: Array
    error: float


def integrate(integrand: Callable[[Array], Array], edges: Array, tol: float) -> Pieces:
    """From the first edge to the last. `tol` is a share of the integral of the absolute value.

    A feature that lies between the first points is missed, so `edges` should be close.
    """

    def rule(left: Array, right: Array) -> Array:
        points = left[:, None] + (right - left)[:, None] * LOBATTO_SHARES
        values = integrand(points.ravel()).reshape(points.shape)
        return (right - left) * (values @ LOBATTO_WEIGHTS)

    left, right = edges[:-1], edges[1:]
    whole, centres, parts, error, size = rule(left, right), [], [], 0.0, 0.0
    for halvings in range(_MOST_HALVINGS + 1):
        middle = (left + right) / 2
        first, second = rule(left, middle), rule(middle, right)
        sums = first + second
        misses = np.abs(sums - whole)
        # Each round may spend a share of the tolerance. A jump takes some 20 rounds.
        rough = misses > tol * (size + np.abs(sums).sum()) / (_MOST_HALVINGS * left.size)
        rough &= halvings < _MOST_HALVINGS and left.size < _MOST_PIECES
        centres.append(middle[~rough])
        parts.append(sums[~rough])
        error, size = error + misses[~rough].sum(), size + np.abs(parts[-1]).sum()
        if not rough.any():
            break
        left, right = np.append(left[rough], middle[rough]), np.append(middle[rough], right[rough])
        whole = np.append(first[rough], second[rough])
    return Pieces(np.concatenate(centres), np.concatenate(parts), float(error))


def rim_tolerance(tol: float, rim: float, reach: float) -> float:
    """The error allowed to the mean of f, as a share of the mean of abs(f).

    `rim` is the outermost mass, which is known only roughly, and `reach` is the mass on which f is
    not zero. An option far out of the money pays only near the rim, so its price has no relative
    accuracy. It is still known to within the rim's mass times the average payment.
    """
    return max(tol, _RIMS_IN_DOUBT * rim / reach) if reach else tol


def as_integrand(f: Any) -> Callable[[Array], Array]:
    """The user's function of rows of states, checked at each call."""
    if not callable(f):
        raise InputError(f"f={f!r} is not a function. Pass one such as lambda x: x**2.")

    def checked(x: Array) -> Array:
        values = values_at("f", f, x)
        if math.isnan(values.max(initial=0.0)):
            raise InputError(
                f"f is not a number at {x[np.isnan(values)][0].tolist()}, where the law has mass. "
                "Pass a function that is defined on the whole domain."
            )
        return values

    return checked
