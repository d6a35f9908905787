"""Log transition densities from the series, and which steps are left for the caller's solver."""

import math

import numpy as np

from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.ratio.series.halves import by_halves
from fpgen.runtime.ratio.series.linear import linear_sde
from fpgen.runtime.ratio.series.model import SeriesModel
from fpgen.runtime.ratio.series.orders import in_orders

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

    `most_work` is what the caller's solver would take, in the units of `work_of`. If it is infinite
    in several dimensions, there is no solver, so the search ends at a step that is beyond hope.
    """
    if not t.size:
        return np.empty(0)
    u0 = model.coordinates(x0.reshape(-1, model.dimension).T)[0]
    u1, log_volume = model.coordinates(x1.reshape(-1, model.dimension).T)
    if (linear := linear_sde(model.tape)) is not None:
        values, errors = linear.logpdf(u0, u1, t - t0)
        values -= log_volume
        is_sound = np.isfinite(values) & (errors <= tol * np.maximum(1.0, np.abs(values)))
        return np.where(is_sound, values, np.nan)

    def allowance(which: Indices | slice, values: Array, depths: Array) -> Array:
        sizes = np.maximum(np.abs(values - log_volume[which]), 1.0)
        return tol * np.where(depths > _TAIL_DEPTH, sizes, 1.0)

    # A bridge whose ends are j and k deviations from a level touches it with the chance exp(−2jk).
    steps, reach = np.vstack([u0, u1, t0, t - t0]), math.sqrt(-math.log(_UNSEEN * tol) / 2)
    result = in_orders(model, steps, allowance, reach, most_work)
    if model.dimension > 1:  # on the line, the solver's tables are cheap
        rest = np.flatnonzero(np.isnan(result) & np.isfinite(steps).all(axis=0))
        result[rest] = by_halves(model, steps, rest, allowance, reach, most_work)
    return result - log_volume
