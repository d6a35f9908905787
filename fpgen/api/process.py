"""What the processes of every dimension have in common."""

from __future__ import annotations  # so that help() shows ArrayLike by its name

import abc
import contextlib
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fpgen.api.law import Law, Origin
from fpgen.api.members import Remedies
from fpgen.errors import InputError
from fpgen.inference.likelihood import as_series
from fpgen.inference.triage import Triage
from fpgen.runtime.base.arguments import (
    MOST_VALUES,
    as_array,
    as_count,
    as_generator,
    as_number,
    as_states,
    as_times,
    as_tolerance,
    check_order,
)
from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.base.blame import among, naming_the_step
from fpgen.runtime.base.distributions import is_distribution
from fpgen.runtime.model.bound import BoundModel
from fpgen.runtime.ratio.series.densities import log_densities
from fpgen.runtime.ratio.series.model import SeriesModel, series_model

if TYPE_CHECKING:
    from fpgen.api.smoothed import Smoothed

Model = TypeVar("Model", bound=BoundModel)

_RATIO_TOL = 1e-4
"""The default of method="ratio", unless that of the dimension is looser."""
_RATIO_NEEDS_A_POINT = (
    'x0 is a distribution, and the proposal of method="ratio" starts from one point. Pass a '
    'state, or use method="auto".'
)
_ONLY_POINTS = (
    "x0 is a distribution, which only a model with one coordinate takes. Pass a state, or draw "
    "the starts and pass one for each path to paths."
)


class Process(Remedies, abc.ABC, Generic[Model]):
    """A diffusion whose parameters have values, as calling a `Solver` returns it.

    A state is a number, or with several coordinates an array that has them on its last axis.
    Every time is a clock time: the value of the symbol `t`, and not the length of a step.

    With one coordinate a process also has `first_passage` and `bridges`, and with one or two it
    has `stationary` and `walls`. `help(process)` lists all that a given process has.

    Examples:
        >>> from fpgen.generated.ornstein_uhlenbeck import solver
        >>> solver(beta=1.0, sigma=0.5)
        ornstein_uhlenbeck(beta=1, sigma=0.5)
    """

    _default_tol: ClassVar[float]
    _default_path_tol: ClassVar[float]

    def __init__(self, solver: Any, model: Model) -> None:
        self._solver, self._model = solver, model

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter."""
        return self._model.parameters

    def transition(
        self,
        x0: Any,
        t: float,
        *,
        t0: float = 0.0,
        tol: float | None = None,
        method: str = "auto",
    ) -> Law:
        """The law of the state at the time `t`, from `x0` at the time `t0`.

        Args:
            x0: The start. With one coordinate it may also be a scipy distribution or a `Law`.
            t: The time of the law, after `t0`.
            t0: The time of the start.
            tol: Bounds the error of `logpdf`, of probabilities and of the law of the draws. The
                default is 1e-6 with one coordinate and 1e-3 with two.
            method: "ratio" solves the derived ratio PDE with the generated kernels alone, and
                draws from the proposal. Its `tol` is 1e-4 by default (1e-3 with two coordinates),
                and bounds the error of `pdf` as a share of its peak, in place of that of `logpdf`.

        Raises:
            AccuracyError: The law could not be solved to `tol`.

        Examples:
            >>> from fpgen.generated.wright_fisher import solver
            >>> law = solver(gamma=1.0).transition(x0=0.3, t=0.5)
            >>> round(law.atoms[0.0], 4)  # the chance that the allele is lost
            0.1674
        """
        if method not in ("auto", "ratio"):
            raise InputError(f'method={method!r} is not known. Pass "auto" or "ratio".')
        t, t0 = as_number("t", t), as_number("t0", t0)
        check_order(np.array(t0), np.array(t))
        tol = as_tolerance(tol, max(self._default_tol, _RATIO_TOL if method == "ratio" else 0))
        if is_distribution(x0):
            if method == "ratio":
                raise InputError(_RATIO_NEEDS_A_POINT)
            return self._from_distribution(x0, t0, t, tol)
        start = self._as_start("x0", x0)
        call = operator.methodcaller("transition", start.tolist(), t, t0=t0, tol=tol, method=method)
        origin = Origin(call, self, f"at t={t:g} from x0={_state_text(start)} at t0={t0:g}")
        solve = self._by_ratio if method == "ratio" else self._transition
        return solve(start, t0, t, tol, origin)

    def logpdf(
        self,
        x0: ArrayLike,
        x1: ArrayLike,
        t: ArrayLike,
        *,
        t0: ArrayLike = 0.0,
        tol: float | None = None,
    ) -> Any:
        """Log transition densities from `x0` at `t0` to `x1` at `t`.

        Args:
            x0: The starts.
            x1: The ends. One on an absorbing wall gets the log of that wall's probability, or with
                two coordinates the log density along that edge.
            t: The times of the ends.
            t0: The times of the starts.
            tol: Bounds the error of each value, as in `transition`.

        Returns:
            An array of the shape that the four broadcast to, less any axis of coordinates. It is
            NaN where a state is NaN.

        Examples:
            >>> from fpgen.generated.ornstein_uhlenbeck import solver
            >>> solver(beta=1.0, sigma=1.0).logpdf(x0=1.0, x1=[0.0, 0.5], t=1.0).round(4)
            array([-0.6562, -0.5198])
        """
        shape, (first, last, begin, end) = self._as_steps(x0, x1, t0, t)
        check_order(begin, end)
        gaps = (np.isnan(first) | np.isnan(last)).any(axis=tuple(range(1, first.ndim)))
        known = ~gaps if gaps.any() else slice(None)
        steps = [column[known] for column in (first, last, begin, end)]
        self._model.check_inside("x0", steps[0])
        result, tol = np.full(gaps.size, np.nan), as_tolerance(tol, self._default_tol)

        def attempt(some: Indices | slice) -> Array:
            return self._logpdf(*(column[some] for column in steps), tol=tol)

        def name(step: int) -> str:
            index = np.argwhere(~gaps.reshape(shape))[step].tolist()
            start, finish = (_state_text(column[step]) for column in steps[:2])
            return f"the one at the index {index}, from {start} to {finish}"

        with naming_the_step(len(steps[0]), attempt, name) if shape else contextlib.nullcontext():
            result[known] = attempt(slice(None))
        return result.reshape(shape)[()]

    def loglik(
        self,
        times: ArrayLike,
        data: Any,
        *,
        x0: Any = None,
        t0: float | None = None,
        tol: float | None = None,
    ) -> Any:
        """The log-likelihood of a series, or of each of many.

        Args:
            times: The times of the observations, in increasing order.
            data: States, of the shape (..., len(times)) and then any coordinates. NaN is a gap,
                and the result is conditional on the first state. For a path that is hidden, pass
                `fpgen.Binomial`, `Gaussian`, `Poisson` or `Observed`. Leading axes are independent
                series.
            x0: Where a hidden path starts: a point or a scipy distribution. With states as data,
                it is an earlier state, so that the first one counts too.
            t0: The time of `x0`. The default is `times[0]`.
            tol: Bounds the error of each observation's term.

        Returns:
            A float, or an array with the leading shape of `data`.

        Examples:
            >>> from fpgen.generated.ornstein_uhlenbeck import solver
            >>> round(solver(beta=1.0, sigma=1.0).loglik([0, 1, 2], [1.0, 0.0, 0.0]), 4)
            -1.1558
        """
        series = as_series(self._model.kernels, times, data, x0, t0)
        tol = as_tolerance(tol, self._default_tol)
        each = series.loglik(self._model, self._logpdf_of_rows, tol, {})
        return each if each.ndim else float(each)

    def smooth(
        self,
        times: ArrayLike,
        data: Any,
        *,
        x0: Any,
        t0: float | None = None,
        tol: float | None = None,
    ) -> Smoothed:
        """The law of a hidden path with one coordinate, given all the data.

        The arguments are those of `loglik`. To see the path between observations, add times at
        which the data are NaN.

        Returns:
            An object with `mean()`, `variance()` and `icdf(q)` at each of `times`, `sample(n)` for
            whole paths, and `plot()`.

        Examples:
            >>> from fpgen.generated.ornstein_uhlenbeck import solver
            >>> seen = fpgen.Gaussian([0.9, np.nan, 0.2], sd=0.1)
            >>> path = solver(beta=1.0, sigma=1.0).smooth([1, 2, 3], seen, x0=1.0, t0=0.0)
            >>> path.mean().round(2)
            array([0.89, 0.35, 0.2 ])
        """
        from fpgen.api.smoothed import Smoothed

        return Smoothed(self, times, data, x0, t0, as_tolerance(tol, self._default_tol))

    def paths(
        self, x0: Any, times: ArrayLike, n: int, *, rng: Any = None, tol: float | None = None
    ) -> Array:
        """Independent paths. Each step has the transition law, however long it is.

        Args:
            x0: The state at `times[0]`: one for all paths, or one for each. With one coordinate it
                may also be a scipy distribution or a `Law` to draw the starts from.
            times: Increasing times, which may be uneven.
            n: How many paths.
            rng: A seed or a numpy Generator.
            tol: Bounds the error of each step's cdf. The default is 1e-4 with one coordinate, and
                1e-3 with more.

        Returns:
            An array of the shape (n, len(times)), with a last axis if there are several
            coordinates.

        Examples:
            >>> from fpgen.generated.double_well import solver
            >>> solver(sigma=0.5).paths(1.0, np.linspace(0, 1, 11), n=3, rng=0).shape
            (3, 11)
        """
        state_shape = self._model.kernels.state_shape
        times, generator = as_times(times), as_generator(rng)
        count = as_count("n", n, times.size * math.prod(state_shape))
        if is_distribution(x0):
            x0 = self._draw_starts(x0, count, generator)
        starts = as_states("x0", x0, self._model.kernels.states)
        if starts.shape not in (state_shape, (1, *state_shape), (count, *state_shape)):
            raise InputError(
                f"x0 has the shape {starts.shape}. Pass one start, or one for each "
                f"of the n={count} paths."
            )
        self._model.check_inside("x0", starts)
        starts = np.broadcast_to(starts, (count, *state_shape))
        tol = as_tolerance(tol, self._default_path_tol)
        return self._paths(starts, times, tol, generator)

    @abc.abstractmethod
    def _transition(self, x0: Array, t0: float, t: float, tol: float, origin: Origin) -> Law: ...

    def _by_ratio(self, x0: Array, t0: float, t: float, tol: float, origin: Origin) -> Law:
        raise InputError(f'method="ratio" does not cover {self._model.name}. Use method="auto".')

    @abc.abstractmethod
    def _logpdf(self, x0: Array, x1: Array, t0: Array, t: Array, /, *, tol: float) -> Array:
        """Each argument has a row for each step."""

    @abc.abstractmethod
    def _paths(self, x0: Array, times: Array, tol: float, generator: np.random.Generator) -> Array:
        """`x0` has a row for each path."""

    def _logpdf_of_rows(self, x0: Array, x1: Array, t: Array, *, t0: Array, tol: float) -> Array:
        """For the steps of a series, which has checked them and names its own rows in an error."""
        return self._logpdf(x0, x1, t0, t, tol=tol)

    def _logpdf_for_a_fit(self, triage: Triage) -> Callable[..., Array]:
        return self._logpdf_of_rows

    def _from_distribution(self, x0: Any, t0: float, t: float, tol: float) -> Law:
        raise InputError(_ONLY_POINTS)

    @staticmethod
    def _draw_starts(x0: Any, count: int, generator: np.random.Generator) -> Array:
        raise InputError(_ONLY_POINTS)

    @functools.cached_property
    def _series(self) -> SeriesModel | None:
        return series_model(self._model)

    def _by_series_or(
        self, solve: Callable[..., Array], steps: Sequence[Array], tol: float, most_work: float
    ) -> Array:
        """Log densities from the series where it meets `tol`, and from `solve` elsewhere."""
        if self._series is None:
            return solve(self._model, *steps, tol)
        x0, x1, t0, t = steps
        result = log_densities(self._series, x0, x1, t0, t, tol, most_work)
        if (rest := np.isnan(result)).any():
            with among(rest):
                result[rest] = solve(self._model, *(column[rest] for column in steps), tol)
        return result

    def _as_start(self, name: str, value: Any) -> Array:
        names, state_shape = self._model.kernels.states, self._model.kernels.state_shape
        start = np.array(as_states(name, value, names) if state_shape else as_number(name, value))
        if start.shape != state_shape:
            raise InputError(f"{name} has the shape {start.shape}, but must be a single state.")
        self._model.check_inside(name, start)
        return start

    def _as_steps(
        self, x0: ArrayLike, x1: ArrayLike, t0: ArrayLike, t: ArrayLike
    ) -> tuple[tuple[int, ...], list[Array]]:
        """The shape that the four broadcast to, and each of them with a row for every step."""
        names, state = self._model.kernels.states, self._model.kernels.state_shape
        arrays = (
            as_states("x0", x0, names),
            as_states("x1", x1, names),
            as_array("t0", t0),
            as_array("t", t),
        )
        pairs = list(zip(arrays, (state, state, (), ()), strict=True))
        shapes = ", ".join(str(array.shape) for array in arrays)
        try:
            shape = np.broadcast_shapes(*(a.shape[: a.ndim - len(row)] for a, row in pairs))
        except ValueError:
            raise InputError(
                f"x0, x1, t0 and t have the shapes {shapes}, which do not broadcast. "
                "Pass one value each, or one for each step."
            ) from None
        if math.prod(shape) * (2 * len(names) + 2) > MOST_VALUES:
            raise InputError(
                f"x0, x1, t0 and t have the shapes {shapes}, which broadcast to "
                f"{math.prod(shape):,} steps: more than 8 GiB. A column against a row makes every "
                "pair. Give them one shape, or pass the pairs in batches."
            )
        return shape, [np.broadcast_to(a, shape + row).reshape(-1, *row) for a, row in pairs]

    def __repr__(self) -> str:
        return repr(self._model)

    def __str__(self) -> str:
        return f"{self!r}\n{self._model.kernels.equations}"

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(self._solver, **self.parameters), ()


def _state_text(state: Array) -> str:
    text = ", ".join(f"{value:g}" for value in state.ravel().tolist())
    return f"({text})" if state.ndim else text
