"""Pulses, cycles and bumps that fall between the points at which a scheme would look.

A forced linear model stays normal. A bump of the drift that is very narrow acts as a partly
reflecting membrane, which makes Brownian motion skew (Walsh, Astérisque 52, 1978).
"""

import functools
import math

import numpy as np
import pytest
from scipy import integrate, special, stats

import fpgen
from fpgen.runtime.plane.steady.wells import wells_of
from fpgen.runtime.ratio.series.densities import log_densities

ROOT_PI = math.sqrt(math.pi)
PULSE = "exp(-((t - 0.41)/w)^2)/w/sqrt(pi)"
BUMP = "exp(-((x - 0.37)/w)^2)/w/sqrt(pi)/2"
IDENTITY = [[1, 0], [0, 1]]
# The bump's integral is 1/2, so the speed density is e times as high beyond it.
ONWARD = math.e / (1 + math.e)


@functools.cache
def solver(drift, noise=1, **options):
    return fpgen.build(fpgen.Diffusion("x", drift, noise, **options))


@functools.cache
def plane_solver(first, second, domain=None, boundary=None):
    model = fpgen.Diffusion(["x", "y"], [first, second], IDENTITY, domain=domain, boundary=boundary)
    return fpgen.build(model)


def pulsed_law(width):
    """Of dx = (PULSE − x) dt + dW from 0, at t = 1."""
    return stats.norm(math.exp(-0.59 + width**2 / 4), math.sqrt(-math.expm1(-2) / 2))


def skew_pdf(x, t=1.0):
    direct, mirrored = stats.norm(0, t**0.5).pdf([x, np.abs(x - 0.37) + 0.37])
    return direct + np.sign(x - 0.37) * (2 * ONWARD - 1) * mirrored


def skew_beyond(t=1.0):
    return 2 * ONWARD * stats.norm.sf(0.37 / t**0.5)


def assert_share(draws, share):
    assert abs(draws.mean() - share) < 4.5 * math.sqrt(share * (1 - share) / draws.size) + 1e-3


@pytest.mark.parametrize(
    ("drift", "shift"),
    [
        ("3*sin(pi*t)^4", 9 / 8),
        ("sin(12*pi*t)^6", 5 / 16),
        ("(1 - cos(2*pi*t))^3", 5 / 2),
        ("140*t^3*(1 - t)^3", 1.0),
        ("630*t^4*(1 - t)^4", 1.0),
    ],
)
def test_forcing_in_step_with_the_data(drift, shift):
    process, exact = solver(drift)(), stats.norm(shift, 1)
    assert process.logpdf(0, shift, 1) == pytest.approx(exact.logpdf(shift), abs=1e-6)
    assert process.transition(0, 1, method="ratio").cdf(shift) == pytest.approx(0.5, abs=1e-4)
    assert_share(process.paths(0, [0, 1], 4000, rng=0)[:, 1] > shift, 0.5)
    seen = process.loglik([1.0], fpgen.Gaussian(np.zeros((8, 1)), 1.0), x0=0, t0=0)
    assert seen == pytest.approx(stats.norm(shift, 2**0.5).logpdf(0), abs=1e-6)


def test_a_fit_to_yearly_data_under_a_seasonal_drift():
    steps = np.random.default_rng(0).normal(9 / 8, 1, 40)
    states = np.append(0, steps.cumsum())
    fit = solver("m + 3*sin(pi*t)^4").fit(np.arange(41), states, start={"m": 0.5})
    assert fit.params["m"] == pytest.approx(steps.mean() - 9 / 8, abs=1e-3)


@pytest.mark.parametrize(
    ("drift", "speed"),
    [
        ("1 + sin(x/2)^6/2", lambda x: 1 + np.sin(x / 2) ** 6 / 2),
        ("1 + x^5*(2*pi - x)^6/(-1e6)", lambda x: 1 - x**5 * (2 * np.pi - x) ** 6 / 1e6),
    ],
)
def test_a_drift_that_is_flat_at_both_ends_of_the_flow(drift, speed):
    flow = integrate.solve_ivp(lambda t, x: speed(x), [0, 2 * np.pi], [0], rtol=1e-10, max_step=0.1)
    ends = solver(drift, 0.001)().paths(0, [0, 2 * np.pi], 200, rng=0)[:, 1]
    assert ends.mean() == pytest.approx(flow.y[0, -1], abs=1e-3)


def test_a_drift_that_is_flat_at_both_ends_of_a_bridge():
    process = solver("-x^7*(2 - x)^8")()
    solved = process.transition(0, 0.3, tol=1e-8).logpdf(2.0)
    assert process.logpdf(0, 2, 0.3, tol=1e-3) == pytest.approx(solved, abs=1e-3)


def test_three_coordinates_under_forcing_in_step_with_the_times():
    model = fpgen.Diffusion(["x", "y", "z"], ["3*sin(pi*t)^4", 0, 0], np.eye(3).tolist())
    ends = fpgen.build(model)().paths([0, 0, 0], [0, 1], 4000, rng=0)[:, 1]
    assert_share(ends[:, 0] > 9 / 8, 0.5)


@pytest.mark.parametrize("width", [1e-2, 1e-5, 1e-8])
def test_a_pulse_by_every_route(width):
    process, exact = solver(f"{PULSE} - x")(w=width), pulsed_law(width)
    assert process.transition(0, 1).logpdf(1.0) == pytest.approx(exact.logpdf(1), abs=1e-6)
    assert process.logpdf(0, 1, 1) == pytest.approx(exact.logpdf(1), abs=1e-6)
    assert_share(process.paths(0, [0, 1], 4000, rng=0)[:, 1] > exact.mean(), 0.5)

    seen = stats.norm(exact.mean(), math.hypot(exact.std(), 0.3))
    for count in 1, 8:
        data = fpgen.Gaussian(np.ones((count, 1)), 0.3)
        assert process.loglik([1.0], data, x0=0, t0=0) == pytest.approx(seen.logpdf(1), abs=1e-6)
    smoothed = process.smooth([1.0], fpgen.Gaussian([1.0], 0.3), x0=0, t0=0).mean()
    gain = exact.var() / seen.var()
    assert smoothed == pytest.approx(exact.mean() + gain * (1 - exact.mean()), abs=1e-6)


@pytest.mark.parametrize("width", [1e-2, 1e-3])
def test_a_pulse_by_the_ratio_method_and_in_the_plane(width):
    exact = pulsed_law(width)
    law = solver(f"{PULSE} - x")(w=width).transition(0, 1, method="ratio")
    assert law.cdf(exact.mean()) == pytest.approx(0.5, abs=1e-4)
    process = plane_solver(f"{PULSE} - x", 0, ((None, None), (-1, None)), "reflecting")(w=width)
    assert process.transition([0, 0], 1).mean()[0] == pytest.approx(exact.mean(), abs=1e-3)
    assert_share(process.paths([0, 0], [0, 1], 4000, rng=0)[:, 1, 0] > exact.mean(), 0.5)


@pytest.mark.parametrize(
    ("drift", "shift"),
    [
        ("1e-7/((t - 0.41)^2 + 1e-14)/pi", 1.0),
        ("1e6*(tanh(1e7*(t - 0.41)) - tanh(1e7*(t - 0.410001)))", 2.0),
        ("1e-8/(t + 1e-8)^2", 1.0),
        ("1e8*exp(-1e8*t)", 1.0),
        ("Piecewise((1e6, exp(-(1e6*(t - 0.41))^2) > exp(-1)), (0, True))", 2.0),
        ("sin(t - 0.5)/(t - 0.5)", 2 * special.sici(0.5)[0]),
    ],
)
def test_pulses_of_other_shapes(drift, shift):
    process = solver(drift)()
    assert process.transition(0, 1).mean() == pytest.approx(shift, abs=2e-6)
    data = fpgen.Gaussian(np.zeros((8, 1)), 1.0)
    seen = stats.norm(shift, 2**0.5).logpdf(0)
    assert process.loglik([1.0], data, x0=0, t0=0) == pytest.approx(seen, abs=2e-6)


def test_a_pulse_of_noise():
    law = solver(0, f"sqrt(1 + {PULSE})")(w=1e-6).transition(0, 1)
    assert law.variance() == pytest.approx(2, rel=1e-6)


def test_a_pulse_within_an_epoch_gives_each_step_its_own_law():
    process = solver(f"{PULSE} + Heaviside(t - 2)")(w=1e-6)
    ends = process.paths(0, [0, 0.25, 0.5, 0.75, 3], 50_000, rng=0)
    assert ends.mean(axis=0) == pytest.approx([0, 0, 1, 1, 2], abs=0.035)


def test_a_pulse_between_walls_that_move():
    """Both walls rise with the drift, so that the pulse alone decides the side."""
    walls = {"domain": ("t - 1", "t + 1"), "boundary": "absorbing"}
    moving = solver(f"1 + {PULSE}", **walls)(w=1e-6).first_passage(0, until=1)
    kicked = solver(0, domain=(-1, 1), boundary="absorbing")().transition(0, 0.41)
    assert moving.cdf(0.4101, "upper") > kicked.sf(0.0) > 0.4


@pytest.mark.parametrize("width", [1e-4, 1e-6])
def test_a_bump_by_every_route(width):
    process, slack = solver(BUMP)(w=width), 1e-6 + 3 * width
    x = np.array([-1.0, 0.2, 0.5, 2.0])
    assert process.transition(0, 1).pdf(x) == pytest.approx(skew_pdf(x), rel=slack)
    assert process.logpdf(0, x, 1) == pytest.approx(np.log(skew_pdf(x)), abs=slack)
    assert_share(process.paths(0, [0, 1], 4000, rng=0)[:, 1] > 0.37, skew_beyond())

    def joint(x):
        return skew_pdf(x) * stats.norm.pdf(1, x, 0.3)

    seen = math.log(integrate.quad(joint, -4, 4, points=[0.37], epsabs=1e-12)[0])
    for count in 1, 8:
        data = fpgen.Gaussian(np.ones((count, 1)), 0.3)
        assert process.loglik([1.0], data, x0=0, t0=0) == pytest.approx(seen, abs=slack)


def test_a_bump_in_a_stationary_law_and_in_a_passage():
    law = solver(f"{BUMP} - x")(w=1e-8).stationary()
    beyond = math.e * stats.norm.sf(0.37 * 2**0.5)
    assert law.sf(0.37) == pytest.approx(
        beyond / (beyond + stats.norm.cdf(0.37 * 2**0.5)), abs=1e-6
    )
    passage = solver(BUMP)(w=1e-8).first_passage(0, below=-1, above=1)
    assert passage.probability["upper"] == pytest.approx(1 / (1.37 + 0.63 / math.e), abs=1e-6)


def test_a_bump_that_moves():
    process = solver(f"0.5 + {BUMP.replace('x -', 'x - t/2 -')}")(w=1e-2)
    still = solver(BUMP)(w=1e-2).transition(0, 1)
    assert process.transition(0, 1).sf(1.0) == pytest.approx(still.sf(0.5), abs=2e-6)


def test_a_bump_that_a_narrow_law_is_carried_over():
    drift = "1 + 9*exp(-((x - 0.37)/0.002)^2)"
    gained = 0.002 * integrate.quad(lambda u: 1 - 1 / (1 + 9 * np.exp(-u * u)), -9, 9)[0]
    assert solver(drift, 1e-4)().transition(0, 1).mean() == pytest.approx(1 + gained, abs=1e-6)
    model = fpgen.Diffusion(["x", "y"], [drift, 0], [[1e-4, 0], [0, 1]])
    law = fpgen.build(model)().transition([0, 0], 1)
    assert law.mean()[0] == pytest.approx(1 + gained, abs=1e-6)


def test_a_bump_in_the_plane():
    law = plane_solver(BUMP, 0)(w=1e-4).transition([0, 0], 1)
    assert law.marginal(0).sf(0.371) == pytest.approx(
        skew_beyond() - 0.001 * skew_pdf(0.371), abs=1e-3
    )


@pytest.mark.parametrize("width", [1e-2, 1e-4])
def test_paths_beside_a_wall_feel_a_bump(width):
    process = plane_solver(BUMP, 0, ((None, None), (0, None)), "reflecting")(w=width)
    ends = process.paths([0, 0.1], [0, 1], 10_000, rng=0)[:, 1, 0]
    assert_share(ends > 0.37, solver(BUMP)(w=width).transition(0, 1).sf(0.37))


def test_paths_in_the_plane_feel_a_bump_that_is_made_of_kinks():
    tent = "Max(0, 1 - Abs(x - 0.37)/0.001)/0.001/2"
    ends = plane_solver(tent, 0)().paths([0, 0], [0, 1], 10_000, rng=0)[:, 1, 0]
    assert_share(ends > 0.37, skew_beyond())


def test_a_pole_just_behind_a_kink():
    process = solver("Piecewise((1e-8/(x - 0.37 + 1e-8)^2/2, x > 0.37), (0, True))")()
    seen = integrate.quad(lambda x: skew_pdf(x) * stats.norm.pdf(1, x, 0.3), -4, 4, points=[0.37])[
        0
    ]
    found = process.loglik([1.0], fpgen.Gaussian([1.0], 0.3), x0=0, t0=0)
    assert found == pytest.approx(math.log(seen), abs=1e-6)


def test_a_far_well_behind_a_narrow_bump_is_found():
    process = plane_solver("-x + 55*exp(-((x - 10)/0.1)^2)/0.1/sqrt(pi)", "-y")()
    wells = wells_of(process._model, {}, drains=False).states
    assert np.sort(wells[:, 0]) == pytest.approx([0, 10.185], abs=0.01)


def test_a_ring_whose_tail_covers_the_singular_point_at_its_centre():
    pulls = (f"-10*{u}*(1 - 1/sqrt(x^2 + y^2))" for u in "xy")
    model = fpgen.Diffusion(["x", "y"], list(pulls), [[0.3, 0], [0, 0.3]])
    law = fpgen.build(model)().transition([1, 0], 6)
    r = np.linspace(0.5, 1.5, 1001)
    settled = np.average(r**2, weights=r * np.exp(-10 * (r - 1) ** 2 / 0.09))
    assert law.expect(lambda z: (z**2).sum(axis=-1)) == pytest.approx(settled, abs=1e-3)


def test_the_ratio_method_sees_a_bump_or_says_that_it_cannot():
    wide = solver(BUMP)(w=0.2)
    by_ratio = wide.transition(0, 1, method="ratio")
    assert by_ratio.sf(0.37) == pytest.approx(wide.transition(0, 1).sf(0.37), abs=1e-4)
    with pytest.raises(fpgen.AccuracyError, match="too narrow for the grid"):
        solver(BUMP)(w=1e-8).transition(0, 1, method="ratio")


@pytest.mark.parametrize("drift", ["-sin(x)/x", "-x/(1 - exp(-x))", "-gamma(1 + x^2/50)*x"])
def test_a_removable_gap_and_a_special_function_hide_nothing(drift):
    process = solver(drift)()
    halves = process.transition(process.transition(0.3, 0.5), 1, t0=0.5)
    assert halves.cdf(0.1) == pytest.approx(process.transition(0.3, 1).cdf(0.1), abs=3e-6)


def test_an_outlier_with_a_likelier_route_is_left_to_the_solver():
    """A path that strays past x = 3 is carried to its end, so the density is e^-30 and not e^-42.

    The solver then takes a minute to find it too deep, so only the series is asked here.
    """
    series = plane_solver(0, "100*Max(x - 3, 0)")()._series
    ends, times = np.array([[0.0, 9.0], [-2.0, 1.0]]), np.ones(2)
    outlier, usual = log_densities(series, np.zeros((2, 2)), ends, 0 * times, times, 1e-3)
    assert math.isnan(outlier)
    assert usual == pytest.approx(stats.norm.logpdf([-2, 1]).sum(), abs=1e-3)


@pytest.mark.parametrize("push", ["100*Max(x - 3, 0)", "x^8/3000", "exp(5*(x - 3))"])
def test_the_series_gives_up_an_outlier_that_a_detour_explains(push):
    model = fpgen.Diffusion(["x", "y", "z"], [0, push, 0], np.eye(3).tolist())
    with pytest.raises(fpgen.AccuracyError, match="too unlikely"):
        fpgen.build(model)().logpdf([0, 0, 0], [0, 12, 0], 1)
