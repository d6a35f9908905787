"""Log transition densities for many pairs of states, from laws that the pairs share.

The log density is smooth in the start and in the log of the duration. So a few laws are solved,
and each pair is interpolated between them. Pairs whose own error estimate is too large are tried
again on a narrower piece or a deeper solution, and at last by a solution of their own.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpgen.errors import AccuracyError
from fpgen.runtime.chart import LINEAR, Array, coordinates
from fpgen.runtime.dynamics import Dynamics
from fpgen.runtime.march.basis import SIZE
from fpgen.runtime.march.run import Solution
from fpgen.runtime.profile import log_density
from fpgen.runtime.solution import BULK_DEPTH, DEEPEST, PROMISED_DEPTH
from fpgen.runtime.tables.starts import (
    DEEPEST_ATOM,
    Starts,
    atoms_wanted,
    centre_and_spread,
    interpolation_error,
    nodes_on,
    weights_at,
)

Indices = NDArray[np.intp]

_POINTS_AT_ONCE = 20_000
_DONE, _TOO_WIDE, _TOO_SHALLOW = range(3)


def transition_logpdf(
    dynamics: Dynamics, x0: Array, x1: Array, t0: Array, t1: Array, tol: float
) -> Array:
    """For flat arrays of one length, with every x0 inside the domain and every t1 after its t0."""
    result = np.full(x0.size, -np.inf)
    if not x0.size:
        return result
    starts = Starts(dynamics, float(t0.min()), float(t1.max()))
    wanted = (x1 >= dynamics.lo) & (x1 <= dynamics.hi) & np.isfinite(x1)
    x1 = x1.copy()
    for side, (end, wall) in enumerate(zip(dynamics.domain, starts.survey.walls, strict=True)):
        if wall.kind == "absorbing":
            result[(x0 == end) & (x1 == end)] = 0.0
            wanted &= x0 != end
        elif abs(wall.power) < 1e-9:
            x1[x1 == end] = dynamics.just_inside(side)
    for end, wall in zip(dynamics.domain, starts.survey.walls, strict=True):
        if wall.kind != "absorbing":
            result[wanted & (x1 == end)] = math.copysign(math.inf, -wall.power)
            wanted &= x1 != end
    dynamics.check_starts(starts.survey, x0)

    pairs = _Pairs(starts, starts.coordinate(x0), x1, same_to_rounding(t1 - t0, t1), tol, result)
    clocks = t0 if dynamics.time_dependent else np.zeros(x0.size)
    for indices in _groups(np.flatnonzero(wanted), clocks):
        pairs.solve(indices, float(clocks[indices[0]]))
    return result


def same_to_rounding(durations: Array, times: Array) -> Array:
    """Make durations equal where they differ only by the rounding of the times they come from."""
    distinct, inverse = np.unique(durations, return_inverse=True)
    rounding = np.minimum(8 * np.spacing(np.abs(times).max() + distinct[-1]), 1e-8 * distinct)
    first = np.diff(distinct, prepend=-np.inf) > rounding
    return distinct[first][np.cumsum(first) - 1][inverse]


def _groups(indices: Indices, keys: Array) -> list[Indices]:
    """The indices with equal keys, in the order of the keys."""
    ordered = indices[np.argsort(keys[indices], kind="stable")]
    return np.split(ordered, np.flatnonzero(np.diff(keys[ordered])) + 1) if ordered.size else []


@dataclass(frozen=True)
class _Patch:
    """Laws from each of a piece's starts, after each of its durations."""

    starts: Array
    durations: Array
    solutions: list[list[Solution]]


class _Pairs:
    def __init__(
        self, starts: Starts, v0: Array, x1: Array, durations: Array, tol: float, result: Array
    ) -> None:
        self._starts, self._v0, self._durations, self._tol, self._result = (
            starts,
            v0,
            durations,
            tol,
            result,
        )
        self._v1, self._log_jacobian = starts.coordinate(x1), np.zeros(x1.size)
        inside = np.isfinite(self._v1)
        self._log_jacobian[inside] = coordinates(starts.chart, x1[inside])[1]

    def solve(self, indices: Indices, t0: float) -> None:
        shortest = float(self._durations[indices].min())
        self._v0[indices] = np.clip(
            self._v0[indices], *self._starts.limits(t0, shortest, self._tol)
        )
        walls = np.where(np.isinf(self._v1), self._v1, 0.0)
        groups = [indices[walls[indices] == wall] for wall in (-math.inf, 0.0, math.inf)]
        waiting = [(group, self._first_depth(group, t0)) for group in groups if group.size]
        while waiting:
            indices, depth = waiting.pop()
            v0 = self._v0[indices]
            lo, hi, distinct = float(v0.min()), float(v0.max()), np.unique(v0).size
            if 1 < distinct <= SIZE:
                waiting += [(group, depth) for group in _groups(indices, self._v0)]
                continue
            outcome = np.full(indices.size, _TOO_WIDE)
            if not self._starts.kinks_between(lo, hi).size:
                try:
                    outcome = self._try_patch(indices, t0, lo, hi, depth)
                except AccuracyError:
                    if depth <= 5 * PROMISED_DEPTH or not np.isfinite(self._result[indices]).all():
                        raise
                    continue  # So far out, only a finite value is promised: keep the last estimate.
            deeper, narrower = indices[outcome == _TOO_SHALLOW], indices[outcome == _TOO_WIDE]
            if deeper.size and depth < DEEPEST:
                needed = 1.3 * float(-self._result[deeper].min())
                waiting.append((deeper, min(max(3 * depth, min(needed, 30 * depth)), DEEPEST)))
            waiting += [(half, depth) for half in self._halves(narrower, lo, hi) if half.size]

    def _first_depth(self, indices: Indices, t0: float) -> float:
        """From the largest step, in the standard deviations of a small one."""
        v0, v1, durations = self._v0[indices], self._v1[indices], self._durations[indices]
        if math.isinf(v1[0]):
            return BULK_DEPTH
        a, q, _, _ = self._starts.dynamics.coefficients(
            self._starts.chart, (v0 + v1) / 2, t0 + float(durations.min())
        )
        with np.errstate(all="ignore"):
            steps = np.minimum(np.abs(v1 - v0), np.abs(v1 - v0 - a * q * durations))
            depth = float(np.nan_to_num(steps**2 / (4 * a * durations)).max())
        return min(max(BULK_DEPTH, 1.4 * depth + 5), 300.0)

    def _halves(self, indices: Indices, lo: float, hi: float) -> list[Indices]:
        """Across the starts, and also across the durations if they are interpolated."""
        upper = self._v0[indices] >= self._starts.split_point(lo, hi)
        logs = np.log(self._durations[indices])
        if not logs.size or (np.unique(logs).size <= SIZE and lo < hi):
            return [indices[upper], indices[~upper]]
        longer = logs > (logs.min() + logs.max()) / 2
        return [
            indices[(upper == side) & (longer == span)]
            for side in (False, True)
            for span in (False, True)
        ]

    def _try_patch(
        self, indices: Indices, t0: float, lo: float, hi: float, depth: float
    ) -> Indices:
        distinct = np.unique(self._durations[indices])
        exact = distinct.size <= SIZE or self._starts.dynamics.time_dependent
        durations = (
            distinct if exact else np.exp(nodes_on(math.log(distinct[0]), math.log(distinct[-1])))
        )
        smallest_atoms = atoms_wanted(self._v1[indices[0]], depth)
        nodes = nodes_on(lo, hi)
        tol = self._tol if nodes.size == 1 and exact else 0.7 * self._tol
        solutions = [
            self._starts.solve(v0, t0, durations.tolist(), tol, depth, smallest_atoms)
            for v0 in nodes.tolist()
        ]
        outcome = np.empty(self._v0.size, np.intp)
        for column, group in enumerate(_groups(indices, self._durations) if exact else [indices]):
            kept = slice(column, column + 1) if exact else slice(None)
            patch = _Patch(nodes, durations[kept], [row[kept] for row in solutions])
            for part in np.array_split(group, 1 + group.size // _POINTS_AT_ONCE):
                outcome[part] = self._interpolate(patch, part, depth)
        return outcome[indices]

    def _interpolate(self, patch: _Patch, indices: Indices, depth: float) -> Indices:
        """Narrow laws are compared after aligning them, and wide ones at a fixed end point."""
        outcome = np.full(indices.size, _TOO_WIDE)
        shape = patch.starts.size, patch.durations.size
        frames = [(np.zeros(shape), np.ones(shape))]
        on_atom = math.isinf(self._v1[indices[0]])
        if shape != (1, 1) and not on_atom:
            found = [
                [centre_and_spread(law.profile, law.cells) for law in row]
                for row in patch.solutions
            ]
            centres, spreads = np.moveaxis(np.array(found), 2, 0)
            if self._starts.chart.kind == LINEAR or spreads.max() < 3:
                frames.insert(0, (centres + patch.starts[:, None], spreads))
        for attempt, frame in enumerate(frames):
            open_ = np.flatnonzero(outcome != _DONE)
            if not open_.size:
                break
            value, error, trusted = self._in_frame(patch, indices[open_], *frame, depth)
            logpdf = value - self._log_jacobian[indices[open_]]
            allowed = self._tol * np.maximum(1.0, np.minimum(np.abs(logpdf), -value - BULK_DEPTH))
            # A kink between the laws' tails makes the modes fall slowly, and understate the error.
            done = trusted & (error <= (0.05 if self._starts.kinks.size else 0.5) * allowed)
            if attempt == 0:
                self._result[indices] = logpdf
                outcome[~trusted] = _TOO_SHALLOW
                lost = all(law.log_mass < -depth for row in patch.solutions for law in row)
                if lost and depth >= PROMISED_DEPTH and not on_atom:
                    return np.full(
                        indices.size, _DONE
                    )  # Nothing is promised of so small a remainder.
            self._result[indices[open_[done]]], outcome[open_[done]] = logpdf[done], _DONE
        if depth > DEEPEST_ATOM and on_atom and (outcome == _TOO_SHALLOW).any():
            raise AccuracyError(
                f"The chance that {self._starts.dynamics.name} is absorbed in so short a time is "
                "below 1e-295, too small to solve. Check the parameters and the units of time."
            )
        return outcome

    def _in_frame(
        self, patch: _Patch, indices: Indices, centres: Array, spreads: Array, depth: float
    ) -> tuple[Array, Array, NDArray[np.bool_]]:
        """The log density in v (or the log of the atom), its error, and whether it is trusted."""
        across = weights_at(self._v0[indices], patch.starts[0], patch.starts[-1]).T
        along = weights_at(np.log(self._durations[indices]), *np.log(patch.durations[[0, -1]])).T

        def blend(values: Array) -> Array:
            return np.einsum("jn,jn->n", across, values @ along)

        v1, log_spread = self._v1[indices], blend(np.log(spreads))
        standard = (v1 - blend(centres)) * np.exp(-log_spread)
        values, trusted = np.empty((*centres.shape, indices.size)), np.ones(indices.size, bool)
        for (j, k), centre in np.ndenumerate(centres):
            law = patch.solutions[j][k]
            if math.isinf(v1[0]):
                atom, least = law.atoms[int(v1[0] > 0)], min(atoms_wanted(v1[0], depth))
                values[j, k] = math.log(max(atom, least))
                trusted &= atom > least
            else:
                v = centre - patch.starts[j] + spreads[j, k] * standard
                values[j, k] = log_density(law.profile, v) + math.log(spreads[j, k])
                trusted &= (v >= law.trusted[0]) & (v <= law.trusted[1])
        by_start = np.einsum("jkn,kn->jn", values, along)
        error = interpolation_error(by_start) + interpolation_error(
            np.einsum("jkn,jn->kn", values, across)
        )
        return np.einsum("jn,jn->n", by_start, across) - log_spread, error, trusted
