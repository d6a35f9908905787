"""What one march found, in whichever form it holds the density."""

import abc
import functools
import math

import numpy as np

from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.plane.model.coordinates import from_states, log_area, to_states
from fpgen.runtime.plane.model.problem import PlaneProblem

INSIDE = 1
"""Along each axis of `wall_masses`, the inside comes between the two walls."""


class Surface(abc.ABC):
    problem: PlaneProblem
    scheme: str
    nodes: int
    steps: int
    mass: float
    """That is not absorbed."""
    window: Array
    """For each w, the two ends of the range in which the density is known."""
    finest: float
    """A length in w over which the density changes little."""

    @abc.abstractmethod
    def log_parts(self, w: Array) -> tuple[Array, Array]:
        """The log density in w, and its part that is the power of the distance to a wall.

        The first is NaN where the density is not known.
        """

    @abc.abstractmethod
    def quadrature(self) -> tuple[Array, Array, Mask]:
        """Rows of w, the mass at each of those points, and whether it is not absorbed."""

    @abc.abstractmethod
    def wall_masses(self) -> Array:
        """The masses of the lower wall, the inside and the upper wall, by the same for x2."""

    @abc.abstractmethod
    def log_on_walls(self, w: Array, stuck: Mask) -> Array:
        """For points whose `stuck` coordinates are absorbed: the log density of the other state
        along that edge, or the log probability of a corner. It is NaN where that is not positive.
        """

    def log_density(self, w: Array) -> Array:
        return self.log_parts(w)[0]

    def coordinates(self, x: Array) -> Array:
        """Rows of the two w, at states that have the coordinate on their last axis."""
        return from_states(self.problem.coordinates, x)

    def states(self, w: Array) -> Array:
        return to_states(self.problem.coordinates, w)

    def log_stretch(self, w: Array) -> Array:
        """The log of the area in the states for a unit of area in w."""
        return log_area(self.problem.coordinates, w)

    @functools.cached_property
    def spread(self) -> tuple[Array, Array]:
        """The mean and the covariance in w of what is not absorbed."""
        w, masses, live = self.quadrature()
        weights = (np.abs(masses) + 1e-300) * live
        return moments_of(w, weights / weights.sum())

    @functools.cached_property
    def mode(self) -> Array:
        """The point with the most mass, of those that are not absorbed."""
        w, masses, live = self.quadrature()
        return w[:, np.argmax(masses * live)].copy()

    @property
    def log_peak(self) -> float:
        """The log density of a normal law with this spread and mass one, at its centre."""
        return -float(np.linalg.slogdet(2 * math.pi * self.spread[1])[1]) / 2

    def moments(self) -> tuple[Array, Array]:
        """The mean and the covariance of the states, walls included."""
        w, masses, _ = self.quadrature()
        return moments_of(self.states(w).T, masses)

    def moments_of_rim(self, share: float) -> tuple[Array, Array]:
        """What the outermost share of the mass, towards each open end, adds to those at most."""
        w, masses, _ = self.quadrature()
        x, weights = self.states(w).T, np.abs(masses)
        on_rim = np.zeros(masses.size, dtype=bool)
        for index, side in np.argwhere(np.isinf(self.problem.model.domain)).tolist():
            order = np.argsort(x[index] * (1 - 2 * side))
            on_rim[order[np.cumsum(weights[order]) < share]] = True
        gaps = np.abs(x - moments_of(x, masses)[0][:, None])[:, on_rim]
        return gaps @ weights[on_rim], np.einsum("in,jn->ij", gaps * weights[on_rim], gaps)


def moments_of(points: Array, masses: Array) -> tuple[Array, Array]:
    # About a point far from the law, the small error in the total mass would show.
    centre = points[:, np.argmax(masses), None]
    mean = centre + ((points - centre) * masses).sum(axis=1, keepdims=True)
    gaps = points - mean
    return mean[:, 0], np.einsum("in,jn->ij", gaps * masses, gaps)
