"""The compiled steps of many paths through a table.

A step takes three uniform numbers. They pick one of the two rows nearest to the start, a cell of
that row by the alias method, and a point in that cell.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, compiled
from fpgen.runtime.base.lane_math import clip, intervals_of
from fpgen.runtime.base.lane_memory import get, load, new_table, read, records, store, write
from fpgen.runtime.base.lanes import LANES, absolute, any_less, floor, if_less, splat
from fpgen.runtime.base.streams import Seeds, as_uniform, load_state, next_bits, store_state
from fpgen.runtime.line.mapping import ARCSINH, CoordinateMap, locate, locate_lanes
from fpgen.runtime.line.tables.aliases import PackedTable

BATCH = 256
"""So many paths go through each short loop together, so that the processor overlaps them."""
_HELD_STEPS = 16
"""States are held back for this many steps, to be written a few cache lines at a time."""
_CENTRE, _SPREAD, _FIRST_CELL, _CELL, _ENTRY, _COIN, _TILT, _STATES = range(8)
"""Rows of the work table, which has a column for each path. The held states begin at the last."""


class Ensemble(NamedTuple):
    """Paths on their way. Each batch has its own streams and goes at its own pace."""

    positions: Array
    """`[batch, path]`, in v. Infinite where a path is absorbed, or where there is none."""
    streams: Seeds
    taken: NDArray[np.int64]
    """Each batch's number of steps so far."""
    paths: Array


@compiled
def walk(
    table: PackedTable, mapping: CoordinateMap, ensemble: Ensemble, first: int, last: int, goal: int
) -> None:
    """Move each batch of a range until it has taken `goal` steps, or a path is off the table."""
    work = new_table(BATCH, _STATES + _HELD_STEPS)
    for batch in range(first, last):
        positions, paths = (
            ensemble.positions[batch],
            ensemble.paths[batch * BATCH : (batch + 1) * BATCH],
        )
        count, stream, wanted, held = len(paths), ensemble.streams[batch], 0, 0
        while held == wanted and ensemble.taken[batch] < goal:
            wanted, held = min(goal - ensemble.taken[batch], _HELD_STEPS), 0
            while held < wanted and _find_entries(table, positions, count, stream, work):
                _choose_cells(table, count, work)
                _land(table, positions, count, stream, work)
                _keep_states(mapping, positions, count, work, _STATES + held)
                held += 1
            column = np.uint64(ensemble.taken[batch] + 1)
            for path in range(np.uint64(count)):
                for step in range(np.uint64(held)):
                    paths[path, column + step] = get(work, _STATES + np.int64(step), path)
            ensemble.taken[batch] += held


@bare
def _find_entries(
    table: PackedTable, positions: Array, count: int, stream: Seeds, work: Array
) -> bool:
    """Pick one of the two nearest rows, and an entry of it. False if a path is off the table."""
    lo, hi = table.bounds[0], table.bounds[-1]
    state, strayed = load_state(stream), splat(0.0)
    for block in range(0, count, LANES):
        given = read(positions, block)
        limited = clip(given, table.limits[0], table.limits[1])
        v = clip(limited, lo, hi)
        strayed += if_less(absolute(given), math.inf, absolute(limited - v), 0.0)
        piece = intervals_of(table.bounds, v)
        start, scale, last_row, first_frame = records(table.places, piece)
        cells, first_cell, first_entry, _ = records(table.layouts, piece)
        place = (v - start) * scale
        below = floor(if_less(place, last_row, place, last_row))
        fraction = place - below
        centre, spread, shift, growth = records(table.frames, first_frame + below)
        bits, state = next_bits(state)
        row = if_less(as_uniform(bits), fraction, below + 1.0, below)
        bits, state = next_bits(state)
        choice = as_uniform(bits) * cells
        cell = floor(choice)
        store(work, _CENTRE, block, centre + fraction * shift)
        store(work, _SPREAD, block, spread + fraction * growth)
        store(work, _FIRST_CELL, block, first_cell)
        store(work, _CELL, block, cell)
        store(work, _ENTRY, block, first_entry + cell + row * cells)
        store(work, _COIN, block, choice - cell)
    if any_less(0.0, strayed):
        return False
    store_state(stream, state)
    return True


@bare
def _choose_cells(table: PackedTable, count: int, work: Array) -> None:
    for block in range(0, count, LANES):
        keep, alias, tilt, alias_tilt = records(table.entries, load(work, _ENTRY, block))
        coin = load(work, _COIN, block)
        cell = if_less(coin, keep, load(work, _CELL, block), alias)
        store(work, _CELL, block, load(work, _FIRST_CELL, block) + cell)
        store(work, _TILT, block, if_less(coin, keep, tilt, alias_tilt))


@bare
def _land(table: PackedTable, positions: Array, count: int, stream: Seeds, work: Array) -> None:
    state = load_state(stream)
    for block in range(0, count, LANES):
        left, width, _, _ = records(table.cells, load(work, _CELL, block))
        bits, state = next_bits(state)
        u, before = as_uniform(bits), read(positions, block)
        across = u + load(work, _TILT, block) * u * (1.0 - u)
        v = load(work, _CENTRE, block) + load(work, _SPREAD, block) * (left + across * width)
        write(positions, block, if_less(absolute(before), math.inf, v, before))
    store_state(stream, state)


@bare
def _keep_states(
    mapping: CoordinateMap, positions: Array, count: int, work: Array, row: int
) -> None:
    if mapping.kind == ARCSINH:
        for path in range(count):
            work[path // LANES, row, path % LANES] = locate(mapping, positions[path])[0]
    else:
        for block in range(0, count, LANES):
            store(work, row, block, locate_lanes(mapping, read(positions, block))[0])


@compiled
def extent(ensemble: Ensemble, goal: int) -> tuple[float, float]:
    """The least and greatest of the paths that are neither absorbed nor at the goal."""
    least, greatest = splat(math.inf), splat(-math.inf)
    for batch in range(ensemble.taken.size):
        for block in range(0, BATCH if ensemble.taken[batch] < goal else 0, LANES):
            v = read(ensemble.positions, batch * BATCH + block)
            least = if_less(absolute(v), math.inf, if_less(v, least, v, least), least)
            greatest = if_less(absolute(v), math.inf, if_less(v, greatest, greatest, v), greatest)
    ends = np.empty((2, LANES))
    write(ends, 0, least)
    write(ends, LANES, greatest)
    lo, hi = math.inf, -math.inf
    for lane in range(LANES):
        lo, hi = min(lo, ends[0, lane]), max(hi, ends[1, lane])
    return lo, hi
