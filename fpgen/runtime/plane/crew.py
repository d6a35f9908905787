"""Lends idle threads to the parts of one solve.

A task does the same arithmetic wherever it runs, so no result depends on the number of threads.
They live for one solve, so nothing is left running when a process forks.
"""

import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import TypeVar

from fpgen.runtime.threads import thread_count

Result = TypeVar("Result")

# Two marches, with two halves to each step.
_MOST_THREADS = 4


class Crew:
    def __init__(self) -> None:
        self._threads = max(min(thread_count(), _MOST_THREADS), 1)
        self._pool = ThreadPoolExecutor(self._threads)
        self._idle = threading.Semaphore(self._threads - 1)
        self._is_dismissed = False

    def __enter__(self) -> "Crew":
        return self

    def __exit__(self, *_: object) -> None:
        """After an error or Ctrl-C, a march that is still running stops at its next step."""
        self._is_dismissed = True
        self._pool.shutdown()

    def halves(self, first: Callable[[], Result], second: Callable[[], Result]) -> list[Result]:
        """Two short tasks, side by side if a thread is idle."""
        if self._is_dismissed:
            raise CancelledError
        if not self._idle.acquire(blocking=False):
            return [first(), second()]
        future, own = self._lend(first), second()
        return [future.result(), own]

    def marches(self, first: Callable[[], Result], second: Callable[[], Result]) -> list[Result]:
        """Two long tasks, which raise as if they had run in turn.

        The caller gives up its place while it waits, so whichever ends first helps the other.
        """
        if self._threads == 1:
            return [first(), second()]
        self._idle.acquire()
        futures = self._lend(first), self._lend(second)
        results = [future.result() for future in futures]
        self._idle.acquire()
        return results

    def _lend(self, task: Callable[[], Result]) -> Future[Result]:
        def run() -> Result:
            try:
                return task()
            finally:
                self._idle.release()

        return self._pool.submit(contextvars.copy_context().run, run)
