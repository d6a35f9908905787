"""The elements of a hidden path must cover all that it can touch, since an open end drops paths."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import fpgen


def loglik(model, x0, t, seen):
    return fpgen.build(model)().loglik([t], fpgen.Gaussian([seen], 0.3), x0=x0, t0=0)


def averaged(density, seen, ends):
    joint = integrate.quad(lambda x: density(x) * stats.norm.pdf(seen, x, 0.3), *ends, epsabs=1e-12)
    return math.log(joint[0])


@pytest.mark.parametrize("pull", [4, 6, 9, 12])
def test_a_wall_that_the_drift_points_away_from(pull):
    model = fpgen.Diffusion("x", f"-{pull}*x", 1, domain=(-1, 1), boundary="reflecting")
    width = (2 * pull) ** -0.5
    settled = stats.truncnorm(-1 / width, 1 / width, scale=width)
    assert loglik(model, 0, 5.0, 0.0) == pytest.approx(averaged(settled.pdf, 0, (-1, 1)), abs=1e-6)


@pytest.mark.parametrize("drift", [2.5, 3, 4])
def test_an_absorbing_wall_keeps_what_it_takes(drift):
    """Data that say nothing must have the density of their own noise."""
    model = fpgen.Diffusion("x", drift, 1, domain=(0, None), boundary="absorbing")
    found = fpgen.build(model)().loglik([1.0], fpgen.Gaussian([0.0], 1e5), x0=1, t0=0)
    assert found == pytest.approx(stats.norm.logpdf(0, 0, 1e5), abs=1e-6)


def test_a_narrow_barrier_is_not_taken_for_the_end():
    model = fpgen.Diffusion("x", "300*exp(-(100*x)^2)", 1)
    law = fpgen.build(model)().transition(0.5, 1, tol=1e-8)
    solved = np.log(law.expect(lambda x: stats.norm.pdf(0.3, x, 0.3)))
    assert loglik(model, 0.5, 1.0, 0.3) == pytest.approx(solved, abs=1e-6)


def test_a_narrow_bump_with_long_tails_is_resolved_where_it_is():
    """The density settles to exp(2·∫drift)."""
    model = fpgen.Diffusion("x", "1e-5/((x - 0.2)^2 + 1e-8) - x", 1)

    def joint(x):
        return np.exp(0.2 * np.arctan(1e4 * (x - 0.2)) - x * x) * stats.norm.pdf(0.1, x, 0.3)

    cuts = 0.2 + np.array([-1, -0.1, -1e-2, -1e-3, 0, 1e-3, 1e-2, 0.1, 1])
    mass, moment = (
        integrate.quad(f, -4, 4, points=cuts)[0] for f in (joint, lambda x: x * joint(x))
    )
    smoothed = fpgen.build(model)().smooth([30.0], fpgen.Gaussian([0.1], 0.3), x0=0, t0=0)
    assert smoothed.mean()[0] == pytest.approx(moment / mass, abs=3e-7)
