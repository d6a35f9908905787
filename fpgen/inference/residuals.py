"""Normal scores of the steps of exact series: Φ⁻¹ of each step's transition cdf at its end."""

from typing import Any

import numpy as np
from scipy import special

from fpgen.inference.exact_series import ExactSeries
from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.base.progress import Progress
from fpgen.runtime.line.tables.densities import same_to_rounding

_DRAWS = 1999
"""For each step in several coordinates. The scores then reach to about ±3.5."""
_STEPS_AT_ONCE = 500
"""The draws of all of them are held together, so this bounds the memory."""


def step_scores(series: ExactSeries, process: Any, tol: float, rng: np.random.Generator) -> Array:
    """In the shape of the data. `process` needs `transition` and `paths`, as the public one has."""
    durations = same_to_rounding(series.finishes - series.begins, series.finishes)
    clocks = series.begins if process._model.time_dependent else np.zeros(series.size)
    tails = (_solved_tails if series.ends.ndim == 1 else _ranked_tails)(
        series, process, np.column_stack([clocks, clocks + durations]), tol, rng
    )
    below, above = tails / tails.sum(axis=0)
    return series.by_row(np.copysign(special.ndtri(np.minimum(below, above)), below - above))


def _solved_tails(
    series: ExactSeries, process: Any, spans: Array, tol: float, rng: np.random.Generator
) -> Array:
    """The chances below and above each end. An atom there is split at random between the two."""
    tails, shares = np.empty((2, series.size)), rng.random(series.size)
    groups = _equal_rows(np.column_stack([series.starts, spans]))
    with Progress("steps", len(groups)) as progress:
        for steps in groups:
            (t0, t), ends = spans[steps[0]], series.ends[steps]
            law = process.transition(series.starts[steps[0]], t, t0=t0, tol=tol)
            atoms = np.array([law.atoms.get(end, 0.0) for end in ends.tolist()])
            moved = shares[steps] * atoms
            tails[:, steps] = law.cdf(ends) - moved, law.sf(ends) + moved
            progress.advance()
    return tails


def _ranked_tails(
    series: ExactSeries, process: Any, spans: Array, tol: float, rng: np.random.Generator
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
