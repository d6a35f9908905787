"""Inputs of the kinds that broke similar tools. Every answer is a closed form."""

import closed_forms as exact
import numpy as np
import pytest
import sympy as sp
from declared import (
    GENETIC_DRIFT,
    HALF_LINE,
    UNIT,
    assert_frequencies,
    cir,
    ou,
    ready,
    solver_of,
    wright_fisher,
)
from scipy import integrate, special, stats

import fpgen


def printed(value):
    """To the default tolerance, plus the rounding of six decimals."""
    return pytest.approx(value, abs=1.5e-6, rel=0)


def test_mass_piled_against_a_wall():
    law = cir(0.1, 0.1, 0.5).transition(0.1, 5)
    assert law.cdf([1e-6, 0.01]) == printed([0.322813, 0.674991])
    assert law.atoms == {}
    assert law.pdf(0) == np.inf


def test_reflection():
    law = solver_of("0", "1", HALF_LINE, ("reflecting", None))().transition(0.1, 0.25)
    assert law.pdf(0) == pytest.approx(1.564171, rel=1.4e-6)


def test_first_passage():
    law = solver_of("0", "1", (None, 1), (None, "absorbing"))().transition(0, 1)
    assert law.atoms == printed({1.0: 0.317311})
    assert law.pdf(1) == 0


def test_start_on_an_absorbing_wall():
    law = wright_fisher(0).transition(1, 1)
    assert law.atoms == {0.0: 0.0, 1.0: 1.0}
    assert (law.sample(10, rng=0) == 1).all()
    assert (law.mean(), law.variance(), law.pdf(0.5), law.icdf(0.3)) == (1, 0, 0, 1)
    assert law.cdf([0.999, 1]).tolist() == [0, 1]


@pytest.mark.parametrize("theta", [1e-5, 0.04, 0.0625, 0.5])
def test_cir_from_zero_is_a_gamma_law(theta):
    law = cir(2, theta, 0.5).transition(0, 1)
    gamma = stats.gamma(16 * theta, scale=-np.expm1(-2) / 16)
    x = np.geomspace(1e-12, 1, 25)
    expected = gamma.logpdf(x)
    assert (np.abs(law.logpdf(x) - expected) <= 1e-6 * np.maximum(1, -expected / 10)).all()
    assert law.cdf(x) == pytest.approx(gamma.cdf(x), abs=1e-6)


@pytest.mark.parametrize(("sigma", "t"), [(0.1, 1), (0.4, 0.1), (0.05, 10)])
def test_ruin_by_steady_withdrawals(sigma, t):
    """The drift sweeps the law into the wall. Ruin comes when the discounted withdrawals pass the
    start, so its chance, integrated over starts, is their mean."""
    fund = solver_of("m*x - 1", "s*x", HALF_LINE)(m=0.04, s=sigma)
    mean, width = t * special.exprel((sigma**2 - 0.04) * t), 0.6 * sigma * np.sqrt(t)
    deviations, step = np.linspace(-8, 8, 41, retstep=True)
    starts = mean * np.exp(width * deviations)
    ruin = np.array([fund.transition(x0, t).absorbed for x0 in starts])
    # Less a step with a known integral, the integrand dies at both ends, as the trapezoid needs.
    rest = np.sum((ruin - stats.norm.sf(deviations)) * starts) * width * step
    assert rest + mean * np.exp(width**2 / 2) == pytest.approx(mean, rel=1e-6)


def test_a_density_that_vanishes_faster_than_any_power():
    process = solver_of("0.16/x - 1.2*x", "0.8*sqrt(x)", HALF_LINE)()
    stationary = stats.geninvgauss(0, 2 * np.sqrt(0.5 * 3.75), scale=np.sqrt(0.5 / 3.75))
    x = np.geomspace(0.04, 3, 9)
    for x0 in (0.05, 2, 7):
        assert process.logpdf(x0, x, 30) == pytest.approx(stationary.logpdf(x), abs=1e-6)
    ends = process.paths(2, np.arange(14) * 1.5, 200_000, rng=0)[:, -1]
    assert_frequencies(ends, x, stationary.cdf(x), 2e-4)


def test_a_drift_with_a_removable_singularity():
    x = np.array([-3, -1, 0.01, 0.5, 2])
    weight = integrate.quad(lambda x: (x / np.sinh(x)) ** 2, 1e-12, 40)[0]
    law = solver_of("1/x - coth(x)", "1")().transition(0, 100)
    assert law.logpdf(x) == pytest.approx(2 * np.log(x / np.sinh(x)) - np.log(2 * weight), abs=1e-6)


def test_a_washboard_settles_within_each_well():
    law = solver_of("-sin(x)", "1")().transition(0, 50)
    x = np.linspace(-3, 3, 7)
    folded = law.pdf(np.add.outer(x, 2 * np.pi * np.arange(-7, 8))).sum(axis=1)
    assert folded == pytest.approx(stats.vonmises.pdf(x, 2), rel=1e-6)


@pytest.mark.parametrize(
    ("drift", "noise", "x0", "t", "tol"),
    [
        ("0.341783 - 0.51805*x*(x**2 - 1)*(x**2 - 4)", 1.191894, 1.323623, 97.71174, 1e-6),
        (
            "0.159119 - 0.349645*x*(x**2 - 0.5)*(x**2 - 2)*(x**2 - 4)",
            0.618283,
            -0.569101,
            22.67,
            5e-5,
        ),
    ],
)
def test_wells_keep_their_shares_over_many_relaxation_times(drift, noise, x0, t, tol):
    """Against the eigenfunctions of the equivalent Schrödinger operator, in a sinc basis."""
    force = np.polynomial.Polynomial(np.array(sp.Poly(drift).all_coeffs()[::-1], float))
    pace = noise**2 / 2
    counts, spacing = np.arange(-150, 151) - round(x0 / 0.02), 0.02
    x, apart = x0 + spacing * counts, np.subtract.outer(counts, counts)
    kinetic = np.where(apart, 2 * (-1.0) ** apart / np.maximum(apart**2, 1), np.pi**2 / 3)
    potential = force(x) ** 2 / (4 * pace) + force.deriv()(x) / 2
    rates, modes = np.linalg.eigh(pace * kinetic / spacing**2 + np.diag(potential))
    symmetric = modes @ (np.exp(-rates * t) * modes[counts == 0][0]) / spacing
    inside = np.abs(x) < 2.2
    truth = np.log(symmetric[inside]) + force.integ(lbnd=x0)(x[inside]) / (2 * pace)
    law = solver_of(drift, str(noise))().transition(x0, t, tol=tol)
    assert law.logpdf(x[inside]) == pytest.approx(truth, abs=tol)


def test_a_start_on_a_jump_in_the_noise_far_from_zero():
    law = solver_of("0", "Piecewise((1, x < 1e6), (3, True))")().transition(1e6, 1)
    assert law.cdf(1e6) == pytest.approx(3 / 4, abs=1e-6)


def test_very_short_time():
    assert ou().transition(0.123456, 1e-4).logpdf(0.123456) == printed(3.686281)


@pytest.mark.parametrize("t", [500, 1e9])
def test_very_long_time(t):
    law = ready("double_well", sigma=0.5).transition(1, t)
    assert law.pdf([0, 1]) == printed([0.095920, 0.708760])
    fifteen_deviations = 13.8
    drop = 4 * fifteen_deviations**2 - 2 * fifteen_deviations**4
    assert law.logpdf(fifteen_deviations) == pytest.approx(np.log(0.095920) + drop, rel=1e-6)


@pytest.mark.parametrize(("sigma", "t"), [(0.2, 1e5), (0.16, 1e7)])
def test_rare_crossings_of_a_barrier(sigma, t):
    """The rate is from the mean passage time, which is a double integral."""
    x = np.linspace(-2.5, 2.5, 200_001)
    weight = np.exp((x**2 - x**4 / 2) / sigma**2)
    below = integrate.cumulative_simpson(weight, x=x, initial=0)
    between = np.abs(x) <= 1
    rate = sigma**2 / 2 / integrate.simpson(below[between] / weight[between], x=x[between])
    crossed = ready("double_well", sigma=sigma).transition(1, t).cdf(0)
    assert crossed == pytest.approx(-np.expm1(-2 * rate * t) / 2, rel=2e-4)


def test_walls_far_away():
    law = solver_of("-x", "1", (-250, 250), "reflecting")().transition(1, 1)
    assert law.logpdf(0) == printed(-0.656176)


def test_far_tail():
    law = cir(0.5, 0.06, 0.05).transition(0.05, 1 / 252)
    assert law.logpdf(0.06) == pytest.approx(-85.435049, rel=1e-6)


def test_tails_are_right_far_out_and_finite_beyond():
    law = ou().transition(1, 1)
    x = np.array([-600, -30, -9.5, 10.2, 100])
    assert law.logpdf(x) == pytest.approx(exact.ou_logpdf(x, 1, 1, 1), rel=1e-6)
    assert (law.logpdf([-1e300, -1e6, 1e12]) < -1e6).all()
    assert np.isfinite(law.logpdf([-1e300, -1e6, 1e12])).all()


def test_very_strong_selection():
    assert wright_fisher(500).transition(0.001, 1).atoms[1.0] == printed(0.632121)


def test_extreme_units():
    assert solver_of("-1e6*x", "1e-6")().transition(1e-9, 1e-6).logpdf(0) == printed(20.067090)


def test_absorption_where_the_noise_vanishes_slowly():
    assert ready("cev", sigma=10, alpha=0.35).transition(100, 2.75).atoms == printed(
        {0.0: 0.121051}
    )


def test_stratonovich():
    model = fpgen.Diffusion("x", 0, "x", domain=HALF_LINE, convention="stratonovich")
    assert fpgen.build(model)().transition(1, 1).mean() == printed(1.648721)


@pytest.mark.parametrize("rate", [1e-8, 1e-4, 0.01])
@pytest.mark.parametrize("x0", [0, 0.3])
def test_weak_mutation(rate, x0):
    law = solver_of("m*(1 - 2*x)", GENETIC_DRIFT, UNIT)(m=rate).transition(x0, 1)
    assert law.mean() == pytest.approx(0.5 + (x0 - 0.5) * np.exp(-2 * rate), rel=2e-6)
    assert law.acceptance >= 0.9


def test_small_noise_follows_the_flow():
    law = ready("double_well", sigma=1e-5).transition(0.1, 3)
    assert law.mean() == pytest.approx(1 / np.sqrt(1 + 99 * np.exp(-6)), abs=1e-8)


def test_unstable_growth():
    law = ready("ornstein_uhlenbeck", beta=-1, sigma=1).transition(0.5, 8)
    x = np.linspace(-8000, 10000, 7)
    assert law.logpdf(x) == pytest.approx(exact.ou_logpdf(x, 0.5, 8, -1), abs=1e-6)


def test_kinks_a_hair_apart():
    law = solver_of("-x/Max(x, -x, 1e-12)", "1")().transition(0.5, 60)
    assert law.logpdf([-2, 0, 1]) == pytest.approx([-4, 0, -2], abs=1e-6)


def test_next_to_nothing_survives():
    law = wright_fisher(0).transition(0.3, 300)
    assert law.atoms == pytest.approx({0.0: 0.7, 1.0: 0.3}, abs=1e-6)
    assert law.logpdf(0.5) == pytest.approx(np.log(6 * 0.3 * 0.7) - 300, rel=1e-6)


def test_moments_in_heavy_tails():
    law = ready("gbm", mu=0, sigma=3).transition(1, 1)
    assert (law.mean(), law.variance()) == pytest.approx((1, np.expm1(9)), rel=1e-5)
    # The density of this CKLS model falls like x^-3.
    assert (
        ready("ckls", kappa=0.6, theta=0.07, sigma=1.3, alpha=1.5).transition(0.08, 1).variance()
        == np.inf
    )


@pytest.mark.parametrize("x0", [0, 0.3])
def test_noise_that_jumps(x0):
    """In its unit-diffusion coordinate this is Brownian motion, skewed at 0 by -1/3."""
    law = solver_of("0", "Piecewise((1, x < 0), (2, True))")().transition(x0, 1)
    x = np.array([-4, -1, -1e-9, 1e-9, 1, 8])
    noise = np.where(x < 0, 1, 2)
    z = x / noise
    density = stats.norm.pdf(z - x0 / 2) - np.sign(z) / 3 * stats.norm.pdf(np.abs(z) + x0 / 2)
    assert law.logpdf(x) == pytest.approx(np.log(density / noise), abs=1e-6)


def test_a_float_for_pi_means_pi():
    process = solver_of("cot(x)", "1", (0, np.pi))()
    assert process.walls == ("entrance", "entrance")
    assert process.transition(0.3, 30).pdf(1) == pytest.approx(2 / np.pi * np.sin(1) ** 2, rel=1e-6)


def test_a_staircase_in_time():
    assert solver_of("floor(t)", "1")().transition(0, 3.5).mean() == pytest.approx(4.5, abs=1e-6)
