"""A transition matrix whose far entries are negligible, held as dense slabs of rows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array


class Slab(NamedTuple):
    """Some rows, which are zero outside a range of columns."""

    first_column: int
    block: Array

    @property
    def columns(self) -> slice:
        return slice(self.first_column, self.first_column + self.block.shape[1])

    def trimmed(self, floor: float) -> "Slab":
        """Entries below `floor` become zero, in place, so that no product is subnormal."""
        small = np.abs(self.block) < floor
        self.block[small] = 0.0
        kept = np.flatnonzero(~small.all(axis=0))
        first, last = (int(kept[0]), int(kept[-1]) + 1) if kept.size else (0, 1)
        return Slab(self.first_column + first, self.block[:, first:last])


class BandedMatrix:
    """Each entry of a product is rounded relative to its own terms, which are nearly all positive.
    So a tiny probability keeps its digits."""

    def __init__(self, slabs: Iterable[Slab], floor: float) -> None:
        self._floor, self._slabs, self.size = floor, [], 0
        for slab in slabs:
            rows = slice(self.size, self.size + len(slab.block))
            slab = slab.trimmed(floor)
            self._slabs.append((rows, slab.columns, np.ascontiguousarray(slab.block)))
            self.size = rows.stop

    @property
    def entries(self) -> int:
        return sum(block.size for _, _, block in self._slabs)

    def forward(self, laws: Array) -> Array:
        """`laws @ matrix`."""
        if len(self._slabs) == 1 and (whole := self._slabs[0][2]).shape[1] == self.size:
            return np.dot(laws, whole)
        result = np.zeros(laws.shape)
        for rows, columns, block in self._slabs:
            result[..., columns] += laws[..., rows] @ block
        return result

    def backward(self, functions: Array) -> Array:
        """The matrix times each row of `functions`."""
        products = [functions[..., columns] @ block.T for _, columns, block in self._slabs]
        return np.concatenate(products, axis=-1)

    def rows(self, lo: int, hi: int) -> Slab:
        result, parts = self._parts(lo, hi, hi - lo)
        for rows, columns, block in parts:
            result.block[rows, columns] = block
        return result

    def after(self, left: Slab) -> Slab:
        """`left @ matrix`."""
        result, parts = self._parts(left.columns.start, left.columns.stop, len(left.block))
        for rows, columns, block in parts:
            result.block[:, columns] += left.block[:, rows] @ block
        return result

    def _parts(
        self, lo: int, hi: int, height: int
    ) -> tuple[Slab, list[tuple[slice, slice, Array]]]:
        """Zeros as wide as the rows from `lo` to `hi`, and where each block of them belongs."""
        met = [slab for slab in self._slabs if slab[0].start < hi and slab[0].stop > lo]
        first, parts = min(columns.start for _, columns, _ in met), []
        for rows, columns, block in met:
            start, stop = max(rows.start, lo), min(rows.stop, hi)
            place = slice(start - lo, stop - lo), slice(columns.start - first, columns.stop - first)
            parts.append((*place, block[start - rows.start : stop - rows.start]))
        return Slab(first, np.zeros((height, max(part[1].stop for part in parts)))), parts

    def squared(self) -> "BandedMatrix":
        slabs = (self.after(Slab(columns.start, block)) for _, columns, block in self._slabs)
        return BandedMatrix(slabs, self._floor)
