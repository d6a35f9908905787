"""Columns of data as users hold them: lists, arrays, masked arrays and pandas objects."""

from typing import Any

import numpy as np

from fpgen.errors import InputError
from fpgen.runtime.base.arguments import as_array, as_number, as_times, holds_masked
from fpgen.runtime.base.arrays import Array


def as_column(name: str, values: Any) -> Array:
    """A float64 copy, in which every way of marking a missing value has become NaN."""
    if holds_masked(values):
        if isinstance(values, list | tuple):
            return as_array(name, [as_column(name, row) for row in values])
        return np.where(values.mask, np.nan, as_array(name, values.data))
    if hasattr(values, "isna") and np.asarray(values).dtype == object:
        values = np.where(values.isna(), np.nan, np.asarray(values))
    try:
        return np.array(as_array(name, values))
    except InputError as error:
        raise InputError(
            f"{error} Mark a missing value with NaN, as pandas.read_csv(..., na_values=...) does."
        ) from None


def refuse_rows(name: str, values: Array, wrong: Any, reason: str) -> None:
    """Raise for the first entry that is wrong, if there is one."""
    if np.any(wrong):
        index = np.argwhere(wrong)[0].tolist()
        raise InputError(f"{name}{index}={values[tuple(index)]:.15g} {reason}")


def _is_single(times: Any) -> bool:
    try:
        return np.size(times) == 1
    except ValueError:  # rows of unequal lengths, which `as_times` refuses
        return False


def as_observation_times(times: Any, ties: bool) -> Array:
    """One time is enough here, since the start may be given apart."""
    if _is_single(times):
        return np.array([as_number("times", times)])
    return as_times(times, ties=ties).copy()
