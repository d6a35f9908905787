"""Chooses the kind of series that some data are."""

from typing import TYPE_CHECKING, Any, TypeAlias

from fpgen.inference.exact_series import ExactSeries
from fpgen.inference.observations import Observations
from fpgen.runtime.model.kernels import Kernels

if TYPE_CHECKING:
    from fpgen.inference.hidden_series import HiddenSeries

Series: TypeAlias = "ExactSeries | HiddenSeries"


def as_series(kernels: Kernels, times: Any, data: Any, x0: Any, t0: Any) -> Series:
    if isinstance(data, Observations):
        from fpgen.inference.hidden_series import HiddenSeries  # it loads the whole 1-D solver

        return HiddenSeries(kernels, times, data, x0, t0)
    return ExactSeries(kernels, times, data, x0, t0)
