"""Spreads compiled work over threads.

An item does the same arithmetic wherever it runs, so no result depends on the number of threads.
The threads live for one call, so nothing is left running when a process forks. A call made from
inside another borrows only the threads that the outer call has left idle.
"""

import contextvars
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Generic, TypeVar

import numba

Item = TypeVar("Item")
Result = TypeVar("Result")

_BLOCKS_PER_THREAD = 2
"""With fewer, starting a thread costs about as much as it saves."""
_MOST_SOLVES_AT_ONCE = 4
"""About a quarter of a solve is Python, which holds the interpreter lock."""
LONGEST_WAIT = 0.1
"""In seconds. On Windows, Ctrl-C cannot end a wait on a lock until that wait times out."""

_running: contextvars.ContextVar[tuple["_Batch", int] | None] = contextvars.ContextVar(
    "running", default=None
)
"""The batch that this thread works for, and the index of its item."""


def thread_count() -> int:
    """numba's own setting, NUMBA_NUM_THREADS or `set_num_threads`, without starting its pool."""
    if numba.np.ufunc.parallel._is_initialized:
        return int(numba.get_num_threads())
    # Like numba, take a value such as "auto" to mean the default.
    setting = os.environ.get("NUMBA_NUM_THREADS", "").strip()
    return max(int(setting) if setting.isdecimal() else numba.config.NUMBA_NUM_THREADS, 1)


def run_blocks(work: Callable[[int], None], blocks: int) -> None:
    """For short items that spend all their time in compiled code."""
    _Batch(work, range(blocks), thread_count()).run(blocks // _BLOCKS_PER_THREAD)


def run_solves(solve: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The results, or the first error, as if the items had run in turn."""
    # Off the main thread, the user has already spread the work over the cores.
    is_main = threading.current_thread() is threading.main_thread()
    threads = min(thread_count(), _MOST_SOLVES_AT_ONCE) if is_main else 1
    return _Batch(solve, items, threads).run(len(items))


def stop_if_abandoned() -> None:
    """A long solve asks this now and then: Ctrl-C and errors reach only one thread."""
    running = _running.get()
    while running is not None:
        batch, index = running
        if index >= batch.wanted:
            raise CancelledError
        running = batch.outer


class _Batch(Generic[Item, Result]):
    def __init__(self, work: Callable[[Item], Result], items: Sequence[Item], threads: int) -> None:
        self.outer = _running.get()
        self.wanted = len(items)
        """The results from this index on are no longer needed."""
        self._work, self._waiting, self._lock = work, enumerate(items), threading.Lock()
        self._results: dict[int, Result] = {}
        self._errors: dict[int, Exception] = {}
        self._idle: threading.Semaphore = (
            self.outer[0]._idle if self.outer else threading.Semaphore(threads - 1)
        )

    def run(self, most_threads: int) -> list[Result]:
        """The caller takes items too: waking for each result would cost a tenth of the work."""
        helpers: list[threading.Thread] = []
        try:
            while len(helpers) < most_threads - 1 and self._idle.acquire(blocking=False):
                helper = threading.Thread(target=contextvars.copy_context().run, args=[self._help])
                helper.start()
                helpers.append(helper)
            contextvars.copy_context().run(self._take_items)
            if helpers:
                self._wait_for(helpers)
        except BaseException:
            self.wanted = 0
            _join(helpers)
            raise
        if self._errors:
            raise self._errors[min(self._errors)]
        return [self._results[index] for index in range(self.wanted)]

    def _wait_for(self, helpers: list[threading.Thread]) -> None:
        """Meanwhile the caller's place is free, for the items that are still running to use."""
        self._idle.release()
        _join(helpers)
        while not self._idle.acquire(timeout=LONGEST_WAIT):
            pass

    def _help(self) -> None:
        try:
            self._take_items()
        finally:
            self._idle.release()

    def _take_items(self) -> None:
        while True:
            with self._lock:
                turn = next(self._waiting, None)
            if turn is None or turn[0] >= self.wanted:
                return
            index, item = turn
            _running.set((self, index))
            try:
                stop_if_abandoned()
                self._results[index] = self._work(item)
            except Exception as error:
                with self._lock:
                    self._errors[index], self.wanted = error, min(self.wanted, index)


def _join(threads: list[threading.Thread]) -> None:
    for thread in threads:
        while thread.is_alive():
            thread.join(LONGEST_WAIT)
