"""What a fit can be judged by: its covariance, its residuals and its picture."""

import pickle

import numpy as np
import pytest
from exact_likelihoods import kalman_smoother, ou_series, ou_step
from scipy import stats

import fpgen
from fpgen import Binomial, Gaussian, Observed, Poisson
from fpgen.generated.cir import solver as cir
from fpgen.generated.ornstein_uhlenbeck import solver as ou
from fpgen.generated.wright_fisher import solver as wright_fisher

TIMES = np.arange(30) / 4
STATES = np.array([ou_series(TIMES, 1, 0.8, 0, 0.9, seed) for seed in (0, 1)])
STATES[0, 7] = np.nan


def test_exact_steps_give_their_standardised_shocks():
    fit = pickle.loads(pickle.dumps(ou.fit(TIMES, STATES, {"beta": 1, "sigma": 1})))
    expected = np.full(STATES.shape, np.nan)
    for x, row in zip(STATES, expected, strict=True):
        seen = np.flatnonzero(~np.isnan(x))
        decay, sd = ou_step(np.diff(TIMES[seen]), fit.params["beta"], fit.params["sigma"])
        row[seen[1:]] = (x[seen[1:]] - decay * x[seen[:-1]]) / sd
    assert fit.residuals() == pytest.approx(expected, abs=1e-5, nan_ok=True)
    ordered = fit.plot().axes[2].lines[0].get_ydata()
    assert ordered == pytest.approx(np.sort(expected[~np.isnan(expected)]), abs=1e-5)
    assert np.sqrt(np.diag(fit.covariance)).tolist() == list(fit.stderr.values())


@pytest.mark.parametrize("times", [TIMES, TIMES.round()], ids=["apart", "tied"])
def test_noisy_values_give_the_kalman_innovations(times):
    values = STATES[0] + 6 * (TIMES == 5)
    held = {"beta": 0.8, "noise": 0.4}
    fit = ou.fit(times, Gaussian(values, "noise"), {"sigma": 1}, fixed=held, x0=stats.norm(1, 1))
    expected = kalman_smoother(times, values, 0.4, (1, 1), 0, 0.8, fit.params["sigma"])[3]
    assert fit.residuals() == pytest.approx(expected, abs=1e-5, nan_ok=True)
    assert len(fit.plot().axes) == 4


def assert_standard_normal(scores):
    assert stats.kstest(scores.ravel(), "norm").pvalue > 0.01
    limit = 4.5 / np.sqrt(len(scores) / 2)
    assert np.abs(np.cov(scores.T) - np.eye(scores.shape[1])).max() < limit


def test_small_counts_are_spread_into_a_normal_law():
    rng, times = np.random.default_rng(0), [0, 0.2, 0.4, 0.6]
    paths = wright_fisher(gamma=1).paths(0.3, times, 4000, rng=rng)
    fit = wright_fisher.fit(times, Binomial(rng.binomial(5, paths), 5), {"gamma": 0}, x0=0.3)
    assert abs(fit.params["gamma"] - 1) < 3 * fit.stderr["gamma"]
    assert_standard_normal(fit.residuals())
    paths = cir(kappa=1, theta=1, sigma=1).paths(0.3, times, 4000, rng=rng)
    data, held = Poisson(rng.poisson(2 * paths), 2), {"kappa": 1, "sigma": 1}
    assert_standard_normal(cir.fit(times, data, {"theta": 2}, fixed=held, x0=0.3).residuals())


def test_absorbed_states_are_spread_into_a_normal_law():
    paths = wright_fisher(gamma=1).paths(0.3, [0, 1], 20_000, rng=0)
    scores = wright_fisher.fit([0, 1], paths, {"gamma": 0}).residuals()
    assert np.isnan(scores[:, 0]).all()
    assert stats.kstest(scores[:, 1], "norm").pvalue > 0.01


def test_each_of_two_coordinates_has_its_own_score():
    solver = fpgen.build(fpgen.Diffusion(["x", "y"], ["-x", "-y"], [["s", 0], [0, 1]]))
    states, (decay, sd) = STATES[:, :7].T, ou_step(0.25, 1, 1)
    arguments = {"times": TIMES[:7], "data": states, "x0": None, "t0": None, "tol": 1e-3}
    fit = fpgen.Fit({"s": 2}, {}, 0.0, True, "", solver(s=2), None, arguments)
    expected = (states[1:] - decay * states[:-1]) / (sd * np.array([2, 1]))
    assert stats.norm.cdf(fit.residuals()[1:]) == pytest.approx(stats.norm.cdf(expected), abs=0.04)


def test_fits_without_residuals_say_why():
    with pytest.raises(fpgen.InputError, match="holds no data"):
        fpgen.maximize(lambda a: -(a**2), {"a": 1}).plot()
    data = Observed([0.5, -1, 2], lambda value, x: -((value - x) ** 2))
    fit = ou.fit([1, 2, 3], data, {"sigma": 1}, fixed={"beta": 1}, x0=0, t0=0)
    with pytest.raises(fpgen.InputError, match="needs the cdf"):
        fit.residuals()
    assert pickle.loads(pickle.dumps(fit)).params == fit.params
