"""A series, checked once, whose log-likelihood can then be taken under any process."""

from typing import Any

import numpy as np

from fpgen.errors import InputError
from fpgen.inference.columns import as_column, refuse_rows
from fpgen.inference.observations import Binomial, Gaussian
from fpgen.runtime.arguments import as_array, as_number, as_times, as_tolerance
from fpgen.runtime.chart import Array
from fpgen.runtime.kernels import Kernels

_DEFAULT_TOL = {1: 1e-6, 2: 1e-3}


class ExactSeries:
    """States seen without noise. The likelihood is conditional on the first, or on `x0`."""

    def __init__(self, kernels: Kernels, times: Any, data: Any, x0: Any, t0: Any) -> None:
        shape = () if len(kernels.states) == 1 else (2,)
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

    def loglik(self, process: Any, tol: float) -> float:
        terms = self._terms(process, tol)
        return -np.inf if (terms == -np.inf).any() else float(terms.sum())

    def culprit(self, process: Any, tol: float) -> str:
        """Why the log-likelihood is not finite."""
        terms = self._terms(process, tol)
        step = int(np.argmin(np.isfinite(terms)))
        row = self._rows[step - self.size]
        return (
            f"The step from {self._states[step]} to data[{row}]={self._states[step + 1]} has the "
            f"log density {terms[step]}. Check the model's walls against that row."
        )

    def _terms(self, process: Any, tol: float) -> Array:
        ends = np.reshape(process._kernels.evaluate("domain", process._values), (-1, 2))
        domain = " × ".join(f"[{lo:g}, {hi:g}]" for lo, hi in ends.tolist())
        refuse_rows(
            "data",
            self._data,
            (self._data < ends[:, 0]) | (self._data > ends[:, 1]),
            f"lies outside the domain {domain} of {process!r}. "
            "Check the units of the data, or declare a wider domain.",
        )
        states, times = self._states, self._times
        return process.logpdf(states[:-1], states[1:], times[1:], t0=times[:-1], tol=tol)

    def _begin_at(self, x0: Any, t0: Any, first_time: float, shape: tuple[int, ...]) -> None:
        if x0 is None or t0 is None or hasattr(x0, "logpdf"):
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
                f"{kind} data need a model with one state, and {kernels.name} has two. In two "
                "dimensions, pass exact states, or compare simulations from solver.simulate."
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
        if hasattr(x0, "dist") and not hasattr(x0, "logpdf"):
            raise InputError(
                f"x0 is the discrete distribution {x0.dist.name}. Pass a number, or a continuous "
                "distribution such as scipy.stats.beta(2, 5)."
            )
        self._start = x0 if hasattr(x0, "logpdf") else as_number("x0", x0)
        self._t0 = float(times[0]) if t0 is None else as_number("t0", t0)
        if self._t0 > times[0]:
            raise InputError(
                f"t0={self._t0} is later than times[0]={times[0]}. The path must start at or "
                "before the first observation: pass an earlier t0."
            )
        self._data, self._times = data, times[data._informative()]
        self.size = self._times.size

    def loglik(self, process: Any, tol: float) -> float:
        from fpgen.runtime.filtering import filter_loglik

        dynamics = process._dynamics
        rows = self._data._rows(dynamics.domain)
        if isinstance(self._start, float):
            dynamics.check_inside("x0", np.array(self._start))
        if not rows:
            return 0.0
        return float(filter_loglik(dynamics, self._start, self._t0, self._times, rows, tol))

    def culprit(self, process: Any, tol: float) -> str:
        return "No path from x0 can give these observations. Check x0, t0 and the model's walls."


Series = ExactSeries | HiddenSeries


def as_series(kernels: Kernels, times: Any, data: Any, x0: Any, t0: Any) -> Series:
    if isinstance(data, Binomial | Gaussian):
        return HiddenSeries(kernels, times, data, x0, t0)
    return ExactSeries(kernels, times, data, x0, t0)


def tolerance_for(kernels: Kernels, tol: Any) -> float:
    return as_tolerance(tol, _DEFAULT_TOL[len(kernels.states)])


def loglik(process: Any, times: Any, data: Any, x0: Any, t0: Any, tol: Any) -> float:
    """For a process on the line or in the plane."""
    kernels = process._kernels
    return as_series(kernels, times, data, x0, t0).loglik(process, tolerance_for(kernels, tol))


def _as_observation_times(times: Any) -> Array:
    """One time is enough here, since the start may be given apart."""
    if np.size(times) == 1:
        return np.array([as_number("times", times)])
    return as_times(times)
