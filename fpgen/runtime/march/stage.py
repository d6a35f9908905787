"""One linearised implicit solve for the log density, on all panels.

With s the slope of the log density and F = a (s - q), a node that moves at speed c sees the rate
F_v + (F + c) s. The unknown is F, which keeps the system well conditioned however large `a` grows
near a wall. Each panel is condensed onto its two edge fluxes, eight panels at a time, and the
generated tridiagonal kernel finds the edge fluxes that keep the log density continuous.
"""

from typing import NamedTuple

import numpy as np

from fpgen.runtime.chart import Array
from fpgen.runtime.jit import internal
from fpgen.runtime.lanes import LANES, load, splat, store
from fpgen.runtime.march.basis import (
    DEGREE,
    DIVERGENCE,
    END_LIFT,
    EXTRAPOLATE,
    POINT_SLOPE_AT_NODES,
    POINT_SLOPE_AT_POINTS,
    POINTS_TO_NODES,
    SIZE,
    SLOPE_AT_POINTS,
    SLOPE_OF_DIVERGENCE,
)
from fpgen.runtime.march.problem import call

CONSTANT, PER_RATE, FIT_DEGREE = range(3)
"""Columns of `Stage.closure`: an end's flux is CONSTANT + PER_RATE * its rate, or is extrapolated
by a fit of FIT_DEGREE where that is not negative."""

_COLUMNS = DEGREE + 3
_LEFT_FLUX, _RIGHT_FLUX, _LEFT_RATE, _RIGHT_RATE, _LEFT_STEP, _RIGHT_STEP = 0, 1, 2, 5, 8, 9


class Stage(NamedTuple):
    """The arrays of a solve. Panels run along the last axis, which is padded to whole lanes."""

    half_width: Array
    diffusivity: Array
    rest_slope: Array
    node_speed: Array
    jumps: Array
    """How much the log density jumps at each edge."""
    closure: Array
    base: Array
    """The solve finds the `rate` at which base + step * rate satisfies the equation."""
    rate: Array
    excess: Array
    """s - q: a guess on entry, and the solution on return."""
    correction: Array
    """How far the guess of `excess` was out."""
    flux: Array
    advection: Array
    responses: Array
    edge_terms: Array
    matrix: Array
    bands: Array


@internal
def new_stage(panels: int) -> Stage:
    width = (panels + LANES - 1) // LANES * LANES
    return Stage(
        np.ones((1, width)),
        np.ones((DEGREE, width)),
        np.zeros((DEGREE, width)),
        np.zeros((DEGREE, width)),
        np.zeros(panels + 1),
        np.zeros((2, 3)),
        np.zeros((SIZE, width)),
        np.zeros((SIZE, width)),
        np.zeros((DEGREE, width)),
        np.zeros((DEGREE, width)),
        np.zeros((DEGREE, width)),
        np.zeros((DEGREE, width)),
        np.zeros((3 * DEGREE, width)),
        np.zeros((10, width)),
        np.zeros((DEGREE, _COLUMNS * LANES)),
        np.zeros((4, panels + 1)),
    )


@internal
def solve_stage(tridiagonal: int, stage: Stage, step: float) -> None:
    panels = stage.jumps.size - 1
    for block in range(0, panels, LANES):
        _assemble(stage, block, step)
        _eliminate(stage.matrix)
        _condense(stage, block)
    _solve_edges(tridiagonal, stage, step)
    for block in range(0, panels, LANES):
        _expand(stage, block)


@internal
def _assemble(stage: Stage, block: int, step: float) -> None:
    """The rate under the guessed flux, and each panel's equations for the flux's correction."""
    matrix, rate, flux = stage.matrix, stage.rate, stage.flux
    per_width = 1.0 / load(stage.half_width, 0, block)
    carried = stage.correction  # free until the solve is expanded
    for j in range(DEGREE):
        a, excess = load(stage.diffusivity, j, block), load(stage.excess, j, block)
        slope = load(stage.rest_slope, j, block) + excess
        velocity = a * excess + load(stage.node_speed, j, block)
        store(flux, j, block, a * excess)
        store(carried, j, block, velocity * slope)
        store(stage.advection, j, block, slope + velocity / a)
    for i in range(SIZE):
        spread, moved = splat(0.0), splat(0.0)
        for j in range(DEGREE):
            spread += POINT_SLOPE_AT_NODES[i, j] * load(flux, j, block)
            moved += POINTS_TO_NODES[i, j] * load(carried, j, block)
        store(rate, i, block, spread * per_width + moved)
    first, second = step * per_width, step * per_width * per_width
    anchor = load(stage.base, 0, block)
    for j in range(DEGREE):
        slope = splat(0.0)
        for i in range(1, SIZE):
            change = step * (load(rate, i, block) - load(rate, 0, block))
            slope += SLOPE_AT_POINTS[j, i] * (load(stage.base, i, block) - anchor + change)
        for m in range(DEGREE):
            entry = POINT_SLOPE_AT_POINTS[j, m] * (first * load(stage.advection, m, block))
            store(matrix, j, m * LANES, -SLOPE_OF_DIVERGENCE[j, m] * second - entry)
        diagonal = load(matrix, j, j * LANES) + 1.0 / load(stage.diffusivity, j, block)
        store(matrix, j, j * LANES, diagonal)
        guess = load(stage.rest_slope, j, block) + load(stage.excess, j, block)
        store(matrix, j, DEGREE * LANES, slope * per_width - guess)
        store(matrix, j, (DEGREE + 1) * LANES, -END_LIFT * SLOPE_AT_POINTS[j, 0] * second)
        store(matrix, j, (DEGREE + 2) * LANES, END_LIFT * SLOPE_AT_POINTS[j, DEGREE] * second)


@internal
def _eliminate(matrix: Array) -> None:
    """Solve for the last three columns. Diffusion makes the matrix definite: no pivot is needed."""
    for j in range(DEGREE):
        inverse = 1.0 / load(matrix, j, j * LANES)
        for m in range(j + 1, _COLUMNS):
            store(matrix, j, m * LANES, load(matrix, j, m * LANES) * inverse)
        for i in range(j + 1, DEGREE):
            factor = load(matrix, i, j * LANES)
            for m in range(j + 1, _COLUMNS):
                entry = load(matrix, i, m * LANES) - factor * load(matrix, j, m * LANES)
                store(matrix, i, m * LANES, entry)
    for j in range(DEGREE - 1, 0, -1):
        for i in range(j):
            factor = load(matrix, i, j * LANES)
            for m in range(DEGREE, _COLUMNS):
                entry = load(matrix, i, m * LANES) - factor * load(matrix, j, m * LANES)
                store(matrix, i, m * LANES, entry)


@internal
def _condense(stage: Stage, block: int) -> None:
    """Each edge's rate, as a constant and a multiple of each edge flux's correction."""
    per_width = 1.0 / load(stage.half_width, 0, block)
    terms = stage.edge_terms
    for side in range(2):
        node = side * DEGREE
        flux, constant = splat(0.0), load(stage.rate, node, block)
        per_left = (side - 1) * END_LIFT * per_width
        per_right = side * END_LIFT * per_width
        for j in range(DEGREE):
            flux += POINTS_TO_NODES[node, j] * load(stage.flux, j, block)
            weight = POINTS_TO_NODES[node, j] * load(stage.advection, j, block)
            weight += DIVERGENCE[node, j] * per_width
            constant += weight * load(stage.matrix, j, DEGREE * LANES)
            per_left += weight * load(stage.matrix, j, (DEGREE + 1) * LANES)
            per_right += weight * load(stage.matrix, j, (DEGREE + 2) * LANES)
        store(terms, _LEFT_FLUX + side, block, flux)
        store(terms, _LEFT_RATE + 3 * side, block, constant)
        store(terms, _LEFT_RATE + 3 * side + 1, block, per_left)
        store(terms, _LEFT_RATE + 3 * side + 2, block, per_right)
    for j in range(DEGREE):
        for m in range(3):
            store(stage.responses, 3 * j + m, block, load(stage.matrix, j, (DEGREE + m) * LANES))


@internal
def _solve_edges(tridiagonal: int, stage: Stage, step: float) -> None:
    """The unknown at an edge corrects the flux guessed by the panel on its right, if any."""
    panels = stage.jumps.size - 1
    terms, bands = stage.edge_terms, stage.bands
    for k in range(panels):
        gap = terms[_LEFT_FLUX, k + 1] - terms[_RIGHT_FLUX, k] if k + 1 < panels else 0.0
        terms[_RIGHT_STEP, k] = gap
    for k in range(1, panels):
        bands[0, k] = terms[_RIGHT_RATE + 1, k - 1]
        bands[1, k] = terms[_RIGHT_RATE + 2, k - 1] - terms[_LEFT_RATE + 1, k]
        bands[2, k] = -terms[_LEFT_RATE + 2, k]
        after = terms[_LEFT_RATE, k] + terms[_LEFT_RATE + 2, k] * terms[_RIGHT_STEP, k]
        before = terms[_RIGHT_RATE, k - 1]
        before += terms[_RIGHT_RATE + 2, k - 1] * terms[_RIGHT_STEP, k - 1]
        mismatch = stage.base[0, k] - stage.base[DEGREE, k - 1] - stage.jumps[k]
        bands[3, k] = after - before + mismatch / step
    for side in range(2):
        k, row = side * (panels - 1), _LEFT_RATE + 3 * side
        per_rate, degree = stage.closure[side, PER_RATE], int(stage.closure[side, FIT_DEGREE])
        constant = stage.closure[side, CONSTANT] + per_rate * terms[row, k]
        per_left, per_right = per_rate * terms[row + 1, k], per_rate * terms[row + 2, k]
        for j in range(DEGREE if degree >= 0 else 0):
            weight = EXTRAPOLATE[side, degree, j]
            constant += weight * (stage.flux[j, k] + stage.responses[3 * j, k])
            per_left += weight * stage.responses[3 * j + 1, k]
            per_right += weight * stage.responses[3 * j + 2, k]
        edge = side * panels
        bands[0, edge], bands[2, edge] = -side * per_left, (side - 1) * per_right
        bands[1, edge] = 1.0 - (per_right if side else per_left)
        bands[3, edge] = constant + per_right * terms[_RIGHT_STEP, k] - terms[side, k]
    call(tridiagonal, (panels + 1, bands[0], bands[1], bands[2], bands[3]))
    for k in range(panels):
        terms[_LEFT_STEP, k] = bands[3, k]
        terms[_RIGHT_STEP, k] += bands[3, k + 1]


@internal
def _expand(stage: Stage, block: int) -> None:
    per_width = 1.0 / load(stage.half_width, 0, block)
    left = load(stage.edge_terms, _LEFT_STEP, block)
    right = load(stage.edge_terms, _RIGHT_STEP, block)
    for j in range(DEGREE):
        change = load(stage.responses, 3 * j, block)
        change += left * load(stage.responses, 3 * j + 1, block)
        change += right * load(stage.responses, 3 * j + 2, block)
        correction = change / load(stage.diffusivity, j, block)
        store(stage.correction, j, block, correction)
        store(stage.excess, j, block, load(stage.excess, j, block) + correction)
        store(stage.flux, j, block, change * per_width)
        store(stage.advection, j, block, change * load(stage.advection, j, block))
    for i in range(SIZE):
        change = splat(0.0)
        if i == 0:
            change -= END_LIFT * per_width * left
        elif i == DEGREE:
            change += END_LIFT * per_width * right
        for j in range(DEGREE):
            change += DIVERGENCE[i, j] * load(stage.flux, j, block)
            change += POINTS_TO_NODES[i, j] * load(stage.advection, j, block)
        store(stage.rate, i, block, load(stage.rate, i, block) + change)
