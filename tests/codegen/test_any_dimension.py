"""Modules for any noise and any number of coordinates, and for inputs from a table."""

import pickle

import numpy as np
import pytest
import sympy as sp
from kernel_calls import flux_form
from scipy import stats

import fpgen
from fpgen import Diffusion, ModelError

x, t = sp.symbols("x t")
LEVELS = np.random.default_rng(0).normal(size=365)


def test_three_coordinates_with_two_noises(tmp_path):
    noise = [["k*y", 0], [1, "sin(t)"], ["x*z", 2]]
    model = Diffusion(["x", "y", "z"], ["-abs(y)", "x*z", "sign(t - 1)"], noise)
    solver = fpgen.load(fpgen.generate(model, tmp_path / "three.py"))
    kernels = pickle.loads(pickle.dumps(solver))._kernels
    values = np.array(kernels.evaluate("drift_and_covariance", 2, -3, 5, 0.5, [7]))
    sigma = np.array([[-21, 0], [1, np.sin(0.5)], [10, 2]])
    np.testing.assert_allclose(values, [-3, 10, -1, *(sigma @ sigma.T).flat])
    assert np.abs(kernels.evaluate("state_switches", 2, -3, 5, 0.5, [7])) == [3]
    assert np.abs(kernels.evaluate("time_switches", 0.25, [7])) == [0.75]
    assert (kernels.states, kernels.time_dependent) == (("x", "y", "z"), True)
    with pytest.raises(ModelError, match="paths"):
        solver(k=7).transition([0, 1, 0], 1)


def test_the_frozen_proposal_starts_at_any_time():
    noise = [["(1 + t)*sqrt(v)", 0], ["-0.6*sqrt(v)", "0.8*sqrt(v)"]]
    model = Diffusion(["x", "v"], [0, "1 - v"], noise, domain=[None, (0, None)])
    (found,) = fpgen.build(model)._kernels.evaluate("proposal_log_density", 1, 2, 0, 3, 1.5, 1, [])
    frozen = stats.multivariate_normal([0, 3], 0.5 * 3 * np.array([[4, -1.2], [-1.2, 1]]))
    assert found == pytest.approx(frozen.logpdf([1, 2]))


def test_a_law_with_no_density_is_refused_when_it_is_asked_for():
    process = fpgen.build(Diffusion(["x", "y"], ["-x", "-y"], [[1], [2]]))()
    with pytest.raises(ModelError, match="no density"):
        process.transition([0, 0], 1)


def test_two_noises_on_the_line():
    law = fpgen.build(Diffusion("x", 0, [[3, "s"]]))(s=-4).transition(0, 1)
    assert law.logpdf(2) == pytest.approx(stats.norm.logpdf(2, scale=5), abs=1e-6)


def test_a_declared_proposal_needs_a_density_to_be_built():
    coasting = Diffusion(["x", "v"], ["v", 0], [[0], [1]])
    with pytest.raises(ModelError, match="density="):
        fpgen.build(coasting, coasting)


def test_a_year_of_daily_inputs():
    days = sp.Piecewise(*((level, t < k + 1) for k, level in enumerate(LEVELS)), (0, True))
    model = Diffusion(x, (days - x) / 100, 0.1)
    assert pickle.loads(pickle.dumps(model)) == model
    assert model.drift.xreplace({t: 200, x: 0}) == pytest.approx(LEVELS[200] / 100)
    mean = LEVELS @ np.diff(np.exp((np.arange(366) - 365) / 100))
    assert fpgen.build(model)().transition(0, 365).mean() == pytest.approx(mean, abs=2e-6)


@pytest.mark.parametrize(
    "piece",
    [
        lambda k: (LEVELS[k] * x * (1 - x), t <= k),
        lambda k: (x * (LEVELS[k] + (t - k) * LEVELS[k + 1]), (t >= k) & (t < k + 1)),
        lambda k: (sp.sqrt(1 + x**2) / sp.sqrt(k + 1), t < k),
        lambda k: (LEVELS[k] - x, x > 10 - k),
        lambda k: (LEVELS[k], sp.Mod(t, 11) < k / 2),
    ],
    ids=["closed above", "lines with gaps", "irrational", "in the state", "periodic"],
)
def test_a_table_keeps_the_values_of_its_pieces(piece):
    drift = sp.Piecewise(*map(piece, range(20)))
    model = Diffusion(x, drift, 1)
    assert not any(f.has(sp.Piecewise) for f in model._declaration.drift)
    kernels = fpgen.build(model)._kernels
    for now in (-1, 0, 3, 3.5, 19, 19.5, 20):
        expected, shown = (float(f.subs({t: now, x: now - 8})) for f in (drift, model.drift))
        found = flux_form(kernels, now - 8.0, t=now)[0, 0]
        np.testing.assert_allclose([found, shown], expected, rtol=1e-12)
