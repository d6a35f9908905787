"""Log transition densities from the series, each with its own order and error estimate.

All steps are tried at a low order. Those whose error is falling fast enough go on to higher ones,
and the rest are left for the caller's solver.
"""

import math

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import compiled
from fpgen.runtime.base.lane_memory import read, write
from fpgen.runtime.base.lanes import LANES, if_less, splat
from fpgen.runtime.base.threads import run_blocks
from fpgen.runtime.ratio.series.enclosure import CLEAR
from fpgen.runtime.ratio.series.estimate import (
    error_of,
    findings,
    new_scratch,
    rounding_error,
    start_clock,
)
from fpgen.runtime.ratio.series.expansion import SeriesPlan, expand, new_expansion
from fpgen.runtime.ratio.series.frame import end_of_path
from fpgen.runtime.ratio.series.linear import linear_sde
from fpgen.runtime.ratio.series.model import SeriesModel
from fpgen.runtime.ratio.series.monomials import fill_powers, set_term, term, value_of, work_of

_ORDERS = (4, 8, 12, 18, 26)
"""Each costs several times the one before, so those that fail waste little."""
_MOST_WORK_IN_A_STEP = 2e7
"""In the units of `work_of`. It keeps the table of products to a few megabytes."""
_WORK_IN_A_BLOCK = 4e6
"""A few milliseconds: a thread's share at a time."""
_NEAREST_RADIUS = 1.1
"""The bridge strays about half a deviation, so its high moments are below the powers of this."""
_TAIL_DEPTH = 18.0
"""This far below its peak, the density is beyond the quantiles at which `tol` becomes relative."""
_UNSEEN = 0.01
"""The chance of touching a wall or a kink that a step may ignore, as a share of `tol`."""


def log_densities(
    model: SeriesModel,
    x0: Array,
    x1: Array,
    t0: Array,
    t: Array,
    tol: float,
    most_work: float = math.inf,
) -> Array:
    """For rows of steps, with NaN for those that the series cannot take within `tol`.

    No order above the first is tried if it would take `most_work`, for a solver is then cheaper.
    """
    result, dimension = np.full(t.size, np.nan), model.dimension
    if not t.size:
        return result
    u0 = model.coordinates(x0.reshape(-1, dimension).T)[0]
    u1, log_volume = model.coordinates(x1.reshape(-1, dimension).T)
    if (linear := linear_sde(model.tape)) is not None:
        values, errors = linear.logpdf(u0, u1, t - t0)
        values -= log_volume
        is_sound = np.isfinite(values) & (errors <= tol * np.maximum(1.0, np.abs(values)))
        return np.where(is_sound, values, np.nan)

    steps, waiting = np.vstack([u0, u1, t0, t - t0]), np.arange(t.size)
    orders = [n for n in _ORDERS if work_of(dimension, n + 2) <= _MOST_WORK_IN_A_STEP]
    reach, before = math.sqrt(-math.log(_UNSEEN * tol) / 2), None
    for order in orders:
        if not waiting.size or (
            before and waiting.size * work_of(dimension, order + 2) > most_work
        ):
            break
        exponent, volume, errors = _solved(model.plan(order), steps, reach)
        with np.errstate(all="ignore"):
            values = exponent - np.log(volume * (2 * math.pi) ** (dimension / 2)) - log_volume
            allowed = np.where(exponent < -_TAIL_DEPTH, np.maximum(np.abs(values), 1.0), 1.0) * tol
            excess = errors / allowed
            done = (excess <= 1) & np.isfinite(values)
            result[waiting[done]] = values[done]
            rest = np.flatnonzero(~done)
            # With no terms at all, the error is about that of ignoring the whole exponent.
            last_order, last_excess = before or (0, 10 * (10 + np.abs(exponent)) / allowed)
            rate = np.log(last_excess[rest] / excess[rest]) / (order - last_order)
            rest = rest[np.log(excess[rest]) < rate * 1.5 * (orders[-1] - order)]
        steps, waiting, log_volume = steps[:, rest], waiting[rest], log_volume[rest]
        before = order, excess[rest]
    return result


def _solved(plan: SeriesPlan, steps: Array, reach: float) -> Array:
    """Rows of W at the end, det L, and the error, for rows of u0, u1, t0 and the length."""
    count = steps.shape[1]
    padded = np.empty((len(steps), count + -count % LANES))
    padded[:, :count], padded[:, count:] = steps, steps[:, -1:]
    results = np.empty((3, padded.shape[1]))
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
                gap = read(steps, at + (dimension + j) * row) - end_of_path(frame, j)
                y = y + term(frame.whitening, i, j) * gap
            set_term(scratch.end, 0, i, y)
            volume = volume * term(frame.root, i, i)
        fill_powers(plan.basis, scratch.end, scratch.powers)
        size = plan.basis.first[plan.basis.top + 1]
        write(results, at, value_of(expansion.exponent, 0, scratch.powers, size))
        write(results, at + row, volume)
        finding = findings(plan, expansion, scratch, reach)
        error = error_of(plan, expansion, scratch, _NEAREST_RADIUS)
        error = error + rounding_error(plan, frame, scratch)
        write(results, at + 2 * row, if_less(CLEAR, finding, math.inf, error))
