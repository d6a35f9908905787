"""The rows of the table that a time step works in. It has one column for each panel.

One table takes the place of many arrays, which numba would copy field by field in every call.
A quantity of SIZE rows lives on the nodes, and one of DEGREE rows on the Gauss points. An affine
quantity takes three rows: a constant, and its multiples of the left and right edge corrections.
"""

import itertools

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import internal
from fpgen.runtime.base.lane_memory import new_table, store
from fpgen.runtime.base.lanes import LANES, splat
from fpgen.runtime.line.basis import DEGREE, SIZE
from fpgen.runtime.line.march.method import FIFTH_ORDER

COLUMNS = DEGREE + 3
"""Of a panel's matrix, with its three right-hand sides."""

_rows = itertools.count()


def _reserve(count: int) -> int:
    return [next(_rows) for _ in range(count)][0]


COUPLING = _reserve(2)
"""How far the panel takes the shared flux at each edge, in place of its own."""
HALF_WIDTH = _reserve(1)
ERROR_WEIGHT = _reserve(SIZE)
"""One over the error allowed."""
DIFFUSIVITY = _reserve(DEGREE)
PER_DIFFUSIVITY = _reserve(DEGREE)
REST_SLOPE = _reserve(DEGREE)
"""q."""
NODE_SPEED = _reserve(DEGREE)
"""The velocity of the mesh."""
JUMP = _reserve(1)
"""How much the log density jumps at the panel's left edge."""
SHARE = _reserve(1)
"""The panel's share of the mass."""

INITIAL = _reserve(SIZE)
"""The log density at the start of the step."""
STAGE_RATES = _reserve(FIFTH_ORDER.times.size * SIZE)
"""Each stage's derivative of the log density, times the step."""
BASE = _reserve(SIZE)
"""A solve finds the NODE_RATE at which BASE + step · NODE_RATE satisfies the equation."""
NODE_RATE = _reserve(SIZE)
POINT_EXCESS = _reserve(DEGREE)
"""s - q: a guess before a solve, and the solution after it."""
NEGLECTED = _reserve(1)
"""What the linearisation left out, as a share of the error allowed."""

EDGE_CORRECTIONS = _reserve(2)
"""Newton's corrections to the flux at the panel's two edges."""

FLUX = _reserve(DEGREE)
"""F = a (s - q), for the slope s."""
SCRATCH = _reserve(SIZE)
ADVECTION = _reserve(DEGREE)
"""The derivative of (F + c) s by F, for the velocity c of the mesh."""
RESPONSES = _reserve(3 * DEGREE)
"""The correction to the flux on each point. Affine."""
EDGE_FLUXES = _reserve(2)
"""The guessed flux, extrapolated to each edge."""
EDGE_RATES = _reserve(6)
"""The rate on each edge's node. Affine."""
TRACES = _reserve(6)
"""The upwinded correction to the flux that the panel takes at each edge. Affine."""
MATRIX = _reserve(DEGREE * COLUMNS)
"""Only the first block's is used, by each block in turn, so that it stays in the cache."""
_ROWS = next(_rows)


@internal
def new_workspace(panels: int) -> Array:
    work = new_table(panels, _ROWS)
    for block in range(0, panels, LANES):
        for row in range(FLUX):
            # Lanes without a panel must stay finite, since NaN can be slow.
            store(work, row, block, splat(1.0 if row < REST_SLOPE else 0.0))
    return work
