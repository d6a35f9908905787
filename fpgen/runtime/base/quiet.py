"""Ignores the warnings of one thread for a while.

`warnings.catch_warnings` swaps the whole program's filters and later puts back what it found. Two
threads that overlap in it put back each other's, which silences the program for good.
"""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any


class _OwnThread:
    """In a filter, it takes the place of the pattern that a warning's message must match."""

    def __init__(self) -> None:
        self.ident: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.ident


@contextlib.contextmanager
def ignoring_warnings() -> Iterator[None]:
    """Adds one filter, and takes that one away again. Other threads warn as before."""
    filters: Any = warnings.filters
    pattern = _OwnThread()
    entry = ("ignore", pattern, Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        pattern.ident = None  # another thread's `catch_warnings` may hold a copy of the filters
        with contextlib.suppress(ValueError):  # the program has reset them meanwhile
            filters.remove(entry)
