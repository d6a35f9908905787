"""The log density far out, where the law is solved again."""

import numpy as np
import pytest
from plane_models import cir_law, linear, square_roots, walled_brownian
from scipy import stats

import fpgen

pytestmark = pytest.mark.filterwarnings("error")

ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
CIRCLE = np.stack([np.cos(ANGLES), np.sin(ANGLES)], axis=1)


@pytest.mark.parametrize(("t", "tol"), [(1e-3, 1e-3), (1, 1e-4), (1e4, 1e-3)])
def test_a_rotating_correlated_law_out_to_fifteen_deviations(t, tol):
    process, exact = linear([[-1, 2], [-3, -1]], rho=-0.6)
    law, normal = process.transition([1, 0], t, tol=tol), exact([1, 0], t)
    for radius in (14.99, 9, 5.5):
        points = normal.mean + radius * CIRCLE @ np.linalg.cholesky(normal.cov).T
        np.testing.assert_allclose(law.logpdf(points), normal.logpdf(points), rtol=tol)


def test_skewed_tails_of_two_square_root_processes():
    law = square_roots()(k=2, a=1, b=0.7, s=0.2, pull=0).transition([1, 0.8], 0.1)
    parts = cir_law(2, 1, 0.2, 1, 0.1), cir_law(2, 0.7, 0.2, 0.8, 0.1)
    points = [part.mean() for part in parts] + 14.9 * CIRCLE * [part.std() for part in parts]
    points = points[(points > 0.1).all(axis=1)]
    exact = parts[0].logpdf(points[:, 0]) + parts[1].logpdf(points[:, 1])
    assert exact.min() < -130
    np.testing.assert_allclose(law.logpdf(points), exact, rtol=1e-3)


def test_tails_beside_walls_by_images():
    law = walled_brownian()(m=0).transition([0.1, 0], 0.25)
    x, y = np.array([0, 4.7, 3.5, 4.6]), np.array([-5.1, 0, -3.7, 0.999])
    step = stats.norm(0, 0.5)
    exact = (step.pdf(x - 0.1) + step.pdf(x + 0.1)) * (step.pdf(y) - step.pdf(2 - y))
    np.testing.assert_allclose(law.logpdf(np.stack([x, y], axis=1)), np.log(exact), rtol=1e-3)


def test_a_point_too_deep_to_solve_is_refused():
    """It is within ten deviations, but next to two walls that repel very strongly."""
    law = square_roots()(k=2, a=1, b=1, s=0.3, pull=0).transition([1, 1], 1)
    with pytest.raises(fpgen.AccuracyError, match="too far out"):
        law.logpdf([1e-6, 1e-6])
    assert law.pdf([1e-6, 1e-6]) < 1e-40
    assert -np.inf < law.logpdf([30, 30]) < -100


def test_a_variance_that_a_power_tail_decides():
    """The second moment of this Pearson diffusion obeys m′ = 1 − 0.6 m."""
    model = fpgen.Diffusion(["x", "y"], ["-0.8*x", "-y"], [["sqrt(1 + x^2)", 0], [0, 1]])
    variance = 5 / 3 - 2 / 3 * np.exp(-6) - np.exp(-16)
    law = fpgen.build(model)().transition([1, 0], 10)
    assert law.variance()[0] == pytest.approx(variance, rel=3e-4)
