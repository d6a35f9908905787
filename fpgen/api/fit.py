"""What a fit returns."""

import math
import warnings
from dataclasses import dataclass, field, fields
from typing import Any

from fpgen.inference.fitting import Maximum
from fpgen.pickling import PublicCall


@dataclass(frozen=True, repr=False)
class Fit:
    """A maximum-likelihood fit. Printing it gives a table."""

    params: dict[str, float]
    """Every parameter, the fixed ones too, so that `solver(**fit.params)` is `fit.process`."""
    stderr: dict[str, float]
    """For each fitted parameter, from the observed information.

    It is infinite where the data do not determine the parameter. It is NaN on a bound, and where
    the search found no maximum.
    """
    loglik: float
    converged: bool
    message: str
    """How the search ended, and what to do if it ended badly."""
    process: Any
    """The model at the estimates, or None after `fpgen.maximize`."""
    covariance: Any = field(default=None, compare=False)
    """Of the estimates, as a matrix in the order of `stderr`."""

    @property
    def aic(self) -> float:
        """Akaike's criterion. Of models fitted to the same data, the lowest is preferred."""
        return 2 * len(self.stderr) - 2 * self.loglik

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
        return PublicCall("Fit"), tuple(getattr(self, each.name) for each in fields(self))

    def _digits(self, name: str) -> int:
        """Six, or as many as it takes to reach the standard error."""
        error = self.stderr.get(name, math.nan)
        ratio = abs(self.params[name]) / error if error > 0 else 0.0
        return max(6, int(math.log10(max(ratio, 1.0))) + 3)

    def _error_text(self, name: str) -> str:
        return f"{self.stderr[name]:.3g}" if name in self.stderr else "fixed"


def fit_of(best: Maximum, params: dict[str, float], process: Any) -> Fit:
    """Wrap the end of a search, and warn the public call's caller if it did not converge."""
    if not best.converged:
        warnings.warn(best.message, RuntimeWarning, stacklevel=3)
    return Fit(
        params, best.stderr, best.loglik, best.converged, best.message, process, best.covariance
    )
