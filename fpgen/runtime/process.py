"""A model with its parameters bound."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fpgen.errors import InputError
from fpgen.runtime.arguments import (
    as_array,
    as_generator,
    as_number,
    as_shape,
    as_times,
    as_tolerance,
)
from fpgen.runtime.chart import Array
from fpgen.runtime.dynamics import Dynamics
from fpgen.runtime.kernels import Kernels
from fpgen.runtime.law import Law
from fpgen.runtime.tables.bridges import draw_bridges
from fpgen.runtime.tables.densities import transition_logpdf
from fpgen.runtime.tables.paths import draw_paths

if TYPE_CHECKING:
    from fpgen.runtime.thinning import Thinned


class Process:
    """A diffusion whose parameters have values, as calling a `Solver` returns it."""

    def __init__(self, kernels: Kernels, values: Array) -> None:
        self._kernels, self._values = kernels, values
        self._dynamics = Dynamics(kernels, values)
        self._domain = self._dynamics.domain
        if not kernels.time_dependent:
            self._dynamics.survey(0.0, 1.0)

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter."""
        return dict(zip(self._kernels.parameters, self._values.tolist(), strict=True))

    @property
    def walls(self) -> tuple[str, str]:
        """The class of the lower and upper ends: natural, entrance, reflecting or absorbing.

        For a model that depends on time, it is their class just after t = 0.
        """
        lower, upper = self._dynamics.survey(0.0, 1e-6).walls
        return lower.kind, upper.kind

    def transition(self, x0: float, t: float, *, t0: float = 0.0, tol: float | None = None) -> Law:
        """The law at clock time `t`, from `x0` at `t0`.

        `tol` (1e-6 by default) bounds the error of `logpdf`, `cdf`, the atoms and the samples' law.
        If it cannot be met, this raises `AccuracyError`.
        """
        x0, t, t0 = as_number("x0", x0), as_number("t", t), as_number("t0", t0)
        self._dynamics.check_inside("x0", np.array(x0))
        _check_order(np.array(t0), np.array(t))
        return Law(self, x0, t0, t, as_tolerance(tol, 1e-6))

    def logpdf(
        self,
        x0: ArrayLike,
        x1: ArrayLike,
        t: ArrayLike,
        *,
        t0: ArrayLike = 0.0,
        tol: float | None = None,
    ) -> Any:
        """Log transition densities from `x0` at `t0` to `x1` at `t`, broadcast over all four.

        An `x1` on an absorbing wall gets the log of that wall's atom. A NaN state gives NaN.
        """
        arrays = as_array("x0", x0), as_array("x1", x1), as_array("t0", t0), as_array("t", t)
        try:
            first, last, begin, end = np.broadcast_arrays(*arrays)
        except ValueError:
            shapes = ", ".join(str(array.shape) for array in arrays)
            raise InputError(
                f"x0, x1, t0 and t have the shapes {shapes}, which do not broadcast. "
                "Pass one value each, or one for each pair."
            ) from None
        _check_order(begin, end)
        result, known = np.full(first.shape, np.nan), ~(np.isnan(first) | np.isnan(last))
        self._dynamics.check_inside("x0", first[known])
        result[known] = transition_logpdf(
            self._dynamics,
            first[known],
            last[known],
            begin[known],
            end[known],
            as_tolerance(tol, 1e-6),
        )
        return result[()]

    def loglik(
        self,
        times: ArrayLike,
        data: Any,
        *,
        x0: Any = None,
        t0: float | None = None,
        tol: float | None = None,
    ) -> float:
        """The log-likelihood of a series, with each observation's term held to `tol` (1e-6).

        `data` is an array of states, in which NaN is a gap, and the result is conditional on the
        first. Or it is `fpgen.Binomial` or `fpgen.Gaussian`, for a hidden path that starts from
        `x0`, a point or a scipy distribution, at `t0`, which is `times[0]` by default.
        """
        from fpgen.inference.likelihood import loglik

        return loglik(self, times, data, x0, t0, tol)

    def paths(
        self, x0: ArrayLike, times: ArrayLike, n: int, *, rng: Any = None, tol: float | None = None
    ) -> Array:
        """`n` paths from `x0` at `times[0]`, in the shape (n, len(times)).

        Each step is drawn from the transition law, however long it is, and `tol` (1e-4 by default)
        bounds the error of each step's cdf. `x0` is one start, or one for each path.
        """
        times, starts = as_times(times), as_array("x0", x0)
        count = _as_count(n, times)
        if starts.shape not in ((), (1,), (count,)):
            raise InputError(
                f"x0 has the shape {starts.shape}. Pass one start, or one for each "
                f"of the n={count} paths."
            )
        self._dynamics.check_inside("x0", starts)
        starts = np.broadcast_to(starts, (count,))
        return draw_paths(self._dynamics, starts, times, as_tolerance(tol, 1e-4), as_generator(rng))

    def bridges(
        self,
        x0: float,
        x1: float,
        times: ArrayLike,
        n: int,
        *,
        rng: Any = None,
        tol: float | None = None,
    ) -> Array:
        """`n` paths from `x0` at `times[0]`, conditioned to be at `x1` at `times[-1]`.

        If `x1` is an absorbing wall, they are conditioned to be absorbed there by that time.
        """
        x0, x1, times = as_number("x0", x0), as_number("x1", x1), as_times(times)
        self._dynamics.check_inside("x0", np.array(x0))
        self._dynamics.check_inside("x1", np.array(x1))
        count, tol = _as_count(n, times), as_tolerance(tol, 1e-4)
        return draw_bridges(self._dynamics, x0, x1, times, count, tol, as_generator(rng))

    def thin(self, x0: float, times: ArrayLike, *, rng: Any = None) -> "Thinned":
        """The paper's Algorithm 2: accept each point of one proposal path with chance V / bound.

        Each time has its own bound on V, and an unbounded V raises `InputError`. A point that is
        accepted has the target's law at its time, given that it is not absorbed. The accepted
        points together, and so `.path`, do NOT have the target's joint law: use `paths` for that.
        """
        from fpgen.runtime.thinning import thin

        x0 = as_number("x0", x0)
        self._dynamics.check_inside("x0", np.array(x0))
        return thin(self, x0, as_times(times), as_generator(rng))

    def ratio_on_grid(
        self, x0: float, times: ArrayLike, grid: ArrayLike, *, steps: int | None = None
    ) -> Array:
        """V by the paper's scheme as published, with time on the first axis.

        It is Crank-Nicolson on a fixed grid in the proposal's variable, with V = 1 at the start and
        on the edges. Nothing controls its error: `transition(...).ratio` gives the accurate V.
        """
        from fpgen.runtime.fixed_grid import ratio_on_grid

        return ratio_on_grid(self, x0, times, grid, steps)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:g}" for name, value in self.parameters.items())
        return f"{self._kernels.name}({values})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Process, (self._kernels, self._values)


def _check_order(t0: Array, t: Array) -> None:
    wrong = ~((t > t0) & np.isfinite(t - t0))
    if wrong.any():
        raise InputError(
            f"t={t[wrong].flat[0]} is not a finite time later than t0={t0[wrong].flat[0]}. t is "
            "the clock time of the law, not the length of the step: pass a t above t0."
        )


def _as_count(n: Any, times: Array) -> int:
    shape = as_shape("n", n, times.size)
    if len(shape) != 1:
        raise InputError(f"n={n} is not a count. Pass a whole number of paths.")
    return shape[0]
