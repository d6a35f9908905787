"""One implicit stage for the log density, on all panels, by Newton's method:

    ℓ = base + step · (F_v + (F + c) s),    s = ℓ_v,    F = a (s - q),

where c is the velocity of the mesh. Space is discretised by staggered spectral elements, with ℓ of
degree 10 on the Lobatto nodes and F of degree 9 on the Gauss points (compare Kopriva and Kolias,
1996, Journal of Computational Physics 125). The error falls geometrically with the degree.

The unknown is F, which keeps the system well conditioned however large `a` grows near a wall. Each
linear solve is a static condensation: eight panels at a time are reduced to their two edge fluxes,
and the generated tridiagonal kernel finds the edge fluxes that keep ℓ continuous.
"""

from typing import NamedTuple

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.callbacks import call
from fpgen.runtime.base.jit import bare, inlined
from fpgen.runtime.base.lane_memory import get, load, put, store
from fpgen.runtime.base.lanes import LANES, absolute, splat
from fpgen.runtime.line.basis import (
    DEGREE,
    DIVERGENCE,
    END_LIFT,
    POINT_SLOPE_AT_POINTS,
    POINTS_TO_NODES,
    SIZE,
    SLOPE_AT_POINTS,
    SLOPE_OF_DIVERGENCE,
)
from fpgen.runtime.line.march.elimination import eliminate
from fpgen.runtime.line.march.interfaces import Closures, close_ends, flux_ratio, join_panels
from fpgen.runtime.line.march.products import (
    add_divergence,
    add_to_nodes,
    slope_at_nodes,
    slope_at_points,
)
from fpgen.runtime.line.march.workspace import (
    ADVECTION,
    BASE,
    COLUMNS,
    COUPLING,
    DIFFUSIVITY,
    EDGE_CORRECTIONS,
    EDGE_FLUXES,
    EDGE_RATES,
    ERROR_WEIGHT,
    FLUX,
    HALF_WIDTH,
    MATRIX,
    NEGLECTED,
    NODE_RATE,
    NODE_SPEED,
    PER_DIFFUSIVITY,
    POINT_EXCESS,
    RESPONSES,
    REST_SLOPE,
    SCRATCH,
    SHARE,
    TRACES,
)


class NewtonControl(NamedTuple):
    most_iterations: int = 20  # after these a shorter step is the better remedy
    negligible: float = 0.05  # the share of the allowed error that linearising may add


_NEWTON = NewtonControl()
_UPWIND_PECLET = 50.0
"""The panel Péclet number at which an outflow edge is half upwinded. Well below it, diffusion damps
wiggles by itself."""


@bare
def solve_stage(
    tridiagonal: int, work: Array, closure: Closures, bands: Array, step: float
) -> bool:
    """Newton's method, which seldom needs a second round. Says whether it converged.

    `bands` is room for the three diagonals and the right-hand side, with a column for each edge.
    """
    panels = bands.shape[1] - 1
    for _ in range(_NEWTON.most_iterations):
        for block in range(0, panels, LANES):
            _linearise(work, block)
        _set_coupling(work, closure, panels)
        for block in range(0, panels, LANES):
            _assemble(work, block, step)
            eliminate(work)
            _find_traces(work, block)
            _condense(work, block)
        join_panels(work, bands, step)
        close_ends(work, closure, bands)
        call(tridiagonal, (panels + 1, bands[0], bands[1], bands[2], bands[3]))
        for k in range(panels):
            put(work, EDGE_CORRECTIONS, k, bands[3, k])
            right = flux_ratio(work, k + 1, panels) * bands[3, k + 1]
            put(work, EDGE_CORRECTIONS + 1, k, get(work, EDGE_CORRECTIONS + 1, k) + right)
        for block in range(0, panels, LANES):
            _expand(work, block, step)
        converged = True
        for k in range(panels):
            converged &= get(work, NEGLECTED, k) <= _NEWTON.negligible
        if converged:
            return True
    return False


@bare
def _linearise(work: Array, block: int) -> None:
    """The rate under the guessed flux, and how it is advected."""
    per_width = 1.0 / load(work, HALF_WIDTH, block)
    for j in range(DEGREE):
        a, excess = load(work, DIFFUSIVITY + j, block), load(work, POINT_EXCESS + j, block)
        slope = load(work, REST_SLOPE + j, block) + excess
        speed = load(work, NODE_SPEED + j, block)
        store(work, FLUX + j, block, a * excess)
        store(work, SCRATCH + j, block, (speed + a * excess) * slope)
        store(
            work,
            ADVECTION + j,
            block,
            slope + excess + speed * load(work, PER_DIFFUSIVITY + j, block),
        )
    slope_at_nodes(work, FLUX, NODE_RATE, block)
    for i in range(SIZE):
        store(work, NODE_RATE + i, block, load(work, NODE_RATE + i, block) * per_width)
    add_to_nodes(work, SCRATCH, NODE_RATE, block)


@bare
def _assemble(work: Array, block: int, step: float) -> None:
    """Each panel's equations for the correction of its flux."""
    per_width = 1.0 / load(work, HALF_WIDTH, block)
    first, second = step * per_width, step * per_width * per_width
    first_base, first_rate = load(work, BASE, block), load(work, NODE_RATE, block)
    for i in range(SIZE):
        rise = step * (load(work, NODE_RATE + i, block) - first_rate)
        store(work, SCRATCH + i, block, load(work, BASE + i, block) - first_base + rise)
    slope_at_points(work, SCRATCH, SCRATCH, block)
    for m in range(DEGREE):
        advection = first * load(work, ADVECTION + m, block)
        for j in range(DEGREE):
            entry = -SLOPE_OF_DIVERGENCE[j, m] * second - POINT_SLOPE_AT_POINTS[j, m] * advection
            store(work, MATRIX + j * COLUMNS + m, 0, entry)
    for j in range(DEGREE):
        slope, row = load(work, SCRATCH + j, block), MATRIX + j * COLUMNS
        store(work, row + j, 0, load(work, row + j, 0) + load(work, PER_DIFFUSIVITY + j, block))
        guess = load(work, REST_SLOPE + j, block) + load(work, POINT_EXCESS + j, block)
        store(work, row + DEGREE, 0, slope * per_width - guess)
        store(work, row + DEGREE + 1, 0, -END_LIFT * SLOPE_AT_POINTS[j, 0] * second)
        store(work, row + DEGREE + 2, 0, END_LIFT * SLOPE_AT_POINTS[j, DEGREE] * second)


@bare
def _set_coupling(work: Array, closure: Closures, panels: int) -> None:
    """Upwinding. Where the flow out of a panel is so fast that nothing diffuses back across it, the
    panel keeps its own flux at that edge. Otherwise wiggles would travel upstream undamped."""
    for edge in range(panels + 1):
        before, after = max(edge - 1, 0), min(edge, panels - 1)
        speed_before = -get(work, ADVECTION + (DEGREE - 1 if edge > 0 else 0), before)
        speed_after = -get(work, ADVECTION + (0 if edge < panels else DEGREE - 1), after)
        rightward, leftward = min(speed_before, speed_after), -max(speed_before, speed_after)
        if edge in (0, panels) and not closure[edge // panels].absorbs:
            rightward = leftward = 0.0
        if edge > 0:
            peclet = 2.0 * get(work, HALF_WIDTH, before) * max(rightward, 0.0)
            put(work, COUPLING + 1, before, _UPWIND_PECLET**2 / (_UPWIND_PECLET**2 + peclet**2))
        if edge < panels:
            peclet = 2.0 * get(work, HALF_WIDTH, after) * max(leftward, 0.0)
            put(work, COUPLING, after, _UPWIND_PECLET**2 / (_UPWIND_PECLET**2 + peclet**2))


@inlined
def _find_traces(work: Array, block: int) -> None:
    """At each edge a panel takes the shared flux by its coupling, and for the rest its own flux.

    That is two equations for its two traces, solved by Cramer's rule. EDGE_RATES is scratch here.
    """
    for side in range(2):
        free = 1.0 - load(work, COUPLING + side, block)
        for m in range(3):
            own = splat(0.0)
            for j in range(DEGREE):
                solved = load(work, MATRIX + j * COLUMNS + DEGREE + m, 0)
                own += POINTS_TO_NODES[side * DEGREE, j] * solved
            store(work, EDGE_RATES + 3 * side + m, block, free * own)
    left_own, right_own = load(work, EDGE_RATES, block), load(work, EDGE_RATES + 3, block)
    left_left, left_right = (
        1.0 - load(work, EDGE_RATES + 1, block),
        load(work, EDGE_RATES + 2, block),
    )
    right_left, right_right = (
        load(work, EDGE_RATES + 4, block),
        1.0 - load(work, EDGE_RATES + 5, block),
    )
    inverse = 1.0 / (left_left * right_right - left_right * right_left)
    left, right = inverse * load(work, COUPLING, block), inverse * load(work, COUPLING + 1, block)
    store(work, TRACES, block, inverse * (right_right * left_own + left_right * right_own))
    store(work, TRACES + 1, block, right_right * left)
    store(work, TRACES + 2, block, left_right * right)
    store(work, TRACES + 3, block, inverse * (right_left * left_own + left_left * right_own))
    store(work, TRACES + 4, block, right_left * left)
    store(work, TRACES + 5, block, left_left * right)


@bare
def _condense(work: Array, block: int) -> None:
    """Everything on a panel, as a constant and a multiple of each edge flux's correction."""
    per_width = 1.0 / load(work, HALF_WIDTH, block)
    for j in range(DEGREE):
        solved = MATRIX + j * COLUMNS + DEGREE
        for m in range(3):
            response = load(work, solved + 1, 0) * load(work, TRACES + m, block)
            response += load(work, solved + 2, 0) * load(work, TRACES + 3 + m, block)
            store(work, RESPONSES + 3 * j + m, block, response)
        store(
            work,
            RESPONSES + 3 * j,
            block,
            load(work, RESPONSES + 3 * j, block) + load(work, solved, 0),
        )
    for side in range(2):
        node, lift = side * DEGREE, (2 * side - 1) * END_LIFT * per_width
        flux = splat(0.0)
        constant = load(work, NODE_RATE + node, block) + lift * load(work, TRACES + 3 * side, block)
        per_left = lift * load(work, TRACES + 3 * side + 1, block)
        per_right = lift * load(work, TRACES + 3 * side + 2, block)
        for j in range(DEGREE):
            flux += POINTS_TO_NODES[node, j] * load(work, FLUX + j, block)
            weight = POINTS_TO_NODES[node, j] * load(work, ADVECTION + j, block)
            weight += DIVERGENCE[node, j] * per_width
            constant += weight * load(work, RESPONSES + 3 * j, block)
            per_left += weight * load(work, RESPONSES + 3 * j + 1, block)
            per_right += weight * load(work, RESPONSES + 3 * j + 2, block)
        store(work, EDGE_FLUXES + side, block, flux)
        store(work, EDGE_RATES + 3 * side, block, constant)
        store(work, EDGE_RATES + 3 * side + 1, block, per_left)
        store(work, EDGE_RATES + 3 * side + 2, block, per_right)


@bare
def _expand(work: Array, block: int, step: float) -> None:
    """Apply the corrections. The term that the linearisation dropped is a · correction²."""
    per_width = 1.0 / load(work, HALF_WIDTH, block)
    left, right = load(work, EDGE_CORRECTIONS, block), load(work, EDGE_CORRECTIONS + 1, block)
    damping, neglected = step * per_width * per_width, splat(0.0)
    for j in range(DEGREE):
        change = load(work, RESPONSES + 3 * j, block)
        change += left * load(work, RESPONSES + 3 * j + 1, block)
        change += right * load(work, RESPONSES + 3 * j + 2, block)
        a = load(work, DIFFUSIVITY + j, block)
        correction = change * load(work, PER_DIFFUSIVITY + j, block)
        store(work, POINT_EXCESS + j, block, load(work, POINT_EXCESS + j, block) + correction)
        store(work, FLUX + j, block, change * per_width)
        store(work, SCRATCH + j, block, change * load(work, ADVECTION + j, block))
        # A fast process smooths that term away locally, but not the mass that it adds.
        swept = load(work, ADVECTION + j, block) * a * step * per_width
        felt = (1.0 + load(work, SHARE, block) * a * damping) / (
            1.0 + a * damping + absolute(swept)
        )
        neglected += change * correction * felt * load(work, ERROR_WEIGHT + j, block)
    store(work, NEGLECTED, block, step * neglected)
    add_divergence(work, FLUX, NODE_RATE, block)
    add_to_nodes(work, SCRATCH, NODE_RATE, block)
    for side in range(2):
        trace = load(work, TRACES + 3 * side, block) + left * load(
            work, TRACES + 3 * side + 1, block
        )
        trace += right * load(work, TRACES + 3 * side + 2, block)
        row, lift = NODE_RATE + side * DEGREE, (2 * side - 1) * END_LIFT * per_width
        store(work, row, block, load(work, row, block) + lift * trace)
