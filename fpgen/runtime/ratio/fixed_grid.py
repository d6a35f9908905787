"""The paper's schemes as published: V on a grid that the user chooses, with no error control."""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fpgen.errors import AccuracyError, InputError
from fpgen.runtime.base.arguments import MOST_VALUES, as_array, as_number
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.model.bound import BoundModel
from fpgen.runtime.model.kernels import Kernels
from fpgen.runtime.ratio.compact_adi import Coefficients, Stepper, check_axis, compact_adi
from fpgen.runtime.ratio.proposal import ProposalProcess, states, switches
from fpgen.runtime.ratio.sweeps import crank_nicolson

_DEFAULT_STEPS = 1_000
"""Crank-Nicolson's error in time is then about a millionth."""
_MOST_STEPS = 10**7
"""With the next, it refuses at once what would take hours."""
_MOST_UPDATES = 10**10
_ACCURATE = "transition(x0, t).ratio(x)"
_KEEP_INSIDE = (
    "The grid is in the proposal's variable: keep it inside the image of the target's domain."
)


def ratio_on_grid(
    model: BoundModel, x0: ArrayLike, times: Array, grid: Any, steps: int | None
) -> Array:
    """V at each of `times` and each point of `grid`, with V = 1 at `times[0]` and on the edges.

    `x0` is a state of the target, and `grid` is in the proposal's variable. The `steps` are shared
    among the intervals between the times by length, and each interval gets at least one.
    """
    axes = _as_axes(grid) if model.kernels.state_shape else [_as_axis(grid)]
    shape = tuple(axis.size for axis in axes)
    counts = _step_counts(times, math.prod(shape), steps)
    proposal = ProposalProcess(model, x0, float(times[0]))
    inner = np.ix_(*(axis[1:-1] for axis in axes))
    points = np.array(np.broadcast_arrays(*inner))

    def coefficients(t: float) -> Array:
        rows = proposal.coefficients(inner, t)
        if not np.isfinite(rows).all():
            point = states(model, points)[~np.isfinite(rows).all(axis=0)][0]
            raise InputError(
                f"The ratio PDE of {model.name} is not defined at the grid point "
                f"{point.tolist()}, at t={t:g}. {_KEEP_INSIDE}"
            )
        if rows[5:].any():
            raise InputError(
                f"The noises of {model.name} are correlated, and the paper's compact scheme has no "
                f"mixed derivative. Take the ratio from {_ACCURATE}."
            )
        return rows

    scheme = _crank_nicolson if len(axes) == 1 else compact_adi
    ratio = march_from_one(scheme(model.kernels, axes, coefficients), shape, times, counts)
    if doubt := _doubt(proposal, points, times):
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)
    return ratio


def march_from_one(
    advance: Stepper, shape: tuple[int, ...], times: Array, counts: list[int]
) -> Array:
    ratio, current = np.ones((times.size, *shape)), np.ones(shape)
    inner = (slice(1, -1),) * len(shape)
    for k, count in enumerate(counts, start=1):
        step = (times[k] - times[k - 1]) / count
        with np.errstate(all="ignore"):
            for j in range(1, count + 1):
                current[inner] = advance(current, times[k] - (count - j) * step, step)
        if not np.isfinite(current).all():
            raise AccuracyError(
                f"V overflowed on this grid by t={times[k]:g}. Use a narrower grid or more steps, "
                f"or take the ratio from {_ACCURATE}."
            )
        ratio[k] = current
    return ratio


def _crank_nicolson(kernels: Kernels, axes: list[Array], coefficients: Coefficients) -> Stepper:
    before: Array | None = None

    def advance(current: Array, t: float, step: float) -> Array:
        nonlocal before
        after = coefficients(t)
        # The coefficients are infinite at the start, so the first step takes its midpoint's.
        first, last = (coefficients(t - step / 2),) * 2 if before is None else (before, after)
        before = after
        return crank_nicolson(kernels, axes[0], current, first, last, step)

    return advance


def _as_axes(grid: Any) -> list[Array]:
    listed = isinstance(grid, list | tuple) or (isinstance(grid, np.ndarray) and grid.ndim == 2)
    if not (listed and len(grid) == 2):
        raise InputError(
            "grid is not a pair of axes. Pass one array of points for each coordinate."
        )
    axes = [_as_axis(axis) for axis in grid]
    for axis in axes:
        check_axis(axis)
    return axes


def _as_axis(grid: ArrayLike) -> Array:
    array = as_array("grid", grid)
    if array.ndim != 1 or array.size < 3:
        raise InputError(f"grid has the shape {array.shape}. Pass a list of three or more points.")
    if not (np.isfinite(array).all() and (np.diff(array) > 0).all()):
        raise InputError(
            "grid is not finite and strictly increasing. Pass np.unique of its points."
        )
    return np.ascontiguousarray(array)


def _step_counts(times: Array, points: int, steps: int | None) -> list[int]:
    total = _DEFAULT_STEPS if steps is None else as_number("steps", steps)
    if not (1 <= total <= _MOST_STEPS and total == int(total)):
        raise InputError(f"steps={steps} is not a count from 1 to {_MOST_STEPS:,}. Pass one.")
    # The allowance keeps a rounding error in evenly spaced times from adding a step to each.
    counts = [max(1, math.ceil(n - 1e-6)) for n in total * np.diff(times) / (times[-1] - times[0])]
    if times.size * points > MOST_VALUES or sum(counts) * points > _MOST_UPDATES:
        raise InputError(
            f"{sum(counts):,} steps and {times.size:,} times on {points:,} points pass the "
            f"limits of {_MOST_UPDATES:.0e} updates and {MOST_VALUES:,} values. Use fewer."
        )
    return counts


def _doubt(proposal: ProposalProcess, points: Array, times: Array) -> str | None:
    """Why the published scheme may not apply, though it ran."""
    model, t = proposal.model, float(times[-1])
    x = proposal.to_target(points, t)
    if (outside := np.isnan(x).any(axis=0)).any():
        return (
            f"{outside.sum()} grid points, such as {states(model, points)[outside][0].tolist()}, "
            "are the image of no state of the target. V has no meaning there, and may be spoilt "
            f"elsewhere. {_KEEP_INSIDE}"
        )
    in_time = model.call("time_switches", np.linspace(times[0], t, _DEFAULT_STEPS))
    if any(switch.min() < 0 < switch.max() for switch in (*switches(model, x, t), *in_time)):
        return (
            f"The coefficients of {model.name} have a kink or a jump on this grid. The paper's "
            f"scheme assumes smooth ones, and can be far off. Use {_ACCURATE}."
        )
    return None
