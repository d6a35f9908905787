"""A model in the plane with its parameters bound: its walls, its axes and its coefficients."""

import functools
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from fpgen.errors import InputError, ModelError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.model.bound import BoundModel
from fpgen.runtime.model.kernels import Kernels
from fpgen.runtime.model.switches import jump_times, switch_points
from fpgen.runtime.model.walls import DEPTHS, classify
from fpgen.runtime.plane.model.axis import (
    Axis,
    Pair,
    axis_between,
    coordinate,
    inner_walls,
    locate,
    located,
    states_at,
)

_REACHED = ("absorbing", "reflecting")
_SPREAD = np.array([1e-3, 0.1, 0.37, 1.1, 2.9, 30.0])


@dataclass(frozen=True)
class PlaneGeometry:
    """What holds over one stretch of time. The first index is the coordinate, then the side."""

    axes: tuple[Axis, Axis]
    kinds: tuple[tuple[str, str], ...]
    breaks: tuple[Array, ...]
    """The values of v at which the coefficients are not smooth."""
    jumps: tuple[float, ...]
    """The clock times at which they are not."""

    @property
    def reachable(self) -> bool:
        return any(kind in _REACHED for pair in self.kinds for kind in pair)

    def states(self, index: int, v: Array) -> Array:
        return states_at(self.axes[index], v)

    def on_axes(self, axes: tuple[Axis, Axis]) -> "PlaneGeometry":
        return replace(self, axes=axes)


class PlaneModel(BoundModel):
    def __init__(self, kernels: Kernels, values: Array) -> None:
        super().__init__(kernels, values)
        self.domain = self.box
        self.correlation = float(kernels.evaluate("correlation", values)[0])
        if not abs(self.correlation) < 1 - 1e-12:
            raise ModelError(
                f"With these parameters the noises of {self.name} have the correlation "
                f"{self.correlation:g}, so the noise is degenerate or not real. Choose parameters "
                "that keep it strictly between -1 and 1."
            )
        if not self.time_dependent:
            self.geometry(0.0, 1.0)  # so that a flawed model is refused when its values are bound

    def geometry(self, t0: float, t1: float) -> PlaneGeometry:
        return self._geometry(t0, t1) if self.time_dependent else self._steady_geometry

    def starts(self, geometry: PlaneGeometry, x0: Array) -> Array:
        """The coordinates of states from which the process is to start."""
        v = np.stack([coordinate(geometry.axes[k], x0[..., k]) for k in range(2)], axis=-1)
        if not np.isfinite(v).all():
            raise InputError(
                f"x0={x0[~np.isfinite(v).all(-1)][0].tolist()} lies on an end that {self.name} "
                "cannot reach, and from which it cannot be started. Start inside the domain."
            )
        return v

    def evaluate(self, places: Array, clock: float) -> Array:
        """The drift, the noise and the slope of log|noise|, by coordinate.

        `places` holds x and its distances to the two ends, each by coordinate.
        """
        places = np.ascontiguousarray(places)
        rows = np.empty_like(places)
        self.kernels["coefficients"](places[0, 0].size, *places, clock, self.values, *rows)
        return rows

    def motion(self, places: Array, clock: float) -> tuple[Array, Array, Array]:
        """In v, by coordinate: the Stratonovich drift, the noise, and the velocity of the flux.

        `places` holds the five values of `locate`, each by coordinate. With independent noises,
        the flux of the density p is velocity·p − noise²/2 · ∂p.
        """
        drift, noise, growth = self.evaluate(places[:3], clock)
        stretch, bend = places[3:]
        with np.errstate(all="ignore"):
            scaled, growth = noise / stretch, growth * stretch
            half_variance = 0.5 * scaled * scaled
            stratonovich = drift / stretch - half_variance * growth
            return stratonovich, scaled, stratonovich - half_variance * (growth - bend)

    def motion_at(
        self, geometry: PlaneGeometry, v: Pair, clock: float
    ) -> tuple[Array, Array, Array]:
        """`motion`, at two arrays of v that broadcast."""
        first, second = v
        places = np.empty((5, 2, *np.broadcast_shapes(first.shape, second.shape)))
        places[:, 0], places[:, 1] = (
            located(geometry.axes[0], first),
            located(geometry.axes[1], second),
        )
        return self.motion(places, clock)

    def wall_power(
        self, geometry: PlaneGeometry, index: int, side: int, others: Array, clock: float
    ) -> Array:
        """Where no mass flows, the density in v goes like this power of the distance to a wall.

        There is one for each of the other coordinate's values.
        """
        axis = geometry.axes[index]
        others = np.clip(others, *inner_walls(geometry.axes[1 - index]))
        wall, own = axis.walls[side], np.array([inner_walls(axis)[side]])
        _, noise, velocity = self.motion_at(geometry, (own, others)[:: 1 - 2 * index], clock)
        return 2 * (own - wall) * velocity[index] / noise[index] ** 2

    def flaw(self, what: str, x: Array, clock: float) -> ModelError:
        pairs = zip(self.kernels.states, x, strict=True)
        where = ", ".join(f"{state}={value:.6g}" for state, value in pairs)
        when = f", t={clock:.6g}" if self.time_dependent else ""
        return ModelError(
            f"With these parameters, the {what} at {where}{when}, inside the domain of "
            f"{self.name}. Check the parameters, or declare a domain inside which the drift is "
            "real and the noise is real and not zero."
        )

    @functools.cached_property
    def _steady_geometry(self) -> PlaneGeometry:
        return self._geometry(0.0, 1.0)

    def _geometry(self, t0: float, t1: float) -> PlaneGeometry:
        jumps, clocks = np.empty(0), [t1]
        if self.time_dependent:
            jumps = jump_times(lambda t: self.kernels.time_switches(t, self.values), t0, t1)
            knots = np.concatenate([[t0], jumps, [t1]])
            fractions = [0.013, 0.29, 0.53, 0.77, 0.999] if jumps.size < 4 else [0.53]
            clocks = (knots[:-1, None] + np.diff(knots)[:, None] * fractions).ravel().tolist()
        for clock in clocks:
            self._check_coefficients(clock)
        axes, kinds, breaks = [], [], []
        for index in range(2):
            lower, upper = (self._end(index, side, clocks) for side in range(2))
            lo, hi = self.domain[index].tolist()
            axes.append(axis_between(lo, hi, (lower[1], upper[1])))
            kinds.append((lower[0], upper[0]))
            breaks.append(self._breaks(index, axes[-1], t0, t1))
        geometry = PlaneGeometry(
            (axes[0], axes[1]), tuple(kinds), tuple(breaks), tuple(jumps.tolist())
        )
        if geometry.reachable and self.correlation != 0:
            raise ModelError(
                f"With these parameters {self.name} can reach a wall, and its noises have the "
                f"correlation {self.correlation:g}. Walls that can be reached need independent "
                "noises: remove the correlation, or choose parameters that keep it off the walls."
            )
        for clock in clocks:
            self._check_corners(geometry, clock)
        return geometry

    def _check_corners(self, geometry: PlaneGeometry, clock: float) -> None:
        for index, side, other in itertools.product(range(2), repeat=3):
            if geometry.kinds[index][side] == "reflecting" and (
                geometry.kinds[1 - index][other] in _REACHED
            ):
                # As in `wall_power`, but in Python: binding a model compiles none of the runtime.
                sides = (side, other)[:: 1 - 2 * index]
                v = [inner_walls(axis)[k] for axis, k in zip(geometry.axes, sides, strict=True)]
                places = np.array([*map(locate, geometry.axes, v)]).T[:, :, None]
                _, noise, velocity = (row[index, 0] for row in self.motion(places, clock))
                distance = v[index] - geometry.axes[index].walls[side]
                if 2 * distance * velocity / noise**2 < -1 + 1e-9:
                    raise self._mixed_wall(index, side)

    def _mixed_wall(self, index: int, side: int) -> ModelError:
        return ModelError(
            f"The end {self.domain[index, side]:g} of {self.kernels.states[index]} in {self.name} "
            "absorbs at some times or places and not at others, which fpgen cannot follow. Make "
            "the drift point inward along all of that wall, corners included, or along none of it."
        )

    def _spread(self, index: int, sizes: Array = _SPREAD) -> Array:
        """Increasing states across the whole of one coordinate's domain."""
        lo, hi = self.domain[index]
        if math.isfinite(lo) and math.isfinite(hi):
            shares = 0.5 * sizes / (1 + sizes)
            return np.concatenate([lo + (hi - lo) * shares, hi - (hi - lo) * shares[::-1]])
        if math.isfinite(lo) or math.isfinite(hi):
            return lo + sizes if math.isfinite(lo) else hi - sizes[::-1]
        return np.concatenate([-sizes[::-1], [0.0], sizes])

    def _places(self, first: Array, second: Array) -> Array:
        x = np.stack(np.broadcast_arrays(first, second))
        lo, hi = self.domain.T.reshape(2, 2, *(1,) * (x.ndim - 1))
        return np.stack([x, x - lo, hi - x])

    def _check_coefficients(self, clock: float) -> None:
        sizes = np.geomspace(1e-3, 5.0, 24)
        places = self._places(self._spread(0, sizes)[:, None], self._spread(1, sizes))
        drift, noise, _ = self.evaluate(places, clock)
        crossed = np.sign(noise) != np.sign(noise[:, :1, :1])
        for what, bad in (
            ("noise is not a real number", np.isnan(noise)),
            ("drift is not a real number", np.isnan(drift) & (places[0] != 0).all(0)),
            ("noise vanishes", crossed | (noise == 0)),
        ):
            if bad.any():
                raise self.flaw(what, places[0][:, bad.any(0)][:, 0], clock)

    def _end(self, index: int, side: int, clocks: list[float]) -> tuple[str, float]:
        """The class of one end, and the order of the axis there."""
        end, inward = float(self.domain[index, side]), 1 - 2 * side
        if math.isinf(end):
            return "natural", math.inf
        length = self.domain[index, 1] - self.domain[index, 0]
        distance = (length / 2 if math.isfinite(length) else max(abs(end), 1.0)) * np.exp(-DEPTHS)
        others = self._spread(1 - index)[:, None]
        places = self._places(*(end + inward * distance, others)[:: 1 - 2 * index])
        places[1 + side, index] = distance
        label, choice = f"{self.kernels.states[index]} in {self.name}", self.kernels["BOUNDARY"]
        kinds, regular, exponent = set(), True, 0.0
        for clock in clocks:
            drift, noise, growth = self.evaluate(places, clock)[:, index]
            with np.errstate(all="ignore"):
                a = 0.5 * (noise / distance) ** 2
                q = 2 * distance * (drift / noise / noise - growth) + inward
            usable = (a > 1e-150) & (a < 1e150) & (np.abs(q) < 1e100) & (np.abs(noise) > 1e-280)
            for line, rows in enumerate(np.stack([a, q, drift, noise], axis=1)):
                count = int(np.argmin(np.append(usable[line], False)))
                wall = classify(label, side, end, choice[2 * index + side], rows[:, :count])
                kinds.add(wall.kind)
                if count >= 4:
                    exponent = inward * growth[line, count - 1] * distance[count - 1]
                    regular &= bool(abs(q[line, count - 1]) < 1e6)
        if "absorbing" in kinds and len(kinds) > 1:
            raise self._mixed_wall(index, side)
        kind = next(k for k in (*_REACHED, "entrance", "natural") if k in kinds)
        if kind not in _REACHED and not (regular and exponent < 0.9):
            return kind, math.inf
        return kind, round(1 / (1 - exponent), 9) if exponent < 0.99 else 1.0

    def _breaks(self, index: int, axis: Axis, t0: float, t1: float) -> Array:
        """The kinks that stay in one place, and the point where the axis changes its formula."""
        name = ("first_switches", "second_switches")[index]
        joined = math.isfinite(axis.middle) and axis.orders != (1.0, 1.0)
        breaks = np.array([axis.middle] * joined)
        if not self.kernels.evaluate(name, 0.0, t0, self.values):
            return breaks
        grid = np.unique(self._spread(index, np.geomspace(1e-9, 1e9, 4001)))

        def at(clock: float) -> Array:
            return switch_points(lambda x: self.kernels.evaluate(name, x, clock, self.values), grid)

        kinks = coordinate(axis, np.intersect1d(at(t0), at(t1)))
        breaks = np.union1d(breaks, kinks[np.isfinite(kinks)])
        return breaks[np.diff(breaks, prepend=-np.inf) > 1e-12 * np.abs(breaks)]
