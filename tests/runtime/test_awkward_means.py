"""`expect` of functions that are all but zero, or that cannot be called everywhere."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import fpgen
from fpgen.generated import heston, ornstein_uhlenbeck, wright_fisher_mutation

DAY = 1 / 365


@pytest.fixture(scope="module")
def next_day():
    process = heston.solver(mu=0.0, kappa=0.8, theta=0.007, xi=0.1, rho=-0.2)
    return process.transition([math.log(100), 0.007], DAY)


def price(law, strike):
    return law.expect(lambda x: np.maximum(np.exp(x if x.ndim == 1 else x[:, 0]) - strike, 0))


@pytest.mark.parametrize("strike", [90, 98, 104, 105, 106, 120])
def test_a_call_has_a_price_at_any_strike(next_day, strike):
    """98 is over four deviations in the money, so the price is the forward's."""
    exact = pytest.approx(max(100 - strike, 0), rel=1e-3, abs=1e-12)
    assert price(next_day, strike) == exact
    assert price(next_day.marginal("x"), strike) == exact


def test_a_mean_that_diverges_far_out_is_still_refused(next_day):
    def explosive(x):
        z = (x - math.log(100)) / math.sqrt(0.007 * DAY)
        return (z > 6) * np.exp(np.minimum(z**2, 700))

    with pytest.raises(fpgen.AccuracyError):
        next_day.expect(lambda x: explosive(x[:, 0]))
    with pytest.raises(fpgen.AccuracyError):
        next_day.marginal("x").expect(explosive)


def test_a_sample_spectrum_under_rare_mutation():
    a, gamma = 1e-6, -100
    law = wright_fisher_mutation.solver(gamma=gamma, a=a, b=a).stationary()
    for j in range(1, 20):
        # Wright's density is a beta law times an exponential, so its moments are Kummer's function.
        whole, part = (
            special.beta(a + k, a + n - k) * special.hyp1f1(a + k, 2 * a + n, 2 * gamma)
            for k, n in ((0, 0), (j, 20))
        )
        found = law.expect(lambda x, j=j: stats.binom.pmf(j, 20, x))
        assert found == pytest.approx(math.comb(20, j) * part / whole, rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("a", "b", "f"), [(1e-3, 1, np.log), (1, 0.05, lambda x: np.log1p(-x))], ids=["at 0", "at 1"]
)
def test_a_mean_that_states_nearer_than_floats_decide_is_refused(a, b, f):
    law = wright_fisher_mutation.solver(gamma=0.0, a=a, b=b).stationary()
    with pytest.raises(fpgen.AccuracyError, match="too near a wall"):
        law.expect(f)


def test_a_log_has_its_mean_where_floats_suffice():
    law = wright_fisher_mutation.solver(gamma=0.0, a=0.1, b=1.0).stationary()
    assert law.expect(np.log) == pytest.approx(-10, rel=1e-6)


@pytest.mark.parametrize("f", [math.exp, lambda x: max(x, 0), lambda x, y: x * y, lambda x: [x, 1]])
def test_a_function_that_is_not_vectorised_is_told_so(f):
    process = ornstein_uhlenbeck.solver(beta=1.0, sigma=1.0)
    with pytest.raises(fpgen.InputError, match="vectorised"):
        process.transition(0.0, 1.0).expect(f)
    with pytest.raises(fpgen.InputError, match="vectorised"):
        process.loglik([1], fpgen.Observed([1.0], lambda _, x: f(x)), x0=0, t0=0)


def test_a_bond_under_almost_no_noise():
    noise = [["s*sqrt(r)"], [0]]
    domain = [(0, None), (None, None)]
    model = fpgen.Diffusion(["r", "y"], ["0.1*(0.05 - r)", "r"], noise, domain=domain)

    def bond(s):
        law = fpgen.build(model)(s=s).transition([0.03, 0], 10)
        return law.expect(lambda x: np.exp(-x[:, 1]))

    exact = math.exp(-integrate.quad(lambda t: 0.05 - 0.02 * math.exp(-t / 10), 0, 10)[0])
    assert bond(1e-6) == pytest.approx(exact, rel=1e-3)
    with pytest.raises(fpgen.AccuracyError, match="rounding swamps it"):
        bond(1e-8)
