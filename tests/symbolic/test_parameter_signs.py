"""No sign of a parameter is assumed in silence: it is tried both ways, or checked at binding."""

import math

import pytest
import sympy as sp

import fpgen
from fpgen import Diffusion, InputError, Mismatch, ModelError, derive, models

BROWNIAN = Diffusion("x", 1, 1)
BETWEEN = Diffusion("x", 1, 1, domain=("a", "b"), boundary="reflecting")
WAVES = "(exp(-(√y - √y_0)^2/(2*t)) - exp(-(√y + √y_0)^2/(2*t)))"
SQUARED_BESSEL = Diffusion("y", 3, "2*√y", domain=(0, None), density=f"{WAVES}/√(8*pi*t*y_0)")


def correlated(rho="rho"):
    return Diffusion(["x", "y"], ["-x", 0], [["a", 0], [f"{rho}*b", "b*sqrt(1 - rho^2)"]])


def allowed(model, proposal=None, **values):
    conditions = derive(model, proposal)._derivation.conditions
    return all(c.subs({s: values[s.name] for s in c.free_symbols}) for c in conditions)


@pytest.mark.parametrize("slip", ["abs(rho)", "sqrt(rho^2)", "(rho^4)^(1/4)", "rho*sign(b)"])
def test_a_wrong_sign_in_a_correlation_fails(slip):
    with pytest.raises(Mismatch, match="allows a negative"):
        derive(correlated()).verify(diffusion=[[0.5, f"{slip}/2"], [f"{slip}/2", 0.5]])


def test_signs_that_the_model_forces_or_the_user_declares_are_used():
    derive(correlated()).verify(diffusion=[["sign(1 - rho^2)/2", "rho/2"], ["rho/2", 0.5]])
    heat = Diffusion("x", 0, "sqrt(2*D)", domain=(0, "L"), boundary="absorbing")
    derive(heat, Diffusion("x", 0, "sqrt(2*D)")).verify(diffusion="abs(D)*sign(L)")
    sigma = sp.Symbol("sigma", positive=True)
    derive(Diffusion("x", 1, sigma)).verify(advection="(z_0 - z)/t - 1/abs(sigma)")
    with pytest.raises(Mismatch):
        derive(Diffusion("x", 1, "sigma")).verify(advection="(z_0 - z)/t - 1/abs(sigma)")


def test_parameters_of_a_domain_and_beside_a_density_take_both_signs():
    between = Diffusion("x", "a", 1, domain=("a", None), boundary="absorbing")
    normal = Diffusion("x", 0, 1, density="exp(-(x - x_0)^2/(2*t))/sqrt(2*pi*t)")
    for pde in derive(between, Diffusion("x", 0, 1)), derive(Diffusion("x", "a", 1), normal):
        pde.verify(advection="(x_0 - x)/t - a")
        with pytest.raises(Mismatch):
            pde.verify(advection="(x_0 - x)/t - abs(a)")


def test_correlations_that_agree_only_for_one_sign_are_not_paired():
    other = Diffusion(["u", "v"], [0, 0], [[1, 0], ["abs(rho)", "sqrt(1 - rho^2)"]])
    with pytest.raises(ModelError, match="same correlation"):
        derive(correlated(), other)


def test_a_coordinate_is_not_closed_if_a_large_negative_parameter_breaks_it():
    assert derive(Diffusion("x", 0, "x + c", domain=(0, 1))).mapping.has(sp.Integral)
    assert not derive(Diffusion("x", 0, "x + c", domain=(0, None))).mapping.has(sp.Integral)


@pytest.mark.parametrize(
    ("model", "expression", "good", "bad"),
    [
        (models.cir, "2*sqrt(x)/sigma", {"sigma": 2}, {"sigma": -2}),
        (models.cir, "x^p", {"p": -2}, {"p": 0}),
        (models.cir, "x/(K + x)", {"K": 1}, {"K": -1}),
        (models.cir, "log(x + c)", {"c": 0}, {"c": -1}),
        (models.cir, "x/(a*b)", {"a": -1, "b": -1}, {"a": -1, "b": 1}),
        (models.cir, "x*(1 + k*t)", {"k": 0}, {"k": -1}),
        (models.cir, "a*x^2 + b*x", {"a": 1, "b": 0}, {"a": 1, "b": -1}),
        (models.wright_fisher, "x/(x + w*(1 - x))", {"w": 0.1}, {"w": -0.1}),
        (BROWNIAN, "K/(1 + exp(-r*x))", {"K": 1, "r": -1}, {"K": -1, "r": 1}),
        (BROWNIAN, "b^x", {"b": 0.5}, {"b": 1}),
        (BETWEEN, "x^2", {"a": 0, "b": 1}, {"a": -1, "b": 1}),
        (BETWEEN, "1/x", {"a": 1, "b": 2}, {"a": -1, "b": 2}),
    ],
)
def test_transform_records_what_it_assumed(model, expression, good, bad):
    result = model.transform("y", expression)
    assert allowed(result, **good)
    assert not allowed(result, **bad)


def test_a_map_onto_a_half_line_needs_the_sign_of_the_noise():
    assert allowed(models.cir, SQUARED_BESSEL, sigma=1)
    assert not allowed(models.cir, SQUARED_BESSEL, sigma=-1)
    assert allowed(models.cir, BROWNIAN, sigma=-1)


def test_a_density_that_holds_for_one_sign():
    one_way = Diffusion("x", "mu", 1, density="exp(-(x - x_0 - abs(mu)*t)^2/(2*t))/sqrt(2*pi*t)")
    assert allowed(BROWNIAN, one_way, mu=1)
    assert not allowed(BROWNIAN, one_way, mu=-1)


def test_binding_names_the_condition_that_fails():
    solver = fpgen.build(models.gbm.transform("y", "(x^p - 1)/p"))
    mean = solver(mu=0, sigma=0.5, p=2).transition(0, 1).mean()
    assert mean == pytest.approx(math.expm1(0.25) / 2, abs=1e-5)
    with pytest.raises(InputError, match=r"p > 0.*p=-0\.5"):
        solver(mu=0, sigma=0.5, p=-0.5)
