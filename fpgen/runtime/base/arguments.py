"""Checks and conversions of the arguments that users pass."""

import datetime
import math
import operator
from typing import Any

import numpy as np

from fpgen.errors import InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.labels import in_model_order

MOST_VALUES = 2**30
"""The largest output, 8 GiB."""
_DATES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def as_array(name: str, values: Any) -> Array:
    """Real numbers of any shape, as float64."""
    _refuse_masked(name, values)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "fiubO" and values is not None:
            return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name}={_brief(values)} is not made of real numbers. Pass numbers.")


def as_states(name: str, values: Any, coordinates: tuple[str, ...]) -> Array:
    """Any number of states, with several coordinates on the last axis and in the model's order."""
    array, count = as_array(name, in_model_order(name, values, coordinates)), len(coordinates)
    if count > 1 and array.shape[-1:] != (count,):
        raise InputError(
            f"{name} has the shape {array.shape}, but the model has {count} coordinates. "
            "Pass a value for each, or an array with the coordinates on its last axis."
        )
    return array


def as_probabilities(name: str, values: Any) -> Array:
    array = as_array(name, values)
    wrong = (array < 0) | (array > 1)
    if wrong.any():
        raise InputError(
            f"{name}={array[wrong].flat[0]} is not a probability. Pass values in [0, 1]."
        )
    return array


def as_number(name: str, value: Any) -> float:
    array = as_array(name, value)
    if array.size != 1 or array.ndim > 1:
        raise InputError(f"{name} has the shape {array.shape}, but must be a single number.")
    number = float(array.item())
    if not math.isfinite(number):
        raise InputError(f"{name}={number} is not finite. Pass a finite number.")
    return number


def as_times(times: Any, ties: bool = False) -> Array:
    """At least two finite times, in increasing order. With `ties`, neighbours may be equal."""
    _refuse_masked("times", times)
    head = times.ravel()[:1] if isinstance(times, np.ndarray) else times
    first = np.asarray(head, dtype=object).ravel()[:1].tolist()
    kind = getattr(getattr(times, "dtype", None), "kind", "f")
    if kind in "mM" or any(isinstance(time, _DATES) for time in first):
        raise InputError(
            "times holds dates, but the model needs numbers in its own unit of time. For years, "
            'pass (dates - dates.min()) / np.timedelta64(1, "D") / 365.25.'
        )
    array = as_array("times", times)
    if array.ndim != 1 or array.size < 2:
        raise InputError(
            f"times has the shape {array.shape}. Pass a list of two or more, the start first."
        )
    if not np.isfinite(array).all():
        index = int(np.argmin(np.isfinite(array)))
        raise InputError(f"times[{index}] is {array[index]}. Every time must be finite.")
    if math.isinf(float(array.max()) - float(array.min())):
        raise InputError("times span more than a float can hold. Pass them in a larger unit.")
    steps = np.diff(array)
    if (steps <= 0).all() and steps.any():
        raise InputError("times are out of order: they run newest first. Reverse the rows.")
    if (wrong := steps < 0 if ties else steps <= 0).any():
        index = int(np.argmax(wrong))
        raise InputError(
            f"times are out of order: times[{index + 1}]={array[index + 1]} does not come after "
            f"times[{index}]={array[index]}. Pass {'' if ties else 'strictly '}increasing times."
        )
    return np.ascontiguousarray(array)


def check_order(t0: Array, t: Array) -> None:
    with np.errstate(over="ignore", invalid="ignore"):
        wrong = ~((t > t0) & np.isfinite(t - t0))
    if wrong.any():
        raise InputError(
            f"t={t[wrong].flat[0]} is not a finite time later than t0={t0[wrong].flat[0]}. t is "
            "the clock time of the law, not the length of the step: pass a t above t0."
        )


def as_count(name: str, count: Any, values_each: int = 1) -> int:
    shape = as_shape(name, count, values_each)
    if len(shape) != 1:
        raise InputError(f"{name}={count} is not a count. Pass one whole number.")
    return shape[0]


def as_shape(name: str, size: Any, values_each: int = 1) -> tuple[int, ...]:
    """A count or a tuple of counts. A float such as 1e6 counts if it is whole."""
    _refuse_masked(name, size)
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
    _refuse_masked("rng", rng)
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


def holds_masked(values: Any) -> bool:
    """numpy drops the mask of an array that it converts, also of one inside a list."""
    if isinstance(values, list | tuple):
        nested = any(issubclass(kind, list | tuple | np.ndarray) for kind in set(map(type, values)))
        return nested and any(map(holds_masked, values))
    return isinstance(values, np.ndarray) and bool(np.any(getattr(values, "mask", False)))


def _refuse_masked(name: str, values: Any) -> None:
    if holds_masked(values):
        raise InputError(
            f"{name} holds a masked value, which stands for no number. Leave it out, or fill it. "
            "Only the data of a likelihood may be masked."
        )


def _brief(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."
