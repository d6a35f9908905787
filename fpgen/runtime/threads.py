"""Spreads compiled work over threads.

The threads live for one call, so nothing is left running when a process forks.
"""

import contextvars
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import TypeVar

import numba

Item = TypeVar("Item")
Result = TypeVar("Result")

_BLOCKS_PER_THREAD = 2
_MOST_SOLVES_AT_ONCE = 4
"""About a quarter of a solve is Python, which holds the interpreter lock."""
_abandoned: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar(
    "abandoned", default=None
)


def thread_count() -> int:
    """numba's own setting, NUMBA_NUM_THREADS or `set_num_threads`, without starting its pool."""
    if numba.np.ufunc.parallel._is_initialized:
        return int(numba.get_num_threads())
    return int(os.environ.get("NUMBA_NUM_THREADS") or numba.config.NUMBA_NUM_THREADS)


def run_blocks(work: Callable[[int], None], blocks: int) -> None:
    _share(work, range(blocks), min(thread_count(), blocks // _BLOCKS_PER_THREAD))


def run_solves(solve: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    # Off the main thread, the caller has already spread its work over the cores.
    most = _MOST_SOLVES_AT_ONCE if threading.current_thread() is threading.main_thread() else 1
    return _share(solve, items, min(thread_count(), len(items), most))


def stop_if_abandoned() -> None:
    """Ctrl-C reaches only the main thread, so a long solve asks this now and then."""
    if (abandoned := _abandoned.get()) and abandoned.is_set():
        raise CancelledError


def _share(work: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """The results, or the first error, as if the items had run in turn.

    The caller takes items too. With an executor it would wake for each result, which costs as much
    as a tenth of the work.
    """
    if threads <= 1:
        return [work(item) for item in items]
    results: dict[int, Result] = {}
    errors: dict[int, Exception] = {}
    waiting, lock, abandoned = enumerate(items), threading.Lock(), threading.Event()

    def take_turns() -> None:
        while not errors and not abandoned.is_set():
            with lock:
                if (turn := next(waiting, None)) is None:
                    return
            try:
                results[turn[0]] = work(turn[1])
            except Exception as error:
                errors[turn[0]] = error

    context = contextvars.copy_context()
    context.run(_abandoned.set, abandoned)
    helpers = [
        threading.Thread(target=context.copy().run, args=[take_turns]) for _ in range(threads - 1)
    ]
    try:
        for helper in helpers:
            helper.start()
        take_turns()
        for helper in helpers:
            helper.join()
    finally:
        abandoned.set()
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(items))]
