"""Spares a fit the slow solves of trial points that cannot be its maximum.

A line search often overshoots. There a few steps become outliers, and solving their far tails can
take longer than all the rest of the fit. But the search needs to know only that such a point is
much worse than its best, and a generous guess at those few steps already shows it.
"""

import math

import numpy as np

from fpgen.inference.exact_series import Logpdf
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.blame import among

_HOPELESS = 10.0
"""In log-likelihood. The differences that place the maximum and give its errors lie far closer."""
_ROUGH_TOL = 0.3
"""About the loosest at which the series can still estimate its own error."""


class Triage:
    """It remembers the best total so far, so one serves one fit."""

    def __init__(self) -> None:
        self._best, self._highest_term = -math.inf, -math.inf

    def around(self, quick: Logpdf, exact: Logpdf) -> Logpdf:
        """The terms of `exact`, unless their sum is hopeless. `quick` gives NaN for slow steps."""

        def logpdf(x0: Array, x1: Array, t: Array, *, t0: Array, tol: float) -> Array:
            terms = quick(x0, x1, t, t0=t0, tol=tol)
            if (slow := np.isnan(terms)).any():
                steps, begins = (x0[slow], x1[slow], t[slow]), t0[slow]
                rough = quick(*steps, t0=begins, tol=_ROUGH_TOL)
                # A step with not even a rough value is granted the highest that any has shown.
                highest = terms[~slow].max(initial=self._highest_term)
                terms[slow] = np.fmin(rough + _ROUGH_TOL * np.maximum(np.abs(rough), 1), highest)
                if terms.sum() < self._best - _HOPELESS:
                    return terms
                with among(slow):
                    terms[slow] = exact(*steps, t0=begins, tol=tol)
            if (total := float(terms.sum())) > self._best:
                self._best, self._highest_term = total, float(terms.max())
            return terms

        return logpdf
