"""A model's coefficients across its whole domain, from its own kernel and numpy alone.

Binding a model classifies its walls from these, and so waits for none of the runtime to compile.
"""

import functools
import math

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.mapping import ARCSINH, LOG_ABOVE, LOG_BELOW, CoordinateMap, mapping_at
from fpgen.runtime.model.bound import BoundModel
from fpgen.runtime.model.walls import DEPTHS

NEAR_ZERO = np.geomspace(1e-14, 0.2, 60)
"""The whole line has no unit of length, so it is also examined this close to zero."""
FAR_OUT = 20.0
"""This many e-folds towards an end, a model shows how it behaves in the limit."""


class CoefficientScan:
    """v counts e-folds towards either end, from a fixed point in the middle of the domain."""

    def __init__(self, model: BoundModel) -> None:
        self.model, self._kernel = model, model.kernels["flux_form"]
        lo, hi = model.box[0].tolist()
        self.is_whole_line = math.isinf(lo) and math.isinf(hi)
        if self.is_whole_line:
            origin = 0.0
        elif math.isinf(hi):
            origin = lo + max(abs(lo), 1.0)
        elif math.isinf(lo):
            origin = hi - max(abs(hi), 1.0)
        else:
            origin = (lo + hi) / 2
        self.mapping = mapping_at(lo, hi, origin, 1.0)

    def states(self, v: Array) -> Array:
        return self.places(v)[0]

    def places(self, v: Array) -> Array:
        return _places(self.mapping, v)

    def flux_form(self, places: Array, clock: float) -> Array:
        """A spare row, then the slope at which nothing flows, the drift and the noise."""
        rows = np.empty((4, places.shape[1]))
        _, slope, drift, noise = rows
        self._kernel(slope.size, *places[:3], clock, self.model.values, drift, noise, slope)
        return rows

    def coefficients(self, v: Array, clock: float) -> Array:
        """Rows of the diffusivity a and the slope q in v, and of the drift and the noise."""
        return self._coefficients(self.places(v), clock)

    def across(self, clock: float) -> tuple[Array, Array]:
        """Values of v from end to end, and the `coefficients` there."""
        v, places = _end_to_end(self.mapping)
        return v, self._coefficients(places, clock)

    def _coefficients(self, places: Array, clock: float) -> Array:
        rows = self.flux_form(places, clock)
        with np.errstate(all="ignore"):
            rows[0] = 0.5 * (rows[3] / places[3]) ** 2
            rows[1] = rows[1] * places[3] + places[4]
        return rows


@functools.lru_cache(maxsize=16)
def _end_to_end(mapping: CoordinateMap) -> tuple[Array, Array]:
    """Kept, since a fit binds one domain many times."""
    inner = np.concatenate([NEAR_ZERO, DEPTHS[1:]]) if mapping.kind == ARCSINH else DEPTHS[1:]
    v = np.concatenate([-inner[::-1], [0.0], inner])
    return v, _places(mapping, v)


def _places(mapping: CoordinateMap, v: Array) -> Array:
    """Rows of x, its distances to the two ends, dx/dv, and the slope of log(dx/dv)."""
    rows = np.full((5, v.size), np.inf)
    with np.errstate(all="ignore"):
        if mapping.kind == ARCSINH:
            rows[0], rows[3] = np.sinh(v), np.cosh(v)
            rows[4] = rows[0] / rows[3]
        elif mapping.kind == LOG_BELOW:
            rows[1] = rows[3] = mapping.below * np.exp(v)
            rows[0], rows[4] = mapping.lo + rows[1], 1.0
        elif mapping.kind == LOG_ABOVE:
            rows[2] = rows[3] = mapping.above * np.exp(-v)
            rows[0], rows[4] = mapping.hi - rows[2], -1.0
        else:
            odds, length = np.exp(v), mapping.below + mapping.above
            right = 1 / (1 + odds)
            left = odds * right
            rows[1], rows[2] = length * left, length * right
            rows[0] = np.where(v < 0, mapping.lo + rows[1], mapping.hi - rows[2])
            rows[3], rows[4] = rows[1] * right, right - left
    return rows
