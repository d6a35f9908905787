import numpy as np
import pytest
from declared import HALF_LINE, ou, ready, solver_of, wright_fisher
from scipy import stats

import fpgen
from fpgen.generated.cir import solver as cir_solver

GOOD = {"kappa": 1, "theta": 1, "sigma": 1}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cir_solver(kappa=1, theta=1), "needs a value for sigma"),
        (lambda: cir_solver(**GOOD, kapa=1), "Did you mean kappa"),
        (lambda: cir_solver(1, 1, 1), "by name"),
        (lambda: cir_solver(**GOOD | {"sigma": np.nan}), "sigma=nan is not finite"),
        (lambda: cir_solver(**GOOD | {"sigma": "1"}), "not made of real numbers"),
        (lambda: cir_solver(**GOOD | {"sigma": 1j}), "not made of real numbers"),
        (lambda: cir_solver(**GOOD | {"sigma": [1, 2]}), "single number"),
        (lambda: wright_fisher(1).transition(1.3, 1), r"x0=1.3 lies outside the domain \[0, 1\]"),
        (lambda: ready("gbm", mu=0, sigma=1).transition(0, 1), "natural end"),
        (lambda: ou().transition(None, 1), "x0=None"),
        (lambda: ou().transition(0, 1, t0=1), "not the length of the step"),
        (lambda: ou().transition(0, np.inf), "not finite"),
        (lambda: ou().transition(0, 1, tol=0), "between 0 and 1"),
        (lambda: ou().transition(0, 1).sample(-1), "not a count"),
        (lambda: ou().transition(0, 1).sample(2.5), "not a count"),
        (lambda: ou().transition(0, 1).sample(10**12), "in batches"),
        (lambda: ou().transition(0, 1).sample(1, rng="a"), "not a seed"),
        (lambda: ou().transition(0, 1).sample(1, method="euler"), "method='euler'"),
        (lambda: ou().transition(0, 1).icdf(1.5), "not a probability"),
        (lambda: ou().paths(0, [0, 2, 1], 5), r"times\[2\]=1.0 does not come after"),
        (lambda: ou().paths(0, [2, 1, 0], 5), "newest first"),
        (lambda: ou().paths(0, 1.0, 5), "two or more"),
        (lambda: ou().paths(0, [[0, 1], [2]], 5), "real numbers"),
        (lambda: ou().paths(0, np.array(["2020-01-01", "2020-02-01"], "M8[D]"), 5), "dates"),
        (lambda: ou().paths([0, 1], [0, 1], 5), "one for each"),
        (lambda: ou().paths(np.nan, [0, 1], 5), "x0=nan"),
        (lambda: ou().paths(0, np.arange(1e5), 10**6), "in batches"),
        (lambda: wright_fisher(1).bridges(0, 0.5, [0, 1, 2], 5), "absorbing wall"),
        (lambda: wright_fisher(1).bridges(0.5, 2, [0, 1, 2], 5), "x1=2.0 lies outside"),
        (lambda: ou().logpdf([0, 1], [0, 1, 2], 1), "do not broadcast"),
        (lambda: ou().logpdf(np.zeros((100_000, 1)), np.zeros(100_000), 1), "column against a row"),
        (lambda: ou().logpdf(0, 1, np.inf, t0=np.inf), "not a finite time"),
        (lambda: ou().loglik([[0, 1], [2]], [0, 1]), "real numbers"),
        (lambda: ou().loglik([-1e308, 1e308], [0, 1]), "more than a float can hold"),
        (lambda: ou().transition(stats.norm("a"), 1), "invalid parameters"),
        (lambda: ou().logpdf(0, 1, [1, -1]), "t=-1.0"),
    ],
)
def test_a_bad_call_names_its_cause(call, message):
    with pytest.raises(fpgen.InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("drift", "noise", "domain", "parameters", "message"),
    [
        ("a*x**2", "1", None, {"a": 1}, "explodes.*reaches inf"),
        ("a*x**2", "1", None, {"a": -1e-6}, "explodes.*reaches -inf"),
        ("x**a", "x", HALF_LINE, {"a": 1.2}, "explodes"),
        ("-x", "a", None, {"a": 0}, "noise vanishes"),
        ("-x", "a + sin(x)", None, {"a": 0.5}, "noise vanishes"),
        ("-x", "a + sin(x)", None, {"a": 1}, "noise vanishes"),
        ("-x", "sqrt(a + x**2)", None, {"a": -1}, "noise is not a real number"),
        ("log(x - a)", "x", HALF_LINE, {"a": 0.01}, "drift is not a real number"),
    ],
)
def test_parameters_that_break_a_model_are_refused_when_bound(
    drift, noise, domain, parameters, message
):
    solver = solver_of(drift, noise, domain)
    with pytest.raises(fpgen.ModelError, match=message):
        solver(**parameters)


def test_a_formula_that_overflows_far_away_is_not_refused():
    steady = solver_of("-sinh(x/2)/cosh(x/2)/2", "1")().transition(0, 400)
    assert steady.pdf(0) == pytest.approx(0.25, rel=1e-6)  # the logistic distribution


def test_an_unmet_tolerance_raises():
    with pytest.raises(fpgen.AccuracyError, match="tol=1e-14") as raised:
        ou().transition(1, 1, tol=1e-14)
    assert raised.value.error > 1e-14


def test_a_solver_says_that_its_parameters_come_first():
    with pytest.raises(fpgen.InputError, match=r"solver\(name=value\)"):
        solver_of("-k*x", "1").transition(0, 1)


@pytest.mark.parametrize(
    ("drift", "remedy"),
    [("t^(-0.99)", "bound the coefficient"), ("sinh(99*x)/cosh(99*x)", "Rewrite")],
)
def test_no_larger_tol_is_advised_where_none_would_help(drift, remedy):
    with pytest.raises(fpgen.AccuracyError, match=remedy) as caught:
        fpgen.build(fpgen.Diffusion("x", drift, 1))().transition(0, 9)
    assert "larger tol" not in str(caught.value)


def test_a_noise_too_weak_for_floats_is_named():
    with pytest.raises(fpgen.ModelError, match="noise of model is 1e-150"):
        fpgen.build(fpgen.Diffusion("x", "1 - x", "s"))(s=1e-150)
