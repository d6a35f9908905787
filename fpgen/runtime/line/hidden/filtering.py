"""The likelihood of noisy observations of a hidden path.

The law is marched from one observation to the next and multiplied there by the observation's
likelihood. The whole pass is repeated, more carefully and deeper in the tails, until two agree.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.distributions import Distribution
from fpgen.runtime.line.hidden.prior import check_prior, prior_density
from fpgen.runtime.line.hidden.prior_average import PriorFailed, averaged_loglik
from fpgen.runtime.line.interpolant import cells_of, log_density
from fpgen.runtime.line.mapping import coordinates, points
from fpgen.runtime.line.march.fitting import fitted_mesh
from fpgen.runtime.line.march.mesh import Mesh
from fpgen.runtime.line.march.problem import Clock, LineEffort
from fpgen.runtime.line.march.result import BULK_DEPTH, finish
from fpgen.runtime.line.march.run import MarchFailed, march
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.line.solution import TIGHTEST

_MOST_PASSES = 12
_DEEPEST = 30_000.0
_AROUND_A_PEAK = np.array([-1000, -100, -30, -10, -3, 0, 3, 10, 30, 100, 1000])


class Observation(Protocol):
    def log_likelihood(self, x: Array, below: Array, above: Array) -> Array:
        """Given the state and its distances to the ends of the domain, which may be zero."""

    def hint(self) -> tuple[float, float]:
        """Roughly where that peaks, and how wide it is."""


@dataclass(frozen=True)
class _Belief:
    """A law in the filter's mapping. With no `log_density` it is all on absorbing walls."""

    atoms: Array
    log_density: Callable[[Array], Array] | None = None
    edges: Array | None = None
    """Between which the log density is smooth. The outermost bound the range where it is known."""
    attached: tuple[bool, bool] = (False, False)


class _Surprised(Exception):
    def __init__(self, surprise: float) -> None:
        self.surprise = surprise


def filter_loglik(
    model: LineModel,
    start: Any,
    t0: float,
    times: Array,
    observations: Sequence[Observation],
    tol: float,
) -> float:
    """`start` is a state or a `Distribution`. `tol` is for each observation."""

    def solved(start: Any, tol: float) -> float:
        runner = _Filter(model, start, t0, times.tolist(), observations, tol)
        return _until_passes_agree(runner, model.name, tol)

    if not isinstance(start, Distribution):
        return solved(start, tol)
    with contextlib.suppress(AccuracyError):
        return solved(start, tol)
    geometry = model.geometry(t0, float(times[-1]) if times[-1] > t0 else t0 + 1.0)
    hint, added = observations[0].hint(), 0.5 * tol * len(observations)
    try:
        return averaged_loglik(lambda x0: solved(x0, 0.5 * tol), start, geometry, hint, added)
    except PriorFailed as failure:
        raise AccuracyError(
            f"The likelihood of these observations of {model.name} could not be averaged over "
            f"the start distribution x0 to tol={tol:g}: {failure}. Pass a distribution with less "
            "mass at its extremes, a point x0, or a larger tol."
        ) from None


def _until_passes_agree(runner: "_Filter", name: str, tol: float) -> float:
    tolerance, depth = min(0.3 * tol, 1e-4), BULK_DEPTH + 7.0
    previous, reached, reason = None, math.inf, "finer solutions do not agree that closely"
    for _ in range(_MOST_PASSES):
        if tolerance < TIGHTEST or depth > _DEEPEST:
            break
        least = math.exp(max(BULK_DEPTH - depth, -680.0))
        try:
            terms, surprises = runner.run(LineEffort(tolerance, depth, 0.0, (least, least)))
        except _Surprised as surprised:
            depth = max(2 * depth, min(1.5 * surprised.surprise + BULK_DEPTH, 20 * depth))
            reason = "an observation lies too far in the tail of what the model predicts"
            continue
        except MarchFailed as failure:
            reason = failure.reason
            if failure.hopeless:
                break
        else:
            if terms.sum() == -math.inf:
                return -math.inf
            if previous is not None:
                error = abs(float((terms - previous).sum())) / np.maximum(surprises, 1).sum() / 2.5
                if error <= tol:
                    return float(terms.sum())
                reached = min(reached, error)
            previous = terms
        tolerance, depth = tolerance / 8, 1.3 * depth + 2
    raise AccuracyError(
        f"The likelihood of these observations of {name} could not be solved to "
        f"tol={tol:g}: {reason}. Check the parameters and the units of time, or pass a larger tol.",
        reached,
    )


class _Filter:
    def __init__(
        self,
        model: LineModel,
        start: Any,
        t0: float,
        times: list[float],
        observations: Sequence[Observation],
        tol: float,
    ) -> None:
        self._model, self._start, self._t0 = model, start, t0
        self._times, self._observations = times, observations
        gaps = np.diff([t0, *times])
        self._shortest = float(gaps[gaps > 0].min(initial=math.inf)) if gaps.any() else 1.0
        self._geometry = model.geometry(t0, max(times[-1], t0 + self._shortest))
        mapping, self._is_point = self._geometry.mapping, not isinstance(start, Distribution)
        walls = zip(model.domain, self._geometry.walls, strict=True)
        self._stuck = self._is_point and any(
            start == end and wall.kind == "absorbing" for end, wall in walls
        )
        if not self._is_point:
            check_prior(model, start, tol)
        elif not self._stuck:
            model.check_inside("x0", np.array(start))
            mapping = model.mapping_from(self._geometry, float(start), t0, self._shortest, tol)
        self._problem = model.problem(self._geometry, mapping, t0, self._shortest)

    def run(self, effort: LineEffort) -> tuple[Array, Array]:
        """Each observation's log likelihood given those before, and how surprising it was."""
        terms, surprises = np.zeros((2, len(self._times)))
        belief, mesh, now = None, None, self._t0
        if not self._is_point:
            belief = _Belief(
                np.zeros(2), *prior_density(self._start, self._problem, effort, self._shortest)
            )
            belief, mesh, log_mass = self._normalised(belief, effort, now)
            if not abs(log_mass) < 30 * effort.tolerance:
                raise MarchFailed(
                    "the start distribution piles up too closely against a wall", False
                )
        for index, (t, observation) in enumerate(zip(self._times, self._observations, strict=True)):
            if self._stuck or (belief is None and t == now):
                terms[index] = self._at_states(observation, np.array([self._start]))[0]
                continue
            if t > now and (belief is None or mesh is not None):
                belief = self._marched(mesh, effort, now, t)
            assert belief is not None
            belief, mesh, terms[index] = self._normalised(
                self._times_likelihood(belief, observation), effort, t
            )
            peak = self._at_states(
                observation, np.clip([observation.hint()[0]], *self._model.domain)
            )[0]
            surprises[index], now = max(peak - terms[index], 0.0), t
            if not surprises[index] < effort.depth - BULK_DEPTH + 2:
                raise _Surprised(surprises[index])
        return terms, surprises

    def _at_states(self, observation: Observation, x: Array) -> Array:
        return observation.log_likelihood(x, x - self._model.lo, self._model.hi - x)

    def _marched(self, mesh: Mesh | None, effort: LineEffort, t0: float, t: float) -> _Belief:
        arguments = self._problem._replace(t0=t0), effort, self._geometry.jumps, [t - t0]
        (law,) = march(*arguments) if mesh is None else march(*arguments, mesh)
        if law.mesh is None:
            return _Belief(np.array(law.atoms))
        lower, upper = law.mesh.ends["attached"].tolist()
        return _Belief(
            np.array(law.atoms),
            lambda v: log_density(law.interpolant, v),
            law.mesh.edges,
            (lower, upper),
        )

    def _times_likelihood(self, belief: _Belief, observation: Observation) -> _Belief:
        mapping, held = self._problem.mapping, belief.atoms > 0
        atoms, prior = belief.atoms.copy(), belief.log_density
        atoms[held] *= np.exp(self._at_states(observation, np.array(self._model.domain)[held]))
        if prior is None or belief.edges is None:
            return _Belief(atoms)
        centre, width = observation.hint()
        x = centre + width * _AROUND_A_PEAK
        v = coordinates(mapping, x[(x > mapping.lo) & (x < mapping.hi)])[0]
        # Only where the likelihood is narrower than the panels, which it could hide between.
        panel = np.clip(np.searchsorted(belief.edges, v), 1, belief.edges.size - 1)
        narrow = (
            np.abs(np.gradient(v)) < 0.2 * np.diff(belief.edges)[panel - 1]
            if v.size > 1
            else v > np.inf
        )
        edges = np.union1d(belief.edges, v[narrow & (v > belief.edges[0]) & (v < belief.edges[-1])])
        return _Belief(
            atoms,
            lambda v: prior(v) + observation.log_likelihood(*points(mapping, v)[:3]),
            edges,
            belief.attached,
        )

    def _normalised(
        self, belief: _Belief, effort: LineEffort, t: float
    ) -> tuple[_Belief, Mesh | None, float]:
        """The belief scaled to a mass of one, the same as a mesh, and the log of its mass."""
        with np.errstate(divide="ignore"):
            log_atoms = np.log(belief.atoms)
        log_mass, density = float(np.logaddexp(*log_atoms)), belief.log_density
        if density is None or belief.edges is None:
            return (
                _Belief(np.exp(log_atoms - log_mass) if log_mass > -math.inf else belief.atoms),
                None,
                log_mass,
            )
        clock = Clock(t)
        mesh, peak = fitted_mesh(
            self._problem, effort, density, belief.edges, belief.attached, clock
        )
        cells = cells_of(finish(self._problem, effort, mesh, clock)[0])
        log_mass = float(
            np.logaddexp(log_mass, peak + cells.log_scale + math.log(cells.cumulative[-1]))
        )
        mesh.log[:] += peak - log_mass
        mesh.ends["atom"] = np.exp(log_atoms - log_mass)
        scaled = _Belief(
            mesh.ends["atom"].copy(), lambda v: density(v) - log_mass, mesh.edges, belief.attached
        )
        return scaled, mesh, log_mass
