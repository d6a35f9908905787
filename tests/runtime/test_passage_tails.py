"""The density and the survival of a first passage, far below their peaks."""

import numpy as np
import pytest
from declared import ready, solver_of
from scipy import linalg, special, stats


def brownian(drift):
    return solver_of("m", "s")(m=drift, s=1.0)


def assert_logs(found, known):
    assert found == pytest.approx(known, rel=1e-6, abs=1e-6)


def log_survival_below_one(t, drift):
    """Of unit Brownian motion from 0, by the method of images."""
    first = special.log_ndtr((1 - drift * t) / np.sqrt(t))
    second = 2 * drift + special.log_ndtr(-(1 + drift * t) / np.sqrt(t))
    return first + np.log(-np.expm1(second - first))


def test_a_late_passage_between_two_levels():
    passage = brownian(10.0).first_passage(4, below=0, above=8)
    assert_logs(passage.logpdf(10, "upper"), -463.7915)
    # By Girsanov, the other wall's density is smaller by a constant factor.
    assert_logs(passage.logpdf(10, "lower"), -463.7915 - 80)
    assert_logs(passage.logpdf(10), -463.7915)
    assert passage.pdf(1e6) == 0 and passage.sf(1e6) == 0


@pytest.mark.parametrize("until", [None, 40.0, 1e4])
@pytest.mark.parametrize("drift", [0.0, 1.0, 5.0, -0.5])
def test_a_small_survival_keeps_its_digits(drift, until):
    t = np.array([0.5, 3.0, 15.0, 40.0])
    passage = brownian(drift).first_passage(0, above=1, until=until)
    assert_logs(np.log(passage.sf(t)), log_survival_below_one(t, drift))


def test_a_tail_like_a_power():
    passage, t = brownian(0.0).first_passage(0, above=1), np.array([1e10, 1e20, 1e40])
    assert_logs(passage.logpdf(t), stats.levy.logpdf(t))
    assert_logs(np.log(passage.sf(t)), np.log(special.erf((2 * t) ** -0.5)))


def test_both_tails_of_an_ornstein_uhlenbeck_passage():
    """The time to reach the mean is that of Brownian motion, on the clock (exp(2t) - 1)/2."""
    t = np.array([2e-4, 5e-3, 60.0, 300.0])
    passage = ready("ornstein_uhlenbeck", beta=1, sigma=1).first_passage(1, below=0)
    clock = np.expm1(2 * t) / 2
    assert_logs(
        passage.logpdf(t), 2 * t - 1.5 * np.log(clock) - 0.5 / clock - np.log(2 * np.pi) / 2
    )


def test_both_tails_when_the_model_changes_with_time():
    t = np.array([1e-3, 0.01, 3.0, 5.0])
    passage = solver_of("4*(1 + t)", "sqrt(1 + t)")().first_passage(0, above=1, until=5)
    clock = t + t**2 / 2
    assert_logs(passage.logpdf(t), stats.invgauss.logpdf(clock, 0.25) + np.log1p(t))
    assert_logs(np.log(passage.sf(t)), log_survival_below_one(clock, 4.0))


def test_a_remote_well_takes_the_tail_over():
    """Few paths get there, but they stay. The late decay is the generator's least eigenvalue."""
    process = solver_of("-x - 60*(x + 9)*exp(-2*(x + 9)**2)", "1")()
    passage = process.first_passage(0, below=-12, above=0.5)
    rates = []
    for count in (4000, 8000):
        x, step = np.linspace(-12, 0.5, 2 * count + 1, retstep=True)
        potential = x**2 - 30 * np.exp(-2 * (x + 9) ** 2)
        left, right = (np.exp(potential[2:-1:2] - potential[k::2][: count - 1]) for k in (1, 3))
        coupling = -np.sqrt(right[:-1] * left[1:])
        least = linalg.eigvalsh_tridiagonal(left + right, coupling, "i", (0, 0))
        rates.append(least[0] / (8 * step**2))
    rate = (4 * rates[1] - rates[0]) / 3
    late = passage.logpdf([300.0, 400.0], "upper")
    assert (late[0] - late[1]) / 100 == pytest.approx(rate, rel=1e-4)


@pytest.mark.parametrize("t", [1e-7, 1e6])
def test_a_time_that_is_too_far_out_to_solve_is_still_very_unlikely(t):
    passage = brownian(1.0).first_passage(0, above=1)
    usual, far = passage.logpdf([1.0, t])
    assert_logs(usual, stats.invgauss.logpdf(1.0, 1))
    assert far == pytest.approx(stats.invgauss.logpdf(t, 1), rel=0.2)
    assert passage.pdf(t) == 0
