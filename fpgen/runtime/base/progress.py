"""A progress bar on standard error, shown only in a terminal and only once a run is long."""

import functools
import sys
from typing import Any, Self

_DELAY = 1.0
"""Seconds before the bar appears, so that a quick call prints nothing."""


class Progress:
    def __init__(self, label: str, total: int | None = None) -> None:
        self._bar: Any = None
        if sys.stderr and sys.stderr.isatty():
            self._bar = _bar_class()(desc=label, total=total, delay=_DELAY, leave=False, miniters=1)

    def advance(self, note: str = "", by: int = 1) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(by)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


@functools.cache
def _bar_class() -> Any:
    """A tqdm that leaves nothing behind in the user's program."""
    from tqdm import std  # its import takes longer than many whole calls

    # The monitor is a thread that would outlive the call.
    bar: Any = type("tqdm", (std.tqdm,), {"monitor_interval": 0})
    # The default lock adds one between processes, and making that fixes their start method.
    bar.set_lock(std.TqdmDefaultWriteLock.th_lock)
    return bar
