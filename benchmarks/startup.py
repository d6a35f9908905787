"""From a new Python process to a million draws."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from references import DOUBLE_WELL
from timing import Case

import fpgen.generated
import fpgen.templates

_DRAW = "draws = solver(sigma=1).transition(0.5, 1).sample(10**6, rng=0)"
_HAND_BACK = "import sys; sys.stdout.buffer.write(draws.data)"
SHIPPED = f"from fpgen.generated.double_well import solver; {_DRAW}; {_HAND_BACK}"
# The double well again, since its law is known. An empty cache makes it new to fpgen.
DECLARED = (
    "import fpgen; solver = fpgen.build(fpgen.Diffusion('y', 'y - y^3', 'sigma')); "
    f"{_DRAW}; {_HAND_BACK}"
)


def python(code: str, **environment: str) -> bytes:
    return subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parent,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        check=True,
    ).stdout


def with_empty_cache() -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        return python(DECLARED, FPGEN_CACHE_DIR=folder)


def on_a_new_machine() -> bytes:
    """From a copy of the package without the machine code that is kept beside its modules."""
    with tempfile.TemporaryDirectory() as folder:
        for package in (fpgen, fpgen.generated, fpgen.templates):
            shutil.copytree(
                next(iter(package.__path__)),
                Path(folder, *package.__name__.split(".")),
                ignore=shutil.ignore_patterns("__pycache__"),
                dirs_exist_ok=True,
            )
        empty = str(Path(folder, "cache"))
        return python(SHIPPED, PYTHONPATH=folder, FPGEN_CACHE_DIR=empty, NUMBA_CACHE_DIR=empty)


def error(output: bytes) -> str:
    return DOUBLE_WELL.distance(np.frombuffer(output))


def cases() -> Iterator[Case]:
    importing = 'python -c "import numba"', functools.partial(python, "import numba")
    yield Case(
        "a new process: import a shipped solver, draw 1e6",
        functools.partial(python, SHIPPED),
        *importing,
        target=3,
        error=error,
        repeats=5,
    )
    yield Case(
        "a new process: declare a new model, compile, draw 1e6",
        with_empty_cache,
        *importing,
        target=15,
        error=error,
        repeats=3,
    )
    yield Case(
        "the first process on a machine: compile the runtime, draw 1e6 (timed once)",
        on_a_new_machine,
        *importing,
        target=60,
        error=error,
        cold=True,
    )
