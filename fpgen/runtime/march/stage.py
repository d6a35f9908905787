"""One linearised implicit solve for the log density, on all panels.

With s the slope of the log density and F = a (s - q), a node that moves at speed c sees the rate
F_v + (F + c) s. The unknown is F, which keeps the system well conditioned however large `a` grows
near a wall. Each panel is condensed onto its two edge fluxes, eight panels at a time, and the
generated tridiagonal kernel finds the edge fluxes that keep the log density continuous.
"""

from fpgen.runtime.chart import Array
from fpgen.runtime.jit import bare
from fpgen.runtime.lanes import LANES, get, load, put, splat, store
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
from fpgen.runtime.march.workspace import (
    ADVECTION,
    BASE,
    CARRIED,
    COLUMNS,
    DIFFUSIVITY,
    EDGE_FLUXES,
    EDGE_RATES,
    EDGE_STEPS,
    FLUX,
    HALF_WIDTH,
    JUMP,
    MATRIX,
    NEGLECTED,
    NODE_RATE,
    NODE_SPEED,
    POINT_EXCESS,
    RESPONSES,
    REST_SLOPE,
    SHARE,
    STRICTNESS,
)

CONSTANT, PER_RATE, FIT_DEGREE = range(3)
"""Columns of `closure`: an end's flux is CONSTANT + PER_RATE · its rate, or is extrapolated by a
fit of FIT_DEGREE where that is not negative."""

_MOST_ITERATIONS = 8
_NEGLIGIBLE = 0.05


@bare
def solve_stage(tridiagonal: int, work: Array, closure: Array, bands: Array, step: float) -> bool:
    """Newton's method, which seldom needs a second round. Says whether it converged."""
    panels = bands.shape[1] - 1
    for _ in range(_MOST_ITERATIONS):
        for block in range(0, panels, LANES):
            _assemble(work, block, step)
            _eliminate(work)
            _condense(work, block)
        _join_panels(work, closure, bands, step)
        call(tridiagonal, (panels + 1, bands[0], bands[1], bands[2], bands[3]))
        for k in range(panels):
            put(work, EDGE_STEPS, k, bands[3, k])
            put(work, EDGE_STEPS + 1, k, get(work, EDGE_STEPS + 1, k) + bands[3, k + 1])
        for block in range(0, panels, LANES):
            _expand(work, block, step)
        converged = True
        for k in range(panels):
            converged &= get(work, NEGLECTED, k) <= _NEGLIGIBLE
        if converged:
            return True
    return False


@bare
def _assemble(work: Array, block: int, step: float) -> None:
    """The rate under the guessed flux, and each panel's equations for the flux's correction."""
    per_width = 1.0 / load(work, HALF_WIDTH, block)
    for j in range(DEGREE):
        a, excess = load(work, DIFFUSIVITY + j, block), load(work, POINT_EXCESS + j, block)
        slope = load(work, REST_SLOPE + j, block) + excess
        velocity = a * excess + load(work, NODE_SPEED + j, block)
        store(work, FLUX + j, block, a * excess)
        store(work, CARRIED + j, block, velocity * slope)
        store(work, ADVECTION + j, block, slope + velocity / a)
    for i in range(SIZE):
        spread, moved = splat(0.0), splat(0.0)
        for j in range(DEGREE):
            spread += POINT_SLOPE_AT_NODES[i, j] * load(work, FLUX + j, block)
            moved += POINTS_TO_NODES[i, j] * load(work, CARRIED + j, block)
        store(work, NODE_RATE + i, block, spread * per_width + moved)
    first, second = step * per_width, step * per_width * per_width
    first_base, first_rate = load(work, BASE, block), load(work, NODE_RATE, block)
    for i in range(1, SIZE):
        rise = step * (load(work, NODE_RATE + i, block) - first_rate)
        store(work, CARRIED + i - 1, block, load(work, BASE + i, block) - first_base + rise)
    for j in range(DEGREE):
        slope, row = splat(0.0), MATRIX + j * COLUMNS
        for m in range(DEGREE):
            slope += SLOPE_AT_POINTS[j, m + 1] * load(work, CARRIED + m, block)
            entry = POINT_SLOPE_AT_POINTS[j, m] * (first * load(work, ADVECTION + m, block))
            store(work, row + m, 0, -SLOPE_OF_DIVERGENCE[j, m] * second - entry)
        store(work, row + j, 0, load(work, row + j, 0) + 1.0 / load(work, DIFFUSIVITY + j, block))
        guess = load(work, REST_SLOPE + j, block) + load(work, POINT_EXCESS + j, block)
        store(work, row + DEGREE, 0, slope * per_width - guess)
        store(work, row + DEGREE + 1, 0, -END_LIFT * SLOPE_AT_POINTS[j, 0] * second)
        store(work, row + DEGREE + 2, 0, END_LIFT * SLOPE_AT_POINTS[j, DEGREE] * second)


@bare
def _eliminate(work: Array) -> None:
    """Solve for the last three columns. Diffusion makes the matrix definite: no pivot is needed."""
    for j in range(DEGREE):
        pivot = MATRIX + j * COLUMNS
        inverse = 1.0 / load(work, pivot + j, 0)
        for m in range(j + 1, COLUMNS):
            scaled = load(work, pivot + m, 0) * inverse
            store(work, pivot + m, 0, scaled)
            for i in range(DEGREE):
                row = MATRIX + i * COLUMNS
                if i != j:
                    store(
                        work, row + m, 0, load(work, row + m, 0) - load(work, row + j, 0) * scaled
                    )


@bare
def _condense(work: Array, block: int) -> None:
    """Each edge's rate, as a constant and a multiple of each edge flux's correction."""
    per_width = 1.0 / load(work, HALF_WIDTH, block)
    for side in range(2):
        node = side * DEGREE
        flux, constant = splat(0.0), load(work, NODE_RATE + node, block)
        per_left, per_right = (side - 1) * END_LIFT * per_width, side * END_LIFT * per_width
        for j in range(DEGREE):
            flux += POINTS_TO_NODES[node, j] * load(work, FLUX + j, block)
            weight = POINTS_TO_NODES[node, j] * load(work, ADVECTION + j, block)
            weight += DIVERGENCE[node, j] * per_width
            solved = MATRIX + j * COLUMNS + DEGREE
            constant += weight * load(work, solved, 0)
            per_left += weight * load(work, solved + 1, 0)
            per_right += weight * load(work, solved + 2, 0)
        store(work, EDGE_FLUXES + side, block, flux)
        store(work, EDGE_RATES + 3 * side, block, constant)
        store(work, EDGE_RATES + 3 * side + 1, block, per_left)
        store(work, EDGE_RATES + 3 * side + 2, block, per_right)
    for j in range(DEGREE):
        for m in range(3):
            solved = MATRIX + j * COLUMNS + DEGREE + m
            store(work, RESPONSES + 3 * j + m, block, load(work, solved, 0))


@bare
def _join_panels(work: Array, closure: Array, bands: Array, step: float) -> None:
    """The unknown at an edge corrects the flux guessed by the panel on its right, if any."""
    panels, left, right = bands.shape[1] - 1, EDGE_RATES, EDGE_RATES + 3
    for k in range(panels):
        guess = get(work, EDGE_FLUXES + 1, k)
        put(
            work,
            EDGE_STEPS + 1,
            k,
            get(work, EDGE_FLUXES, k + 1) - guess if k + 1 < panels else 0.0,
        )
    for k in range(1, panels):
        bands[0, k] = get(work, right + 1, k - 1)
        bands[1, k] = get(work, right + 2, k - 1) - get(work, left + 1, k)
        bands[2, k] = -get(work, left + 2, k)
        after = get(work, left, k) + get(work, left + 2, k) * get(work, EDGE_STEPS + 1, k)
        before = get(work, right + 2, k - 1) * get(work, EDGE_STEPS + 1, k - 1)
        mismatch = get(work, BASE, k) - get(work, BASE + DEGREE, k - 1) - get(work, JUMP, k)
        bands[3, k] = after - before - get(work, right, k - 1) + mismatch / step
    for side in range(2):
        k, row = side * (panels - 1), EDGE_RATES + 3 * side
        per_rate, degree = closure[side, PER_RATE], int(closure[side, FIT_DEGREE])
        constant = closure[side, CONSTANT] + per_rate * get(work, row, k)
        per_left, per_right = per_rate * get(work, row + 1, k), per_rate * get(work, row + 2, k)
        for j in range(DEGREE if degree >= 0 else 0):
            weight, response = EXTRAPOLATE[side, degree, j], RESPONSES + 3 * j
            constant += weight * (get(work, FLUX + j, k) + get(work, response, k))
            per_left += weight * get(work, response + 1, k)
            per_right += weight * get(work, response + 2, k)
        edge = side * panels
        bands[0, edge], bands[2, edge] = -side * per_left, (side - 1) * per_right
        bands[1, edge] = 1.0 - (per_right if side else per_left)
        constant += per_right * get(work, EDGE_STEPS + 1, k)
        bands[3, edge] = constant - get(work, EDGE_FLUXES + side, k)


@bare
def _expand(work: Array, block: int, step: float) -> None:
    """Apply the corrections. The term that the linearisation dropped is a · correction²."""
    per_width = 1.0 / load(work, HALF_WIDTH, block)
    left, right = load(work, EDGE_STEPS, block), load(work, EDGE_STEPS + 1, block)
    damping, neglected = step * per_width * per_width, splat(0.0)
    for j in range(DEGREE):
        change = load(work, RESPONSES + 3 * j, block)
        change += left * load(work, RESPONSES + 3 * j + 1, block)
        change += right * load(work, RESPONSES + 3 * j + 2, block)
        a = load(work, DIFFUSIVITY + j, block)
        correction = change / a
        store(work, POINT_EXCESS + j, block, load(work, POINT_EXCESS + j, block) + correction)
        store(work, FLUX + j, block, change * per_width)
        store(work, CARRIED + j, block, change * load(work, ADVECTION + j, block))
        # A fast process smooths that term away locally, but not the mass that it adds.
        felt = load(work, SHARE, block) + 1.0 / (1.0 + a * damping)
        neglected += change * correction * felt * load(work, STRICTNESS + j, block)
    store(work, NEGLECTED, block, step * neglected)
    for i in range(SIZE):
        spread, moved = load(work, NODE_RATE + i, block), splat(0.0)
        for j in range(DEGREE):
            spread += DIVERGENCE[i, j] * load(work, FLUX + j, block)
            moved += POINTS_TO_NODES[i, j] * load(work, CARRIED + j, block)
        store(work, NODE_RATE + i, block, spread + moved)
    first, last = NODE_RATE, NODE_RATE + DEGREE
    store(work, first, block, load(work, first, block) - END_LIFT * per_width * left)
    store(work, last, block, load(work, last, block) + END_LIFT * per_width * right)
