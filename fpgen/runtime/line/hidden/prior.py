"""A scipy distribution as the start of a hidden path."""

import math
from collections.abc import Callable

import numpy as np

from fpgen.errors import InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.distributions import Distribution
from fpgen.runtime.line.mapping import CoordinateMap, coordinates, points
from fpgen.runtime.line.march.problem import Clock, LineEffort, LineProblem, probe
from fpgen.runtime.line.march.run import MarchFailed
from fpgen.runtime.line.model import LineModel

_TAILS = np.exp(-np.array([0.7, 2, 5, 10, 20, 40, 80, 160, 320, 700]))
"""The shares that place the first edges: ever further apart, down to the least float."""
_ACROSS_A_JUMP = np.array([-300, -30, -10, -3, 0, 3, 10, 30])
"""Edges at the rounded end of a start's support, in widths of the rounding."""


def check_prior(model: LineModel, start: Distribution, tol: float) -> None:
    outside = float(start.cdf(model.lo) + start.sf(model.hi))
    if not outside <= 0.01 * tol:
        raise InputError(
            f"The distribution x0 puts a mass of {outside:.3g} outside the domain "
            f"[{model.lo:g}, {model.hi:g}] of {model.name}. Pass one that lies inside it."
        )


def prior_density(
    start: Distribution, problem: LineProblem, effort: LineEffort, horizon: float
) -> tuple[Callable[[Array], Array], Array, tuple[bool, bool]]:
    """Its log density in v, edges between which that is smooth, and which ends reach a skirt."""
    mapping, prior = problem.mapping, _Prior(start, problem.mapping, effort.tolerance)
    x = prior.landmarks()
    edges, attached = (
        np.unique(coordinates(mapping, x[(x > mapping.lo) & (x < mapping.hi)])[0]),
        [False, False],
    )
    for side in prior.touched:
        # Quantiles round onto a wall, so the way there is marked out in v.
        towards, attached[side] = _way_to_wall(prior, problem, effort, side, horizon)
        edges = np.union1d(edges[(2 * side - 1) * (edges - towards[-1]) < 0], towards)
    edges = edges[(edges > problem.reach[0]) & (edges < problem.reach[1])]
    usable = np.isfinite(prior.log_density(edges))
    edges = edges[usable]
    if edges.size < 2:
        raise MarchFailed("the start distribution has no range that a mesh can hold", True)
    kinks = problem.kinks[(problem.kinks > edges[0]) & (problem.kinks < edges[-1])]
    return (
        prior.log_density,
        np.union1d(edges, kinks),
        (attached[0] and bool(usable[0]), attached[1] and bool(usable[-1])),
    )


class _Prior:
    def __init__(self, start: Distribution, mapping: CoordinateMap, tolerance: float) -> None:
        self._start, self._mapping = start, mapping
        support = start.support
        # A jump in the density is blurred so slightly that the error is within the tolerance.
        quartiles = start.quantiles(np.array([0.25, 0.75]), 0)
        share, spread = 0.1 * math.sqrt(tolerance), float(quartiles[1] - quartiles[0])
        self._jumps = [
            (end, 1 - 2 * side, share * min(spread, end - mapping.lo, mapping.hi - end))
            for side, end in enumerate(support)
            if mapping.lo < end < mapping.hi
        ]
        self.touched = [
            side
            for side, end in enumerate((mapping.lo, mapping.hi))
            if math.isfinite(end) and (2 * side - 1) * (support[side] - end) >= 0
        ]

    def landmarks(self) -> Array:
        x = np.concatenate([self._start.quantiles(_TAILS, side) for side in (0, 1)])
        for end, inward, blur in self._jumps:
            x = np.append(x[inward * (x - end) > 30 * blur], end + inward * blur * _ACROSS_A_JUMP)
        return x

    def log_density(self, v: Array) -> Array:
        from scipy.special import log_ndtr

        x, below, above, jacobian = points(self._mapping, v)
        log = np.log(jacobian)
        for end, inward, blur in self._jumps:
            log += log_ndtr(inward * (x - end) / blur)
            x = np.where(inward * (x - end) > 0, x, end + inward * 1e-6 * blur)
        for side in self.touched:
            # x rounds near a wall. The density's power there makes up for it.
            end, inward = (self._mapping.lo, self._mapping.hi)[side], 1 - 2 * side
            near = end + inward * abs(end) * np.array([2.0**-40, 2.0**-45])
            with np.errstate(all="ignore"):
                power = (np.diff(self._start.logpdf(near)) / np.diff(np.log(np.abs(near - end))))[0]
            if math.isfinite(power):
                x = np.where(inward * (x - near[1]) > 0, x, near[1])
                log += power * np.log((below, above)[side] / np.abs(x - end))
        with np.errstate(all="ignore"):
            return np.asarray(log + self._start.logpdf(x))


def _way_to_wall(
    prior: _Prior, problem: LineProblem, effort: LineEffort, side: int, horizon: float
) -> tuple[Array, bool]:
    """Edges out to where a skirt can begin, or else far out, and which of the two it is."""
    growth, outward = problem.growth[side], 2 * side - 1
    v = outward * np.arange(2.0, min(abs(problem.reach[side]), 230.0), 2.0 / max(growth, 0.5))
    a, q, _, _ = probe(problem, v, Clock(problem.t0))
    rate = a * growth * (np.maximum(growth, np.abs(q)) if problem.absorbing[side] else -outward * q)
    with np.errstate(all="ignore"):
        # The mass that a skirt would hold must be what the prior has there.
        log = prior.log_density(v)
        held = 0.0 if problem.absorbing[side] else -outward / q
        misplaced = np.exp(log) * np.abs(0.1 / (log - prior.log_density(v + 0.1 * outward)) - held)
    fast = rate * effort.tolerance * min(horizon, 1 / a[0]) > 30
    settled = np.flatnonzero(fast & (misplaced < effort.tolerance))
    return (v[: settled[0] + 1], True) if settled.size else (v, False)
