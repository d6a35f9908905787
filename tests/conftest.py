"""Keeps the tests away from the user's cache and from any screen."""

import os
import shutil
import tempfile

import pytest


def pytest_configure(config: pytest.Config) -> None:
    # Not a fixture: test modules import solvers while they are collected.
    folder = tempfile.mkdtemp(prefix="fpgen-tests-")
    config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["FPGEN_CACHE_DIR"] = folder
    os.environ["MPLBACKEND"] = "Agg"
