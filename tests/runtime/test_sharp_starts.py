"""Start distributions with edges or spikes that are far narrower than the rest of them."""

import numpy as np
import pytest
from declared import ou, solver_of
from scipy import stats

import fpgen


def brownian():
    return solver_of("m", "s")(m=0.0, s=1.0)


def with_a_spike(width):
    parts = [stats.Normal(mu=0, sigma=1), stats.Normal(mu=1.3137, sigma=width)]
    return stats.Mixture(parts, weights=[0.99, 0.01])


@pytest.mark.parametrize(("left", "t"), [(0, 1e-4), (0, 1e-8), (100, 1e-4)])
def test_a_uniform_start_after_a_short_time(left, t):
    law, z = brownian().transition(stats.uniform(left, 1), t), np.array([-4, -2, 0, 1, 3, 9])
    assert law.pdf(left) == pytest.approx(0.5, abs=5e-7)
    assert law.logpdf(left + z * np.sqrt(t)) == pytest.approx(stats.norm.logcdf(z), abs=1e-6)


def test_an_exponential_start_under_a_drift():
    t, x = 1e-4, np.array([-0.03, 0.0, 0.02, 1.0])
    shrunk, spread = np.exp(-t), np.sqrt(-np.expm1(-2 * t) / 2)
    known = stats.exponnorm.logpdf(x, shrunk / spread, scale=spread)
    assert ou().transition(stats.expon(), t).logpdf(x) == pytest.approx(known, abs=1e-6)


@pytest.mark.parametrize("width", [1e-3, 1e-5])
def test_a_spike_between_the_quantiles_is_found(width):
    x = np.array([0.0, 1.3, 2.0])
    known = 0.99 * stats.norm.pdf(x, 0, np.sqrt(1.01))
    known += 0.01 * stats.norm.pdf(x, 1.3137, np.hypot(0.1, width))
    assert brownian().transition(with_a_spike(width), 0.01).pdf(x) == pytest.approx(known, rel=1e-6)


@pytest.mark.parametrize("start", [with_a_spike(1e-12), stats.dgamma(0.5)], ids=["spike", "pole"])
def test_what_is_too_sharp_is_refused_for_that_reason(start):
    with pytest.raises(fpgen.AccuracyError, match=r"^The start .* has a spike.*to paths") as caught:
        brownian().transition(start, 1)
    assert "wall" not in str(caught.value) and "larger tol" not in str(caught.value)
    assert np.isfinite(brownian().paths(start, [0, 1], 10, rng=0)).all()


@pytest.mark.parametrize(("weight", "place", "width"), [(1e-6, 4.0, 1e-4), (1e-7, 4.5, 1e-2)])
def test_a_light_spike_in_a_tail(weight, place, width):
    parts = [stats.Normal(), stats.Normal(mu=place, sigma=width)]
    start = stats.Mixture(parts, weights=[1 - weight, weight])
    law = fpgen.build(fpgen.Diffusion("x", 0, 1))().transition(start, 0.01)
    exact = stats.norm.pdf(place, [0, place], np.hypot([1, width], 0.1)) @ [1 - weight, weight]
    assert law.logpdf(place) == pytest.approx(np.log(exact), abs=1e-6)
