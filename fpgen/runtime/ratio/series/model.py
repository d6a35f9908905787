"""A model as the series sees it: in coordinates that have no ends, with its formulas on a tape.

A coordinate u is the state itself on the whole line, the log of the distance to a single end, and
the logit between two. A power of the distance to a wall is then an entire function of u.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.model.bound import BoundModel
from fpgen.runtime.model.tape import NotRecordable, record, with_recordable_tables
from fpgen.runtime.ratio.series.expansion import SeriesPlan, plan_for


class SeriesModel:
    """Its states and coordinates have a row for each coordinate, in one dimension too."""

    def __init__(self, bound: BoundModel, formula: Callable[..., Sequence[Any]]) -> None:
        self.bound, self._formula, self.dimension = bound, formula, len(bound.box)
        self.tape = record(formula, self.dimension + 1)

    def coefficients(self, u: Array, t: Array) -> tuple[Array, Array]:
        """For each column of u, the vector f and the matrix A."""
        size, rows = self.dimension, np.array(np.broadcast_arrays(t, *self._formula(*u, t))[1:]).T
        return rows[:, :size], rows[:, size:].reshape(-1, size, size)

    def plan(self, order: int) -> SeriesPlan:
        # At the lowest order, following a slow flow would cost as much as the series itself.
        slow = 0.5 if order <= 4 and not self.bound.time_dependent else -1.0
        return plan_for(self.tape, np.isfinite(self.bound.box).sum(axis=1) > 0, order, slow)

    def coordinates(self, x: Array) -> tuple[Array, Array]:
        """u, and the log of the volume of states for each unit of it. Not finite on a wall."""
        u, log_volume = np.empty(x.shape), np.zeros(x.shape[1:])
        for k, (lo, hi) in enumerate(self.bound.box.tolist()):
            if math.isinf(lo) and math.isinf(hi):
                u[k] = x[k]
                continue
            with np.errstate(all="ignore"):
                below = np.log(x[k] - lo) if math.isfinite(lo) else 0.0
                above = np.log(hi - x[k]) if math.isfinite(hi) else 0.0
            u[k] = below - above
            log_volume += below + above - (math.log(hi - lo) if math.isfinite(hi - lo) else 0.0)
        return u, log_volume

    def states(self, u: Array) -> Array:
        x = np.empty(u.shape)
        with np.errstate(all="ignore"):
            for k, (lo, hi) in enumerate(self.bound.box.tolist()):
                state, _, above = _state_at(u[k], lo, hi)
                # From the nearer of two ends, which keeps the digits of the distance to it.
                x[k] = np.where(u[k] > 0, hi - above, state) if math.isfinite(hi - lo) else state
        return x


def series_model(bound: BoundModel) -> SeriesModel | None:
    """None if the module has no formulas that can be recorded."""
    kernels = bound.kernels

    def formula(*inputs: Any) -> Sequence[Any]:
        if "ratio_series" in kernels:
            return with_recordable_tables(kernels["ratio_series"])(*inputs, bound.values)
        if kernels["FORMAT"] == 2:
            return _from_format_2(bound, *inputs)
        raise NotRecordable("a module without ratio_series")

    try:
        return SeriesModel(bound, formula)
    except NotRecordable:
        return None


def _state_at(u: Any, lo: float, hi: float) -> tuple[Any, Any, Any]:
    """The state, and its distances to the two ends."""
    if math.isfinite(hi - lo):
        below, above = (hi - lo) / (1 + np.exp(-u)), (hi - lo) / (1 + np.exp(u))
        return lo + below, below, above
    if math.isfinite(lo):
        return lo + np.exp(u), np.exp(u), math.inf
    return (hi - np.exp(-u), math.inf, np.exp(-u)) if math.isfinite(hi) else (u, math.inf, math.inf)


def _from_format_2(bound: BoundModel, first: Any, second: Any, t: Any) -> list[Any]:
    """Such a module has no `ratio_series`. Its paths need one, so Itô's lemma is used here."""
    places = [
        _state_at(u, *ends) for u, ends in zip((first, second), bound.box.tolist(), strict=True)
    ]
    drifts, noises, growths = ([0.0, 0.0] for _ in range(3))
    arguments = *zip(*places, strict=True), t, bound.values, drifts, noises, growths
    bound.kernels["coefficients"].function(1, *arguments)
    stretches, bends = [], []  # dx/du, and its slope in x
    for (_, below, above), (lo, hi) in zip(places, bound.box.tolist(), strict=True):
        if math.isfinite(hi - lo):
            stretch, bend = below * above / (hi - lo), (above - below) / (hi - lo)
        else:
            stretch, bend = (
                (below, 1.0)
                if math.isfinite(lo)
                else (above, -1.0)
                if hi < math.inf
                else (1.0, 0.0)
            )
        stretches.append(stretch)
        bends.append(bend)
    scaled = [noise / stretch for noise, stretch in zip(noises, stretches, strict=True)]
    own = [noise * noise / 2 for noise in scaled]
    mixed = float(bound.call("correlation")[0]) / 2 * scaled[0] * scaled[1]
    # A coordinate's noise depends on that coordinate alone. These are the slopes of its log in u.
    slopes = [stretches[k] * growths[k] - bends[k] for k in range(2)]
    advection = [
        own[k] * (2 * slopes[k] + bends[k]) + mixed * slopes[1 - k] - drifts[k] / stretches[k]
        for k in range(2)
    ]
    return [*advection, own[0], mixed, mixed, own[1]]
