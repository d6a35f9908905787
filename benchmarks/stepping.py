"""Baselines in numba: Euler and weak second-order steps of the double well, from 0.5 to time 1."""

from collections.abc import Callable

import numba
import numpy as np
from numba import float32, int32, uint32

START = 0.5
# A block's states, noise and generators stay in the first-level cache through all its steps.
_BLOCK = 1024
_HALF, _ONE, _THREE = np.float32(0.5), np.float32(1), np.float32(3)
_fast = numba.njit(fastmath=True, error_model="numpy")
_inlined = numba.njit(fastmath=True, error_model="numpy", inline="always")


@_inlined
def euler(x: float, h: float, dw: float) -> float:
    return x + (x - x * x * x) * h + dw


@_inlined
def second_order(x: float, h: float, dw: float) -> float:
    """The simplified weak Taylor scheme of order two."""
    drift, slope = x - x * x * x, _ONE - _THREE * x * x
    return (
        x + h * (drift + _HALF * h * (drift * slope - _THREE * x)) + (_ONE + _HALF * h * slope) * dw
    )


@_inlined
def heun(x: float, h: float, dw: float) -> float:
    """Also of weak order two, since the noise is additive."""
    guess = x + (x - x * x * x) * h + dw
    return _HALF * (x + guess + (guess - guess * guess * guess) * h + dw)


@_fast
def ziggurat_draws(step: Callable, steps: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """What most users would write: numpy's normals, and a vectorised step over each block."""
    h = 1 / steps
    draws, noise = np.full(size, START), np.empty(_BLOCK)
    for first in range(0, size, _BLOCK):
        x = draws[first : first + _BLOCK]
        for _ in range(steps):
            for i in range(x.size):
                noise[i] = rng.standard_normal()
            for i in range(x.size):
                x[i] = step(x[i], h, np.sqrt(h) * noise[i])
    return draws


@_fast
def simd_draws(step: Callable, steps: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """The fastest found: single precision, with the normals made in vector registers too."""
    h, root = float32(1 / steps), float32(np.sqrt(1 / steps))
    state = rng.integers(0, 2**32, 4 * _BLOCK).astype(np.uint32)
    words, noise = np.empty(_BLOCK, np.uint32), np.empty(_BLOCK, np.float32)
    draws, x = np.empty(size), np.empty(_BLOCK, np.float32)
    for first in range(0, size, _BLOCK):
        x[:] = START
        for _ in range(steps):
            _random_words(state, words)
            _box_muller(words, noise)
            for i in range(_BLOCK):
                x[i] = step(x[i], h, root * noise[i])
        for i in range(min(_BLOCK, size - first)):
            draws[first + i] = x[i]
    return draws


@_fast
def euler_path(times: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Takes a row of normals for each step: handing numba a generator costs more than the path."""
    substeps = normals.shape[1]
    path = np.full(times.size, START)
    for k in range(1, times.size):
        x, h = path[k - 1], (times[k] - times[k - 1]) / substeps
        for normal in normals[k - 1]:
            x = euler(x, h, np.sqrt(h) * normal)
        path[k] = x
    return path


@_fast
def _random_words(state: np.ndarray, words: np.ndarray) -> None:
    """One small fast chaotic generator (SFC32) for each lane."""
    for i in range(_BLOCK):
        a, b, c = state[i], state[i + _BLOCK], state[i + 2 * _BLOCK]
        counter = state[i + 3 * _BLOCK]
        word = uint32(a + b + counter)
        state[i] = b ^ (b >> uint32(9))
        state[i + _BLOCK] = c + (c << uint32(3))
        state[i + 2 * _BLOCK] = uint32((c << uint32(21)) | (c >> uint32(11))) + word
        state[i + 3 * _BLOCK] = counter + uint32(1)
        words[i] = word


@_fast
def _box_muller(words: np.ndarray, normals: np.ndarray) -> None:
    """Series stand in for log, sin and cos, whose library calls would stop vectorisation."""
    for i in range(_BLOCK // 2):
        uniform = (float32(int32(words[i] >> uint32(1))) + _HALF) * float32(2.0**-31)
        radius = np.sqrt(abs(float32(2) * _log(uniform)))
        # Half of the angle, where the series are short; the double-angle formulas do the rest.
        angle = float32(int32(words[i + _BLOCK // 2])) * float32(np.pi * 2.0**-32)
        square = angle * angle
        sin = cos = _ONE
        for n in (10, 8, 6, 4, 2):
            sin = _ONE - sin * square * float32(1 / (n * (n + 1)))
            cos = _ONE - cos * square * float32(1 / (n * (n - 1)))
        sin *= angle
        normals[i] = radius * (cos * cos - sin * sin)
        normals[i + _BLOCK // 2] = radius * float32(2) * sin * cos


@_fast
def _log(x: float) -> float:
    bits = np.float32(x).view(np.int32)
    # Splits x into a power of two and a factor between the roots of 1/2 and of 2.
    power = int32(int32(bits - int32(0x3F3504F3)) >> int32(23))
    factor = np.int32(bits - (power << int32(23))).view(np.float32)
    s = (factor - _ONE) / (factor + _ONE)
    q = s * s
    series = float32(2) + q * (float32(2 / 3) + q * (float32(2 / 5) + q * float32(2 / 7)))
    return float32(power) * float32(0.6931471805599453) + s * series
