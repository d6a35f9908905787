"""The lines of the Markdown table, and the notes below it."""

import contextlib
import os
import platform
from importlib import metadata
from pathlib import Path

from memory import Footprint
from timing import Case, Error, Timing

_COLUMNS = (
    "Work",
    "Against",
    "fpgen",
    "Its error",
    "Other",
    "Its error",
    "Ratio",
    "Target",
    "Result",
)
_LIBRARIES = (
    "fpgen-sde numpy scipy numba llvmlite sympy QuantLib py-pde diffrax jax pymle-diffusion pyddm "
    "pyfeng diplo-locus"
)
LEGEND = """\
Times are medians of calls made in turns, on one thread unless stated, with the solve included.
Ratio is fpgen over the other; the target is its upper limit.
"cdf" is the largest error of the sampled law's cdf at the reference points. "KS" is the same for
the draws themselves, and exact draws stay under "noise" at least 19 times in 20. "sum" is the error
of a whole log-likelihood. A bare number is the largest error of a log density."""


def header() -> str:
    return f"{_line(*_COLUMNS)}\n{_line(*['---'] * len(_COLUMNS))}"


def timed(case: Case, timing: Timing) -> str:
    return _line(
        case.name,
        case.against,
        _duration(timing.work),
        _error(timing.error),
        _duration(timing.yardstick),
        _error(timing.yardstick_error),
        *_verdict(timing.work / timing.yardstick, case.target),
    )


def weighed(case: Footprint, used: float, limit: float) -> str:
    sizes = f"{used:,.0f} MB", "", f"{limit:,.0f} MB", ""
    return _line(case.name, case.against, *sizes, *_verdict(used / limit, 1))


def unmeasured(name: str, against: str, reason: str) -> str:
    return _line(name, against, *[""] * (len(_COLUMNS) - 3), " ".join(reason.split()))


def machine() -> str:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        details = Path("/proc/cpuinfo").read_text()
        processor = details.split("model name")[1].splitlines()[0].strip("\t: ")
        processor += " with AVX-512" * ("avx512f" in details)
    versions = [f"Python {platform.python_version()}"]
    for name in _LIBRARIES.split():
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    return (
        f"Hardware: {processor}, {os.cpu_count()} logical cores, "
        f"{platform.system()} {platform.machine()}.\nVersions: {', '.join(versions)}."
    )


def _verdict(ratio: float, target: float | None) -> tuple[str, str, str]:
    if target is None:
        return _figure(ratio), "", ""
    return _figure(ratio), f"{target:g}", "met" if ratio <= target else "**missed**"


def _duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{_figure(seconds / size)} {unit}"
    return f"{_figure(seconds * 1e6)} µs"


def _figure(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:#.3g}"


def _error(error: Error | None) -> str:
    if error is None:
        return ""
    return error if isinstance(error, str) else f"{error:.1e}"


def _line(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"
