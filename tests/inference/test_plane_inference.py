"""Likelihoods, fits and simulations in two dimensions."""

import numpy as np
import pytest
from exact_likelihoods import ou_loglik, ou_series, ou_step
from scipy import optimize, stats

import fpgen
from fpgen.inference.triage import Triage

TIMES = np.array([0.0, 0.4, 0.7, 1.5, 1.8, 2.4])
STATES = np.column_stack(
    [ou_series(TIMES, 2.0, 1.0, 0.0, 1.0, seed=0), ou_series(TIMES, -1.0, 1.0, 0.0, 0.5, seed=1)]
)


@pytest.fixture(scope="module")
def pair():
    return fpgen.build(fpgen.Diffusion(["x", "y"], ["-k*x", "-k*y"], [[1, 0], [0, 0.5]]))


def exact(k, rows=slice(None)):
    times, (x, y) = TIMES[rows], STATES[rows].T
    return ou_loglik(times, x, k, 0, 1) + ou_loglik(times, y, k, 0, 0.5)


def test_a_row_with_a_missing_coordinate_is_a_gap(pair):
    states = STATES[:4].copy()
    states[2, 1] = np.nan
    assert pair(k=1).loglik(TIMES[:4], states) == pytest.approx(exact(1, [0, 1, 3]), abs=2e-3)


def test_a_start_given_apart(pair):
    found = pair(k=1).loglik(TIMES[1:3], STATES[1:3], x0=STATES[0], t0=0)
    assert found == pytest.approx(exact(1, [0, 1, 2]), abs=2e-3)


def test_fit(pair):
    best = optimize.minimize_scalar(lambda k: -exact(k, [0, 1]), (0.5, 2)).x
    left, middle, right = (exact(best + step, [0, 1]) for step in (-0.01, 0, 0.01))
    error = 0.01 / np.sqrt(2 * middle - left - right)
    fit = pair.fit(TIMES[:2], STATES[:2], {"k": 0.5})
    assert fit.converged
    assert fit.params["k"] == pytest.approx(best, abs=0.01 * error)
    assert fit.stderr["k"] == pytest.approx(error, rel=0.02)


def test_a_fit_solves_slow_steps_only_where_they_could_matter():
    """The last value stands for an outlier that only the slow solver can take."""
    values, triage, solved_at = np.append(np.linspace(-1, 1, 400), 6.0), Triage(), []

    def loglik(centre, scale):
        def quick(x0, x1, t, *, t0, tol):
            return np.where(x1 < 5, stats.norm.logpdf(x1, centre, scale), np.nan)

        def slow(x0, x1, t, *, t0, tol):
            solved_at.append(scale)
            return stats.norm.logpdf(x1, centre, scale)

        return triage.around(quick, slow)(values, values, values, t0=values, tol=1e-3).sum()

    fit = fpgen.maximize(loglik, {"centre": 0.5, "scale": 1.0})
    assert fit.params == pytest.approx({"centre": values.mean(), "scale": values.std()}, abs=1e-4)
    assert fit.stderr["centre"] == pytest.approx(values.std() / values.size**0.5, rel=1e-3)
    assert loglik(0.0, 0.1) < fit.loglik - 10 and 0.1 not in solved_at


def test_simulate(pair):
    paths = pair.simulate([{"k": 0.5}, {"k": 2}], [2, -1], [0, 0.5], 20_000, rng=0)
    assert paths.shape == (2, 20_000, 2, 2)
    for k, ends in zip([0.5, 2], paths[:, :, -1], strict=True):
        decay, sd = ou_step(0.5, k, 1.0)
        assert stats.kstest(ends[:, 0], "norm", (2 * decay, sd)).pvalue > 1e-3
        assert stats.kstest(ends[:, 1], "norm", (-decay, sd / 2)).pvalue > 1e-3


def test_bad_data(pair):
    with pytest.raises(fpgen.InputError, match=r"need the shape \(6, 2\)"):
        pair(k=1).loglik(TIMES, STATES.T)
    with pytest.raises(fpgen.InputError, match="one state"):
        pair(k=1).loglik(TIMES, fpgen.Gaussian(STATES[:, 0], 0.1), x0=0)
