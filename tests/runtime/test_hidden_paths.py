"""The filter, against likelihoods that have another route."""

import closed_forms as exact
import numpy as np
import pytest
from declared import GENETIC_DRIFT, UNIT, cir, ou, ready, solver_of, wright_fisher
from exact_filters import allele_log_moment
from scipy import integrate, stats

import fpgen


@pytest.mark.parametrize(("sd", "outlier"), [(1, 0), (0.1, 6), (1e-4, 0)])
def test_ou_in_gaussian_noise_is_a_multivariate_normal(sd, outlier):
    generator = np.random.default_rng(0)
    t = np.cumsum(generator.uniform(0.1, 1, 12))
    truth = stats.multivariate_normal(
        cov=(np.exp(-abs(t[:, None] - t)) - np.exp(-t[:, None] - t)) / 2 + sd**2 * np.eye(12)
    )
    values = truth.rvs(random_state=generator) + outlier * (np.arange(12) == 5)
    found = ou().loglik(t, fpgen.Gaussian(values, sd), x0=0, t0=0)
    assert found == pytest.approx(truth.logpdf(values), rel=1e-6)


@pytest.mark.parametrize(
    "start", [stats.uniform(-1, 3), stats.t(3), stats.expon(), stats.laplace(0.2)]
)
def test_start_distributions_with_jumps_kinks_and_long_tails(start):
    def joint(x0):
        mean, sd = exact.ou_moments(x0, 1, 1)
        return start.pdf(x0) * stats.norm.pdf(1.5, mean, np.hypot(sd, 0.5))

    expected = integrate.quad(joint, -40, 40, points=[-1, 0, 0.2, 2], epsabs=1e-12)[0]
    found = ou().loglik([1], fpgen.Gaussian([1.5], 0.5), x0=start, t0=0)
    assert found == pytest.approx(np.log(expected), abs=2e-6)


@pytest.mark.parametrize("theta", [0.01, 0.5, 3])
@pytest.mark.parametrize("count", [0, 7, 20])
def test_a_stationary_start_gives_beta_binomial_counts(theta, count):
    process = solver_of("m*(1 - 2*x)", GENETIC_DRIFT, UNIT)(m=theta / 2)
    found = process.loglik([0.7], fpgen.Binomial([count], [20]), x0=stats.beta(theta, theta), t0=0)
    assert found == pytest.approx(stats.betabinom.logpmf(count, 20, theta, theta), abs=3e-6)


def test_a_law_is_a_start():
    """The stationary law of CIR is gamma, so a count is negative binomial."""
    process, events = cir(0.1, 0.1, 0.5), fpgen.Poisson([2], 3)
    found = process.loglik([1], events, x0=process.stationary(), t0=0)
    assert found == pytest.approx(stats.nbinom.logpmf(2, 0.08, 0.8 / 3.8), abs=1e-6)
    found = ou().loglik([1], fpgen.Gaussian([1], 0.5), x0=ou().transition(2, 0.5), t0=0.5)
    mean, sd = exact.ou_moments(2, 1, 1)
    assert found == pytest.approx(stats.norm.logpdf(1, mean, np.hypot(sd, 0.5)), abs=2e-6)
    with pytest.raises(fpgen.InputError, match="on an absorbing wall"):
        wright_fisher(0).loglik([1], events, x0=wright_fisher(0).transition(0.3, 1))


def test_atoms_take_part():
    """With samples of one, the likelihood is a moment of the neutral process."""
    found = wright_fisher(0).loglik([0.5, 60], fpgen.Binomial([1, 1], [1, 1]), x0=0.3, t0=0)
    assert found == pytest.approx(np.log(0.3 - 0.21 * np.exp(-0.5)), abs=2e-6)
    assert wright_fisher(0).loglik([1], fpgen.Binomial([1], [5]), x0=0, t0=0) == -np.inf


def test_each_resolution_refines_even_a_mesh_of_few_elements():
    """Two levels with the same seven elements would agree here, on an error of 3e-4."""
    a, b, x0, times = 5.77e-4, 5.16e-6, 0.04633, np.array([1.2338e-3, 2.1795e-3, 2.1795e-3])
    ones, sizes = np.array([20, 5, 1]), np.array([21, 6, 20])
    expected = stats.binom.logpmf(ones, sizes, 0.5).sum() + sizes.sum() * np.log(2)
    expected += allele_log_moment(
        np.diff(times, prepend=0),
        ones,
        sizes - ones,
        a,
        b,
        lambda i, j: np.log(x0**i * (1 - x0) ** j),
    )
    process = ready("wright_fisher_mutation", a=a, b=b, gamma=0)
    found = process.loglik(times, fpgen.Binomial(ones, sizes), x0=x0, t0=0, tol=1e-4)
    assert found == pytest.approx(expected, abs=1e-4)


GAPPED = stats.rv_histogram(([3, 5, 0, 2, 1], np.linspace(0, 1, 6)), density=False)


@pytest.mark.parametrize(
    ("start", "t0"),
    [(stats.gamma(0.5), 0), (stats.gamma(2), 1), (GAPPED, 0), (stats.cauchy(), 0.9)],
)
def test_start_distributions_that_no_mesh_holds(start, t0):
    def likelihood(share):
        mean, sd = exact.ou_moments(start.ppf(share), 1 - t0, 1)
        return stats.norm.pdf(1.5, mean, np.hypot(sd, 0.5))

    breaks = [3 / 11, 0.5, 8 / 11, 10 / 11]
    expected = integrate.quad(likelihood, 0, 1, points=breaks, epsabs=1e-10)[0]
    found = ou().loglik([1], fpgen.Gaussian([1.5], 0.5), x0=start, t0=t0)
    assert found == pytest.approx(np.log(expected), abs=1e-6)


@pytest.mark.parametrize("start", [stats.loguniform(1e-4, 1), stats.beta(0.05, 0.05)])
def test_start_frequencies_that_crowd_a_wall(start):
    """Under neutral drift the mean stays, and heterozygosity decays at the rate one."""
    first, second = start.moment(1), start.moment(2)
    found = wright_fisher(0).loglik([0.1], fpgen.Binomial([2], [2]), x0=start, t0=0)
    assert found == pytest.approx(np.log(first - (first - second) * np.exp(-0.1)), abs=1e-6)


def test_a_start_distribution_that_cannot_be_averaged_is_named():
    """Loss is so slow that the likelihood still changes 1e-100 from the wall."""
    process = solver_of("m*(1 - x)", GENETIC_DRIFT, UNIT, boundary=("absorbing", None))(m=0.49)
    with pytest.raises(fpgen.AccuracyError, match="start distribution x0"):
        process.loglik([0.1], fpgen.Binomial([0], [2]), x0=stats.beta(0.002, 1), t0=0, tol=1e-4)
