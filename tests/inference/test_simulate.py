"""`solver.simulate`: the right laws, and the same draws whoever does the work."""

import multiprocessing
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from exact_likelihoods import ou_step
from scipy import stats

import fpgen
from fpgen.api import simulation
from fpgen.generated.ornstein_uhlenbeck import solver

SETS = [{"beta": beta, "sigma": 1 + beta} for beta in np.linspace(0.1, 2, 24).tolist()]
REQUEST = SETS, 1.0, [0.0, 0.5, 1.5], 20


@pytest.fixture(scope="module")
def serial():
    return solver.simulate(*REQUEST, rng=7)


def test_each_set_has_its_own_law_and_its_own_stream():
    sets = [SETS[0], SETS[-1], SETS[-1]]
    paths = solver.simulate(sets, 1.0, [0.0, 0.5, 1.5], 50_000, rng=0)
    assert paths.shape == (3, 50_000, 3)
    for values, block in zip(sets, paths, strict=True):
        decay, sd = ou_step(1.5, values["beta"], values["sigma"])
        assert stats.kstest(block[:, -1], "norm", (decay, sd)).pvalue > 1e-3
    assert abs(np.corrcoef(paths[1, :, 1], paths[2, :, 1])[0, 1]) < 4 / np.sqrt(50_000)


def test_the_seed_decides(serial, monkeypatch):
    few, generator = (iter(SETS[:3]), *REQUEST[1:]), np.random.default_rng(7)
    assert np.array_equal(solver.simulate(*few, rng=generator), serial[:3])
    assert not np.array_equal(solver.simulate(SETS[:3], *few[1:], rng=generator), serial[:3])
    monkeypatch.setattr(simulation, "_MOST_TASKS", 5)
    assert np.array_equal(solver.simulate(*REQUEST, rng=7), serial)


def test_no_sets():
    assert solver.simulate([], *REQUEST[1:]).shape == (0, 20, 3)


def test_threads(serial):
    with ThreadPoolExecutor(3) as pool:
        assert np.array_equal(solver.simulate(*REQUEST, rng=7, executor=pool), serial)


def test_a_worker_needs_neither_the_cache_nor_sympy(tmp_path, monkeypatch):
    built = fpgen.build(fpgen.Diffusion("x", "-beta*x^3", "sigma"))
    request = SETS[:2], *REQUEST[1:]
    expected = built.simulate(*request, rng=7)
    monkeypatch.setenv("FPGEN_CACHE_DIR", str(tmp_path))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert np.array_equal(built.simulate(*request, rng=7, executor=pool), expected)
        assert not pool.submit(eval, "'sympy' in __import__('sys').modules").result()


def test_dask_with_a_worker_closed_midway(serial):
    distributed = pytest.importorskip("distributed")

    class CloseOneWorker(distributed.SchedulerPlugin):
        """Drops the first worker to finish a task, with its result and the tasks that it holds."""

        name, unfinished = "close-one-worker", None

        def start(self, scheduler):
            self.scheduler = scheduler

        def transition(self, key, start, finish, *_, worker=None, **__):
            if finish == "memory" and self.unfinished is None:
                states = [task.state for task in self.scheduler.tasks.values()]
                self.unfinished = len(SETS) - states.count("memory")
                self.scheduler.loop.add_callback(
                    self.scheduler.remove_worker, worker, stimulus_id="test"
                )

    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert np.array_equal(solver.simulate(*REQUEST, rng=7, executor=client), serial)
        workers = set(client.nthreads())
        client.register_plugin(CloseOneWorker())
        assert np.array_equal(solver.simulate(*REQUEST, rng=7, executor=client), serial)
        assert cluster.scheduler.plugins["close-one-worker"].unfinished > len(SETS) / 2
        assert len(workers) == 2 and len(workers & set(client.nthreads())) == 1


def test_an_error_names_its_set_and_cancels_the_rest():
    futures = []

    class OnlyTheFirst(Executor):
        def submit(self, task):
            futures.append(Future() if futures else pool.submit(task))
            return futures[-1]

    with (
        ThreadPoolExecutor(1) as pool,
        pytest.raises(fpgen.ModelError, match=r"noise vanishes.*parameters\[0\]="),
    ):
        solver.simulate([{"beta": 1, "sigma": 0}, *SETS], *REQUEST[1:], executor=OnlyTheFirst())
    assert [future.cancelled() for future in futures] == [False] + [True] * len(SETS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": SETS[0]}, "list of dicts"),
        ({"parameters": [1.0, 2.0]}, "list of dicts"),
        ({"parameters": [SETS[0], {"beta": 1}]}, r"needs a value for sigma.*parameters\[1\]"),
        ({"times": [1, 0]}, "newest first"),
        ({"n": 2.5}, "not a count"),
        ({"n": 10**8}, "8 GiB"),
        ({"rng": "seven"}, "not a seed"),
        ({"executor": 4}, "cannot run tasks"),
        ({"executor": ThreadPoolExecutor}, "cannot run tasks"),
    ],
)
def test_bad_requests(change, message):
    request = dict(zip(["parameters", "x0", "times", "n"], REQUEST, strict=True))
    with pytest.raises(fpgen.InputError, match=message):
        solver.simulate(**request | change)
