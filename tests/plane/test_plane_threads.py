"""A solve shares its work between threads, and nothing but its speed shows it."""

import multiprocessing
import threading

import numpy as np
import pytest

import fpgen
from fpgen.generated.two_locus_wright_fisher import solver

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (70_000, 2))


def results():
    law = solver(h=3).transition([0.4, 0.5], 0.2)
    return np.concatenate([[law.error], law.logpdf(POINTS), law.sample(1000, rng=0).ravel()])


def test_every_bit_is_the_same_on_any_number_of_threads(monkeypatch):
    found, running = [], threading.active_count()
    for count in "124":
        monkeypatch.setenv("NUMBA_NUM_THREADS", count)
        found.append(results())
    np.testing.assert_array_equal(found[1:], [found[0]] * 2)
    assert threading.active_count() <= running


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_process_solves_after_its_parent(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    own = results()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(results).get(120), own)


def test_a_failure_is_the_same_and_leaves_no_thread(monkeypatch):
    model = fpgen.Diffusion(["x", "y"], ["sqrt(9 - x) + 30", 0], [[1, 0], [0, 1]])
    process, messages, running = fpgen.build(model)(), set(), threading.active_count()
    for count in "12":
        monkeypatch.setenv("NUMBA_NUM_THREADS", count)
        with pytest.raises(fpgen.ModelError, match="not a real number") as caught:
            process.transition([0, 0], 1)
        messages.add(str(caught.value))
    assert len(messages) == 1 and threading.active_count() <= running
