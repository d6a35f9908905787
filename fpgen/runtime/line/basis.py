"""Polynomials on the reference panel [-1, 1].

The log density lives on the Gauss-Lobatto NODES, and coefficients and fluxes on the Gauss POINTS
between them. No coefficient is then evaluated on a panel's edge, where it may jump, and a
stationary law has exactly zero flux.

A matrix named A_TO_B takes values on A to values on B. SLOPE_AT_POINTS differentiates values on the
nodes, and POINT_SLOPE_AT_… values on the points. INTEGRAL_TO_… integrates those from -1.
"""

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import inlined
from fpgen.runtime.base.matrices import inverse

DEGREE = 10
"""High, so that a handful of panels hold a whole law. Several kernels need it to be even."""
SIZE = DEGREE + 1

POINTS, POINT_WEIGHTS = legendre.leggauss(DEGREE)
_top = legendre.Legendre.basis(DEGREE)
_inner = np.real(_top.deriv().roots()).copy()  # from numpy 2.5, even real roots are complex
_inner -= _top.deriv()(_inner) / _top.deriv(2)(_inner)
NODES: Array = np.concatenate([[-1.0], (_inner - _inner[::-1]) / 2, [1.0]])
NODE_WEIGHTS = 2 / (DEGREE * SIZE * _top(NODES) ** 2)
END_LIFT = DEGREE * SIZE / 2
"""One over an end node's weight: what a flux through an edge adds to the rate there."""

NODES_TO_MODES = inverse(legendre.legvander(NODES, DEGREE))
_points_to_modes = inverse(legendre.legvander(POINTS, DEGREE - 1))


def _values(modes: ArrayLike, where: ArrayLike) -> Array:
    return np.ascontiguousarray(legendre.legval(np.asarray(where), np.asarray(modes)).T)


NODES_TO_POINTS = _values(NODES_TO_MODES, POINTS)
POINTS_TO_NODES = _values(_points_to_modes, NODES)
SLOPE_AT_POINTS = _values(legendre.legder(NODES_TO_MODES), POINTS)
POINT_SLOPE_AT_NODES = _values(legendre.legder(_points_to_modes), NODES)
POINT_SLOPE_AT_POINTS = _values(legendre.legder(_points_to_modes), POINTS)
INTEGRAL_TO_NODES = _values(legendre.legint(_points_to_modes, lbnd=-1), NODES)
INTEGRAL_TO_POINTS = _values(legendre.legint(_points_to_modes, lbnd=-1), POINTS)
NODES_TO_POWERS = inverse(np.vander(NODES, increasing=True))

DIVERGENCE = np.ascontiguousarray(-SLOPE_AT_POINTS.T * POINT_WEIGHTS / NODE_WEIGHTS[:, None])
"""The weak derivative of a flux that is zero on both edges, from points to nodes."""
SLOPE_OF_DIVERGENCE = SLOPE_AT_POINTS @ DIVERGENCE

EXTRAPOLATE = np.array(
    [
        np.cumsum(_points_to_modes * (sign ** np.arange(DEGREE))[:, None], axis=0)
        for sign in (-1.0, 1.0)
    ]
)
"""`[side, degree]`: the value on an edge of the best fit of that degree through the points."""

BARYCENTRIC = _top(NODES) ** -1.0
"""The weights of the barycentric formula (Berrut and Trefethen, 2004, SIAM Review 46)."""

SECOND_MODE, THIRD_MODE = 0.25, 0.03
"""What the modes below the highest count for in an error estimate. The highest alone may vanish by
symmetry or by chance."""


@inlined
def interpolation_weights(position: float, weights: Array) -> None:
    """What each node's value counts for at `position`."""
    total = 0.0
    for i in range(SIZE):
        gap = position - NODES[i]
        weights[i] = BARYCENTRIC[i] / (gap if gap != 0.0 else 1e-150)
        total += weights[i]
    for i in range(SIZE):
        weights[i] /= total


@inlined
def highest_modes(values: Array) -> float:
    """Of the polynomial through values on the nodes: a measure of what it leaves out."""
    highest, second, third = 0.0, 0.0, 0.0
    for i in range(1, SIZE):
        highest += NODES_TO_MODES[DEGREE, i] * (values[i] - values[0])
        second += NODES_TO_MODES[DEGREE - 1, i] * (values[i] - values[0])
        third += NODES_TO_MODES[DEGREE - 2, i] * (values[i] - values[0])
    return max(abs(highest), SECOND_MODE * abs(second), THIRD_MODE * abs(third))
