"""Calls a function that the user wrote, on an array of states."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpgen.errors import FpgenError, InputError
from fpgen.runtime.base.arrays import Array

SMALLEST_STATE = 1e-300
"""The function sees no state nearer to 0, but 0 itself. Some of scipy's overflow by 1e-308."""


def values_at(name: str, function: Callable[[Array], Any], x: Array) -> Array:
    """One real number for each row of `x`. `name` is the argument that holds the function."""
    x = np.where(np.abs(x) < SMALLEST_STATE, np.sign(x) * SMALLEST_STATE, x)
    remedy = "Pass a vectorised function with one real number for each state"
    try:
        with np.errstate(all="ignore"):
            values: NDArray[Any] = np.asarray(function(x))
    except FpgenError:
        raise
    except (TypeError, ValueError, IndexError) as error:  # as from a function of one number
        raise InputError(
            f"{name} raised {error!r} for an array of states of the shape {x.shape}. {remedy}: "
            "np.maximum, np.where and np.exp take the place of max, if and math.exp."
        ) from error
    if values.shape not in ((), (len(x),)) or values.dtype.kind not in "fiub":
        raise InputError(
            f"{name} returned {values.dtype} values of the shape {values.shape} for states of the "
            f"shape {x.shape}. {remedy}."
        )
    return np.broadcast_to(values, len(x)).astype(np.float64)
