"""A progress line on standard error, shown only in a terminal and only once a run is long."""

import sys
import time
from typing import Self

_DELAY = 1.0
_INTERVAL = 0.1
_WIDTH = 30


class Progress:
    def __init__(self, label: str, total: int | None = None) -> None:
        self._label, self._total, self._done = label, total, 0
        self._due = time.monotonic() + _DELAY
        self._shown = False

    def advance(self, note: str = "", by: int = 1) -> None:
        self._done += by
        if time.monotonic() < self._due or not (sys.stderr and sys.stderr.isatty()):
            return
        self._due, self._shown = time.monotonic() + _INTERVAL, True
        state = str(self._done)
        if self._total:
            filled = _WIDTH * self._done // self._total
            state = f"[{'#' * filled:<{_WIDTH}}] {self._done}/{self._total}"
        print(f"\r{self._label} {state} {note}\x1b[K", end="", file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
