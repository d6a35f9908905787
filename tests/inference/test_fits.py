"""`solver.fit`, against maxima that are known in closed form."""

import pickle

import numpy as np
import pytest
import sympy as sp
from exact_likelihoods import ou_errors, ou_estimates, ou_loglik, ou_series
from real_series import read

import fpgen
from fpgen.generated.cir import solver as cir
from fpgen.generated.ckls import solver as ckls
from fpgen.generated.wright_fisher import solver as wright_fisher

STEP = 0.25
TIMES = STEP * np.arange(200)
STATES = ou_series(TIMES, 2.0, 0.8, 1.0, 0.5, seed=0)
BEST = ou_estimates(STEP, STATES)
MEAN = {"theta": BEST["theta"]}
START = {"kappa": 1.5, "theta": 0.4, "sigma": 0.8}


def solver_with(drift):
    return fpgen.build(fpgen.Diffusion("x", drift, "sigma", name="reverting"))


@pytest.fixture(scope="module")
def ou():
    return solver_with("kappa*(theta - x)")


@pytest.fixture(scope="module")
def funds():
    rates = read("fedfunds_1963_1998.csv").FEDFUNDS / 100
    return np.arange(len(rates)) / 12, rates


# The search tries doubling and halving, which would land on the answer from exactly 2 or 1/2.
FACTORS = [(2.1, 0.47, 2.2), (0.45, 2.2, 0.47)]


def times_factors(best, factors):
    return {name: best[name] * factor for name, factor in zip(best, factors, strict=True)}


@pytest.mark.parametrize("factors", FACTORS)
def test_federal_funds_as_ou(ou, funds, factors):
    best = {"kappa": 0.261251, "theta": 0.0717013, "sigma": 0.0223684}
    fit = ou.fit(*funds, times_factors(best, factors))
    assert fit.converged
    assert fit.params == pytest.approx(best, rel=2e-4)
    assert fit.loglik == pytest.approx(1566.4547, abs=2e-4)


@pytest.mark.parametrize("factors", FACTORS)
def test_federal_funds_as_cir(funds, factors):
    best = {"kappa": 0.218947, "theta": 0.0720637, "sigma": 0.0666534}
    fit = cir.fit(*funds, times_factors(best, factors))
    assert fit.converged
    assert fit.params == pytest.approx(best, rel=2e-4)
    assert fit.loglik == pytest.approx(1688.7429, abs=2e-4)
    assert fit.stderr == pytest.approx({"kappa": 0.105, "theta": 0.0139, "sigma": 0.00229}, 5e-3)


def test_federal_funds_as_ckls(funds):
    fit = ckls.fit(*funds, {"kappa": 0.2, "theta": 0.07, "sigma": 0.4, "alpha": 1.0})
    assert fit.converged
    # There is no closed form, but Euler's likelihood of the unit-diffusion coordinate is close.
    kappa, theta, sigma, alpha = (fit.params[k] for k in ("kappa", "theta", "sigma", "alpha"))
    x = funds[1].to_numpy()
    drift = kappa * (theta - x) / (sigma * x**alpha) - alpha * sigma * x ** (alpha - 1) / 2
    shocks = np.diff(x ** (1 - alpha)) / (sigma * (1 - alpha)) - drift[:-1] / 12
    euler = np.sum(-6 * shocks**2 - np.log(np.sqrt(np.pi / 6) * sigma * x[1:] ** alpha))
    assert fit.loglik == pytest.approx(euler, abs=0.5)
    assert fit.loglik > 1688.7429 + 100


@pytest.mark.parametrize(("time_unit", "unit"), [(1e8, -1e8), (1e-8, 1e-8)])
def test_units_do_not_matter(ou, time_unit, unit):
    start = {"kappa": 1.5 / time_unit, "theta": 0, "sigma": 3 * abs(unit) / np.sqrt(time_unit)}
    fit = ou.fit(TIMES * time_unit, STATES * unit, start)
    assert fit.converged
    assert fit.params == pytest.approx(ou_estimates(STEP * time_unit, STATES * unit), 2e-4, 0)
    for name, error in ou_errors(STEP * time_unit, STATES * unit).items():
        assert fit.stderr[name] == pytest.approx(error, rel=5e-3, abs=0)


def test_strongly_correlated_parameters():
    """With the data far from 0, the correlation of a and b is within 1e-7 of −1."""
    fit = solver_with("a - b*x").fit(TIMES, STATES + 1000, {"a": 0, "b": 0, "sigma": 1})
    assert fit.converged
    assert fit.params["b"] == pytest.approx(BEST["kappa"], rel=2e-4)
    assert fit.params["a"] / fit.params["b"] - 1000 == pytest.approx(BEST["theta"], rel=2e-4)
    assert fit.stderr["b"] == pytest.approx(ou_errors(STEP, STATES)["kappa"], rel=5e-3)


def test_a_series_that_does_not_revert(ou):
    """Its maximum lies beyond the valley in which κ falls to 0 and θ grows without limit."""
    states = ou_series(TIMES[:40], 1.0, -0.2, -1.0, 0.2, seed=1)
    fit = ou.fit(TIMES[:40], states, START)
    assert fit.converged
    assert fit.params == pytest.approx(ou_estimates(STEP, states), rel=1e-3)


def test_the_result_with_a_fixed_parameter(ou):
    fit = ou.fit(TIMES, STATES, START, fixed={sp.Symbol("kappa"): 2})
    best = ou_estimates(STEP, STATES, kappa=2.0)
    loglik = ou_loglik(TIMES, STATES, **best)
    assert fit.params == pytest.approx(best, rel=1e-4)
    assert fit.stderr.keys() == {"theta", "sigma"}
    assert fit.stderr["sigma"] == pytest.approx(best["sigma"] / np.sqrt(2 * 199), rel=2e-3)
    assert fit.aic == pytest.approx(4 - 2 * loglik, abs=4e-4)
    assert fit.process.loglik(TIMES, STATES) == fit.loglik
    table = [line.split() for line in str(pickle.loads(pickle.dumps(fit))).splitlines()]
    assert ["kappa", "2", "fixed"] in table
    assert ["sigma", f"{fit.params['sigma']:.6g}", f"{fit.stderr['sigma']:.3g}"] in table
    assert table[-1] == ["Converged."]


def test_a_maximum_on_a_bound(ou):
    fit = ou.fit(TIMES, STATES, START, bounds={"kappa": (1.4, None), "sigma": (0, None)})
    assert fit.converged
    assert fit.params["kappa"] == 1.4
    assert fit.params == pytest.approx(ou_estimates(STEP, STATES, kappa=1.4), rel=1e-4)
    assert np.isnan(fit.stderr["kappa"]) and fit.stderr["theta"] > 0
    assert "on a bound of kappa" in str(fit)


def test_invalid_trial_points_do_not_end_the_fit():
    """The drift is not real below k = 0, where the differences at the start already reach."""
    fit = solver_with("sqrt(k)*(theta - x)").fit(TIMES, STATES, {"k": 0, "sigma": 1}, fixed=MEAN)
    assert fit.converged
    assert np.sqrt(fit.params["k"]) == pytest.approx(BEST["kappa"], rel=2e-4)


def test_a_maximum_beyond_the_valid_models():
    solver = solver_with("(2 + k^1.5 + k)*(1 - x)")
    with pytest.warns(RuntimeWarning, match="did not converge.* k .*not a real number"):
        fit = solver.fit(TIMES, STATES, {"k": 0.5, "sigma": 1})
    assert not fit.converged
    assert fit.params["k"] == pytest.approx(0, abs=1e-4)


def test_a_likelihood_with_no_maximum(ou):
    """A constant series is ever more likely as the noise falls."""
    with pytest.warns(RuntimeWarning, match="still rising"):
        fit = ou.fit(np.arange(10), np.ones(10), START, fixed={"kappa": 1})
    assert not fit.converged
    assert np.isnan(list(fit.stderr.values())).all()


def test_parameters_that_the_data_cannot_tell_apart():
    with pytest.warns(RuntimeWarning, match="singular.*do not determine a, b here"):
        fit = solver_with("a*b*(theta - x)").fit(
            TIMES, STATES, {"a": 1, "b": 2, "theta": 1, "sigma": 1}
        )
    assert not fit.converged and "did not converge" in str(fit)
    assert fit.params["a"] * fit.params["b"] == pytest.approx(BEST["kappa"], rel=1e-3)
    assert fit.stderr["a"] == fit.stderr["b"] == np.inf
    assert fit.stderr["theta"] == pytest.approx(ou_errors(STEP, STATES)["theta"], rel=1e-2)


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        ([1, 1, 1], {}, "not a dict"),
        ({"kappa": 1}, {}, "no value for sigma, theta"),
        ({**START, "mu": 1}, {}, "start names mu"),
        ({**START, "kappa": np.nan}, {}, r"start\['kappa'\]=nan"),
        (START, {"fixed": START}, "no parameter left"),
        (START, {"bounds": {"mu": (0, 1)}}, "bounds names mu"),
        (START, {"bounds": {"kappa": (2, 1)}}, "not a range"),
        (START, {"bounds": {"kappa": 2}}, "not a range"),
        (START, {"bounds": {"kappa": (2, 3)}}, "outside its bounds"),
        ({**START, "sigma": 0}, {}, "noise vanishes.*at its start"),
    ],
)
def test_bad_requests(ou, start, options, message):
    with pytest.raises(fpgen.FpgenError, match=message):
        ou.fit(TIMES, STATES, start, **options)


def test_an_impossible_step_is_named():
    with pytest.raises(fpgen.InputError, match=r"from 0.0 to data\[3\]=0.2 .* -inf"):
        wright_fisher.fit([0, 1, 2, 3], [0.3, np.nan, 0, 0.2], {"gamma": 0})
