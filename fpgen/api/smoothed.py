"""What `process.smooth` returns."""

from __future__ import annotations  # so that help() shows ArrayLike by its name

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fpgen import plot_fits
from fpgen.errors import InputError
from fpgen.inference.hidden_series import HiddenSeries
from fpgen.inference.observations import Observations
from fpgen.runtime.base.arguments import as_count, as_generator, as_probabilities
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.progress import Progress
from fpgen.runtime.base.stored_starts import for_storing
from fpgen.runtime.line.hidden.smoothing import SmoothedPath

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BANDS = np.array([0.025, 0.25, 0.75, 0.975])


class Smoothed:
    """The law of a hidden path at `times`, given all of the data.

    Results have the shape of the data, with time on the last axis.

    Examples:
        >>> from fpgen.generated.ornstein_uhlenbeck import solver
        >>> seen = fpgen.Gaussian([0.9, np.nan, 0.2], sd=0.1)
        >>> path = solver(beta=1.0, sigma=1.0).smooth([1, 2, 3], seen, x0=1.0, t0=0.0)
        >>> path.icdf([0.05, 0.95]).shape, path.sample(100, rng=0).shape
        ((2, 3), (100, 3))
    """

    def __init__(
        self, process: Any, times: ArrayLike, data: Any, x0: Any, t0: Any, tol: float
    ) -> None:
        if not isinstance(data, Observations):
            raise InputError(
                "data holds exact states, which leave nothing hidden. Wrap noisy data in "
                "fpgen.Gaussian, Binomial, Poisson or Observed, or fill gaps with process.bridges."
            )
        series = HiddenSeries(process._model.kernels, times, data, x0, t0)
        self._process, self._series = process, series
        self._arguments = series.times, data, {"x0": for_storing(x0), "t0": t0, "tol": tol}
        paths, self._each = series.paths(process._model, tol, {}), list[SmoothedPath]()
        with Progress("series", len(paths.codes)) as progress:
            for index in range(len(paths.codes)):
                self._each.append(SmoothedPath(paths.only(np.array([index])), tol))
                progress.advance()

    @property
    def times(self) -> Array:
        """Those of the data, gaps included."""
        return self._series.times.copy()

    def mean(self) -> Array:
        """The mean of the state at each time."""
        return self._shaped([path.mean for path in self._each])

    def variance(self) -> Array:
        """The variance of the state at each time."""
        return self._shaped([path.variance for path in self._each])

    def icdf(self, q: ArrayLike) -> Array:
        """Quantiles of the state at each time, as in `low, high = icdf([0.05, 0.95])`.

        Args:
            q: Probabilities strictly between 0 and 1. Their axes come first in the result.
        """
        shares = as_probabilities("q", q)
        if not ((shares > 0) & (shares < 1)).all():
            raise InputError(
                f"q={shares} must lie strictly between 0 and 1. Pass such as 0.05 or 0.95."
            )
        each = [
            path.icdf(shares.ravel()).reshape(*shares.shape, path.mean.size) for path in self._each
        ]
        return self._shaped(each)

    def sample(self, n: int, rng: Any = None) -> Array:
        """Whole paths, with their joint law.

        Args:
            n: How many. They lie along the first axis of the result.
            rng: A seed or a numpy `Generator`.
        """
        count = as_count("n", n, len(self._each) * self._series.times.size)
        generator = as_generator(rng)
        return self._shaped([path.sample(count, generator) for path in self._each])

    def plot(self, ax: Axes | None = None) -> Axes:
        """The mean, and the bands that hold 50% and 95% at each time, over the data."""
        if self._series.shape:
            raise InputError(
                f"The data hold series in the shape {self._series.shape}, and a picture shows one. "
                "Smooth the one that you want to see."
            )
        model = self._process._model
        seen, labels = self._series.estimates(model, {})[0], (repr(model), model.kernels.state)
        return plot_fits.smoothed_path(
            self.times, self.mean(), self.icdf(_BANDS), seen, *labels, ax
        )

    def _shaped(self, each: list[Array]) -> Array:
        """From an array for each series, whose last axis holds the distinct times."""
        stacked = np.stack(each, axis=-2)[..., self._series.date_of]
        return stacked.reshape(*stacked.shape[:-2], *self._series.shape, stacked.shape[-1])

    def __repr__(self) -> str:
        return f"<Smoothed path of {self._process!r} at {self._series.times.size} times>"

    def __reduce__(self) -> tuple[Any, ...]:
        times, data, options = self._arguments
        return functools.partial(self._process.smooth, **options), (times, data)
