"""Functions of lanes, for the loops in which a call to the C library would be most of the cost."""

import math

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from fpgen.runtime.base.jit import inlined
from fpgen.runtime.base.lanes import Lanes, floor, if_less, reinterpret, splat

_TAYLOR = np.array([1 / math.factorial(power) for power in range(14)])
"""Of exp. Within half of log 2 from zero, the next term is below rounding."""
_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = 1.9082149292705878e-10
"""The rest of log 2. A multiple of the part before it is exact."""


@inlined
def clip(value: Lanes, lo: Lanes, hi: Lanes) -> Lanes:
    """It keeps a NaN."""
    return if_less(value, lo, lo, if_less(hi, value, hi, value))


@inlined
def larger(first: Lanes, second: Lanes) -> Lanes:
    """It keeps a NaN in the first."""
    return if_less(first, second, second, first)


@inlined
def intervals_of(edges: NDArray[np.float64], value: Lanes) -> Lanes:
    """The index of the last edge at or below each value, kept inside the range of intervals."""
    found = splat(0.0)
    for index in range(1, edges.size - 1):
        found += if_less(value, edges[uint64(index)], 0.0, 1.0)
    return found


@inlined
def exp(power: Lanes) -> Lanes:
    """To within two units in the last place."""
    power = clip(power, -746.0, 710.0)
    twos = floor(0.5 + power * (1.0 / math.log(2.0)))
    rest = power - twos * _LOG_2_HIGH - twos * _LOG_2_LOW
    square, even, odd = rest * rest, splat(_TAYLOR[12]), splat(_TAYLOR[13])
    for k in range(10, 0, -2):
        even, odd = _TAYLOR[k] + square * even, _TAYLOR[k + 1] + square * odd
    # In two factors, so that overflow and gradual underflow come out right.
    half = floor(0.5 * twos)
    return (1.0 + (rest + square * (even + rest * odd))) * _two_to(half) * _two_to(twos - half)


@inlined
def _two_to(whole: Lanes) -> Lanes:
    return reinterpret(reinterpret(whole + (2.0**52 + 1023.0)) << uint64(52))
