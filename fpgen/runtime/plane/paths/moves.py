"""Exact moves of one coordinate next to a wall, while its coefficients are held constant.

Where the drift is finite on the wall, the distance is a Brownian motion with drift. The minimum of
its bridge says whether, and by how much, it was pushed or stopped (Lépingle, Math. Comput.
Simulation 38, 1995). Where the drift goes like 1/distance, the squared distance y is a squared
Bessel process, dy = rate·dt + √(8Dy) dW, of dimension rate/2D. Its law is a Poisson mixture of
gamma laws, or lies on the wall (Revuz and Yor, Continuous Martingales and Brownian Motion, XI).
Given the Poisson process's first arrival, the rest is a squared normal variate plus a gamma one.

Each move takes a normal variate, and whatever else it needs from a key. Two runs with the same
variates and keys then stay close, which is what lets a small pilot measure their difference.
"""

import math

import numpy as np
from numpy import uint64

from fpgen.runtime.base.jit import bare, inlined

Key = np.uint64

OUT_OF_REACH = 12.0
"""In e-folds. A wall that a move would meet with a smaller chance is not looked for."""
_HELD = 1e-12
"""With a smaller dimension than this, the wall holds the process."""
_APART = uint64(0x5851F42D4C957F2D)
"""From a key to a second one, so that a rejection in one variate does not shift the next."""


@inlined
def _uniform(key: Key) -> tuple[float, Key]:
    """Strictly between 0 and 1, by Steele, Lea and Flood's SplitMix."""
    key += uint64(0x9E3779B97F4A7C15)
    bits = (key ^ (key >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> uint64(27))) * uint64(0x94D049BB133111EB)
    return (np.int64((bits ^ (bits >> uint64(31))) >> uint64(12)) + 0.5) * 2.0**-52, key


@inlined
def _normal(key: Key) -> tuple[float, Key]:
    """By Marsaglia's polar method."""
    while True:
        first, key = _uniform(key)
        second, key = _uniform(key)
        square = (2 * first - 1) ** 2 + (2 * second - 1) ** 2
        if square < 1.0:
            return (2 * first - 1) * math.sqrt(-2.0 * math.log(square) / square), key


@bare
def _gamma(shape: float, key: Key) -> float:
    """By Marsaglia and Tsang's method."""
    boost, key = _uniform(key)
    if abs(shape - 1.0) < _HELD:
        return -math.log(boost)
    boost, shape = (boost ** (1.0 / shape), shape + 1.0) if shape < 1.0 else (1.0, shape)
    d = shape - 1.0 / 3.0
    while True:
        z, key = _normal(key)
        height, key = _uniform(key)
        cube = (1.0 + z / math.sqrt(9.0 * d)) ** 3
        if cube <= 0.0:
            continue
        if height < 1.0 - 0.0331 * z**4:
            return boost * d * cube
        if not math.log(height) >= z * z / 2 + d * (1.0 - cube + math.log(cube)):
            return boost * d * cube


@inlined
def brownian_move(gap: float, shift: float, variance: float, absorbs: bool, key: Key) -> float:
    """The distance from a wall after a free move by `shift`, whose noise had this variance."""
    if 2 * gap * (gap + shift) > OUT_OF_REACH * variance:
        return gap + shift
    least = (shift - math.sqrt(shift * shift - 2 * variance * math.log(_uniform(key)[0]))) / 2
    if absorbs:
        return gap + shift if gap + least > 0.0 else 0.0
    return max(gap + shift, shift - least)


@inlined
def is_far(y: float, rate: float, spread: float, length: float) -> bool:
    return min(y, y + rate * length) > 4 * OUT_OF_REACH * spread * length


@inlined
def _far_move(y: float, rate: float, spread: float, length: float, z: float) -> float:
    """The square of a normal variate, with the exact mean and variance (Andersen, J. Comput.
    Finance 11, 2008)."""
    mean, half_variance = y + rate * length, 4 * spread * length * (y + rate * length / 2)
    noise = half_variance / (mean + math.sqrt(mean * mean - half_variance))
    return (math.sqrt(mean - noise) + math.sqrt(noise) * z) ** 2


@inlined
def bessel_move(
    y: float, rate: float, spread: float, length: float, absorbs: bool, z: float, key: Key
) -> tuple[float, float]:
    """The new y, and the time for which it moved before the wall held it."""
    if is_far(y, rate, spread, length):
        return _far_move(y, rate, spread, length, z), length
    if spread == 0.0:
        return max(y + rate * length, 0.0), length
    scale, dimension = 4 * spread * length, rate / (2 * spread)
    is_held = dimension < _HELD or (absorbs and dimension < 2.0)
    arrival = scale * _gamma(1.0 - dimension / 2 if is_held else 1.0, key)
    if arrival >= y:
        if is_held:
            return 0.0, length * y / arrival
        return scale * _gamma(dimension / 2, key + _APART), length
    rest = (
        _normal(key + _APART)[0] ** 2 / 2 if is_held else _gamma((dimension + 1) / 2, key + _APART)
    )
    return (math.sqrt(y - arrival) + math.sqrt(scale / 2) * z) ** 2 + scale * rest, length
