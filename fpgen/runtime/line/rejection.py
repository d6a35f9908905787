"""Rejection sampling under an envelope of many cells, each with a squeeze.

One bound for the whole law can accept nothing. Here the law is cut into SLOTS cells of equal mass.
The largest rectangle under the density of each cell is its squeeze, which takes one random number
and no evaluation. What the rectangles leave, about 1% of the mass, is sampled by rejection.

The draws follow the solved density, with no further approximation. This is a strip method: Devroye
(1986), "Non-Uniform Random Variate Generation", chapter VIII.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, compiled, inlined
from fpgen.runtime.base.lane_memory import FIELDS, records, write
from fpgen.runtime.base.lanes import LANES, any_less, if_less
from fpgen.runtime.base.streams import (
    Seeds,
    State,
    as_uniform,
    lane_seeds_for,
    load_state,
    next_bits,
    next_uniform,
    seeds_for,
)
from fpgen.runtime.base.threads import run_blocks
from fpgen.runtime.line.interpolant import (
    Cells,
    Interpolant,
    interval_of,
    log_on_panel,
    point_with_mass,
)
from fpgen.runtime.line.mapping import CoordinateMap, locate

_SLOT_BITS = 10
"""More slots leave less to rejection, but these 32 kB of them still fit the fastest cache."""
SLOTS = 1 << _SLOT_BITS
_BLOCK = 1 << 19
"""Draws with one random stream: a thread's share at a time, whatever the number of threads."""
_BATCH = 1 << 10
"""Draws after which the misses are mended, while they are still in the cache."""
_LARGEST = float(np.finfo(float).max)
_SAFETY = 1e-4
"""Widens both bounds on the density, which come from only three points of a piece."""
_CHANCE, _EDGE, _STRETCH = range(3)
"""Columns of `LineEnvelope.slots`, whose rows are loaded into vector lanes."""
_LEFT, _RIGHT, _PANEL, _HEIGHT, _TOP = range(5)
"""Columns of `LineEnvelope.pieces`."""


class LineEnvelope(NamedTuple):
    slots: Array
    """For each slot: the chance of its rectangle, its left edge, and its width over that chance."""
    pieces: Array
    """For each piece of a cell: its ends in v, its panel, the rectangle's height in x, and a bound
    on the density in v above the rectangle."""
    cumulative: Array
    """The envelope's mass above the rectangles: of the two atoms, and then of each piece."""
    acceptance: float


def draw(
    mapping: CoordinateMap,
    interpolant: Interpolant,
    envelope: LineEnvelope,
    count: int,
    generator: np.random.Generator,
) -> Array:
    draws, blocks = np.empty(count + -count % LANES), -(-count // _BLOCK)
    streams, seeds = lane_seeds_for(generator, blocks), seeds_for(generator, blocks)

    def fill(block: int) -> None:
        part = draws[block * _BLOCK : (block + 1) * _BLOCK]
        _fill(mapping, interpolant, envelope, streams[block], seeds[block], part)

    run_blocks(fill, blocks)
    return draws[:count]


@compiled
def build_envelope(
    mapping: CoordinateMap, interpolant: Interpolant, cells: Cells, atoms: tuple[float, float]
) -> LineEnvelope:
    scale = math.exp(cells.log_scale)
    total = scale * cells.cumulative[-1] + atoms[0] + atoms[1]
    slot_mass = total / SLOTS
    slots, pieces = np.zeros((SLOTS, FIELDS)), np.zeros((cells.panel.size + SLOTS + 1, 5))
    cumulative = np.zeros(pieces.shape[0] + 3)
    used = 0
    for side in range(2):
        whole = int(atoms[side] / slot_mass)
        for slot in range(used, used + whole):
            slots[slot, _CHANCE], slots[slot, _EDGE] = slot_mass, mapping.hi if side else mapping.lo
        used += whole
        cumulative[side + 1] = cumulative[side] + max(atoms[side] - whole * slot_mass, 0.0)

    samples = np.empty((pieces.shape[0], 2, 3))
    count, cell, left, quantile = 0, 0, cells.edges[0], 0
    while cell < cells.panel.size:
        quantile += 1
        full = used < SLOTS and quantile * slot_mass < scale * cells.cumulative[-1]
        stop = (
            point_with_mass(interpolant, cells, quantile * slot_mass / scale, 0)
            if full
            else math.inf
        )
        first, start = count, left
        while cell < cells.panel.size and left < stop:
            right = min(cells.edges[cell + 1], stop)
            if cells.cumulative[cell + 1] > cells.cumulative[cell]:
                pieces[count, _LEFT], pieces[count, _RIGHT] = left, right
                pieces[count, _PANEL] = cells.panel[cell]
                _sample(mapping, interpolant, cells.panel[cell], left, right, samples[count])
                count += 1
            cell, left = cell + int(right == cells.edges[cell + 1]), right
        x, width = _extent(mapping, start, left)
        height = 0.0
        if full and count > first and pieces[first, _LEFT] == start and width > 0.0:
            height = min(_floor(samples[first:count]), slot_mass / width)
        if height > 0.0:
            slots[used, _CHANCE], slots[used, _EDGE], slots[used, _STRETCH] = (
                height * width,
                x,
                width,
            )
            used += 1
        for piece in range(first, count):
            pieces[piece, _HEIGHT], pieces[piece, _TOP] = height, _ceiling(samples[piece], height)
            mass = pieces[piece, _TOP] * (pieces[piece, _RIGHT] - pieces[piece, _LEFT])
            cumulative[piece + 3] = cumulative[piece + 2] + mass

    envelope_mass = cumulative[count + 2]
    for slot in range(used):
        envelope_mass += slots[slot, _CHANCE]
    for slot in range(used):
        slots[slot, _CHANCE] *= SLOTS / envelope_mass
        slots[slot, _STRETCH] /= slots[slot, _CHANCE]
    return LineEnvelope(slots, pieces[:count], cumulative[: count + 3], total / envelope_mass)


@inlined
def _sample(
    mapping: CoordinateMap,
    interpolant: Interpolant,
    panel: int,
    left: float,
    right: float,
    rows: Array,
) -> None:
    """Rows of the density in v and of dx/dv, at the ends and the middle of a piece."""
    for point in range(3):
        v = left + 0.5 * point * (right - left)
        rows[0, point] = math.exp(log_on_panel(interpolant, panel, v))
        rows[1, point] = min(locate(mapping, v)[3], 1e300)


@inlined
def _ceiling(rows: Array, height: float) -> float:
    """An upper bound on the density in v above a rectangle of this height, from `_sample`."""
    left = rows[0, 0] - height * rows[1, 0]
    middle = rows[0, 1] - height * rows[1, 1]
    right = rows[0, 2] - height * rows[1, 2]
    return max(left, middle, right) + abs(left + right - 2.0 * middle) + _SAFETY * rows[0, 1]


@bare
def _extent(mapping: CoordinateMap, left: float, right: float) -> tuple[float, float]:
    """A cell's left edge and width in x. The width is zero if x is far from linear in v."""
    x, below, above, jacobian, _ = locate(mapping, left)
    next_x, next_below, next_above, next_jacobian, _ = locate(mapping, right)
    if not 0.5 < next_jacobian / jacobian < 2.0:
        return x, 0.0
    if right - left < 1e-2 or next_jacobian == jacobian == 1.0:
        # Simpson's rule for ∫ dx/dv, where a difference of two x would cancel.
        middle = locate(mapping, 0.5 * (left + right))[3]
        return x, (right - left) * (jacobian + 4.0 * middle + next_jacobian) / 6.0
    if math.isinf(below) and math.isinf(above):
        return x, next_x - x
    return x, next_below - below if below < above else above - next_above


@bare
def _floor(samples: Array) -> float:
    """A lower bound on the density in x, from three points on each piece."""
    least = math.inf
    for piece in range(samples.shape[0]):
        left = samples[piece, 0, 0] / samples[piece, 1, 0]
        middle = samples[piece, 0, 1] / samples[piece, 1, 1]
        right = samples[piece, 0, 2] / samples[piece, 1, 2]
        least = min(least, min(left, middle, right) - abs(left + right - 2.0 * middle))
    return least * (1.0 - _SAFETY) if 0.0 < least < math.inf else 0.0


@compiled
def _fill(
    mapping: CoordinateMap,
    interpolant: Interpolant,
    envelope: LineEnvelope,
    streams: Seeds,
    seed: Seeds,
    draws: Array,
) -> None:
    """Draws are made in lanes. The few that miss their rectangle are then made one by one."""
    lane_state, state = load_state(streams), (seed[0], seed[1], seed[2], seed[3])
    missed = np.empty(_BATCH // LANES, np.int64)
    for first in range(0, draws.size, _BATCH):
        count = np.uint64(0)
        for block in range(first, min(first + _BATCH, draws.size), LANES):
            bits, lane_state = next_bits(lane_state)
            slot = as_uniform(bits << np.uint64(64 - _SLOT_BITS)) * SLOTS
            chance, left, stretch, _ = records(envelope.slots, slot)
            uniform = as_uniform(bits)
            x = if_less(uniform, chance, left + uniform * stretch, math.inf)
            write(draws, block, x)
            missed[count] = block
            count += np.uint64(any_less(_LARGEST, x))
        for block in missed[:count]:
            for index in range(block, block + LANES):
                if draws[np.uint64(index)] == math.inf:
                    draws[index], state = _after_a_miss(mapping, interpolant, envelope, state)


@inlined
def _after_a_miss(
    mapping: CoordinateMap, interpolant: Interpolant, envelope: LineEnvelope, state: State
) -> tuple[float, State]:
    while True:
        x, state = _try_remainder(mapping, interpolant, envelope, state)
        if not math.isnan(x):
            return x, state
        bits, state = next_bits(state)
        slot = bits & np.uint64(SLOTS - 1)
        uniform = np.int64(bits >> np.uint64(11)) * 2.0**-53
        if uniform < envelope.slots[slot, _CHANCE]:
            return envelope.slots[slot, _EDGE] + uniform * envelope.slots[slot, _STRETCH], state


@inlined
def _try_remainder(
    mapping: CoordinateMap, interpolant: Interpolant, envelope: LineEnvelope, state: State
) -> tuple[float, State]:
    """One proposal from above the rectangles: NaN if it is rejected."""
    choice, state = next_uniform(state)
    index = interval_of(envelope.cumulative, choice * envelope.cumulative[-1])
    if index < 2:
        return mapping.hi if index else mapping.lo, state
    pieces, piece = envelope.pieces, index - 2
    position, state = next_uniform(state)
    level, state = next_uniform(state)
    v = pieces[piece, _LEFT] + position * (pieces[piece, _RIGHT] - pieces[piece, _LEFT])
    x, _, _, jacobian, _ = locate(mapping, v)
    density = math.exp(log_on_panel(interpolant, int(pieces[piece, _PANEL]), v))
    accepted = level * pieces[piece, _TOP] < density - pieces[piece, _HEIGHT] * jacobian
    return x if accepted else math.nan, state
