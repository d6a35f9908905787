"""Starts and ends that lie exactly on a kink, or on a jump of the noise."""

import numpy as np
import pytest
from declared import HALF_LINE, assert_frequencies, solver_of
from scipy import stats

import fpgen

THRESHOLD_RATE = "Piecewise((0.04*sqrt(x), x < 0.09), (0.1*sqrt(x), True))"


def oscillating(below, above, place):
    return solver_of("0", "Piecewise((a, x < c), (b, True))")(a=below, b=above, c=place)


def oscillating_logpdf(below, above, start, end, t):
    """With the jump at 0. Divided by its noise, the path is a skew Brownian motion."""
    noise = np.where(end < 0, below, above)
    first, last = start / np.where(start < 0, below, above), end / noise
    skew = np.where(end < 0, -1, 1) * (below - above) / (below + above)
    normal = stats.norm(0, np.sqrt(t)).pdf
    return np.log((normal(last - first) + skew * normal(abs(last) + abs(first))) / noise)


def test_a_rate_that_is_observed_on_its_threshold():
    process = solver_of("0", THRESHOLD_RATE, HALF_LINE)()
    assert process.logpdf(0.09, 0.092, 1 / 12) == pytest.approx(3.22714, abs=1e-5)
    rates = [0.088, 0.09, 0.09, 0.092, 0.09]
    laws = [process.transition(rate, 1 / 12) for rate in rates[:-1]]
    known = sum(law.logpdf(rate) for law, rate in zip(laws, rates[1:], strict=True))
    assert process.loglik(np.arange(5) / 12, rates) == pytest.approx(known, abs=8e-6)


@pytest.mark.parametrize(("below", "above"), [(0.4, 1.0), (1.0, 0.4), (0.1, 2.0)])
@pytest.mark.parametrize("place", [0.0, 0.3, -70.1])
def test_pairs_on_and_beside_a_jump_of_the_noise(below, above, place):
    around = place + np.array([-0.07, -1e-14, 0.0, 1e-14, 0.2])
    x0, x1 = np.meshgrid(*[np.append(around, np.nextafter(place, -np.inf))] * 2)
    known = oscillating_logpdf(below, above, x0 - place, x1 - place, 0.5)
    assert oscillating(below, above, place).logpdf(x0, x1, 0.5) == pytest.approx(known, abs=1e-6)


def test_many_starts_that_end_on_the_jump():
    x0 = np.linspace(-0.1, 0.7, 41)
    known = oscillating_logpdf(0.4, 1.0, x0 - 0.3, np.zeros(1), 0.5)
    assert oscillating(0.4, 1.0, 0.3).logpdf(x0, 0.3, 0.5) == pytest.approx(known, abs=1e-6)


@pytest.mark.parametrize(("below", "above"), [(0.4, 1.0), (1.0, 0.4)])
def test_paths_from_the_jump(below, above):
    """At every time, a path is below the jump with the chance above / (below + above)."""
    paths = oscillating(below, above, 0.3).paths(0.3, [0, 0.5, 1], 200_000, rng=0)
    for column in paths.T[1:]:
        assert_frequencies(column, [0.3], [above / (below + above)], tol=1e-4)


def test_a_start_and_an_end_on_a_jump_of_the_drift():
    """Dry friction, from Karatzas and Shreve's density of the bang-bang process."""
    process = fpgen.build(fpgen.Diffusion("x", "-sign(x - 3/10)", 1))()
    distance = np.array([0.0, 0.4])
    known = stats.norm.pdf(distance + 1) + np.exp(-2 * distance) * stats.norm.sf(distance - 1)
    assert process.logpdf(0.3, 0.3 + distance, 1) == pytest.approx(np.log(known), abs=1e-6)
