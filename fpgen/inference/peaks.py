"""Finds where a user's likelihood lies, with no knowledge of its units or its shape."""

from collections.abc import Callable

import numpy as np

from fpgen.errors import InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.hidden.evidence import PLAUSIBLE_DEPTH, Peaks

_DISTANCES = np.geomspace(1e-14, 1e14, 400)
"""About a sixth apart, which is close enough to size a mesh."""
_ZOOMS, _ZOOM_POINTS = 3, 201
"""Each narrows the range a hundredfold, which places a peak to about 1e-7 of its distance."""
_ONE_SD, _TWO_SD = 0.5, 2.0
"""How far a normal likelihood has fallen at those distances."""


def located_peaks(
    logpdf: Callable[[float, Array], Array], values: Array, domain: tuple[float, float]
) -> Peaks:
    return Peaks(*np.transpose([_peak(logpdf, value, domain) for value in values.tolist()]))


def _peak(
    logpdf: Callable[[float, Array], Array], value: float, domain: tuple[float, float]
) -> tuple[float, float, float, float]:
    def logs_at(x: Array) -> Array:
        # A formula may overflow at a state that no path comes near.
        return np.nan_to_num(logpdf(value, x), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def around(*origins: float) -> Array:
        x = np.unique(np.add.outer(origins, np.r_[-_DISTANCES, 0.0, _DISTANCES]))
        return x[(x > domain[0]) & (x < domain[1])]

    x = around(0.0, value, *domain)
    logs = logs_at(x)
    if logs.max() == -np.inf:
        raise InputError(
            f"logpdf({value:g}, x) is -inf or NaN at all of {x.size} states tried across the "
            "model's domain. Check that value, or give its density tails that reach further."
        )
    # A second peak may be too sharp for these points to show its height, so each one counts.
    rises = (logs[1:-1] > logs[:-2] + 1e-6) & (logs[1:-1] > logs[2:] + 1e-6)
    tops = np.flatnonzero(rises) + 1
    # Of many equal peaks, or on a plateau, the point nearest to zero stands for all.
    level = np.flatnonzero(logs >= logs.max() - _ONE_SD)
    best, near = int(level[np.argmin(np.abs(x[level]))]), x
    for _ in range(_ZOOMS):
        near = np.linspace(near[max(best - 1, 0)], near[min(best + 1, near.size - 1)], _ZOOM_POINTS)
        best = int(np.argmax(heights := logs_at(near)))
    centre, top = float(near[best]), max(heights[best], logs.max())
    if heights[best] < top - _TWO_SD:  # it is too narrow for the first zoom to find again
        centre = float(x[np.argmax(logs)])
    near = around(centre)
    with np.errstate(invalid="ignore"):
        falls, plausible = top - logs_at(near), np.flatnonzero(~(top - logs > PLAUSIBLE_DEPTH))
    sides = [(near[side], falls[side]) for side in (near > centre, near < centre)]
    sides[1] = sides[1][0][::-1], sides[1][1][::-1]
    widths = [
        abs(points[np.argmax(fall > _TWO_SD)] - centre) / 2
        for points, fall in sides
        if (fall > _TWO_SD).any()
    ]
    padded = np.r_[domain[0], x, domain[1]]
    held = np.r_[plausible, tops, np.searchsorted(x, centre).clip(0, x.size - 1)]
    lowest, highest = padded[max(held.min() - 1, 0)], padded[min(held.max() + 3, x.size + 1)]
    return centre, min(widths, default=_DISTANCES[-1]), lowest, highest
