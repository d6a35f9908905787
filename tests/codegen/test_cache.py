"""The cache, as fresh processes see it."""

import json
import math
import os
import pickle
import runpy
import signal
import stat
import subprocess
import sys
from pathlib import Path

import pytest

import fpgen
from fpgen.codegen import driver
from fpgen.runtime.base import cache

# Prints the drift at x = 2, how many functions were compiled, and which heavy modules were loaded.
SCRIPT = """
import json, pickle, sys
from numba.core import event
import numpy as np
import fpgen

with event.install_recorder("numba:run_pass") as recorder:
    {statement}
    kernels, rows = solver._kernels, np.array([[2.0], [np.inf], [np.inf], [3.0], [0], [0], [0]])
    kernels["flux_form"](1, *rows[:3], 0.0, *rows[3:])
    kernels.tridiagonal
    {more}
compiled = {{record.data["qualname"] for _, record in recorder.buffer}}
print(json.dumps({{
    "drift": rows[4, 0],
    "compiled": sorted(name for name in compiled if name in kernels),
    "imported": sorted({{"sympy", "jinja2"}} & set(sys.modules)),
}}))
"""
BUILD = 'solver = fpgen.build(fpgen.Diffusion("x", "-k*x^3", 1))'
EAGER = ["flux_form", "tridiagonal"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and signals")


def start(folder, statement=BUILD, more="pass"):
    """The script arrives on standard input, so its model has no source file."""
    child = subprocess.Popen(
        [sys.executable, "-"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, "FPGEN_CACHE_DIR": str(folder)},
        cwd=Path(folder).anchor,
    )
    child.stdin.write(SCRIPT.format(statement=statement, more=more).encode())
    child.stdin.close()
    return child


def finish(child):
    with child:
        output = child.stdout.read()
    assert child.returncode == 0
    return json.loads(output)


def run(*arguments):
    return finish(start(*arguments))


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def test_a_second_process_compiles_nothing_and_damage_is_mended(tmp_path):
    assert run(tmp_path) == {"drift": -24, "compiled": EAGER, "imported": ["jinja2", "sympy"]}
    assert run(tmp_path) == {"drift": -24, "compiled": [], "imported": ["sympy"]}
    for path in files_in(tmp_path):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert run(tmp_path) == {"drift": -24, "compiled": EAGER, "imported": ["jinja2", "sympy"]}
    assert run(tmp_path)["compiled"] == []


def test_eight_processes_share_one_empty_cache(tmp_path):
    children = [start(tmp_path) for _ in range(8)]
    assert [finish(child)["drift"] for child in children] == [-24] * 8
    assert run(tmp_path) == {"drift": -24, "compiled": [], "imported": ["sympy"]}
    assert len(files_in(tmp_path)) == 3


@posix_only
def test_a_process_killed_while_it_stores_a_kernel_does_no_harm(tmp_path, monkeypatch):
    die = "os.kill(os.getpid(), 9) if str(new).endswith('.kernel') else move(old, new)"
    patch = f"import os; move = os.replace; os.replace = lambda old, new: {die}; {BUILD}"
    with start(tmp_path, patch) as child:
        assert child.wait() == -signal.SIGKILL
    assert run(tmp_path)["drift"] == -24
    assert any(path.suffix == ".partial" for path in files_in(tmp_path))
    monkeypatch.setenv("FPGEN_CACHE_DIR", str(tmp_path))
    assert set(cache.entries(map(cache.section, cache.SECTIONS))) == set(files_in(tmp_path))


def test_generate_compiles_everything_ahead_of_time(tmp_path):
    path = fpgen.generate(fpgen.Diffusion("x", "-k*x^5", 1), tmp_path / "solver.py")
    others = "kernels['ratio_coefficients'].compile(), kernels['crank_nicolson'].compile()"
    result = run(tmp_path / "empty", f"solver = fpgen.load({str(path)!r})", others)
    assert result == {"drift": -96, "compiled": [], "imported": []}


def test_a_pickle_and_a_shipped_solver_need_neither_a_cache_nor_sympy(tmp_path):
    (tmp_path / "file").touch()
    nowhere = tmp_path / "file" / "cache"
    pickled = pickle.dumps(fpgen.build(fpgen.Diffusion("x", "k*x", 1)))
    result = run(nowhere, f"solver = pickle.loads({pickled!r})")
    assert result == {"drift": 6, "compiled": EAGER, "imported": []}
    result = run(nowhere, "from fpgen.generated.ornstein_uhlenbeck import solver")
    assert (result["drift"], result["imported"]) == (-6, [])


def test_an_upgrade_generates_the_module_again(tmp_path, monkeypatch):
    monkeypatch.setenv("FPGEN_CACHE_DIR", str(tmp_path))
    model = fpgen.Diffusion("x", "-x", 1)
    old = fpgen.build(model)._kernels.source
    monkeypatch.setattr("fpgen.codegen.render.render", lambda *_: old + "# newer\n")
    assert fpgen.build(model)._kernels.source == old
    monkeypatch.setattr(driver, "_generator_digest", lambda: "another release")
    assert fpgen.build(model)._kernels.source.endswith("# newer\n")


def test_every_part_of_a_declaration_is_in_the_key():
    variants = [{}, {"name": "other"}, {"boundary": "absorbing"}, {"domain": (0, 2)}]
    base = {"domain": (0, 1), "boundary": "reflecting"}
    models = [fpgen.Diffusion("x", 0, 1, **base | variant) for variant in variants]
    solvers = [*map(fpgen.build, models), fpgen.build(models[0], fpgen.Diffusion("x", 1, 1))]
    assert len({solver._kernels.source for solver in solvers}) == 5


@posix_only
def test_the_cache_is_private(tmp_path, monkeypatch):
    monkeypatch.setenv("FPGEN_CACHE_DIR", str(tmp_path / "cache"))
    folder = cache.section("modules")
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, folder.parent)] == [0o700] * 2
    folder.chmod(0o777)
    fpgen.build(fpgen.Diffusion("x", "-x", 1))
    assert files_in(folder) == []
    folder.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert cache.section("modules") is None


def test_a_module_runs_as_a_script_and_under_runpy(tmp_path, monkeypatch):
    source = fpgen.build(fpgen.Diffusion("x", "-x", 1))._kernels.source
    path = tmp_path / "stored_solver.py"
    path.write_text(source, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    for module in runpy.run_path(path), runpy.run_module(path.stem, run_name="__main__"):
        assert pickle.loads(pickle.dumps(module["solver"]))._kernels.source == source
        law = module["solver"]().transition(1, 1)
        assert law.mean() == pytest.approx(math.exp(-1), abs=1e-6)
    subprocess.run([sys.executable, path], check=True)
    with pytest.raises(fpgen.InputError, match="fpgen.load"):
        exec(source, {})
