"""`build`, `generate` and `load`, and the modules that they pass around."""

import ast
import importlib
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from kernel_calls import flux_form
from scipy import integrate, stats

import fpgen
import fpgen.generated
from fpgen.codegen.render import render

FIXTURES = Path(__file__).with_name("fixtures")
DECAY = fpgen.Diffusion("x", "-k*x", 1, name="decay")
x = sp.Symbol("x")


@pytest.mark.parametrize("name", fpgen.models.__all__)
def test_shipped_modules_are_fresh(name):
    module = importlib.import_module(f"fpgen.generated.{name}")
    text = Path(module.__file__).read_text(encoding="utf-8")
    assert text == render(getattr(fpgen.models, name)), "Run `make generated`."


def test_no_module_is_shipped_without_a_model():
    shipped = {file.stem for file in Path(fpgen.generated.__file__).parent.glob("*.py")}
    assert shipped == {"__init__", *fpgen.models.__all__}


def test_a_module_of_format_1_still_works():
    """The fixtures stand for modules that users keep. Never regenerate them."""
    process = fpgen.load(FIXTURES / "format_1_wright_fisher.py")(gamma=1)
    law = process.transition(0.3, 0.5)
    assert law.atoms == pytest.approx({0: 0.167374, 1: 0.025280}, abs=2e-6)
    draws = law.sample(40_000, rng=0, method="proposal")
    assert draws.mean() == pytest.approx(law.mean(), abs=0.008)
    ratio = process.ratio_on_grid(0.3, [0, 0.1], np.linspace(-1.5, 1.5, 301))
    assert ratio[1, 150] == pytest.approx(process.transition(0.3, 0.1).ratio(0.5), rel=1e-3)


def test_a_module_of_format_2_still_works():
    """At h=0 the loci are neutral and independent, so their moments are known."""
    process, x0 = fpgen.load(FIXTURES / "format_2_two_loci.py")(h=0), np.array([0.4, 0.5])
    law = process.transition(x0, 0.2)
    assert law.mean() == pytest.approx(x0, abs=2e-4)
    assert law.variance() == pytest.approx(x0 * (1 - x0) * -math.expm1(-0.2), rel=1e-3)
    z = np.linspace(-1.5, 1.5, 81)
    published = process.ratio_on_grid(x0, [0, 0.2], (z, z), steps=200)[-1, 40, 40]
    assert published == pytest.approx(law.ratio([0.5, 0.5]), rel=1e-2)


def test_a_module_of_format_1_with_a_numerical_coordinate_still_works():
    process = fpgen.load(FIXTURES / "format_1_numerical_map.py")()
    law = process.transition(0.0, 0.1)
    z = integrate.quad(lambda u: (1 + u**2) / math.sqrt(1 + u**4), 0, 0.4)[0]
    proposal = stats.norm.pdf(z, scale=math.sqrt(0.1)) * (1 + 0.4**2) / math.sqrt(1 + 0.4**4)
    assert law.ratio(0.4) == pytest.approx(law.pdf(0.4) / proposal, rel=1e-9)
    ratio = process.ratio_on_grid(0.0, [0, 0.1], z + np.linspace(-3, 3, 601))
    assert ratio[1, 300] == pytest.approx(law.ratio(0.4), rel=1e-3)


def test_a_generated_module_shows_its_equations_and_keeps_the_users_names(tmp_path):
    model = fpgen.Diffusion("rate", "kappa*(level - rate)", "σ*sqrt(rate)", domain=(0, None))
    text = fpgen.generate(model, tmp_path / "new folder" / "é.py").read_text(encoding="utf-8")
    docstring = ast.get_docstring(ast.parse(text))
    assert "drate = kappa*(level - rate) dt + sqrt(rate)*σ dW" in docstring
    assert "reaction" in docstring
    assert "drift = kappa * (level - rate)" in text
    assert "\nFORMAT = 3\n" in text


def test_a_module_rewritten_in_place_is_never_stale(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("sys.dont_write_bytecode", False)
    for rate in (2, 3):
        path = fpgen.generate(fpgen.Diffusion("x", -rate * x, 1), tmp_path / "rewritten_solver.py")
        imported = importlib.reload(importlib.import_module("rewritten_solver")).solver
        for solver in (fpgen.load(path), imported, pickle.loads(pickle.dumps(imported))):
            assert flux_form(solver._kernels, 1.0)[0] == -rate


def test_generate_leaves_other_files_alone(tmp_path):
    notes = tmp_path / "notes.py"
    notes.write_text("mine = 1\n")
    with pytest.raises(fpgen.InputError, match="did not generate"):
        fpgen.generate(DECAY, notes)
    with pytest.raises(fpgen.InputError, match=r"ends in \.py"):
        fpgen.generate(DECAY, tmp_path)
    with pytest.raises(fpgen.InputError, match="cannot be written"):
        fpgen.generate(DECAY, notes / "inside.py")
    assert notes.read_text() == "mine = 1\n"
    assert list(tmp_path.iterdir()) == [notes]


def test_load_explains_what_it_cannot_open(tmp_path):
    path = tmp_path / "solver.py"
    with pytest.raises(fpgen.InputError, match="no file"):
        fpgen.load(path)
    text = fpgen.generate(DECAY, path).read_text(encoding="utf-8")
    for content, message in [
        ("raise SystemExit\n", "not a module that fpgen generated"),
        (text[: len(text) // 2], "incomplete"),
        (text[: text.rindex("solver =")], "incomplete"),
        (text.replace("FORMAT = 3", "FORMAT = 99"), "Upgrade fpgen"),
        (text.replace("fpgen.stored", "fpgen.stored_later"), "Upgrade fpgen"),
    ]:
        path.write_text(content, encoding="utf-8")
        with pytest.raises(fpgen.InputError, match=message):
            fpgen.load(path)
    path.write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert flux_form(fpgen.load(path)._kernels, 1.0, [5])[0] == -5


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (fpgen.Diffusion(x, sp.Function("f")(x), 1), r"f\(x\)"),
        (fpgen.Diffusion(x, sp.zeta(x), 1), "zeta"),
        ("wright_fisher", "not a declared model"),
    ],
)
def test_what_cannot_be_built_is_refused(model, message):
    with pytest.raises(fpgen.ModelError, match=message):
        fpgen.build(model)


def test_names_reach_the_source_only_as_data():
    nasty = '"""\nraise SystemExit  # \\'
    state, parameter = sp.Symbol(f"x{nasty}"), sp.Symbol(f"k'); {nasty}")
    solver = fpgen.build(fpgen.Diffusion(state, -parameter * state, 1, name=nasty))
    kernels = solver._kernels
    assert (kernels.name, kernels.state) == (nasty, state.name)
    assert not any(isinstance(node, ast.Raise) for node in ast.walk(ast.parse(kernels.source)))
    mean = solver(**{parameter.name: 1}).transition(1, 1).mean()
    assert mean == pytest.approx(math.exp(-1), abs=2e-6)


def test_awkward_parameter_names():
    names = ["gamma", "beta", "lambda", "lambda_", "γ", "np", "tol", "self", "n", "i", "c1", "t0"]
    names += ["drift", "parameters", "points", "range", "None", "z", "z_0", "w", "速度", "given_1"]
    rate = sp.Add(*(k * sp.Symbol(name) for k, name in enumerate(names, start=1)))
    solver = fpgen.build(fpgen.Diffusion(x, -rate * x, 1))
    process = solver(**{name: 1 / (k * len(names)) for k, name in enumerate(names, start=1)})
    law = process.transition(1, 1)
    assert law.mean() == pytest.approx(math.exp(-1), abs=2e-6)
    ratio = process.ratio_on_grid(1, [0, 1], np.linspace(-5, 7, 601))
    assert ratio[1, 250] == pytest.approx(law.ratio(0.0), rel=2e-3)


@pytest.mark.parametrize(
    "drift",
    [
        -sp.sign(x),
        sp.Piecewise((1, x < 0), (-1, True)),
        1 - 2 * sp.Heaviside(x),
        sp.Max(-1, sp.Min(1, -(10**6) * x)),
    ],
    ids=["sign", "Piecewise", "Heaviside", "Max"],
)
def test_kinks(drift):
    law = fpgen.build(fpgen.Diffusion(x, drift, 1))().transition(0.5, 60, tol=1e-4)
    points = np.array([-3, -1, -0.01, 0, 0.2, 2])
    np.testing.assert_allclose(law.logpdf(points), -2 * np.abs(points), atol=1e-4)


def test_integer_float32_and_strided_arguments():
    solver = fpgen.build(fpgen.Diffusion("x", "-b^n*x", 1))
    assert solver(b=2, n=-2).transition(1, 1).mean() == pytest.approx(0.778801, abs=2e-6)
    law = solver(b=np.float32(2), n=np.int8(-2)).transition(np.float32(1), np.int64(1))
    points = np.linspace(-1, 2, 13, dtype=np.float32)[::3]
    exact = stats.norm(math.exp(-0.25), math.sqrt(2 * (1 - math.exp(-0.5))))
    np.testing.assert_allclose(law.logpdf(points), exact.logpdf(points.astype(float)), atol=1e-6)


def test_two_models_under_one_name():
    for drift, mean in [("-x", 0.367879), ("-2*x", 0.135335)]:
        process = fpgen.build(fpgen.Diffusion("x", drift, 1, name="same"))()
        assert process.transition(1, 1).mean() == pytest.approx(mean, abs=2e-6)
