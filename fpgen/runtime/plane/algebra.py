"""Products of small matrices that are mostly zeros.

BLAS would spread each over threads, which is many times slower once the cores are busy, as they
are under a pool of workers.
"""

import math

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, compiled, internal

_TAYLOR_TERMS = 16
"""For a norm of at most 1, the next term is under 3e-15."""


def product(sparse: Array, dense: Array) -> Array:
    return _product(np.array(sparse, order="C"), np.array(dense, order="C"))


def on_both_axes(first: Array, values: Array, second: Array) -> Array:
    """first · values · secondᵀ."""
    return product(first, product(second, values.T).T)


def exponential(matrix: Array) -> Array:
    """By scaling and squaring a Taylor series."""
    squarings = max(math.frexp(np.abs(matrix).sum(axis=0).max())[1], 0)
    scaled, result = matrix / 2.0**squarings, np.eye(len(matrix))
    for order in range(_TAYLOR_TERMS, 0, -1):
        result = np.eye(len(matrix)) + product(scaled, result) / order
    for _ in range(squarings):
        result = product(result, result)
    return result


@internal
def times(sparse: Array, dense: Array) -> Array:
    """`product`, for compiled code."""
    result = np.zeros((sparse.shape[0], dense.shape[1]))
    for i in range(sparse.shape[0]):
        for k in range(sparse.shape[1]):
            entry = sparse[i, k]
            if entry != 0.0:
                for j in range(dense.shape[1]):
                    result[i, j] += entry * dense[k, j]
    return result


@internal
def transposed(matrix: Array) -> Array:
    result = np.empty((matrix.shape[1], matrix.shape[0]))
    for j in range(matrix.shape[1]):
        for i in range(matrix.shape[0]):
            result[j, i] = matrix[i, j]
    return result


@bare
def interpolated(x: float, places: Array, values: Array) -> float:
    """`np.interp` on a few points, which compiles far sooner."""
    if x <= places[0]:
        return values[0]
    for k in range(1, places.size):
        if x < places[k]:
            share = (x - places[k - 1]) / (places[k] - places[k - 1])
            return values[k - 1] + share * (values[k] - values[k - 1])
    return values[-1]


@bare
def sort(values: Array) -> None:
    """By insertion, for values that are few or nearly in order."""
    for k in range(1, values.size):
        value, place = values[k], k
        while place > 0 and values[place - 1] > value:
            values[place] = values[place - 1]
            place -= 1
        values[place] = value


@compiled
def _product(sparse: Array, dense: Array) -> Array:
    return times(sparse, dense)
