"""Checks and conversions of the arguments that users pass."""

import datetime
import math
import operator
from typing import Any

import numpy as np

from fpgen.errors import InputError
from fpgen.runtime.chart import Array

MOST_VALUES = 2**30
"""The largest output, 8 GiB."""
_DATES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def as_array(name: str, values: Any) -> Array:
    """Real numbers of any shape, as float64."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "fiubO" and values is not None:
            return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name}={_brief(values)} is not made of real numbers. Pass numbers.")


def as_number(name: str, value: Any) -> float:
    array = as_array(name, value)
    if array.size != 1 or array.ndim > 1:
        raise InputError(f"{name} has the shape {array.shape}, but must be a single number.")
    number = float(array.item())
    if not math.isfinite(number):
        raise InputError(f"{name}={number} is not finite. Pass a finite number.")
    return number


def as_times(times: Any) -> Array:
    """At least two finite times, in increasing order."""
    head = times.ravel()[:1] if isinstance(times, np.ndarray) else times
    first = np.asarray(head, dtype=object).ravel()[:1].tolist()
    kind = getattr(getattr(times, "dtype", None), "kind", "f")
    if kind in "mM" or any(isinstance(time, _DATES) for time in first):
        raise InputError(
            "times holds dates, but the model needs numbers in its own unit of time. For years, "
            'pass (dates - dates[0]) / np.timedelta64(1, "D") / 365.25.'
        )
    array = as_array("times", times)
    if array.ndim != 1 or array.size < 2:
        raise InputError(
            f"times has the shape {array.shape}. Pass a list of two or more, the start first."
        )
    if not np.isfinite(array).all():
        index = int(np.argmin(np.isfinite(array)))
        raise InputError(f"times[{index}] is {array[index]}. Every time must be finite.")
    steps = np.diff(array)
    if (steps < 0).all():
        raise InputError("times are out of order: they run newest first. Reverse the rows.")
    if (steps <= 0).any():
        index = int(np.argmax(steps <= 0))
        raise InputError(
            f"times are out of order: times[{index + 1}]={array[index + 1]} does not come after "
            f"times[{index}]={array[index]}. Pass strictly increasing times."
        )
    return np.ascontiguousarray(array)


def as_shape(name: str, size: Any, values_each: int = 1) -> tuple[int, ...]:
    """A count or a tuple of counts. A float such as 1e6 counts if it is whole."""
    counts = size if isinstance(size, tuple | list) else (size,)
    try:
        shape = tuple(
            int(count) if isinstance(count, float) and count.is_integer() else operator.index(count)
            for count in counts
        )
    except TypeError:
        shape = (-1,)
    if min(shape, default=0) < 0:
        raise InputError(f"{name}={_brief(size)} is not a count. Pass a whole number, 0 or more.")
    if math.prod(shape) * values_each > MOST_VALUES:
        raise InputError(
            f"{name}={size} asks for more than {MOST_VALUES:,} numbers (8 GiB) at once. "
            "Draw them in batches, passing one numpy Generator as rng."
        )
    return shape


def as_generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng={_brief(rng)} is not a seed. Pass a whole number from 0, or a numpy Generator."
        ) from None


def as_tolerance(tol: Any, default: float) -> float:
    number = default if tol is None else as_number("tol", tol)
    if not 0 < number < 1:
        raise InputError(f"tol={number} is not between 0 and 1. The default is {default:g}.")
    return number


def _brief(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."
