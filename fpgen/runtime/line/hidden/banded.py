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
        result = np.zeros(laws.shape)
        for rows, columns, block in self._slabs:
            result[..., columns] += laws[..., rows] @ block
        return result

    def backward(self, functions: Array) -> Array:
        """The matrix times each row of `functions`."""
        products = [functions[..., columns] @ block.T for _, columns, block in self._slabs]
        return np.concatenate(products, axis=-1)

    def after(self, left: Slab) -> Slab:
        """`left @ matrix`."""
        lo, hi = left.columns.start, left.columns.stop
        met = [slab for slab in self._slabs if slab[0].start < hi and slab[0].stop > lo]
        first = min(columns.start for _, columns, _ in met)
        result = np.zeros((len(left.block), max(columns.stop for _, columns, _ in met) - first))
        for rows, columns, block in met:
            start, stop = max(rows.start, lo), min(rows.stop, hi)
            result[:, columns.start - first : columns.stop - first] += (
                left.block[:, start - lo : stop - lo]
                @ block[start - rows.start : stop - rows.start]
            )
        return Slab(first, result)

    def squared(self) -> "BandedMatrix":
        slabs = (self.after(Slab(columns.start, block)) for _, columns, block in self._slabs)
        return BandedMatrix(slabs, self._floor)
