"""What a fit returns."""

import math
from dataclasses import dataclass, fields
from typing import Any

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
        kernels = self.process._model.kernels
        return "\n".join(
            [
                f"{kernels.name}: log-likelihood {self.loglik:.4f}, AIC {self.aic:.4f}",
                kernels.equations,
                f"{'parameter':<{width}}  {'estimate':>13}  {'std. error':>10}",
                *rows,
                self.message,
            ]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return PublicCall("Fit"), tuple(getattr(self, field.name) for field in fields(self))

    def _digits(self, name: str) -> int:
        """Six, or as many as it takes to reach the standard error."""
        error = self.stderr.get(name, math.nan)
        ratio = abs(self.params[name]) / error if error > 0 else 0.0
        return max(6, int(math.log10(max(ratio, 1.0))) + 3)

    def _error_text(self, name: str) -> str:
        return f"{self.stderr[name]:.3g}" if name in self.stderr else "fixed"
