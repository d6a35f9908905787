"""An `Interpolant` from values that were not found by a march."""

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.basis import DEGREE, NODES, NODES_TO_POWERS
from fpgen.runtime.line.interpolant import Interpolant

_LEAST_FALL = 1e-300
"""A tail must fall, so that its mass is finite."""


def nodes_of(edges: Array) -> Array:
    """With a row for each panel."""
    return edges[:-1, None] + np.diff(edges)[:, None] / 2 * (1 + NODES)


def values_at(interpolant: Interpolant, positions: Array) -> Array:
    """At the same positions in [-1, 1] on every panel. An edge has a value from each side."""
    return interpolant.powers @ np.vander(positions, DEGREE + 1, increasing=True).T


def interpolant_of(edges: Array, logs: Array) -> Interpolant:
    """`logs` holds the log density on `nodes_of(edges)`. Beyond the ends it goes on straight."""
    middle = logs[:, DEGREE // 2]
    powers = (logs - middle[:, None]) @ NODES_TO_POWERS.T
    powers[:, 0] = middle
    ends = logs[[0, -1], [0, -1]]
    slopes = 2 * (ends - middle[[0, -1]]) / np.diff(edges)[[0, -1]]
    tails = np.column_stack([ends, np.minimum(slopes, -_LEAST_FALL), np.zeros(2)])
    return Interpolant(np.ascontiguousarray(edges), powers, tails)
