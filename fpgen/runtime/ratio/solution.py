"""V to a tolerance: marches with twice the nodes and steps of the one before, extrapolated.

Romberg's rule removes their errors of orders 2 and 4. The error estimate is the change that the
last march made. Nothing in the scheme holds the mass at 1, so that is a second, separate check.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.ratio.density import RatioDensity
from fpgen.runtime.ratio.grid import MovingGrid
from fpgen.runtime.ratio.interpolation import on_lattice
from fpgen.runtime.ratio.march import Stop, find_route, follow
from fpgen.runtime.ratio.problem import RatioProblem, Unresolved
from fpgen.runtime.ratio.scheme import Layer

_FIRST_CELLS = {1: (64, 128, 256, 512), 2: (40, 80)}
"""By dimension: the cells along each axis with which a route is looked for, in turn."""
_MOST_STEPS = 10_000
"""Each costs a fixed time in Python, however small the grid."""
_MOST_UPDATES = 5e7
"""Nodes times steps, in one march. It takes some seconds."""
_ORDERS = 2, 4
"""Of the error terms that Richardson's rule removes in turn. Crank-Nicolson has only even ones."""
_SAMPLES_IN_A_SUBSTEP = 1.5
"""Each level doubles the nodes and the substeps. A node counts for more than a sample of a panel
does, since on an even grid the steep foot of a bump asks for more of them than its top."""
_ASTRAY = 0.2
"""A march whose mass is off by more than this may have led the window away from the law."""
_BULK_DEPTH = 9.0
"""The peak of the pdf is looked for within this many e-folds of the peak of the mass."""
_NEGLIGIBLE = 1e-6
"""With less mass than this left inside, its pdf is not held to the tolerance."""
_FREE_DEPTH = 3.0
"""The margin of the window's depth covers this many e-folds of shortfall."""


def solve(problem: RatioProblem) -> RatioDensity:
    with np.errstate(all="ignore"):
        density = _solve_to_depth(problem)
        while (shortfall := _shortfall(density)) > _FREE_DEPTH:
            problem = dataclasses.replace(problem, extra=problem.extra + shortfall)
            density = _solve_to_depth(problem)
        return density


def _solve_to_depth(problem: RatioProblem) -> RatioDensity:
    for cells in _FIRST_CELLS[problem.proposal.dimension]:
        try:
            return _refine(problem, *find_route(problem, cells))
        except Unresolved as unresolved:
            reason = str(unresolved)
    raise problem.failure(reason)


def _refine(problem: RatioProblem, route: list[Stop], layer: Layer) -> RatioDensity:
    row: list[Layer] = []  # of Romberg's table
    error, substeps = math.inf, 2
    hides = _hiding_along(problem, route, layer.grid.cells)
    while True:
        if not _mass_error(problem, layer) < _ASTRAY:
            raise Unresolved("V does not keep the mass at 1")
        cells, steps = layer.grid.cells, (len(route) - 1) * substeps
        above, row = [_on_nodes_of(layer, coarse) for coarse in row], [layer]
        for order, coarse in zip(_ORDERS, above, strict=False):
            row.append(_extrapolated(row[-1], coarse, order))
        if above:
            error = max(_distance(problem, row[-1], above[-1]), _mass_error(problem, row[-1]))
            if error <= problem.tol and not hides(_SAMPLES_IN_A_SUBSTEP * substeps):
                return RatioDensity(problem, row[-1], steps, error)
        if 2 * steps > _MOST_STEPS or 2 * steps * (2 * cells) ** len(layer.lost) > _MOST_UPDATES:
            if hides(_SAMPLES_IN_A_SUBSTEP * substeps):
                raise problem.failure("its coefficients have a feature too narrow for the grid")
            raise problem.failure(f"the finest grid leaves an error of {error:.1e}", error)
        substeps *= 2
        layer = follow(problem, route, 2 * cells, substeps)


def _hiding_along(problem: RatioProblem, route: list[Stop], cells: int) -> Callable[[float], bool]:
    """Whether a march with so many samples in each first cell and step could miss a feature."""
    if not problem.proposal.model.variation.has_state_features:
        return lambda samples: False
    grids = [MovingGrid(stop.ruled, *problem.walls(stop.age), cells) for stop in route]
    return functools.partial(problem.hides, grids, [stop.age for stop in route])


def _on_nodes_of(fine: Layer, coarse: Layer) -> Layer:
    halfway = [np.arange(fine.grid.cells + 1) / 2] * coarse.log_ratio.ndim
    return fine._replace(log_ratio=on_lattice(coarse.log_ratio, halfway), lost=coarse.lost)


def _extrapolated(fine: Layer, coarse: Layer, order: int) -> Layer:
    share = 1 / (2**order - 1)
    return fine._replace(
        log_ratio=fine.log_ratio + share * (fine.log_ratio - coarse.log_ratio),
        lost=fine.lost + share * (fine.lost - coarse.lost),
    )


def _mass_error(problem: RatioProblem, layer: Layer) -> float:
    return float(
        abs(np.exp(layer.log_mass).sum() + layer.lost[problem.kinds == "absorbing"].sum() - 1)
    )


def _distance(problem: RatioProblem, fine: Layer, coarse: Layer) -> float:
    """The greatest difference in any probability, or in the pdf as a share of its peak."""
    mass, change = np.exp(fine.log_mass), np.abs(np.expm1(coarse.log_ratio - fine.log_ratio))
    in_mass = np.sum(mass * change) + np.abs(fine.lost - coarse.lost).sum()
    if mass.sum() < _NEGLIGIBLE:
        return float(in_mass)
    # Towards a wall the pdf may have no bound. There its error counts as a share of itself.
    heights = np.maximum(_pdf_heights(problem, fine), fine.heights + problem.extra)
    return float(np.max([in_mass, np.max(np.exp(np.minimum(heights, 0)) * change)]))


def _pdf_heights(problem: RatioProblem, layer: Layer) -> Array:
    """The log density per unit of the target's state, measured from its peak in the bulk."""
    proposal, grid, t = problem.proposal, layer.grid, problem.clock(layer.age)
    slopes = np.abs(proposal.to_proposal(proposal.from_proposal(grid.y, t), t)[1])
    log_pdf = layer.log_mass + sum(np.log(slopes[i] / h) for i, h in enumerate(grid.spacing))
    return np.asarray(log_pdf - log_pdf[layer.heights > -_BULK_DEPTH].max())


def _shortfall(density: RatioDensity) -> float:
    """How much deeper the window must go for the pdf, which is measured against its own peak.

    What survives an absorbing wall came from the tails of earlier times. And the map back to the
    target's state may lift a tail, as it does for a wide lognormal.
    """
    problem, layer = density.problem, density.layer
    if density.mass < _NEGLIGIBLE:
        return 0.0
    heights, needs = _pdf_heights(problem, layer), [-math.log(density.mass) - problem.extra]
    for axis, side in np.argwhere(~density.follows_a_power).tolist():
        needs.append(heights.take(-side, axis).max() + problem.depth - problem.extra - _FREE_DEPTH)
    return max(needs)
