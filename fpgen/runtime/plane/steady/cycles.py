"""The stable cycles of the flow, by Poincaré's return map.

A cycle in the plane goes round a sink or a source, and so crosses any ray from it. It is stable if
the orbits from just inside it return further out on the ray, and those from outside do not.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.integrate import LSODA
from scipy.optimize import brentq

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.quiet import ignoring_warnings
from fpgen.runtime.plane.steady.flow import PlaneFlow


class OrbitControl(NamedTuple):
    """Radii are in widths of the law."""

    ratio: float = 1.3  # of successive radii, so two cycles closer than this may be missed
    nearest: float = 0.5  # noise blurs a smaller cycle into its centre
    furthest: float = 200.0  # the search goes on beyond, for as long as the orbits widen
    widening: float = 1e-3  # a smaller gain in one turn may be the integrator's error
    tolerance: float = 1e-6
    most_steps: int = 1_500  # for one turn; a relaxation oscillation needs some 500
    precision: float = 0.25  # to which a cycle is located


_ORBITS = OrbitControl()


def cycles_round(flow: PlaneFlow, centre: Array, widths: Array, sinks: Array) -> list[Array] | None:
    """The four outermost points of each, or None if the orbits widen for ever."""
    if (centre[:, None] == flow.walls).any():
        return []

    def widens(radius: float) -> bool:
        turn = _turn(flow, centre, widths, sinks, radius)
        return bool(turn) and turn[-1].real > (1 + _ORBITS.widening) * radius

    cycles: list[Array] = []
    radius, was_widening = _ORBITS.nearest, False
    while radius < _ORBITS.furthest or was_widening:
        if centre[0] + radius * widths[0] > flow.furthest[0]:
            return None if was_widening else cycles
        is_widening = widens(radius)
        if was_widening and not is_widening:
            inner, outer = radius / _ORBITS.ratio, radius
            while outer - inner > _ORBITS.precision:
                middle = (inner + outer) / 2
                inner, outer = (middle, outer) if widens(middle) else (inner, middle)
            z = np.array(_turn(flow, centre, widths, sinks, inner)).view(np.float64).reshape(-1, 2)
            cycles += list(centre + widths * z[np.append(z.argmax(axis=0), z.argmin(axis=0))])
        radius, was_widening = radius * _ORBITS.ratio, is_widening
    return cycles


def _turn(
    flow: PlaneFlow, centre: Array, widths: Array, sinks: Array, radius: float
) -> list[complex]:
    """The points of an orbit from the ray back to the ray, in widths. Empty if it never returns."""

    def velocity(_: float, z: Array) -> Array:
        return flow.free_velocity(centre + widths * z) / widths

    (left, right), (bottom, top) = (flow.walls - centre[:, None]) / widths[:, None]
    rests = [complex(*each) for each in ((sinks.T - centre) / widths).tolist()]
    tol, angle, place = _ORBITS.tolerance, 0.0, complex(radius)
    orbit = LSODA(velocity, 0.0, np.array([radius, 0.0]), 1e100, rtol=tol, atol=tol)
    places: list[complex] = []
    with ignoring_warnings():  # an orbit may blow up, which ends it
        for _ in range(_ORBITS.most_steps):
            if not (left < place.real < right and bottom < place.imag < top and abs(place) < 1e30):
                break
            if orbit.status != "running" or any(
                abs(place - z) < _ORBITS.nearest / 2 for z in rests
            ):
                break
            orbit.step()
            before, place = place, complex(*orbit.y)
            angle += np.angle(place / before)
            if abs(angle) > 2 * math.pi and before.imag * place.imag < 0:
                path = orbit.dense_output()
                crossing = brentq(lambda t, p=path: p(t)[1], orbit.t_old, orbit.t)
                return [*places, complex(*path(crossing))]
            places.append(place)
    return []
