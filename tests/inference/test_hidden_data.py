"""Data as people have it: edge counts, many series, shared dates and other kinds of noise."""

import pickle

import numpy as np
import pandas as pd
import pytest
from exact_likelihoods import kalman_loglik, ou_loglik, ou_series, ou_step
from scipy import integrate, optimize, special, stats

import fpgen
from fpgen import Binomial, Gaussian, Observed, Poisson
from fpgen.generated.cir import solver as cir
from fpgen.generated.ornstein_uhlenbeck import solver as ou
from fpgen.generated.two_locus_wright_fisher import solver as two_loci
from fpgen.generated.wright_fisher import solver as wright_fisher
from fpgen.generated.wright_fisher_mutation import solver as mutation
from fpgen.runtime.line.hidden import filtering

OU = ou(beta=0.8, sigma=0.9)
EVEN = np.arange(60) / 4
UNEVEN = np.cumsum(np.random.default_rng(0).exponential(0.25, 60))


@pytest.fixture(params=["elements", "march"])
def either_scheme(request, monkeypatch):
    """Each scheme must be right by itself, with no help from the other."""
    monkeypatch.setattr(filtering, "_marching_is_cheaper", lambda *_: request.param == "march")
    if request.param == "elements":
        monkeypatch.delattr(filtering, "marched_loglik")


def noisy(times, sd, seed=0):
    return np.random.default_rng(seed).normal(ou_series(times, 1, 0.8, 0, 0.9, seed + 1), sd)


@pytest.mark.parametrize("count", [1, 97])
def test_one_copy_in_a_sample(either_scheme, count):
    found = mutation(a=1e-3, b=1e-3, gamma=0).loglik([50], Binomial([count], 98), x0=0.5, t0=0)
    assert found == pytest.approx(-7.5958109, abs=1e-6)


@pytest.mark.parametrize("rate", [1e-8, 1e-6, 1e-2])
@pytest.mark.parametrize("size", [10, 100_000])
def test_counts_at_both_edges_are_beta_binomial(either_scheme, rate, size):
    counts = np.array([0, 1, size - 2, size - 1, size])
    process = mutation(a=rate, b=rate, gamma=0)
    found = process.loglik([50], Binomial(counts[:, None], size), x0=0.5, t0=0)
    assert found == pytest.approx(stats.betabinom.logpmf(counts, size, rate, rate), abs=1e-6)


def test_two_samples_of_one_date(either_scheme):
    process, start = wright_fisher(gamma=2), {"x0": 0.3, "t0": 0}
    apart = process.loglik([0.2, 0.2, 0.5], Binomial([3, 5, 1], [10, 12, 9]), **start)
    pooled = process.loglik([0.2, 0.5], Binomial([8, 1], [22, 9]), **start)
    ways = special.comb(10, 3) * special.comb(12, 5) / special.comb(22, 8)
    assert apart == pytest.approx(pooled + np.log(ways), abs=2e-6)


def test_counts_of_events(either_scheme):
    found = cir(kappa=2, theta=5, sigma=1).loglik([50], Poisson([12], exposure=3), x0=5, t0=0)
    assert found == pytest.approx(-2.594765, abs=1e-6)


@pytest.mark.parametrize("times", [EVEN, UNEVEN, EVEN.round()], ids=["even", "uneven", "tied"])
@pytest.mark.parametrize("sd", [3, 0.3, 1e-3])
def test_the_likelihood_is_the_kalman_filters(times, sd):
    values = noisy(times, sd)
    values[[7, 8, 40]] = np.nan
    found = OU.loglik(times, Gaussian(values, sd), x0=stats.norm(1, 0.5), t0=0)
    assert found == pytest.approx(kalman_loglik(times, values, sd, (1, 0.5), 0, 0.8, 0.9), abs=1e-5)


@pytest.mark.parametrize("outlier", [5, 12, 40])
def test_unlikely_data_keep_their_digits(outlier):
    times = EVEN[:12]
    values = noisy(times, 0.3) + outlier * (times == 1)
    expected = kalman_loglik(times, values, 0.3, (1, 0), 0, 0.8, 0.9)
    assert OU.loglik(times, Gaussian(values, 0.3), x0=1) == pytest.approx(expected, rel=1e-7)


def test_a_gap_before_the_first_observation_needs_no_march(monkeypatch):
    """Most of this start lies outside any window around the data."""
    monkeypatch.delattr(filtering, "marched_loglik")
    found = OU.loglik(
        [0.1, 0.2], Gaussian([[np.nan, 1], [1, np.nan]], 0.3), x0=stats.norm(0, 50), t0=0
    )
    decay, sd = ou_step(np.array([0.2, 0.1]), 0.8, 0.9)
    spread = np.sqrt((50 * decay) ** 2 + sd**2 + 0.3**2)
    assert found == pytest.approx(stats.norm.logpdf(1, 0, spread), abs=1e-6)


def test_a_batch_agrees_with_its_series_one_at_a_time():
    rng, process = np.random.default_rng(1), mutation(a=1e-4, b=1e-3, gamma=8)
    times, sizes = [0, 0.02, 0.05, 0.05, 0.3], rng.choice([0, 5, 40], (3, 4, 5))
    counts = rng.binomial(sizes, rng.random((3, 4, 1))).astype(float)
    counts[0, 0], counts[1, 1, 2:] = np.nan, np.nan
    found = process.loglik(times, Binomial(counts, sizes), x0=stats.uniform())
    assert found.shape == (3, 4) and found[0, 0] == 0
    for index in np.ndindex(3, 4):
        one = process.loglik(times, Binomial(counts[index], sizes[index]), x0=stats.uniform())
        assert found[index] == pytest.approx(one, abs=2e-6)


def test_a_table_of_series_with_their_own_starts():
    table, starts = pd.DataFrame([noisy(EVEN, 0.3, seed) for seed in range(5)]), np.arange(5) / 2
    found = OU.loglik(EVEN, Gaussian(table, 0.3), x0=starts, t0=-1)
    expected = [
        kalman_loglik(EVEN, row, 0.3, (x0, 0), -1, 0.8, 0.9)
        for row, x0 in zip(table.to_numpy(), starts, strict=True)
    ]
    assert found == pytest.approx(expected, abs=1e-5)


def test_many_exact_series_with_their_own_gaps():
    states = np.array([ou_series(EVEN, 1, 0.8, 0, 0.9, seed) for seed in range(6)])
    states[0, 3], states[1, :5], states[2, 1:] = np.nan, np.nan, np.nan
    expected = [ou_loglik(EVEN[~np.isnan(x)], x[~np.isnan(x)], 0.8, 0, 0.9) for x in states]
    found = OU.loglik(EVEN, np.ma.masked_invalid(states.reshape(2, 3, -1)))
    assert found == pytest.approx(np.reshape(expected, (2, 3)), abs=2e-5)
    assert OU.loglik(EVEN, pd.DataFrame(states)).tolist() == found.ravel().tolist()


def test_many_exact_series_in_the_plane():
    """With no interaction the two loci are independent."""
    states = np.random.default_rng(2).uniform(0.4, 0.6, (2, 1, 2, 2))
    found = two_loci(h=0).loglik([0, 0.05], states)
    each = wright_fisher(gamma=0).logpdf(states[..., 0, :], states[..., 1, :], 0.05)
    assert found == pytest.approx(each.sum(axis=-1), abs=2e-3)


def test_a_model_that_changes_with_time(either_scheme):
    """Less its mean, it is Brownian motion on another clock."""
    noise = "Piecewise((1, t < 1.3), (2, True))"
    process = fpgen.build(fpgen.Diffusion("x", "sin(t)", noise))()
    times = np.array([0.5, 1.0, 2.0, 2.4])
    clock = times + 3 * np.maximum(times - 1.3, 0)
    law = stats.multivariate_normal(
        1 - np.cos(times), np.minimum.outer(clock, clock) + np.eye(4) / 4
    )
    values = law.rvs(2, random_state=0)
    found = process.loglik(times, Gaussian(values, 0.5), x0=0, t0=0)
    assert found == pytest.approx(law.logpdf(values), abs=4e-6)


@pytest.mark.parametrize(
    ("logpdf", "breaks"),
    [
        (lambda y, x: stats.t.logpdf(y, 3, x, 0.2), lambda y: [y]),
        (lambda y, x: stats.laplace.logpdf(y, x, 0.3), lambda y: [y]),
        (lambda y, x: stats.uniform.logpdf(y, x - 0.01, 0.02), lambda y: [y - 0.01, y + 0.01]),
        (lambda y, x: stats.norm.logpdf(y, x**2, 0.02), lambda y: [-(y**0.5), y**0.5]),
        (lambda y, x: np.log(x > y), lambda y: [y]),
        (lambda y, x: stats.poisson.logpmf(round(5 * y), np.exp(x)), lambda y: [0]),
    ],
    ids=["long tails", "a kink", "rounded", "two peaks", "censored", "a log link"],
)
def test_any_observation_density(logpdf, breaks):
    """Two observations, by Gauss-Legendre quadrature over both states."""
    nodes, weights = np.polynomial.legendre.leggauss(30)
    grids = []
    for value in (0.6, 1.2):
        near = np.add.outer(breaks(value), [-0.3, -0.05, 0, 0.05, 0.3])
        edges = np.union1d(np.arange(-6, 7), near)
        halves = np.diff(edges)[:, None] / 2
        x = (edges[:-1, None] + halves * (1 + nodes)).ravel()
        with np.errstate(divide="ignore"):
            grids.append((x, (halves * weights).ravel() * np.exp(logpdf(value, x))))
    ((first, before), (second, after)), (decay, sd) = grids, ou_step(0.5, 0.8, 0.9)
    step = stats.norm.pdf(second, decay * first[:, None], sd)
    expected = np.log(before * stats.norm.pdf(first, 0.2 * decay, sd) @ step @ after)
    found = OU.loglik([0.5, 1], Observed([0.6, 1.2], logpdf), x0=0.2, t0=0)
    assert found == pytest.approx(expected, abs=2e-6)


def test_a_written_out_binomial_and_impossible_values():
    process, times = wright_fisher(gamma=1), [0.1, 0.6, 2]
    own = Observed([1, 9, 10], lambda k, x: stats.binom.logpmf(k, 10, x))
    expected = process.loglik(times, Binomial([1, 9, 10], 10), x0=0.2, t0=0)
    assert process.loglik(times, own, x0=0.2, t0=0) == pytest.approx(expected, abs=3e-6)
    beyond = Observed([11], lambda k, x: stats.binom.logpmf(k, 10, x))
    with pytest.raises(fpgen.InputError, match=r"logpdf\(11, x\) is -inf"):
        process.loglik([1], beyond, x0=0.2, t0=0)


def test_a_sharp_observation_at_the_edge_of_a_start_distribution():
    expected = integrate.quad(lambda x: stats.norm.pdf(0.999, x, 1e-3), 0.99, 1)[0]
    found = OU.loglik([0], Gaussian([0.999], 1e-3), x0=stats.uniform())
    assert found == pytest.approx(np.log(expected), abs=1e-6)


def test_unknown_noise_is_fitted_over_many_series():
    values = np.array([noisy(EVEN, 0.4, seed) for seed in (4, 6)])

    def cost(p):
        return -sum(kalman_loglik(EVEN, row, p[2], (1, 0), 0, p[0], p[1]) for row in values)

    expected = optimize.minimize(cost, [1, 1, 0.5], tol=1e-7)
    start = {"beta": 0.5, "sigma": 0.6, "noise": 0.7}
    fit = ou.fit(EVEN, Gaussian(values, sd="noise"), start, x0=1)
    assert fit.converged and list(fit.params) == list(fit.stderr) == ["beta", "sigma", "noise"]
    assert list(fit.params.values()) == pytest.approx(np.abs(expected.x), rel=1e-3)
    assert fit.loglik == pytest.approx(-expected.fun, abs=1e-4)


@pytest.mark.parametrize(
    "data",
    [Binomial([1], 3), Gaussian([1], "sigma"), Poisson([1], 2), Observed([1], stats.norm.logpdf)],
)
def test_observations_pickle(data):
    process, opened = cir(kappa=1, theta=1, sigma=1), pickle.loads(pickle.dumps(data))
    process = wright_fisher(gamma=0) if isinstance(data, Binomial) else process
    assert process.loglik([1], opened, x0=0.5, t0=0) == process.loglik([1], data, x0=0.5, t0=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Poisson([1.5]), "not a whole number"),
        (lambda: Poisson([1], -1), r"exposure\[0\]=-1"),
        (lambda: Poisson([1], 0), r"exposure\[0\]=0"),
        (lambda: Gaussian([1], "0.3"), "not a number or a name"),
        (lambda: Observed([1], 2), "not a function"),
        (lambda: OU.loglik([1], Poisson([1]), x0=1), r"domain=\(0, None\)"),
        (lambda: OU.loglik([1], Gaussian([1], "noise"), x0=1), '"noise" has no value'),
        (lambda: ou.fit([1], Gaussian([1], "e"), {"beta": 1, "sigma": 1}, x0=1), "no value for e"),
        (lambda: OU.loglik(EVEN, Gaussian(np.ones((60, 3)), 1), x0=1), r"needs \.T"),
        (lambda: OU.loglik(EVEN, np.ones((60, 3))), r"needs \.T"),
        (lambda: OU.loglik(EVEN, Gaussian(np.ones((3, 60)), 1), x0=[1, 2]), "one for each series"),
        (lambda: OU.loglik([1, 1], [0, 0]), "strictly increasing"),
        (lambda: OU.loglik([2, 2, 1], Gaussian([1, 1, 1], 1), x0=1), "newest first"),
        (lambda: OU.loglik([1], Observed([1], lambda y, x: x[:2]), x0=1), "one real number for"),
        (lambda: OU.loglik([1], Observed([1], lambda y, x: -(x**0.5)), x0=1, t0=0), "is nan at x"),
    ],
)
def test_bad_data(call, message):
    with pytest.raises(fpgen.InputError, match=message):
        call()
