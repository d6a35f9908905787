"""Log densities from the short-step series, and the steps that it must leave to a solver."""

import math
from pathlib import Path

import numpy as np
import pytest
from closed_forms import cir_logpdf
from scipy import integrate, special, stats

import fpgen
from fpgen.generated.cir import solver as cir
from fpgen.generated.wright_fisher import solver as wright_fisher
from fpgen.runtime.ratio.series.densities import log_densities

OFFSETS = np.array([-4.0, -1.5, 0.0, 0.7, 3.0])


def by_series(process, x0, x1, t, t0=0.0, tol=1e-6):
    """NaN where the series declines."""
    return log_densities(process._series, *np.broadcast_arrays(x0, x1, t0, t), tol)


def on_the_line(drift, noise, **options):
    return fpgen.build(fpgen.Diffusion("x", drift, noise, **options))()


@pytest.mark.parametrize("tol", [1e-4, 1e-6, 1e-8])
def test_uneven_steps_are_within_tol_or_declined(tol):
    generator = np.random.default_rng(0)
    x0, t = np.exp(generator.uniform([-7, -7], [-1, 1], (5000, 2))).T
    x1 = x0 * np.exp(0.15 * np.sqrt(t / x0).clip(max=3) * generator.uniform(-4, 4, t.size))
    found = by_series(cir(kappa=0.5, theta=0.06, sigma=0.15), x0, x1, t, tol=tol)
    exact, taken = cir_logpdf(x1, x0, t, 0.5, 0.06, 0.15), ~np.isnan(found)
    assert taken[0.15**2 * t / x0 < 0.005][t[0.15**2 * t / x0 < 0.005] < 0.5].all()
    assert not taken.all()
    assert np.abs(found - exact)[taken].max() < tol


@pytest.mark.parametrize(
    "drift",
    [
        "tanh(x) - sinh(x)/3 + cos(2*x)",
        "atan(x) + asinh(x) - erf(x) + erfc(2*x)",
        "asin(x/9) + acos(x/8) + atanh(x/7) + tan(x/6)",
        "log(2 + x^2) - (1 + x^2)^0.3 + 2^(-x^2) + acosh(3 + x^2)",
        "Max(x, -3) - Abs(x + 4) + sign(x - 5) + floor(x/9 + 0.5) + ceiling(x/7 + 0.5)",
        "Piecewise((x^2, (x > -2) & (x <= 3)), (1, True))",
    ],
)
def test_every_function_has_the_solvers_density(drift):
    process = on_the_line(drift, "1 + sin(x)/5", domain=(-5, 6), boundary=("reflecting",) * 2)
    x1 = 0.3 + 0.1 * OFFSETS
    solved = process.transition(0.3, 0.01, tol=1e-8).logpdf(x1)
    np.testing.assert_allclose(
        by_series(process, 0.3, x1, 0.01, tol=1e-8), solved, rtol=0, atol=2e-8
    )


@pytest.mark.parametrize(
    ("drift", "x0", "t"),
    [
        ("-x^3", 0.0, 0.3),  # only every fourth order is there
        ("-x^15", 0.0, 0.2),  # the first orders all vanish
        ("-(x/0.3)^25/50", 0.0, 0.02),  # and it is still flat where the error is taken
        ("sin(10*x)^30/25", 0.0, 0.005),
        ("-sign(x)", 0.2, 0.02),
        ("30*exp(-((x - 0.2)/0.005)^2)", 0.0, 0.02),
        ("1/(1 + ((x - 0.2)/1e-3)^2)", 0.0, 0.02),
        ("tanh(200*(x - 0.2))", 0.0, 0.02),
    ],
)
def test_what_the_first_terms_cannot_see_does_not_pass(drift, x0, t):
    process = on_the_line(drift, 1, domain=(None, None))
    x1 = x0 + math.sqrt(t) * OFFSETS[1:] * 0.7
    solved = process.transition(x0, t, tol=1e-7).logpdf(x1)
    np.testing.assert_allclose(process.logpdf(x0, x1, t), solved, rtol=0, atol=1.1e-6)


@pytest.mark.parametrize(
    ("drift", "shift"),
    [
        ("cos(3*t)/100", math.sin(3) / 300),  # every other power of t vanishes
        ("t^9", 0.1),
        ("exp(-((t - 0.6)/0.003)^2)", 0.003 * math.sqrt(math.pi)),
        ("Piecewise((0, t < 0.9), (1, True))", 0.1),
        ("0.3*t^(-0.7)", 1.0),
    ],
)
def test_a_drift_in_time_alone_shifts_the_law(drift, shift):
    found = on_the_line(drift, 1).logpdf(0, OFFSETS, 1)
    np.testing.assert_allclose(found, stats.norm.logpdf(OFFSETS, shift), rtol=0, atol=1e-6)


@pytest.mark.parametrize("pieces", [4, 40])
def test_steps_may_begin_and_end_on_jumps(pieces):
    levels = np.sin(np.arange(pieces)).round(3)
    branches = ", ".join(f"({level}, t < {k + 1})" for k, level in enumerate(levels))
    process, t0 = on_the_line(f"Piecewise({branches}, (0, True))", 1), np.arange(pieces + 0.0)
    found = by_series(process, 0.0, 0.5, t0 + 1, t0)
    np.testing.assert_allclose(found, stats.norm.logpdf(0.5, levels), rtol=0, atol=1e-9)


@pytest.mark.parametrize(("wall", "sign"), [("reflecting", 1), ("absorbing", -1)])
def test_a_step_feels_its_wall(wall, sign):
    process = on_the_line(0, 1, domain=(None, 0), boundary=(None, wall))
    x0, x1 = np.meshgrid(-np.arange(1.0, 9), -np.arange(0.25, 9))
    exact = np.log(stats.norm.pdf(x1 - x0) + sign * stats.norm.pdf(x1 + x0))
    near = np.abs(x1 - x0) < 4.5
    np.testing.assert_allclose(process.logpdf(x0, x1, 1)[near], exact[near], rtol=0, atol=1e-6)


def test_a_noise_that_grows_towards_a_wall_brings_it_nearer():
    """x² is reflected Brownian motion, which is half as many deviations from 0 as x seems to be."""
    process = on_the_line("-1/(8*x^3)", "1/(2*x)", domain=(0, None), boundary=("reflecting", None))
    x1, t = np.array([0.8, 0.9, 1.0, 1.1]), np.array([[0.05], [0.1], [0.15], [0.2]])
    exact = np.log(2 * x1 * stats.foldnorm.pdf(x1**2, t**-0.5, scale=t**0.5))
    np.testing.assert_allclose(process.logpdf(1, x1, t), exact, rtol=0, atol=1e-6)


def test_the_likelihood_is_smooth_where_steps_change_their_order_and_scheme():
    """`fit` takes its differences on the assumption of errors far below `tol` for each step."""
    times = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.3, 200))
    (x,) = cir(kappa=1, theta=1, sigma=0.6).paths(1.0, times, 1, rng=0)
    errors, declined = [], set()
    for sigma in np.linspace(0.5, 0.8, 7):
        process = cir(kappa=1, theta=1, sigma=sigma)
        exact = cir_logpdf(x[1:], x[:-1], np.diff(times), 1, 1, sigma).sum()
        errors.append(process.loglik(times, x) - exact)
        declined.add(np.isnan(by_series(process, x[:-1], x[1:], np.diff(times))).sum())
    assert len(declined) > 2
    assert np.abs(np.diff(errors)).max() < 0.01 * 1e-6 * times.size


def test_a_stored_module_of_format_1_has_no_series_and_the_same_density():
    folder = Path(__file__).parents[1] / "codegen" / "fixtures"
    stored, x1 = fpgen.load(folder / "format_1_wright_fisher.py")(gamma=2), 0.3 + 0.01 * OFFSETS
    assert stored._series is None
    found = by_series(wright_fisher(gamma=2), 0.3, x1, 5e-4, tol=1e-8)
    np.testing.assert_allclose(stored.logpdf(0.3, x1, 5e-4), found, rtol=0, atol=1e-6)


def test_a_weak_noise_follows_the_flow():
    """x² is an OU process, whose step spans a thousand of its own deviations."""
    process = on_the_line(
        "-x/2 - 1e-8/(8*x^3)", "1e-4/(2*x)", domain=(0.1, 9), boundary=("absorbing",) * 2
    )
    law = stats.norm(4 * math.exp(-0.1), 1e-4 * math.sqrt(-math.expm1(-0.2) / 2))
    x1 = np.sqrt(law.mean() + law.std() * OFFSETS)
    exact = law.logpdf(x1**2) + np.log(2 * x1)
    np.testing.assert_allclose(by_series(process, 2.0, x1, 0.1), exact, rtol=0, atol=1e-6)


def test_a_model_with_a_special_function_goes_to_the_solver():
    process = on_the_line("-x + loggamma(3 + t)", 1)
    shift = integrate.quad(lambda s: math.exp(s - 0.1) * special.gammaln(3 + s), 0, 0.1)[0]
    exact = stats.norm.logpdf(0.2, shift, math.sqrt(-math.expm1(-0.2) / 2))
    assert process._series is None
    assert process.logpdf(0, 0.2, 0.1) == pytest.approx(exact, abs=1e-6)


def test_the_density_comes_from_the_modules_ratio_series(tmp_path):
    path = fpgen.generate(fpgen.models.cir, tmp_path / "cir.py")
    source = path.read_text("utf-8")
    head, found, rest = source.partition("def ratio_series(")
    altered = rest.replace("theta = parameters[2]", "theta = 3 * parameters[2]", 1)
    path.write_text(head + found + altered, "utf-8")
    process, x1 = fpgen.load(path)(kappa=2, theta=0.06, sigma=0.1), 0.05 + 0.001 * OFFSETS
    exact = cir_logpdf(x1, 0.05, 0.01, 2, 0.18, 0.1)
    np.testing.assert_allclose(process.logpdf(0.05, x1, 0.01), exact, rtol=0, atol=1e-6)
