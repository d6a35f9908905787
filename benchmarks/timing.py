"""Times a piece of work against its yardstick, in turns within one run."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Error = float | str
"""A number, or a few words that also say what was measured."""


@dataclass(frozen=True)
class Case:
    """One row of the table. A module of benchmarks has a function `cases()` that yields these."""

    name: str
    work: Callable[[], Any]
    """Reuses nothing from an earlier call, except compiled code."""
    against: str
    yardstick: Callable[[], Any]
    target: float | None = None
    """The largest acceptable ratio of their times."""
    error: Callable[[Any], Error] | None = None
    """The measured error of what `work` returned."""
    yardstick_error: Callable[[Any], Error] | None = None
    repeats: int = 9
    cold: bool = False
    """Whether the first call of `work` is the one to time, and the only one."""


@dataclass(frozen=True)
class Timing:
    """Medians, in seconds."""

    work: float
    yardstick: float
    error: Error | None
    yardstick_error: Error | None


def measure(case: Case) -> Timing:
    """The first call of each gives the error. Its time is dropped, since it may compile."""
    first_work, error = _first_call(case.work, case.error)
    _, other = _first_call(case.yardstick, case.yardstick_error)
    if case.cold:
        usual = statistics.median(_time(case.yardstick) for _ in range(case.repeats))
        return Timing(first_work, usual, error, other)
    work, yardstick = zip(
        *[(_time(case.work), _time(case.yardstick)) for _ in range(case.repeats)], strict=True
    )
    return Timing(statistics.median(work), statistics.median(yardstick), error, other)


def _first_call(
    function: Callable[[], Any], error: Callable[[Any], Error] | None
) -> tuple[float, Error | None]:
    begun = time.perf_counter()
    result = function()
    return time.perf_counter() - begun, error(result) if error else None


def _time(function: Callable[[], Any]) -> float:
    begun = time.perf_counter()
    function()
    return time.perf_counter() - begun
