"""Coordinates, proposal laws and the numbers that the code generator gets."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
from scipy import integrate, stats

from fpgen import Diffusion, InputError, ModelError, derive, models

x, x0, t, z, z0 = sp.symbols("x x_0 t z z_0")
HALF_LINE, UNIT = (0, None), (0, 1)


def value(formula, **numbers):
    symbols = sorted(formula.free_symbols, key=str)
    function = sp.lambdify(symbols, formula, "numpy")
    with np.errstate(all="ignore"):
        return float(function(*(np.float64(numbers[symbol.name]) for symbol in symbols)))


@pytest.mark.parametrize(
    ("noise", "domain", "numbers", "points"),
    [
        ("s", (1, 3), {"s": -2}, [1.2, 2.9]),
        ("s*x", (1, 3), {"s": 2}, [1.2, 2.9]),
        ("s*sqrt(max(x, 0))", HALF_LINE, {"s": 0.3}, [1e-3, 40]),
        ("sqrt(a - x)", (None, "a"), {"a": -2}, [-9, -2.1]),
        ("10*x^0.35", HALF_LINE, {}, [0.01, 100]),
        ("x^0.995/5", HALF_LINE, {}, [0.01, 100]),
        ("(12*x)^0.723456789", HALF_LINE, {}, [0.01, 100]),
        *(
            ("s*x^a", HALF_LINE, {"s": 0.4, "a": a}, [0.01, 7])
            for a in (-1, 0, 0.5, 1, 1 + 1e-13, 1 - 1e-4, 1.5)
        ),
        ("sqrt(x*(1 - x)/(2*N))", UNIT, {"N": 50}, [0.001, 0.9]),
        ("sqrt(x)*sqrt(1 - x/K)", (0, "K"), {"K": 5}, [0.1, 4.9]),
        ("sqrt(2 - x^2)", (-1, 1.2), {}, [-0.9, 1.1]),
        ("sqrt(x^2 + x)", HALF_LINE, {}, [0.1, 8]),
        ("sqrt(x^2 - 1)", (None, -1), {}, [-8, -1.1]),
        ("x*(1 + x)", HALF_LINE, {}, [0.1, 8]),
        ("s*(1 - x^2)", (-1, 1), {"s": 2}, [-0.9, 0.3]),
        ("sqrt(x^2 + 2*x + 5)", None, {}, [-9, 2]),
        ("4 + x^2", None, {}, [-9, 2]),
        ("exp(-x/2)", None, {}, [-3, 2]),
        ("s*exp(2*x)", None, {"s": 3}, [-3, 2]),
    ],
)
def test_closed_coordinates_against_quadrature(noise, domain, numbers, points):
    model = Diffusion("x", "cos(x)", noise, domain=domain)
    recipe = derive(model)._recipe
    assert not recipe.implicit

    def spread(at):
        return value(model.diffusion, x=at, **numbers)

    zs = [value(recipe.forward, x=point, **numbers) for point in points]
    fast = sp.lambdify(x, 1 / model.diffusion.subs(numbers))
    assert zs[1] - zs[0] == pytest.approx(integrate.quad(fast, *points, limit=200)[0], rel=1e-7)
    for point, image in zip(points, zs, strict=True):
        assert value(recipe.inverse, z=image, **numbers) == pytest.approx(point, rel=1e-9)
        assert value(recipe.slope, x=point, **numbers) == pytest.approx(1 / spread(point))
        step = 1e-5 * min(abs(point), 0.1)
        bend = (spread(point + step) - spread(point - step)) / (2 * step)
        drift = np.cos(point) / spread(point) - bend / 2
        at_start = {"z": image, "z_0": image, "t": 1, "t_0": 0}
        assert value(recipe.advection, **at_start, **numbers) == pytest.approx(-drift, rel=1e-7)
    if all(end.is_finite is not False for end in model.domain):
        middle = value(sum(model.domain) / 2, **numbers)
        assert value(recipe.forward, x=middle, **numbers) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("noise", ["sqrt(a + b*x^2)", "exp(b*x)"])
def test_a_form_that_fails_for_some_parameter_is_not_used(noise):
    assert derive(Diffusion("x", "-x", noise)).mapping.has(sp.Integral)


def test_coordinate_without_a_closed_form():
    noise = sp.sqrt(1 + x**4) / (1 + x**2)
    pde = derive(Diffusion(x, -x, noise))
    length = integrate.quad(sp.lambdify(x, 1 / noise), 0, 2)[0]
    assert float(pde.mapping.subs(x, 2)) == pytest.approx(length)
    assert pde._recipe.anchor == 0
    assert not pde._recipe.reaction.xreplace({pde._recipe.inverse: x}).has(sp.Function("x"))
    drift = -x / noise - noise.diff(x) / 2
    pde.verify(reaction=-noise * drift.diff(x) + drift * (z - z0) / t)


def gaussian(variable, mean, variance):
    return sp.exp(-((variable - mean) ** 2) / (2 * variance)) / sp.sqrt(variance)


def test_time_dependent_noise_from_a_later_start():
    # dX = exp(t) X dW: log X is normal, and z = exp(−t) log X.
    recipe = derive(Diffusion("x", 0, "exp(t)*x", domain=HALF_LINE))._recipe
    y, y0, t0, now = recipe.state, recipe.start, recipe.start_time, sp.Symbol("t", real=True)
    variance = (sp.exp(2 * now) - sp.exp(2 * t0)) / 2
    target = sp.exp(now) * gaussian(sp.exp(now) * y, sp.exp(t0) * y0 - variance / 2, variance)
    ratio = target / gaussian(y, y0, now - t0)
    right = recipe.reaction * ratio + recipe.advection * ratio.diff(y) + ratio.diff(y, 2) / 2
    at = {"z": 0.3, "z_0": 0.8, "t": 0.9, "t_0": 0.4}
    assert value(right, **at) == pytest.approx(value(ratio.diff(now), **at))


def test_proposal_whose_noise_depends_on_time():
    # For dY = exp(t) Y dW, z = exp(−t) log Y. The target, dX = dt + 2 dW, has z = X/2.
    pde = derive(Diffusion("x", 1, 2), Diffusion("y", 0, "exp(t)*y", domain=HALF_LINE))
    y, y0 = pde.state, pde.start
    assert pde.mapping == sp.exp(x * sp.exp(t) / 2)
    variance = (sp.exp(2 * t) - 1) / 2
    target = sp.exp(-t) * gaussian(sp.exp(-t) * sp.log(y), sp.log(y0) + t / 2, t)
    ratio = target / gaussian(sp.log(y), sp.log(y0) - variance / 2, variance)
    assert pde.residual(ratio) == 0
    assert pde.residual(ratio * sp.exp(t / 10**7)) != 0
    assert (
        pde.to_unit_diffusion().residual(ratio.subs({y: sp.exp(sp.exp(t) * z), y0: sp.exp(z0)}))
        == 0
    )


def test_ratio_of_correlated_gaussians_in_the_plane():
    noise = [[1, 0], [0.9, np.sqrt(1 - 0.81)]]
    pde = derive(Diffusion(["x", "y"], [1, 0], noise), Diffusion(["x", "y"], ["-x", "-2*y"], noise))
    (u, v), (u0, v0), rho = pde.state, pde.start, sp.Rational(9, 10)

    def normal(gaps, covariance):
        gaps, covariance = sp.Matrix(gaps), sp.Matrix(covariance)
        determinant = covariance[0] * covariance[3] - covariance[1] ** 2
        distance = (gaps.T * covariance.adjugate() * gaps)[0] / determinant
        return sp.exp(-distance / 2) / sp.sqrt(determinant)

    first, cross, second = ((1 - sp.exp(-k * t)) / k for k in (2, 3, 4))
    target = normal([u - u0 - t, v - v0], [[t, rho * t], [rho * t, t]])
    gaps = [u - u0 * sp.exp(-t), v - v0 * sp.exp(-2 * t)]
    assert pde.diffusion[0, 1] == rho / 2
    assert pde.residual(target / normal(gaps, [[first, rho * cross], [rho * cross, second]])) == 0


def test_noise_whose_shape_changes_with_time():
    pde = derive(Diffusion("x", 0, "x^(1 + t)", domain=HALF_LINE))
    # z = (1 − x^(−t))/t, by hand
    forward = (1 - x ** (-t)) / t
    drift = forward.diff(t) - (1 + t) * x**t / 2
    pde.verify(advection=(z0 - z) / t - drift)


def test_piecewise_history():
    size = "Piecewise((1, t < 1), (N, t < 2), (1, True))"
    model = Diffusion("x", "s*Heaviside(t - 3)*x*(1-x)", f"√(x*(1-x)/{size})", domain=UNIT)
    angle = f"(z/√{size})"
    drift = f"s*Heaviside(t - 3)*√{size}*cos{angle}/2 + tan{angle}/(2*√{size})"
    pde = derive(model)
    pde.verify(advection=f"(z_0 - z)/t - ({drift})")
    assert not pde.reaction.has(sp.DiracDelta)


@pytest.mark.parametrize(
    "drift",
    ["-abs(x)", "min(x, -x)", "x - 2*max(x, 0)", "-x*sign(x)", "x - 2*x*Heaviside(x)"]
    + ["Piecewise((x, x < 0), (-x, True))"],
)
def test_kinks(drift):
    derive(Diffusion("x", drift, 1)).verify(reaction="sign(z) - abs(z)*(z - z_0)/t")


def test_geometric_proposal_is_lognormal():
    recipe = derive(models.cev, models.gbm)._recipe
    at = {"x": 1.4, "x_0": 2, "t": 3, "t_0": 1, "mu": 0.1, "sigma": 0.3, "alpha": 0.7}
    law = stats.lognorm(0.3 * np.sqrt(2), scale=2 * np.exp(0.11))
    assert value(recipe.log_density, **at) == pytest.approx(law.logpdf(1.4))
    form = recipe.gaussian
    normal = value(form.mean, **at) + np.sqrt(value(form.variance, **at))
    draw = value(form.inverse, **{form.variable.name: normal}, **at)
    assert draw == pytest.approx(law.ppf(stats.norm.cdf(1)))


@pytest.mark.parametrize(
    ("drift", "noise"),
    [
        ("2*(sin(3*t) - x)", "1"),
        ("t^2", "exp(-t)"),
        ("-t*x", "1 + t"),
        ("1 - x", "2 + sign(t - 1)"),
    ],
)
def test_time_dependent_linear_proposal(drift, noise):
    proposal = Diffusion("x", drift, noise)
    form = derive(proposal, proposal)._recipe.gaussian
    rates = sp.lambdify((t, x), [proposal.drift, proposal.drift.diff(x), proposal.diffusion])

    def moments(now, state):
        push, slope, spread = rates(now, state[0])
        return [push, 2 * slope * state[1] + spread**2]

    expected = integrate.solve_ivp(moments, (0.5, 1.5), [0.7, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    at = {"x_0": 0.7, "t_0": 0.5, "t": 1.5}
    found = [f.subs({s: at[s.name] for s in f.free_symbols}) for f in (form.mean, form.variance)]
    found = [sp.lambdify((), f, ["scipy", "numpy"])() for f in found]
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("link", ["exp(x)", "1/(1 + exp(-x))", "sinh(x)", "tanh(x)", "atan(x)"])
def test_any_transformed_ou_is_a_proposal(link):
    ou = Diffusion("x", "1 - 2*x", 1)
    pde = derive(Diffusion("x", "1 - 3*x", 1).transform("y", link), ou.transform("y", link))
    y, y0 = pde.state, pde.start
    inverse = {"exp": sp.log, "1/(": lambda u: sp.log(u / (1 - u)), "sin": sp.asinh}
    inverse = (inverse | {"tan": sp.atanh, "ata": sp.tan})[link[:3]]
    mean = inverse(y0) * sp.exp(-2 * t) + (1 - sp.exp(-2 * t)) / 2
    density = gaussian(inverse(y), mean, (1 - sp.exp(-4 * t)) / 4) * inverse(y).diff(y)
    at = {y: 0.4, y0: 0.7, t: 0.6}
    assert float(pde.score.subs(at)) == pytest.approx(float((density.diff(y) / density).subs(at)))


def test_introduced_symbols_avoid_the_parameters():
    pde = derive(Diffusion("x", "z + z_0 + t_0 + u + w + s + lambda", "sqrt(2 + sin(x))"))
    recipe = pde._recipe
    introduced = {recipe.state, recipe.start, recipe.start_time, *recipe.forward.bound_symbols}
    assert len(introduced) == 4
    assert not introduced & set(recipe.parameters)
    assert sp.Symbol("t_0") in pde.advection.free_symbols


@pytest.mark.parametrize(
    ("target", "proposal", "cause"),
    [
        (Diffusion("x", 0, "s*x"), None, "vanishes at x = 0"),
        (Diffusion("x", 0, "(x - 3)^2", domain=HALF_LINE), None, "vanishes at x = 3"),
        (Diffusion("x", 0, "log(x)"), None, "not real"),
        (Diffusion("x", 0, "cos(x)"), None, "changes sign"),
        (Diffusion("x", 0, "*".join(f"(a{i} + x^2)" for i in range(60))), None, "symbolic effort"),
        (models.gbm, models.double_well, "density="),
        (models.gbm, Diffusion("x", 0, 1, domain=HALF_LINE, boundary="reflecting"), "wall"),
        (Diffusion("x", "y", 1), Diffusion("y", 0, 1), "rename"),
        (Diffusion("x", 0, 1), Diffusion(["u", "v"], [0, 0], sp.eye(2)), "same dimension"),
        (
            Diffusion("x", 0, "x", domain=(None, 0)),
            Diffusion("x", 0, "x", domain=HALF_LINE),
            "does not reach",
        ),
    ],
)
def test_refusals(target, proposal, cause):
    with pytest.raises(ModelError, match=cause):
        derive(target, proposal)


def test_only_models_are_derived():
    with pytest.raises(InputError, match="fpgen.Diffusion"):
        derive("wright_fisher")


def test_high_powers_do_not_send_sympy_looking_for_roots():
    pde = derive(Diffusion("x", "sqrt(x^200 - x^37 + 3)", "2*sqrt(x)", domain=HALF_LINE))
    pde.verify(advection="(z_0 - z)/t - (sqrt(z^400 - z^74 + 3) - 1)/(2*z)")


def test_works_in_threads_and_pickles():
    targets = [Diffusion("x", f"{k}*x", "sqrt(1 + x^2)") for k in range(3)]
    with ThreadPoolExecutor(3) as pool:
        pdes = pickle.loads(pickle.dumps(list(pool.map(derive, targets))))
    for k, pde in enumerate(pdes):
        pde.verify(advection=f"(z_0 - z)/t - ({k} - 1/2)*tanh(z)")


def test_text_does_not_depend_on_the_hash_seed():
    script = (
        "from fpgen import derive, models as m\n"
        "for name in m.__all__: pde = derive(getattr(m, name)); print(pde, pde._recipe)\n"
        "print(derive(m.cir, m.gbm)._recipe)"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script], env={**os.environ, "PYTHONHASHSEED": seed}
        )
        for seed in ("1", "2")
    )
    assert first == second
