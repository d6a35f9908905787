"""The likelihood of hidden paths, by the forward recursion on elements that every series shares.

    law ← (law · transition matrix) × likelihood,   and each term is the log of the law's mass

The pass is repeated at ever finer resolutions, and a series is done when two of them agree. Where
the elements would cost more than a march for each observation, or cannot hold a series at all,
`marching.py` takes it.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.distributions import Distribution
from fpgen.runtime.base.progress import Progress
from fpgen.runtime.line.hidden.elements import Elements
from fpgen.runtime.line.hidden.evidence import GAP, HiddenPaths, PathsUnsolved
from fpgen.runtime.line.hidden.marching import marched_loglik
from fpgen.runtime.line.hidden.meshing import Resolution, filter_mesh, resolutions
from fpgen.runtime.line.hidden.steps import Steps
from fpgen.runtime.line.hidden.weighting import likelihood_weights, start_weights

DISAGREEMENT = "finer elements do not agree that closely"

_BATCH = 400_000
"""Entries of the laws, and of the likelihoods, that are held at once."""
_ELEMENTS_WORTH_A_MARCH = 24
"""The matrices on this many elements cost about as much as marching one observation. Their cost
grows like the square of the number."""
_SERIES_WORTH_A_CHANGING_MODEL = 8
"""Where the model changes smoothly with time, a stretch's matrices cost about this many marches."""


def hidden_loglik(paths: HiddenPaths, tol: float) -> Array:
    """For each series. `tol` is for each observation."""
    result = np.where((paths.codes != GAP).any(axis=1), np.nan, 0.0)
    if np.isnan(result).any():
        _on_elements(paths, tol, result, thrifty=paths.evidence.is_smooth)
    waiting = np.flatnonzero(np.isnan(result))
    with Progress("series", waiting.size) as progress:
        for series in waiting.tolist():
            one = paths.only(np.array([series]))
            try:
                result[series] = marched_loglik(one, tol)
            except PathsUnsolved as error:
                reason = _on_elements(one, tol, result[series : series + 1], thrifty=False)
                if np.isnan(result[series]):
                    raise unsolved(paths, series, tol, f"{reason}, and {error}") from None
            progress.advance()
    return result


def unsolved(paths: HiddenPaths, series: int | None, tol: float, reason: str) -> AccuracyError:
    which = f"series {series} of these" if series is not None and len(paths.codes) > 1 else "these"
    start = " from the start distribution x0" if isinstance(paths.start, Distribution) else ""
    return AccuracyError(
        f"The hidden path of {paths.model.name} behind {which} observations could not be solved"
        f"{start} to tol={tol:g}: {reason}. Check the parameters and the units of time, or pass a "
        "larger tol."
    )


def _on_elements(paths: HiddenPaths, tol: float, result: Array, thrifty: bool) -> str:
    """Fills in the results that are NaN, where it can, and says what stopped it."""
    waiting, previous = np.flatnonzero(np.isnan(result)), np.empty(0)
    try:
        for resolution in resolutions(tol):
            if not waiting.size:
                break
            some = paths if waiting.size == result.size else paths.only(waiting)
            mesh = filter_mesh(some, resolution, pointwise=False)
            if thrifty and _marching_is_cheaper(some, mesh):
                break
            (terms,) = _terms(some, mesh, resolution)
            if previous.size:
                with np.errstate(invalid="ignore"):
                    errors = np.abs(terms - previous).sum(axis=1)
                done = errors <= tol * (some.codes != GAP).sum(axis=1)
                result[waiting[done]] = terms[done].sum(axis=1)
                waiting, terms = waiting[~done], terms[~done]
                if np.isnan(errors).all() and resolution.is_deepest:
                    return "an observation lies too far in the tail of what the model predicts"
            previous = terms
    except PathsUnsolved as failure:
        return str(failure)
    return DISAGREEMENT


def _marching_is_cheaper(paths: HiddenPaths, mesh: Elements) -> bool:
    stretches_in_a_step = max((paths.knots.size - 1) / (paths.times.size - 1), 1.0)
    is_few = len(paths.codes) < _SERIES_WORTH_A_CHANGING_MODEL * stretches_in_a_step
    if is_few and _changes_between_jumps(paths):
        return True
    return bool((mesh.count / _ELEMENTS_WORTH_A_MARCH) ** 2 > (paths.codes != GAP).sum())


def _changes_between_jumps(paths: HiddenPaths) -> bool:
    return paths.model.time_dependent and not paths.model.variation.are_steady(paths.knots).all()


def predictive_logs(paths: HiddenPaths, probes: Sequence[HiddenPaths], tol: float) -> Array:
    """`[probe, series, time]`: the term that a probe's observation would have had, in the place of
    the real one. Each is within `tol`, or within that share of itself."""
    previous = np.array(np.nan)
    try:
        for resolution in resolutions(tol):
            mesh = filter_mesh(paths, resolution, pointwise=False)
            terms = _terms(paths, mesh, resolution, probes)[1:]
            if np.allclose(terms, previous, rtol=tol, atol=tol):
                return terms
            previous = terms
    except PathsUnsolved as failure:
        raise unsolved(paths, None, tol, str(failure)) from None
    raise unsolved(paths, None, tol, DISAGREEMENT)


def _terms(
    paths: HiddenPaths, mesh: Elements, resolution: Resolution, probes: Sequence[HiddenPaths] = ()
) -> Array:
    """`[paths or probe, series, time]`: each log-likelihood, given the observations before it."""
    count, batch = len(paths.codes), max(_BATCH // mesh.size, 1)
    steps, terms = (
        Steps(paths, mesh, resolution, count),
        np.empty((1 + len(probes), *paths.codes.shape)),
    )
    with Progress("series", count) as progress:
        for first in range(0, count, batch):
            series = np.arange(first, min(first + batch, count))
            terms[:, series] = forward_pass([each.only(series) for each in (paths, *probes)], steps)
            progress.advance(by=series.size)
    return terms


def forward_pass(
    views: Sequence[HiddenPaths], steps: Steps, predictions: Array | None = None
) -> Array:
    """The terms of each view of the paths, given the earlier observations of the first view.

    `predictions[time, series]` is filled with each law before its observation.
    """
    paths, mesh = views[0], steps.mesh
    # Paths that leave the window during a gap count against the next observation, if there is one.
    # How many do so depends on the window, but that observation's term does not.
    is_seen = np.moveaxis(np.array([view.codes != GAP for view in views]), -1, 0)
    masses, scales = np.empty((2, *is_seen.shape))
    has_gaps, ones = np.any(~is_seen[:, 0], axis=1), np.ones(mesh.size)
    if isinstance(paths.start, Distribution):
        laws = np.tile(start_weights(mesh, paths.start), (len(paths.codes), 1))
    else:
        laws = mesh.point_laws(paths.coordinates(paths.start))
    with np.errstate(all="ignore"):
        for time, seen in enumerate(zip(*(likelihoods(v, mesh, 1) for v in views), strict=True)):
            predicted = steps.forward(time, laws)
            if predictions is not None:
                predictions[time] = predicted
            for view in reversed(range(len(views))):
                laws, scale = seen[view]
                if time or paths.times[1] > paths.times[0]:
                    laws *= predicted
                else:
                    laws, scale = _seen_at_the_start(views[view], mesh, predicted)
                masses[time, view] = mass = laws.dot(ones)
                scales[time, view] = scale
            laws /= (np.where(is_seen[time, 0], mass, 1.0) if has_gaps[time] else mass)[:, None]
        return np.moveaxis(np.where(is_seen, np.log(masses) + scales, 0.0), 0, -1)


def _seen_at_the_start(paths: HiddenPaths, mesh: Elements, laws: Array) -> tuple[Array, Array]:
    """Neither the start nor the likelihood need be smooth, so they are integrated as one."""
    codes, laws = paths.codes[:, 0], laws.copy()
    if not isinstance(paths.start, Distribution):
        return laws, paths.log_likelihood_at(codes, paths.start)
    scales, seen = np.zeros(codes.size), codes != GAP
    if seen.any():
        distinct, rows = np.unique(codes[seen], return_inverse=True)
        joint, factors = likelihood_weights(mesh, paths.evidence, distinct, paths.start)
        laws[seen], scales[seen] = joint[rows], factors[rows]
    return laws, scales


def likelihoods(
    paths: HiddenPaths, mesh: Elements, direction: int
) -> Iterator[tuple[Array, Array]]:
    """Time by time, `likelihood_weights` for every series. Equal observations share theirs."""
    codes = paths.codes.T[::direction]
    few = paths.evidence.peaks.centre.size * mesh.size <= _BATCH
    batch = len(codes) if few else max(_BATCH // (mesh.size * codes.shape[1]), 1)
    for first in range(0, len(codes), batch):
        some = codes[first : first + batch]
        distinct, rows = np.unique(np.append(some, GAP), return_inverse=True)
        weights, scales = np.ones((distinct.size, mesh.size)), np.zeros(distinct.size)
        weights[0, [0, -1]] = mesh.walled
        if distinct.size > 1:
            weights[1:], scales[1:] = likelihood_weights(mesh, paths.evidence, distinct[1:])
        rows = rows[:-1].reshape(some.shape)
        if rows.size * mesh.size <= _BATCH:
            yield from zip(weights[rows], scales[rows], strict=True)
        else:
            yield from ((weights[row], scales[row]) for row in rows)
