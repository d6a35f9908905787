"""Allele counts and noisy measurements of a hidden path."""

import numpy as np
import pytest
from exact_likelihoods import chain_loglik, kalman_loglik, neutral_count_probability, ou_series
from real_series import read
from scipy import optimize, stats

import fpgen
from fpgen import Binomial, Gaussian
from fpgen.generated.ornstein_uhlenbeck import solver as ou
from fpgen.generated.wright_fisher import solver as wright_fisher

# The ASIP allele in ancient horses: Ludwig et al. 2009, doi:10.1126/science.1172750.
GENERATIONS = np.array([780, 2660, 2840, 3180, 3300])
HORSES = Binomial([1, 15, 12, 15, 18], [22, 20, 20, 36, 38])

NEUTRAL = wright_fisher(gamma=0)


@pytest.fixture(scope="module")
def diploid():
    drift = "x*(1 - x)*(s1*(1 - 2*x) + s2*x) + u*(1 - 2*x)"
    return fpgen.build(fpgen.Diffusion("x", drift, "sqrt(x*(1 - x)/M)", domain=(0, 1)))


@pytest.mark.parametrize("unit", [1, 5000], ids=["generations", "2N generations"])
@pytest.mark.parametrize(("s1", "s2", "expected"), [(0, 0, -20.152197), (0.012, 0.002, -15.091082)])
def test_horses_in_either_unit(diploid, s1, s2, expected, unit):
    process = diploid(s1=s1 * unit, s2=s2 * unit, u=1e-6 * unit, M=5000 / unit)
    found = process.loglik(GENERATIONS / unit, HORSES, x0=2e-4, t0=0)
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("count", "size"), [(0, 8), (3, 8), (8, 8), (20, 20)])
def test_one_count_against_the_moments(count, size):
    found = NEUTRAL.loglik([0.4], Binomial([count], size), x0=0.3, t0=0)
    assert found == pytest.approx(
        np.log(neutral_count_probability(count, size, 0.3, 0.4)), abs=3e-6
    )


def test_the_start_is_at_the_first_time_by_default():
    counts = Binomial([7], [30])
    from_point, from_beta = (NEUTRAL.loglik([5], counts, x0=x0) for x0 in (0.3, stats.beta(2, 5)))
    assert from_point == pytest.approx(stats.binom.logpmf(7, 30, 0.3), abs=1e-12)
    assert from_beta == pytest.approx(stats.betabinom.logpmf(7, 30, 2, 5), abs=1e-6)


def test_empty_samples_have_no_effect():
    padded = Binomial([0, 3, np.nan, 0, 5, 2], [0, 8, 10, 0, 9, np.nan])
    expected = NEUTRAL.loglik([0.1, 0.4], Binomial([3, 5], [8, 9]), x0=0.3, t0=0)
    assert NEUTRAL.loglik([0, 0.1, 0.2, 0.3, 0.4, 0.5], padded, x0=0.3) == expected
    assert NEUTRAL.loglik([0, 1], Binomial([0, 0], 0), x0=0.3) == 0


def test_a_lost_allele():
    assert NEUTRAL.loglik([0, 1], Binomial([0, 0], 10), x0=0) == pytest.approx(0, abs=1e-12)
    assert NEUTRAL.loglik([0, 1], Binomial([0, 1], 10), x0=0) == -np.inf
    with pytest.raises(fpgen.InputError, match="No path from x0.*at its start"):
        wright_fisher.fit([0, 1], Binomial([0, 1], 10), {"gamma": 0}, x0=0)


@pytest.mark.parametrize("spread", [0.0, 0.7])
def test_measurements_against_the_kalman_filter(spread):
    times = np.array([0.3, 0.5, 1.4, 1.5, 3.0, 3.2])
    values, sd = [0.9, 0.2, np.nan, -1.1, 0.4, 2.5], [0.2, 0.01, np.nan, 1.0, 0.3, 0.1]
    x0 = stats.norm(1, spread) if spread else 1
    found = ou(beta=0.8, sigma=0.9).loglik(times, Gaussian(values, sd), x0=x0, t0=0)
    expected = kalman_loglik(times, values, sd, (1, spread), 0, 0.8, 0.9)
    assert found == pytest.approx(expected, abs=2e-5)


def test_fit_of_measurements_against_the_kalman_filter():
    times = np.arange(15.0)
    values = np.random.default_rng(2).normal(ou_series(times, 3.0, 0.4, 0.0, 0.8, seed=3), 0.3)
    expected = optimize.minimize(
        lambda p: -kalman_loglik(times, values, 0.3, (3, 1), 0, p[0], p[1]), [1, 1], tol=1e-8
    )
    fit = ou.fit(times, Gaussian(values, 0.3), {"beta": 1, "sigma": 1}, x0=stats.norm(3, 1))
    assert fit.converged
    assert [fit.params["beta"], fit.params["sigma"]] == pytest.approx(expected.x, rel=1e-3)
    assert fit.loglik == pytest.approx(-expected.fun, abs=2e-5)


def test_fit_of_moths_in_samples_of_thousands():
    moths = read("panaxia_medionigra_1940_1999.csv")
    columns = moths.generation.to_numpy(), moths.medionigra, moths.chromosomes
    model = fpgen.Diffusion("x", "s*x*(1 - x)", "sqrt(x*(1 - x)/(2*N))", domain=(0, 1))
    fit = fpgen.build(model).fit(
        columns[0], Binomial(*columns[1:]), {"s": -0.03}, fixed={"N": 500}, x0=stats.uniform()
    )
    best, error = fit.params["s"], fit.stderr["s"]
    left, middle, right = (chain_loglik(*columns, best + k * error / 5, 500) for k in (-1, 0, 1))
    assert fit.converged
    assert fit.loglik == pytest.approx(middle, abs=1e-3)
    assert (right - left) * 5 / 2 == pytest.approx(0, abs=0.005)
    assert (2 * middle - left - right) * 25 == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Binomial([0.3], [10]), r"counts\[0\]=0.3 is not a whole number"),
        (lambda: Binomial([1, 2], [5, -5]), r"sizes\[1\]=-5"),
        (lambda: Binomial([1, 22], [5, 20]), r"counts\[1\]=22 is more than"),
        (lambda: Binomial([1, 2], [5, 5, 5]), r"sizes has the shape \(3,\)"),
        (lambda: Binomial([], 5), r"counts has the shape \(0,\)"),
        (lambda: Gaussian([1, 2], 0), r"sd\[0\]=0 .* plain array"),
        (lambda: Gaussian([1, np.inf], 1), r"values\[1\]=inf"),
        (lambda: NEUTRAL.loglik(GENERATIONS, HORSES), "Pass x0"),
        (lambda: NEUTRAL.loglik(GENERATIONS[::-1], HORSES, x0=0.1), "newest first"),
        (lambda: NEUTRAL.loglik([0, *GENERATIONS], HORSES, x0=0.1), "6 times and 5 rows"),
        (lambda: NEUTRAL.loglik(GENERATIONS, HORSES, x0=0.1, t0=800), "later than times"),
        (lambda: NEUTRAL.loglik(GENERATIONS, HORSES, x0=1.5), "outside the domain"),
        (lambda: NEUTRAL.loglik(GENERATIONS, HORSES, x0=stats.norm()), "outside the domain"),
        (lambda: NEUTRAL.loglik(GENERATIONS, HORSES, x0=stats.poisson(1)), "continuous"),
        (lambda: ou(beta=1, sigma=1).loglik(GENERATIONS, HORSES, x0=0.1), r"domain=\(0, 1\)"),
    ],
)
def test_bad_observations(call, message):
    with pytest.raises(fpgen.InputError, match=message):
        call()
