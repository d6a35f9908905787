"""What a fit returns."""

import math
import pickle
import warnings
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from fpgen import plot_fits
from fpgen.errors import InputError
from fpgen.inference.exact_series import ExactSeries
from fpgen.inference.fitting import Maximum
from fpgen.inference.likelihood import Series, as_series
from fpgen.pickling import PublicCall
from fpgen.runtime.base.arguments import as_generator
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.stored_starts import for_storing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Fit:
    """What `Solver.fit` and `fpgen.maximize` return. Printing it gives a table.

    Examples:
        >>> from fpgen.generated.ornstein_uhlenbeck import solver
        >>> states = [0.0, 0.4, 0.1, -0.5, -0.2]
        >>> fit = solver.fit(range(5), states, start={"sigma": 1.0}, fixed={"beta": 1.0})
        >>> fit.converged, round(fit.params["sigma"], 2), fit.covariance.shape
        (True, 0.51, (1, 1))
        >>> fit.residuals().round(1)
        array([ nan,  1.2, -0.1, -1.6, -0. ])
    """

    params: dict[str, float]
    """Every parameter, the fixed ones too, and any unknown noise of the observations."""
    stderr: dict[str, float]
    """For each fitted parameter, from the observed information.

    It is infinite where the data do not determine the parameter. It is NaN on a bound, and where
    the search found no maximum.
    """
    loglik: float
    """At the estimates."""
    converged: bool
    """Whether the search found a single maximum."""
    message: str
    """How the search ended, and what to do if it ended badly."""
    process: Any
    """The model at the estimates, or None after `fpgen.maximize`."""
    covariance: Any = field(default=None, compare=False)
    """Of the estimates, as a matrix in the order of `stderr`."""
    _call: dict[str, Any] | None = field(default=None, compare=False)
    """The arguments that give `loglik`, from which the residuals follow."""

    @property
    def aic(self) -> float:
        """Akaike's criterion. Of models fitted to the same data, the lowest is preferred."""
        return 2 * len(self.stderr) - 2 * self.loglik

    def residuals(self, rng: Any = 0) -> Array:
        """The normal score of each observation, given those before it.

        If the model is right, they are independent and standard normal.

        Args:
            rng: A seed or a numpy `Generator`. The score of a count, or of an absorbed state, is
                drawn from the range that its probability covers.

        Returns:
            An array in the shape of the data. A gap has NaN, and so has the state on which a
            series is conditioned. Coordinates are in the model's order.
        """
        from fpgen.inference.residuals import step_scores

        series, tol = self._series()
        if isinstance(series, ExactSeries):
            return step_scores(series, self.process, tol, as_generator(rng))
        return series.residuals(self.process._model, tol, self.params, as_generator(rng))

    def plot(self) -> "Figure":
        """The data, and the residuals: in time, against a normal law, and their autocorrelation."""
        series, model = self._series()[0], self.process._model
        seen = (
            series.data if isinstance(series, ExactSeries) else series.estimates(model, self.params)
        )
        shape = -1, series.times.size, len(model.kernels.states)
        arrays = np.reshape(seen, shape), self.residuals().reshape(shape)
        return plot_fits.fit_diagnostics(series.times, *arrays, repr(model), model.kernels.states)

    def _series(self) -> tuple[Series, float]:
        if self._call is None:
            raise InputError(
                "This fit holds no data, so it has no residuals. It came from fpgen.maximize, or "
                "from a pickle that did not store them. Call solver.fit on the data."
            )
        arguments = dict(self._call)
        tol = arguments.pop("tol")
        return as_series(self.process._model.kernels, **arguments), tol

    def __repr__(self) -> str:
        width = max(len(name) for name in ["parameter", *self.params])
        rows = [
            f"{name:<{width}}  {value:>13.{self._digits(name)}g}  {self._error_text(name):>10}"
            for name, value in self.params.items()
        ]
        heading = f"log-likelihood {self.loglik:.4f}, AIC {self.aic:.4f}"
        if self.process is not None:
            kernels = self.process._model.kernels
            heading = f"{kernels.name}: {heading}\n{kernels.equations}"
        return "\n".join(
            [
                heading,
                f"{'parameter':<{width}}  {'estimate':>13}  {'std. error':>10}",
                *rows,
                self.message,
            ]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        *results, call = (getattr(self, each.name) for each in fields(self))
        if call is not None:
            call = call | {"x0": for_storing(call["x0"])}
        try:
            pickle.dumps(call)
        except (pickle.PicklingError, AttributeError, TypeError, InputError):
            call = None  # a lambda in the data must not cost the user the estimates
        return PublicCall("Fit"), (*results, call)

    def _digits(self, name: str) -> int:
        """Six, or as many as it takes to reach the standard error."""
        error = self.stderr.get(name, math.nan)
        ratio = abs(self.params[name]) / error if error > 0 else 0.0
        return max(6, int(math.log10(max(ratio, 1.0))) + 3)

    def _error_text(self, name: str) -> str:
        return f"{self.stderr[name]:.3g}" if name in self.stderr else "fixed"


def fit_of(
    best: Maximum, params: dict[str, float], process: Any = None, call: dict[str, Any] | None = None
) -> Fit:
    """Wrap the end of a search, and warn the public call's caller if it did not converge."""
    if not best.converged:
        warnings.warn(best.message, RuntimeWarning, stacklevel=3)
    return Fit(
        params,
        best.stderr,
        best.loglik,
        best.converged,
        best.message,
        process,
        best.covariance,
        call,
    )
