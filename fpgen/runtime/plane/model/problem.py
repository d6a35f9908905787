"""What the solver is asked for, and how hard it tries."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.plane.meshes.elements import ABSORBING, CLOSED
from fpgen.runtime.plane.meshes.mesh import MeshEnd
from fpgen.runtime.plane.model.axis import Pair
from fpgen.runtime.plane.model.bound import PlaneGeometry, PlaneModel
from fpgen.runtime.plane.model.handle import ModelHandle, handle_of
from fpgen.runtime.plane.model.schedule import Schedule

DEEPEST_ON_MESHES = 1e-52
"""The least tail that meshes of a bearable size can follow: 15 deviations of a normal law."""

_HIGHEST_POWER = 6.0
_DEGREES, _DEEP_DEGREES = (8, 10, 10, 12, 12), (10, 12, 12)
_DEEP = 1e-12
_MOST_SLACK = 30.0


@dataclass(frozen=True)
class PlaneProblem:
    """One transition, in the coordinates w = (v1, v2 − shear·v1).

    The shear removes the correlation of noises that are constant in v.
    """

    model: PlaneModel
    geometry: PlaneGeometry
    origin: Array
    """The start, in w."""
    shear: float
    t0: float
    duration: float

    @property
    def handle(self) -> ModelHandle:
        return handle_of(self.model, self.geometry)

    @property
    def can_shear(self) -> bool:
        """A shear would make walls, and kinks in the second coordinate, cut across the mesh."""
        walls = [wall for axis in self.geometry.axes for wall in axis.walls]
        return not (np.isfinite(walls).any() or self.geometry.breaks[1].size)

    def motion(self, w: Pair, clock: float) -> tuple[Array, Array, Array]:
        """On the grid of two arrays of w: the velocities, the diffusivities and the covariance."""
        own, second = w[0][:, None], w[1]
        other = second + self.shear * own if self.shear else second[None, :]
        _, noise, velocity = self.model.motion_at(self.geometry, (own, other), clock)
        diffusivity = 0.5 * noise * noise
        covariance = self.model.correlation * noise[0] * noise[1]
        if self.shear:
            velocity[1] -= self.shear * velocity[0]
            diffusivity[1] += self.shear * (self.shear * diffusivity[0] - covariance)
            covariance -= 2 * self.shear * diffusivity[0]
        if not (np.isfinite(velocity).all() and diffusivity.min() > 0):
            self._refuse(own, other, ~(np.isfinite(velocity) & (diffusivity > 0)), clock)
        return velocity, diffusivity, covariance

    def wall(self, index: int, side: int, others: Array, clock: float) -> MeshEnd:
        """The end of a mesh that reaches a wall, beside the other coordinate's nodes."""
        if self.geometry.kinds[index][side] == "absorbing":
            return MeshEnd(ABSORBING)
        powers = self.wall_powers(index, side, others, clock)
        power, spread = float(powers.min()), np.ptp(powers)
        for share in (0.0, 0.31, 0.67, 1.0) * self.model.time_dependent:
            then = self.wall_powers(index, side, others, self.t0 + share * self.duration)
            spread = max(spread, np.abs(then - powers).max())
        # Whole powers can be left to the polynomial, and a high one would be ill-conditioned.
        power -= max(math.ceil(min(power, 1e6) - _HIGHEST_POWER), 0)
        return MeshEnd(CLOSED, round(min(power, _HIGHEST_POWER), 9), bool(spread > 1e-7))

    def wall_powers(self, index: int, side: int, others: Array, clock: float) -> Array:
        """`PlaneModel.wall_power`, for a wall that nothing crosses, just before a time."""
        clock = max(clock - 4 * np.spacing(abs(clock)), self.t0)
        return np.maximum(
            self.model.wall_power(self.geometry, index, side, others, clock), -1 + 1e-7
        )

    def failure(self, reason: str, error: float = math.inf) -> AccuracyError:
        return AccuracyError(
            f"The law of {self.model.name} at t={self.t0 + self.duration:g} was not found to the "
            f"tolerance: {reason}. Pass a larger tol, or a shorter time.",
            error,
        )

    def _refuse(self, first: Array, second: Array, bad: Mask, clock: float) -> None:
        v = [part[bad.any(0)][:1] for part in np.broadcast_arrays(first, second)]
        x = np.concatenate([self.geometry.states(k, v[k]) for k in range(2)])
        if np.abs(x).max() > 1e30 or np.abs(x[:, None] - self.model.domain).min() < 1e-100:
            raise self.failure(f"it spreads to {x.tolist()}, where the coefficients overflow")
        raise self.model.flaw("drift or the noise cannot be used", x, clock)


def problem_from(model: PlaneModel, x0: Array, t0: float, t: float, tol: float) -> PlaneProblem:
    geometry = model.geometry(t0, t)
    origin, shear = model.starts(geometry, x0), 0.0
    if model.time_dependent:
        # A march stops at each cut as at a jump, so it cannot step over a brief pulse.
        schedule = Schedule(handle_of(model, geometry), t - t0, tol)
        knots = schedule.stretches(origin[None], np.array([t0, *geometry.jumps, t])).knots
        geometry = replace(geometry, jumps=tuple(knots[1:-1].tolist()))
    problem = PlaneProblem(model, geometry, origin, shear, t0, t - t0)
    if model.correlation and problem.can_shear:
        offsets = np.array([0.0, -7.3, -1.1, 0.13, 1.7, 6.1])
        for clock in (t0 + 0.013 * (t - t0), t, (t0 + t) / 2):
            noise = model.motion_at(geometry, origin[:, None] + offsets, clock)[1]
            if not np.allclose(noise, noise[:, :1], rtol=1e-10, atol=0):
                break
        else:
            shear = model.correlation * float(noise[1, 0] / noise[0, 0])
    return replace(problem, origin=origin - [0.0, shear * origin[0]], shear=shear)


@dataclass(frozen=True)
class PlaneEffort:
    """How carefully one march works."""

    level: int
    """How many marches came before it."""
    degree: int
    tolerance: float
    """What the relative error of the density is aimed at."""
    tail: float
    """The share of the unabsorbed mass that may lie where that aim is not kept."""
    most_work: float
    """In nodes times steps."""
    loosest: float
    """On meshes, a deep tail drowns in the ripple that a looser tolerance would leave."""

    def allowed(self, share: float) -> float:
        """The tolerance on meshes, at a share of the duration.

        Early errors are smoothed away, and the comparison of two marches checks that they were.
        """
        return min(self.tolerance / max(share, 1 / _MOST_SLACK), self.loosest)

    def at(self, share: float) -> "PlaneEffort":
        """For a share of the duration. A far tail at the end comes from a nearer one earlier."""
        bulk, wanted = (math.sqrt(-math.log(tail)) for tail in (1e-6, self.tail))
        depth = min(wanted * math.sqrt(share) + bulk * math.sqrt(max(1 - share, 0.0)), wanted)
        return self if wanted <= bulk else replace(self, tail=math.exp(-(depth**2)))

    @property
    def most_log_work(self) -> float:
        """In steps at a low degree. Meshes that reach deeper cost more, and so may their rival."""
        return min(8 * math.log(self.tail) ** 2, 2e5)

    @property
    def leak(self) -> float:
        """The share that may leave the window in one step."""
        return 0.05 * self.tail * self.tolerance

    @property
    def least_mass(self) -> float:
        """Below this, what is left unabsorbed is no longer followed in relative terms."""
        return 0.01 * self.tail


def efforts_for(tol: float, tail: float, work: float) -> list[PlaneEffort]:
    """Of successive marches, each of which checks the one before."""
    degrees, loosest = (_DEEP_DEGREES, 3e-3) if tail < _DEEP else (_DEGREES, math.inf)
    return [
        PlaneEffort(k, degree, 0.5 * tol / 5**k, tail / 1.5**k, work, loosest / 3**k)
        for k, degree in enumerate(degrees)
    ]
