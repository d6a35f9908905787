"""Answers that owe nothing to fpgen, and the distance of draws from them."""

import functools
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from crank_nicolson import extrapolated_cdf
from scipy import stats

_CASES = Path(__file__).parents[1] / "tests" / "runtime" / "cases.json"


@dataclass(frozen=True)
class Reference:
    """A law's cdf at some points."""

    points: np.ndarray
    cdf: np.ndarray

    def cdf_error(self, cdf: Callable[[np.ndarray], np.ndarray]) -> float:
        return float(np.abs(cdf(self.points) - self.cdf).max())

    def distance(self, draws: np.ndarray) -> str:
        """Kolmogorov-Smirnov at the points, and the level that exact draws pass 19 times in 20."""
        ordered = np.sort(draws)
        found = self.cdf_error(lambda x: np.searchsorted(ordered, x, "right") / ordered.size)
        return f"KS {found:.1e} (noise {stats.kstwo.ppf(0.95, ordered.size):.1e})"


def stored(name: str) -> Reference:
    (case,) = (case for case in json.loads(_CASES.read_text()) if case["name"] == name)
    return Reference(np.ravel(case["points"]), np.array(case["cdf"]))


def exact_cir(
    x0: float, t: float, kappa: float, theta: float, sigma: float
) -> stats.distributions.rv_frozen:
    scale = sigma**2 * -np.expm1(-kappa * t) / (4 * kappa)
    return stats.ncx2(4 * kappa * theta / sigma**2, x0 * np.exp(-kappa * t) / scale, scale=scale)


def at_quantiles(law: stats.distributions.rv_frozen) -> Reference:
    levels = np.linspace(0.001, 0.999, 999)
    return Reference(law.ppf(levels), levels)


def _double_well() -> Reference:
    """The few stored points miss a stepping scheme's worst error, so a very fine solve fills in."""
    cdf = functools.partial(extrapolated_cdf, cells=96, levels=4)
    if stored("double_well").cdf_error(cdf) > 2e-11:
        raise AssertionError("the two references for the double well disagree")
    points = np.linspace(-2.3, 2.3, 100)
    return Reference(points, cdf(points))


DOUBLE_WELL = _double_well()
"""dX = (X - X³) dt + dW, from 0.5 at time 0 to time 1."""
