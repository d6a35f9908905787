"""Noisy views of hidden paths, checked once, whose likelihood can be taken under any process."""

import bisect
import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from fpgen.errors import InputError
from fpgen.inference.columns import as_observation_times
from fpgen.inference.observations import Domain, Observations
from fpgen.inference.residuals import normal_scores
from fpgen.runtime.base.arguments import as_array, as_number
from fpgen.runtime.base.arrays import Array, Indices, Mask
from fpgen.runtime.base.distributions import Distribution, is_distribution
from fpgen.runtime.line.hidden.evidence import GAP, Evidence, HiddenPaths, Peaks
from fpgen.runtime.line.hidden.filtering import hidden_loglik, predictive_logs
from fpgen.runtime.line.hidden.prior import check_prior
from fpgen.runtime.model.kernels import Kernels

Term = Callable[[Indices, Array], Array]
"""A log-likelihood, from indices of single observations and from states."""


class HiddenSeries:
    """The paths start from `x0` at `t0`, by default the first of the times.

    Equal observations are held once, and those that share a time are joined into one group. A code
    is the index of a group.
    """

    def __init__(self, kernels: Kernels, times: Any, data: Observations, x0: Any, t0: Any) -> None:
        self.data, self.times = data, as_observation_times(times, ties=True)
        kind, (values, settings) = type(data).__name__, data._columns
        _check_request(kernels, kind, self.times.size, values.shape, x0)
        self.shape: tuple[int, ...] = values.shape[:-1]
        self._start = _distribution(x0) if is_distribution(x0) else _points(x0, self.shape)
        self._t0 = float(self.times[0]) if t0 is None else as_number("t0", t0)
        if self._t0 > self.times[0]:
            raise InputError(
                f"t0={self._t0} is later than times[0]={self.times[0]}. The path must start at or "
                "before the first observation: pass an earlier t0."
            )
        self.unknown, seen = data._unknown, data._informative()
        self.size = int(seen.sum())
        pairs, which = np.unique(values[seen] + 1j * settings[seen], return_inverse=True)
        self._values, self._settings = pairs.real, pairs.imag
        singles = np.full(values.shape, GAP)
        singles[seen] = which
        self._singles = singles.reshape(-1, self.times.size)
        self._dates, first, self.date_of = np.unique(self.times, True, True)
        self._slot_of = np.arange(self.times.size) - first[self.date_of]
        self._groups, self._codes = _grouped(self._by_date(self._singles), pairs.size)
        self._peaks = functools.lru_cache(maxsize=1)(self._single_peaks)

    def loglik(
        self,
        model: Any,
        logpdf: Any,
        tol: float,
        extra: Mapping[str, float],
        is_trial: bool = False,
    ) -> Array:
        """For each series. `extra` has the values of parameters that are not the model's."""
        paths, seen = self.paths(model, tol, extra), (self._codes != GAP).any(axis=0)
        return hidden_loglik(_at_dates(paths, seen), tol).reshape(self.shape)

    def culprit(self, model: Any, logpdf: Any, tol: float, extra: Mapping[str, float]) -> str:
        """Why the log-likelihood is not finite."""
        series = int(np.argmin(np.isfinite(self.loglik(model, logpdf, tol, extra))))
        paths = self.paths(model, tol, extra).only(np.array([series]))
        dates, seen = np.arange(self._dates.size), paths.codes[0] != GAP

        def is_impossible_by(date: int) -> bool:
            return not np.isfinite(hidden_loglik(_at_dates(paths, seen & (dates <= date)), tol)[0])

        date = bisect.bisect_left(range(dates.size - 1), True, key=is_impossible_by)
        index = [*map(int, np.unravel_index(series, self.shape)), self.date_of.tolist().index(date)]
        return (
            f"No path from x0 can give the observations up to data{index}, at "
            f"t={self._dates[date]:g}. Check that row, x0, t0 and the model's walls."
        )

    def paths(self, model: Any, tol: float, extra: Mapping[str, float]) -> HiddenPaths:
        self.data._check_domain(model.domain)
        scale = self._scale(model, extra)
        term = functools.partial(self._log_likelihood, model.domain, scale)
        evidence = self._evidence(self._groups, [term] * self._groups.shape[1], model.domain, scale)
        times = np.append(self._t0, self._dates)
        paths = HiddenPaths(model, self._start, times, self._codes, evidence)
        geometry = paths.geometry  # first, since it refuses a model whose walls move
        if isinstance(self._start, Distribution):
            check_prior(model, self._start, tol)
        else:
            model.check_inside("x0", self._start)
            model.check_starts(geometry, self._start)
        return paths

    def estimates(self, model: Any, extra: Mapping[str, float]) -> Array:
        """`[series, time]`: the state that each observation suggests by itself, or NaN."""
        values, settings = self.data._columns
        with np.errstate(all="ignore"):
            shown = values / settings if self.data._is_discrete else values
        if not self.data._is_smooth:
            centres = self._peaks(model.domain, self._scale(model, extra)).centre
            shown = centres[self._singles]
        return np.where(self._singles == GAP, np.nan, shown.reshape(self._singles.shape))

    def residuals(
        self, model: Any, tol: float, extra: Mapping[str, float], generator: np.random.Generator
    ) -> Array:
        """The normal score of each observation, given all before it, with NaN in a gap.

        A count's own probability is split at random between the two tails (Dunn and Smyth, 1996).
        """
        paths, scale = self.paths(model, tol, extra), self._scale(model, extra)
        term = functools.partial(self._log_likelihood, model.domain, scale)
        slots, probes = self._by_date(self._singles), []
        for slot in range(slots.shape[2]):
            groups, codes = _grouped(slots[..., : slot + 1], self._values.size)
            tails = [functools.partial(self._log_tail, scale, side) for side in (0, 1)]
            for last in (*tails, term):
                evidence = self._evidence(groups, [term] * slot + [last], model.domain, scale)
                probes.append(replace(paths, codes=codes, evidence=evidence))
        logs = predictive_logs(paths, probes, tol).reshape(-1, 3, *self._codes.shape)
        below, above, equal = logs[self._slot_of, :, :, self.date_of].transpose(1, 2, 0)
        if self.data._is_discrete:
            share = generator.random(equal.shape)
            below = np.logaddexp(below, equal + np.log(share))
            above = np.logaddexp(above, equal + np.log1p(-share))
        scores = normal_scores(below, above)
        return np.where(self._singles == GAP, np.nan, scores).reshape(*self.shape, -1)

    def _by_date(self, singles: Indices) -> Indices:
        """`[series, date, slot]`."""
        slots = np.full((len(singles), self._dates.size, self._slot_of.max() + 1), GAP)
        slots[:, self.date_of, self._slot_of] = singles
        return slots

    def _scale(self, model: Any, extra: Mapping[str, float]) -> float:
        if self.unknown is None:
            return 1.0
        value = {**model.parameters, **extra}.get(self.unknown)
        if not value:
            raise InputError(
                f'sd="{self.unknown}" has {"no value" if value is None else "the value 0"} here. '
                "Pass sd as a number above 0, or give that name one in the start of solver.fit."
            )
        return float(abs(value))  # so that a search can pass through a noise of zero

    def _log_likelihood(self, domain: Domain, scale: float, rows: Indices, states: Array) -> Array:
        value, setting = self._values[rows, None], scale * self._settings[rows, None]
        return self.data._log_likelihood(value, setting, states, domain)

    def _log_tail(self, scale: float, side: int, rows: Indices, states: Array) -> Array:
        value, setting = self._values[rows, None], scale * self._settings[rows, None]
        return self.data._log_tail(value, setting, states[0], side)

    def _single_peaks(self, domain: Domain, scale: float) -> Peaks:
        if not self._values.size:
            return Peaks(*np.empty((4, 0)))
        return self.data._peaks(self._values, scale * self._settings, domain)

    def _evidence(
        self, groups: Indices, terms: list[Term], domain: Domain, scale: float
    ) -> Evidence:
        """`groups[code, slot]` is a single observation or GAP, and each slot has its own term."""
        peaks = self._peaks(domain, scale)
        if len(terms) == 1:
            return Evidence(terms[0], peaks, self.data._is_smooth)

        def log_likelihood(codes: Indices, states: Array) -> Array:
            total = np.zeros((codes.size, states.shape[-1]))
            for term, rows in zip(terms, groups[codes].T, strict=True):
                seen = rows != GAP
                total[seen] += term(rows[seen], states if states.shape[1] == 1 else states[:, seen])
            return total

        centre, width, lowest, highest = (np.append(column, np.nan)[groups] for column in peaks)
        precision = np.nansum(width**-2.0, axis=1)
        joined = np.nansum(centre / width**2, axis=1) / precision, precision**-0.5
        extent = np.fmin.reduce(lowest, axis=1), np.fmax.reduce(highest, axis=1)
        return Evidence(log_likelihood, Peaks(*joined, *extent), self.data._is_smooth)


def _at_dates(paths: HiddenPaths, kept: Mask) -> HiddenPaths:
    return replace(paths, times=paths.times[np.append(True, kept)], codes=paths.codes[:, kept])


def _grouped(slots: Indices, singles: int) -> tuple[Indices, Indices]:
    """The distinct rows of `slots[series, date]` that hold an observation, and each date's code."""
    if slots.shape[2] == 1:
        return np.arange(singles)[:, None], slots[..., 0]
    seen, codes = (slots != GAP).any(axis=2), np.full(slots.shape[:2], GAP)
    groups, which = np.unique(slots[seen], axis=0, return_inverse=True)
    codes[seen] = which.ravel()
    return groups, codes


def _check_request(
    kernels: Kernels, kind: str, times: int, shape: tuple[int, ...], x0: Any
) -> None:
    if len(kernels.states) != 1:
        raise InputError(
            f"{kind} data need a model with one state, and {kernels.name} has more. With "
            "several, pass exact states, or compare simulations from solver.simulate."
        )
    if len(shape) > 1 and shape[-1] != times:
        raise InputError(
            f"There are {times} times, but the {kind} data have the shape {shape}. Put time on the "
            "last axis, with a row for each series: a table with a column for each needs .T."
        )
    if shape[-1] != times:
        raise InputError(
            f"There are {times} times and {shape[-1]} rows of {kind} data. "
            "Pass one row for each time, and give the time of the start as t0."
        )
    if x0 is None:
        raise InputError(
            f"{kind} data hide the path, so its start is needed. Pass x0, a number or a "
            "distribution such as scipy.stats.uniform(0, 1), and its time t0."
        )


def _distribution(x0: Any) -> Distribution:
    if not hasattr(x0, "atoms"):
        return Distribution("x0", x0)
    if x0.absorbed:
        raise InputError(
            f"x0={x0!r} has a mass of {x0.absorbed:.3g} on an absorbing wall, but a start needs a "
            "density. Pass that law's own start as x0, and its time as t0."
        )
    # A `Law` has all of scipy's names but one.
    members = {name: getattr(x0, name) for name in ("logpdf", "cdf", "sf", "ppf", "isf")}
    return Distribution("x0", SimpleNamespace(support=lambda: x0.icdf([0, 1]), **members))


def _points(x0: Any, shape: tuple[int, ...]) -> Array:
    starts = as_array("x0", x0)
    if starts.size == 1:
        starts = np.array(as_number("x0", starts.ravel()))
    elif starts.shape != shape:
        raise InputError(
            f"x0 has the shape {starts.shape}, but the series have the shape {shape}. Pass one "
            "start, one for each series, or a distribution."
        )
    return np.broadcast_to(starts, shape).flatten()
