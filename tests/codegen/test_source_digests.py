"""A change to any code that shapes a cached entry must change that entry's key."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from fpgen.runtime.base import sources

DIGESTS = f"""
import runpy, fpgen.top
sources = runpy.run_path({sources.__file__!r})
print(sources["import_digest"]("fpgen.top"), sources["package_digest"]("fpgen"))
"""


def digests(folder: Path, statement: str, constant: int, zipped: bool = False) -> list[str]:
    """Of a stand-in for the package, whose module `top` reaches a constant two imports away."""
    files = {
        "__init__.py": "",
        "top.py": statement,
        "inner/__init__.py": "",
        "inner/middle.py": "from fpgen.inner.leaf import VALUE",
        "inner/leaf.py": f"VALUE = {constant}",
    }
    root = folder / str(constant)
    (root / "fpgen" / "inner").mkdir(parents=True)
    for name, text in files.items():
        (root / "fpgen" / name).write_text(text)
    path = shutil.make_archive(root, "zip", root) if zipped else str(root)
    code = f"import sys; sys.path.insert(0, {path!r})\n{DIGESTS}"
    return subprocess.check_output([sys.executable, "-I", "-S", "-c", code], text=True).split()


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    "statement",
    [
        "from fpgen.inner.middle import VALUE",
        "from fpgen.inner import middle",
        "import fpgen.inner.middle as other",
        "if True:\n    from fpgen.inner import (\n        middle,\n    )",
    ],
)
def test_both_digests_follow_a_change_in_a_subfolder(tmp_path, statement, zipped):
    before, after = (digests(tmp_path, statement, constant, zipped) for constant in (1, 2))
    assert before[0] != after[0] and before[1] != after[1]


def test_a_module_that_is_not_imported_does_not_count(tmp_path):
    before, after = (digests(tmp_path, "import math", constant) for constant in (1, 2))
    assert before[0] == after[0]
