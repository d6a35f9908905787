"""Paths in the plane. Each path has its own start, so that no step is drawn from a solved law."""

import functools
import math

import numpy as np
import pytest
from plane_models import (
    assert_frequencies,
    cir_law,
    in_region,
    joint_cdf,
    linear,
    neutral_atoms,
    square_roots,
    walled_brownian,
)
from scipy import integrate, linalg, special, stats

import fpgen
from fpgen.generated.two_locus_wright_fisher import solver as two_locus

COUNT = 100_000
SHARES = np.array([0.02, 0.2, 0.5, 0.8, 0.98])


def starts_near(x0, count=COUNT):
    return x0 * (1 + 1e-9 * np.random.default_rng(0).random((count, 2)))


def test_a_rotating_step_from_many_starts():
    matrix = np.array([[-1, 2], [-2, -1]])
    process, exact = linear(matrix.tolist(), rho=0.6)
    x0 = np.random.default_rng(1).normal(size=(COUNT, 2))
    paths = process.paths(x0, [2, 2.3, 2.7], COUNT, rng=2)
    np.testing.assert_array_equal(paths[:, 0], x0)
    whitened = []
    for k, step in enumerate((0.3, 0.4)):
        residuals = paths[:, k + 1] - paths[:, k] @ linalg.expm(matrix * step).T
        whitened.append(linalg.solve(np.linalg.cholesky(exact([0, 0], step).cov), residuals.T))
        levels = stats.norm.ppf(SHARES)
        seen = joint_cdf(whitened[-1].T, levels, levels)
        assert_frequencies(seen, np.outer(SHARES, SHARES), COUNT, 1e-3)
    correlations = np.corrcoef(np.concatenate([*whitened, x0.T]))
    assert np.abs(correlations - np.eye(6)).max() < 5 / math.sqrt(COUNT)


def test_dense_brownian_paths_have_the_right_variation():
    process, _ = linear([[0, 0], [0, 0]], rho=0.9)
    steps = np.diff(process.paths([0, 0], np.linspace(0, 1, 1001), 200, rng=0), axis=1)
    variation = np.einsum("pti,ptj->ij", steps, steps) / 200
    np.testing.assert_allclose(variation, [[1, 0.9], [0.9, 1]], atol=0.015)


def test_neutral_loci_are_absorbed_at_kimuras_rate():
    paths = two_locus(h=0).paths(starts_near([0.1, 0.7]), [0, 0.4, 0.8], COUNT, rng=3)
    atoms = [dict(zip((0, 1), neutral_atoms(x0, 0.8), strict=True)) for x0 in (0.1, 0.7)]
    first, second = (each | {None: 1 - sum(each.values())} for each in atoms)
    exact = {(i, j): p * q for i, p in first.items() for j, q in second.items()}
    seen = np.array([in_region(paths[:, -1], walls).mean() for walls in exact])
    assert_frequencies(seen, list(exact.values()), COUNT, 1e-3)
    absorbed = np.isin(paths[:, 1], [0, 1])
    np.testing.assert_array_equal(paths[:, 2][absorbed], paths[:, 1][absorbed])


def test_selected_loci_match_the_solved_law():
    process, levels = two_locus(h=10), np.array([0, 0.5, 0.8, 0.95, 1 - 1e-12, 1])
    ends = process.paths(starts_near([0.4, 0.5]), [0, 0.15, 0.3], COUNT, rng=4)[:, -1]
    true = joint_cdf(process.transition([0.4, 0.5], 0.3).sample(10**6, rng=5), levels, levels)
    assert_frequencies(joint_cdf(ends, levels, levels), true, COUNT, 2e-3)


def test_a_singular_density_at_a_reflecting_wall():
    process = square_roots()(k=1, a=0.05, b=1, s=1, pull=0)
    ends = process.paths(starts_near([0.1, 0.5]), [0, 0.5], COUNT, rng=6)[:, -1]
    first, second = cir_law(1, 0.05, 1, 0.1, 0.5), cir_law(1, 1, 1, 0.5, 0.5)
    seen = joint_cdf(ends, first.ppf(SHARES), second.ppf(SHARES))
    assert_frequencies(seen, np.outer(SHARES, SHARES), COUNT, 1e-3)
    assert ends.min() > 0


def test_first_passage_between_the_times_is_not_missed():
    paths = walled_brownian()(m=1).paths(starts_near([0.1, 0.0]), [0, 0.01, 1], COUNT, rng=7)
    passed = stats.norm.cdf(0) + math.exp(2) * stats.norm.cdf(-2)
    assert_frequencies(np.mean(paths[:, -1, 1] == 1), passed, COUNT, 1e-3)
    assert paths[..., 0].min() >= 0 and paths[..., 1].max() <= 1


@pytest.mark.parametrize("count", [0, 1, 50])
def test_one_seed_gives_the_same_paths(count):
    first, second = (two_locus(h=3).paths([0.4, 0.5], [0, 0.1, 5], count, rng=8) for _ in range(2))
    assert first.shape == (count, 3, 2)
    np.testing.assert_array_equal(first, second)


@functools.cache
def _forced_solver():
    """x stays normal, whatever y does at its wall."""
    pulse = "exp(-(t - 7.3)^2/(2*w^2))/(w*sqrt(2*pi))"
    model = fpgen.Diffusion(
        ["x", "y"],
        [f"wave*cos(2*pi*t) + (push - pull*x)*{pulse}", 0],
        [["1 + ripple*cos(2*pi*t)", 0], [0, 1]],
        domain=[(None, None), (0, None)],
        boundary=[(None, None), ("reflecting", None)],
    )
    return fpgen.build(model)


def forced(**changes):
    return _forced_solver()(**{"wave": 0, "push": 0, "pull": 0, "ripple": 0, "w": 0.02} | changes)


def assert_normal(draws, mean, variance, tol=1e-3):
    seen = (draws[:, None] <= stats.norm.ppf(SHARES, mean, math.sqrt(variance))).mean(axis=0)
    assert_frequencies(seen, SHARES, len(draws), tol)


NEAR_AND_FAR = pytest.mark.parametrize("y0", [0.1, 100.0], ids=["near", "far"])


@pytest.mark.parametrize(
    ("y0", "changes", "t", "variance"),
    [(100, {"wave": 1}, 8, 8), (100, {"ripple": 0.5}, 8, 9), (0.1, {"wave": 0.2}, 12, 12)],
)
def test_a_cycle_in_step_with_the_substeps(y0, changes, t, variance):
    paths = forced(**changes).paths(starts_near([1.0, y0], 4000), [0, t], 4000, rng=9)
    assert_normal(paths[:, -1, 0], 1, variance)


@pytest.mark.parametrize("steps", [1, 100])
def test_a_brief_push(steps):
    times = np.linspace(0, 10, steps + 1) * 1.003
    paths = forced(push=5, w=0.002).paths(starts_near([1.0, 100], 2500), times, 2500, rng=10)
    assert_normal(paths[:, -1, 0], 6, times[-1])


@NEAR_AND_FAR
def test_a_pulse_that_acts_only_through_the_state(y0):
    def kept(t):
        return math.exp(-10 * special.ndtr((7.3 - t) / 0.02))

    variance = integrate.quad(kept, 0, 10, points=[7.2, 7.4])[0]
    paths = forced(pull=5).paths(starts_near([0.0, y0], 4000), [0, 10], 4000, rng=11)
    assert_normal(paths[:, -1, 0], 0, variance)


def test_a_measurement_is_not_reused_once_the_coefficients_have_grown():
    """The pull is smooth within each step, and at its peak a step lasts 20 relaxation times."""
    times = np.arange(0, 7.31, 0.05)
    paths = forced(pull=50, w=0.05).paths([0, 100], times, 1000, rng=12, tol=0.01)

    def kept(t):
        return math.exp(-100 * (0.5 - special.ndtr((t - 7.3) / 0.05)))

    assert_normal(paths[:, -1, 0], 0, integrate.quad(kept, 7.2, 7.3)[0], tol=0.01)


def test_a_step_drawn_from_its_law_sees_a_pulse():
    assert_normal(forced(push=5, w=0.001).paths([0, 100], [0, 10], 20_000, rng=13)[:, 1, 0], 5, 10)


def test_a_kink_off_the_axes_is_crossed():
    """Along u the law settles to exp(−2|u|), and across it to a normal one."""
    u, w = "(0.8*x + 0.6*y)", "(0.8*y - 0.6*x)"
    drift = [f"-0.8*sign({u}) + 0.6*{w}", f"-0.6*sign({u}) - 0.8*{w}"]
    process = fpgen.build(fpgen.Diffusion(["x", "y"], drift, [[1, 0], [0, 1]]))()
    generator, turn = np.random.default_rng(0), np.array([[0.8, 0.6], [-0.6, 0.8]])
    laws = stats.laplace(scale=0.5), stats.norm(scale=math.sqrt(0.5))
    x0 = np.column_stack([law.rvs(20_000, generator) for law in laws]) @ turn
    ends = process.paths(x0, [0, 0.5], len(x0), rng=14, tol=3e-3)[:, 1] @ turn.T
    seen = joint_cdf(ends, *(law.ppf(SHARES) for law in laws))
    assert_frequencies(seen, np.outer(SHARES, SHARES), len(x0), 3e-3)
