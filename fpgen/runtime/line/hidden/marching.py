"""The likelihood of one hidden path, by a march of its log density to each observation.

The law is multiplied there by the observation's likelihood. The whole pass is repeated, more
carefully and deeper in the tails, until two agree. Nothing is shared between steps, but the mesh
moves with the law, so weak noise and data that are thousands of e-folds unlikely cost little.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.distributions import Distribution
from fpgen.runtime.line.hidden.evidence import GAP, HiddenPaths, PathsUnsolved
from fpgen.runtime.line.hidden.prior import prior_density
from fpgen.runtime.line.interpolant import cells_of, log_density
from fpgen.runtime.line.mapping import coordinates, points
from fpgen.runtime.line.march.fitting import fitted_mesh
from fpgen.runtime.line.march.mesh import Mesh
from fpgen.runtime.line.march.problem import Clock, LineEffort, probe
from fpgen.runtime.line.march.result import BULK_DEPTH, finish
from fpgen.runtime.line.march.run import MarchFailed, march
from fpgen.runtime.line.solution import TIGHTEST
from fpgen.runtime.line.spikes import AGAINST_A_WALL, MASS_SLACK, is_against_a_wall

_MOST_PASSES = 12
"""More than it takes to reach the tightest tolerance and the greatest depth."""
_TIGHTENING = 8.0
"""Of the tolerance, from pass to pass. The difference of two is then over 2.5 times the error."""
_FIRST_DEPTH = BULK_DEPTH + 7.0
"""Deep enough for an observation that lies four standard deviations from its prediction."""
_DEEPEST = 30_000.0
"""In e-folds. Data that are less likely than this point to a wrong model or wrong units."""
_DEEPEST_ATOM = 680.0
"""In e-folds. An atom is a plain float, and a smaller one would underflow."""
_AROUND_A_PEAK = np.array([-1000, -100, -30, -10, -3, 0, 3, 10, 30, 100, 1000])
"""Panel edges, in widths of a likelihood that is too narrow for the mesh to notice."""
_TOWARDS_A_WALL = np.arange(0.0, 200.0, 2.0)
"""Panel edges beyond the last, in e-folds of the process's speed."""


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


def marched_loglik(paths: HiddenPaths, tol: float) -> float:
    """Of a single series. `tol` is for each observation."""
    runner, tolerance, depth = _Filter(paths, tol), min(0.3 * tol, 1e-4), _FIRST_DEPTH
    previous, reason = None, "finer marches do not agree that closely"
    for _ in range(_MOST_PASSES):
        if tolerance < TIGHTEST or depth > _DEEPEST:
            break
        least = math.exp(max(BULK_DEPTH - depth, -_DEEPEST_ATOM))
        try:
            terms, surprises = runner.run(LineEffort(tolerance, depth, 0.0, (least, least)))
        except _Surprised as surprised:
            depth = max(2 * depth, min(1.5 * surprised.surprise + BULK_DEPTH, 20 * depth))
            reason = f"{runner.observation} lies too far in the tail of what the model predicts"
            continue
        except MarchFailed as failure:
            reason = f"{failure.reason}, on the way to {runner.observation}"
            if failure.hopeless:
                break
        else:
            if terms.sum() == -math.inf:
                return -math.inf
            if previous is not None:
                error = abs(float((terms - previous).sum())) / np.maximum(surprises, 1).sum() / 2.5
                if error <= tol:
                    return float(terms.sum())
            previous = terms
        tolerance, depth = tolerance / _TIGHTENING, 1.3 * depth + 2
    raise PathsUnsolved(reason)


class _Filter:
    def __init__(self, paths: HiddenPaths, tol: float) -> None:
        model, t0, seen = paths.model, float(paths.times[0]), paths.codes[0] != GAP
        start = paths.start if isinstance(paths.start, Distribution) else float(paths.start[0])
        self._paths, self._model, self._start, self._t0 = paths, model, start, t0
        self._times, self._codes = paths.times[1:][seen].tolist(), paths.codes[0, seen].tolist()
        self.observation = "the first observation"
        """The one that a run has come to, for a message."""
        gaps = np.diff([t0, *self._times])
        self._shortest = float(gaps[gaps > 0].min(initial=math.inf)) if gaps.any() else 1.0
        self._geometry = model.geometry(t0, max(self._times[-1], t0 + self._shortest))
        mapping, walls = (
            self._geometry.mapping,
            zip(model.domain, self._geometry.walls, strict=True),
        )
        self._stuck = any(start == end and wall.kind == "absorbing" for end, wall in walls)
        if isinstance(start, float) and not self._stuck:
            mapping = model.mapping_from(self._geometry, start, t0, self._shortest, tol)
        self._problem = model.problem(self._geometry, mapping, t0, self._shortest)

    def run(self, effort: LineEffort) -> tuple[Array, Array]:
        """Each observation's log likelihood given those before, and how surprising it was."""
        terms, surprises = np.zeros((2, len(self._times)))
        belief, mesh, now = None, None, self._t0
        if isinstance(self._start, Distribution):
            belief = _Belief(
                np.zeros(2), *prior_density(self._start, self._problem, effort, self._shortest)
            )
            belief, mesh, log_mass = self._normalised(belief, effort, now)
            if not abs(log_mass) < MASS_SLACK * effort.tolerance:
                assert mesh is not None
                held = points(self._problem.mapping, mesh.edges)[0]
                if is_against_a_wall(self._start, self._model.domain, held, effort.tolerance):
                    raise MarchFailed(AGAINST_A_WALL, hopeless=False)
                raise MarchFailed("the start distribution has a spike that no mesh finds", True)
        for index, (t, code) in enumerate(zip(self._times, self._codes, strict=True)):
            self.observation = f"the observation at t={t:g}"
            if self._stuck or (belief is None and t == now):
                terms[index] = self._at_states(code, np.array([self._start]))[0]
                continue
            if t > now and (belief is None or mesh is not None):
                belief = self._marched(mesh, effort, now, t)
            assert belief is not None
            belief, mesh, terms[index] = self._normalised(
                self._times_likelihood(belief, code, effort, t), effort, t
            )
            centre = np.clip(self._paths.evidence.peaks.centre[[code]], *self._model.domain)
            peak = self._at_states(code, centre)[0]
            surprises[index], now = max(peak - terms[index], 0.0), t
            if not surprises[index] < effort.depth - BULK_DEPTH + 2:
                raise _Surprised(surprises[index])
        return terms, surprises

    def _at_states(self, code: int, x: Array) -> Array:
        return self._paths.log_likelihood_at(np.full(x.size, code), x)

    def _log_likelihood(self, code: int, v: Array) -> Array:
        states = points(self._problem.mapping, v)[:3, None]
        return np.asarray(self._paths.evidence.log_likelihood(np.array([code]), states)[0])

    def _marched(self, mesh: Mesh | None, effort: LineEffort, t0: float, t: float) -> _Belief:
        arguments = self._problem._replace(t0=t0), effort, self._geometry, [t - t0]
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

    def _times_likelihood(
        self, belief: _Belief, code: int, effort: LineEffort, t: float
    ) -> _Belief:
        mapping, held = self._problem.mapping, belief.atoms > 0
        atoms, prior = belief.atoms.copy(), belief.log_density
        atoms[held] *= np.exp(self._at_states(code, np.array(self._model.domain)[held]))
        if prior is None or belief.edges is None:
            return _Belief(atoms)
        centre, width = (column[code] for column in self._paths.evidence.peaks[:2])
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
        for side in np.flatnonzero(belief.attached).tolist():
            edges = np.union1d(edges, self._past_the_skirt(prior, edges, side, code, effort, t))
        return _Belief(
            atoms, lambda v: prior(v) + self._log_likelihood(code, v), edges, belief.attached
        )

    def _past_the_skirt(
        self,
        prior: Callable[[Array], Array],
        edges: Array,
        side: int,
        code: int,
        effort: LineEffort,
        t: float,
    ) -> Array:
        """More edges, until the likelihood is level enough for a skirt to begin.

        A skirt gives all of its mass the likelihood at its first edge. Under weak mutation that is
        nearly all the mass there is, while one copy in a sample is far less likely on the wall.
        """
        problem, outward = self._problem, 2 * side - 1
        v = edges[-side] + outward * _TOWARDS_A_WALL / max(problem.growth[side], 0.5)
        v = v[: max(np.count_nonzero(outward * v < outward * problem.reach[side] - 4), 1)]
        total = (prior(edges) + self._log_likelihood(code, edges)).max()
        power = 1.0 if problem.absorbing[side] else abs(probe(problem, v[-1:], Clock(t))[1][0])
        here = self._log_likelihood(code, v)
        on_wall = self._at_states(code, np.array([self._model.domain[side]]))
        with np.errstate(all="ignore"):
            change = np.maximum(here, on_wall) + np.log(-np.expm1(-np.abs(here - on_wall)))
            misplaced = np.minimum(prior(v) - np.log(power), 0.0) + change - total
        return v[: np.flatnonzero(misplaced > math.log(0.1 * effort.tolerance)).max(initial=-1) + 2]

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
