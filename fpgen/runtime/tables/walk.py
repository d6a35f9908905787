"""The compiled step of many paths through a table."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.chart import LINEAR, Array, Chart, locate
from fpgen.runtime.jit import compiled
from fpgen.runtime.profile import interval_of
from fpgen.runtime.streams import Seeds, next_bits

Entries = NDArray[np.float32]

_KEEP, _ALIAS, _TILT = range(3)
_ROWS, _CELLS, _FIRST_ROW, _FIRST_CELL, _FIRST_ENTRY = range(5)
_BATCH = 128


class Piece(NamedTuple):
    lo: float
    hi: float
    edges: Array
    """Of the cells, in the aligned coordinate."""
    frames: Array
    """Each row's centre and spread."""
    entries: Entries
    """`[row, cell]`, from `alias_rows`. The last two cells are the atoms."""


class Packed(NamedTuple):
    """A table's pieces, end to end in flat arrays."""

    limits: tuple[float, float]
    bounds: Array
    """Where each piece begins, and where the last ends."""
    scales: Array
    """Each piece's rows for a unit of v."""
    layout: NDArray[np.int64]
    frames: Array
    cells: Array
    """Each cell's left edge and width."""
    entries: Entries


def pack(pieces: Sequence[Piece], limits: tuple[float, float]) -> Packed:
    scales, layout, cells, offsets = [], [], [], np.zeros(3, np.int64)
    atoms = np.array([[-np.inf, 0], [np.inf, 0]])
    for piece in pieces:
        rows, count = piece.entries.shape[:2]
        scales.append((rows - 1) / (piece.hi - piece.lo) if piece.lo < piece.hi else 0.0)
        layout.append([rows - 1, count, *offsets])
        offsets += rows, count, rows * count
        cells += [np.column_stack([piece.edges[:-1], np.diff(piece.edges)]), atoms]
    return Packed(
        limits,
        np.array([piece.lo for piece in pieces] + [pieces[-1].hi]),
        np.array(scales),
        np.array(layout, dtype=np.int64),
        np.concatenate([piece.frames for piece in pieces]),
        np.concatenate(cells),
        np.concatenate([piece.entries.reshape(-1, 3) for piece in pieces]),
    )


@compiled
def alias_rows(masses: Array) -> Entries:
    """Walker's alias table for each row, which holds the masses of half cells and then two atoms.

    A draw lies a fraction u + tilt · u · (1 - u) across its cell, for a uniform u.
    """
    rows, count = masses.shape[0], masses.shape[1] // 2 + 1
    entries = np.zeros((rows, count, 3), np.float32)
    weights, stack = np.empty(count), np.empty(count, np.int64)
    for row in range(rows):
        total = 0.0
        for cell in range(count):
            if cell < count - 2:
                weights[cell] = masses[row, 2 * cell] + masses[row, 2 * cell + 1]
                share = masses[row, 2 * cell] / weights[cell] if weights[cell] > 0.0 else 0.5
                tilt = (0.5 - share) / max(share * (1.0 - share), 1e-9)
                entries[row, cell, _TILT] = min(max(tilt, -0.999), 0.999)
            else:
                weights[cell] = masses[row, cell + count - 2]
            total += weights[cell]
        light, heavy = 0, count
        for cell in range(count):
            weights[cell] *= count / total
            entries[row, cell, _KEEP], entries[row, cell, _ALIAS] = 1.0, cell
            if weights[cell] < 1.0:
                stack[light] = cell
                light += 1
            else:
                heavy -= 1
                stack[heavy] = cell
        while light > 0 and heavy < count:
            cell, donor = stack[light - 1], stack[heavy]
            entries[row, cell, _KEEP], entries[row, cell, _ALIAS] = weights[cell], donor
            weights[donor] -= 1.0 - weights[cell]
            if weights[donor] < 1.0:
                stack[light - 1] = donor
                heavy += 1
            else:
                light -= 1
    return entries


@compiled
def walk(table: Packed, seed: Seeds, positions: Array, extent: Array) -> None:
    """Move each path that is not absorbed. `extent` gets the least and greatest of those left.

    Paths go through each short loop in batches, so that the processor overlaps many of them.
    """
    state = seed[0], seed[1], seed[2], seed[3]
    least, greatest = math.inf, -math.inf
    layout, frames, entries = table.layout, table.frames, table.entries
    reals, indices = np.empty((_BATCH, 4)), np.empty((_BATCH, 4), np.uint64)
    for begin in range(0, positions.size, _BATCH):
        count = np.uint64(0)
        for path in range(begin, min(begin + _BATCH, positions.size)):
            v = positions[np.uint64(path)]
            reals[count, 0] = min(max(v, table.limits[0]), table.limits[1])
            indices[count, 0] = path
            count += np.uint64(abs(v) < math.inf)
        for n in range(count):
            indices[n, 1] = interval_of(table.bounds, reals[n, 0])
        for n in range(count):
            piece = indices[n, 1]
            place = (reals[n, 0] - table.bounds[piece]) * table.scales[piece]
            below = min(np.int64(place), layout[piece, _ROWS] - 1)
            fraction, frame = place - below, np.uint64(layout[piece, _FIRST_ROW] + below)
            after = frame + np.uint64(1)
            reals[n, 0] = frames[frame, 0] + fraction * (frames[after, 0] - frames[frame, 0])
            reals[n, 1] = frames[frame, 1] + fraction * (frames[after, 1] - frames[frame, 1])
            bits, state = next_bits(state)
            row = below + np.int64(np.int64(bits >> np.uint64(44)) + 0.5 < fraction * 2.0**20)
            choice = np.int64(bits & np.uint64(2**44 - 1)) * layout[piece, _CELLS]
            indices[n, 1] = layout[piece, _FIRST_CELL]
            indices[n, 2] = layout[piece, _FIRST_ENTRY] + row * layout[piece, _CELLS]
            indices[n, 3], reals[n, 2] = choice >> 44, (choice & (2**44 - 1)) * 2.0**-44
        for n in range(count):
            entry = indices[n, 2] + indices[n, 3]
            keep = -np.int64(reals[n, 2] < entries[entry, _KEEP])
            indices[n, 3] = (np.int64(indices[n, 3]) & keep) | (
                np.int64(entries[entry, _ALIAS]) & ~keep
            )
        for n in range(count):
            bits, state = next_bits(state)
            u, cell = np.int64(bits >> np.uint64(11)) * 2.0**-53, indices[n, 1] + indices[n, 3]
            across = u + entries[indices[n, 2] + indices[n, 3], _TILT] * u * (1.0 - u)
            v = reals[n, 0] + reals[n, 1] * (table.cells[cell, 0] + across * table.cells[cell, 1])
            positions[indices[n, 0]] = v
            if abs(v) < math.inf:
                least, greatest = min(least, v), max(greatest, v)
    extent[0], extent[1] = least, greatest


@compiled
def write_states(chart: Chart, columns: Array, first_path: int, paths: Array, first: int) -> None:
    """`columns[k, first_path + path]`, in v, goes to `paths[path, first + k]`."""
    for path in range(paths.shape[0]):
        for k in range(columns.shape[0]):
            v = columns[k, first_path + path]
            paths[path, first + k] = (
                chart.origin + v if chart.kind == LINEAR else locate(chart, v)[0]
            )
