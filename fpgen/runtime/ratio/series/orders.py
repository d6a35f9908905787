"""The series of many steps, each to the lowest order that meets its tolerance.

All steps are tried at a low order. Those whose error is falling fast enough go on to higher ones.
An array of steps has a column for each, and rows of u at the start, u at the end, the clock at the
start, and the length.
"""

import math
from collections.abc import Callable

import numpy as np

from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.base.jit import compiled
from fpgen.runtime.base.lane_memory import read, write
from fpgen.runtime.base.lane_tables import set_term, term
from fpgen.runtime.base.lanes import LANES, if_less, splat
from fpgen.runtime.base.threads import run_blocks
from fpgen.runtime.ratio.series.estimate import (
    error_of,
    new_scratch,
    rounding_error,
)
from fpgen.runtime.ratio.series.expansion import SeriesPlan, expand, new_expansion
from fpgen.runtime.ratio.series.frame import on_path, start_clock
from fpgen.runtime.ratio.series.model import SeriesModel
from fpgen.runtime.ratio.series.monomials import fill_powers, value_of, work_of
from fpgen.runtime.ratio.series.reach import CLEAR, detour_gain, enclose_reach

_ORDERS = (4, 8, 12, 18, 26)
"""Each costs several times the one before, so those that fail waste little."""
_MOST_WORK_IN_A_STEP = 2e7
"""In the units of `work_of`. It keeps the table of products to a few megabytes."""
_WORK_IN_A_BLOCK = 4e6
"""A few milliseconds: a thread's share at a time."""
_NEAREST_RADIUS = 1.1
"""The bridge strays about half a deviation, so its high moments are below the powers of this."""
_HOPE = 1.5
"""A step goes on if its error would meet the tolerance by falling this many times as fast."""

Allowance = Callable[[Indices | slice, Array, Array], Array]
"""The error allowed to these steps, from their log densities and their depths below the peak."""


def in_orders(
    model: SeriesModel, steps: Array, allowance: Allowance, reach: float, most_work: float
) -> Array:
    """Log densities per unit of u, with NaN where no order meets the allowance.

    Nothing may be unseen within `reach` standard deviations. No order above the first is tried if
    it would take `most_work`.
    """
    dimension, waiting = model.dimension, np.arange(steps.shape[1])
    lowest, *higher = _ORDERS
    orders = [lowest, *(n for n in higher if work_of(dimension, n + 2) <= _MOST_WORK_IN_A_STEP)]
    result, before = np.full(waiting.size, np.nan), None
    for order in orders:
        work = waiting.size * work_of(dimension, order + 2)
        if not waiting.size or (before and work > most_work):
            break
        which = waiting if before else slice(None)
        exponent, volume, errors, gains = solved(model.plan(order), steps[:, which], reach)
        with np.errstate(all="ignore"):
            values = exponent - np.log(volume * (2 * math.pi) ** (dimension / 2))
            allowed = allowance(which, values, -exponent)
            excess = np.maximum(errors / allowed, gains)
            rest = np.flatnonzero(~((excess <= 1) & np.isfinite(values)))
            values[rest] = np.nan
            result[which], excess = values, excess[rest]
            # With no terms at all, the error is about that of ignoring the whole exponent.
            last_order, last_excess = before or (0, 10 * (10 + np.abs(exponent)) / allowed)
            rate = np.log(last_excess[rest] / excess) / (order - last_order)
            hopeful = np.log(excess) < rate * _HOPE * (orders[-1] - order)
        waiting, before = waiting[rest[hopeful]], (order, excess[hopeful])
    return result


def solved(plan: SeriesPlan, steps: Array, reach: float) -> Array:
    """Rows of W at the end, det L, the error and `detour_gain`, for an array of steps."""
    count = steps.shape[1]
    padded = np.empty((len(steps), count + -count % LANES))
    padded[:, :count], padded[:, count:] = steps, steps[:, -1:]
    results = np.empty((4, padded.shape[1]))
    size = LANES * math.ceil(
        _WORK_IN_A_BLOCK / work_of(plan.basis.dimension, plan.basis.top) / LANES
    )
    run_blocks(
        lambda k: _solve_block(plan, padded, k * size, min((k + 1) * size, count), reach, results),
        -(-count // size),
    )
    return results[:, :count]


@compiled
def _solve_block(
    plan: SeriesPlan, steps: Array, begin: int, end: int, reach: float, results: Array
) -> None:
    expansion, scratch = new_expansion(plan), new_scratch(plan)
    dimension, frame, row = plan.basis.dimension, expansion.frame, steps.shape[1]
    for at in range(begin, end, LANES):
        for i in range(dimension):
            set_term(frame.path, i, 0, read(steps, at + i * row))
        t0, length = (
            read(steps, at + 2 * dimension * row),
            read(steps, at + (2 * dimension + 1) * row),
        )
        start_clock(frame.path, t0, length)
        expand(plan, expansion)
        volume = splat(1.0)
        for i in range(dimension):
            y = splat(0.0)
            for j in range(i + 1):
                gap = read(steps, at + (dimension + j) * row) - on_path(frame, j, 1.0)
                y = y + term(frame.whitening, i, j) * gap
            set_term(scratch.end, 0, i, y)
            volume = volume * term(frame.root, i, i)
        fill_powers(plan.basis, scratch.end, scratch.powers)
        size = plan.basis.first[plan.basis.top + 1]
        write(results, at, value_of(expansion.exponent, 0, scratch.powers, size))
        write(results, at + row, volume)
        finding = enclose_reach(plan, expansion, scratch, reach)
        error = error_of(plan, expansion, scratch, splat(_NEAREST_RADIUS))
        error = error + rounding_error(plan, frame, scratch)
        write(results, at + 3 * row, detour_gain(plan, expansion, scratch, reach))
        write(results, at + 2 * row, if_less(CLEAR, finding, math.inf, error))
