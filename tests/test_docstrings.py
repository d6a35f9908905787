"""Every example in a docstring runs, and prints what it shows."""

import doctest
import importlib
from pathlib import Path

import numpy as np
import pytest

import fpgen

ROOT = Path(fpgen.__file__).parent
MODULES = [
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
    for path in sorted(ROOT.rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = doctest.testmod(importlib.import_module(name), extraglobs={"np": np, "fpgen": fpgen})
    assert found.attempted
    assert not found.failed


@pytest.mark.parametrize("name", sorted(set(fpgen.__all__) - {"models"}))
def test_a_public_name_has_an_example(name):
    member = getattr(fpgen, name)
    if not (isinstance(member, type) and issubclass(member, Exception)):
        assert ">>> " in member.__doc__
