"""The rotating Ornstein-Uhlenbeck process in the plane, from (1, 0) to time 1."""

import functools
from typing import Any

import numpy as np

import fpgen

START = (1.0, 0.0)
_MEAN = np.exp(-1) * np.array([np.cos(1), -np.sin(1)])
_VARIANCE = -np.expm1(-2) / 2


@functools.cache
def _solver() -> Any:
    return fpgen.build(fpgen.Diffusion(["x", "y"], ["y - x", "-x - y"], [[1, 0], [0, 1]]))


def law() -> Any:
    return _solver()().transition(START, 1, tol=1e-4)


def exact_density(points: np.ndarray) -> np.ndarray:
    return np.exp(-((points - _MEAN) ** 2).sum(-1) / (2 * _VARIANCE)) / (2 * np.pi * _VARIANCE)
