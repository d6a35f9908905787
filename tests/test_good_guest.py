"""fpgen leaves the program that imports it as it found it, on any platform."""

import errno
import io
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import fpgen
from fpgen.api import simulation
from fpgen.cli import main
from fpgen.generated.ornstein_uhlenbeck import solver
from fpgen.runtime.base import threads

SAMPLE = ["sample", "ornstein_uhlenbeck", "beta=1", "sigma=1", "--x0", "0", "--t", "1", "-n", "3"]
SETS = [{"beta": 1.0, "sigma": 1.0}, {"beta": 2.0, "sigma": 1.0}]


def run_python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_complex_roots_from_numpy_give_no_warning():
    """From numpy 2.5 the roots of any polynomial are complex."""
    printed = run_python(
        "import warnings\n"
        "from numpy.polynomial import Legendre\n"
        "roots = Legendre.roots\n"
        "Legendre.roots = lambda self: roots(self) + 0j\n"
        "warnings.simplefilter('error')\n"
        "from fpgen.runtime.line.basis import NODES\n"
        "print(NODES[1])"
    )
    assert float(printed) == pytest.approx(-0.934001430408059, abs=1e-14)  # Lobatto's 11 points


def test_overlapping_threads_leave_the_warnings_alone():
    """The first thread in is the first out, which is the order that `catch_warnings` gets wrong."""
    entered, left = ([threading.Event(), threading.Event()] for _ in range(2))

    def draw(index):
        class Start(type(stats.norm)):
            def _ppf(self, q):
                warnings.warn("a far tail", RuntimeWarning, stacklevel=1)
                entered[index].set()
                assert left[index].wait(60)
                return super()._ppf(q)

        return solver(**SETS[0]).paths(Start(), [0, 1], 2, rng=0)

    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(2) as pool:
        warnings.simplefilter("always")
        before, futures = list(warnings.filters), []
        for index in range(2):
            futures.append(pool.submit(draw, index))
            assert entered[index].wait(60)
        warnings.warn("the program's own", UserWarning, stacklevel=1)
        for index in range(2):
            left[index].set()
            futures[index].result()
        assert warnings.filters == before
    assert [str(each.message) for each in caught] == ["the program's own"]


def test_a_progress_bar_leaves_the_start_method_open():
    printed = run_python(
        "import io, multiprocessing, sys, fpgen\n"
        "sys.stderr = type('Terminal', (io.StringIO,), {'isatty': lambda _: True})()\n"
        "fpgen.maximize(lambda a: -a * a, {'a': 1.0})\n"
        "print('tqdm' in sys.modules, multiprocessing.get_start_method(allow_none=True))"
    )
    assert printed.split() == ["True", "None"]


@pytest.mark.parametrize("name", ["wright_fisher", "heston"])
def test_a_pde_prints_into_a_file_of_any_encoding(name):
    model, file = getattr(fpgen.models, name), io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    print(model, fpgen.derive(model), file=file, flush=True)
    assert b"V_t = reaction*V" in file.buffer.getvalue()


@pytest.fixture
def windows(monkeypatch):
    """Only the command's own modules see the other platform."""

    class System:
        platform = "win32"

        def __getattr__(self, name):
            return getattr(sys, name)

    for module in ("command", "output"):
        monkeypatch.setattr(f"fpgen.cli.{module}.sys", System())


@pytest.mark.parametrize("denied", ["fpgen.cli.output._digest", "os.replace"])
def test_an_output_that_is_open_elsewhere(windows, monkeypatch, capsys, tmp_path, denied):
    def deny(*paths):
        raise PermissionError(errno.EACCES, "Access is denied")

    arguments = [*SAMPLE, "-o", str(tmp_path / "draws.csv")]
    assert main(arguments) == 0
    before = (tmp_path / "draws.csv").read_bytes()
    monkeypatch.setattr(denied, deny)
    assert main(arguments) == 1
    assert "draws.csv cannot be written: Access is denied. Close any" in capsys.readouterr().err
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_a_closed_pipe_on_windows_ends_quietly(windows, monkeypatch, capsys):
    class ClosedPipe(io.FileIO):
        def write(self, data):
            raise OSError(errno.EINVAL, "Invalid argument")

    with io.TextIOWrapper(ClosedPipe(os.devnull, "w")) as stdout, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stdout)
        assert main(SAMPLE) == 141
    assert not capsys.readouterr().err


def test_no_wait_is_without_a_timeout(monkeypatch):
    """On Windows such a wait cannot be interrupted."""
    join, wait, timeouts = threading.Thread.join, simulation.wait, []
    joining = threading.Event()

    def timed_join(thread, timeout=None):
        timeouts.append(timeout)
        joining.set()
        join(thread, timeout)

    def timed_wait(futures, timeout, when):
        timeouts.append(timeout)
        return wait(futures, timeout, when)

    both_working = threading.Barrier(2)

    def work(item):
        both_working.wait(60)
        return threading.current_thread() is threading.main_thread() or joining.wait(60)

    with ThreadPoolExecutor(1) as pool, monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "join", timed_join)
        patch.setattr(threads, "thread_count", lambda: 2)
        assert threads.run_solves(work, [0, 1]) == [True, True]
        joins = len(timeouts)
        patch.setattr(simulation, "wait", timed_wait)
        solver.simulate(SETS, 0.0, [0, 1], 1, executor=pool)
    assert 0 < joins < len(timeouts)
    assert None not in timeouts


@pytest.mark.parametrize("kind", ["frozen", "newer", "law"])
def test_simulate_draws_its_starts_from_a_distribution(kind):
    start = {
        "frozen": stats.norm(1, 2),
        "newer": stats.Normal(mu=1, sigma=2),
        "law": fpgen.build(fpgen.Diffusion("x", 0, 2))().transition(1.0, 1.0),
    }[kind]
    paths = solver.simulate(SETS, start, [0, 1], 500, rng=0)
    assert stats.kstest(paths[:, :, 0].ravel(), stats.norm(1, 2).cdf).pvalue > 1e-3
    assert not np.isin(paths[0, :, 0], paths[1, :, 0]).any()
    with ThreadPoolExecutor(2) as pool:
        assert (
            solver.simulate(SETS[:1], start, [0, 1], 500, rng=0, executor=pool) == paths[0]
        ).all()
