"""A model with its parameters bound, examined across its domain and made ready to march."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from fpgen.errors import InputError, ModelError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.mapping import CoordinateMap, coordinates, mapping_at, recentred
from fpgen.runtime.line.march.problem import Clock, LineProblem, probe
from fpgen.runtime.line.survey import TINY, Survey
from fpgen.runtime.model.bound import BoundModel
from fpgen.runtime.model.kernels import Kernels
from fpgen.runtime.model.switches import jump_times, switch_points
from fpgen.runtime.model.walls import DEPTHS, Wall, classify

_MOST_KINKS = 400


@dataclass(frozen=True)
class LineGeometry:
    """What holds over one stretch of time."""

    walls: tuple[Wall, Wall]
    mapping: CoordinateMap
    """The coordinate that laws are solved in, about a fixed origin."""
    reach: tuple[float, float]
    kinks: Array
    jumps: tuple[float, ...]
    """The clock times at which the coefficients are not smooth."""


class LineModel(BoundModel):
    def __init__(self, kernels: Kernels, values: Array) -> None:
        super().__init__(kernels, values)
        self.lo, self.hi = self.domain = float(self.box[0, 0]), float(self.box[0, 1])
        self._whole_line = math.isinf(self.lo) and math.isinf(self.hi)
        self.survey = Survey(self)
        if not self.time_dependent:
            self.geometry(0.0, 1.0)  # so that a flawed model is refused when its values are bound

    def geometry(self, t0: float, t1: float) -> LineGeometry:
        return self._geometry(t0, t1) if self.time_dependent else self._steady_geometry

    @functools.cached_property
    def _steady_geometry(self) -> LineGeometry:
        return self._geometry(0.0, 1.0)

    def problem(
        self, geometry: LineGeometry, mapping: CoordinateMap, t0: float, duration: float
    ) -> LineProblem:
        """`mapping` is the geometry's, with its origin at the start."""
        shift = origin_of(mapping, geometry.mapping)
        lower, upper = geometry.walls
        linear = self._whole_line and math.isinf(mapping.scale)
        kinks = coordinates(mapping, geometry.kinks)[0]
        if kinks.size > 1:
            kinks = np.sort(kinks[np.argsort(np.abs(kinks))[:_MOST_KINKS]])
            # Kinks that the process crosses in no time at all act as one.
            a = self.coefficients(mapping, kinks[1:], t0 + duration / 2)[0]
            kinks = kinks[np.append(True, np.diff(kinks) > 1e-10 * np.sqrt(a * duration))]
        return self._bare_problem(mapping)._replace(
            kinks=kinks,
            absorbing=(lower.kind == "absorbing", upper.kind == "absorbing"),
            growth=(0.0, 0.0) if linear else (lower.growth, upper.growth),
            reach=(geometry.reach[0] - shift, geometry.reach[1] - shift),
            t0=t0,
        )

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
        """Where the density has reached its limit at an end."""
        inward = 1 - 2 * side
        return float(np.nextafter(self.domain[side] + inward * 1e-100, inward * math.inf))

    def departure(
        self, geometry: LineGeometry, side: int, t0: float, duration: float, tol: float
    ) -> float:
        """The v that a start on a wall reaches too soon for the difference to show."""
        wall, delay = geometry.walls[side], 1e-3 * tol * duration
        v = (2 * side - 1) * DEPTHS
        v = v[(v >= geometry.reach[0]) & (v <= geometry.reach[1])]
        a, q, _, _ = self.survey.coefficients(v, t0 + delay)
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

    def _geometry(self, t0: float, t1: float) -> LineGeometry:
        jumps, clocks = np.empty(0), np.array([[t1]])
        if self.time_dependent:
            jumps = jump_times(lambda t: self.kernels.time_switches(t, self.values), t0, t1)
            knots = np.concatenate([[t0], jumps, [t1]])
            fractions = [0.013, 0.29, 0.53, 0.77, 1 - 1e-9] if jumps.size < 8 else [0.29, 0.77]
            clocks = knots[:-1, None] + np.diff(knots)[:, None] * fractions
        history = [self._walls_at(clock) for clock in clocks.ravel().tolist()]
        walls = self._throughout(history, 0), self._throughout(history, 1)
        mapping, reach = self.survey.mapping, (-walls[0].depth, walls[1].depth)
        if self._whole_line:
            scale = self._noise_scale(float(clocks[-1, -1]), reach)
            mapping, ends = mapping_at(self.lo, self.hi, 0.0, scale), np.sinh(reach)
            reach = tuple((np.arcsinh(ends / scale) if scale < math.inf else ends).tolist())
        kinks = np.concatenate([self._kinks(span[0], span[-1]) for span in clocks.tolist()])
        return LineGeometry(walls, mapping, reach, np.unique(kinks), tuple(jumps.tolist()))

    def _throughout(self, history: list[tuple[Wall, Wall]], side: int) -> Wall:
        walls = [pair[side] for pair in history]
        if len({wall.kind == "absorbing" for wall in walls}) > 1:
            raise ModelError(
                f"The end {self.domain[side]:g} of {self.name} absorbs at some of these times and "
                "not at others, which fpgen cannot follow in one call. Split the times there."
            )
        growth, depth = max(wall.growth for wall in walls), min(wall.depth for wall in walls)
        return Wall(walls[-1].kind, growth, walls[-1].power, depth)

    def _walls_at(self, clock: float) -> tuple[Wall, Wall]:
        v, rows = self.survey.across(clock)
        middle = v.size // 2
        if np.isnan(rows[2, middle]):
            self._fill_removable(rows[:, middle], clock)
        sizes = np.abs(rows)
        usable = (sizes[0] > 1e-150) & (sizes[0] < 1e150) & (sizes[1] < 1e100) & (sizes[3] > 1e-280)
        bad = np.flatnonzero(~usable)
        first = int(bad[bad <= middle].max(initial=-1)) + 1
        last = int(bad[bad >= middle].min(initial=v.size)) - 1
        for index in (middle, first - 1, last + 1):
            if 0 <= index < v.size and not usable[index]:
                self._refuse_unless_overflow(v[index], rows[:, index], clock, index == middle)
        self._check_noise(v[first : last + 1], rows[3, first : last + 1], clock)
        skipped = middle - DEPTHS.size + 1
        sides = (
            np.append(middle, np.arange(middle - 1 - skipped, first - 1, -1)),
            np.append(middle, np.arange(middle + 1 + skipped, last + 1)),
        )
        lower, upper = (
            classify(
                self.name, side, self.domain[side], self.kernels.boundary[side], rows[:, index]
            )
            for side, index in enumerate(sides)
        )
        return lower, upper

    def _fill_removable(self, central: Array, clock: float) -> None:
        """A drift such as sin(x)/x has no value at the one point that the geometry starts from."""
        rows = self.survey.coefficients(np.array([-1e-6, 1e-6, -1e-4, 1e-4]), clock)
        if np.abs(rows[2, :2]).max() <= 2 * np.abs(rows[2, 2:]).max():
            central[1:3] = rows[1:3, 1]

    def _refuse_unless_overflow(self, v: float, row: Array, clock: float, central: bool) -> None:
        """Far out, a formula may leave the range of floats. That only limits how far laws go."""
        _, _, drift, noise = row
        if not central:
            if noise != 0 and not np.isnan([drift, noise]).any():
                return
            # A ufunc reports the floating-point flags that were raised while it ran.
            where = self.survey.places(np.array([v]))
            flagged = np.frompyfunc(lambda _: self.survey.flux_form(where, clock), 1, 1)
            try:
                with np.errstate(all="ignore", over="raise", under="raise"):
                    flagged(0)
            except FloatingPointError:
                return
            if noise == 0 and abs(v) > 20:
                return  # x has rounded onto the wall
        if noise == 0:
            raise self._flaw("noise vanishes", v, clock)
        raise self._flaw(
            f"{'drift' if math.isfinite(noise) else 'noise'} is not a real number", v, clock
        )

    def _check_noise(self, v: Array, noise: Array, clock: float) -> None:
        """Zoom in on each change of sign and each dip, since a zero may lie between the points."""
        size = np.abs(noise)
        crossed = np.sign(noise[1:-1]) != np.sign(noise[2:])
        dips = (size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:])
        dips &= size[1:-1] < 0.6 * np.maximum(size[:-2], size[2:])
        for index in np.flatnonzero(crossed | dips)[np.argsort(np.abs(v[1:-1][crossed | dips]))][
            :6
        ]:
            left, right, least = v[index], v[index + 2], 0.0
            for _ in range(7):
                inner = np.linspace(left, right, 201)
                values = np.abs(self.survey.coefficients(inner, clock)[3])
                best = int(np.argmin(values))
                left, right, least = (
                    inner[max(best - 1, 0)],
                    inner[min(best + 1, 200)],
                    values[best],
                )
            if not least > 1e-6 * max(size[index], size[index + 2]):
                raise self._flaw("noise vanishes", (left + right) / 2, clock)

    def _flaw(self, what: str, v: float, clock: float) -> ModelError:
        x = self.survey.places(np.array([v]))[0, 0]
        when = f", t={clock:.6g}" if self.time_dependent else ""
        return ModelError(
            f"With these parameters, the {what} at {self.kernels.state}={x:.6g}{when}, inside the "
            f"domain [{self.lo:g}, {self.hi:g}] of {self.name}. Check the parameters, or declare "
            "a domain inside which the drift is real and the noise is real and not zero."
        )

    def _noise_scale(self, clock: float, reach: tuple[float, float]) -> float:
        """Where the noise has doubled, if it grows without bound. Such tails are long."""
        sizes = np.concatenate([[0.0], TINY, DEPTHS[1:]])
        scale = math.inf
        for end in reach:
            v = math.copysign(1.0, end) * sizes[sizes <= abs(end)]
            noise = np.abs(self.survey.coefficients(v, clock)[3])
            if abs(end) > 20 and math.log(noise[-1] / noise[0]) > 0.3 * abs(end):
                scale = min(scale, math.sinh(abs(v[np.argmax(noise > 2 * noise[0])])))
        return scale

    def _kinks(self, first_clock: float, last_clock: float) -> Array:
        """Those that stay in one place. The mesh refines itself around any that move."""
        if not self.kernels.state_switches(self.survey.mapping.origin, first_clock, self.values):
            return np.empty(0)
        v = np.concatenate([np.linspace(-5, 5, 4001), np.linspace(-40, 40, 801)])
        grid = np.unique(self.survey.places(v)[0])
        grid = grid[(grid > self.lo) & (grid < self.hi)]

        def at(clock: float) -> Array:
            return switch_points(lambda x: self.kernels.state_switches(x, clock, self.values), grid)

        kinks = at(first_clock)
        return kinks if first_clock == last_clock else np.intersect1d(kinks, at(last_clock))


def origin_of(mapping: CoordinateMap, reference: CoordinateMap) -> float:
    """The coordinate in `reference` of the origin of `mapping`."""
    if math.isinf(mapping.below) and math.isinf(mapping.above):
        return float(coordinates(reference, np.array([mapping.origin]))[0, 0])
    lower = math.log(mapping.below / reference.below) if math.isfinite(mapping.below) else 0.0
    upper = math.log(mapping.above / reference.above) if math.isfinite(mapping.above) else 0.0
    return lower - upper
