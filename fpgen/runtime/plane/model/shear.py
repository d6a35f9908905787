"""The choice of a shear w = v − g(other coordinate). Any g is exact, and a good one saves work.

A g whose slope is D_12/D_22 removes the correlation of the noises. With a single noise it does
more: a young law lies along the curve that the noise traces, and is thinner, like t^(3/2), than
that curve is bent, like t. No box or mesh can hold it until the curve has been straightened.
A shear can also turn a straight jump of the drift until it lies along the mesh.
"""

import math
from dataclasses import replace

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.plane.model.axis import Axis, inner_walls, located, states_at
from fpgen.runtime.plane.model.bound import REACHED, PlaneGeometry, PlaneModel
from fpgen.runtime.plane.model.coordinates import CURVE_DEGREE, Coordinates
from fpgen.runtime.plane.model.handle import ModelHandle, coefficients_of

_OFFSETS = np.array([0.0, -7.3, -1.1, 0.13, 1.7, 6.1])
"""Uneven steps in v from the start, at which the correlation is examined."""
_SHARES_OF_TIME = np.array([0.013, 0.5, 1.0])
"""Early, midway and at the end. A shear is used only if it suits all three."""
_STRAIGHT = 1e-11
"""A switch that is linear to this share of its size is linear but for rounding."""
_MOST_CORRELATION = 0.8
"""That a shear along a kink may leave. With more, the thin law costs what the kink would have."""
_ONE_NOISE = 0.995
"""With a correlation this strong everywhere, a law is as thin as if there were one noise."""
_KNOTS = 0.05 * np.sinh(0.035 * np.arange(1, 190))
"""In widths of the last law, on each side of the start. They crowd where the young law lies, and
reach beyond its deepest tail."""
_FADED = 0.05
"""A curve ends where the other coordinate's D has fallen to this share: it may turn back there."""


def coordinates_for(
    model: PlaneModel,
    geometry: PlaneGeometry,
    axes: tuple[Axis, Axis],
    start: Array,
    times: tuple[float, float],
) -> Coordinates:
    """On these axes, for a law from the v `start` between two clock times."""
    plain, (t0, t) = Coordinates(axes), times
    lines = _lines_around(start, axes)
    v, handle = np.array(np.meshgrid(*lines)).reshape(2, -1), model.handle(plain)
    clocks = t0 + (t - t0) * _SHARES_OF_TIME[: 1 + 2 * model.time_dependent]
    found = [coefficients_of(handle, v, clock) for clock in clocks]
    cross, spreads = np.array([f.cross for f in found]), np.array([f.diffusivity for f in found])
    evenness = {}
    with np.errstate(all="ignore"):
        is_one_noise = not (np.abs(cross) < _ONE_NOISE * np.sqrt(spreads).prod(axis=1)).any()
        for index in filter(geometry.can_shear, (1, 0) if np.nan_to_num(cross).any() else ()):
            other = 1 - index
            is_clear = not any(kind in REACHED for kind in geometry.kinds[other])
            slopes = cross / spreads[:, other]
            if is_clear and (slope := _constant(slopes)):
                return Coordinates(axes, index, by_axis=slope)
            slope = _constant(slopes / located(axes[other], v[other]).stretch)
            if slope and _walls_are_passive(model, geometry, other, lines[index], clocks):
                return Coordinates(axes, index, by_state=slope)
            if is_clear and is_one_noise:
                evenness[index] = np.nan_to_num(spreads[:, other].min() / spreads[:, other].max())
        if evenness:
            # The curve is a function of the coordinate whose noise is the more even.
            index = max(evenness, key=evenness.__getitem__)
            knots, slopes = _traced(handle, index, start, t0, t - t0)
            if knots.size > CURVE_DEGREE:
                return Coordinates(axes, index, curve=_integral(knots, slopes))
    return plain


def along_kinks(
    model: PlaneModel, geometry: PlaneGeometry, start: Array, times: tuple[float, float]
) -> tuple[PlaneGeometry, Coordinates] | None:
    """If the drift jumps across fixed parallel lines, a shear that makes them breaks of one axis.

    A jump that cuts through elements needs too many of them. A mere kink costs less than the
    correlation that the shear would bring.
    """
    axes = geometry.axes
    if geometry.reachable or any(map(len, geometry.breaks)):
        return None
    if (planes := _linear_switches(model, axes, start, times)) is None:
        return None
    plain, choices = model.handle(Coordinates(axes)), []
    for index in np.flatnonzero(np.isinf(model.domain).all(axis=1)).tolist():
        if not planes[index].all() or not (slope := _constant(-planes[1 - index] / planes[index])):
            continue
        _, spreads, cross = coefficients_of(plain, start[:, None], sum(times) / 2)
        tilt = slope * located(axes[1 - index], start[1 - index : 2 - index]).stretch
        own, other = spreads[index] - tilt * cross, spreads[1 - index]
        cross = cross - tilt * other
        variances = max(((own - tilt * cross) * other).item(), 1e-300)
        choices.append((cross.item() ** 2 / variances if cross.item() else 0.0, index, slope))
    if not choices or not min(choices)[0] < _MOST_CORRELATION**2:
        return None
    _, index, slope = min(choices)
    places, breaks = np.sort(-planes[2] / planes[index]), [np.empty(0)] * 2
    breaks[index] = places[np.diff(places, prepend=-np.inf) > _STRAIGHT * np.abs(places).max()]
    aligned = Coordinates(axes, index, by_state=slope)
    if not _drift_jumps(model.handle(aligned), breaks[index], start, sum(times) / 2):
        return None
    return replace(geometry, breaks=tuple(breaks)), aligned


def _drift_jumps(handle: ModelHandle, places: Array, start: Array, clock: float) -> bool:
    """At these values of the sheared w: its change does not shrink with the gap across them."""
    index = handle.coordinates.sheared
    gaps = np.outer([-1, 1], [1e-10, 1e-7]) * (np.abs([*places, *start]).max() or 1.0)
    across, along = np.broadcast_arrays(
        np.add.outer(gaps, places)[..., None], start[1 - index] + _OFFSETS
    )
    drift = coefficients_of(handle, np.array([across, along][:: 1 - 2 * index]), clock).drift
    near, far = np.abs(drift[:, 1] - drift[:, 0]).swapaxes(0, 1)
    return bool((near > far / 2 + _STRAIGHT * np.abs(drift).max()).any())


def _linear_switches(
    model: PlaneModel, axes: tuple[Axis, Axis], start: Array, times: tuple[float, float]
) -> Array | None:
    """A column (a, b, c) for each switch in both coordinates, if all are ax + by + c."""
    if not model.call("oblique_switches", 0.0, 0.0, times[0]):
        return None
    lines = _lines_around(start, axes)
    grid = np.meshgrid(*map(states_at, axes, lines), np.interp(_SHARES_OF_TIME, [0, 1], times))
    x, y, clocks = np.reshape(grid, (3, -1))
    values = np.column_stack(model.call("oblique_switches", x, y, clocks))
    if not np.isfinite(values).all():
        return None
    design = np.column_stack([x, y, np.ones(x.size)])
    planes = np.linalg.lstsq(design, values, rcond=None)[0]
    is_linear = np.abs(design @ planes - values) <= _STRAIGHT * np.abs(values).max(axis=0)
    return planes if is_linear.all() else None


def _lines_around(start: Array, axes: tuple[Axis, Axis]) -> list[Array]:
    return [np.clip(start[k] + _OFFSETS, *inner_walls(axes[k])) for k in range(2)]


def _constant(slopes: Array) -> float:
    """Their common value, or else zero."""
    slopes = slopes[np.isfinite(slopes)]
    is_constant = slopes.size and np.allclose(slopes, slopes[0], rtol=1e-10, atol=0)
    return float(slopes[0]) if is_constant else 0.0


def _walls_are_passive(
    model: PlaneModel, geometry: PlaneGeometry, index: int, others: Array, clocks: Array
) -> bool:
    """Whether this state obeys its own SDE on its walls too, as under a square-root noise.

    A wall that pushes the state, or holds it against its drift, would move a coordinate that is
    sheared along it as well, and the meshes' walls do not do that.
    """
    for side, kind in enumerate(geometry.kinds[index]):
        if kind in REACHED and geometry.axes[index].orders[side] < 2:
            return False
        for clock in clocks if kind in REACHED and kind != "reflecting" else ():
            if (np.abs(model.wall_power(geometry, index, side, others, clock) + 1) > 1e-9).any():
                return False
    return True


def _traced(
    handle: ModelHandle, index: int, start: Array, t0: float, duration: float
) -> tuple[Array, Array]:
    """Values of the other coordinate, and there the slope of the noise's curve through the start.

    It is traced both ways at once, by Heun's method.
    """
    other, clock = 1 - index, t0 + 1e-9 * duration
    lower, upper = handle.coordinates.axes[other].walls
    v = np.column_stack([start, start])
    _, spreads, cross = coefficients_of(handle, v, clock)
    first = float(spreads[other, 0])
    if not 0 < first < math.inf:
        return np.empty(0), np.empty(0)
    width = min(math.sqrt(2 * first * duration), (upper - lower) / 4)
    knots = start[other] + width * np.outer(np.append(0.0, _KNOTS), [-1, 1])
    slopes, gaps = np.full(knots.shape, np.nan), np.diff(knots, axis=0)

    def slope_at(own: Array, along: Array) -> Array:
        v[index], v[other] = own, along
        _, spreads, cross = coefficients_of(handle, v, clock)
        goes_on = (spreads[other] > _FADED * first) & (along > lower) & (along < upper)
        return np.where(goes_on & np.isfinite(own), cross / spreads[other], np.nan)

    own, slopes[0] = v[index].copy(), cross / first
    for k, gap in enumerate(gaps):
        own += gap * (slopes[k] + slope_at(own + gap * slopes[k], knots[k + 1])) / 2
        slopes[k + 1] = slope_at(own, knots[k + 1])
    knots, slopes = (np.append(each[:0:-1, 0], each[:, 1]) for each in (knots, slopes))
    is_kept = np.isfinite(slopes) & (np.diff(knots, prepend=-np.inf) > 0)
    return knots[is_kept], slopes[is_kept]


def _integral(knots: Array, slopes: Array) -> Array:
    """`Coordinates.curve` for the spline through these slopes."""
    # Here, since it takes long to import and few models need it.
    from scipy.interpolate import make_interp_spline

    spline = make_interp_spline(knots, slopes, CURVE_DEGREE - 1)
    terms = np.array([spline(knots, n) / math.factorial(n + 1) for n in range(CURVE_DEGREE)])
    rises = (terms[:, :-1] * np.diff(knots) ** np.arange(1, CURVE_DEGREE + 1)[:, None]).sum(axis=0)
    # Summed outward from the start, so that the young law's w keeps its digits.
    middle = int(np.diff(knots).argmin())
    values = [*-np.cumsum(rises[:middle][::-1])[::-1], 0.0, *np.cumsum(rises[middle:])]
    rows = np.vstack([knots, values, terms]).T[[0, *range(knots.size)]].copy()
    rows[[0, -1], 3:] = 0.0
    return rows
