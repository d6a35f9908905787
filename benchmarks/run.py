"""Runs the benchmarks, prints them as a Markdown table, and plots work against precision."""

import argparse
import importlib
import os
import sys
import traceback
from pathlib import Path

import report
from memory import Footprint
from timing import Case, measure

# A benchmark is a file that defines `cases`. Those that need a peer are named `peer_*`.
MODULES = sorted(
    file.stem
    for file in Path(__file__).parent.glob("*.py")
    if "\ndef cases(" in file.read_text("utf-8")
)
ONE_THREAD = {
    "NUMBA_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false",
    # XLA sizes its thread pool by this.
    "PJRT_NPROC": "1",
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "only",
        nargs="?",
        default="",
        type=str.lower,
        help="run the rows whose names or module mention this; 'precision' is the plot",
    )
    parser.add_argument(
        "--plot",
        type=Path,
        default=Path(__file__).parents[1] / "out" / "work_precision.png",
        help="where to write the plot (default: out/work_precision.png)",
    )
    return parser.parse_args()


def print_row(case: Case | Footprint) -> bool:
    """Whether it could be measured. One failure does not cost the rest of the run."""
    try:
        if isinstance(case, Footprint):
            print(report.weighed(case, *case.measure()), flush=True)
        else:
            print(report.timed(case, measure(case)), flush=True)
    except Exception as error:
        traceback.print_exc()
        print(report.unmeasured(case.name, case.against, f"**failed**: {type(error).__name__}"))
        return False
    return True


def print_rows(name: str, only: str) -> list[bool]:
    try:
        module = importlib.import_module(name)
    except ImportError as error:
        if not name.startswith("peer_"):
            raise
        if only not in name:
            return []
        print(report.unmeasured("", name.removeprefix("peer_"), f"skipped: {error}"))
        return [True]
    return [
        print_row(case)
        for case in module.cases()
        if only in f"{name} {case.name} {case.against}".lower()
    ]


def write_plot(path: Path) -> None:
    try:
        precision = importlib.import_module("precision")
    except ModuleNotFoundError as error:
        print(f"Plot skipped: {error}")
        return
    precision.plot(path)
    print(f"Plot: {path}")


def main() -> int:
    arguments = parse_arguments()
    # The libraries read these as they load, which is why the benchmarks are imported late.
    os.environ.update(ONE_THREAD)
    print(report.header())
    outcomes = [each for name in MODULES for each in print_rows(name, arguments.only)]
    print(f"\n{report.LEGEND}\n\n{report.machine()}", flush=True)
    if arguments.only in ("", "precision"):
        write_plot(arguments.plot)
    elif not outcomes:
        sys.exit(f"No benchmark mentions {arguments.only!r}.")
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
