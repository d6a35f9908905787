"""A 1-D law from a log density that is given as a function, and not found by a march.

Panels are halved until their two highest Legendre modes are within the tolerance.
"""

import math
from collections.abc import Callable

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.basis import NODES_TO_MODES
from fpgen.runtime.line.interpolant import Interpolant, cells_of
from fpgen.runtime.line.mapping import CoordinateMap
from fpgen.runtime.line.march.problem import LineEffort
from fpgen.runtime.line.march.run import LineSolution
from fpgen.runtime.line.panels import interpolant_of, nodes_of
from fpgen.runtime.line.solution import DEEPEST, PROMISED_DEPTH

_MOST_HALVINGS = 12
"""A jump that is still there after these is the given function's own error."""
_LEAST_FALL = 45.0
"""A tail is continued until it has fallen by this many e-folds more."""


def tabulated(
    logs_at: Callable[[Array], Array], edges: Array, tol: float, floor: float, walls: list[int]
) -> Interpolant:
    """Through the given edges, and with a straight tail beyond each end.

    The function need not be known where a panel would hold less than the mass `floor`. It is cut
    off there, unless the side is one of the `walls`.
    """
    least = math.log(floor / np.ptp(edges)) - 5

    def sampled(left: Array, right: Array) -> Array:
        z = (
            nodes_of(np.array([-1.0, 1.0])) * (right - left)[:, None] / 2
            + (left + right)[:, None] / 2
        )
        with np.errstate(all="ignore"):
            logs = logs_at(z.ravel()).reshape(z.shape)
        return np.where(np.isfinite(logs), logs, least)

    logs = sampled(edges[:-1], edges[1:])
    for _ in range(_MOST_HALVINGS):
        lengths = np.diff(edges)
        misfits = np.abs(logs @ NODES_TO_MODES[-2:].T).sum(axis=1)
        rough = (misfits > tol) & (
            np.exp(logs.max(axis=1)) * lengths * np.minimum(misfits, 1) > floor
        )
        if not rough.any():
            break
        edges, parts = np.union1d(edges, (edges[:-1] + lengths / 2)[rough]), 1 + rough
        logs, new = np.repeat(logs, parts, axis=0), np.repeat(rough, parts)
        logs[new] = sampled(edges[:-1][new], edges[1:][new])
    # What is still rough is noise, which a polynomial would amplify.
    is_noise = np.abs(logs @ NODES_TO_MODES[-2:].T).sum(axis=1) > 0.1
    logs[is_noise] = logs[is_noise, :1] + np.diff(logs[is_noise][:, [0, -1]]) * nodes_of(
        np.arange(2.0)
    )
    counts = (np.exp(logs.max(axis=1)) * np.diff(edges) > floor) & ~is_noise
    first, last = np.flatnonzero(counts | (logs.max(axis=1) == logs.max()))[[0, -1]]
    inner, outer = np.flatnonzero(logs.max(axis=1) > -PROMISED_DEPTH)[[0, -1]]
    first, last = inner if 0 in walls else first, outer if 1 in walls else last
    edges, logs = edges[first : last + 2], logs[first : last + 1]
    for side, slope in enumerate(interpolant_of(edges, logs).tails[:, 1].tolist()):
        steep = min(slope, -1 / np.diff(edges)[-side])
        edges, logs = extended(edges, logs, side, steep)
    return interpolant_of(edges, logs)


def extended(edges: Array, logs: Array, side: int, slope: float) -> tuple[Array, Array]:
    """With one more panel, on which the log density goes on straight until no mass is left."""
    end, outward = edges[-side], 2 * side - 1
    added = np.sort([end, end - outward * _LEAST_FALL / slope])
    values = logs[-side, -side] + slope * np.abs(nodes_of(added) - end)
    return np.union1d(edges, added), np.vstack([logs, values] if side else [values, logs])


def solution_of(
    mapping: CoordinateMap, interpolant: Interpolant, error: float, tol: float
) -> LineSolution:
    """One that has no atoms, and is trusted everywhere."""
    everywhere = -math.inf, math.inf
    return LineSolution(
        mapping=mapping,
        interpolant=interpolant,
        cells=cells_of(interpolant),
        atoms=(0.0, 0.0),
        bulk=everywhere,
        trusted=everywhere,
        plausible=everywhere,
        nodes=np.empty((2, 0)),
        error=error,
        effort=LineEffort(tol, DEEPEST, 0.0, (1.0, 1.0)),
        steps=0,
        mesh=None,
    )
