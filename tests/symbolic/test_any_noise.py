"""Any number of coordinates, and any noise: the PDE against densities known in closed form."""

import numpy as np
import pytest
import sympy as sp

from fpgen import Diffusion, InputError, Mismatch, ModelError, derive
from fpgen.symbolic.brackets import has_density

x, y, v, w, t, rho, xi, sigma = sp.symbols("x y v w t rho xi sigma")
HESTON = Diffusion(
    [x, v],
    ["-v/2", "1 - v"],
    [["√v", 0], ["rho*xi*√v", "xi*√(1 - rho^2)*√v"]],
    domain=[None, (0, None)],
)


def normal(gaps, covariance):
    gaps, covariance = sp.Matrix(gaps), sp.Matrix(covariance)
    determinant = covariance.det(method="laplace")
    distance = (gaps.T * covariance.adjugate(method="laplace") * gaps)[0] / determinant
    return sp.exp(-distance / 2) / sp.sqrt(determinant)


def gaps_of(pde):
    return sp.Matrix(pde.state) - sp.Matrix(pde.start)


def test_several_noises_on_the_line_add_their_variances():
    model = Diffusion(x, 0, [x, 1], convention="stratonovich")
    assert (model.drift, model.diffusion) == (x / 2, sp.Matrix([[x, 1]]))
    pde = derive(model)
    assert pde.mapping == sp.asinh(x)
    pde.verify(reaction=0)


def test_three_correlated_coordinates_with_four_noises():
    noise = sp.Matrix([[1, 0, 0, 1], [1, 2, 0, 0], [0, -1, sigma, 3]])
    pde = derive(Diffusion([x, y, w], [1, 0, -2], noise), Diffusion([x, y, w], [0, 0, 0], noise))
    gaps, covariance = gaps_of(pde), noise * noise.T * t
    ratio = normal(gaps - sp.Matrix([1, 0, -2]) * t, covariance) / normal(gaps, covariance)
    assert pde.residual(ratio) == 0
    assert pde.residual(ratio * sp.exp(t / 10**7)) != 0
    with pytest.raises(InputError, match="square"):
        pde.verify(diffusion=noise)


def test_the_default_proposal_of_four_coordinates():
    noise = [[2, 0, 0, 0], [0, y, 0, 0], [0, 0, 1, 0], [0, 0, 0.6, 0.8]]
    model = Diffusion([x, y, v, w], [2, y / 2, 0, 0], noise, domain=[None, (0, None), None, None])
    pde = derive(model)
    assert list(pde.mapping) == [x / 2, sp.log(y), v, w]
    assert pde.diffusion[2, 3] == sp.Rational(3, 10)
    assert pde.residual(sp.exp(gaps_of(pde)[0] - t / 2)) == 0


def test_hestons_proposal_has_its_noise_frozen_at_the_start():
    pde = derive(HESTON)
    shape = sp.Matrix([[1, rho * xi], [rho * xi, xi**2]])
    score = -shape.inv() * gaps_of(pde) / (pde.start[1] * t)
    advection = v * shape * score + sp.Matrix([rho * xi + v / 2, xi**2 - 1 + v])
    pde.verify(diffusion=v * shape / 2, score=score, advection=advection)
    with pytest.raises(Mismatch):
        pde.verify(diffusion=v * shape.subs(rho, sp.Abs(rho)) / 2)
    with pytest.raises(ModelError, match="depends on v"):
        pde.to_unit_diffusion()


def test_brownian_motion_in_bent_coordinates():
    bent = Diffusion(["a", "b"], [0, 0], sp.eye(2)).transform([x, y], ["a + b^2*exp(t)", "b"])
    assert bent.diffusion == sp.Matrix([[1, 2 * y * sp.exp(t)], [0, 1]])
    pde = derive(bent)
    x0, y0 = pde.start
    target = normal([x - y**2 * sp.exp(t) - x0 + y0**2, y - y0], sp.eye(2) * t)
    frozen = sp.Matrix([[1 + 4 * y0**2, 2 * y0], [2 * y0, 1]])
    assert pde.residual(target / normal(gaps_of(pde), frozen * t)) == 0


def test_a_particle_with_inertia_is_compared_with_integrated_brownian_motion():
    pde = derive(Diffusion([x, v], [v, -1], [[0], [sigma]]))
    covariance = sigma**2 * sp.Matrix([[t**3 / 3, t**2 / 2], [t**2 / 2, t]])
    coasting = gaps_of(pde) - sp.Matrix([pde.start[1] * t, 0])
    falling = coasting + sp.Matrix([t**2 / 2, t])
    assert pde.residual(normal(falling, covariance) / normal(coasting, covariance)) == 0


def test_noise_that_spreads_only_by_its_own_brackets_leaves_the_proposal_unnamed():
    pde = derive(Diffusion([x, y, w], [0, 0, 0], [[1, 0], [0, 1], [-y, x]]))
    assert "P_1" in str(pde.score)
    assert pde.residual(1) == 0


@pytest.mark.parametrize(
    ("drift", "noise", "expected"),
    [
        ([y, "x - x^3 - y"], [[0], [1]], True),
        (["-x", "-y"], [[0], [1]], False),
        (["-x", "-2*y"], [[1], [2]], True),
        (["-x", "-y"], [[1], [2]], False),
        (["-x/2", "-y/2"], [[-y], [x]], False),  # on a circle
        ([0, 0], [[1], ["t"]], True),
        (["sign(y)", 0], [[0], [1]], True),
        (["sign(x)", "-abs(x)"], [[0], [1]], False),
        ([0, 0, 0], [[1, 0], [0, 1], [-y, x]], True),
        ([0, 0, 0], [[1, 0], [0, 1], [y, x]], False),  # w − xy is constant
        ([y, w, 0], [[0], [0], [1]], True),
        (["-x*y", "x*y - y", y], [["-√(x*y)", 0], ["√(x*y)", "-√y"], [0, "√y"]], False),
    ],
)
def test_hormanders_condition(drift, noise, expected):
    assert has_density(Diffusion([x, y, w][: len(drift)], drift, noise)._declaration) is expected


def test_a_linear_change_of_three_coordinates():
    change, rates = np.array([[1, 2, 0], [1, -1, 1], [3, 0, 1]]), np.diag([-1, -2, -3])
    noise, old, new = np.array([[1, 0], [2, 1], [0, 3]]), sp.Matrix([x, y, w]), sp.symbols("a:c")
    model = Diffusion(old, rates * old, noise).transform(new, change * old)
    assert model.diffusion == sp.Matrix(change @ noise)
    slopes = np.array(model.drift.jacobian(new), dtype=float)
    np.testing.assert_allclose(slopes, change @ rates @ np.linalg.inv(change), atol=1e-14)


@pytest.mark.parametrize(
    ("expressions", "walls", "cause"),
    [
        (["x*y", "y"], None, "not monotone"),
        (["x + y", "2*(x + y)"], None, "must depend on y"),
        (["x + y", "y"], "absorbing", "moves the wall at x = 0 with y"),
        (["x", "x + y"], "reflecting", "reflecting wall"),
    ],
)
def test_changes_that_mix_coordinates_and_cannot_be_used(expressions, walls, cause):
    domain = [(0, None) if walls else None, None]
    model = Diffusion([x, y], [0, 0], sp.eye(2), domain=domain, boundary=[(walls, None), None])
    with pytest.raises(ModelError, match=cause):
        model.transform(["a", "b"], expressions)
