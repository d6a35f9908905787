"""`fpgen.maximize`, against likelihoods whose maximum and information have closed forms."""

import math
import pickle

import numpy as np
import pytest

import fpgen

RNG = np.random.default_rng(0)
X = RNG.uniform(1, 3, 50)
Y = 1 + 2 * X + RNG.normal(0, 0.01, X.size)
START = {"a": 0, "b": 0, "variance": 1}


def regression(a, b, variance):
    return -X.size * math.log(variance) / 2 - np.sum((Y - a - b * X) ** 2) / variance / 2


def test_a_regression_has_the_least_squares_estimates_and_covariance():
    fit = fpgen.maximize(regression, START)
    design = np.column_stack([np.ones(X.size), X])
    line, (squares,), *_ = np.linalg.lstsq(design, Y, rcond=None)
    variance = squares / X.size
    assert fit.converged and fit.process is None
    assert list(fit.params.values()) == pytest.approx([*line, variance], rel=1e-4)
    assert fit.covariance[:2, :2] == pytest.approx(
        variance * np.linalg.inv(design.T @ design), rel=1e-3
    )
    assert fit.stderr["variance"] == pytest.approx(variance * math.sqrt(2 / X.size), rel=1e-3)
    assert np.sqrt(np.diag(fit.covariance)).tolist() == list(fit.stderr.values())


def test_fixed_values_bounds_printing_and_pickling():
    fit = fpgen.maximize(regression, START, fixed={"a": 1}, bounds={"b": (None, 1.9)})
    assert fit.params["a"] == 1 and fit.params["b"] == 1.9
    assert fit.params["variance"] == pytest.approx(np.mean((Y - 1 - 1.9 * X) ** 2), rel=1e-4)
    assert np.isnan(fit.covariance).tolist() == [[True, True], [True, False]]
    assert "fixed" in repr(fit) and repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


def test_a_likelihood_with_no_maximum_warns():
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert not fpgen.maximize(lambda a: a, {"a": 1}).converged


@pytest.mark.parametrize(
    ("function", "start", "options", "message"),
    [
        (regression, {"a": 0, "b": 0}, {}, "missing a required argument: 'variance'"),
        (regression, [0, 0, 1], {}, "is not a dict"),
        (regression, START, {"bounds": {"c": (0, 1)}}, "bounds names c"),
        (regression, START, {"fixed": START}, "no parameter left"),
        (lambda a: a * X, {"a": 1}, {}, "Sum its terms"),
        (lambda a: np.log(a), {"a": -1}, {}, "is nan.*at its start"),
        (3.0, {"a": 1}, {}, "is not a function"),
    ],
)
def test_bad_input(function, start, options, message):
    with pytest.raises(fpgen.InputError, match=message):
        fpgen.maximize(function, start, **options)
