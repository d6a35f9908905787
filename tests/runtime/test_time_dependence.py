import numpy as np
import pytest
from declared import GENETIC_DRIFT, HALF_LINE, UNIT, assert_distributed_as, solver_of, wright_fisher
from references import CASES, assert_draws_match, points_of
from scipy import integrate, stats

import fpgen
from fpgen.runtime.model.switches import jump_times

BOTTLENECK = "Piecewise((1, t < 0.2), (10, t < 0.22), (1, True))"


def test_t_is_the_clock_time():
    law = solver_of("sin(t)", "1")().transition(0, 1.5, t0=1)
    assert (law.mean(), law.logpdf(0.5)) == pytest.approx((0.469565, -0.573291), abs=1.5e-6)


def test_noise_that_starts_from_nothing():
    x = np.linspace(-12, 12, 9)
    assert solver_of("0", "t")().transition(0, 3).logpdf(x) == pytest.approx(
        stats.norm.logpdf(x, 0, 3), abs=1e-6
    )


def test_a_brief_push_is_not_stepped_over():
    process = solver_of("Piecewise((1e6, (t > 0.37) & (t < 0.370001)), (0, True))", "1")()
    assert process.transition(0, 1).mean() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("drift", "t", "mean"),
    [
        ("Piecewise((5000, (t - 3.3)^2 < 1e-8), (0, True))", 10, 1),
        ("100*Heaviside(sin(2*pi*t) - 0.9999)", 50, 5000 * np.arccos(0.9999) / np.pi),
    ],
)
def test_a_brief_window_is_found_whatever_its_condition(drift, t, mean):
    assert solver_of(drift, "1")().transition(0, t).mean() == pytest.approx(mean, abs=1e-5)


def test_seasons_that_divide_the_search_grid_are_all_found():
    jumps = jump_times(lambda t: (np.cos(2 * np.pi * t) - 0.5,), 0, 4096)
    assert jumps == pytest.approx(np.add.outer(np.arange(4096), [1 / 6, 5 / 6]).ravel(), abs=1e-9)


@pytest.mark.parametrize("hurst", [0.3, 0.4, 0.8])
def test_scaled_brownian_motion(hurst):
    law = solver_of("0", "sqrt(2*H)*t^(H - 1/2)")(H=hurst).transition(0, 2)
    x = np.linspace(-4.7, 4.7, 9) * 2**hurst
    assert law.logpdf(x) == pytest.approx(stats.norm.logpdf(x, 0, 2**hurst), abs=1e-6)


def test_a_drift_that_is_singular_at_the_start_is_right_or_refused():
    solver = solver_of("a*t^(a - 1)", "1")
    x = np.linspace(-3.7, 5.7, 9)
    assert solver(a=0.3).transition(0, 1).logpdf(x) == pytest.approx(
        stats.norm.logpdf(x, 1), abs=1e-6
    )
    with pytest.raises(fpgen.AccuracyError, match="too singular at t=0"):
        solver(a=0.1).transition(0, 1)


def test_a_bottleneck_is_a_change_of_time():
    case = CASES["wf_gamma_0_x0_0.3"]
    process = solver_of("0", f"sqrt(x*(1 - x)*{BOTTLENECK})", UNIT)()
    law = process.transition(0.3, 0.32)
    assert law.logpdf(points_of(case)) == pytest.approx(case["logpdf"], abs=1e-6)
    assert list(law.atoms.values()) == pytest.approx(list(case["atoms"].values()), abs=1e-6)
    paths = process.paths(0.3, np.linspace(0, 0.32, 5), 400_000, rng=0)
    assert_draws_match(paths[:, -1], case, 4e-4)


def test_a_jump_that_changes_the_power_at_a_wall():
    """The first two moments obey closed equations, whatever happens at the walls."""
    law = solver_of("(1 - 2*x)/10", f"sqrt(x*(1 - x)*{BOTTLENECK})", UNIT)().transition(0.3, 0.3)
    moments = [0.3, 0.09]

    def slopes(t, m, size):
        return [0.1 - 0.2 * m[0], (0.2 + size) * m[0] - (0.4 + size) * m[1]]

    for span, size in (((0, 0.2), 1), ((0.2, 0.22), 10), ((0.22, 0.3), 1)):
        moments = integrate.solve_ivp(slopes, span, moments, args=[size], rtol=1e-12, atol=1e-14).y[
            :, -1
        ]
    assert (law.mean(), law.variance()) == pytest.approx(
        (moments[0], moments[1] - moments[0] ** 2), abs=3e-7
    )


def test_selection_that_starts_at_a_date():
    """Chapman-Kolmogorov across the jump, from two laws that do not depend on time."""
    law = solver_of("20*Heaviside(t - 0.2)*x*(1 - x)", GENETIC_DRIFT, UNIT)().transition(0.3, 0.3)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    middle = (1 + nodes) / 2
    before = wright_fisher(0).transition(0.3, 0.2).pdf(middle) * weights / 2
    after = np.array([wright_fisher(20).transition(x, 0.1).pdf([0.1, 0.5, 0.9]) for x in middle])
    assert law.pdf([0.1, 0.5, 0.9]) == pytest.approx(before @ after, rel=2e-6)


def test_paths_bridges_and_densities_follow_the_clock():
    process, times = solver_of("sin(t)", "1 + t")(), np.array([1, 1.3, 2, 2.5])
    mean, variance = np.cos(1) - np.cos(times), ((1 + times) ** 3 - 8) / 3
    paths = process.paths(0, times, 400_000, rng=1)
    assert_distributed_as(paths[:, 3], stats.norm(mean[3], np.sqrt(variance[3])), 3e-4)
    share = variance[2] / variance[3]
    pinned = stats.norm(mean[2] + share * (6 - mean[3]), np.sqrt(variance[2] * (1 - share)))
    assert_distributed_as(process.bridges(0, 6, times, 400_000, rng=1)[:, 2], pinned, 2e-4)
    expected = stats.norm.logpdf(0.5, np.diff(mean), np.sqrt(np.diff(variance)))
    assert process.logpdf(0, 0.5, times[1:], t0=times[:-1]) == pytest.approx(expected, abs=1e-6)


def test_a_wall_that_stops_absorbing_is_refused():
    process = solver_of("Heaviside(t - 1)", "sqrt(x)", HALF_LINE)()
    assert list(process.transition(1, 0.5).atoms) == [0]
    with pytest.raises(fpgen.ModelError, match="absorbs at some of these times"):
        process.transition(1, 2)
