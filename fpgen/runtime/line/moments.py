"""Moments of a solved law, with a check that its tails reach far enough for them."""

import math

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.basis import POINT_WEIGHTS, POINTS
from fpgen.runtime.line.interpolant import log_density
from fpgen.runtime.line.mapping import points
from fpgen.runtime.line.march.run import LineSolution


def moment(solution: LineSolution, centre: float, order: int, tol: float) -> tuple[float, bool]:
    """The mean of (x - centre)^order, and whether the solution reaches deep enough for it."""
    mapping, interpolant = solution.mapping, solution.interpolant
    v, weights = _quadrature(solution)
    where = np.concatenate([v, interpolant.edges[[0, -1]]])
    offsets = points(mapping, where)[0] - centre
    with np.errstate(divide="ignore", over="ignore"):
        sizes = np.exp(log_density(interpolant, where) + order * np.log(np.abs(offsets)))
    signs = np.sign(offsets) ** order
    parts = weights * sizes[:-2]
    total, unsure, missing = float(parts @ signs[:-2]), 0.0, 0.0
    for side, end in enumerate((mapping.lo, mapping.hi)):
        if math.isfinite(end):
            total += solution.atoms[side] * (end - centre) ** order
        size, slope = float(sizes[side - 2]), float(interpolant.tails[side, 1])
        beyond = v > solution.trusted[1] if side else v < solution.trusted[0]
        unsure += parts[beyond].sum()
        if math.isinf(end) and math.isinf(solution.trusted[side]):
            # The tail is a power of x, for ever.
            decay = -slope - order
            total += float(signs[side - 2]) * (size / decay if decay > 1e-9 else math.inf)
        else:
            missing += size / max(-slope, 1.0 / (interpolant.edges[-1] - interpolant.edges[0]))
    scale = max(parts.sum(), abs(total))
    return total, bool(unsure <= 1e-3 * scale and missing <= 0.1 * tol * scale)


def _quadrature(solution: LineSolution) -> tuple[Array, Array]:
    """On pieces short enough for the density to be tilted by a power of x."""
    edges, powers, _ = solution.interpolant
    lengths = np.diff(edges)
    pieces = np.clip(np.abs(powers[:, 1:3]).sum(axis=1), 3, 300).astype(int)
    panel = np.repeat(np.arange(lengths.size), pieces)
    half = (lengths / pieces / 2)[panel]
    left = edges[panel] + 2 * half * (np.arange(panel.size) - (np.cumsum(pieces) - pieces)[panel])
    return (left[:, None] + half[:, None] * (1 + POINTS)).ravel(), np.outer(
        half, POINT_WEIGHTS
    ).ravel()
