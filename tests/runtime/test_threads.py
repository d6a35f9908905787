import threading
import time

import pytest

from fpgen.runtime.threads import run_solves, stop_if_abandoned


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr("fpgen.runtime.threads.thread_count", lambda: 2)


def test_results_keep_their_order():
    assert run_solves(lambda k: time.sleep(0.01 * (k % 2)) or k, range(9)) == list(range(9))


def test_the_error_is_that_of_the_first_item_not_the_quickest():
    second_failed = threading.Event()

    def solve(k):
        if k == 0:
            second_failed.wait(60)
        second_failed.set()
        raise ValueError(k)

    with pytest.raises(ValueError, match="0"):
        run_solves(solve, [0, 1])


def test_ctrl_c_stops_the_other_threads_solve():
    both_running, stopped = threading.Barrier(2, timeout=60), threading.Event()

    def solve(_):
        both_running.wait()
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        for _ in range(6000):
            time.sleep(0.01)
            try:
                stop_if_abandoned()
            except Exception:
                return stopped.set()

    with pytest.raises(KeyboardInterrupt):
        run_solves(solve, [0, 1])
    assert stopped.wait(60)
