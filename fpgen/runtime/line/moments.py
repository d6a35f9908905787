"""Moments and other means of a solved law, with a check that its tails reach far enough."""

import math
from collections.abc import Callable

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.quadrature import integrate
from fpgen.runtime.line.basis import POINT_WEIGHTS, POINTS
from fpgen.runtime.line.interpolant import log_density, points_with_mass
from fpgen.runtime.line.mapping import points
from fpgen.runtime.line.march.run import LineSolution
from fpgen.runtime.line.tails import gentle_pieces

_UNSURE_SHARE = 1e-3
"""How much of a mean may come from beyond the trusted range, where the error grows slowly."""
_FIRST_PIECES = 4096
"""Of equal mass. With their points, they find a feature of f that holds 2e-5 of the mass."""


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
    return total, bool(unsure <= _UNSURE_SHARE * scale and missing <= 0.1 * tol * scale)


def expectation(
    solution: LineSolution, f: Callable[[Array], Array], tol: float
) -> tuple[float, bool]:
    """The mean of f, and whether the solution reaches deep enough for it."""
    mapping, interpolant, cells = solution.mapping, solution.interpolant, solution.cells
    inside = np.nextafter([mapping.lo, mapping.hi], [mapping.hi, mapping.lo])

    def integrand(v: Array) -> Array:
        density, result = np.exp(log_density(interpolant, v)), np.zeros(v.size)
        held = density > 0
        result[held] = density[held] * f(np.clip(points(mapping, v[held])[0], *inside))
        return result

    masses = np.linspace(0, cells.cumulative[-1], _FIRST_PIECES + 1)[1:-1]
    edges = np.concatenate([gentle_pieces(interpolant), cells.edges])
    edges = np.union1d(edges, points_with_mass(interpolant, cells, masses))
    with np.errstate(invalid="ignore", over="ignore"):
        centres, parts, error = integrate(integrand, edges, 0.01 * tol)
        lengths = 1 / np.maximum(-interpolant.tails[:, 1], 1 / (edges[-1] - edges[0]))
        missing = np.abs(integrand(edges[[0, -1]])) @ lengths
    atoms, ends = np.array(solution.atoms), np.array([mapping.lo, mapping.hi])
    on_walls = atoms[atoms > 0] * f(ends[atoms > 0]) if atoms.any() else np.zeros(1)
    unsure = np.abs(parts[(centres < solution.trusted[0]) | (centres > solution.trusted[1])]).sum()
    scale = np.abs(parts).sum() + np.abs(on_walls).sum()
    settled = unsure <= _UNSURE_SHARE * scale and missing + error <= 0.1 * tol * scale
    return float(parts.sum() + on_walls.sum()), bool(settled and np.isfinite(parts).all())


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
