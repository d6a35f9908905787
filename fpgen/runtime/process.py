"""A model with its parameters bound."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fpgen.errors import InputError
from fpgen.runtime.arguments import as_number, as_tolerance
from fpgen.runtime.chart import Array
from fpgen.runtime.dynamics import Dynamics
from fpgen.runtime.kernels import Kernels
from fpgen.runtime.law import Law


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
        if not t > t0:
            raise InputError(
                f"t={t} is not later than t0={t0}. t is the clock time of the law, not the length "
                "of the step: pass a t above t0."
            )
        return Law(self, x0, t0, t, as_tolerance(tol, 1e-6))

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
