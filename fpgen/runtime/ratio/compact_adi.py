"""The paper's scheme in the plane: Karaa's compact ADI for V, on a grid that the user chooses.

The paper multiplies the two directions' operators as if they commuted, which costs two orders
once a coefficient depends on the other coordinate. Here each direction keeps its own L⁻¹A.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from fpgen.errors import AccuracyError, InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.model.kernels import Kernels
from fpgen.runtime.plane.model.bound import PlaneModel
from fpgen.runtime.ratio.fixed_grid import as_grid, step_counts
from fpgen.runtime.ratio.plane_proposal import PlaneProposal

_FEWEST_POINTS = 6
_MOST_STRETCH = 1.5

Coefficients = Callable[[float], Array]
"""At a time, on the inner points: the reaction, the two advections and the two diffusions."""


def ratio_on_grid(
    model: PlaneModel, x0: Array, times: Array, grid: Any, steps: int | None
) -> Array:
    """V at each time and each point, with V = 1 at `times[0]` and on the edges."""
    axes = _as_axes(grid)
    counts = step_counts(times, axes[0].size * axes[1].size, steps)
    proposal = PlaneProposal(model, x0, float(times[0]))
    if model.correlation != 0:
        raise InputError(
            f"The noises of {model.name} are correlated, and the paper's compact scheme has no "
            "mixed derivative. Take the ratio from transition(x0, t).ratio(x)."
        )
    first, second = axes[0][1:-1, None], axes[1][1:-1]

    def coefficients(t: float) -> Array:
        rows = proposal.coefficients(first, second, t)[:5]
        if not np.isfinite(rows).all():
            i, j = np.argwhere(~np.isfinite(rows).all(axis=0))[0]
            raise InputError(
                f"The ratio PDE of {model.name} is not defined at the grid point "
                f"({first[i, 0]:g}, {second[j]:g}), at t={t:g}. The grid is in the proposal's "
                "variables: keep it inside the image of the target's domain."
            )
        return rows

    ratio = compact_adi(model.kernels, axes, times, counts, coefficients)
    x = proposal.to_target(np.stack(np.broadcast_arrays(first, second), axis=-1), float(times[-1]))
    if doubt := _doubt(model, x, times):
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)
    return ratio


def compact_adi(
    kernels: Kernels, axes: list[Array], times: Array, counts: list[int], coefficients: Coefficients
) -> Array:
    """Peaceman-Rachford steps, each with the coefficients of its midpoint."""
    ratio = np.ones((times.size, axes[0].size, axes[1].size))
    metrics = [_metric(axis) for axis in axes]
    current = ratio[0]
    for k, count in enumerate(counts, start=1):
        half = (times[k] - times[k - 1]) / count / 2
        for j in range(count):
            rows = _with_edges(coefficients(times[k - 1] + (2 * j + 1) * half))
            decay = -rows[0] / 2
            first = _Direction(kernels, metrics[0], rows[1], rows[3], decay)
            second = _Direction(kernels, metrics[1], rows[2].T, rows[4].T, decay.T)
            # V is constant along an edge, so the PDE itself gives each direction's term there.
            with np.errstate(all="ignore"):
                term = second.applied(current.T, -decay.T[[0, -1]]).T
                term[[0, -1]] = decay[[0, -1]]
                explicit = current - half * term
                middle = first.solved(half, explicit)
                explicit = 2 * middle - explicit
                explicit[:, [0, -1]] = 1 - half * decay[:, [0, -1]]
                current = second.solved(half, explicit.T).T
            current[[0, -1]] = current[:, [0, -1]] = 1.0
        if not np.isfinite(current).all():
            raise AccuracyError(
                f"V overflowed on this grid by t={times[k]:g}. Use a narrower grid or more steps, "
                "or take the ratio from transition(x0, t).ratio(x)."
            )
        ratio[k] = current
    return ratio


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
        size, lines = values.shape
        sums = rows[1].copy()
        sums[[0, -1]] = 1.0
        sums[:-1] += rows[0, 1:]
        sums[1:] += rows[2, :-1]
        blocks = np.zeros((size, 2, 2, lines))
        blocks[:-1, 1, 0], blocks[:-1, 0, 1] = rows[0, 1:], rows[2, :-1]
        blocks[0, 0, 0], blocks[:-1, 1, 1] = sums[0], sums[1:]
        values[[0, -1]] = on_edges
        self._kernels["factor_lines"](size - 1, 1, lines, blocks)
        self._kernels["solve_lines"](size - 1, 1, lines, blocks, values)
        return values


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


def _as_axes(grid: Any) -> list[Array]:
    listed = isinstance(grid, list | tuple) or (isinstance(grid, np.ndarray) and grid.ndim == 2)
    if not (listed and len(grid) == 2):
        raise InputError(
            "grid is not a pair of axes. Pass one array of points for each coordinate."
        )
    axes = [as_grid(axis) for axis in grid]
    for axis in axes:
        gaps = np.diff(axis)
        if axis.size < _FEWEST_POINTS or np.abs(np.diff(np.log(gaps))).max() > np.log(
            _MOST_STRETCH
        ):
            raise InputError(
                f"An axis of grid has {axis.size} points, with gaps from {gaps.min():g} to "
                f"{gaps.max():g}. The compact scheme needs at least {_FEWEST_POINTS}, with gaps "
                f"that change smoothly, by at most {_MOST_STRETCH} times. Use np.linspace."
            )
    return axes


def _doubt(model: PlaneModel, x: Array, times: Array) -> str | None:
    """Why the published scheme may not apply, though it ran."""
    if outside := int(np.isnan(x).any(axis=-1).sum()):
        return (
            f"{outside} grid points are the image of no state of the target. V has no meaning "
            "there, and may be spoilt elsewhere. The grid is in the proposal's variables: keep it "
            "inside the image of the target's domain."
        )
    evaluate, (first, second) = model.kernels.evaluate, np.moveaxis(x, -1, 0)
    switches = (
        *evaluate("first_switches", first, times[-1], model.values),
        *evaluate("second_switches", second, times[-1], model.values),
        *evaluate("oblique_switches", first, second, times[-1], model.values),
        *evaluate("time_switches", np.linspace(times[0], times[-1], 1000), model.values),
    )
    if any(switch.min() < 0 < switch.max() for switch in switches):
        return (
            f"The coefficients of {model.name} have a kink or a jump on this grid. The paper's "
            "scheme assumes smooth ones, and can be far off. Use transition(x0, t).ratio(x)."
        )
    return None
