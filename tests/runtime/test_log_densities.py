import closed_forms as exact
import numpy as np
import pytest
from declared import cir, ou, ready, solver_of


def assert_within_promise(found, expected):
    assert (np.abs(found - expected) <= 1e-6 * np.maximum(1, -expected / 10)).all()


def test_a_series_with_steps_of_twelve_deviations():
    generator = np.random.default_rng(0)
    x0 = generator.uniform(0.005, 0.16, 5000)
    x1 = x0 + 0.045 * np.sqrt(x0 / 252) * generator.uniform(-12, 12, x0.size)
    found = cir(0.05, 0.05, 0.045).logpdf(x0, x1, 1 / 252)
    assert_within_promise(found, exact.cir_logpdf(x1, x0, 1 / 252, 0.05, 0.05, 0.045))


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_bulk_is_within_tol_in_any_units(unit):
    """Here the log density is large everywhere, and that must not make the tolerance relative."""
    generator = np.random.default_rng(4)
    x0 = generator.uniform(-4, 4, 2000)
    x1 = x0 + generator.uniform(-2, 2, x0.size)
    benes = solver_of("u*tanh(x/u)", "u")(u=unit)
    truth = np.log(np.cosh(x1) / np.cosh(x0) / unit) - 0.5 + exact.ou_logpdf(x1, x0, 1, 1e-30)
    assert benes.logpdf(unit * x0, unit * x1, 1) == pytest.approx(truth, abs=1e-6, rel=0)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-8])
@pytest.mark.parametrize("t", [0.01, 1])
def test_no_gap_in_accuracy_between_the_bulk_and_the_tails(tol, t):
    shares = np.geomspace(1e-14, 1e-6, 200)
    truth = exact.cir_law(0.1, t, 0.5, 0.06, 0.15)
    x = np.concatenate([truth.ppf(shares), truth.isf(shares)])
    expected = exact.cir_logpdf(x, 0.1, t, 0.5, 0.06, 0.15)
    found = cir(0.5, 0.06, 0.15).transition(0.1, t, tol=tol).logpdf(x)
    assert (np.abs(found - expected) <= tol * np.maximum(1, np.abs(expected))).all()


def test_a_different_time_for_each_pair_near_a_wall():
    generator = np.random.default_rng(1)
    x0, t = generator.uniform(0.001, 0.2, 400), generator.uniform(0.3, 1, 400)
    x1 = exact.cir_law(x0, t, 2, 0.04, 0.5).rvs(random_state=generator)
    assert_within_promise(
        cir(2, 0.04, 0.5).logpdf(x0, x1, t), exact.cir_logpdf(x1, x0, t, 2, 0.04, 0.5)
    )


def test_an_end_on_an_absorbing_wall_gets_its_atom():
    process, x0 = ready("cev", sigma=1, alpha=0.5), np.geomspace(1e-3, 15, 60)
    assert_within_promise(process.logpdf(x0, 0, 1), -2 * x0)
    assert process.logpdf(0, [0, 1], 1).tolist() == [0, -np.inf]


def test_pairs_across_a_kink():
    generator = np.random.default_rng(2)
    x0, x1 = generator.laplace(0, 0.5, (2, 200))
    assert_within_promise(solver_of("-sign(x)", "1")().logpdf(x0, x1, 60), -2 * np.abs(x1))


def test_broadcasting_and_missing_values():
    x0, t = np.array([[0.0], [1.0]]), np.array([0.5, 1, 2])
    assert_within_promise(ou().logpdf(x0, 0.3, t + 7, t0=7), exact.ou_logpdf(0.3, x0, t, 1))
    assert isinstance(ou().logpdf(0, 1, 1), float)
    assert np.isnan(ou().logpdf([np.nan, 0], [0, np.nan], 1)).all()
    assert cir(1, 1, 1).logpdf(1, [-1, 0], 1).tolist() == [-np.inf, -np.inf]
    assert cir(2, 0.04, 0.5).logpdf(0, 0.1, 1) == pytest.approx(
        exact.cir_logpdf(0.1, 1e-30, 1, 2, 0.04, 0.5), abs=1e-6
    )


def test_starts_and_durations_that_both_vary_widely():
    generator = np.random.default_rng(3)
    x0, t = generator.normal(0, 3, 3000), np.exp(generator.uniform(-6, 3, 3000))
    x1 = generator.normal(*exact.ou_moments(x0, t, 1))
    assert_within_promise(ou().logpdf(x0, x1, t), exact.ou_logpdf(x1, x0, t, 1))
