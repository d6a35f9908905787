"""A generated module together with a value for each of its parameters."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fpgen.errors import InputError, ModelError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.model.coefficient_tape import coefficients_of_kernel
from fpgen.runtime.model.kernels import Kernels
from fpgen.runtime.model.variation import Variation


class BoundModel:
    """What every scheme needs to know of a model, in any dimension."""

    def __init__(self, kernels: Kernels, values: Array) -> None:
        self.kernels, self.values, self.name = kernels, values, kernels.name
        self.time_dependent = kernels.time_dependent
        self.box: Array = np.reshape(self.call("domain"), (-1, 2))
        """For each coordinate, the two ends of its domain."""
        for state, (lo, hi) in zip(kernels.states, self.box.tolist(), strict=True):
            if not lo < hi:
                raise ModelError(
                    f"With these parameters the domain of {state} in {self.name} is [{lo}, {hi}], "
                    "which is empty. Its lower end must be below its upper end."
                )

    @property
    def parameters(self) -> dict[str, float]:
        return dict(zip(self.kernels.parameters, self.values.tolist(), strict=True))

    @property
    def domain_text(self) -> str:
        return " × ".join(f"[{lo:g}, {hi:g}]" for lo, hi in self.box.tolist())

    @functools.cached_property
    def variation(self) -> Variation:
        """For one coordinate or two. With more there is only the series, on its own tape."""
        switches = functools.partial(self.call, "time_switches")
        return Variation(self.formula, self.box, switches)

    def formula(self, *inputs: Any) -> list[Any]:
        """The coefficients, in the form that `coefficient_tape.py` records."""
        return coefficients_of_kernel(self.kernels, self.values, *inputs)

    def call(self, function: str, *arguments: ArrayLike) -> tuple[Array, ...]:
        """One of the module's numpy functions, with these parameter values."""
        return self.kernels.evaluate(function, *arguments, self.values)

    def check_inside(self, name: str, x: Array) -> None:
        """With several coordinates, they are on the last axis of `x`."""
        rows = x.reshape(-1, len(self.box))
        inside = (rows >= self.box[:, 0]) & (rows <= self.box[:, 1]) & np.isfinite(rows)
        if not inside.all():
            first = rows[~inside.all(axis=1)][0].reshape(self.kernels.state_shape)
            raise InputError(
                f"{name}={first.tolist()} lies outside the domain {self.domain_text} of "
                f"{self.name}. Pass a finite value between those ends."
            )

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:g}" for name, value in self.parameters.items())
        return f"{self.name}({values})"
