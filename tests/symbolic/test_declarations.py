"""`Diffusion`: its arguments, its attributes and `transform`."""

import copy
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
import sympy as sp

from fpgen import Diffusion, ModelError, derive, models

x, y, t, beta, gamma, mu, sigma, kappa, theta = sp.symbols("x y t beta gamma mu sigma kappa theta")


def assert_equal_at(left, right, state, points):
    for point in points:
        values = dict.fromkeys((left - right).free_symbols, 0.7) | {state: point}
        assert abs((left - right).evalf(30, subs=values)) < 1e-12


def test_attributes():
    model = Diffusion("x", "kappa*(theta - x)", "sigma", domain=("L", None), boundary="reflecting")
    assert (model.state, model.drift, model.diffusion) == (x, kappa * (theta - x), sigma)
    assert model.domain == (sp.Symbol("L"), sp.oo)
    assert model.boundary == ("reflecting", "reflecting")
    assert [p.name for p in model.parameters] == ["L", "kappa", "sigma", "theta"]
    assert (model.name, model.density) == (None, None)


@pytest.mark.parametrize(
    "domain", [None, (None, None), [-np.inf, np.inf], (-sp.oo, sp.oo), ("-oo", "inf")]
)
def test_open_ends(domain):
    assert Diffusion(x, 0, 1, domain=domain).domain == (-sp.oo, sp.oo)


def test_is_immutable_and_pickles():
    model = Diffusion(sp.Symbol("x", positive=True), "-x", "sqrt(x)", domain=(0, None), name="a b")
    with pytest.raises(AttributeError):
        model.drift = 0
    for twin in pickle.loads(pickle.dumps(model)), copy.copy(model), copy.deepcopy(model):
        assert (twin, hash(twin), twin.drift) == (model, hash(model), model.drift)


def test_pickles_name_only_public_calls():
    positive = sp.Symbol("k", positive=True)
    normal = Diffusion(x, 0, 1, density="exp(-(x - x_0)^2/(2*t))/sqrt(2*pi*t)", name="normal")
    kept = [
        Diffusion(x, -positive * x, "x*sign(k)", domain=(0, "K"), boundary=(None, "absorbing")),
        Diffusion([x, y], [y, 0], [[0], [x]], convention="stratonovich"),
        Diffusion(x, 0, [1, x]),
        models.cir.transform(y, "sqrt(x)/a"),
        normal,
        normal.transform(y, "exp(x)"),
    ]
    pde = derive(models.gbm, kept[-1])
    stored = pickle.dumps([*kept, pde, pde.to_unit_diffusion()])
    names = {str(value) for _, value, _ in pickletools.genops(stored) if "fpgen" in str(value)}
    assert names == {"fpgen:Diffusion", "fpgen:derive"}
    *twins, plain, unit = pickle.loads(stored)
    assert twins == kept
    assert [(m.drift, m.diffusion) for m in twins] == [(m.drift, m.diffusion) for m in kept]
    assert "a > 0" in repr(twins[3])
    assert (plain.advection, unit.advection) == (pde.advection, pde.to_unit_diffusion().advection)


def test_a_model_that_was_pickled_by_its_slots_opens_and_pickles_again():
    with open(Path(__file__).with_name("release_0_1.pickle"), "rb") as stream:
        model, pde = pickle.loads(pickle.dumps(pickle.load(stream)))
    assert model == models.cir
    pde.verify(advection="beta*z + (z_0 - z)/t")


def test_symbols_are_matched_by_name():
    positive = sp.Symbol("x", positive=True)
    model = Diffusion(positive, -beta * x, "beta*x", domain=(0, None))
    assert model.parameters == (beta,)
    assert model.drift == -beta * positive


def test_a_false_assumption_changes_nothing():
    positive = sp.Symbol("x", positive=True)
    model = Diffusion(positive, "-sign(x)", 1)
    assert model.drift.xreplace({positive: -2}) == 1
    derive(model).verify(advection="sign(z) - (z - z_0)/t")


def test_floats_are_the_rationals_they_spell():
    model = Diffusion(x, 0.1 * x + x**2 / 3.0, x**0.35, domain=(np.float32(0.1), 2.5))
    assert model.drift == x / 10 + x**2 / 3
    assert model.diffusion == x ** sp.Rational(7, 20)
    assert model.domain == (sp.Rational(1, 10), sp.Rational(5, 2))


def test_stratonovich_drift_becomes_ito():
    assert Diffusion(x, 0, x, convention="stratonovich").drift == x / 2
    assert Diffusion(x, 0, sigma * sp.sqrt(x), convention="stratonovich").drift == sigma**2 / 4
    # Brownian motion on a circle
    circle = Diffusion([x, y], [0, 0], [[-y, 0], [x, 0]], convention="stratonovich")
    assert list(circle.drift) == [-x / 2, -y / 2]


@pytest.mark.parametrize(
    "noise", ["Piecewise((1, x < 0), (3, True))", "1 + Heaviside(x - c)", "2 + sign(sin(x))"]
)
def test_a_stratonovich_noise_may_not_jump(noise):
    with pytest.raises(ModelError, match="jump in Stratonovich"):
        Diffusion(x, 0, noise, convention="stratonovich")


@pytest.mark.parametrize(
    "noise",
    ["Piecewise((1, x < 0), (1 + x, True))", "1 + Abs(x)", "1 + x + Heaviside(t - 5)"],
)
def test_a_stratonovich_noise_may_have_a_kink_or_jump_in_time(noise):
    model = Diffusion(x, 0, noise, domain=(-0.5, None), convention="stratonovich")
    assert model.drift.subs({x: 2, t: 0}) == sp.Rational(3, 2)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"state": "t"}, "stands for time"),
        ({"state": x + 1}, "not a symbol"),
        ({"state": [x, x]}, "each coordinate once"),
        ({"drift": lambda x: x}, "not a formula"),
        ({"drift": None}, "not a formula"),
        ({"drift": [1, 2]}, "one formula for each"),
        ({"drift": float("nan")}, "not finite"),
        ({"drift": sp.I * x}, "not finite and real"),
        ({"drift": x**10**6}, "limit of 1,000"),
        ({"diffusion": 0}, "deterministic"),
        ({"domain": (1, 0)}, "empty"),
        ({"domain": 3}, "not a pair"),
        ({"domain": (0, x)}, "depends on the state"),
        ({"boundary": "sticky"}, "'absorbing', 'reflecting'"),
        ({"convention": "milstein"}, "'ito' or 'stratonovich'"),
        ({"name": 3}, "not text"),
        ({"drift": "x_0", "density": "x*x_0*t"}, "Rename the parameter"),
        ({"state": [x, y], "drift": [0, 0]}, "a row for each coordinate"),
        ({"state": [x, y], "drift": [0, 0], "diffusion": [1, 1]}, "a row for each coordinate"),
        ({"state": [x, y], "drift": [0, 0], "diffusion": [[1], [0, 1]]}, "a column for each noise"),
        ({"state": []}, "each coordinate once"),
    ],
)
def test_bad_declarations(changes, cause):
    with pytest.raises(ModelError, match=cause):
        Diffusion(**{"state": x, "drift": 0, "diffusion": 1, **changes})


def test_deep_expressions_are_refused_without_recursion():
    nested = x
    for _ in range(2000):
        nested = sp.sin(nested, evaluate=False)
    with pytest.raises(ModelError, match="limit is 50"):
        Diffusion(x, nested, 1)


def test_ready_models():
    alpha, a, b = sp.symbols("alpha a b")
    line, half, unit, spread = (-sp.oo, sp.oo), (0, sp.oo), (0, 1), sp.sqrt(x * (1 - x))
    selection = gamma * x * (1 - x)
    expected = {
        "ornstein_uhlenbeck": (-beta * x, sigma, line),
        "gbm": (mu * x, sigma * x, half),
        "cir": (kappa * (theta - x), sigma * sp.sqrt(x), half),
        "cev": (0, sigma * x**alpha, half),
        "ckls": (kappa * (theta - x), sigma * x**alpha, half),
        "double_well": (x - x**3, sigma, line),
        "wright_fisher": (selection, spread, unit),
        "wright_fisher_mutation": (selection + (a * (1 - x) - b * x) / 2, spread, unit),
    }
    for name, formulas in expected.items():
        model = getattr(models, name)
        assert (model.name, model.drift, model.diffusion, model.domain) == (name, *formulas)


def test_logistic_brownian_motion():
    logistic = Diffusion(x, 0, 1).transform(y, 1 / (1 + sp.exp(-x)))
    assert sp.expand(logistic.drift - y * (1 - y) * (1 - 2 * y) / 2) == 0
    assert logistic.diffusion == y * (1 - y)
    assert logistic.domain == (0, 1)


def test_wright_fisher_under_the_papers_map():
    mapped = models.wright_fisher.transform("y", "1/(1 + exp(-asin(2*x - 1)))")
    b = sp.log(y / (1 - y))
    drift = y * (1 - y) * (1 - 2 * y + sp.tan(b) + gamma * sp.cos(b)) / 2
    assert_equal_at(mapped.drift, drift, y, [0.2, 0.45, 0.8])
    assert mapped.diffusion == y * (1 - y)
    assert [float(end) for end in mapped.domain] == pytest.approx([0.172103, 0.827897], abs=1e-6)


@pytest.mark.parametrize(
    ("model", "expression", "drift", "noise", "domain"),
    [
        (models.gbm, "ln(x)", mu - sigma**2 / 2, sigma, (-sp.oo, sp.oo)),
        (
            models.cir,
            "1/x",
            kappa * y + (sigma**2 - kappa * theta) * y**2,
            -sigma * y ** sp.Rational(3, 2),
            (0, sp.oo),
        ),
        (models.ornstein_uhlenbeck, "x*exp(beta*t)", 0, sigma * sp.exp(beta * t), (-sp.oo, sp.oo)),
        (models.wright_fisher, "acos(1-2*x)", (gamma * sp.sin(y) - sp.cot(y)) / 2, 1, (0, sp.pi)),
        (models.gbm, "x/(1+x)", y * (1 - y) * (mu - sigma**2 * y), sigma * y * (1 - y), (0, 1)),
    ],
)
def test_transform(model, expression, drift, noise, domain):
    result = model.transform(y, expression)
    assert_equal_at(result.drift, drift, y, [0.3, 0.9])
    assert sp.expand(result.diffusion - noise) == 0
    assert result.domain == domain


def test_a_falling_map_swaps_the_walls():
    model = Diffusion(x, 1, 1, domain=(0, 2), boundary=("absorbing", "reflecting"))
    flipped = model.transform(y, 3 - x)
    assert (flipped.domain, flipped.boundary) == ((1, 3), ("reflecting", "absorbing"))


def test_transform_carries_the_density():
    brownian = Diffusion(x, 0, 1, density="exp(-(x - x_0)^2/(2*t))/sqrt(2*pi*t)")
    lognormal = sp.exp(-(sp.log(y / sp.Symbol("y_0")) ** 2) / (2 * t)) / sp.sqrt(2 * sp.pi * t) / y
    assert_equal_at(brownian.transform(y, sp.exp(x)).density, lognormal, y, [0.4, 2.0])


@pytest.mark.parametrize(
    ("name", "expression", "cause"),
    [
        ("y", "x^2", "not monotone"),
        ("y", "sin(x)", "not monotone"),
        ("y", "log(x)", "not real"),
        ("y", "x + sin(x)/2", "inverse"),
        ("y", "3", "must depend on x"),
        ("beta", "2*x", "already a parameter"),
    ],
)
def test_bad_transforms(name, expression, cause):
    with pytest.raises(ModelError, match=cause):
        models.ornstein_uhlenbeck.transform(name, expression)
