"""Columns of data as users hold them: lists, arrays, masked arrays and pandas objects."""

from typing import Any

import numpy as np

from fpgen.errors import InputError
from fpgen.runtime.arguments import as_array
from fpgen.runtime.chart import Array


def as_column(name: str, values: Any) -> Array:
    """A float64 copy, in which every way of marking a missing value has become NaN."""
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.nan, as_array(name, values.data))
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
