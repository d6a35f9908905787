"""A compiled model, waiting for its parameters."""

import difflib
import unicodedata
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpgen.errors import InputError
from fpgen.runtime.arguments import as_number
from fpgen.runtime.kernels import Kernels
from fpgen.runtime.process import Process

if TYPE_CHECKING:
    from fpgen.inference.result import Fit


class Solver:
    """What `build` and `load` return. Call it with the parameters to get a `Process`."""

    def __init__(self, kernels: Kernels) -> None:
        self._kernels = kernels

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the model's parameters."""
        return self._kernels.parameters

    def __call__(self, /, *positional: object, **parameters: float) -> Process:
        """Bind the parameters and classify the walls. This never compiles."""
        model, listed = self._kernels.name, ", ".join(self.parameters)
        known = f"Its parameters are {listed}." if listed else "It has no parameters."
        if positional:
            raise InputError(
                f"The parameters of {model} are passed by name, as name=value. {known}"
            )
        # Python normalises the names in a call, so that ϵ=1 arrives as ε.
        spellings = {unicodedata.normalize("NFKC", name): name for name in self.parameters}
        spellings |= {name: name for name in self.parameters}
        for name in parameters:
            if name not in spellings:
                close = difflib.get_close_matches(name, self.parameters, n=1)
                hint = f" Did you mean {close[0]}?" if close else ""
                raise InputError(f"{model} has no parameter {name}.{hint} {known}")
        given = {spellings[name]: value for name, value in parameters.items()}
        missing = [name for name in self.parameters if name not in given]
        if missing:
            hint = " The exponential is written exp(x)." if "e" in missing else ""
            raise InputError(f"{model} needs a value for {', '.join(missing)}. {known}{hint}")
        values = [as_number(name, given[name]) for name in self.parameters]
        if len(self._kernels.states) == 2:
            from fpgen.runtime.plane.process import PlaneProcess

            return PlaneProcess(self._kernels, np.array(values, dtype=np.float64))
        return Process(self._kernels, np.array(values, dtype=np.float64))

    def fit(
        self,
        times: ArrayLike,
        data: Any,
        start: Mapping[str, float],
        *,
        fixed: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        x0: Any = None,
        t0: float | None = None,
        tol: float | None = None,
    ) -> "Fit":
        """Maximise `process.loglik(times, data, x0=x0, t0=t0, tol=tol)`, from the guess `start`.

        Parameters in `fixed` keep their values. A fit that does not converge warns, and returns the
        best point that it found with `converged` false and the reason in `message`.
        """
        from fpgen.inference.fitting import fit

        return fit(self, times, data, start, fixed, bounds, x0, t0, tol)

    def simulate(
        self,
        parameters: Iterable[Mapping[str, float]],
        x0: ArrayLike,
        times: ArrayLike,
        n: int,
        *,
        rng: Any = None,
        executor: Any = None,
        tol: float | None = None,
    ) -> NDArray[np.float64]:
        """`n` paths for each dict in `parameters`, stacked on a first axis.

        `executor` is a `concurrent.futures` executor or a Dask client. The result depends on `rng`
        alone, whoever does the work.
        """
        from fpgen.inference.simulation import simulate

        return simulate(self, parameters, x0, times, n, rng, executor, tol)

    def __repr__(self) -> str:
        return f"<Solver for {self._kernels.name}({', '.join(self.parameters)})>"
