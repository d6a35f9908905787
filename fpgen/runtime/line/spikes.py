"""Where the mass of a start distribution is, if a mesh that was fitted to its density lacks some.

A spike may hide between the points at which a density is sampled, but its mass shows in the cdf.
"""

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.distributions import Distribution
from fpgen.runtime.line.basis import POINT_WEIGHTS, POINTS

MASS_SLACK = 30.0
"""A mesh whose mass is off by more tolerances than this has missed a part of the start."""
AGAINST_A_WALL = "the start distribution piles up too closely against a wall"

_LIGHTEST_PANEL = 1e-6
"""Beyond this quantile a law is promised less, and a cdf near 1 has few digits left."""
_MOST_HALVINGS = 50
"""By then a cell is as short as floats allow."""
_MOST_CELLS = 200
"""In one round. With more, the cdf and the density disagree all over, and not at a few spikes."""


def edges_around_spikes(start: Distribution, x: Array, held: Array, tolerance: float) -> Array:
    """Points that halve the panels between `x` which hold other masses than the cdf gives them,
    until quadrature misses nothing. A light spike matters in a tail, where the panels are light."""
    given = np.diff(start.cdf(x))
    least = tolerance * np.maximum(given, _LIGHTEST_PANEL)
    is_off = np.abs(held - given) > MASS_SLACK * least
    lo, hi, least, found = x[:-1][is_off], x[1:][is_off], least[is_off], [np.empty(0)]
    for _ in range(_MOST_HALVINGS if is_off.any() else 0):
        half = (hi - lo) / 2
        with np.errstate(all="ignore"):
            density = np.exp(start.logpdf(lo[:, None] + half[:, None] * (1 + POINTS)))
            missed = np.abs(start.cdf(hi) - start.cdf(lo) - half * (density @ POINT_WEIGHTS))
        lo, hi, least = lo[missed > least], hi[missed > least], least[missed > least]
        if not 0 < lo.size <= _MOST_CELLS:
            break
        found.append((lo + hi) / 2)
        lo, hi = np.append(lo, found[-1]), np.append(found[-1], hi)
        least = np.tile(least, 2)
    return np.concatenate(found)


def is_against_a_wall(
    start: Distribution, domain: tuple[float, float], x: Array, least: float
) -> bool:
    """Whether a mass above `least` lies between a wall and the mesh with the edges `x`."""
    beyond = float(start.cdf(x[0])), float(start.sf(x[-1]))
    return any(np.isfinite(end) and mass > least for end, mass in zip(domain, beyond, strict=True))
