"""Small matrices without LAPACK, whose last digits can depend on its number of threads.

One seed must give the same draws on any number of them.
"""

import numpy as np
from numpy.typing import ArrayLike

from fpgen.runtime.base.arrays import Array


def inverse(matrix: ArrayLike) -> Array:
    """By Gauss-Jordan elimination with partial pivoting, in the widest floats at hand."""
    size = np.shape(matrix)[0]
    rows = np.hstack([np.asarray(matrix), np.eye(size)]).astype(np.longdouble)
    for k in range(size):
        pivot = k + int(np.argmax(np.abs(rows[k:, k])))
        rows[[k, pivot]] = rows[[pivot, k]]
        scaled = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], scaled)
        rows[k] = scaled
    return np.ascontiguousarray(rows[:, size:], dtype=np.float64)
