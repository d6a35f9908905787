"""The law at one time, from a start that is a distribution. The march begins from its density."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from fpgen.errors import AccuracyError, InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.distributions import Distribution
from fpgen.runtime.line.hidden.prior import check_prior, prior_density
from fpgen.runtime.line.interpolant import cells_of, log_density, mass_below
from fpgen.runtime.line.interpolated_law import InterpolatedLaw
from fpgen.runtime.line.mapping import CoordinateMap, coordinates, mapping_at, points
from fpgen.runtime.line.march.fitting import fitted_mesh
from fpgen.runtime.line.march.mesh import Mesh
from fpgen.runtime.line.march.problem import Clock, LineEffort, LineProblem
from fpgen.runtime.line.march.result import finish
from fpgen.runtime.line.march.run import LineSolution, MarchFailed
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.line.rounding import Rounded, mass_between, stretches_of
from fpgen.runtime.line.solution import PROMISED_DEPTH, solve
from fpgen.runtime.line.spikes import (
    AGAINST_A_WALL,
    MASS_SLACK,
    edges_around_spikes,
    is_against_a_wall,
)
from fpgen.runtime.line.steady.tabulation import solution_of, tabulated
from fpgen.runtime.line.tails import Tail
from fpgen.runtime.line.transition import MARCH

_TOO_SHARP = "has a spike, a pole or an edge that is too sharp to resolve"
_LOOSE = 1e-5
"""About the tolerance of the second march, at the largest tol that makes any difference."""
_DEEPEST_START = 600.0
"""A distribution's quantiles are known down to the smallest float, which is e^-745."""


class SpreadTransition(InterpolatedLaw):
    _scheme = MARCH

    def __init__(self, model: LineModel, start: Any, t0: float, t: float, tol: float) -> None:
        """`start` is a `Distribution`, or what a scheme gave a 1-D `Law`."""
        self._start, self._t0, self._duration = start, t0, t - t0
        if not hasattr(start, "solution") and not isinstance(start, Distribution):
            raise InputError(
                'The law x0 was solved with method="ratio", which does not follow its tails far '
                'enough to start from. Solve it with method="auto", or pass it to paths.'
            )
        geometry = model.geometry(t0, t)
        self._start_atoms = np.zeros(2)
        for state, mass in getattr(start, "atoms", {}).items():
            sides = [side for side in (0, 1) if geometry.walls[side].kind == "absorbing"]
            if held := [side for side in sides if model.domain[side] == state]:
                self._start_atoms[held] = mass
            elif mass > 0.01 * tol:
                raise InputError(
                    f"The law x0 has an atom of {mass:.3g} at {state:g}, which is not an absorbing "
                    f"wall of {model.name}. Use paths, which takes any law, or weigh a transition "
                    "from that point yourself."
                )
        stuck_on = model.domain[int(np.argmax(self._start_atoms))]
        is_stuck = getattr(start, "is_stuck", False)
        super().__init__(model, geometry, tol, stuck_on if is_stuck else None)

    def _solve(self, depth: float) -> LineSolution:
        if depth > PROMISED_DEPTH:
            raise AccuracyError("The far tails of a start distribution are not known.")
        depth, model, start = min(depth, _DEEPEST_START), self.model, self._start
        prior = start if isinstance(start, Distribution) else _FreePart(start, depth)
        check_prior(model, prior, self.tol)
        median, mapping = float(prior.quantiles(np.array([0.5]), 0)[0]), self.geometry.mapping
        if math.isinf(model.lo) and math.isinf(model.hi):
            mapping = mapping_at(model.lo, model.hi, median, mapping.scale)
        stretches = stretches_of(prior, model.domain)
        if len(stretches) > 1:
            depth = (
                _DEEPEST_START  # in a gap, the tails of its two neighbours are all that there is
            )
        laws = [
            solve(
                *(model, self.geometry, mapping, self._t0, [self._duration], self.tol, depth),
                start=functools.partial(self._first_mesh, prior, knots),
            )[0]
            for knots in stretches
        ]
        masses = [mass_between(prior, knots[0], knots[-1]) for knots in stretches]
        return (
            laws[0] if len(laws) == 1 else _mixture(laws, np.divide(masses, sum(masses)), self.tol)
        )

    def _diffused(self, mapping: CoordinateMap, x: float) -> float:
        v, middle = coordinates(mapping, np.array([x]))[0], self._t0 + self._duration / 2
        return abs(self.model.coefficients(mapping, v, middle)[3, 0]) * math.sqrt(self._duration)

    def _first_mesh(
        self, prior: Distribution, knots: list[float], problem: LineProblem, effort: LineEffort
    ) -> Mesh:
        diffused = functools.partial(self._diffused, problem.mapping)
        rounded = Rounded(prior, knots, self.model.domain, effort.tolerance, diffused)
        density, edges, attached = prior_density(rounded, problem, effort, self._duration)
        slack, x = MASS_SLACK * effort.tolerance, rounded.joints
        if isinstance(prior, _FreePart):
            x = np.append(x, prior.joints)
            slack += MASS_SLACK * self._start.diagnostics.error
        clock = Clock(self._t0)

        def fitted(x: Array) -> tuple[Mesh, float, float]:
            """With edges at x. Also the log of its own mass, and of the share of the start's."""
            v = coordinates(problem.mapping, x[(x > self.model.lo) & (x < self.model.hi)])[0]
            joined = np.union1d(edges, v[(v > edges[0]) & (v < edges[-1])])
            try:
                mesh, peak = fitted_mesh(problem, effort, density, joined, attached, clock)
            except MarchFailed:
                if effort.tolerance >= _LOOSE:
                    raise self._refusal(_TOO_SHARP) from None
                # A larger tol is advised only if it would help. Otherwise this call refuses.
                self._first_mesh(prior, knots, problem, effort._replace(tolerance=_LOOSE))
                raise MarchFailed(f"the start distribution {_TOO_SHARP}", hopeless=True) from None
            cells = cells_of(finish(problem, effort, mesh, clock)[0])
            log_mass = cells.log_scale + math.log(cells.cumulative[-1])
            return mesh, log_mass, peak + log_mass

        mesh, log_mass, log_share = fitted(x)
        if not isinstance(prior, _FreePart):
            held = np.clip(points(problem.mapping, mesh.edges)[0], knots[0], knots[-1])
            interpolant = finish(problem, effort, mesh, clock)[0]
            cells = cells_of(interpolant)
            masses = np.diff(mass_below(interpolant, cells, mesh.edges)) / cells.cumulative[-1]
            masses *= rounded.mass * math.exp(log_share)
            if (spikes := edges_around_spikes(prior, held, masses, effort.tolerance)).size:
                mesh, log_mass, log_share = fitted(np.append(x, spikes))
        if not abs(log_share) < slack:
            held = points(problem.mapping, mesh.edges)[0]
            if is_against_a_wall(prior, self.model.domain, held, effort.tolerance):
                raise MarchFailed(AGAINST_A_WALL, hopeless=False)
            raise self._refusal("has a spike that no mesh finds, or a density whose mass is not 1")
        free = prior.mass if isinstance(prior, _FreePart) else 1.0
        total = free + self._start_atoms.sum()
        mesh.log[:] += math.log(free / total) - log_mass
        mesh.ends["atom"] = self._start_atoms / total
        return mesh

    def _refusal(self, flaw: str) -> AccuracyError:
        return AccuracyError(
            f"The start distribution x0 {flaw}, so the law of {self.model.name} from it cannot be "
            f"solved to tol={self.tol:g}. Pass it to paths, which only draws from it."
        )


def _mixture(laws: list[LineSolution], weights: Array, tol: float) -> LineSolution:
    """Of laws in one coordinate, which are given from left to right."""

    def logs_at(v: Array) -> Array:
        logs = [log_density(law.interpolant, v) for law in laws]
        return np.asarray(np.logaddexp.reduce(logs + np.log(weights)[:, None]))

    edges = np.unique(np.concatenate([law.interpolant.edges for law in laws]))
    whole = tabulated(logs_at, edges, 0.01 * tol, math.exp(-_DEEPEST_START), [0, 1])
    lower, upper = (weights @ [law.atoms for law in laws]).tolist()
    return dataclasses.replace(
        solution_of(laws[0].mapping, whole, max(law.error for law in laws), tol),
        atoms=(lower, upper),
        trusted=(laws[0].trusted[0], laws[-1].trusted[1]),
        steps=sum(law.steps for law in laws),
    )


class _FreePart(Distribution):
    """What a solved law has between its atoms, scaled to a mass of one."""

    def __init__(self, law: InterpolatedLaw, depth: float) -> None:
        # One solution serves everywhere, since two would differ by a jump where they meet.
        self._solution = solution = law.solution(depth)
        self._tails = Tail(solution.interpolant, 0), Tail(solution.interpolant, 1)
        self.mass, self.support = math.exp(solution.log_mass), list(law.domain)
        self.joints = points(solution.mapping, solution.interpolant.edges)[0]
        self.logpdf = self._logpdf
        self.cdf, self.sf = (functools.partial(self._beyond, side=side) for side in (0, 1))

    def quantiles(self, tails: Array, side: int) -> Array:
        v = self._tails[side].point(np.log(tails) + self._solution.log_mass)
        return points(self._solution.mapping, v)[0]

    def _logpdf(self, x: Array) -> Array:
        result, inside = np.full(x.shape, -np.inf), (x > self.support[0]) & (x < self.support[1])
        result[inside] = self._solution.logpdf(x[inside])[0] - self._solution.log_mass
        return result

    def _beyond(self, x: float, side: int) -> float:
        if not self.support[0] < x < self.support[1]:
            return float((x <= self.support[0]) == bool(side))
        v = coordinates(self._solution.mapping, np.array([x]))[0]
        return math.exp(self._tails[side].log_mass(v)[0] - self._solution.log_mass)
