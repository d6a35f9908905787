"""Series of states, checked once, whose likelihood can then be taken under any process."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fpgen.errors import InputError
from fpgen.inference.columns import as_column, as_observation_times, refuse_rows
from fpgen.runtime.base.arguments import as_array, as_number
from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.base.blame import naming_the_step
from fpgen.runtime.base.distributions import is_distribution
from fpgen.runtime.base.labels import in_model_order
from fpgen.runtime.model.kernels import Kernels

Logpdf = Callable[..., Array]
"""Log transition densities, with the arguments of `Process.logpdf`."""


class ExactSeries:
    """States seen without noise. Each likelihood is conditional on the first, or on `x0`.

    The steps of all the series are held in one flat list, so that they share their solved laws.
    """

    unknown = None

    def __init__(self, kernels: Kernels, times: Any, data: Any, x0: Any, t0: Any) -> None:
        state, self.times = kernels.state_shape, as_observation_times(times, ties=False)
        self.data = _as_states(kernels, self.times.size, data)
        self.shape = self.data.shape[: self.data.ndim - len(state) - 1]
        states, clocks = self.data.reshape(-1, self.times.size, *state), self.times
        self._x0 = np.empty((0, *state))
        if x0 is not None or t0 is not None:
            self._x0, t0 = self._as_start(in_model_order("x0", x0, kernels.states), t0, state)
            states = np.concatenate([self._x0.reshape(-1, 1, *state), states], axis=1)
            clocks = np.append(t0, clocks)
        series, column = np.nonzero(~np.isnan(states.reshape(*states.shape[:2], -1)).any(axis=2))
        steps = np.flatnonzero(series[1:] == series[:-1])
        self._series, before, after = series[steps], column[steps], column[steps + 1]
        self.starts, self.ends = states[self._series, before], states[self._series, after]
        self.begins, self.finishes = clocks[before], clocks[after]
        self._rows, self.size = after - (clocks.size - self.times.size), steps.size
        if not self.size:
            raise InputError(
                f"data has {(column >= clocks.size - self.times.size).sum()} of {self.times.size} "
                "rows that are not NaN, so it holds no step. Pass two or more states, or one with "
                "a start x0 at t0."
            )

    def loglik(
        self,
        model: Any,
        logpdf: Logpdf,
        tol: float,
        extra: Mapping[str, float],
        is_trial: bool = False,
    ) -> Array:
        """For each series. One impossible step outweighs any infinite density.

        A search only steps back from a trial that fails, so the row at fault is not looked for.
        """
        self._check_inside(model)
        terms_of = functools.partial(self._terms, logpdf, tol)
        with contextlib.nullcontext() if is_trial else self.naming_the_row(terms_of):
            terms = terms_of(slice(None))
        totals = np.bincount(self._series, terms, math.prod(self.shape))
        totals[self._series[terms == -np.inf]] = -np.inf
        return np.asarray(totals, float).reshape(self.shape)

    def culprit(self, model: Any, logpdf: Logpdf, tol: float, extra: Mapping[str, float]) -> str:
        """Why the log-likelihood is not finite."""
        terms = self._terms(logpdf, tol, slice(None))
        step = int(np.argmin(np.isfinite(terms)))
        return (
            f"The step {self._described(step)} has the log density {terms[step]}. Check the "
            "model's walls against that row."
        )

    def naming_the_row(
        self, attempt: Callable[[Indices], object]
    ) -> contextlib.AbstractContextManager[None]:
        """For a block that works on all steps, as `attempt` does on some."""
        return naming_the_step(self.size, attempt, lambda step: f"the one {self._described(step)}")

    def by_row(self, of_steps: Array) -> Array:
        """In the shape of the data, with NaN where no step ends."""
        table = np.full((math.prod(self.shape), self.times.size, *of_steps.shape[1:]), np.nan)
        table[self._series, self._rows] = of_steps
        return table.reshape(self.data.shape)

    def _described(self, step: int) -> str:
        index = [*map(int, np.unravel_index(self._series[step], self.shape)), int(self._rows[step])]
        return f"from {self.starts[step].tolist()} to data{index}={self.ends[step].tolist()}"

    def _terms(self, logpdf: Logpdf, tol: float, steps: Indices | slice) -> Array:
        x0, x1, t = self.starts[steps], self.ends[steps], self.finishes[steps]
        return logpdf(x0, x1, t, t0=self.begins[steps], tol=tol)

    def _check_inside(self, model: Any) -> None:
        model.check_inside("x0", self._x0)
        refuse_rows(
            "data",
            self.data,
            (self.data < model.box[:, 0]) | (self.data > model.box[:, 1]),
            f"lies outside the domain {model.domain_text} of {model!r}. "
            "Check the units of the data, or declare a wider domain.",
        )

    def _as_start(self, x0: Any, t0: Any, state: tuple[int, ...]) -> tuple[Array, float]:
        if x0 is None or t0 is None or is_distribution(x0):
            raise InputError(
                "data holds exact states, so a start must be a point x0 together with an earlier "
                "time t0. Leave both out to condition on the first state, or wrap noisy data in "
                "fpgen.Gaussian or fpgen.Binomial."
            )
        start, t0 = as_array("x0", x0), as_number("t0", t0)
        if start.shape not in (state, self.shape + state) or not np.isfinite(start).all():
            raise InputError(
                f"x0={start} is not one finite state. Pass the state at t0, or one for each series."
            )
        if t0 >= self.times[0]:
            raise InputError(
                f"t0={t0} is not before times[0]={self.times[0]}, when the state is known exactly. "
                "Pass an earlier t0, or leave x0 and t0 out."
            )
        return np.broadcast_to(start, self.shape + state), t0


def _as_states(kernels: Kernels, times: int, data: Any) -> Array:
    states = as_column("data", in_model_order("data", data, kernels.states))
    one = (times, *kernels.state_shape)
    if states.shape == (times, 1) and not kernels.state_shape:
        states = states[:, 0]
    if states.shape[-len(one) :] != one or not states.size:
        raise InputError(
            f"data has the shape {states.shape}, but {times} times of {kernels.name} need the "
            f"shape {one}, after any axes of independent series. Pass a state for each time, NaN "
            "in a gap. A table with a column for each series needs .T."
        )
    refuse_rows("data", states, np.isinf(states), "is not finite. Mark a gap with NaN.")
    return states
