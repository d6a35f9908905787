"""A baseline in numba: the double well's cdf by Crank-Nicolson, with Richardson extrapolation.

It is given what fpgen must find out: a window that holds the mass, and a grid that is fine enough.
"""

import numba
import numpy as np
from stepping import START

_EDGE = 3.0
_STENCIL = 10
_fast = numba.njit(fastmath=True, error_model="numpy", cache=True)


@_fast
def extrapolated_cdf(points: np.ndarray, cells: int, levels: int) -> np.ndarray:
    """`cells` is a multiple of 12, so that the start is a node. Each level halves both steps."""
    table = np.empty((levels, points.size))
    for level in range(levels):
        table[level] = _interpolate(_solve(cells << level), points)
    for order in range(1, levels):
        for level in range(levels - order):
            table[level] = table[level + 1] + (table[level + 1] - table[level]) / (4**order - 1)
    return table[0]


@_fast
def _solve(cells: int) -> np.ndarray:
    """F_t = F_xx / 2 - (x - x³) F_x, from a unit jump."""
    # With this many steps the jump's ringing dies without a damped start, whose odd powers of the
    # step would spoil the extrapolation.
    steps = cells // 2
    dx, dt = 2 * _EDGE / cells, 1 / steps
    x = np.linspace(-_EDGE, _EDGE, cells + 1)
    cdf = np.minimum(np.maximum(0.5 + np.rint((x - START) / dx), 0.0), 1.0)
    spread, carry = dt / (4 * dx**2), dt * (x - x**3) / (4 * dx)
    below, above, inverse = spread + carry, spread - carry, np.zeros(cells + 1)
    for i in range(1, cells):
        inverse[i] = 1 / (1 + 2 * spread - below[i] * above[i - 1] * inverse[i - 1])
    below *= inverse
    above *= inverse
    swept = np.zeros(cells + 1)
    for _ in range(steps):
        # An implicit half step, continued in a straight line, is a whole Crank-Nicolson step.
        value = 0.0
        for i in range(1, cells):
            value = swept[i] = cdf[i] * inverse[i] + below[i] * value
        value = 1.0
        for i in range(cells - 1, 0, -1):
            value = swept[i] + above[i] * value
            cdf[i] = 2 * value - cdf[i]
    return cdf


@_fast
def _interpolate(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    found = np.zeros(points.size)
    for k, point in enumerate(points):
        place = (point + _EDGE) / (2 * _EDGE) * (values.size - 1)
        first = min(max(int(place) + 1 - _STENCIL // 2, 0), values.size - _STENCIL)
        for i in range(first, first + _STENCIL):
            top = bottom = 1.0
            for j in range(first, first + _STENCIL):
                if j != i:
                    top *= place - j
                    bottom *= i - j
            found[k] += values[i] * top / bottom
    return found
