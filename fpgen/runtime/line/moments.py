"""Moments and other means of a solved law, with a check that its tails reach far enough."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.quadrature import integrate, rim_tolerance
from fpgen.runtime.base.user_functions import SMALLEST_STATE
from fpgen.runtime.line.basis import POINT_WEIGHTS, POINTS
from fpgen.runtime.line.interpolant import log_density, mass_below, points_with_mass
from fpgen.runtime.line.mapping import coordinates, points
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
    solution: LineSolution, f: Callable[[Array], Array], tol: float, rim: float
) -> tuple[float, bool]:
    """The mean of f, and whether the solution reaches deep enough for it.

    `rim` is as in `rim_tolerance`, and 0 while a deeper solution can be had.
    """
    mapping, interpolant, cells = solution.mapping, solution.interpolant, solution.cells
    inside = np.nextafter([mapping.lo, mapping.hi], [mapping.hi, mapping.lo])

    def integrand(v: Array, g: Callable[[Array], Any] = f) -> Array:
        density, result = np.exp(log_density(interpolant, v)), np.zeros(v.size)
        held = density > 0
        result[held] = density[held] * g(np.clip(points(mapping, v[held])[0], *inside))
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
    error += missing + _error_beside_walls(solution, f)
    settled = unsure <= _UNSURE_SHARE * scale and error <= 0.1 * tol * scale
    if rim and not settled and np.isfinite(scale):
        where_paid = functools.partial(integrand, g=lambda x: f(x) != 0)
        reach = integrate(where_paid, edges, tol).parts.sum() + atoms.sum() * on_walls.any()
        settled = unsure + error <= rim_tolerance(0.0, rim, reach) * scale
    return float(parts.sum() + on_walls.sum()), bool(settled and np.isfinite(parts).all())


def _error_beside_walls(solution: LineSolution, f: Callable[[Array], Array]) -> float:
    """Mass that is nearer to a wall than floats can tell is counted at the nearest state that is.

    That is right for a function that has reached its limit there, and wrong for one such as the
    log of the distance. Its change over the last e-fold of distance tells the two apart.
    """
    mapping, cells, error = solution.mapping, solution.cells, 0.0
    for side, end in enumerate((mapping.lo, mapping.hi)):
        if math.isfinite(end):
            x = end + (1 - 2 * side) * max(math.ulp(end), SMALLEST_STATE) * np.array([1.0, math.e])
            below = mass_below(solution.interpolant, cells, coordinates(mapping, x[:1])[0])[0]
            if (mass := cells.cumulative[-1] - below if side else below) > 0:
                with np.errstate(invalid="ignore"):
                    error += mass * math.exp(cells.log_scale) * np.ptp(f(x))
    return error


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
