"""A model in the plane with its parameters bound: its walls, its axes and its coefficients.

Binding runs the module's own kernel and numpy only, so it compiles none of the runtime.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from fpgen.errors import InputError, ModelError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.model.bound import BoundModel
from fpgen.runtime.model.kernels import Kernels
from fpgen.runtime.model.switches import switch_points
from fpgen.runtime.model.walls import DEPTHS, classify
from fpgen.runtime.plane.model.axis import Axis, axis_between, coordinate, inner_walls, located
from fpgen.runtime.plane.model.coordinates import Coordinates
from fpgen.runtime.plane.model.handle import (
    CROSS,
    DIFFUSIVITY,
    DRIFT,
    OWN_SLOPE,
    ROWS,
    ModelHandle,
    is_usable,
    tensor_rows,
)

PARTLY_ABSORBING = "partly absorbing"
"""A wall that holds the process at some places or times, and lets it go at others."""

HOLDING_POWER = -1 + 1e-12
"""A density cannot go like this power of the distance to a wall: the mass lies on the wall."""

REACHED = ("absorbing", PARTLY_ABSORBING, "reflecting")
# Distances from an end, or from zero, of the lines along which a wall is examined: a few for
# Feller's test, which needs the whole approach, and many for the limit on the wall.
_FEW_LINES = np.array([1e-3, 0.1, 0.37, 1.1, 2.9, 30.0])
_MANY_LINES = np.geomspace(1e-4, 1e3, 120)
_ON_THE_WALL = 1e-80
"""The distance at which limits are taken. It is far less than that of `inner_walls`, so that in a
corner the limit is the one along the wall."""
_STEEPEST_NOISE = 0.9
"""Where the noise vanishes like a higher power than this, an end that is not reached gets a log."""
_VAST = 1e6
"""A rest slope beyond this has no limit on the wall, so the density is no power there."""


@dataclass(frozen=True)
class PlaneGeometry:
    """What holds over one stretch of time. The first index is the coordinate, then the side."""

    axes: tuple[Axis, Axis]
    kinds: tuple[tuple[str, str], ...]
    breaks: tuple[Array, ...]
    """The values of v at which the coefficients, or the class of a wall, are not smooth. Under
    a shear along the kinks, they are values of w."""
    jumps: tuple[float, ...]
    """The clock times at which they are not."""

    @property
    def reachable(self) -> bool:
        return any(kind in REACHED for pair in self.kinds for kind in pair)

    def can_shear(self, index: int) -> bool:
        """A shear would make this coordinate's walls and kinks cut across the mesh."""
        return not (np.isfinite(self.axes[index].walls).any() or self.breaks[index].size)


class PlaneModel(BoundModel):
    def __init__(self, kernels: Kernels, values: Array) -> None:
        super().__init__(kernels, values)
        self.domain = self.box
        is_format_2 = "fokker_planck" not in kernels
        self._kernel = kernels["coefficients" if is_format_2 else "fokker_planck"]
        self._correlation = float(self.call("correlation")[0]) if is_format_2 else math.nan
        if not self.time_dependent:
            self.geometry(0.0, 1.0)  # so that a flawed model is refused when its values are bound

    def geometry(self, t0: float, t1: float) -> PlaneGeometry:
        return self._geometry(t0, t1) if self.time_dependent else self._steady_geometry

    def handle(self, coordinates: Coordinates) -> ModelHandle:
        address = self._kernel.compile().address
        return ModelHandle(address, self.values, self._correlation, coordinates)

    def starts(self, geometry: PlaneGeometry, x0: Array) -> Array:
        """The v of states from which the process is to start."""
        v = np.stack([coordinate(geometry.axes[k], x0[..., k]) for k in range(2)], axis=-1)
        if not np.isfinite(v).all():
            raise InputError(
                f"x0={x0[~np.isfinite(v).all(-1)][0].tolist()} lies on an end that {self.name} "
                "cannot reach, and from which it cannot be started. Start inside the domain."
            )
        return v

    def evaluate(self, places: Array, clock: float) -> Array:
        """The module's rows. `places` has x and its distances to the two ends, by coordinate."""
        places = np.ascontiguousarray(places)
        rows = np.empty((ROWS, *places.shape[2:]))
        where = places[0, 0].size, *places, clock, self.values
        if math.isnan(self._correlation):
            self._kernel(*where, rows)
            return rows
        self._kernel(*where, rows[0:2], rows[2:4], rows[4:6])
        with np.errstate(all="ignore"):
            rows[DIFFUSIVITY:] = tensor_rows(rows[2], rows[3], rows[4], rows[5], self._correlation)
        return rows

    def is_correlated(self, clock: float) -> bool:
        return bool(np.nan_to_num(self.evaluate(self._sample_places, clock)[CROSS]).any())

    def wall_power(
        self, geometry: PlaneGeometry, index: int, side: int, others: Array, clock: float
    ) -> Array:
        """Where no mass flows, the density in v goes like this power of the distance to a wall.

        There is one for each of the other coordinate's values of v.
        """
        axis = geometry.axes[1 - index]
        along = np.array(located(axis, np.clip(others, *inner_walls(axis)))[:3])
        power = self._power_in_states(index, side, along, clock)
        return (power + 1) * geometry.axes[index].orders[side] - 1

    def wall_power_beside(
        self, geometry: PlaneGeometry, index: int, side: int, x: Array, clock: float
    ) -> float:
        """`wall_power` opposite one state. It compiles nothing."""
        along = self._along(1 - index, x[1 - index : 2 - index])
        power = self._power_in_states(index, side, along, clock).item()
        return (power + 1) * geometry.axes[index].orders[side] - 1

    def flaw(self, x: Array, clock: float) -> ModelError:
        """For a state at which the coefficients cannot be used."""
        pairs = zip(self.kernels.states, x, strict=True)
        where = ", ".join(f"{state}={value:.6g}" for state, value in pairs)
        when = f", t={clock:.6g}" if self.time_dependent else ""
        drift = self.evaluate(self._places(x[:1], x[1:]), clock)[DRIFT : DRIFT + 2]
        what = "noise" if np.isfinite(drift).all() else "drift"
        return ModelError(
            f"With these parameters, the {what} is not a real number at {where}{when}, inside the "
            f"domain of {self.name}. Check the parameters (a correlation must lie between -1 and "
            "1), or declare a domain inside which the drift and the noise are real."
        )

    @functools.cached_property
    def _steady_geometry(self) -> PlaneGeometry:
        return self._geometry(0.0, 1.0)

    def _geometry(self, t0: float, t1: float) -> PlaneGeometry:
        jumps, clocks = np.empty(0), [t1]
        if self.time_dependent:
            jumps = self.variation.jumps(t0, t1)
            knots = np.concatenate([[t0], jumps, [t1]])
            fractions = [0.013, 0.29, 0.53, 0.77, 0.999] if jumps.size < 4 else [0.53]
            clocks = (knots[:-1, None] + np.diff(knots)[:, None] * fractions).ravel().tolist()
        for clock in clocks:
            self._check_coefficients(clock)
        if self.time_dependent:
            clocks += self.variation.extremes(t0, t1).clocks.tolist()
        axes, kinds = [], []
        for index in range(2):
            lower, upper = (self._end(index, side, clocks) for side in range(2))
            lo, hi = self.domain[index].tolist()
            axes.append(axis_between(lo, hi, (lower[1], upper[1])))
            kinds.append((lower[0], upper[0]))
        breaks = tuple(self._breaks(k, axes[k], kinds[1 - k], t0, t1) for k in range(2))
        return PlaneGeometry((axes[0], axes[1]), tuple(kinds), breaks, tuple(jumps.tolist()))

    def _spread(self, index: int, sizes: Array) -> Array:
        """Increasing states across the whole of one coordinate's domain."""
        lo, hi = self.domain[index]
        if math.isfinite(lo) and math.isfinite(hi):
            shares = 0.5 * sizes / (1 + sizes)
            return np.concatenate([lo + (hi - lo) * shares, hi - (hi - lo) * shares[::-1]])
        if math.isfinite(lo) or math.isfinite(hi):
            return lo + sizes if math.isfinite(lo) else hi - sizes[::-1]
        return np.concatenate([-sizes[::-1], [0.0], sizes])

    def _along(self, index: int, x: Array) -> Array:
        """States of one coordinate, and their distances to its two ends."""
        return np.stack([x, x - self.domain[index, 0], self.domain[index, 1] - x])

    def _places(self, first: Array, second: Array) -> Array:
        return np.stack(np.broadcast_arrays(self._along(0, first), self._along(1, second)), axis=1)

    def _towards(self, index: int, side: int, distance: Array, along: Array, clock: float) -> Array:
        """The module's rows at distances from a wall, and at places `along` it that broadcast."""
        own = self._along(index, self.domain[index, side] + (1 - 2 * side) * distance)
        own[1 + side] = distance
        places = np.stack(np.broadcast_arrays(own, along)[:: 1 - 2 * index], axis=1)
        return self.evaluate(places, clock)

    def _power_in_states(self, index: int, side: int, along: Array, clock: float) -> Array:
        """As `wall_power`. It is zero where the coordinate has no noise of its own."""
        rows = self._towards(index, side, np.full(along.shape[1:], _ON_THE_WALL), along, clock)
        drift, spread, slope = rows[[DRIFT + index, DIFFUSIVITY + index, OWN_SLOPE + index]]
        with np.errstate(all="ignore"):
            power = (1 - 2 * side) * _ON_THE_WALL * (drift - slope) / spread
        return np.where(spread > 0, power, 0.0)

    @functools.cached_property
    def _sample_places(self) -> Array:
        sizes = np.geomspace(1e-3, 5.0, 24)
        return self._places(self._spread(0, sizes)[:, None], self._spread(1, sizes)[None])

    def _check_coefficients(self, clock: float) -> None:
        x, rows = self._sample_places[0], self.evaluate(self._sample_places, clock)
        with np.errstate(all="ignore"):
            # What overflows far out, or is 0/0 on an axis, is judged only if a law gets there.
            bad = ~is_usable(*rows[: CROSS + 1]) & ~np.isinf(rows).any(0) & (x != 0).all(0)
        if bad.any():
            raise self.flaw(x[:, bad][:, 0], clock)

    def _end(self, index: int, side: int, clocks: list[float]) -> tuple[str, float]:
        """The class of one end, and the order of the axis there."""
        end, inward = float(self.domain[index, side]), 1 - 2 * side
        if math.isinf(end):
            # No class is assumed here. A march follows the law on a finite window and counts what
            # leaves it as error, so a process that explodes ends in an AccuracyError.
            return "natural", math.inf
        length = self.domain[index, 1] - self.domain[index, 0]
        distance = (length / 2 if math.isfinite(length) else max(abs(end), 1.0)) * np.exp(-DEPTHS)
        along = self._along(1 - index, self._spread(1 - index, _FEW_LINES)[:, None])
        label, choice = f"{self.kernels.states[index]} in {self.name}", self.kernels["BOUNDARY"]
        kinds, regular, exponents, pushes = set(), True, [], []
        for clock in clocks:
            rows = self._towards(index, side, distance[None], along, clock)
            drift, spread, slope = rows[[DRIFT + index, DIFFUSIVITY + index, OWN_SLOPE + index]]
            pushes.append(inward * drift)
            with np.errstate(all="ignore"):
                a, q = spread / distance / distance, distance * ((drift - slope) / spread) + inward
                table = np.stack([a, q, drift, np.sqrt(2 * spread)], axis=1)
            usable = (a > 1e-150) & (a < 1e150) & (np.abs(q) < 1e100) & (spread > 1e-280)
            for line in np.flatnonzero(usable[:, 0]).tolist():
                count = int(np.argmin(np.append(usable[line], False)))
                wall = classify(label, side, end, choice[2 * index + side], table[line, :, :count])
                kinds.add(wall.kind)
                if count >= 4:
                    last = line, count - 1
                    exponents.append(inward * distance[count - 1] * slope[last] / spread[last] / 2)
                    regular &= bool(abs(q[last]) < _VAST)
        if not kinds:
            return self._noiseless_end(index, side, np.concatenate(pushes), distance)
        kind = next(k for k in (*REACHED, "entrance", "natural") if k in kinds)
        if kind in REACHED and choice[2 * index + side] != "absorbing":
            kind = self._reached_kind(index, side, kinds, clocks)
        exponent = float(min(exponents, default=0.0))
        if kind not in REACHED and not (regular and exponent < _STEEPEST_NOISE):
            return kind, math.inf
        return kind, round(1 / (1 - exponent), 9) if exponent < 0.99 else 1.0

    def _reached_kind(self, index: int, side: int, kinds: set[str], clocks: list[float]) -> str:
        """A wall holds the process only for as long as the drift does not point inward."""
        along = self._along(1 - index, self._spread(1 - index, _MANY_LINES))
        powers = np.array([self._power_in_states(index, side, along, clock) for clock in clocks])
        holds, releases = (powers <= HOLDING_POWER).any(), (powers > HOLDING_POWER).any()
        if holds and releases:
            return PARTLY_ABSORBING
        if "absorbing" in kinds and len(kinds) > 1:
            raise ModelError(
                f"The end {self.domain[index, side]:g} of {self.kernels.states[index]} in "
                f"{self.name} can be both reached and left, and only in places does the drift say "
                'which happens. Pass boundary= with "absorbing" or "reflecting" for that end.'
            )
        return "absorbing" if "absorbing" in kinds else "reflecting"

    def _noiseless_end(
        self, index: int, side: int, pushes: Array, distance: Array
    ) -> tuple[str, float]:
        """The drift alone moves this coordinate. `pushes` is its inward part, at each distance."""
        near, nearer = np.searchsorted(DEPTHS, [20.0, 100.0])
        with np.errstate(all="ignore"):
            rates = pushes[:, [near, nearer]] / distance[[near, nearer]]
        # A drift that vanishes like the distance, up to a log, takes for ever to cross it.
        arrives = np.abs(rates[:, 1]) > 1e3 * np.abs(rates[:, 0])
        if (arrives & (rates[:, 1] < 0)).any():
            state = self.kernels.states[index]
            raise ModelError(
                f"{state} in {self.name} has no noise of its own, and its drift carries it into "
                f"the end {self.domain[index, side]:g}, where fpgen cannot follow it. Give {state} "
                "noise, or leave that end open."
            )
        return ("entrance", 1.0) if arrives.any() else ("natural", math.inf)

    def _breaks(
        self, index: int, axis: Axis, crossed: tuple[str, str], t0: float, t1: float
    ) -> Array:
        """The kinks that stay in one place, the point where the axis changes its formula, and the
        places where the `crossed` walls of the other coordinate change their class at the end."""
        name = ("first_switches", "second_switches")[index]
        joined = math.isfinite(axis.middle) and axis.orders != (1.0, 1.0)
        kinks = [np.empty(0)]
        if self.call(name, 0.0, t0):
            grid = np.unique(self._spread(index, np.geomspace(1e-9, 1e9, 4001)))
            first, last = (
                switch_points(lambda x, t=t: self.call(name, x, t), grid)  # type: ignore[misc]
                for t in (t0, t1)
            )
            kinks.append(np.intersect1d(first, last))
        for side in (side for side in range(2) if crossed[side] == PARTLY_ABSORBING):

            def release(x: Array, side: int = side) -> tuple[Array]:
                powers = self._power_in_states(1 - index, side, self._along(index, x), t1)
                return (np.sign(powers - HOLDING_POWER),)

            kinks.append(switch_points(release, self._spread(index, _MANY_LINES)))
        places = coordinate(axis, np.concatenate(kinks))
        breaks = np.union1d([axis.middle] * joined, places[np.isfinite(places)])
        return breaks[np.diff(breaks, prepend=-np.inf) > 1e-9 * (np.abs(breaks) + 1e-3)]
