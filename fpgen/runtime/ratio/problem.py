"""One transition, as the ratio scheme sees it: the proposal, the walls in y, and the clock."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.model.variation import SWEPT_SHARE, lattice_of
from fpgen.runtime.ratio.grid import MovingGrid
from fpgen.runtime.ratio.proposal import ProposalProcess, switches

_MARGIN = 8.0
"""The density on an edge of the window is at least this many e-folds below tol."""
_STRETCHES_IN_A_STEP = 0.25
"""A stretch needs eight samples, and the coarsest march takes two in each of its steps."""


class Unresolved(Exception):
    """A march failed in a way that more nodes may mend."""


@dataclass(frozen=True)
class RatioProblem:
    """Times are ages, counted from the proposal's start."""

    proposal: ProposalProcess
    t: float
    tol: float
    ends: Sequence[Sequence[str]]
    """Feller's class of each end of the target's domain, by coordinate."""
    jump_times: Sequence[float]
    """The clock times at which the coefficients are not smooth."""
    power_gap: float = 1.0
    """Next to an absorbing wall, the density in y is one of two powers of the distance. This is the
    least difference of the two, or 1 if that is less. A drift away from the wall narrows it."""
    extra: float = 0.0
    """V keeps a relative accuracy down to this many e-folds below the peak of the density."""

    @property
    def depth(self) -> float:
        """How many e-folds below its peak the density is followed.

        At a wall, the condition on the edge errs by its distance, which is the root of its density.
        That error grows like the inverse cube of `power_gap`, as measured on square-root processes.
        """
        at_a_wall = -2 * math.log(self.tol * self.power_gap**3) - 1
        return max(_MARGIN - math.log(self.tol), at_a_wall) + self.extra

    @property
    def duration(self) -> float:
        return self.t - self.proposal.t0

    @functools.cached_property
    def breaks(self) -> list[float]:
        """The ages of the jumps, and of the end."""
        return [t - self.proposal.t0 for t in (*self.jump_times, self.t)]

    @functools.cached_property
    def is_reversed(self) -> NDArray[np.bool_]:
        """For each coordinate, whether y falls as x rises."""
        return self._image[:, 0] > self._image[:, 1]

    @functools.cached_property
    def kinds(self) -> NDArray[np.str_]:
        """`ends`, in the order of y."""
        return self.reordered(np.array(self.ends))

    @functools.cached_property
    def is_wall(self) -> NDArray[np.bool_]:
        """In the order of y: the finite ends by which the density is a power of the distance."""
        return self.reordered(np.isfinite(self.proposal.model.box)) & (self.kinds != "natural")

    @functools.cached_property
    def has_switches(self) -> bool:
        return bool(switches(self.proposal.model, self.proposal.x0, self.t))

    def reordered(self, pairs: NDArray) -> NDArray:
        """Each coordinate's pair, from the order of x to that of y, or back."""
        return np.where(self.is_reversed[:, None], pairs[:, ::-1], pairs)

    def clock(self, age: float) -> float:
        """The clock time. At a jump it is the last instant before it."""
        t = self.proposal.t0 + age
        at_a_break = self.proposal.model.time_dependent and age in self.breaks
        return t - max(1e-12 * age, 4 * math.ulp(t)) if at_a_break else t

    def latest_after(self, age: float) -> float:
        """Where a step must end, so that even its first two substeps see any pulse or cycle."""
        if not self.proposal.model.time_dependent:
            return math.inf
        ages, counts = self._stretch_ends, np.arange(self._stretch_ends.size)
        return float(np.interp(np.interp(age, ages, counts) + _STRETCHES_IN_A_STEP, counts, ages))

    def hides(self, grids: Sequence[MovingGrid], ages: Sequence[float], samples: float) -> bool:
        """Whether a feature could lie unseen in the cells of these grids, from each to the next."""
        model = self.proposal.model
        if model.variation.coefficients.is_plain:
            return False
        layers = []
        for grid, clock in zip(grids, map(self.clock, ages), strict=True):
            x = self.proposal.from_proposal(grid.y, clock)
            places = x, (x.T - model.box[:, 0]).T, (model.box[:, 1] - x.T).T
            layers.append(lattice_of(np.concatenate(places), [clock]))
        missed = model.variation.missed(np.concatenate(layers, axis=-1), samples)
        return bool((missed > SWEPT_SHARE * self.tol).any())

    def walls(self, age: float) -> tuple[Array, Array]:
        """The y of each coordinate's lower and upper wall, and how fast they move."""
        if not (self.proposal.model.time_dependent and np.isfinite(self._image).any()):
            return np.sort(self._image), np.zeros(self._image.shape)
        t, smooth = self.clock(age), min(age - past for past in (0, *self.breaks) if past < age)
        earlier = t - max(1e-7 * smooth, 4 * math.ulp(t))
        now, before = (np.sort(self.proposal.image_of_domain(clock)) for clock in (t, earlier))
        return now, np.where(np.isfinite(now), now - before, 0.0) / (t - earlier)

    def failure(self, reason: str, error: float = math.inf) -> AccuracyError:
        return AccuracyError(
            f'method="ratio" cannot reach tol={self.tol:g} for {self.proposal.model!r} at '
            f't={self.t:g}: {reason}. Use method="auto".',
            error,
        )

    @functools.cached_property
    def _stretch_ends(self) -> Array:
        model, t0 = self.proposal.model, self.proposal.t0
        return model.variation.stretches(np.array([t0, self.t])) - t0

    @functools.cached_property
    def _image(self) -> Array:
        return self.proposal.image_of_domain(self.clock(self.duration))
