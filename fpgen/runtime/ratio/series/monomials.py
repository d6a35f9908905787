"""Truncated power series in the coordinates y and the time s, eight at a time.

Over a short step y is of the size of √s, so a monomial's *weight* is its degree in y plus twice its
degree in s. A series is a row of a table, with its monomials in order of weight and then of their
degree in s. The constant comes first, and then each y.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from fpgen.errors import ModelError
from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.base.jit import bare, inlined
from fpgen.runtime.base.lane_tables import Table, set_term, term
from fpgen.runtime.base.lanes import Lanes, absolute, any_less, if_less, splat

_MOST_COORDINATES = 10
"""A path's series then has 50,000 terms, and each further coordinate doubles its products."""


class Monomials(NamedTuple):
    dimension: int
    top: int
    """The highest weight."""
    first: Indices
    """For each weight, and one more, the index of its first monomial."""
    exponents: Array
    """Rows of the power of each y, and last of s."""
    offsets: Indices
    products: NDArray[np.uint32]
    """`products[offsets[i] + j]` is the index of monomial i times monomial j."""
    factors: Indices
    """Rows of an earlier monomial, and of the variable by which it gives this one."""


@functools.lru_cache(maxsize=32)
def monomials(dimension: int, top: int) -> Monomials:
    if dimension > _MOST_COORDINATES:
        raise ModelError(
            f"The series of a step in {dimension} coordinates has too many terms: the limit is "
            f"{_MOST_COORDINATES}, unless the model is linear. Declare each group of coordinates "
            "that is independent of the rest as a model of its own."
        )
    powers, variable_weights = np.zeros((1, 0), np.intp), [1] * dimension + [2]
    weights = np.zeros(1, np.intp)
    for step in variable_weights:
        rows, power = np.nonzero(weights[:, None] + step * np.arange(top + 1) <= top)
        powers, weights = np.column_stack([powers[rows], power]), weights[rows] + step * power
    # No power overflows its digit, so the key of a product is the sum of the keys.
    digits = (top + 1) ** np.arange(dimension + 1)
    order = np.lexsort([powers @ digits, weights])
    powers, weights, keys = powers[order], weights[order], powers[order] @ digits
    # A table with a place for every key would grow exponentially with the dimension.
    by_key = np.argsort(keys).astype(np.uint32)
    sorted_keys = keys[by_key]

    def index_of(wanted: Indices) -> NDArray[np.uint32]:
        return by_key[np.searchsorted(sorted_keys, wanted)]

    first = np.searchsorted(weights, np.arange(top + 2))
    blocks = [
        index_of(keys[first[w] : first[w + 1], None] + keys[: first[top - w + 1]]).ravel()
        for w in range(top + 1)
    ]
    lengths = first[top - weights + 1]
    variable = np.argmax(powers > 0, axis=1)
    factors = np.column_stack([index_of(np.maximum(keys - digits[variable], 0)), variable])
    offsets, products = np.cumsum(lengths) - lengths, np.concatenate(blocks)
    return Monomials(dimension, top, first, powers.astype(np.float64), offsets, products, factors)


def work_of(dimension: int, top: int) -> float:
    """About the multiplications in one step's series: d² + d products of two truncated series."""
    return (dimension**2 + dimension) * math.comb(top + 2 * dimension + 2, top) / 3


@inlined
def is_zero(value: Lanes) -> bool:
    """In every lane. A NaN is not zero."""
    return not any_less(if_less(absolute(value), 5e-324, 1.0, 0.0), 0.5)


@inlined
def times_y(basis: Monomials, index: int, coordinate: int) -> Any:
    return np.intp(basis.products[uint64(basis.offsets[uint64(1 + coordinate)] + index)])


@inlined
def convolve(
    basis: Monomials,
    weight: int,
    parts: tuple[int, int],
    scale: tuple[float, float],
    out: tuple[Table, int],
    left: tuple[Table, int],
    right: tuple[Table, int],
) -> None:
    """Adds to one weight of `out` the sum of (scale[0] + scale[1]·w) · left_w · right_(weight − w).

    w runs from the first of `parts` to the second. Zeros are skipped in `left` alone.
    """
    (outs, o), (lefts, a), (rights, b) = out, left, right
    for part in range(parts[0], parts[1] + 1):
        begin, end = basis.first[uint64(weight - part)], basis.first[uint64(weight - part + 1)]
        for i in range(basis.first[uint64(part)], basis.first[uint64(part + 1)]):
            factor = term(lefts, a, i)
            if is_zero(factor):
                continue
            factor, offset = factor * (scale[0] + scale[1] * part), basis.offsets[uint64(i)]
            for j in range(begin, end):
                k = basis.products[uint64(offset + j)]
                total = term(outs, o, k) + factor * term(rights, b, j)
                set_term(outs, o, k, total)


@bare
def fill_powers(basis: Monomials, point: Table, powers: Table) -> None:
    """The value of each monomial, at the point whose y and s are the terms of `point`."""
    set_term(powers, 0, 0, splat(1.0))
    for index in range(1, basis.first[basis.top + 1]):
        earlier, variable = basis.factors[uint64(index), 0], basis.factors[uint64(index), 1]
        set_term(powers, 0, index, term(powers, 0, earlier) * term(point, 0, variable))


@inlined
def value_of(table: Table, series: int, powers: Table, size: int) -> Lanes:
    """The sum of the first `size` terms."""
    total = splat(0.0)
    for index in range(size):
        total = total + term(table, series, index) * term(powers, 0, index)
    return total
