"""Values as other libraries hold them: masked arrays, scipy's distributions and pandas' dates."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import fpgen
from fpgen.generated.cir import solver as cir
from fpgen.generated.ornstein_uhlenbeck import solver as ou

MASKED = np.ma.array([0.1, 0.2, 0.3], mask=[False, True, False])


@pytest.mark.parametrize(
    "call",
    [
        lambda process: ou(beta=np.ma.masked, sigma=1),
        lambda process: process.transition(np.ma.masked, 1),
        lambda process: process.transition(0, np.ma.array(1.0, mask=True)),
        lambda process: process.transition(0, 1).pdf(MASKED),
        lambda process: process.transition(0, 1).cdf([[0, 1, 2], MASKED]),
        lambda process: process.transition(0, 1).sample(np.ma.array(3, mask=True)),
        lambda process: process.logpdf(0, 0, MASKED),
        lambda process: process.paths([0, np.ma.masked], [0, 1], 2),
        lambda process: process.paths(0, MASKED, 2),
        lambda process: process.loglik(MASKED, [0, 1, 2]),
    ],
)
def test_a_masked_argument_is_refused(call):
    with pytest.raises(fpgen.InputError, match="masked"):
        call(ou(beta=1, sigma=1))


@pytest.mark.parametrize("data", [MASKED, list(MASKED)])
def test_masked_data_are_gaps(data):
    expected = stats.norm.logpdf(0.3, 0.1 * np.exp(-2), np.sqrt((1 - np.exp(-4)) / 2))
    assert ou(beta=1, sigma=1).loglik([0, 1, 2], data) == pytest.approx(expected, abs=1e-6)


def test_an_array_with_nothing_masked_is_its_numbers():
    law = ou(beta=1, sigma=1).transition(0, 1)
    np.testing.assert_array_equal(law.pdf(np.ma.array([0.1, 0.2])), law.pdf([0.1, 0.2]))


@pytest.mark.parametrize(
    "start",
    [
        stats.Uniform(a=0.2, b=1.5),
        stats.truncate(stats.Normal(mu=1, sigma=0.5), lb=0.1),
        stats.make_distribution(stats.gamma)(a=3.0),
        stats.Mixture([stats.Normal(mu=0, sigma=0.3), stats.Normal(mu=1, sigma=0.5)]),
        stats.ncf(12, 30, 2),
        stats.norm,
    ],
    ids=["Uniform", "truncate", "make_distribution", "Mixture", "ncf", "unfrozen norm"],
)
def test_any_continuous_distribution_is_a_start(start):
    spread = np.sqrt((1 - np.exp(-1)) / 2 + 0.2**2)

    def joint(x0):
        return start.pdf(x0) * stats.norm.pdf(0.7, x0 * np.exp(-0.5), spread)

    expected = np.log(integrate.quad(joint, *np.clip(start.support(), -20, 20), points=[1])[0])
    found = ou(beta=1, sigma=1).loglik([0.5], fpgen.Gaussian([0.7], 0.2), x0=start, t0=0)
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("start", "reason"),
    [
        (stats.beta, "no values for its parameters"),
        (stats.Normal, "the class"),
        (stats.poisson(3), "discrete"),
        (stats.gamma([1, 2]), "arrays"),
        (stats.gamma(-1), "invalid"),
        (stats.multivariate_normal([1, 1]), "not a state"),
    ],
)
def test_what_is_not_one_continuous_distribution_is_refused(start, reason):
    with pytest.raises(fpgen.InputError, match=reason):
        cir(kappa=1, theta=1, sigma=1).loglik([1], fpgen.Gaussian([1], 1), x0=start, t0=0)


def test_the_advice_about_dates_works_on_a_filtered_series():
    dates = pd.Series(pd.date_range("2020-01-01", periods=5))[2:]
    process = ou(beta=1, sigma=1)
    with pytest.raises(fpgen.InputError) as caught:
        process.loglik(dates, [0, 0.1, 0])
    times = eval(str(caught.value).partition("pass ")[2].rstrip("."), {"dates": dates, "np": np})
    np.testing.assert_allclose(times, np.arange(3) / 365.25)
