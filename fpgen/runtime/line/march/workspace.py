"""The rows of the table that a time step works in. It has one column for each panel.

One table takes the place of many arrays, which numba would copy field by field in every call.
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
STRICTNESS = _reserve(SIZE)
"""One over the error allowed."""
DIFFUSIVITY = _reserve(DEGREE)
SLOWNESS = _reserve(DEGREE)
"""One over the diffusivity."""
REST_SLOPE = _reserve(DEGREE)
NODE_SPEED = _reserve(DEGREE)
JUMP = _reserve(1)
"""How much the log density jumps at the panel's left edge."""
SHARE = _reserve(1)

INITIAL = _reserve(SIZE)
SLOPES = _reserve(FIFTH_ORDER.times.size * SIZE)
BASE = _reserve(SIZE)
"""A solve finds the NODE_RATE at which BASE + step · NODE_RATE satisfies the equation."""
NODE_RATE = _reserve(SIZE)
POINT_EXCESS = _reserve(DEGREE)
"""s - q: a guess before a solve, and the solution after it."""
NEGLECTED = _reserve(1)
"""What the linearisation left out, as a share of the error allowed."""

EDGE_STEPS = _reserve(2)

FLUX = _reserve(DEGREE)
CARRIED = _reserve(SIZE)
ADVECTION = _reserve(DEGREE)
RESPONSES = _reserve(3 * DEGREE)
EDGE_FLUXES = _reserve(2)
EDGE_RATES = _reserve(6)
SEEN = _reserve(6)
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
