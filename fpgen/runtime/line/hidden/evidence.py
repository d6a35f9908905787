"""What the schemes for a hidden path are given: a start, times, and likelihoods of the state."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.base.distributions import Distribution
from fpgen.runtime.line.mapping import coordinates

if TYPE_CHECKING:
    from fpgen.runtime.line.geometry import LineGeometry
    from fpgen.runtime.line.model import LineModel

GAP = -1
"""The code of no observation."""
PLAUSIBLE_DEPTH = 18.0
"""How far below its peak a log-likelihood lies at the ends of its plausible range."""


class PathsUnsolved(Exception):
    """A scheme cannot solve these paths. The argument says why."""


class Peaks(NamedTuple):
    """Roughly where each likelihood lies, in the user's coordinate."""

    centre: Array
    width: Array
    lowest: Array
    highest: Array


class Evidence(NamedTuple):
    """Distinct observations, each known by its code: its index in `peaks`."""

    log_likelihood: Callable[[Indices, Array], Array]
    """`[row, point]`, from a code for each row and from `states[:3, row, point]`: x and its
    distances to the ends of the domain, which may be zero. One row of states may serve all."""
    peaks: Peaks
    is_smooth: bool
    """Whether each likelihood is known to be analytic, with one peak."""


@dataclass(frozen=True)
class HiddenPaths:
    """Independent paths of one process, seen at the same times."""

    model: "LineModel"
    start: Array | Distribution
    """A point for each series, or a distribution for all."""
    times: Array
    """The start's time, and then the distinct times of the observations. The first may equal it."""
    codes: Indices
    """`[series, observation time]`."""
    evidence: Evidence

    @functools.cached_property
    def geometry(self) -> "LineGeometry":
        t0, t1 = float(self.times[0]), float(self.times[-1])
        return self.model.geometry(t0, t1 if t1 > t0 else t0 + 1.0)

    @functools.cached_property
    def knots(self) -> Array:
        """The first and last times, the jumps, and the ends of stretches that hide nothing."""
        spans = np.union1d(self.times[[0, -1]], self.geometry.jumps)
        return self.model.variation.stretches(spans)

    def coordinates(self, x: Array) -> Array:
        """v, which is infinite on or beyond an end of the domain."""
        x, (lo, hi) = np.array(x, float), self.model.domain
        v = coordinates(self.geometry.mapping, x)[0]
        return np.where(x <= lo, -np.inf, np.where(x >= hi, np.inf, v))

    def only(self, series: Indices) -> "HiddenPaths":
        start = self.start if isinstance(self.start, Distribution) else self.start[series]
        return replace(self, start=start, codes=self.codes[series])

    def log_likelihood_at(self, codes: Indices, x: Array) -> Array:
        """Of each code at its own state, which may be on a wall. A gap gives 0."""
        seen, result = codes != GAP, np.zeros(codes.size)
        states = np.array([x, x - self.model.lo, self.model.hi - x])[:, seen, None]
        result[seen] = self.evidence.log_likelihood(codes[seen], states)[:, 0]
        return result
