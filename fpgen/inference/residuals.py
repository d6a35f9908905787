"""Normal scores of the steps of exact series: Φ⁻¹ of each step's transition cdf at its end."""

from typing import Any

import numpy as np
from scipy import special

from fpgen.inference.exact_series import ExactSeries
from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.base.blame import among
from fpgen.runtime.base.progress import Progress
from fpgen.runtime.line.tables.densities import same_to_rounding

_RARE = 1e-3
"""A law's `cdf` and atoms have an absolute error, so a smaller tail is solved for in logs."""
_DRAWS = 1999
"""For each step in several coordinates. The scores then reach to about ±3.5."""
_STEPS_AT_ONCE = 500
"""The draws of all of them are held together, so this bounds the memory."""


def step_scores(series: ExactSeries, process: Any, tol: float, rng: np.random.Generator) -> Array:
    """In the shape of the data. `process` needs `transition` and `paths`, as the public one has."""
    durations = same_to_rounding(series.finishes - series.begins, series.finishes)
    clocks = series.begins if process._model.time_dependent else np.zeros(series.size)
    spans = np.column_stack([clocks, clocks + durations])
    if series.ends.ndim == 1:
        logs = _solved_tails(series, process, spans, tol, rng)
    else:
        logs = np.log(_ranked_tails(series, process, spans, rng))
    return series.by_row(normal_scores(*logs))


def normal_scores(below: Array, above: Array) -> Array:
    """From the logs of the two tails. The lesser is used, since it has kept its digits."""
    lesser = np.minimum(below, above) - np.logaddexp(below, above)
    return np.asarray(np.copysign(special.ndtri_exp(lesser), below - above))


def _solved_tails(
    series: ExactSeries, process: Any, spans: Array, tol: float, rng: np.random.Generator
) -> Array:
    """The log chances below and above each end. An atom there is split at random between them."""
    logs, shares = np.empty((2, series.size)), rng.random(series.size)

    def solve(steps: Indices) -> None:
        """They share a start and a span."""
        x0, (t0, t), ends = series.starts[steps[0]], spans[steps[0]], series.ends[steps]
        law = process.transition(x0, t, t0=t0, tol=tol)
        moved = shares[steps] * [law.atoms.get(end, 0.0) for end in ends.tolist()]
        tails, (lo, hi) = (
            np.array([law.cdf(ends) - moved, law.sf(ends) + moved]),
            law._solved.domain,
        )
        with np.errstate(divide="ignore"):
            logs[:, steps] = np.log(tails)
        for side, k in np.argwhere(tails < _RARE).tolist():
            step, end = steps[k], float(ends[k])
            if lo < end < hi:
                logs[side, step] = law._solved.log_tail(end, side)
            elif end in law.atoms and end == (lo, hi)[side]:
                share = shares[step] if side else 1 - shares[step]
                logs[side, step] = process.logpdf(x0, end, t, t0=t0, tol=tol) + np.log(share)

    groups = _equal_rows(np.column_stack([series.starts, spans]))
    with series.naming_the_row(solve), Progress("steps", len(groups)) as progress:
        for steps in groups:
            with among(steps):
                solve(steps)
            progress.advance()
    return logs


def _ranked_tails(
    series: ExactSeries, process: Any, spans: Array, rng: np.random.Generator
) -> Array:
    """For each coordinate, from the end's rank among draws of that step.

    With its ties broken at random the rank is exactly uniform, however few the draws.
    """
    ranks = np.empty(series.ends.shape)
    for group in _equal_rows(spans):
        for steps in np.array_split(group, -(-group.size // _STEPS_AT_ONCE)):
            starts, ends = series.starts[steps].repeat(_DRAWS, axis=0), series.ends[steps]
            draws = process.paths(starts, spans[steps[0]], len(starts), rng=rng)[:, 1]
            draws = draws.reshape(steps.size, _DRAWS, -1)
            ties = 1 + (draws == ends[:, None]).sum(axis=1)
            ranks[steps] = (draws < ends[:, None]).sum(axis=1) + ties * rng.random(ties.shape)
    return np.array([ranks, _DRAWS + 1 - ranks])


def _equal_rows(keys: Array) -> list[Indices]:
    _, which, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    return np.split(np.argsort(which.ravel(), kind="stable"), np.cumsum(counts)[:-1])
