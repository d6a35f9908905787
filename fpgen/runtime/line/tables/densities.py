"""Log transition densities for many pairs of states, from laws that the pairs share.

The log density is smooth in the start and in the log of the duration. So a few laws are solved,
and each pair is interpolated between them. Pairs whose own error estimate is too large are tried
again on a narrower piece or a deeper solution, and at last by a solution of their own. `patch.py`
has the formula.
"""

import enum
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.line.basis import SIZE
from fpgen.runtime.line.march.result import BULK_DEPTH
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.line.solution import DEEPEST, PROMISED_DEPTH
from fpgen.runtime.line.tables.patch import Patch, atom_patch, density_patch, frames_of, interpolate
from fpgen.runtime.line.tables.starts import DEEPEST_ATOM, Starts, atoms_wanted, nodes_on

_SAME_DURATION = 1e-8
"""Durations that differ by a larger share are never merged, however coarsely their times round."""


class _Outcome(enum.IntEnum):
    """Of one pair on one patch."""

    DONE = 0
    TOO_WIDE = 1
    TOO_SHALLOW = 2


class PairControl(NamedTuple):
    """Depths are in e-folds."""

    solve_share: float = 0.7  # of tol, for laws that are then interpolated
    interpolation_share: float = 0.5  # of tol, for the estimated error of interpolating
    kinked_share: float = 0.05  # a kink makes the modes fall slowly, and understate that error
    guess_factor: float = 2.0  # the first depth is a Gaussian guess, times this
    guess_margin: float = 5.0  # and plus this
    deepest_guess: float = 300.0  # the guess is poor so far out, and a deep solve is dear
    depth_margin: float = 1.3  # over the depth that an extrapolated value suggests
    least_deepening: float = 3.0  # so that few rounds are needed
    most_deepening: float = 30.0  # since an extrapolated value may be far too low
    optional_depth: float = 5 * PROMISED_DEPTH  # a solve that fails below this is not an error


_PAIRS = PairControl()


def transition_logpdf(
    model: LineModel, x0: Array, x1: Array, t0: Array, t1: Array, tol: float
) -> Array:
    """For flat arrays of one length, with every x0 inside the domain and every t1 after its t0."""
    result = np.full(x0.size, -np.inf)
    if not x0.size:
        return result
    starts = Starts(model, float(t0.min()), float(t1.max()))
    wanted = (x1 >= model.lo) & (x1 <= model.hi) & np.isfinite(x1)
    x1 = x1.copy()
    for side, (end, wall) in enumerate(zip(model.domain, starts.geometry.walls, strict=True)):
        if wall.kind == "absorbing":
            result[(x0 == end) & (x1 == end)] = 0.0
            wanted &= x0 != end
        elif abs(wall.power) < 1e-9:
            x1[x1 == end] = model.just_inside(side)
    for end, wall in zip(model.domain, starts.geometry.walls, strict=True):
        if wall.kind != "absorbing":
            result[wanted & (x1 == end)] = math.copysign(math.inf, -wall.power)
            wanted &= x1 != end
    model.check_starts(starts.geometry, x0)

    pairs = _Pairs(
        starts, starts.coordinates(x0)[0], x1, same_to_rounding(t1 - t0, t1), tol, result
    )
    clocks = t0 if model.time_dependent else np.zeros(x0.size)
    for indices in _groups(np.flatnonzero(wanted), clocks):
        pairs.solve(indices, float(clocks[indices[0]]))
    return result


def same_to_rounding(durations: Array, times: Array) -> Array:
    """Make durations equal where they differ only by the rounding of the times they come from."""
    shortest, longest = durations.min(), durations.max()
    rounding = 8 * np.spacing(np.abs(times).max() + longest)
    if longest - shortest <= min(rounding, _SAME_DURATION * shortest):
        return np.full(durations.size, shortest)
    distinct = np.unique(durations)
    first = np.diff(distinct, prepend=-np.inf) > np.minimum(rounding, _SAME_DURATION * distinct)
    return distinct[first][np.searchsorted(distinct[first], durations, "right") - 1]


def _groups(indices: Indices, keys: Array) -> list[Indices]:
    """The indices with equal keys, in the order of the keys."""
    keys = keys[indices]
    if not keys.size or keys.min() == keys.max():
        return [indices] if keys.size else []
    order = np.argsort(keys, kind="stable")
    return np.split(indices[order], np.flatnonzero(np.diff(keys[order])) + 1)


def _few(values: Array) -> bool:
    """Whether they are no more distinct than a piece has nodes. A long series is seldom sorted."""
    return np.unique(values[: 8 * SIZE]).size <= SIZE and np.unique(values).size <= SIZE


class _Pairs:
    def __init__(
        self, starts: Starts, v0: Array, x1: Array, durations: Array, tol: float, result: Array
    ) -> None:
        self._starts, self._v0, self._durations = starts, v0, durations
        self._tol, self._result = tol, result
        self._v1, self._log_jacobian = starts.coordinates(x1)
        if starts.kinks.size:
            self._v1 = starts.clear_of_kinks(x1, self._v1, v0)

    def solve(self, indices: Indices, t0: float) -> None:
        shortest = float(self._durations[indices].min())
        self._v0[indices] = np.clip(
            self._v0[indices], *self._starts.limits(t0, shortest, self._tol)
        )
        v1 = self._v1[indices]
        groups = indices[v1 == -math.inf], indices[np.isfinite(v1)], indices[v1 == math.inf]
        waiting = [(group, self._first_depth(group, t0)) for group in groups if group.size]
        while waiting:
            indices, depth = waiting.pop()
            v0 = self._v0[indices]
            lo, hi = float(v0.min()), float(v0.max())
            if lo < hi and _few(v0):
                waiting += [(group, depth) for group in _groups(indices, self._v0)]
                continue
            outcome = np.full(indices.size, _Outcome.TOO_WIDE)
            if not self._starts.kinks_between(lo, hi).size:
                try:
                    outcome = self._try_patch(indices, t0, lo, hi, depth)
                except AccuracyError:
                    if (
                        depth <= _PAIRS.optional_depth
                        or not np.isfinite(self._result[indices]).all()
                    ):
                        raise
                    continue  # So far out, only a finite value is promised: keep the last estimate.
            deeper, narrower = (
                indices[outcome == _Outcome.TOO_SHALLOW],
                indices[outcome == _Outcome.TOO_WIDE],
            )
            if deeper.size and depth < DEEPEST:
                needed = _PAIRS.depth_margin * float(-self._result[deeper].min())
                least, most = _PAIRS.least_deepening * depth, _PAIRS.most_deepening * depth
                waiting.append((deeper, min(max(least, min(needed, most)), DEEPEST)))
            waiting += [(half, depth) for half in self._halves(narrower, lo, hi) if half.size]

    def _first_depth(self, indices: Indices, t0: float) -> float:
        """From the largest step, in the standard deviations of a small one."""
        v0, v1, durations = self._v0[indices], self._v1[indices], self._durations[indices]
        if math.isinf(v1[0]):
            return BULK_DEPTH
        a, q, _, _ = self._starts.model.coefficients(
            self._starts.mapping, (v0 + v1) / 2, t0 + float(durations.min())
        )
        with np.errstate(all="ignore"):
            steps = np.minimum(np.abs(v1 - v0), np.abs(v1 - v0 - a * q * durations))
            depth = float(np.fmax.reduce(steps**2 / (4 * a * durations), initial=0.0))
        depth = _PAIRS.guess_factor * depth + _PAIRS.guess_margin
        return min(max(BULK_DEPTH, depth), _PAIRS.deepest_guess)

    def _halves(self, indices: Indices, lo: float, hi: float) -> list[Indices]:
        """Across the starts, and also across the durations if they are interpolated."""
        upper = self._v0[indices] >= self._starts.split_point(lo, hi)
        logs = np.log(self._durations[indices])
        if not logs.size or (_few(logs) and lo < hi):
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
        exact = distinct.size <= SIZE or self._starts.model.time_dependent
        durations = (
            distinct if exact else np.exp(nodes_on(math.log(distinct[0]), math.log(distinct[-1])))
        )
        end = float(self._v1[indices[0]])
        smallest_atoms = atoms_wanted(end, depth)
        nodes = nodes_on(lo, hi)
        tol = self._tol if nodes.size == 1 and exact else _PAIRS.solve_share * self._tol
        solutions = self._starts.solve_each(
            nodes.tolist(), t0, durations.tolist(), tol, depth, smallest_atoms
        )
        outcome = np.empty(self._v0.size, np.intp)
        for column, group in enumerate(_groups(indices, self._durations) if exact else [indices]):
            kept = slice(column, column + 1) if exact else slice(None)
            laws = [row[kept] for row in solutions]
            if math.isinf(end):
                patches = iter(
                    [atom_patch(nodes, durations[kept], laws, int(end > 0), min(smallest_atoms))]
                )
            else:
                patches = (
                    density_patch(nodes, durations[kept], laws, frame)
                    for frame in frames_of(nodes, laws)
                )
            outcome[group] = self._interpolate(patches, group)
            lost = all(law.log_mass < -depth for row in laws for law in row)
            if lost and depth >= PROMISED_DEPTH and math.isfinite(end):
                outcome[group] = _Outcome.DONE  # Nothing is promised of so small a remainder.
        if (
            depth > DEEPEST_ATOM
            and math.isinf(end)
            and (outcome[indices] == _Outcome.TOO_SHALLOW).any()
        ):
            raise AccuracyError(
                f"The chance that {self._starts.model.name} is absorbed in so short a time is "
                "below 1e-295, too small to solve. Check the parameters and the units of time."
            )
        return outcome[indices]

    def _interpolate(self, patches: Iterator[Patch], indices: Indices) -> Indices:
        """The first patch gives every pair an estimate, and later ones may finish the rest."""
        outcome, waiting = np.full(indices.size, _Outcome.TOO_WIDE), np.arange(indices.size)
        for attempt, patch in enumerate(patches):
            pairs = indices[waiting]
            v1 = self._v1[pairs] if math.isfinite(self._v1[pairs[0]]) else np.zeros(pairs.size)
            value, error, trusted, in_tail = interpolate(
                patch, self._v0[pairs], self._durations[pairs], v1
            )
            logpdf = value - self._log_jacobian[pairs]
            allowed = self._tol * np.where(in_tail, np.maximum(1.0, np.abs(logpdf)), 1.0)
            share = _PAIRS.kinked_share if self._starts.kinks.size else _PAIRS.interpolation_share
            done = trusted & (error <= share * allowed)
            if attempt == 0:
                self._result[pairs], outcome[~trusted] = logpdf, _Outcome.TOO_SHALLOW
            else:
                self._result[pairs[done]] = logpdf[done]
            outcome[waiting[done]], waiting = _Outcome.DONE, waiting[~done]
            if not waiting.size:
                break
        return outcome
