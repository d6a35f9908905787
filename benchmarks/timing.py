"""Times a piece of work against its yardstick, in turns within one run."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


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
    error: Callable[[Any], float] | None = None
    """The measured error of what `work` returned."""
    yardstick_error: Callable[[Any], float] | None = None
    repeats: int = 9


@dataclass(frozen=True)
class Timing:
    """Medians, in seconds."""

    work: float
    yardstick: float
    error: float | None
    yardstick_error: float | None


def measure(case: Case) -> Timing:
    """The first call of each is not timed, since it may compile."""
    error, other = _warm_up(case.work, case.error), _warm_up(case.yardstick, case.yardstick_error)
    work, yardstick = zip(
        *[(_time(case.work), _time(case.yardstick)) for _ in range(case.repeats)], strict=True
    )
    return Timing(statistics.median(work), statistics.median(yardstick), error, other)


def _warm_up(function: Callable[[], Any], error: Callable[[Any], float] | None) -> float | None:
    result = function()
    return error(result) if error else None


def _time(function: Callable[[], Any]) -> float:
    begun = time.perf_counter()
    function()
    return time.perf_counter() - begun
