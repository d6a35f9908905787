"""How the runtime is compiled and kept, and how it behaves inside another program."""

import os
import signal
import subprocess
import sys

import numba
import numpy as np
import pytest

from fpgen.runtime.base import cache, machine_code

# As small a runtime as uses every kind of helper and of result.
LOOPS = """
from typing import NamedTuple
import numpy as np
from fpgen.runtime.base.jit import bare, compiled, inlined, internal

class Pair(NamedTuple):
    values: np.ndarray
    total: float

@inlined
def scaled(x, factor=2.0, shift=0.0):
    return factor * x + shift

@bare
def total(values):
    return scaled(values[0]) + scaled(values[1], shift=1)

@internal
def filled(x):
    values = np.empty(2)
    values[0] = values[1] = x
    return values

@compiled
def pair(x):
    return Pair(filled(x), total(filled(x))), 7

@compiled
def negated(x):
    return -x

@compiled
def indexed(table, spare, k):
    for i in range(-2, 2):
        table[i, k] = table[np.uint64(1), i] + table[i][k - 1] + spare[-1]
        table[0, 0] = i
        if i == 0:
            spare = np.array([float(j) for j in range(3)])
    return table, spare
"""
USE = """
from loops import Pair, negated, pair
result, seven = pair(3.0)
assert type(result) is Pair and (list(result.values), result.total, seven) == ([3, 3], 13, 7)
assert (negated(1), negated(0.5)) == (-1, -0.5)
"""


@pytest.fixture
def run(tmp_path):
    """Runs a program beside `LOOPS`, with empty caches, and gives the lines of standard error."""
    (tmp_path / "loops.py").write_text(LOOPS)
    (tmp_path / "file").touch()

    def run(program, **environment):
        folders = {"NUMBA_CACHE_DIR": "numba", "FPGEN_CACHE_DIR": "user"}
        return python(program, cwd=tmp_path, env=os.environ | folders | environment).splitlines()

    return run


def python(program, **options):
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=300, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


def kernels_in(folder):
    return sorted(file.name.partition("_")[0] for file in folder.rglob("*.kernel"))


def test_compiling_is_announced_once_and_kept_in_numbas_folder(run, tmp_path):
    (line,) = run(USE)
    assert "compiling" in line and "happens once" in line
    assert kernels_in(tmp_path / "numba") == ["negated", "negated", "pair"]
    a_new_models_kernel = "from fpgen.generated.gbm import flux_form; flux_form.compile()"
    assert run(USE + a_new_models_kernel) == []
    assert kernels_in(tmp_path / "user") == ["flux"]


def test_a_folder_that_cannot_be_written_is_passed_over(run, tmp_path):
    use = "from loops import negated; assert negated(1) == -1"
    run(use, NUMBA_CACHE_DIR="file/numba")
    assert kernels_in(tmp_path / "user") == ["negated"]
    (line,) = run(use, NUMBA_CACHE_DIR="file/numba", FPGEN_CACHE_DIR="file/user")
    assert "set FPGEN_CACHE_DIR" in line


def test_disabling_numba_reaches_only_the_programs_own_functions(run):
    own = "import gc, numba; assert numba.njit(len_ := lambda: 0) is len_ and gc.isenabled()"
    run(USE + own, NUMBA_DISABLE_JIT="1")


def test_a_result_is_handed_back_without_running_python(run):
    """That is where a signal's handler would run. The program's own functions are left alone."""
    run(f"""{USE}
import sys, numba
own = numba.njit(lambda x: Pair(x, 1.0 + x[0]))
assert own(result.values).total == 4
def python_calls_in(function, argument):
    events = []
    sys.settrace(lambda frame, event, _: events.append(event))
    function(argument)
    sys.settrace(None)
    return events.count("call")
assert python_calls_in(pair, 3.0) == 0 < python_calls_in(own, result.values)
values = pair(1.0)[0].values
assert (sys.getrefcount(values), values.base.refcount) == (2, 1)
""")


def test_indexing_and_reference_counts_are_as_in_python(run):
    run("""
import sys, numpy as np
from loops import indexed
for layout in np.copy, np.transpose, lambda table: table[::-2, 1::2]:
    tables = [layout(np.sqrt(np.arange(42.0)).reshape(6, 7)) for _ in range(2)]
    spare = np.ones(2)
    table, made = indexed(tables[0], spare, -1)
    assert (table == indexed.py_func(tables[1], spare, -1)[0]).all()
    assert (sys.getrefcount(table), sys.getrefcount(spare), made.base.refcount) == (3, 2, 1)
""")


SIGNALLED = """
import faulthandler, os, signal, threading
from fpgen.generated.cir import solver
signal.signal(signal.{name}, signal.default_int_handler)  # a background job inherits none
signal.signal(signal.SIGTERM, lambda *_: None)
faulthandler.register(signal.SIGTERM, chain=True)  # a handler that is installed from C
process = solver(kappa=0.2, theta=0.07, sigma=0.07)
process.transition(0.05, 1).sample(1)
for delay in range(20):
    try:
        threading.Timer(0.02 + delay / 1000, os.kill, [os.getpid(), signal.{name}]).start()
        while True:
            process.transition(0.05, 1).sample(1000)
    except KeyboardInterrupt:
        os.write(2, b"stopped ")
signal.raise_signal(signal.SIGTERM)
"""


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGUSR1"])
def test_a_handler_may_raise_wherever_its_signal_lands(name):
    errors = python(SIGNALLED.format(name=name))
    assert errors.count("stopped") == 20
    assert "most recent call first" in errors


@pytest.mark.parametrize(
    "owner, setting",
    [(numba.config, "OPT"), (numba.config, "BOUNDSCHECK"), (np, "__version__")],
)
def test_what_changes_machine_code_changes_its_key(monkeypatch, owner, setting):
    before = machine_code.entry_name(python, "source", "signature")
    monkeypatch.setattr(owner, setting, 1)
    assert machine_code.entry_name(python, "source", "signature") != before


@pytest.mark.skipif(sys.platform != "linux", reason="platformdirs chooses its rules at import")
def test_the_cache_is_where_the_first_release_kept_it(monkeypatch, tmp_path):
    monkeypatch.delenv("FPGEN_CACHE_DIR")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert cache.root() == tmp_path / ".cache" / "fpgen"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    assert cache.root() == tmp_path / "xdg" / "fpgen"
    (tmp_path / "Library" / "Caches" / "fpgen").mkdir(parents=True)
    monkeypatch.setattr(sys, "platform", "darwin")
    assert cache.root() == tmp_path / "Library" / "Caches" / "fpgen"
