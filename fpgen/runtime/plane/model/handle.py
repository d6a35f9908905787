"""The Fokker-Planck equation of a generated module, in the solver's coordinates.

    p_t = −∂_i(b_i p) + ∂_i∂_j(D_ij p) = −∇·(u p − D∇p),    D = σσᵀ/2,    u = b − ∇·D.

The module gives b, D and ∇·D in the states. Itô's lemma carries b and D over to w. The velocity u
is carried as the flux is, so no derivative of D is needed but its divergence.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.callbacks import call
from fpgen.runtime.base.jit import bare, compiled, inlined, internal
from fpgen.runtime.model.variation import lattice_of
from fpgen.runtime.plane.model.axis import locate
from fpgen.runtime.plane.model.coordinates import Coordinates, on_curve

# The rows that the module's `fokker_planck` fills. All but CROSS come in pairs, by coordinate.
DRIFT, DIFFUSIVITY, CROSS, DIVERGENCE, OWN_SLOPE = 0, 2, 4, 5, 7
ROWS = 9
VELOCITY = DIVERGENCE
"""In w, these rows hold u."""

_CANCELLED = 1e-12
"""What a shear leaves of a coefficient, as a share of it, is rounding if it is less than this."""


class ModelHandle(NamedTuple):
    """A model as compiled code sees it."""

    kernel: int
    """The address of `fokker_planck`, or of `coefficients` in a module of format 2."""
    parameters: Array
    correlation: float
    """The constant correlation of a module of format 2. NaN for any other."""
    coordinates: Coordinates


class Coefficients(NamedTuple):
    """In w. All but `cross`, which is D_12, have the coordinate on their first axis."""

    drift: Array
    diffusivity: Array
    cross: Array


def coefficients_of(handle: ModelHandle, w: Array, clock: float) -> Coefficients:
    """`w` has the coordinate on its first axis."""
    flat = np.array(w, dtype=np.float64, order="C").reshape(2, -1)
    rows = _coefficients(handle, flat, float(clock)).reshape(ROWS, *w.shape[1:])
    return Coefficients(rows[DRIFT : DRIFT + 2], rows[DIFFUSIVITY : DIFFUSIVITY + 2], rows[CROSS])


def lattice_on(coordinates: Coordinates, first: Array, second: Array, clocks: ArrayLike) -> Array:
    """Of the cells between these values of w and these times, for a `Variation` to judge."""
    w = np.array(np.meshgrid(first, second, indexing="ij")).reshape(2, -1)
    return lattice_of(_places(coordinates, w)[:3].reshape(6, first.size, second.size), clocks)


@inlined
def tensor_rows(noise1: Any, noise2: Any, growth1: Any, growth2: Any, rho: float) -> tuple:
    """The rows from DIFFUSIVITY on, for the separate noises of a module of format 2.

    A growth is the slope of log|noise|. Python calls this on arrays, and compiled code on floats.
    """
    first, second, cross = 0.5 * noise1 * noise1, 0.5 * noise2 * noise2, 0.5 * rho * noise1 * noise2
    slope1, slope2 = 2.0 * first * growth1, 2.0 * second * growth2
    return first, second, cross, slope1 + cross * growth2, slope2 + cross * growth1, slope1, slope2


@bare
def in_states(handle: ModelHandle, places: Array, clock: float, rows: Array) -> None:
    """Fills in the module's rows. `places` starts with x and its distances to the two ends."""
    where = rows.shape[1], places[0], places[1], places[2], clock, handle.parameters
    if math.isnan(handle.correlation):
        call(handle.kernel, where + (rows,))
        return
    call(handle.kernel, where + (rows[0], rows[2], rows[4]))
    for n in range(rows.shape[1]):
        tensor = tensor_rows(rows[2, n], rows[3, n], rows[4, n], rows[5, n], handle.correlation)
        for k in range(ROWS - DIFFUSIVITY):
            rows[DIFFUSIVITY + k, n] = tensor[k]


@internal
def places_at(coordinates: Coordinates, w: Array) -> Array:
    """What `locate` finds, as `[field, coordinate, point]`."""
    (axes, own, by_axis, by_state, curve), count = coordinates, w.shape[1]
    places, other = np.empty((5, 2, count)), 1 - own
    has_shear = by_axis != 0.0 or by_state != 0.0 or curve.size > 0
    for k in (other, own):
        last, place = math.nan, locate(axes[k], math.nan)
        for n in range(count):
            v = w[k, n]
            if k == own and has_shear:
                v += by_axis * w[other, n] + by_state * places[0, other, n]
                v += on_curve(curve, w[other, n])[0] if curve.size else 0.0
            if v != last:  # on a grid, a whole row shares one value
                last, place = v, locate(axes[k], v)
            for field in range(5):
                places[field, k, n] = place[field]
    return places


@internal
def coefficients_at(handle: ModelHandle, w: Array, clock: float) -> Array:
    """The rows DRIFT, DIFFUSIVITY, CROSS and VELOCITY, in w, with a column for each point."""
    (_, own, by_axis, by_state, curve), count = handle.coordinates, w.shape[1]
    places, rows, other = places_at(handle.coordinates, w), np.empty((ROWS, count)), 1 - own
    has_shear = by_axis != 0.0 or by_state != 0.0 or curve.size > 0
    in_states(handle, places, clock, rows)
    stretch, bend = places[3], places[4]
    for n in range(count):
        shrink, other_shrink = 1.0 / stretch[own, n], 1.0 / stretch[other, n]
        spread = rows[DIFFUSIVITY + own, n] * shrink * shrink
        other_spread = rows[DIFFUSIVITY + other, n] * other_shrink * other_shrink
        cross = rows[CROSS, n] * shrink * other_shrink
        b, other_b = rows[DRIFT + own, n], rows[DRIFT + other, n]
        drift = b * shrink - spread * bend[own, n]
        other_drift = other_b * other_shrink - other_spread * bend[other, n]
        speed = (b - rows[DIVERGENCE + own, n]) * shrink
        speed += spread * bend[own, n] + cross * bend[other, n]
        other_speed = (other_b - rows[DIVERGENCE + other, n]) * other_shrink
        other_speed += other_spread * bend[other, n] + cross * bend[own, n]
        if has_shear:
            _, slope, turn = on_curve(curve, w[other, n]) if curve.size else (0.0, 0.0, 0.0)
            drift -= (slope + by_axis) * other_drift + turn * other_spread + by_state * other_b
            slope += by_axis + by_state * stretch[other, n]
            speed -= slope * other_speed
            if other_spread > 0.0:
                # As a sum of two squares, so that D stays a covariance however much cancels.
                apart, left = spread - cross * (cross / other_spread), cross - slope * other_spread
                cross = 0.0 if abs(left) < _CANCELLED * abs(cross) else left
                apart = 0.0 if abs(apart) < _CANCELLED * spread else apart
                spread = apart + cross * (cross / other_spread)
        rows[DRIFT + own, n], rows[DRIFT + other, n] = drift, other_drift
        rows[DIFFUSIVITY + own, n], rows[DIFFUSIVITY + other, n] = spread, other_spread
        rows[VELOCITY + own, n], rows[VELOCITY + other, n] = speed, other_speed
        rows[CROSS, n] = cross
    return rows


@inlined
def is_usable(drift1: Any, drift2: Any, first: Any, second: Any, cross: Any) -> Any:
    """Whether the coefficients are finite, and D is a covariance up to rounding."""
    is_finite = np.abs(drift1) + np.abs(drift2) + first + second < math.inf
    is_covariance = np.abs(cross) <= (1 + 1e-9) * np.sqrt(first) * np.sqrt(second) + 1e-150
    return is_finite & is_covariance


@compiled
def _coefficients(handle: ModelHandle, w: Array, clock: float) -> Array:
    return coefficients_at(handle, w, clock)


@compiled
def _places(coordinates: Coordinates, w: Array) -> Array:
    return places_at(coordinates, w)
