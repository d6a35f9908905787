"""The law of one coordinate of a law in the plane."""

import pickle

import numpy as np
import pytest
from plane_models import assert_frequencies, cir_law, linear, neutral_atoms, square_roots
from scipy import integrate, stats

import fpgen
from fpgen.generated import heston, ornstein_uhlenbeck, two_locus_wright_fisher

SHARES = np.array([1e-4, 0.01, 0.3, 0.7, 0.99, 1 - 1e-4])


def assert_same_law(law, known):
    x = known.ppf(SHARES)
    assert law.logpdf(x) == pytest.approx(known.logpdf(x), abs=1e-3)
    assert law.cdf(x) == pytest.approx(SHARES, abs=1e-4)
    assert known.cdf(law.icdf(SHARES)) == pytest.approx(SHARES, abs=1e-4)
    assert (law.mean(), law.std()) == pytest.approx((known.mean(), known.std()), abs=1e-4)
    assert_frequencies(
        (law.sample(200_000, rng=0)[:, None] <= x).mean(axis=0), SHARES, 200_000, 1e-4
    )


@pytest.mark.parametrize(("method", "rho"), [("auto", 0.99), ("ratio", 0.5)])
def test_each_coordinate_of_a_normal_law(method, rho):
    process, known = linear([[-1, 0], [0, -1]], rho)
    law, known = process.transition([1, 0], 1, method=method), known([1, 0], 1)
    for i in range(2):
        assert_same_law(law.marginal(i), stats.norm(known.mean[i], known.cov[i, i] ** 0.5))


def test_a_pole_on_a_wall_and_a_far_tail():
    law = square_roots()(k=1, a=0.05, b=2, pull=0, s=1).transition([0.2, 1], 1)
    assert_same_law(law.marginal("x"), cir_law(1, 0.05, 1, 0.2, 1))
    assert law.marginal(0).pdf([-1, 0]).tolist() == [0, np.inf] and law.marginal(1).pdf(0) == 0
    known = cir_law(1, 2, 1, 1, 1)
    assert law.marginal(1).sf(known.isf(1e-8)) == pytest.approx(1e-8, rel=1e-3)
    assert law.marginal(1).logpdf(known.isf(1e-8)) == pytest.approx(
        known.logpdf(known.isf(1e-8)), rel=1e-3
    )


def test_a_call_option_under_hestons_model():
    """The price is the Fourier integral of Lewis (2000). The log price is solved under a shear."""
    kappa, theta, xi, rho, v0 = 1.5, 0.04, 0.5, -0.7, 0.04
    law = heston.solver(mu=0.0, kappa=kappa, theta=theta, xi=xi, rho=rho).transition([0, v0], 1)
    u = np.linspace(0, 400, 40_001)
    drag = kappa - rho * xi * (0.5 + 1j * u)
    root = np.sqrt(drag**2 + xi**2 * (u**2 + 0.25))
    ratio = (drag - root) / (drag + root)
    rest = 1 - ratio * np.exp(-root)
    logs = kappa * theta * (drag - root - 2 * np.log(rest / (1 - ratio)))
    logs += v0 * (drag - root) * -np.expm1(-root) / rest
    price = 1 - integrate.trapezoid(np.exp(logs / xi**2).real / (u**2 + 0.25), u) / np.pi
    found = law.marginal(0).expect(lambda x: np.maximum(np.exp(x) - 1, 0))
    assert found == pytest.approx(price, rel=1e-4)


def test_edges_and_corners_give_atoms_and_density():
    law = two_locus_wright_fisher.solver(h=0.0).transition([0.3, 0.6], 1.0)
    first, (lost, fixed) = law.marginal(0), neutral_atoms(0.3, 1.0)
    assert first.atoms == pytest.approx({0.0: lost, 1.0: fixed}, abs=1e-4)
    assert first.expect(lambda x: x * (1 - x)) == pytest.approx(0.21 / np.e, rel=1e-4)
    assert first.cdf(1 - 1e-12) == pytest.approx(1 - fixed, abs=1e-4)
    assert pickle.loads(pickle.dumps(first)).atoms == first.atoms
    assert first.plot().get_xlabel() == "x1"
    stuck = two_locus_wright_fisher.solver(h=0.0).transition([1.0, 0.6], 0.1).marginal(0)
    assert stuck.atoms == {0.0: 0.0, 1.0: 1.0} and stuck.mean() == 1


def test_a_marginal_starts_a_model_on_the_line():
    start = linear([[0, 0], [0, 0]])[0].transition([2, 0], 0.25).marginal(0)
    law = ornstein_uhlenbeck.solver(beta=1.0, sigma=1.0).transition(start, 1, tol=1e-4)
    assert law.logpdf(0) == pytest.approx(-1.117963, abs=1e-3)


def test_what_belongs_to_the_line_says_where_to_find_it():
    process = linear([[0, 0], [0, 0]])[0]
    law = process.transition([0, 0], 1)
    with pytest.raises(fpgen.InputError, match=r"marginal\(0\).cdf"):
        law.cdf([0, 0])
    with pytest.raises(fpgen.InputError, match="not a coordinate"):
        law.marginal(2)
    with pytest.raises(fpgen.InputError, match="absorbing wall"):
        process.first_passage([0, 0], above=1)
