"""The paper's scheme as published: Crank-Nicolson for V on a grid that the user chooses."""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from fpgen.errors import AccuracyError, InputError
from fpgen.runtime.base.arguments import MOST_VALUES, as_array, as_number
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.ratio.proposal import LineProposal

_DEFAULT_STEPS = 1_000
_MOST_STEPS = 10**7
_MOST_UPDATES = 10**10


def ratio_on_grid(
    model: LineModel, x0: float, times: Array, grid: ArrayLike, steps: int | None
) -> Array:
    """V at each of `times` and each point of `grid`, with V = 1 at `times[0]` and on both edges.

    `x0` is a state of the target, and `grid` is in the proposal's variable. The `steps` are shared
    among the intervals between the times by length, and each interval gets at least one.
    """
    grid = as_grid(grid)
    counts = step_counts(times, grid.size, steps)
    kernels, t0 = model.kernels, float(times[0])
    proposal = LineProposal(model, x0, t0)
    inner = grid[1:-1]
    supplied: Array | None = None

    def coefficients(t: float) -> Array:
        nonlocal supplied
        if supplied is None or kernels["SUPPLIED_DEPEND_ON_TIME"]:
            supplied = proposal.supplied(inner, t, t0)
        rows = np.empty((3, inner.size))
        proposal.fill_coefficients(rows, inner, supplied, t, t0)
        if not np.isfinite(rows).all():
            raise InputError(
                f"The ratio PDE of {kernels.name} is not defined at the grid point "
                f"{inner[~np.isfinite(rows).all(axis=0)][0]:g}, at t={t:g}. The grid is in the "
                "proposal's variable: keep it inside the image of the target's domain."
            )
        return rows

    ratio = np.ones((times.size, grid.size))
    current, system = np.ones(grid.size), np.empty((4, inner.size))
    before = None
    for k, count in enumerate(counts, start=1):
        step = (times[k] - times[k - 1]) / count
        for j in range(1, count + 1):
            t = times[k] - (count - j) * step
            after = coefficients(t)
            # The coefficients are infinite at the start, so the first step takes its midpoint's.
            pair = (coefficients(t - step / 2),) * 2 if before is None else (before, after)
            kernels["crank_nicolson"](inner.size, grid, current, *pair, step, *system)
            kernels["tridiagonal"](inner.size, *system)
            current[1:-1], before = system[3], after
        if not np.isfinite(current).all():
            raise AccuracyError(
                f"V overflowed on this grid by t={times[k]:g}. Use a narrower grid or more steps, "
                "or take the ratio from transition(x0, t).ratio(x)."
            )
        ratio[k] = current
    if doubt := _doubt(model, proposal, inner, times):
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)
    return ratio


def as_grid(grid: ArrayLike) -> Array:
    array = as_array("grid", grid)
    if array.ndim != 1 or array.size < 3:
        raise InputError(f"grid has the shape {array.shape}. Pass a list of three or more points.")
    if not (np.isfinite(array).all() and (np.diff(array) > 0).all()):
        raise InputError(
            "grid is not finite and strictly increasing. Pass np.unique of its points."
        )
    return np.ascontiguousarray(array)


def step_counts(times: Array, points: int, steps: int | None) -> list[int]:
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


def _doubt(model: LineModel, proposal: LineProposal, inner: Array, times: Array) -> str | None:
    """Why the published scheme may not apply, though it ran."""
    kernels, t = model.kernels, float(times[-1])
    x = proposal.to_target(inner, t)
    if np.isnan(x).any():
        return (
            f"{np.isnan(x).sum()} grid points, such as {inner[np.isnan(x)][0]:g}, are the image of "
            "no state of the target. V has no meaning there, and may be spoilt elsewhere. The grid "
            "is in the proposal's variable: keep it inside the image of the target's domain."
        )
    switches = (
        *kernels.state_switches(x, t, model.values),
        *kernels.time_switches(np.linspace(times[0], t, _DEFAULT_STEPS), model.values),
    )
    if any(switch.min() < 0 < switch.max() for switch in switches):
        return (
            f"The coefficients of {kernels.name} have a kink or a jump on this grid. The paper's "
            "scheme assumes smooth ones, and can be far off. Use transition(x0, t).ratio(x)."
        )
    return None
