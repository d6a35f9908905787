"""The shape of the package: imports go one way, for types too, and no two classes share a name."""

import ast
import collections
import graphlib
import importlib.machinery
import subprocess
import sys
from pathlib import Path

import pytest

import fpgen
from fpgen import retired

ROOT = Path(fpgen.__file__).parent
# From the top down. A module imports only from its own layer and from later ones.
LAYERS = [
    "__main__",
    "cli",
    "codegen",
    "models",
    "symbolic",
    "stored",
    "api",
    "plot_fits",
    "plot",
    "inference",
    "runtime.ratio",
    "runtime.plane",
    "runtime.line",
    "runtime.model",
    "runtime.base",
    "runtime",
    "retired",
    "pickling",
    "errors",
]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole.removeprefix("fpgen.") in TREES else node.module


IMPORTS = {module: set(imported(tree)) for module, tree in TREES.items()}
OWN_IMPORTS = {
    module: {name.removeprefix("fpgen.") for name in names if name.startswith("fpgen.")} & {*TREES}
    for module, names in IMPORTS.items()
}


def level(module):
    return next(k for k, layer in enumerate(LAYERS) if f"{module}.".startswith(f"{layer}."))


def test_no_module_imports_from_a_layer_above():
    pairs = [(module, name) for module, names in OWN_IMPORTS.items() for name in names]
    assert [(module, name) for module, name in pairs if level(name) < level(module)] == []


def test_no_imports_form_a_circle():
    assert len(list(graphlib.TopologicalSorter(OWN_IMPORTS).static_order())) == len(TREES)


def test_sympy_stays_above_the_runtime():
    users = [module for module, names in IMPORTS.items() if any("sympy" in name for name in names)]
    assert max(map(level, users)) <= level("symbolic")


def test_each_class_name_is_used_once():
    classes = [node for tree in TREES.values() for node in ast.walk(tree)]
    counts = collections.Counter(node.name for node in classes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


@pytest.mark.parametrize("module", retired.MEANINGS)
def test_a_retired_name_is_free_and_has_a_meaning(module):
    *folders, name = module.split(".")
    assert not importlib.machinery.PathFinder.find_spec(name, [str(ROOT.joinpath(*folders))])
    stand_in = importlib.import_module(f"fpgen.{module}")
    assert all(callable(getattr(stand_in, member)) for member in retired.MEANINGS[module])


def test_a_first_draw_loads_no_scheme_that_it_does_not_use():
    """Imports are most of the time that a new process takes to its first result."""
    program = (
        "import sys; from fpgen.generated.double_well import solver; "
        "solver(sigma=1).transition(0.5, 1).sample(10); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    unused = "scipy.special", "scipy.optimize", "fpgen.runtime.plane.meshes"
    assert [name for name in loaded if name.startswith(unused)] == []
