"""Lends idle threads to the parts of one solve.

A task does the same arithmetic wherever it runs, so no result depends on the number of threads.
They live for one solve, so nothing is left running when a process forks.
"""

import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TypeVar

from fpgen.runtime.threads import thread_count

First = TypeVar("First")
Second = TypeVar("Second")

# Two marches, with two halves to each step.
_MOST_THREADS = 4


class Crew:
    def __init__(self) -> None:
        helpers = max(min(thread_count(), _MOST_THREADS) - 1, 0)
        self._pool, self._idle = ThreadPoolExecutor(max(helpers, 1)), threading.Semaphore(helpers)
        self._is_dismissed = False

    def __enter__(self) -> "Crew":
        return self

    def __exit__(self, *_: object) -> None:
        self._is_dismissed = True
        self._pool.shutdown()

    def both(
        self, first: Callable[[], First], second: Callable[[], Second]
    ) -> tuple[First, Second]:
        """Side by side if a thread is idle. It raises as if they had run in turn.

        This thread takes `second`, which should be the longer: an idle helper can be lent again.
        """
        if self._is_dismissed:
            raise CancelledError
        if not self._idle.acquire(blocking=False):
            return first(), second()
        future = self._pool.submit(contextvars.copy_context().run, self._help, first)
        try:
            own = second()
        except Exception:
            future.result()
            raise
        return future.result(), own

    def _help(self, task: Callable[[], First]) -> First:
        try:
            return task()
        except BaseException:
            self._is_dismissed = True
            raise
        finally:
            self._idle.release()
