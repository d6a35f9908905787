"""Paths conditioned on their end, by Doob's transform.

A step from v to w is weighted by h(w), the density of going on from w to the end point (or the
chance of it, for an absorbing wall). That needs no reversibility, so models may depend on time.
"""

import contextlib
import functools
import math
from collections.abc import Hashable, Sequence

import numpy as np

from fpgen.errors import AccuracyError, InputError
from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.line.basis import NODES, NODES_TO_POWERS
from fpgen.runtime.line.hidden.bridges import bridge_interiors
from fpgen.runtime.line.hidden.evidence import PathsUnsolved
from fpgen.runtime.line.interpolant import Interpolant, cells_of, log_density, points_with_mass
from fpgen.runtime.line.mapping import LINEAR
from fpgen.runtime.line.march.run import LineSolution
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.line.solution import DEEPEST
from fpgen.runtime.line.tables.densities import transition_logpdf
from fpgen.runtime.line.tables.paths import Run, fill_steps, step_keys
from fpgen.runtime.line.tables.starts import (
    Starts,
    atoms_wanted,
    centre_and_spread,
    interpolation_error,
    nodes_on,
    weights_at,
)
from fpgen.runtime.line.tables.steps import StepLaw, StepTable

_WORTH_A_TABLE = 100_000
"""A step's table costs about as much as this many draws from shared elements."""
_MOST_PIECES = 1_000
"""Far more than a bridge needs. It ends a search that makes no progress."""
_FLAT = np.zeros((2, 3))
_ACROSS_A_PIECE = weights_at(np.linspace(-1, 1, 201), -1, 1)


def draw_bridges(
    model: LineModel,
    x0: float,
    x1: float,
    times: Array,
    count: int,
    tol: float,
    generator: np.random.Generator,
) -> Array:
    starts = Starts(model, float(times[0]), float(times[-1]))
    model.check_starts(starts.geometry, np.array([x0]))
    paths = np.full((count, times.size), x0)
    paths[:, -1] = x1
    for end, wall in zip(model.domain, starts.geometry.walls, strict=True):
        if wall.kind == "absorbing" and x0 == end:
            if x1 == end:
                return paths
            raise InputError(
                f"x0={x0} is an absorbing wall of {model.name}, so no path leaves it "
                f"for x1={x1}. Start inside the domain."
            )
        if wall.kind == "natural" and x1 == end:
            raise InputError(
                f"x1={x1} is a natural end of {model.name}, which no path reaches. "
                "End inside the domain."
            )
    if times.size == 2 or not count:
        return paths
    if count <= _WORTH_A_TABLE and not model.time_dependent:
        with contextlib.suppress(PathsUnsolved):
            paths[:, 1:-1] = bridge_interiors(
                model, np.array([x0, x1]), times, count, tol, generator
            )
            return paths
    runs = map(_Bridge(starts, x0, x1, times, tol).run_of, range(times.size - 2))
    fill_steps(starts, runs, paths, generator)
    return paths


class _Bridge:
    """Index k stands for the inner time `times[k + 1]`."""

    def __init__(self, starts: Starts, x0: float, x1: float, times: Array, tol: float) -> None:
        self._starts, self._times, self._tol = starts, times, tol
        self._durations, self._keys = step_keys(starts, times)
        # h is flat beyond the limits, and a wall that can be left is approached from there.
        self._limits = starts.limits(float(times[0]), min(self._durations), tol)
        given = starts.coordinates(np.array([x0, x1]))[0]
        self._v0, self._v1 = np.clip(given, *self._limits).tolist()
        self._steps: dict[tuple[Hashable, float], LineSolution] = {}

        ends = starts.state(np.array([self._v0, self._v1]))
        ends[1] = (
            np.clip(ends[1], starts.model.just_inside(0), starts.model.just_inside(1))
            if math.isfinite(self._v1)
            else x1
        )
        surprise = self._surprise(float(ends[0]), float(ends[1]))
        # A step is tabulated for the starts that the bridge has a chance of exp(-_start_depth) to
        # pass, and cut off at the ends that it has a chance of exp(-_end_depth) to pass.
        self._start_depth = 4.0 - math.log(tol)
        self._end_depth = self._start_depth + 2.0 - math.log(tol)
        self._depth = surprise + self._end_depth + 6.0
        # Deep in a tail the solver's tolerance is relative, and here it must be absolute.
        solver_tol = 0.3 * tol / max(1.0, surprise / 2)
        self._effort = solver_tol, self._depth, atoms_wanted(self._v1, self._depth)
        elapsed = (times[1:] - times[0]).tolist()
        *self._forward, whole = starts.solve(self._v0, float(times[0]), elapsed, *self._effort)
        self._log_total = self._arrival(whole, self._v0)
        self._onward = self._fit_onward()
        ranges = [self._ranges(k) for k in range(len(self._forward))]
        self._start_ranges, self._end_ranges = zip(*ranges, strict=True)

    def _surprise(self, x0: float, x1: float) -> float:
        """Roughly minus the log of the chance of ending near x1."""
        (t0, t1), starts = self._times[[0, -1]], self._starts
        first, last, begin, end = np.array([[x0], [x1], [t0], [t1]])
        log = float(transition_logpdf(starts.model, first, last, begin, end, 1e-3)[0])
        if math.isfinite(self._v1):
            v1 = starts.coordinates(np.array([x1]))[0]
            a, _, _, noise = starts.model.coefficients(starts.mapping, v1, float(t1))[:, 0]
            # Near a wall, one unit of v is less than a step's standard deviation.
            to_wall = math.inf if starts.mapping.kind == LINEAR else 0.5 / a
            log += math.log(abs(noise) * math.sqrt(min(*self._durations, to_wall)))
        return max(-log, 0.0)

    def _arrival(self, law: LineSolution, origin: float) -> float:
        if math.isinf(self._v1):
            return math.log(max(law.atoms[self._v1 > 0], min(self._effort[2])))
        return float(log_density(law.interpolant, np.array([self._v1 - origin]))[0])

    def _onward_laws(self, nodes: list[float], wanted: Indices) -> Sequence[Sequence[LineSolution]]:
        """`[time, node]`: the laws at the last time, from each of the wanted inner times."""
        starts, inner, end = self._starts, self._times[1:-1][wanted], self._times[-1]
        if starts.model.time_dependent:
            return [
                [law for (law,) in starts.solve_each(nodes, t0, [float(end - t0)], *self._effort)]
                for t0 in inner.tolist()
            ]
        solved = starts.solve_each(nodes, 0.0, (end - inner)[::-1].tolist(), *self._effort)
        return list(zip(*solved, strict=True))[::-1]

    def _fit_onward(self) -> list[Interpolant]:
        """log h as a polynomial on pieces, accurate wherever the bridge may be."""
        reached = np.array([self._reached(law) for law in self._forward])
        pieces: list[list[tuple[float, float, Array]]] = [[] for _ in self._forward]
        waiting = [(float(reached[:, 0].min()), float(reached[:, 1].max()), np.arange(len(pieces)))]
        for _ in range(_MOST_PIECES):
            if not waiting:
                return [self._joined(*pair) for pair in zip(pieces, reached, strict=True)]
            lo, hi, wanted = waiting.pop()
            wanted = wanted[(reached[wanted, 0] < hi) & (reached[wanted, 1] > lo)]
            if wanted.size and not self._starts.kinks_between(lo, hi).size:
                nodes, unfit = nodes_on(lo, hi).tolist(), []
                for k, laws in zip(wanted.tolist(), self._onward_laws(nodes, wanted), strict=True):
                    values = np.array(
                        [self._arrival(*pair) for pair in zip(laws, nodes, strict=True)]
                    )
                    error = float(interpolation_error(values))
                    chance = self._log_chance(k, nodes, laws, values, error)
                    if chance < -self._end_depth:
                        continue
                    if error > min(
                        0.2 * self._tol * math.exp(max(-chance - self._start_depth, 0.0)), 0.1
                    ):
                        unfit.append(k)
                    else:
                        pieces[k].append((lo, hi, values))
                wanted = np.array(unfit, dtype=np.intp)
            if wanted.size:
                middle = self._starts.split_point(lo, hi)
                if not lo < middle < hi:
                    break
                waiting += [(middle, hi, wanted), (lo, middle, wanted)]
        raise self._failure("the chance of reaching x1 changes too quickly with the state")

    def _log_chance(
        self, k: int, nodes: list[float], laws: Sequence[LineSolution], values: Array, error: float
    ) -> float:
        """A bound on the chance that the bridge is on a piece, from log h on its nodes."""
        lo, hi = nodes[0], nodes[-1]
        v = np.linspace(lo, hi, len(_ACROSS_A_PIECE))
        forward = (
            log_density(self._forward[k].interpolant, v - self._v0)
            + math.log(hi - lo)
            - self._log_total
        )
        chance = float((forward + _ACROSS_A_PIECE @ values).max()) + 10 * error
        if error < 0.01 or math.isinf(self._v1) or any(law.mesh is None for law in laws):
            return chance
        # Values from beyond the solved depth are rough, but lie below those at that depth. On a
        # piece no wider than a few of the laws, no peak of h can hide between the nodes.
        if hi - lo > 8 * min(centre_and_spread(law.interpolant, law.cells)[1] for law in laws[::5]):
            return chance
        highest = max(
            log_density(law.interpolant, np.clip([self._v1 - node], *law.trusted))[0]
            for law, node in zip(laws, nodes, strict=True)
        )
        return min(chance, float(forward.max() + highest) + 1.0)

    def _reached(self, law: LineSolution) -> Array:
        """Where a free path could be, and still matter."""
        edges = law.interpolant.edges
        v = np.unique(np.linspace(edges[:-1], edges[1:], 9))
        log = log_density(law.interpolant, v)
        above = np.flatnonzero(
            log > min(law.cells.log_scale - law.log_mass - self._depth, log.max() - 1)
        )
        ends = v[[max(above[0] - 1, 0), min(above[-1] + 1, v.size - 1)]] + self._v0
        lo, hi = np.clip(ends, *self._limits)
        return np.array([min(lo, self._limits[1] - 1), max(hi, self._limits[0] + 1)])

    def _joined(self, pieces: list[tuple[float, float, Array]], reached: Array) -> Interpolant:
        """Pieces left out as negligible, between those kept, are filled with a tiny h."""
        tiny = np.full(NODES.size, self._log_total - 3 * self._depth)
        pieces = pieces or [(reached[0], reached[1], tiny)]
        edges, values = [pieces[0][0]], []
        for lo, hi, logs in pieces:
            if lo > edges[-1]:
                edges.append(lo)
                values.append(tiny)
            edges.append(hi)
            values.append(logs)
        tails = np.array([[values[0][0], 0.0, 0.0], [values[-1][-1], 0.0, 0.0]])
        return _interpolant(np.array(edges), np.array(values), tails)

    def _weighted(
        self, k: int, law: LineSolution, origin: float, lo: float, hi: float
    ) -> tuple[StepLaw, float]:
        """The law times h, between lo and hi, scaled to a mass of one, and the log of its mass."""
        onward = self._onward[k]
        edges = np.union1d(law.interpolant.edges + origin, onward.edges)
        lo, hi = (
            max(lo, law.interpolant.edges[0] + origin),
            min(hi, law.interpolant.edges[-1] + origin),
        )
        atoms = np.array(law.atoms) * [self._v1 == -math.inf, self._v1 == math.inf]
        missed = not lo < hi
        if missed and not atoms.any():
            raise self._failure("a step could not be followed far enough into its tail")
        lo, hi = (origin, origin + 1.0) if missed else (lo, hi)
        edges = np.concatenate([[lo], edges[(edges > lo) & (edges < hi)], [hi]])
        v = (edges[:-1, None] + np.diff(edges)[:, None] * (1 + NODES * (1 - 1e-12)) / 2).ravel()
        logs = (log_density(law.interpolant, v - origin) + log_density(onward, v)).reshape(
            -1, NODES.size
        )
        interpolant = _interpolant(edges, np.full_like(logs, -DEEPEST) if missed else logs, _FLAT)
        cells = cells_of(interpolant)
        with np.errstate(divide="ignore"):
            log_mass = float(
                np.logaddexp(cells.log_scale + np.log(cells.cumulative[-1]), np.log(atoms.sum()))
            )
            lower, upper = np.exp(np.log(atoms) - log_mass).tolist()
        interpolant.powers[:, 0] -= log_mass
        return StepLaw(
            0.0, interpolant, cells._replace(log_scale=cells.log_scale - log_mass), (lower, upper)
        ), log_mass

    def _ranges(self, k: int) -> tuple[tuple[float, float], tuple[float, float]]:
        """Where the bridge may be at an inner time. Chapman-Kolmogorov checks h on the way."""
        lo, hi = self._onward[k].edges[[0, -1]].tolist()
        cut = -math.inf if lo <= self._limits[0] else lo, math.inf if hi >= self._limits[1] else hi
        law, log_mass = self._weighted(k, self._forward[k], self._v0, *cut)
        if not abs(log_mass - self._log_total) <= self._tol:
            raise self._failure(
                "its routes do not add up to the chance of x1", abs(log_mass - self._log_total)
            )
        tail = min(math.exp(-self._start_depth) / max(law.mass, 1e-300), 0.1)
        masses = np.array([tail, 1 - tail]) * law.cells.cumulative[-1]
        lo, hi = np.clip(
            points_with_mass(law.interpolant, law.cells, masses), *self._limits
        ).tolist()
        return (lo, hi), cut

    def run_of(self, step: int) -> Run:
        key, t0, duration = self._keys[step], float(self._times[step]), self._durations[step]
        later = set(self._keys[step:])
        self._steps = {entry: law for entry, law in self._steps.items() if entry[0] in later}

        def laws_from(nodes: list[float]) -> list[StepLaw]:
            missing = [v0 for v0 in nodes if (key, v0) not in self._steps]
            solved = self._starts.solve_each(missing, t0, [duration], *self._effort)
            self._steps |= {(key, v0): law for v0, (law,) in zip(missing, solved, strict=True)}
            ends = self._end_ranges[step]
            return [self._weighted(step, self._steps[key, v0], v0, *ends)[0] for v0 in nodes]

        limits = self._start_ranges[step - 1] if step else (self._v0, self._v0)
        table = StepTable(self._starts, laws_from, limits, 0.7 * self._tol)
        table.reserve(*self._whole_range)
        return Run(table, 1, False)

    @functools.cached_property
    def _whole_range(self) -> tuple[float, float]:
        return min(lo for lo, _ in self._start_ranges), max(hi for _, hi in self._start_ranges)

    def _failure(self, reason: str, error: float = math.inf) -> AccuracyError:
        return AccuracyError(
            f"The bridge of {self._starts.model.name} could not be solved to tol={self._tol:g}: "
            f"{reason}. Pass a larger tol, or an end point that is less unlikely.",
            error,
        )


def _interpolant(edges: Array, values: Array, tails: Array) -> Interpolant:
    """From the values on each panel's nodes."""
    middle = values[:, NODES.size // 2]
    powers = (values - middle[:, None]) @ NODES_TO_POWERS.T
    powers[:, 0] = middle
    return Interpolant(edges, np.ascontiguousarray(powers), tails)
