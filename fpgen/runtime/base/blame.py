"""Finds which of many steps made their call fail, so that the message can name its row.

A scheme that solves steps one by one marks the step at hand. One that solves them together cannot
tell, and its steps are then bisected.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from fpgen.errors import AccuracyError, FpgenError, InputError
from fpgen.runtime.base.arrays import Indices, Mask

_OF_A_STEP = AccuracyError, InputError
"""A `ModelError` would be the same for any data."""


@contextlib.contextmanager
def among(steps: Indices | Mask) -> Iterator[None]:
    """The block works on these steps alone. Any block inside it counts from the first of them."""
    try:
        yield
    except _OF_A_STEP as error:
        indices = np.flatnonzero(steps) if steps.dtype == bool else steps
        error._suspects = indices if error._suspects is None else indices[error._suspects]
        raise


@contextlib.contextmanager
def naming_the_step(
    count: int, attempt: Callable[[Indices], object], name: Callable[[int], str]
) -> Iterator[None]:
    """The block works on `count` steps, and `attempt` does the same work on some of them."""
    try:
        yield
    except _OF_A_STEP as error:
        suspects = np.arange(count) if error._suspects is None else error._suspects
        error._suspects = None
        if (step := _first_failing(suspects, attempt)) is not None:
            error.args = (f"{error} The step at fault is {name(step)}.",)
        raise


def _first_failing(suspects: Indices, attempt: Callable[[Indices], object]) -> int | None:
    """The suspects fail together. None if the search ends on one that does not fail alone."""

    def fails(steps: Indices) -> bool:
        try:
            attempt(steps)
        except FpgenError:
            return True
        return False

    has_failed = True
    while suspects.size > 1:
        first, second = np.array_split(suspects, 2)
        has_failed = fails(first)
        suspects = first if has_failed else second
    return int(suspects[0]) if suspects.size and (has_failed or fails(suspects)) else None
