"""The CIR log-likelihood of sixty years of daily Treasury yields, against its closed form."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import stats
from timing import Case

import fpgen
from fpgen.generated.cir import solver

KAPPA, THETA, SIGMA = 0.218947, 0.0720637, 0.0666534
STEP, STEPS = 1 / 252, 14_801
SCALE = SIGMA**2 * -np.expm1(-KAPPA * STEP) / (4 * KAPPA)
DEGREES, DECAY = 4 * KAPPA * THETA / SIGMA**2, np.exp(-KAPPA * STEP)


def series() -> tuple[str, np.ndarray]:
    """The yields in the folder FPGEN_DATA, or else a simulated series of the same length."""
    folder = os.environ.get("FPGEN_DATA") or Path(__file__).parents[2] / "shared" / "data"
    file = Path(folder) / "treasury_10y_1962_2021.csv"
    if file.exists():
        return "Treasury", np.loadtxt(file, delimiter=",", skiprows=1, usecols=1) / 100
    rng, rates = np.random.default_rng(0), [0.04]
    for _ in range(STEPS):
        rates.append(SCALE * rng.noncentral_chisquare(DEGREES, rates[-1] * DECAY / SCALE))
    return "simulated", np.array(rates)


def solved(rates: np.ndarray, times: np.ndarray | None = None) -> float:
    process = solver(kappa=KAPPA, theta=THETA, sigma=SIGMA)
    return process.loglik(STEP * np.arange(rates.size) if times is None else times, rates)


def closed_form(rates: np.ndarray, steps: float | np.ndarray = STEP) -> float:
    scale = SIGMA**2 * -np.expm1(-KAPPA * steps) / (4 * KAPPA)
    shift = rates[:-1] * np.exp(-KAPPA * steps) / scale
    return stats.ncx2.logpdf(rates[1:], DEGREES, shift, scale=scale).sum()


def cases() -> Iterator[Case]:
    source, rates = series()
    yield Case(
        f"CIR log-likelihood, {rates.size - 1:,} {source} steps",
        functools.partial(solved, rates),
        "scipy's ncx2.logpdf",
        functools.partial(closed_form, rates),
        target=0.5,
        error=lambda found: f"sum {abs(found - closed_form(rates)):.1e}",
    )
    times = STEP * np.cumsum(np.random.default_rng(1).uniform(0.5, 3.0, rates.size))
    yield Case(
        "CIR log-likelihood, the same at uneven times",
        functools.partial(solved, rates, times),
        "scipy's ncx2.logpdf",
        functools.partial(closed_form, rates, np.diff(times)),
        target=1,
        error=lambda found: f"sum {abs(found - closed_form(rates, np.diff(times))):.1e}",
    )
    drift = "kappa*(theta*(1 + sin(2*pi*t)/5) - x)"
    seasonal = fpgen.build(fpgen.Diffusion("x", drift, "sigma*sqrt(x)", domain=(0, None)))
    yield Case(
        "CIR log-likelihood, 1,000 of those steps under a seasonal drift",
        lambda: seasonal(kappa=KAPPA, theta=THETA, sigma=SIGMA).loglik(
            STEP * np.arange(1001), rates[:1001]
        ),
        "scipy's ncx2.logpdf of all the steps",
        functools.partial(closed_form, rates),
        target=0.5,
    )
    # There and back again, so that the joins are steps like any other.
    longer = np.append(np.tile(np.append(rates[:-1], rates[:0:-1]), 5), rates[0])
    yield Case(
        f"CIR log-likelihood, {longer.size - 1:,} {source} steps",
        functools.partial(solved, longer),
        "a tenth of the series",
        functools.partial(solved, rates),
        target=10,
        error=lambda found: f"sum {abs(found - closed_form(longer)):.1e}",
        yardstick_error=lambda found: f"sum {abs(found - closed_form(rates)):.1e}",
        repeats=5,
    )
