"""What the solver is asked for: one transition, in the coordinates that suit it."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fpgen.errors import AccuracyError, ModelError
from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.model.variation import MISSED_SHARE, SWEEP, SWEPT_SHARE
from fpgen.runtime.plane.model.bound import HOLDING_POWER, PlaneGeometry, PlaneModel
from fpgen.runtime.plane.model.coordinates import Coordinates, sheared, to_states, unsheared
from fpgen.runtime.plane.model.handle import (
    Coefficients,
    ModelHandle,
    coefficients_of,
    is_usable,
    lattice_on,
)
from fpgen.runtime.plane.model.schedule import Schedule
from fpgen.runtime.plane.model.shear import along_kinks, coordinates_for

_FEATURE_TOL = 1e-6
"""Tighter than any march in the plane. A feature's foot falls so fast that this costs little."""
_SAMPLES_FOR_A_NODE = 2
"""The changes along both axes add up in an element's bounds, and so do its nodes."""
_SAMPLES_AT_START = 3
"""Along each axis: the centre, and a point to either side."""


@dataclass(frozen=True)
class PlaneProblem:
    model: PlaneModel
    geometry: PlaneGeometry
    coordinates: Coordinates
    origin: Array
    """The start, in w."""
    t0: float
    duration: float

    @property
    def handle(self) -> ModelHandle:
        return self.model.handle(self.coordinates)

    @property
    def stops(self) -> list[float]:
        """The times since the start at which a march must end a step."""
        return [*(jump - self.t0 for jump in self.geometry.jumps), self.duration]

    def on_grid(self, lines: Sequence[Array], clock: float) -> Coefficients:
        """The coefficients on the grid of two arrays of w. It raises if they cannot be used."""
        first, second = lines
        w = np.empty((2, first.size, second.size))
        w[0], w[1] = first[:, None], second
        drift, spreads, cross = found = coefficients_of(self.handle, w, clock)
        with np.errstate(invalid="ignore"):
            usable = is_usable(drift[0], drift[1], spreads[0], spreads[1], cross)
        if not usable.all():
            x = to_states(self.coordinates, w[:, ~usable][:, :1])[0]
            if np.abs(x).max() > 1e30 or np.abs(x[:, None] - self.model.domain).min() < 1e-100:
                reason = f"it spreads to {x.tolist()}, where the coefficients overflow"
                raise self.failure(reason, remedy="Check the formulas there.")
            raise self.model.flaw(x, clock)
        return found

    def showing_features(self, edges: list[Array], degree: int, clocks: list[float]) -> list[Array]:
        """The edges, and more where a feature could hide in an element between the two times."""
        if not self.model.variation.has_state_features:
            return edges
        lattice = functools.partial(lattice_on, self.coordinates)
        lines = self.model.variation.refined(
            [*edges, np.array(clocks)], lattice, _SAMPLES_FOR_A_NODE * degree, _FEATURE_TOL
        )
        if lines is None:
            raise self.failure(
                "its coefficients have features too narrow for any grid", remedy="Widen them."
            )
        return lines[:2]

    def hides_on_the_way(
        self, edges: list[Array], shifts: Array, degree: int, clocks: list[float]
    ) -> bool:
        """Whether elements that move by `shifts` between two times could pass over a feature."""
        before = lattice_on(self.coordinates, edges[0], edges[1], clocks[:1])
        after = lattice_on(self.coordinates, edges[0] + shifts[0], edges[1] + shifts[1], clocks[1:])
        swept = np.concatenate([before, after], axis=-1)
        missed = self.model.variation.missed(swept, SWEEP * _SAMPLES_FOR_A_NODE * degree)
        return bool((missed > SWEPT_SHARE * _FEATURE_TOL).any())

    def hides_at_the_start(self, centre: Array, radii: Array, elapsed: float) -> bool:
        """Whether a short-time form, which sees a few points of this box, could miss a feature."""
        if self.model.variation.coefficients.is_plain:
            return False
        first, second = (
            np.clip(centre[k] + radii[k] * np.array([-1, 1]), *axis.walls)
            for k, axis in enumerate(self.coordinates.axes)
        )
        box = lattice_on(self.coordinates, first, second, [self.t0, self.t0 + elapsed])
        missed = self.model.variation.missed(box, _SAMPLES_AT_START).item()
        return bool(missed > MISSED_SHARE * _FEATURE_TOL)

    def wall_powers(
        self, index: int, side: int, others: Array, clock: float | None = None
    ) -> Array:
        """`PlaneModel.wall_power` at the other coordinate's w, just before a time or the end."""
        clock = self.t0 + self.duration if clock is None else clock
        clock = max(clock - 4 * math.ulp(clock), self.t0)
        if self.coordinates.has_shear:
            wall = np.full_like(others, self.geometry.axes[index].walls[side])
            w = np.array([wall, others][:: 1 - 2 * index])
            others = unsheared(self.coordinates, w)[1 - index]
        return np.maximum(self.model.wall_power(self.geometry, index, side, others, clock), -1.0)

    def holds(self, index: int, side: int, others: Array) -> Mask:
        """Where along a wall mass lies on it at the end."""
        kind = self.geometry.kinds[index][side]
        if kind in ("absorbing", "natural"):
            return np.full(others.shape, kind == "absorbing")
        if math.isinf(self.geometry.axes[index].walls[side]):
            return np.full(others.shape, False)
        return self.wall_powers(index, side, others) <= HOLDING_POWER

    @functools.cached_property
    def corners(self) -> list[tuple[int, int]]:
        """The sides of each corner in which both walls hold the process."""
        walls = np.array([axis.walls for axis in self.geometry.axes])
        return [
            (i, j)
            for i, j in itertools.product(range(2), repeat=2)
            if math.isfinite(walls[0, i])
            and math.isfinite(walls[1, j])
            and self.holds(0, i, walls[1, [j]]).all()
            and self.holds(1, j, walls[0, [i]]).all()
        ]

    @functools.cached_property
    def has_singular_corners(self) -> bool:
        """Under correlated noise two walls form a wedge, in whose tip the density is not smooth."""
        if not all(np.isfinite(axis.walls).any() for axis in self.geometry.axes):
            return False
        return self.model.is_correlated(self.t0 + self.duration / 2)

    def failure(self, reason: str, error: float = math.inf, remedy: str = "") -> AccuracyError:
        """`remedy` is for a failure that no tol would mend."""
        return AccuracyError(
            f"The law of {self.model.name} at t={self.t0 + self.duration:g} was not found to the "
            f"tolerance: {reason}. {remedy or 'Pass a larger tol, or a shorter time.'}",
            error,
        )

    def no_density(self) -> ModelError:
        x0 = to_states(self.coordinates, self.origin[:, None])[0]
        return ModelError(
            f"With these parameters, the noise of {self.model.name} does not spread in every "
            f"direction from x0={x0.tolist()} at t={self.t0:g}, so its law has no density then. "
            "Give each coordinate noise, or a drift that depends on a coordinate that has some."
        )


def problem_from(model: PlaneModel, x0: Array, t0: float, t: float, tol: float) -> PlaneProblem:
    geometry = model.geometry(t0, t)
    start = model.starts(geometry, x0)
    if model.time_dependent:
        # A march stops at each cut as at a jump, so it cannot step over a brief pulse.
        schedule = Schedule(model.variation, model.handle(Coordinates(geometry.axes)), tol)
        knots = schedule.stretches(start[None], np.array([t0, *geometry.jumps, t])).knots
        geometry = replace(geometry, jumps=tuple(knots[1:-1].tolist()))
    if aligned := along_kinks(model, geometry, start, (t0, t)):
        geometry, coordinates = aligned
    else:
        coordinates = coordinates_for(model, geometry, geometry.axes, start, (t0, t))
    return PlaneProblem(model, geometry, coordinates, sheared(coordinates, start), t0, t - t0)
