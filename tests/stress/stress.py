"""Runs the suites of seeded random models, and fails if any result misses `tol` in silence.

    python tests/stress/stress.py                            every suite, in full
    python tests/stress/stress.py passages --seeds 40 60     seeds 40 to 59 of one suite

A suite is a file `random_<name>.py` in this folder, which defines:

    pose(seed)    A description of the case, and a function that judges it. That function returns
                  the error as a share of the tolerance, or None if the judge itself has no answer.
    COUNT         How many seeds a full run takes.
    MOST_RAISED   The share of them that may raise AccuracyError.
    QUICK         The few seeds that `make test` runs.

A suite also fails if it could judge too few of its cases.
"""

import argparse
import functools
import importlib
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
SUITES = sorted(file.stem.removeprefix("random_") for file in HERE.glob("random_*.py"))
sys.path.append(str(HERE.parent / "oracles"))
LEAST_JUDGED = 0.9
"""The share of a suite's cases that must get a verdict."""


class Outcome(NamedTuple):
    seed: int
    case: str
    seconds: float
    miss: float | None = None
    refusal: str | None = None

    @property
    def silent(self):
        return self.miss is not None and not self.miss <= 1

    def __str__(self):
        found = self.refusal or f"off by {self.miss:.3g} tol"
        return f"seed {self.seed} ({self.seconds:.1f} s): {self.case}\n    {found}"


def suite(name):
    return importlib.import_module(f"random_{name}")


def judge(name, seed):
    from fpgen import AccuracyError

    begun = time.process_time()
    case, measure = suite(name).pose(seed)
    miss = refusal = None
    try:
        miss = measure()
    except AccuracyError as error:
        refusal = str(error)
    except Exception as error:
        error.add_note(f"In seed {seed} of the suite {name}: {case}")
        raise
    return Outcome(seed, str(case), time.process_time() - begun, miss, refusal)


def passes(name, seeds, spread_over):
    """Prints each case that missed or raised, and then the suite's totals."""
    outcomes = []
    for outcome in spread_over(functools.partial(judge, name), seeds):
        outcomes.append(outcome)
        if outcome.silent or outcome.refusal:
            print(outcome, flush=True)
    misses = [each.miss for each in outcomes if each.miss is not None]
    silent = sum(each.silent for each in outcomes)
    raised = sum(each.refusal is not None for each in outcomes)
    print(
        f"{name}: {len(misses) + raised} of {len(outcomes)} cases judged, {silent} missed in "
        f"silence, {raised} raised, worst error {max(misses, default=0):.2f} tol, "
        f"{sum(each.seconds for each in outcomes):.0f} s of processor time",
        flush=True,
    )
    judged = len(misses) + raised
    is_enough = judged >= max(LEAST_JUDGED * len(outcomes), 1)
    return is_enough and not silent and raised <= suite(name).MOST_RAISED * judged


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("suites", nargs="*", default=SUITES, help=", ".join(SUITES))
    parser.add_argument("--seeds", nargs=2, type=int, metavar=("FIRST", "STOP"))
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    # The workers fill the cores already. The libraries read these as they load.
    os.environ.update(NUMBA_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    with ProcessPoolExecutor(arguments.workers) as pool:
        passed = [
            passes(name, range(*arguments.seeds or [suite(name).COUNT]), pool.map)
            for name in arguments.suites
        ]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
