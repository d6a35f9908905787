"""The tridiagonal system for the fluxes at the panels' edges, once `stage.py` has condensed them.

It is the Schur complement of a stage's linear system. An inner row says that the log density is
continuous, or jumps as the noise requires. The first and last rows are the boundary conditions.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, inlined
from fpgen.runtime.base.lane_memory import get, put
from fpgen.runtime.line.basis import (
    DEGREE,
    EXTRAPOLATE,
    POINTS_TO_NODES,
)
from fpgen.runtime.line.march.workspace import (
    BASE,
    DIFFUSIVITY,
    EDGE_CORRECTIONS,
    EDGE_FLUXES,
    EDGE_RATES,
    FLUX,
    JUMP,
    PER_DIFFUSIVITY,
    POINT_EXCESS,
    RESPONSES,
    REST_SLOPE,
)

CLOSURE = np.dtype(
    [
        ("at_wall", bool),  # then the flux is constant + per_rate · the rate of ℓ at the end
        ("absorbs", bool),
        ("constant", float),
        ("per_rate", float),
        ("fit_degree", int),  # a free end extrapolates its slope by a fit of this degree,
        ("held_slope", float),  # or takes this slope if the degree is negative
    ],
    align=True,
)
Closures = NDArray[Any]
"""The boundary conditions: a CLOSURE for each side."""


@inlined
def flux_ratio(work: Array, edge: int, panels: int) -> float:
    """F before an edge over F after it. Where the density jumps, it is F·p that is continuous."""
    jump = get(work, JUMP, edge) if edge < panels else 0.0
    return math.exp(jump) if jump != 0.0 else 1.0


@bare
def join_panels(work: Array, bands: Array, step: float) -> None:
    """The inner rows of the tridiagonal system, which make the log density continuous.

    The unknown at an edge corrects the flux guessed by the panel on its right, if any.
    """
    panels, left, right = bands.shape[1] - 1, EDGE_RATES, EDGE_RATES + 3
    for k in range(panels):
        guess = get(work, EDGE_FLUXES + 1, k)
        beyond = get(work, EDGE_FLUXES, k + 1) if k + 1 < panels else guess
        put(work, EDGE_CORRECTIONS + 1, k, flux_ratio(work, k + 1, panels) * beyond - guess)
    for k in range(1, panels):
        bands[0, k] = get(work, right + 1, k - 1)
        bands[1, k] = flux_ratio(work, k, panels) * get(work, right + 2, k - 1) - get(
            work, left + 1, k
        )
        bands[2, k] = -flux_ratio(work, k + 1, panels) * get(work, left + 2, k)
        after = get(work, left, k) + get(work, left + 2, k) * get(work, EDGE_CORRECTIONS + 1, k)
        before = get(work, right + 2, k - 1) * get(work, EDGE_CORRECTIONS + 1, k - 1)
        mismatch = get(work, BASE, k) - get(work, BASE + DEGREE, k - 1) - get(work, JUMP, k)
        bands[3, k] = after - before - get(work, right, k - 1) + mismatch / step


@bare
def close_ends(work: Array, closure: Closures, bands: Array) -> None:
    """The first and last rows, which hold the boundary conditions."""
    panels = bands.shape[1] - 1
    for side in range(2):
        k, row = side * (panels - 1), EDGE_RATES + 3 * side
        per_rate, degree = closure[side].per_rate, closure[side].fit_degree
        constant = closure[side].constant + per_rate * get(work, row, k)
        per_left, per_right = per_rate * get(work, row + 1, k), per_rate * get(work, row + 2, k)
        if not closure[side].at_wall:
            # The panel's own flux, with its own slope exchanged for the fitted or the held one.
            a = get(work, DIFFUSIVITY + side * (DEGREE - 1), k)
            constant = a * closure[side].held_slope if degree < 0 else 0.0
            for j in range(DEGREE):
                own, response = POINTS_TO_NODES[side * DEGREE, j], RESPONSES + 3 * j
                exchange = a * ((EXTRAPOLATE[side, degree, j] if degree >= 0 else 0.0) - own)
                weight = own + exchange * get(work, PER_DIFFUSIVITY + j, k)
                slope = get(work, REST_SLOPE + j, k) + get(work, POINT_EXCESS + j, k)
                constant += own * get(work, FLUX + j, k) + exchange * slope
                constant += weight * get(work, response, k)
                per_left += weight * get(work, response + 1, k)
                per_right += weight * get(work, response + 2, k)
        edge = side * panels
        bands[0, edge] = -side * per_left
        bands[2, edge] = (side - 1) * per_right * flux_ratio(work, 1, panels)
        bands[1, edge] = 1.0 - (per_right if side else per_left)
        constant += per_right * get(work, EDGE_CORRECTIONS + 1, k)
        bands[3, edge] = constant - get(work, EDGE_FLUXES + side, k)
