"""After `generate` or `fpgen cache --warm`, nothing is left to compile."""

import subprocess
import sys

import pytest

# The kernels on disk may be there from other tests, so this asks what the process has loaded.
LOADED = """
import gc, importlib, pkgutil
import fpgen, fpgen.cli, fpgen.runtime
from fpgen.runtime.base.jit import _Entry
for module in pkgutil.walk_packages(fpgen.runtime.__path__, "fpgen.runtime."):
    importlib.import_module(module.name)
entries = [item for item in gc.get_objects() if isinstance(item, _Entry)]
def loaded():
    return {(entry.py_func, types) for entry in entries for types in entry._loaded}
"""


def run(program, folder):
    done = subprocess.run(
        [sys.executable, "-c", LOADED + program], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_warm_reaches_every_compiled_function(tmp_path):
    run(
        """
assert fpgen.cli.main(["cache", "--warm"]) == 0
missed = [entry.py_func for entry in entries if not entry._loaded]
assert entries and not missed, f"add a call to fpgen/codegen/warming.py that reaches {missed}"
""",
        tmp_path,
    )


@pytest.mark.parametrize(
    "model, x0",
    [
        ("'x', 'sqrt(k - 100)*cos(t) - abs(x)', 1", 0.5),
        ("['x', 'y'], ['sqrt(k - 100)*t - x', '-y'], [[1, 0], [0.5, 1]]", [0.5, 0.5]),
    ],
    ids=["line", "plane"],
)
def test_generate_leaves_nothing_for_the_first_draw(tmp_path, model, x0):
    run(
        f"""
path = fpgen.generate(fpgen.Diffusion({model}), "solver.py")
before = loaded()
fpgen.load(path)(k=101).transition({x0}, 0.5).sample(10)
assert loaded() == before, [function for function, _ in loaded() - before]
""",
        tmp_path,
    )
