"""A series, checked once, whose log-likelihood can then be taken under any process."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fpgen.errors import InputError
from fpgen.inference.columns import as_column, refuse_rows
from fpgen.inference.observations import Binomial, Gaussian
from fpgen.runtime.base.arguments import as_array, as_number, as_times
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.distributions import Distribution, is_distribution
from fpgen.runtime.model.kernels import Kernels

Logpdf = Callable[..., Array]
"""Log transition densities, with the arguments of `Process.logpdf`."""


class ExactSeries:
    """States seen without noise. The likelihood is conditional on the first, or on `x0`."""

    def __init__(self, kernels: Kernels, times: Any, data: Any, x0: Any, t0: Any) -> None:
        shape = kernels.state_shape
        times, self._data = _as_observation_times(times), as_column("data", data)
        if self._data.shape == (times.size, 1) and not shape:
            self._data = self._data[:, 0]
        if self._data.shape != (times.size, *shape):
            raise InputError(
                f"data has the shape {self._data.shape}, but {times.size} times of {kernels.name} "
                f"need the shape {(times.size, *shape)}. Pass a state for each time, NaN in a gap."
            )
        refuse_rows("data", self._data, np.isinf(self._data), "is not finite. Mark a gap with NaN.")
        seen = ~np.isnan(self._data.reshape(times.size, -1)).any(axis=1)
        self._rows, self._times, self._states = np.flatnonzero(seen), times[seen], self._data[seen]
        if x0 is not None or t0 is not None:
            self._begin_at(x0, t0, float(times[0]), shape)
        self.size = self._times.size - 1
        if self.size < 1:
            raise InputError(
                f"data has {self._rows.size} of {times.size} rows that are not NaN, so it holds no "
                "step. Pass two or more states, or one with a start x0 at t0."
            )

    def loglik(self, model: Any, logpdf: Logpdf, tol: float) -> float:
        terms = self._terms(model, logpdf, tol)
        return -np.inf if (terms == -np.inf).any() else float(terms.sum())

    def culprit(self, model: Any, logpdf: Logpdf, tol: float) -> str:
        """Why the log-likelihood is not finite."""
        terms = self._terms(model, logpdf, tol)
        step = int(np.argmin(np.isfinite(terms)))
        row = self._rows[step - self.size]
        return (
            f"The step from {self._states[step]} to data[{row}]={self._states[step + 1]} has the "
            f"log density {terms[step]}. Check the model's walls against that row."
        )

    def _terms(self, model: Any, logpdf: Logpdf, tol: float) -> Array:
        refuse_rows(
            "data",
            self._data,
            (self._data < model.box[:, 0]) | (self._data > model.box[:, 1]),
            f"lies outside the domain {model.domain_text} of {model!r}. "
            "Check the units of the data, or declare a wider domain.",
        )
        states, times = self._states, self._times
        return logpdf(states[:-1], states[1:], times[1:], t0=times[:-1], tol=tol)

    def _begin_at(self, x0: Any, t0: Any, first_time: float, shape: tuple[int, ...]) -> None:
        if x0 is None or t0 is None or is_distribution(x0):
            raise InputError(
                "data holds exact states, so a start must be a point x0 together with an earlier "
                "time t0. Leave both out to condition on the first state, or wrap noisy data in "
                "fpgen.Gaussian or fpgen.Binomial."
            )
        start, t0 = as_array("x0", x0), as_number("t0", t0)
        if start.shape != shape or not np.isfinite(start).all():
            raise InputError(f"x0={start} is not one finite state. Pass the state at t0.")
        if t0 >= first_time:
            raise InputError(
                f"t0={t0} is not before times[0]={first_time}, when the state is known exactly. "
                "Pass an earlier t0, or leave x0 and t0 out."
            )
        self._times = np.append(t0, self._times)
        self._states = np.concatenate([start[None], self._states])


class HiddenSeries:
    """Noisy views of a path that starts from `x0` at `t0`, by default the first of the times."""

    def __init__(
        self, kernels: Kernels, times: Any, data: Binomial | Gaussian, x0: Any, t0: Any
    ) -> None:
        kind, times = type(data).__name__, _as_observation_times(times)
        if len(kernels.states) != 1:
            raise InputError(
                f"{kind} data need a model with one state, and {kernels.name} has more. With "
                "several, pass exact states, or compare simulations from solver.simulate."
            )
        if len(data) != times.size:
            raise InputError(
                f"There are {times.size} times and {len(data)} rows of {kind} data. "
                "Pass one row for each time, and give the time of the start as t0."
            )
        if x0 is None:
            raise InputError(
                f"{kind} data hide the path, so its start is needed. Pass x0, a number or a "
                "distribution such as scipy.stats.uniform(0, 1), and its time t0."
            )
        self._start = Distribution("x0", x0) if is_distribution(x0) else as_number("x0", x0)
        self._t0 = float(times[0]) if t0 is None else as_number("t0", t0)
        if self._t0 > times[0]:
            raise InputError(
                f"t0={self._t0} is later than times[0]={times[0]}. The path must start at or "
                "before the first observation: pass an earlier t0."
            )
        self._data, self._times = data, times[data._informative()]
        self.size = self._times.size

    def loglik(self, model: Any, logpdf: Logpdf, tol: float) -> float:
        from fpgen.runtime.line.hidden.filtering import filter_loglik

        rows = self._data._rows(model.domain)
        if isinstance(self._start, float):
            model.check_inside("x0", np.array(self._start))
        if not rows:
            return 0.0
        return float(filter_loglik(model, self._start, self._t0, self._times, rows, tol))

    def culprit(self, model: Any, logpdf: Logpdf, tol: float) -> str:
        return "No path from x0 can give these observations. Check x0, t0 and the model's walls."


Series = ExactSeries | HiddenSeries


def as_series(kernels: Kernels, times: Any, data: Any, x0: Any, t0: Any) -> Series:
    if isinstance(data, Binomial | Gaussian):
        return HiddenSeries(kernels, times, data, x0, t0)
    return ExactSeries(kernels, times, data, x0, t0)


def _as_observation_times(times: Any) -> Array:
    """One time is enough here, since the start may be given apart."""
    if np.size(times) == 1:
        return np.array([as_number("times", times)])
    return as_times(times)
