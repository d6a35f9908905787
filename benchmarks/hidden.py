"""Hidden paths: a noisy series and its fit, a scan of many loci, and bridges under strong drift."""

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from memory import Footprint
from sampling import normals
from scipy import linalg, optimize, special, stats
from timing import Case

import fpgen
from fpgen.generated.ornstein_uhlenbeck import solver as ou

Y = "standard_normal(10**6)"
STEP, TRUTH = 0.1, {"beta": 0.78, "sigma": 0.005, "sd": 0.005}
GUESS = {"beta": 1.0, "sigma": 0.01, "sd": 0.01}

CHROMOSOMES, MUTATION, SAMPLE = 10_000, 1.25e-8, 40
GENERATIONS, SELECTION = 20 * np.arange(9), np.linspace(-0.05, 0.05, 20)
JUDGED = 12
"""The reference loses its digits on unlikely data, so it judges a moderate s, 0.013."""
SCAN = "Scan of 200 loci at 20 values of s"

SWEEP_RATE, SWEEP_CHROMOSOMES, SWEEP_TIMES = 0.25, 20_000, np.linspace(0, 60, 151)

_SCAN_PROBE = """
import resource, sys
sys.path.insert(0, {folder!r})
from hidden import allele_counts, scanned
def peak(): return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
counts = allele_counts(100_000)
scanned(counts[:2], [0.05])
before = peak()
output = scanned(counts, [0.05])
print(peak() - before, output.nbytes)
"""


def noisy_series(steps: int) -> np.ndarray:
    rng, (decay, spread) = np.random.default_rng(0), ou_step(TRUTH["beta"], TRUTH["sigma"])
    states = [0.0]
    for _ in range(steps):
        states.append(rng.normal(decay * states[-1], spread))
    return rng.normal(states[1:], TRUTH["sd"])


def ou_step(beta: float, sigma: float) -> tuple[float, float]:
    return np.exp(-beta * STEP), sigma * np.sqrt(STEP * special.exprel(-2 * beta * STEP))


def kalman(values: np.ndarray, beta: float, sigma: float, sd: float) -> float:
    (decay, spread), mean, variance, total = ou_step(beta, sigma), 0.0, 0.0, 0.0
    for value in values:
        mean, variance = decay * mean, decay**2 * variance + spread**2
        predicted = variance + sd**2
        total -= ((value - mean) ** 2 / predicted + np.log(2 * np.pi * predicted)) / 2
        mean, variance = mean + variance / predicted * (value - mean), variance * sd**2 / predicted
    return total


def filtered(values: np.ndarray) -> float:
    process, times = ou(beta=TRUTH["beta"], sigma=TRUTH["sigma"]), STEP * np.arange(values.size)
    return process.loglik(times, fpgen.Gaussian(values, TRUTH["sd"]), x0=0, t0=-STEP)


def fitted(values: np.ndarray) -> fpgen.Fit:
    return ou.fit(
        STEP * np.arange(values.size), fpgen.Gaussian(values, "sd"), GUESS, x0=0, t0=-STEP
    )


def fit_error(values: np.ndarray, fit: fpgen.Fit) -> str:
    first = np.log(list(TRUTH.values()))
    best = optimize.minimize(lambda logs: -kalman(values, *np.exp(logs)), first, tol=1e-9)
    return f"maximum {abs(fit.loglik + best.fun):.1e}"


def allele_counts(loci: int) -> np.ndarray:
    """Neutral, from uniform frequencies."""
    rng, columns = np.random.default_rng(0), []
    frequencies = rng.random(loci)
    for generation in range(GENERATIONS[-1] + 1):
        if generation in GENERATIONS:
            columns.append(rng.binomial(SAMPLE, frequencies))
        frequencies = rng.binomial(CHROMOSOMES, frequencies) / CHROMOSOMES
    return np.transpose(columns)


@functools.cache
def selection_solver() -> fpgen.Solver:
    drift = f"s*x*(1 - x)/2 + {MUTATION}*(1 - 2*x)"
    return fpgen.build(fpgen.Diffusion("x", drift, f"sqrt(x*(1 - x)/{CHROMOSOMES})", domain=(0, 1)))


def scanned(counts: np.ndarray, selection: np.ndarray = SELECTION) -> np.ndarray:
    """`[s, locus]`."""
    samples, start = fpgen.Binomial(counts, SAMPLE), stats.uniform()
    return np.array(
        [selection_solver()(s=s).loglik(GENERATIONS, samples, x0=start) for s in selection]
    )


@functools.cache
def collocated() -> np.ndarray:
    """One row of the scan, by collocation with a single polynomial. The backward equation maps
    polynomials to polynomials, and so needs no boundary condition."""
    nodes, weights = special.roots_legendre(300)
    x, signs = (1 + nodes) / 2, (-1.0) ** np.arange(nodes.size) * np.sqrt((1 - nodes**2) * weights)
    slope = signs / signs[:, None] / (x[:, None] - x + np.eye(x.size))
    slope -= np.diag(slope.sum(axis=1))
    drift, noise = (
        SELECTION[JUDGED] * x * (1 - x) / 2 + MUTATION * (1 - 2 * x),
        x * (1 - x) / CHROMOSOMES,
    )
    step = linalg.expm(
        GENERATIONS[1] * (drift[:, None] * slope + noise[:, None] / 2 * slope @ slope)
    )
    laws = weights / 2
    for column in allele_counts(200).T:
        seen = laws * stats.binom.pmf(column[:, None], SAMPLE, x)
        laws = seen @ step
    return np.log(seen.sum(axis=1))


def scan_error(found: np.ndarray) -> str:
    return f"sum {np.abs(found[JUDGED] - collocated()).max():.1e}"


def sweep() -> fpgen.Process:
    noise = f"sqrt(x*(1 - x)/{SWEEP_CHROMOSOMES})"
    return fpgen.build(fpgen.Diffusion("x", f"{SWEEP_RATE}*x*(1 - x)", noise, domain=(0, 1)))()


def sweep_error(bridges: np.ndarray) -> str:
    """The sweep looks the same backwards with the alleles swapped, so midway it is symmetric."""
    distance = stats.ks_2samp(bridges[:50, 75], 1 - bridges[50:, 75]).statistic
    return f"midway KS {distance:.1e} (noise {1.36 * np.sqrt(2 / 50):.1e})"


def cases() -> Iterator[Case | Footprint]:
    values, longer, counts = noisy_series(200), noisy_series(20_000), allele_counts(200)
    yield Case(
        "Hidden OU log-likelihood, 200 steps",
        functools.partial(filtered, values),
        Y,
        normals,
        target=2,
        error=lambda found: f"sum {abs(found - kalman(values, **TRUTH)):.1e}",
        repeats=25,
    )
    yield Case(
        "Hidden OU log-likelihood, 20,000 steps",
        functools.partial(filtered, longer),
        "a tenth of the series",
        functools.partial(filtered, longer[:2000]),
        target=10,
        error=lambda found: f"sum {abs(found - kalman(longer, **TRUTH)):.1e}",
        repeats=5,
    )
    yield Case(
        "Hidden OU, a fit of its rate and both noises",
        functools.partial(fitted, values),
        Y,
        normals,
        target=300,
        error=functools.partial(fit_error, values),
        repeats=3,
    )
    yield Case(SCAN, functools.partial(scanned, counts), Y, normals, 200, scan_error, repeats=3)
    many = allele_counts(20_000)
    yield Case(
        "Scan of 20,000 loci at one value of s",
        functools.partial(scanned, many, SELECTION[-1:]),
        "a tenth of the loci",
        functools.partial(scanned, many[:2000], SELECTION[-1:]),
        target=10,
        repeats=3,
    )
    yield Footprint(
        "peak memory: scan of 100,000 loci",
        "500 MB",
        _SCAN_PROBE.format(folder=str(Path(__file__).parent)),
        allowance=500,
        output_is_free=False,
    )
    yield Case(
        "100 bridges of a sweep, at 151 times",
        functools.partial(sweep().bridges, 0.001, 0.999, SWEEP_TIMES, 100, rng=0),
        Y,
        normals,
        target=200,
        error=sweep_error,
        repeats=3,
    )
