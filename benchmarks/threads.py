"""Two threads against one."""

import functools
import os
from collections.abc import Callable, Iterator
from unittest import mock

import numpy as np
from sampling import double_well_draws, double_well_paths
from timing import Case

from fpgen.generated import two_locus_wright_fisher

SPEED_UP = 1.6


def on_threads(count: int, work: Callable[[], np.ndarray]) -> np.ndarray:
    with mock.patch.dict(os.environ, NUMBA_NUM_THREADS=str(count)):
        return work()


def two_locus_draws(size: int) -> np.ndarray:
    law = two_locus_wright_fisher.solver(h=10.0).transition([0.4, 0.5], 0.2)
    return law.sample(size, rng=0)


def same_as_on_one_thread(work: Callable[[], np.ndarray], draws: np.ndarray) -> str:
    if not np.array_equal(draws, on_threads(1, work)):
        raise AssertionError("two threads and one gave different draws for the same seed")
    return "the same draws"


def cases() -> Iterator[Case]:
    for name, work in {
        "1e7 double-well draws": functools.partial(double_well_draws, 10**7),
        "1e5 double-well paths of 100 steps": double_well_paths,
        "two loci, solve and 10 draws": functools.partial(two_locus_draws, 10),
        "two loci, solve and 1e6 draws": functools.partial(two_locus_draws, 10**6),
    }.items():
        yield Case(
            f"two threads: {name}",
            functools.partial(on_threads, 2, work),
            "one thread",
            functools.partial(on_threads, 1, work),
            target=1 / SPEED_UP,
            error=functools.partial(same_as_on_one_thread, work),
            repeats=5,
        )
