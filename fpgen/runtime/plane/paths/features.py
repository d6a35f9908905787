"""The fewest substeps at which paths feel every narrow feature of the coefficients.

A pilot compares two runs, and both would step over a bump that is much narrower than a substep's
reach. Yet such a bump can be a barrier that turns half of the paths back. A steep rise is no such
danger: the paths see both of its sides, and the pilot measures what it does.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.model.variation import Variation
from fpgen.runtime.plane.model.handle import ModelHandle, coefficients_of, lattice_on

_FIRST_CELLS = 8
"""Along each axis of the region, so that a bound on the noise in a cell means something."""
_SAMPLES = 4
"""Along each axis of a cell, once the cells hide nothing."""
_MOST_CLOCKS = 16
"""At which the features are measured. The cells were found from all the times between."""
_FELT = 1 / 8
"""Of a substep's reach. Enough paths land on a feature this wide for the pilot to measure it."""
_SHARE_OF_TOL = 0.3
"""The most that a narrower feature may change a log density."""


def substeps_for_features(
    variation: Variation,
    handle: ModelHandle,
    breaks: Sequence[Array],
    region: Array,
    knots: Array,
    tol: float,
) -> float:
    """`region` has the least and the greatest v on each axis. Infinite if no count will do."""
    first = [
        np.union1d(np.linspace(lo, hi, _FIRST_CELLS + 1), kinks[(kinks > lo) & (kinks < hi)])
        for (lo, hi), kinks in zip(region, breaks, strict=True)
    ]
    lines = variation.refined(
        [*first, knots], functools.partial(lattice_on, handle.coordinates), 2 * _SAMPLES, tol
    )
    if lines is None:
        return math.inf
    length = float(knots[-1] - knots[0])
    count = float(length / np.diff(lines[2]).min()) if lines[2].size > knots.size else 0.0
    points = [_subdivided(line) for line in lines[:2]]
    w, middles = np.array(np.meshgrid(*points, indexing="ij")), (lines[2][1:] + lines[2][:-1]) / 2
    for clock in middles[:: -(-middles.size // _MOST_CLOCKS)].tolist():
        drift, diffusivity, _ = coefficients_of(handle, w, clock)
        for axis in (axis for axis in range(2) if lines[axis].size > _FIRST_CELLS + 1):
            drifts, spreads = np.moveaxis(np.array([drift, diffusivity]), 2 + axis, -1)
            count = max(count, _count_along(lines[axis], drifts, spreads, axis, length, tol))
    return count


def _count_along(
    line: Array, drift: Array, diffusivity: Array, axis: int, length: float, tol: float
) -> float:
    """The coefficients are `[coordinate, line, point]`, at the `_subdivided` line of this axis."""
    v, widths = _subdivided(line), np.repeat(np.diff(line) / _SAMPLES, _SAMPLES)
    # Where a cell was cut. Elsewhere the coefficients are smooth on the scale of the region.
    is_fine = widths < 0.75 * np.ptp(line) / (_FIRST_CELLS * _SAMPLES)
    spread, speed = (np.nanmax(np.abs(each[axis][:, is_fine])) for each in (diffusivity, drift))
    speed = min(speed, float(np.nanmedian(np.abs(drift[axis]))))  # not the feature's own
    least = np.nanmedian(diffusivity, axis=(1, 2))[:, None, None]
    count = 2.0
    while True:
        reach = _FELT * (math.sqrt(2 * spread * length / count) + speed * length / count)
        with np.errstate(all="ignore"):
            # As in `missed_in`: an unseen drift counts by its integral, and a noise by its share.
            barrier = np.nan_to_num(_overshoot(v, drift, reach) / least) * widths
            noise = np.nan_to_num(_overshoot(v, diffusivity, reach) / least) * widths / reach
        if (
            not (barrier + noise)[..., is_fine & (widths < reach)].sum(-1).max()
            > _SHARE_OF_TOL * tol
        ):
            return count
        count *= 2


def _overshoot(v: Array, values: Array, reach: float) -> Array:
    """How far each value lies outside the range of the nearest two that are `reach` away."""
    before = values[..., (np.searchsorted(v, v - reach) - 1).clip(min=0)]
    after = values[..., np.searchsorted(v, v + reach).clip(max=v.size - 1)]
    return np.abs(values - np.clip(values, np.minimum(before, after), np.maximum(before, after)))


def _subdivided(line: Array) -> Array:
    shares = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    return (line[:-1, None] + np.diff(line)[:, None] * shares).ravel()
