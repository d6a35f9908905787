"""Draws from a proposal of which only the density is known."""

import math
from collections.abc import Callable

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.mapping import mapping_at, points

_POINTS = 4001
"""The density then changes by a few percent from one to the next."""
_DEPTH = 36.0
"""In e-folds. What lies deeper is below rounding."""
_MOST_ZOOMS = 12
"""Each narrows the range by up to a thousandfold, which exhausts the digits of a float."""
_HEADROOM = 1.1
"""For a peak between two points."""
_NEGLIGIBLE = 1e-7
"""Of the peak. A density that is higher at the table's end has been cut short."""


class DensityTable:
    """Rejection from a staircase over the density, in a coordinate that has no finite ends.

    A density that integrates to less than one belongs to a process that can be killed on a wall.
    That share of the draws is NaN.
    """

    def __init__(
        self, logpdf: Callable[[Array], Array], domain: tuple[float, float], start: float
    ) -> None:
        lo, hi = domain
        if not lo < start < hi:
            start += math.copysign(min(hi - lo, max(abs(start), 1.0)) / 2, lo + hi - 2 * start)
        self._logpdf, self._mapping = logpdf, mapping_at(lo, hi, start)
        reach = np.geomspace(1e-30, 1e30, _POINTS // 2)
        v = np.concatenate([-reach[::-1], [0.0], reach])
        for zoom in range(_MOST_ZOOMS):
            heights = self._log_heights(v)[1]
            bulk = np.flatnonzero(heights >= heights.max() - _DEPTH)
            if zoom > 0 and bulk[-1] - bulk[0] > _POINTS // 2:
                break
            v = np.linspace(v[max(bulk[0] - 1, 0)], v[min(bulk[-1] + 1, v.size - 1)], _POINTS)

        heights = np.exp(self._log_heights(v)[1])
        self._edges, self._mass = v, float(heights.sum() * (v[1] - v[0]))
        cut = heights[[bulk[0], bulk[-1]]].max() > _NEGLIGIBLE * heights.max()
        if cut or not 0 < self._mass < 1 + 1e-6:
            raise AccuracyError(
                f"The proposal's density from {start:g} cannot be resolved: it overflows, or its "
                "mass lies within rounding of a wall. Use a proposal that is a transformed "
                'linear SDE, or method="auto".'
            )
        self._stairs = _HEADROOM * np.maximum(heights[1:], heights[:-1])

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        draws = np.full(count, np.nan)
        waiting = np.flatnonzero(generator.random(count) < self._mass)
        while waiting.size:
            cells = generator.choice(_POINTS - 1, waiting.size, p=self._stairs / self._stairs.sum())
            y, heights = self._log_heights(
                generator.uniform(self._edges[cells], self._edges[cells + 1])
            )
            kept = generator.random(waiting.size) * self._stairs[cells] < np.exp(heights)
            draws[waiting[kept]] = y[kept]
            waiting = waiting[~kept]
        return draws

    def _log_heights(self, v: Array) -> tuple[Array, Array]:
        y, _, _, stretch = points(self._mapping, v)
        with np.errstate(all="ignore"):
            heights = self._logpdf(y) + np.log(stretch)
        usable = np.isfinite(heights) & (y > self._mapping.lo) & (y < self._mapping.hi)
        return y, np.where(usable, heights, -np.inf)
