"""The paper's scheme in the plane: Karaa's compact ADI for V, on a grid that the user chooses.

The paper multiplies the two directions' operators as if they commuted, which costs two orders
once a coefficient depends on the other coordinate. Here each direction keeps its own L⁻¹A.
"""

from collections.abc import Callable

import numpy as np

from fpgen.errors import InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.model.kernels import Kernels
from fpgen.runtime.ratio.sweeps import solve_lines

_FEWEST_POINTS = 6
"""The two edges, and enough points between them for differences of fourth order."""
_MOST_STRETCH = 1.5
"""Between neighbouring gaps. The scheme maps the axis to an even one, which needs it smooth."""

Coefficients = Callable[[float], Array]
"""The rows of the ratio PDE at a time, on the inner points."""
Stepper = Callable[[Array, float, float], Array]
"""From V on the whole grid, a time and a step: V on the inner points at that time."""


def compact_adi(kernels: Kernels, axes: list[Array], coefficients: Coefficients) -> Stepper:
    """Peaceman-Rachford steps, each with the coefficients of its midpoint."""
    metrics = [_metric(axis) for axis in axes]

    def advance(current: Array, t: float, step: float) -> Array:
        half = step / 2
        rows = _with_edges(coefficients(t - half)[:5])
        decay = -rows[0] / 2
        first = _Direction(kernels, metrics[0], rows[1], rows[3], decay)
        second = _Direction(kernels, metrics[1], rows[2].T, rows[4].T, decay.T)
        # V is constant along an edge, so the PDE itself gives each direction's term there.
        term = second.applied(current.T, -decay.T[[0, -1]]).T
        term[[0, -1]] = decay[[0, -1]]
        explicit = current - half * term
        middle = first.solved(half, explicit)
        explicit = 2 * middle - explicit
        explicit[:, [0, -1]] = 1 - half * decay[:, [0, -1]]
        return second.solved(half, explicit.T).T[1:-1, 1:-1]

    return advance


class _Direction:
    """The operator L⁻¹A along the first axis of its arrays."""

    def __init__(
        self, kernels: Kernels, metric: Array, advection: Array, diffusion: Array, decay: Array
    ) -> None:
        self._kernels, (slope, bend) = kernels, metric[:, :, None]
        alpha = diffusion / slope**2
        arrays = [
            np.ascontiguousarray(a) for a in (alpha, (alpha * bend - advection) / slope, decay)
        ]
        self._averaging, self._differencing = np.zeros((2, 3, *decay.shape))
        kernels["compact_operators"](*decay.shape, *arrays, self._averaging, self._differencing)

    def applied(self, values: Array, on_edges: Array) -> Array:
        return self._solve(self._averaging, _times(self._differencing, values), on_edges)

    def solved(self, step: float, values: Array) -> Array:
        """The u with (1 + step·L⁻¹A)·u = values, which is 1 on the edges."""
        system = self._averaging + step * self._differencing
        return self._solve(system, _times(self._averaging, values), 1.0)

    def _solve(self, rows: Array, values: Array, on_edges: Array | float) -> Array:
        diagonal = rows[1].copy()
        diagonal[[0, -1]], values[[0, -1]] = 1.0, on_edges
        return solve_lines(self._kernels, rows[0], diagonal, rows[2], values)


def _times(rows: Array, values: Array) -> Array:
    product = np.zeros(values.shape)
    lower, diagonal, upper = rows[:, 1:-1]
    product[1:-1] = lower * values[:-2] + diagonal * values[1:-1] + upper * values[2:]
    return product


def _metric(axis: Array) -> Array:
    """The first two derivatives of a grid by its index, along which the scheme is applied."""
    index = np.arange(axis.size)
    from scipy.interpolate import make_interp_spline  # slow to import, and seldom needed

    spline = make_interp_spline(index, axis - axis[0], k=5)
    return np.array([spline(index, 1), spline(index, 2)])


def _with_edges(rows: Array) -> Array:
    """By cubic extrapolation, since the coefficients may be singular on the edges themselves."""
    full = np.pad(rows, ((0, 0), (1, 1), (1, 1)))
    for view in (full.transpose(1, 0, 2), full.transpose(2, 0, 1)):
        for line in (view, view[::-1]):
            line[0] = 4 * (line[1] + line[3]) - 6 * line[2] - line[4]
            line[0, 3:] = np.maximum(line[0, 3:], line[1, 3:] / 8)
    return full


def check_axis(axis: Array) -> None:
    gaps = np.diff(axis)
    if axis.size < _FEWEST_POINTS or np.abs(np.diff(np.log(gaps))).max() > np.log(_MOST_STRETCH):
        raise InputError(
            f"An axis of grid has {axis.size} points, with gaps from {gaps.min():g} to "
            f"{gaps.max():g}. The compact scheme needs at least {_FEWEST_POINTS}, with gaps "
            f"that change smoothly, by at most {_MOST_STRETCH} times. Use np.linspace."
        )
