"""A model in the plane with its parameters bound."""

from typing import Any, NoReturn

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
from fpgen.runtime.kernels import Kernels
from fpgen.runtime.plane.axis import Array
from fpgen.runtime.plane.field import Field
from fpgen.runtime.plane.law import PlaneLaw, as_states
from fpgen.runtime.plane.paths import draw_paths
from fpgen.runtime.process import Process, _check_order

_DEFAULT_TOL = 1e-3


class PlaneProcess(Process):
    """A diffusion with two coordinates, whose parameters have values."""

    def __init__(self, kernels: Kernels, values: Array) -> None:
        self._kernels, self._values = kernels, values
        self._field = Field(kernels, values)
        if not kernels.time_dependent:
            self._field.survey(0.0, 1.0)

    @property
    def walls(self) -> Any:
        """For each coordinate, the class of its lower and upper ends.

        For a model that depends on time, it is their class just after t = 0.
        """
        return self._field.survey(0.0, 1e-6).kinds

    def transition(
        self, x0: ArrayLike, t: float, *, t0: float = 0.0, tol: float | None = None
    ) -> PlaneLaw:
        """The law at clock time `t`, from the pair `x0` at `t0`.

        `tol` (1e-3 by default) bounds the error of `logpdf` over the region that holds all but
        1e-4 of the mass, and of the samples' law. If it cannot be met, this raises `AccuracyError`.
        """
        t, t0 = as_number("t", t), as_number("t0", t0)
        _check_order(np.array(t0), np.array(t))
        return PlaneLaw(self, self._as_start(x0), t0, t, as_tolerance(tol, _DEFAULT_TOL))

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

        The states have the coordinate on their last axis. An `x1` on an absorbing edge gets the
        density along that edge, and one in a corner the corner's probability. A NaN state gives
        NaN. Each distinct start is one solve.
        """
        x0, x1, tol = as_states("x0", x0), as_states("x1", x1), as_tolerance(tol, _DEFAULT_TOL)
        parts = [
            *np.moveaxis(x0, -1, 0),
            as_array("t0", t0),
            as_array("t", t),
            x1[..., 0],
            x1[..., 1],
        ]
        try:
            table = np.stack(np.broadcast_arrays(*parts), axis=-1)
        except ValueError:
            raise InputError(
                f"x0, x1, t and t0 have the shapes {x0.shape}, {x1.shape}, {np.shape(t)} and "
                f"{np.shape(t0)}, which do not broadcast. Pass one pair of states for each time."
            ) from None
        rows = table.reshape(-1, 6)
        _check_order(rows[:, 2], rows[:, 3])
        result, known = np.full(len(rows), np.nan), np.flatnonzero(~np.isnan(rows).any(axis=1))
        self._field.check_inside("x0", rows[known, :2])
        if not self._kernels.time_dependent:
            rows[:, 2], rows[:, 3] = 0.0, rows[:, 3] - rows[:, 2]
        steps, which = np.unique(rows[known, :4], axis=0, return_inverse=True)
        for k, step in enumerate(steps):
            law, mine = PlaneLaw(self, step[:2], step[2], step[3], tol), known[which.ravel() == k]
            result[mine] = law._log_likelihood(rows[mine, 4:])
        return result.reshape(table.shape[:-1])[()]

    def paths(
        self, x0: ArrayLike, times: ArrayLike, n: int, *, rng: Any = None, tol: float | None = None
    ) -> Array:
        """`n` paths, with the shape (n, len(times), 2). They start from `x0` at `times[0]`.

        `x0` is a pair, or a pair for each path. `tol` (1e-3) bounds each step's cdf error.
        """
        x0, times = as_states("x0", x0), as_times(times)
        (count,) = as_shape("n", [n], 2 * times.size)
        if x0.shape not in ((2,), (1, 2), (count, 2)):
            raise InputError(
                f"x0 has the shape {x0.shape}. Pass one pair, or one for each of the {count} paths."
            )
        self._field.check_inside("x0", x0)
        starts, tol = np.broadcast_to(x0, (count, 2)), as_tolerance(tol, _DEFAULT_TOL)
        return draw_paths(self, starts, times, tol, as_generator(rng))

    def ratio_on_grid(
        self, x0: ArrayLike, times: ArrayLike, grid: Any, *, steps: int | None = None
    ) -> Array:
        """V by the paper's compact ADI, on a pair of axes, with time on the first axis.

        The axes are in the proposal's variables, and V = 1 at the start and on the edges. Nothing
        controls its error: `transition(...).ratio` gives the accurate V.
        """
        from fpgen.runtime.plane.fixed_grid import ratio_on_grid

        return ratio_on_grid(self._field, self._as_start(x0), as_times(times), grid, steps)

    def bridges(self, *arguments: Any, **options: Any) -> NoReturn:
        self._refuse("bridges")

    def thin(self, *arguments: Any, **options: Any) -> NoReturn:
        self._refuse("thin")

    def __reduce__(self) -> tuple[Any, ...]:
        return PlaneProcess, (self._kernels, self._values)

    def _refuse(self, member: str) -> NoReturn:
        raise InputError(
            f"{member} works on models with one coordinate, and {self._kernels.name} has two. "
            "Use paths, which is not conditioned on an end."
        )

    def _as_start(self, x0: ArrayLike) -> Array:
        start = as_states("x0", x0)
        if start.ndim != 1:
            raise InputError(f"x0 has the shape {start.shape}, but must be a single pair.")
        self._field.check_inside("x0", start)
        return start.copy()
