"""The CIR log-likelihood, against the approximate densities of pymle-diffusion.

Its exact density is the closed form that `likelihood` times. These two are what it offers for
models that have none.
"""

import functools
from collections.abc import Iterator

import numpy as np
from likelihood import KAPPA, SIGMA, STEP, THETA, closed_form, series, solved
from pymle.core.TransitionDensity import AitSahaliaDensity, KesslerDensity
from pymle.fit.AnalyticalMLE import AnalyticalMLE
from pymle.models.CIR import CIR
from timing import Case


def pymle(density: type, rates: np.ndarray) -> float:
    estimator = AnalyticalMLE(rates, [(0, 1)] * 3, STEP, density(CIR()))
    return -estimator.log_likelihood_negative(np.array([KAPPA, THETA, SIGMA]))


def cases() -> Iterator[Case]:
    source, rates = series()

    def error(found: float) -> str:
        return f"sum {abs(found - closed_form(rates)):.1e}"

    for density in (AitSahaliaDensity, KesslerDensity):
        yield Case(
            f"CIR log-likelihood, {rates.size - 1:,} {source} steps",
            functools.partial(solved, rates),
            f"pymle-diffusion's {density.__name__}",
            functools.partial(pymle, density, rates),
            error=error,
            yardstick_error=error,
        )
