"""Two, three and four coordinates with coupled noise, on the series alone."""

import functools
import pickle

import numpy as np
import pytest
import sympy as sp
from bent_space import BentSpace
from scipy import integrate, linalg, stats

import fpgen
from fpgen.runtime.ratio.series import densities

START = np.array([0.3, -0.5, 1.0, 0.2])
bent = functools.cache(BentSpace)


@functools.cache
def lorenz():
    drift = ["a*(y - x)", "x*(r - z) - y", "x*y - b*z"]
    noise = [["s", 0, 0], [0, "s", 0], [0, 0, "s"]]
    return fpgen.build(fpgen.Diffusion(["x", "y", "z"], drift, noise))


@pytest.mark.parametrize(("size", "t", "tol"), [(3, 0.03, 1e-6), (3, 0.15, 1e-3), (4, 0.04, 1e-3)])
def test_the_density_of_a_bent_linear_model(size, t, tol):
    model, z0 = bent(size), START[:size]
    law = model.law(z0, t)
    z1 = law.rvs(12)
    found = model.solver(a=1, s=1).logpdf(model.bent(z0), model.bent(z1), t, tol=tol)
    np.testing.assert_allclose(found, law.logpdf(z1) - model.log_volume(z1), rtol=0, atol=tol)


def test_steps_too_long_for_one_series_are_split(monkeypatch):
    model, z0, t0, t = BentSpace(2, seasonal=True), START[:2], 1.0, 1.3
    values = {"a": 1, "s": 0.3, "w": 4}
    law = model.law(z0, t, t0, **values)
    z1 = law.rvs(8)
    steps = np.tile(model.bent(z0), (8, 1)), model.bent(z1), np.full(8, t0), np.full(8, t)
    found = densities.log_densities(model.solver(**values)._series, *steps, 1e-3)
    np.testing.assert_allclose(found, law.logpdf(z1) - model.log_volume(z1), rtol=0, atol=1e-3)
    monkeypatch.setattr(densities, "by_halves", lambda *_: np.nan)
    assert np.isnan(densities.log_densities(model.solver(**values)._series, *steps, 1e-3)).all()


@pytest.mark.parametrize(("size", "count"), [(3, 10_000), (4, 2_000)])
def test_the_paths_of_a_bent_linear_model(size, count):
    model, z0 = bent(size), START[:size]
    paths = model.solver(a=1, s=1).paths(model.bent(z0), [0, 0.03, 0.1], count, rng=0)
    law = model.law(z0, 0.1)
    normal = linalg.solve(np.linalg.cholesky(law.cov), (model.straight(paths[:, 2]) - law.mean).T)
    assert stats.kstest(normal, "norm", axis=1).pvalue.min() > 1e-3
    assert np.abs(np.cov(normal) - np.eye(size)).max() < 4.5 * np.sqrt(2 / count)


def test_the_density_of_lorenz_has_the_moments_that_its_generator_gives():
    x0, t, states = [-5, -7, 20], sp.Rational(1, 100), sp.symbols("x y z")
    x, y, z = (sp.Poly(state, *states) for state in states)
    drift = 10 * (y - x), x * (28 - z) - y, x * y - 3 * z

    def mean_of(f):
        """Dynkin's formula, as a series in t."""
        total = 0.0
        for k in range(1, 10):
            total += float(f(*x0))
            pairs = zip(drift, states, strict=True)
            f = sum(b * f.diff(u) + 2 * f.diff(u).diff(u) for b, u in pairs) * (t / k)
        return total

    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    scores = np.array(np.meshgrid(nodes, nodes, nodes)).reshape(3, -1).T
    weights = np.prod(np.meshgrid(weights, weights, weights), axis=0).ravel()
    mean = np.array([mean_of(f) for f in (x, y, z)])
    found = lorenz()(a=10, r=28, b=3, s=2).logpdf(x0, mean + 0.2 * scores, float(t), tol=1e-5)
    mass, offsets = weights * np.exp(found + (scores**2).sum(axis=1) / 2) * 0.2**3, 0.2 * scores.T
    exact = [[mean_of(f * g) for f in (x, y, z)] for g in (x, y, z)] - np.outer(mean, mean)
    assert [mass.sum(), *offsets @ mass] == pytest.approx([1, 0, 0, 0], abs=1e-5)
    assert (offsets * mass) @ offsets.T == pytest.approx(exact, abs=1e-5)


def test_a_step_too_long_for_the_series_is_refused():
    process, x0 = lorenz()(a=10, r=28, b=8 / 3, s=1), [-5.0, -7.0, 20.0]
    with pytest.raises(fpgen.AccuracyError, match="too long"):
        process.logpdf(x0, process.paths(x0, [0, 2], 1, rng=0)[0, 1], 2)


def test_lorenz_with_a_faint_noise_follows_its_ode():
    def flow(_, state):
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    times = np.linspace(0, 1, 6)
    exact = integrate.solve_ivp(flow, (0, 1), [1, 1, 1], t_eval=times, rtol=1e-11, atol=1e-12).y.T
    paths = lorenz()(a=10, r=28, b=8 / 3, s=1e-5).paths([1, 1, 1], times, 200, rng=0)
    assert (np.abs(paths.mean(axis=0) - exact) <= 4.5 * stats.sem(paths) + 1e-12).all()


def test_lorenz_is_recovered_from_its_own_path():
    truth, times = {"a": 10, "r": 28, "b": 8 / 3, "s": 2}, np.arange(401) / 100
    (data,) = lorenz().simulate([truth], [1, 1, 25], times, 1, rng=0)[0]
    fit = lorenz().fit(times, data, {"a": 9, "r": 26, "b": 3, "s": 3})
    assert fit.converged
    assert all(abs(fit.params[k] - truth[k]) < 3.5 * fit.stderr[k] for k in truth)
    assert fit.stderr["s"] == pytest.approx(fit.params["s"] / np.sqrt(6 * 400), rel=0.02)
    assert pickle.loads(pickle.dumps(fit)).process.loglik(times, data) == fit.loglik


def test_what_needs_a_whole_law_or_a_wall_says_so():
    with pytest.raises(fpgen.ModelError, match="paths"):
        lorenz()(a=10, r=28, b=3, s=1).transition([1, 1, 1], 0.1)
    walls = {"domain": [(0, None)] * 3, "boundary": [("absorbing", None)] * 3}
    killed = fpgen.Diffusion(["x", "y", "z"], [0, 0, 0], np.eye(3).tolist(), **walls)
    process = fpgen.build(killed)()
    with pytest.raises(fpgen.AccuracyError, match="no wall"):
        process.paths([0.1, 1, 1], [0, 1], 20, rng=0)
    assert process.logpdf([1, 1, 1], [1, -1, 1], 0.01) == -np.inf


def independent_cubics(count):
    names = [f"x{letter}" for letter in "abcdefghijk"[:count]]
    model = fpgen.Diffusion(names, [f"-{name}**3" for name in names], np.eye(count).tolist())
    return fpgen.build(model)()


def test_ten_coordinates_have_the_density_of_each_one_ten_times():
    one = fpgen.build(fpgen.Diffusion("x", "-x**3", 1))().transition(0.3, 1e-3).logpdf(0.32)
    found = independent_cubics(10).logpdf(np.full(10, 0.3), np.full(10, 0.32), 1e-3)
    assert found == pytest.approx(10 * one, abs=1e-3)


def test_more_coordinates_are_refused_for_their_number():
    process, state = independent_cubics(11), np.zeros(11)
    with pytest.raises(fpgen.ModelError, match="the limit is 10"):
        process.logpdf(state, state, 1e-3)
    with pytest.raises(fpgen.ModelError, match="the limit is 10"):
        process.paths(state, [0, 1e-3], 1)
