"""Whatever was built before, a model gets the answers that an empty cache would give it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import fpgen
from fpgen.runtime.base import cache, machine_code

x, y, t = sp.symbols("x y t", real=True)
PIECES = 18
BASE = {
    "name": "base",
    "parameter": "k",
    "rate": 1.5,
    "power": 3,
    "function": "sin",
    "comparison": "Lt",
    "noise": 0.5,
    **{f"knot {k}": k + 1.0 for k in range(PIECES)},
    **{f"level {k}": (k * k) % 7 + 1.0 for k in range(PIECES)},
}
OTHER_WORDS = {"name": "other", "parameter": "c", "function": "cos", "comparison": "Le", "power": 5}
RELEASED = Path(__file__).parents[1] / "released" / "d921269"


def formulas(parts):
    """The drift holds one table in time and one in the state."""

    def table(u):
        below = getattr(sp, parts["comparison"])
        rows = [(parts[f"level {k}"], below(u, parts[f"knot {k}"])) for k in range(PIECES)]
        return sp.Piecewise(*rows, (0, True))

    drift = -parts["rate"] * x ** parts["power"] + getattr(sp, parts["function"])(x)
    return drift + sp.Symbol(parts["parameter"]) * table(t) + table(x), parts["noise"]


def compiled_coefficients(parts, states, clock):
    solver = fpgen.build(fpgen.Diffusion(x, *formulas(parts), name=parts["name"]))
    assert repr(solver) == f"<Solver for {parts['name']}({parts['parameter']})>"
    far, rows = np.full(states.size, np.inf), np.empty((3, states.size))
    solver._kernels["flux_form"](states.size, states, far, far, clock, np.array([2.0]), *rows)
    return rows[:2]


@settings(max_examples=12, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(part=st.sampled_from(list(BASE)), nudge=st.sampled_from([0.25, 1e-9]))
def test_any_one_change_to_a_model_reaches_its_kernel(part, nudge):
    check_change(part, OTHER_WORDS.get(part) or BASE[part] + nudge)


@pytest.mark.parametrize("part", OTHER_WORDS)
def test_each_name_reaches_the_kernel(part):
    check_change(part, OTHER_WORDS[part])


def check_change(part, value):
    states = np.arange(0.5, PIECES + 1, 0.5)  # on each knot, and in each piece
    for parts in BASE, BASE | {part: value}:
        drift, noise = formulas(parts)
        values = {t: 2.5, sp.Symbol(parts["parameter"]): 2}
        drift = sp.lambdify(x, drift.subs(values), "math")
        expected = [[drift(state) for state in states], [noise] * states.size]
        assert compiled_coefficients(parts, states, 2.5) == pytest.approx(
            np.array(expected), rel=1e-14, abs=1e-12
        )


def test_two_tables_in_the_plane_keep_their_own_numbers():
    for scale in 1, 100:
        rows = [(scale * (k + 1), t < k + 1) for k in range(20)]
        model = fpgen.Diffusion([x, y], [sp.Piecewise(*rows, (0, True)), 0], [[1, 0], [0, 1]])
        law = fpgen.build(model)().transition([0, 0], 2.0)
        assert law.mean() == pytest.approx([3 * scale, 0], abs=2e-3)


@pytest.mark.parametrize("order", [("rain", "flood"), ("flood", "rain")])
def test_stored_modules_that_differ_only_in_a_table(order, tmp_path, monkeypatch):
    monkeypatch.setenv("FPGEN_CACHE_DIR", str(tmp_path / "cache"))
    for name in order:
        monkeypatch.setattr(machine_code, "_callbacks", {})  # as in a new process
        solver = fpgen.load(shutil.copy(RELEASED / f"{name}_solver.py", tmp_path))
        mean = solver().transition(0, 20).mean()
        assert mean == pytest.approx({"rain": 210, "flood": 21_000}[name], abs=1e-4)


def test_an_entry_under_the_released_key_is_never_served(tmp_path, monkeypatch):
    monkeypatch.setenv("FPGEN_CACHE_DIR", str(tmp_path / "cache"))
    rain, flood = (
        fpgen.load(shutil.copy(RELEASED / f"{name}_solver.py", tmp_path))
        for name in ("rain", "flood")
    )
    kernel = rain._kernels["flux_form"]
    code = kernel.function.__code__
    source = code.co_code, code.co_consts, code.co_names, {"error_model": "numpy"}
    released_name = machine_code.entry_name(kernel.function, source, kernel.signature)
    for folder in cache.section("kernels"), tmp_path / "__pycache__":
        machine_code.keep(released_name, [folder], kernel.compile().file)
    monkeypatch.setattr(machine_code, "_callbacks", {})
    assert flood().transition(0, 20).mean() == pytest.approx(21_000, abs=1e-4)


def test_compiled_code_is_kept_outside_the_package():
    """pip would leave it behind, and `import fpgen` would still find the folder."""
    program = "from fpgen.runtime.base import cache; print(cache.runtime_folder())"
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    folder = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert Path(fpgen.__file__).parent not in Path(folder.strip()).parents
