"""Log-likelihoods of daily series: CIR on Treasury yields, and Heston on the S&P 500 and VIX."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import stats
from timing import Case

import fpgen
from fpgen.generated.cir import solver
from fpgen.generated.heston import solver as heston

FOLDER = Path(os.environ.get("FPGEN_DATA") or Path(__file__).parents[2] / "shared" / "data")
HESTON = {"mu": 0.05, "kappa": 5, "theta": 0.045, "xi": 0.5, "rho": -0.75}
KAPPA, THETA, SIGMA = 0.218947, 0.0720637, 0.0666534
STEP, STEPS = 1 / 252, 14_801
SCALE = SIGMA**2 * -np.expm1(-KAPPA * STEP) / (4 * KAPPA)
DEGREES, DECAY = 4 * KAPPA * THETA / SIGMA**2, np.exp(-KAPPA * STEP)


def series() -> tuple[str, np.ndarray]:
    """The yields in the folder FPGEN_DATA, or else a simulated series of the same length."""
    file = FOLDER / "treasury_10y_1962_2021.csv"
    if file.exists():
        return "Treasury", np.loadtxt(file, delimiter=",", skiprows=1, usecols=1) / 100
    rng, rates = np.random.default_rng(0), [0.04]
    for _ in range(STEPS):
        rates.append(SCALE * rng.noncentral_chisquare(DEGREES, rates[-1] * DECAY / SCALE))
    return "simulated", np.array(rates)


def closes() -> tuple[str, np.ndarray]:
    """The log of the index and its variance, from FPGEN_DATA or else simulated."""
    file = FOLDER / "sp500_vix_1999_2018.csv"
    if file.exists():
        index, vix = np.loadtxt(file, delimiter=",", skiprows=1, usecols=(1, 2), unpack=True)
        return "S&P 500", np.column_stack([np.log(index), (vix / 100) ** 2])
    calmer = heston(**HESTON | {"xi": 0.3})
    return "simulated", calmer.paths([7, 0.045], STEP * np.arange(5030), 1, rng=0)[0]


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
    source, states = closes()
    days, generator = STEP * np.arange(len(states)), np.random.default_rng(0)
    yield Case(
        f"Heston log-likelihood, {len(states) - 1:,} {source} days",
        lambda: heston(**HESTON).loglik(days, states),
        "standard_normal(10**6)",
        lambda: generator.standard_normal(10**6),
        target=20,
        error=lambda found: (
            f"sum {abs(found - heston(**HESTON).loglik(days, states, tol=1e-4)):.1e}"
        ),
    )
