"""Paths from the short-step series, and from the exact steps of linear models."""

import math
from pathlib import Path

import numpy as np
import pytest
from closed_forms import cir_law
from scipy import linalg, stats

import fpgen
from fpgen.api import line_process
from fpgen.generated.cir import solver as cir
from fpgen.generated.two_locus_wright_fisher import solver as two_loci

SHARES = np.array([0.001, 0.02, 0.2, 0.5, 0.8, 0.98, 0.999])


def assert_uniform(ranks, tol):
    """By column, at each of the shares."""
    seen = (ranks[..., None] <= SHARES).mean(axis=0)
    assert (np.abs(seen - SHARES) < tol + 4.3 * np.sqrt(SHARES * (1 - SHARES) / len(ranks))).all()


def cir_ranks(paths, times, kappa, theta, sigma):
    return cir_law(paths[:, :-1], np.diff(times), kappa, theta, sigma).cdf(paths[:, 1:]).ravel()


def test_uneven_skewed_steps_have_their_laws():
    times = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.05, 300))
    paths = cir(kappa=3, theta=1, sigma=0.35).paths(1.0, times, 2000, rng=1)
    ranks = cir_ranks(paths, times, 3, 1, 0.35)
    assert_uniform(ranks, 1e-4)
    assert abs(stats.skew(stats.norm.ppf(ranks))) < 4 * math.sqrt(6 / ranks.size)
    assert abs(np.corrcoef(ranks[1:], ranks[:-1])[0, 1]) < 4 / math.sqrt(ranks.size)


def test_the_tables_take_over_where_a_path_nears_its_wall():
    times = np.linspace(0, 4, 201)
    paths = cir(kappa=1, theta=0.1, sigma=0.6).paths(1.5, times, 40, rng=2)
    assert paths.min() < 1e-3
    assert_uniform(cir_ranks(paths, times, 1, 0.1, 0.6), 1e-4)


def test_paths_that_all_near_a_wall_in_mid_step_share_one_table(monkeypatch):
    calls, draw_paths = [], line_process.draw_paths

    def counted(*arguments, **options):
        calls.append(arguments)
        return draw_paths(*arguments, **options)

    monkeypatch.setattr(line_process, "draw_paths", counted)
    paths = cir(kappa=3, theta=0.01, sigma=0.15).paths(1.0, [0, 1], 5000, rng=2)
    assert len(calls) == 1
    assert_uniform(cir_ranks(paths, [0, 1], 3, 0.01, 0.15), 1e-4)


def test_a_drift_that_starts_as_a_spike():
    process = fpgen.build(fpgen.Diffusion("x", "0.3*t^(-0.7)", 1))()
    assert process.logpdf(0, 0, 1) == pytest.approx(-1.418939, abs=1.5e-6)
    assert_uniform(stats.norm.cdf(process.paths(0, [0, 1], 10_000, rng=0)[:, 1], 1), 1e-4)


def test_substeps_end_on_a_jump_in_time():
    model = fpgen.Diffusion("x", "Piecewise((-x, t < 0.37), (2, True))", 1)
    ends = fpgen.build(model)().paths(1.0, [0, 0.5], 10_000, rng=3)[:, 1]
    law = stats.norm(math.exp(-0.37) + 0.26, math.sqrt(-math.expm1(-0.74) / 2 + 0.13))
    assert_uniform(law.cdf(ends), 1e-4)


@pytest.mark.parametrize(
    ("jacobian", "noise", "step"),
    [
        ([[-1, 0], [50, -100]], [[1, 0], [0, 1]], 0.25),
        ([[-1, 1], [-1, -1]], [[1, 0], [0, 1]], 125),
        ([[-0.1, 20], [-20, -0.1]], [[1, 0], [0, 0.3]], 0.25),
    ],
    ids=["stiff", "long steps", "fast rotation"],
)
def test_a_linear_model_has_its_normal_law_at_any_step(jacobian, noise, step):
    drift = [f"{a}*x + {b}*y" for a, b in jacobian]
    process = fpgen.build(fpgen.Diffusion(["x", "y"], drift, noise))()
    paths = process.paths([1, 0], step * np.arange(5), 100_000, rng=4)
    jacobian, noise = np.array(jacobian), np.array(noise)
    flow = linalg.expm(jacobian * step)
    settled = linalg.solve_continuous_lyapunov(jacobian, -noise @ noise.T)
    covariance = settled - flow @ settled @ flow.T
    residuals = (paths[:, 1:] - paths[:, :-1] @ flow.T).reshape(-1, 2)
    assert_uniform(stats.norm.cdf(linalg.solve(np.linalg.cholesky(covariance), residuals.T).T), 0)
    exact = stats.multivariate_normal(cov=covariance).logpdf(residuals[:4])
    np.testing.assert_allclose(process.logpdf(paths[0, :-1], paths[0, 1:], step), exact, atol=1e-9)


def test_a_stored_module_of_format_2_gives_the_same_short_steps():
    stored = fpgen.load(Path(__file__).parents[1] / "codegen" / "fixtures" / "format_2_two_loci.py")
    times = [0, 1e-3, 2e-3]
    old, new = (solver(h=9).paths([0.3, 0.8], times, 50, rng=0) for solver in (stored, two_loci))
    np.testing.assert_allclose(old, new, rtol=1e-9)
    old, new = (solver(h=9).loglik(times, new[0], tol=1e-8) for solver in (stored, two_loci))
    assert old == pytest.approx(new, abs=1e-8)


def test_a_seed_gives_the_same_paths_on_any_number_of_threads(monkeypatch):
    found = []
    for count in "12":
        monkeypatch.setenv("NUMBA_NUM_THREADS", count)
        found.append(cir(kappa=1, theta=1, sigma=0.3).paths(1.0, [0, 0.1, 0.3], 4000, rng=5))
    np.testing.assert_array_equal(*found)
