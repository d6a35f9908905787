"""Transition laws in the plane, against closed forms and spectral expansions."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from plane_models import (
    GENETIC_NOISE,
    UNIT_SQUARE,
    assert_frequencies,
    cir_law,
    joint_cdf,
    linear,
    square_roots,
    walled_brownian,
)
from scipy import integrate, special, stats

import fpgen
from fpgen.generated.two_locus_wright_fisher import solver as two_locus

CASES = json.loads((Path(__file__).parents[1] / "runtime" / "cases.json").read_text())
PLANE = {case["name"]: case for case in CASES if case["group"] == "plane"}


def ring(law, radius):
    """Points at one Mahalanobis distance from a normal law's mean."""
    angles = np.linspace(0, 2 * np.pi, 40)
    circle = radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return law.mean + circle @ np.linalg.cholesky(law.cov).T


@pytest.mark.parametrize(
    ("name", "tol"), [*((name, 1e-3) for name in PLANE), ("two_locus_wf_h_10", 1e-4)]
)
def test_reference_law(name, tol):
    case = PLANE[name]
    fields = {key: case[key] for key in ("state", "drift", "diffusion", "domain", "boundary")}
    solver = two_locus if "two_locus" in name else fpgen.build(fpgen.Diffusion(**fields))
    law = solver(**case["params"]).transition(case["x0"], case["t"], tol=tol)
    assert np.abs(law.logpdf(case["points"]) - case["logpdf"]).max() <= law.error <= tol
    widths = np.sqrt(np.diag(case["cov"]))
    np.testing.assert_allclose(law.mean(), case["mean"], atol=tol * widths.min())
    np.testing.assert_allclose(law.covariance(), case["cov"], atol=tol * widths.prod())
    assert law.absorbed == pytest.approx(1 - case.get("interior_mass", 1), abs=tol / 10)
    draws = law.sample(200_000, rng=0)
    np.testing.assert_array_less(np.abs(draws.mean(0) - case["mean"]), 5 * widths / math.sqrt(2e5))


@pytest.mark.parametrize(
    ("matrix", "rho", "x0", "t"),
    [
        pytest.param([[-1, 2], [-3, -1]], 0.4, [1, 1], 1e-7, id="very short"),
        pytest.param([[-1, 1], [-1, -1]], 0.0, [1, 0], 1e5, id="very long"),
        pytest.param([[-1, 0], [1, -1]], 0.8, [0, 0], 1e9, id="long settled"),
        pytest.param([[0.5, 1], [0, -2]], 0.0, [1, 1], 1, id="unstable"),
        pytest.param([[-1, 0], [0, -1.5]], -0.99, [1, 0], 0.5, id="almost degenerate"),
    ],
)
def test_linear_law_has_relative_accuracy_out_to_its_rim(matrix, rho, x0, t):
    process, exact = linear(matrix, rho)
    normal = exact(x0, t)
    points = np.concatenate([ring(normal, radius) for radius in (0.5, 3, 4.3)])
    np.testing.assert_allclose(
        process.transition(x0, t).logpdf(points), normal.logpdf(points), atol=1e-3
    )


def test_a_law_that_drifts_hundreds_of_its_widths():
    model = fpgen.Diffusion(["x", "y"], [1, "-y"], [[0.002, 0], [0, "t"]])
    variance = 0.25 - 0.25 * math.exp(-2)
    normal = stats.multivariate_normal([1, 0], [0.002**2, variance])
    law, points = fpgen.build(model)().transition([0, 0], 1), ring(normal, 4)
    np.testing.assert_allclose(law.logpdf(points), normal.logpdf(points), atol=1e-3)


def test_strong_correlation_and_its_tails():
    process, exact = linear([[0, 0], [0, 0]], rho=0.9)
    law, normal = process.transition([0, 0], 1), exact([0, 0], 1)
    np.testing.assert_allclose(law.logpdf([[1, 1], [1, -1]]), [-1.533827, -11.007511], atol=1e-3)
    points = np.concatenate([ring(normal, radius) for radius in (6, 14.9)])
    np.testing.assert_allclose(law.logpdf(points), normal.logpdf(points), rtol=1e-3)
    assert np.isfinite(law.logpdf([[1e3, -1e3], [1e100, 0]])).all()


def test_pdf_on_a_grid_that_reaches_beyond_the_solved_tails():
    process, exact = linear([[-1, 1], [-1, -1]], rho=0.3)
    points = np.stack(np.meshgrid(*[np.linspace(-6, 6, 101)] * 2), axis=-1)
    found, true = process.transition([1, 0], 1).pdf(points), exact([1, 0], 1).pdf(points)
    np.testing.assert_allclose(found, true, rtol=1e-3, atol=1e-10)
    np.testing.assert_allclose(np.log(found), np.log(true), rtol=0.01, atol=1e-3)


def test_a_narrow_feature_of_the_drift_is_not_missed():
    """It is far narrower than the gaps between the nodes that a normal law needs."""
    drift = ["-x + 0.5*exp(-(x - 1)^2/0.005)", "-y"]
    law = fpgen.build(fpgen.Diffusion(["x", "y"], drift, [[1, 0], [0, 1]]))().transition([0, 0], 15)

    def unscaled(x):
        return np.exp(-x * x + math.sqrt(0.005 * math.pi) / 2 * special.erf((x - 1) / 0.005**0.5))

    x, total = np.array([-1, 0.9, 1.1, 2]), integrate.quad(unscaled, -9, 9, points=[1])[0]
    exact = unscaled(x) / total * stats.norm(0, 0.5**0.5).pdf(0.3)
    np.testing.assert_allclose(law.pdf(np.stack([x, 0 * x + 0.3], axis=1)), exact, rtol=1e-3)


def test_a_short_pulse_in_the_drift_is_not_missed():
    drift = ["20*exp(-(t - 0.6)^2/0.0001)", 0]
    law = fpgen.build(fpgen.Diffusion(["x", "y"], drift, [[1, 0], [0, 1]]))().transition([0, 0], 1)
    normal = stats.multivariate_normal([0.2 * math.sqrt(math.pi), 0])
    points = ring(normal, 4)
    np.testing.assert_allclose(law.logpdf(points), normal.logpdf(points), atol=1e-3)


def test_samples_follow_the_joint_cdf():
    process, exact = linear([[-1, 1], [-1, -1]], rho=-0.7)
    law, normal = process.transition([1, 0], 0.5), exact([1, 0], 0.5)
    levels = normal.mean[:, None] + np.sqrt(np.diag(normal.cov))[:, None] * [-3, -1, 0, 0.5, 2]
    true = normal.cdf(np.stack(np.meshgrid(*levels, indexing="ij"), axis=-1)).clip(0, 1)
    assert_frequencies(joint_cdf(law.sample(10**6, rng=1), *levels), true, 10**6, 5e-5)
    assert 0.7 < law.acceptance < 1


@pytest.mark.parametrize(
    ("k", "a", "b", "s", "x0", "t"),
    [
        pytest.param(0.1, 0.1, 3.0, 0.5, [0.1, 0.2], 5, id="piled against a wall"),
        pytest.param(2.0, 0.02, 1.0, 0.3, [0.0, 0.0], 0.3, id="from the corner"),
    ],
)
def test_reflecting_and_entrance_walls(k, a, b, s, x0, t):
    process = square_roots()(k=k, a=a, b=b, s=s, pull=0)
    assert [lower for lower, _ in process.walls] == ["reflecting", "entrance"]
    law, parts = (
        process.transition(x0, t),
        [cir_law(k, m, s, x, t) for m, x in zip((a, b), x0, strict=True)],
    )
    shares = np.array([1e-3, 0.05, 0.4, 0.9, 0.998])
    first, second = (part.ppf(shares) for part in parts)
    points = np.stack(np.meshgrid(first, second, indexing="ij"), axis=-1)
    exact = parts[0].logpdf(first)[:, None] + parts[1].logpdf(second)
    np.testing.assert_allclose(law.logpdf(points), exact, atol=1e-3)
    seen = joint_cdf(law.sample(400_000, rng=2), first, second)
    assert_frequencies(seen, np.outer(shares, shares), 400_000, 1e-5)
    assert law.absorbed == 0
    assert law.logpdf([[0, second[2]], [first[2], 0]]).tolist() == [math.inf, -math.inf]


def test_push_from_a_wall_that_depends_on_the_other_coordinate():
    """The process is affine, so Riccati's equations give its Laplace transform."""
    process = square_roots()(k=1, a=0.02, b=1, s=1, pull=0.1)
    law = process.transition([0.5, 1], 1)
    np.testing.assert_allclose(law.mean(), [0.12 + 0.38 / math.e, 1], atol=1e-4)
    starts = [0.5, 1] + 1e-9 * np.random.default_rng(0).random((100_000, 2))
    samples = law.sample(10**6, rng=1), process.paths(starts, [0, 1], len(starts), rng=2)[:, -1]

    def riccati(_, exponents):
        u, v, _ = exponents
        return [-u - u * u / 2, 0.1 * u - v - v * v / 2, 0.02 * u + v]

    for rates in ([1.0, 0.0], [1e3, 2.0], [1e8, 1.0]):
        exponents = integrate.solve_ivp(riccati, (0, 1), [*rates, 0], rtol=1e-9).y[:, -1]
        for draws, tol in zip(samples, (1e-4, 1e-3), strict=True):
            values = np.exp(-draws @ rates)
            gap = values.mean() - math.exp(-exponents @ [0.5, 1, 1])
            assert abs(gap) < 5 * stats.sem(values) + tol


def test_mutation_in_a_population_that_shrinks():
    """The power of the density at each wall changes in time. The 1-D solver gives the factors."""
    drift, noise = ["0.01*(1 - 2*x)", "0.1*(1 - 2*y)"], "sqrt({0}*(1 - {0})*(1 + t))"
    matrix = [[noise.format("x"), 0], [0, noise.format("y")]]
    law = fpgen.build(fpgen.Diffusion(["x", "y"], drift, matrix, domain=UNIT_SQUARE))().transition(
        [0.5, 0.1], 1
    )
    alone = fpgen.build(fpgen.Diffusion("x", "m*(1 - 2*x)", noise.format("x"), domain=(0, 1)))
    first, second = alone(m=0.01).transition(0.5, 1), alone(m=0.1).transition(0.1, 1)
    levels = np.array([1e-30, 1e-8, 0.01, 0.6, 1 - 1e-8])
    points = np.stack(np.meshgrid(levels, levels, indexing="ij"), axis=-1)
    exact = first.logpdf(levels)[:, None] + second.logpdf(levels)
    np.testing.assert_allclose(law.logpdf(points), exact, atol=1e-3)
    true = np.outer(first.cdf(levels), second.cdf(levels))
    assert_frequencies(joint_cdf(law.sample(400_000, rng=0), levels, levels), true, 400_000, 1e-4)


def test_brownian_motion_between_walls_by_images():
    law = walled_brownian()(m=0).transition([0.1, 0], 0.25)
    x, y = np.array([0, 0.3, 1.2]), np.array([0.99, -1, 0.2])
    step = stats.norm(0, 0.5)
    exact = (step.pdf(x - 0.1) + step.pdf(x + 0.1)) * (step.pdf(y) - step.pdf(2 - y))
    np.testing.assert_allclose(law.pdf(np.stack([x, y], axis=1)), exact, rtol=1e-3)
    assert law.regions == pytest.approx(
        {(None, None): 1 - 2 * step.sf(1), (None, 1.0): 2 * step.sf(1)}, abs=1e-5
    )


def test_mutation_and_selection_reach_wrights_stationary_law():
    drift = ["4*x*(1 - x)*y + (0.3*(1 - x) - 0.6*x)/2", "4*y*(1 - y)*x + (1.5*(1 - y) - 0.8*y)/2"]
    model = fpgen.Diffusion(["x", "y"], drift, GENETIC_NOISE, domain=UNIT_SQUARE)
    law = fpgen.build(model)().transition([0.4, 0.5], 60)
    first, second = stats.beta(0.3, 0.6), stats.beta(1.5, 0.8)
    total = integrate.quad(lambda y: second.pdf(y) * special.hyp1f1(0.3, 0.9, 8 * y), 0, 1)[0]
    x, y = np.array([1e-6, 0.5, 0.9, 1 - 1e-9]), np.array([0.7, 0.5, 1 - 1e-6, 0.95])
    exact = 8 * x * y + first.logpdf(x) + second.logpdf(y) - math.log(total)
    np.testing.assert_allclose(law.logpdf(np.stack([x, y], axis=1)), exact, atol=1e-3)


def test_an_oscillator_settles_on_its_ring():
    drift = ["x*(1 - x^2 - y^2) - 2*y", "y*(1 - x^2 - y^2) + 2*x"]
    model = fpgen.Diffusion(["x", "y"], drift, [[0.5, 0], [0, 0.5]])
    points = np.array([[0, 0], [0.6, -0.8], [-1.6, 0.3]])
    # The squared radius is normal, cut off at zero.
    squared = stats.truncnorm(-2, np.inf, loc=1, scale=0.5)
    exact = squared.logpdf((points**2).sum(axis=1)) - math.log(math.pi)
    law = fpgen.build(model)().transition([0.5, 0], 200)
    np.testing.assert_allclose(law.logpdf(points), exact, atol=1e-3)


def test_time_dependent_coefficients_and_a_jump_in_time():
    drift = ["sin(t)", "Piecewise((3, t < 1.2), (-2, True))"]
    process = fpgen.build(fpgen.Diffusion(["x", "y"], drift, [[1, 0], [0, "t"]]))()
    normal = stats.multivariate_normal([0.469565, 0.0], [0.5, (1.5**3 - 1) / 3])
    points = ring(normal, 3)
    law = process.transition([0, 0], 1.5, t0=1)
    np.testing.assert_allclose(law.logpdf(points), normal.logpdf(points), atol=1e-3)
    draws = process.paths([0, 0], [1, 1.1, 1.5], 15_000, rng=0)[:, -1]
    np.testing.assert_allclose(draws.mean(0), normal.mean, atol=0.035)
    np.testing.assert_allclose(draws.var(0), np.diag(normal.cov), rtol=0.06)


def test_correlated_geometric_motions_and_a_kink():
    noise = [["x/2", 0], ["0.6*y", "0.8*y"]]
    model = fpgen.Diffusion(["x", "y"], ["x/8", "y/2"], noise, domain=[(0, None)] * 2)
    law = fpgen.build(model)().transition([1, 1], 2)
    normal = stats.multivariate_normal([0, 0], [[0.5, 0.6], [0.6, 2]])
    logs = ring(normal, 4)
    np.testing.assert_allclose(
        law.logpdf(np.exp(logs)), normal.logpdf(logs) - logs.sum(1), atol=1e-3
    )
    np.testing.assert_allclose(law.mean(), np.exp([0.25, 1]), rtol=1e-3)

    kinked = fpgen.Diffusion(["x", "y"], ["-sign(x)", "-y"], [[1, 0], [0, 1]])
    points = np.array([[0, 0], [0.01, 1], [-3, -0.5]])
    exact = -2 * np.abs(points[:, 0]) + stats.norm(0, 0.5**0.5).logpdf(points[:, 1])
    law = fpgen.build(kinked)().transition([0.5, 0], 100)
    np.testing.assert_allclose(law.logpdf(points), exact, atol=1e-3)


def test_log_densities_broadcast():
    process, exact = linear([[-1, 1], [-1, -1]])
    x0 = np.array([[1, 0], [1, 0], [0.2, 0.1], [np.nan, 0]])
    x1 = np.array([[0, 0], [0.5, -1], [0.25, 0.05], [0, 0]])
    t = np.array([1.5, 1.5, 0.51, 1])
    expected = [exact(x0[k], t[k] - 0.5).logpdf(x1[k]) for k in range(3)]
    np.testing.assert_allclose(process.logpdf(x0, x1, t, t0=0.5), [*expected, np.nan], atol=1e-3)


def test_ratio_and_rejection_from_the_proposal():
    process, exact = linear([[-1, 0], [0, -1]], rho=0.5)
    law, normal = process.transition([0.5, 0], 1), exact([0.5, 0], 1)
    brownian, points = stats.multivariate_normal([0.5, 0], [[1, 0.5], [0.5, 1]]), ring(normal, 2)
    np.testing.assert_allclose(law.ratio(points), normal.pdf(points) / brownian.pdf(points), 1e-3)
    draws = law.sample(30_000, rng=3, method="proposal")
    levels = np.array([[-0.5, 0.2, 1.0]] * 2)
    true = normal.cdf(np.stack(np.meshgrid(*levels, indexing="ij"), axis=-1))
    assert_frequencies(joint_cdf(draws, *levels), true, 30_000, 1e-4)


def test_everything_pickles_and_seeds_repeat(monkeypatch):
    process = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(two_locus))(h=1)))
    law = process.transition([0.4, 0.5], 0.3)
    assert isinstance(process, fpgen.Process) and isinstance(law, fpgen.Law)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    draws = law.sample(300_000, rng=5)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(law)).sample(300_000, rng=5), draws)
    assert law.sample((2, 3)).shape == (2, 3, 2) and law.sample(0).shape == (0, 2)
    assert law.rvs().shape == (2,) and law.logpdf(np.empty((0, 2))).shape == (0,)
    np.testing.assert_array_equal(law.pdf([[1.5, 0.5], [np.nan, 0.5]]), [0, np.nan])


def test_a_brief_smooth_pulse_is_not_stepped_over():
    pulse = "5*exp(-(t - 7.3)^2/(2*w^2))/(w*sqrt(2*pi))"
    solver = fpgen.build(fpgen.Diffusion(["x", "y"], [pulse, 0], [[1, 0], [0, 1]]))
    assert solver(w=0.001).transition([0, 0], 10).mean() == pytest.approx([5, 0], abs=3e-3)
