import threading
import time

import pytest

from fpgen.runtime.base.threads import run_solves, stop_if_abandoned, thread_count


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr("fpgen.runtime.base.threads.thread_count", lambda: 2)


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


def test_a_call_inside_another_borrows_only_an_idle_thread():
    first_is_done, both_running = threading.Event(), threading.Barrier(2, timeout=60)

    def threads_used(wait):
        return len(set(run_solves(lambda _: wait() and None or threading.get_ident(), [0, 1])))

    def outer(k):
        both_running.wait()
        if k == 0:
            return first_is_done.wait(60)
        alone = threads_used(lambda: time.sleep(0.01))
        first_is_done.set()
        deadline = time.monotonic() + 60
        while threads_used(lambda: time.sleep(0.01)) < 2 and time.monotonic() < deadline:
            pass
        return alone, threads_used(both_running.wait)

    assert run_solves(outer, [0, 1])[1] == (1, 2)


@pytest.mark.parametrize("setting", ["auto", "", "-1", "0"])
def test_a_setting_that_is_no_count_still_gives_threads(setting, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", setting)
    assert thread_count() >= 1
