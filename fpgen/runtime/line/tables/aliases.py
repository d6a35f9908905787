"""The pieces of a step's table as alias tables, laid out for the compiled walk.

Walker's alias method picks a cell in constant time. The tables are built as in Vose (1991), "A
linear algorithm for generating random numbers with a given distribution".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import compiled
from fpgen.runtime.base.lane_memory import FIELDS

Entries = NDArray[np.float32]

_KEEP, _ALIAS, _TILT, _ALIAS_TILT = range(FIELDS)
"""Columns of an entry, which is loaded into vector lanes whole: the chance of keeping its cell, the
cell taken otherwise, and the tilts of the two."""
LARGEST_TILT = 0.999
"""Below one, so that the position in a cell still increases with the uniform number."""


class Piece(NamedTuple):
    lo: float
    hi: float
    edges: Array
    """Of the cells, in the aligned coordinate."""
    frames: Array
    """Each row's centre and spread."""
    entries: Entries
    """`[row, cell]`, from `alias_rows`. The last two cells are the atoms."""


class PackedTable(NamedTuple):
    """Pieces end to end, as arrays of records."""

    limits: tuple[float, float]
    bounds: Array
    """Where each piece begins, and where the last ends."""
    places: Array
    """For each piece: its start, its rows for a unit of v, its last row but one, and its first
    record in `frames`."""
    layouts: Array
    """For each piece: its number of cells, and its first records in `cells` and `entries`."""
    frames: Array
    """For each row: its centre and spread, and their changes to the next row."""
    cells: Array
    """Each cell's left edge and width."""
    entries: Entries


def pack(pieces: Sequence[Piece], limits: tuple[float, float]) -> PackedTable:
    places, layouts, frames, cells = [], [], [], []
    first_row = first_cell = first_entry = 0
    for piece in pieces:
        rows, count = piece.entries.shape[:2]
        scale = (rows - 1) / (piece.hi - piece.lo) if piece.lo < piece.hi else 0.0
        places.append([piece.lo, scale, rows - 2, first_row])
        layouts.append([count, first_cell, first_entry, 0])
        frames.append(np.hstack([piece.frames[:-1], np.diff(piece.frames, axis=0)]))
        cells.append(np.zeros((count, FIELDS)))
        cells[-1][:, 0] = np.append(piece.edges[:-1], [-np.inf, np.inf])
        cells[-1][:-2, 1] = np.diff(piece.edges)
        first_row, first_cell = first_row + rows - 1, first_cell + count
        first_entry += rows * count
    return PackedTable(
        limits,
        np.array([piece.lo for piece in pieces] + [pieces[-1].hi]),
        np.array(places, dtype=np.float64),
        np.array(layouts, dtype=np.float64),
        np.concatenate(frames),
        np.concatenate(cells),
        np.concatenate([piece.entries.reshape(-1, FIELDS) for piece in pieces]),
    )


@compiled
def alias_rows(masses: Array) -> Entries:
    """Walker's alias table for each row, which holds the masses of half cells and then two atoms.

    A draw lies a fraction u + tilt · u · (1 - u) across its cell, for a uniform u.
    """
    rows, count = masses.shape[0], masses.shape[1] // 2 + 1
    entries = np.zeros((rows, count, FIELDS), np.float32)
    weights, stack = np.empty(count), np.empty(count, np.int64)
    for row in range(rows):
        total = 0.0
        for cell in range(count):
            if cell < count - 2:
                weights[cell] = masses[row, 2 * cell] + masses[row, 2 * cell + 1]
                share = masses[row, 2 * cell] / weights[cell] if weights[cell] > 0.0 else 0.5
                tilt = (0.5 - share) / max(share * (1.0 - share), 1e-9)
                entries[row, cell, _TILT] = min(max(tilt, -LARGEST_TILT), LARGEST_TILT)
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
            entries[row, cell, _ALIAS_TILT] = entries[row, donor, _TILT]
            weights[donor] -= 1.0 - weights[cell]
            if weights[donor] < 1.0:
                stack[light - 1] = donor
                heavy += 1
            else:
                light -= 1
    return entries
