"""Hidden paths that are seen very sharply at some times, and hardly at all at others."""

import numpy as np
import pytest
from scipy import stats

import fpgen
from fpgen.generated.ornstein_uhlenbeck import solver

NOISES = np.geomspace(1e-4, 100, 12)


def observed(seed, step):
    """Times, values and their noises, and the covariance of the path from 0."""
    generator, times = np.random.default_rng(seed), step * np.arange(1, 13)
    covariance = (np.exp(-np.abs(times[:, None] - times)) - np.exp(-times[:, None] - times)) / 2
    path = np.linalg.cholesky(covariance) @ generator.normal(size=12)
    # The vague values lie among the sharp ones, where they could pass for the noise of that region.
    return times, path, generator.permutation(NOISES), covariance


@pytest.mark.parametrize(("seed", "step"), [(0, 0.5), (1, 0.1), (255, 0.03), (26, 0.01)])
def test_the_likelihood_is_that_of_the_joint_normal_law(seed, step):
    times, values, sd, covariance = observed(seed, step)
    factor = np.linalg.cholesky(covariance + np.diag(sd**2))
    known = stats.norm.logpdf(np.linalg.solve(factor, values)).sum() - np.log(np.diag(factor)).sum()
    found = solver(beta=1.0, sigma=1.0).loglik(times, fpgen.Gaussian(values, sd), x0=0.0, t0=0.0)
    assert found == pytest.approx(known, abs=12e-6)


@pytest.mark.parametrize(("seed", "step"), [(0, 0.5), (1, 0.1)])
def test_the_smoothed_path_is_the_conditional_normal_law(seed, step):
    times, values, sd, covariance = observed(seed, step)
    posterior = np.linalg.inv(np.linalg.inv(covariance) + np.diag(sd**-2.0))
    mean, spread = posterior @ (values / sd**2), np.sqrt(np.diag(posterior))
    path = solver(beta=1.0, sigma=1.0).smooth(times, fpgen.Gaussian(values, sd), x0=0.0, t0=0.0)
    assert (path.mean() - mean) / spread == pytest.approx(0, abs=1e-6)
    assert np.sqrt(path.variance()) == pytest.approx(spread, rel=1e-6)
    assert stats.norm.cdf(path.icdf(0.9), mean, spread) == pytest.approx(0.9, abs=1e-6)
