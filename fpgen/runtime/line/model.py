"""A model with its parameters bound, and made ready to march."""

import functools
import math

import numpy as np

from fpgen.errors import InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.geometry import LineGeometry, find_geometry
from fpgen.runtime.line.mapping import CoordinateMap, coordinates, mapping_at, points, recentred
from fpgen.runtime.line.march.problem import Clock, LineProblem, probe
from fpgen.runtime.line.scan import CoefficientScan
from fpgen.runtime.model.bound import BoundModel
from fpgen.runtime.model.kernels import Kernels
from fpgen.runtime.model.variation import lattice_of
from fpgen.runtime.model.walls import DEPTHS

_MOST_KINKS = 400
"""Those nearest the start get a panel's edge, and the mesh refines itself around the others."""
_SAME_KINK = 1e-10
"""In standard deviations. Kinks that the process crosses in no time at all act as one."""
_AT_THE_WALL = 1e-100
"""So close to an end the density has reached its limit, and its coefficients are still finite."""
_UNSEEN_DELAY = 1e-3
"""Times tol and the duration: a head start so short changes no result."""


class LineModel(BoundModel):
    def __init__(self, kernels: Kernels, values: Array) -> None:
        super().__init__(kernels, values)
        self.lo, self.hi = self.domain = float(self.box[0, 0]), float(self.box[0, 1])
        self.scan = CoefficientScan(self)
        if not self.time_dependent:
            self.geometry(0.0, 1.0)  # so that a flawed model is refused when its values are bound

    def geometry(self, t0: float, t1: float) -> LineGeometry:
        return find_geometry(self.scan, t0, t1) if self.time_dependent else self._steady_geometry

    @functools.cached_property
    def _steady_geometry(self) -> LineGeometry:
        return find_geometry(self.scan, 0.0, 1.0)

    def problem(
        self, geometry: LineGeometry, mapping: CoordinateMap, t0: float, duration: float
    ) -> LineProblem:
        """`mapping` is the geometry's, with its origin at the start."""
        shift = origin_of(mapping, geometry.mapping)
        lower, upper = geometry.walls
        linear = self.scan.is_whole_line and math.isinf(mapping.scale)
        kinks = coordinates(mapping, geometry.kinks)[0]
        if kinks.size > 1:
            kinks = np.sort(kinks[np.argsort(np.abs(kinks))[:_MOST_KINKS]])
            a = self.coefficients(mapping, kinks[1:], t0 + duration / 2)[0]
            kinks = kinks[np.append(True, np.diff(kinks) > _SAME_KINK * np.sqrt(a * duration))]
        return self._bare_problem(mapping)._replace(
            kinks=kinks,
            absorbing=(lower.kind == "absorbing", upper.kind == "absorbing"),
            growth=(0.0, 0.0) if linear else (lower.growth, upper.growth),
            reach=(geometry.reach[0] - shift, geometry.reach[1] - shift),
            t0=t0,
        )

    def lattice(self, mapping: CoordinateMap, v: Array, clocks: Array) -> Array:
        """Of the cells between these values of v and these times, for `variation` to judge."""
        return lattice_of(points(mapping, v)[:3], clocks)

    def coefficients(self, mapping: CoordinateMap, v: Array, clock: float) -> Array:
        """Rows of a and q in the coordinate v, and of the drift and the noise."""
        return probe(self._bare_problem(mapping), np.ascontiguousarray(v), Clock(clock))

    def check_starts(self, geometry: LineGeometry, x0: Array) -> None:
        for end, wall in zip(self.domain, geometry.walls, strict=True):
            if wall.kind == "natural" and (x0 == end).any():
                raise InputError(
                    f"x0={end} is a natural end of {self.name}, which the process can neither "
                    "reach nor leave. Start inside the domain."
                )

    def just_inside(self, side: int) -> float:
        inward = 1 - 2 * side
        return float(np.nextafter(self.domain[side] + inward * _AT_THE_WALL, inward * math.inf))

    def departure(
        self, geometry: LineGeometry, side: int, t0: float, duration: float, tol: float
    ) -> float:
        """The v that a start on a wall reaches too soon for the difference to show."""
        wall, delay = geometry.walls[side], _UNSEEN_DELAY * tol * duration
        v = (2 * side - 1) * DEPTHS
        v = v[(v >= geometry.reach[0]) & (v <= geometry.reach[1])]
        a, q, _, _ = self.scan.coefficients(v, t0 + delay)
        slow = np.flatnonzero(~(a * np.abs(q) * wall.growth * delay > 1.0))
        # The process may be fast everywhere, but a start stays on its own side of the domain.
        nearest = float(v[min(slow.max(initial=-1) + 1, v.size - 1)])
        return max(nearest, 1.0) if side else min(nearest, -1.0)

    def mapping_from(
        self, geometry: LineGeometry, x0: float, t0: float, duration: float, tol: float
    ) -> CoordinateMap:
        """The mapping whose origin is the start, or the point of departure from a wall."""
        self.check_starts(geometry, np.array(x0))
        if x0 in self.domain:
            side = self.domain.index(x0)
            return recentred(geometry.mapping, self.departure(geometry, side, t0, duration, tol))
        return mapping_at(self.lo, self.hi, x0, geometry.mapping.scale)

    def _bare_problem(self, mapping: CoordinateMap) -> LineProblem:
        return LineProblem(
            flux_form=self.kernels.flux_form.address,
            tridiagonal=self.kernels.tridiagonal.address,
            parameters=self.values,
            mapping=mapping,
            kinks=np.empty(0),
            absorbing=(False, False),
            growth=(0.0, 0.0),
            reach=(-math.inf, math.inf),
            time_dependent=self.time_dependent,
            t0=0.0,
        )


def origin_of(mapping: CoordinateMap, reference: CoordinateMap) -> float:
    """The coordinate in `reference` of the origin of `mapping`."""
    if math.isinf(mapping.below) and math.isinf(mapping.above):
        return float(coordinates(reference, np.array([mapping.origin]))[0, 0])
    lower = math.log(mapping.below / reference.below) if math.isfinite(mapping.below) else 0.0
    upper = math.log(mapping.above / reference.above) if math.isfinite(mapping.above) else 0.0
    return lower - upper
