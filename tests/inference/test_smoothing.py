"""`process.smooth`, against the Kalman smoother and conjugate laws."""

import pickle

import numpy as np
import pytest
from exact_likelihoods import kalman_smoother, ou_series
from scipy import stats

import fpgen
from fpgen import Binomial, Gaussian
from fpgen.generated.ornstein_uhlenbeck import solver as ou
from fpgen.generated.wright_fisher import solver as wright_fisher
from fpgen.generated.wright_fisher_mutation import solver as mutation

OU = ou(beta=0.8, sigma=0.9)
EVEN = np.arange(20) / 4
UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.6, 20))


def smoothed(times, sd, spread):
    values = np.random.default_rng(1).normal(ou_series(times, 1, 0.8, 0, 0.9, 2), sd)
    values[[3, 4, 19]], values[10] = np.nan, values[10] + 3
    found = OU.smooth(times, Gaussian(values, sd), x0=stats.norm(1, spread) if spread else 1, t0=0)
    return found, kalman_smoother(times, values, sd, (1, spread), 0, 0.8, 0.9)


@pytest.mark.parametrize("times", [EVEN, UNEVEN, EVEN.round()], ids=["even", "uneven", "tied"])
@pytest.mark.parametrize(("sd", "spread"), [(0.4, 0), (0.4, 0.5), (2, 0.5)])
def test_moments_and_quantiles_are_the_kalman_smoothers(times, sd, spread):
    found, (mean, variance, *_) = smoothed(times, sd, spread)
    assert found.mean() == pytest.approx(mean, abs=1e-6)
    assert found.variance() == pytest.approx(variance, rel=1e-6)
    expected = mean + np.sqrt(variance) * stats.norm.ppf([[0.001], [0.5], [0.9]])
    assert found.icdf([0.001, 0.5, 0.9]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("times", "sd"), [(UNEVEN[:12], 0.4), (EVEN[:12], 1e-3)])
def test_draws_have_the_joint_law(times, sd):
    values, n = np.sin(2 * times), 40_000
    values[5] = np.nan
    mean, variance, links, *_ = kalman_smoother(times, values, sd, (1, 0.5), 0, 0.8, 0.9)
    draws = OU.smooth(times, Gaussian(values, sd), x0=stats.norm(1, 0.5), t0=0).sample(n, rng=0)
    slopes, centred = links[:-1] / variance[:-1], draws - mean
    shocks = (centred[:, 1:] - slopes * centred[:, :-1]) / np.sqrt(
        variance[1:] - slopes * links[:-1]
    )
    shocks = np.column_stack([centred[:, 0] / np.sqrt(variance[0]), shocks])
    assert stats.kstest(shocks.ravel(), "norm").pvalue > 0.01
    assert np.abs(shocks.T @ shocks / n - np.eye(12)).max() < 5 * np.sqrt(2 / n)


@pytest.mark.parametrize(("rate", "count"), [(0.02, 0), (1e-6, 1), (2, 7)])
def test_a_stationary_frequency_is_beta_given_a_count(rate, count):
    process, shares = mutation(a=rate, b=rate, gamma=0), np.array([0.01, 0.3, 0.9])
    found = process.smooth([50], Binomial([count], 30), x0=0.5, t0=0)
    law = stats.beta(rate + count, rate + 30 - count)
    assert [found.mean()[0], found.variance()[0]] == pytest.approx(law.stats(), rel=1e-5)
    assert law.cdf(found.icdf(shares)[:, 0]) == pytest.approx(shares, abs=1e-6)


def test_absorbed_paths_stay_absorbed():
    """One copy seen late weights a neutral path by its frequency, so it is never lost."""
    found = wright_fisher(gamma=0).smooth(
        [0, 0.5, 1, 60], Binomial([0, 0, 0, 1], [0, 0, 0, 1]), x0=0.3
    )
    assert found.mean() == pytest.approx(1 - 0.7 * np.exp(-found.times), abs=1e-6)
    draws = found.sample(50_000, rng=0)
    assert draws.min() > 0 and (draws[:, 0] == 0.3).all() and (draws[:, 3] == 1).all()
    assert (draws[draws[:, 1] == 1, 2] == 1).all()
    fixed = wright_fisher(gamma=0).transition(0.3, 1).atoms[1.0] / 0.3
    assert stats.binomtest(int((draws[:, 2] == 1).sum()), len(draws), fixed).pvalue > 0.01


def test_a_model_that_changes_with_time():
    process, times = fpgen.build(fpgen.Diffusion("x", "sin(t)", "1 + t"))(), np.array([0.5, 1, 1.2])
    clock, prior, values = ((1 + times) ** 3 - 1) / 3, 1 - np.cos(times), np.array([1, -1, 0.5])
    precision = np.linalg.inv(np.minimum.outer(clock, clock)) + 4 * np.eye(3)
    covariance = np.linalg.inv(precision)
    found = process.smooth(times, Gaussian(values, 0.5), x0=0, t0=0, tol=1e-5)
    assert found.mean() == pytest.approx(prior + 4 * covariance @ (values - prior), abs=1e-5)
    assert np.cov(found.sample(40_000, rng=0).T) == pytest.approx(covariance, abs=5e-3)


def test_shapes_seeds_pickles_and_the_picture():
    values = np.arange(12).reshape(2, 2, 3) / 10
    found = OU.smooth([0, 1, 2], Gaussian(values, 0.5), x0=stats.norm())
    one = OU.smooth([0, 1, 2], Gaussian(values[1, 0], 0.5), x0=stats.norm())
    assert found.mean()[1, 0].tolist() == one.mean().tolist()
    assert found.icdf(0.3).shape == (2, 2, 3) and found.sample(0).shape == (0, 2, 2, 3)
    assert (pickle.loads(pickle.dumps(one)).sample(4, rng=1) == one.sample(4, rng=1)).all()
    curve, points = one.plot().lines
    assert curve.get_ydata().tolist() == one.mean().tolist()
    assert points.get_ydata().tolist() == values[1, 0].tolist()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: OU.smooth([0, 1], [0.1, 0.2], x0=0), "nothing hidden"),
        (lambda: OU.smooth([1], Gaussian([1], 1), x0=0, t0=0).icdf(1), "strictly between"),
        (lambda: OU.smooth([1], Gaussian([[1], [2]], 1), x0=0, t0=0).plot(), "shows one"),
        (lambda: wright_fisher(gamma=0).smooth([0, 1], Binomial([0, 1], 5), x0=0), "No path"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(fpgen.InputError, match=message):
        call()
