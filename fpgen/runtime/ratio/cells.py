"""Bounds on V that vary from cell to cell, and the proposal's draws within those cells."""

import math

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.ratio.density import RatioDensity
from fpgen.runtime.ratio.interpolation import on_lattice
from fpgen.runtime.ratio.rejection import Candidates, accepts, draw_by_rejection

_FALL_PER_CELL = 0.05
"""Cells are split until log V typically changes by this much across one."""
_MOST_CELLS = 2**20
"""It bounds the sampler's tables, at some tens of megabytes."""
_ROUNDING = 1e-6
"""Added to each bound of log V, so that rounding alone cannot exceed it."""


class CellSampler:
    """Draws of the part of a law that is not absorbed, as indices of its grid."""

    def __init__(self, density: RatioDensity) -> None:
        self._density, layer = density, density.layer
        size, shares = layer.log_ratio.ndim, np.exp(layer.heights) / np.exp(layer.heights).sum()
        falls = [
            np.sum(
                shares
                * (
                    np.abs(np.gradient(layer.log_ratio, axis=i))
                    + np.abs(np.gradient(layer.log_proposal, axis=i))
                )
            )
            for i in range(size)
        ]
        most = _MOST_CELLS ** (1 / size)
        counts = [
            math.ceil(min(layer.grid.cells * max(fall / _FALL_PER_CELL, 1), most)) for fall in falls
        ]
        self._widths = layer.grid.cells / np.array(counts)[:, None]
        corners = [np.linspace(0, layer.grid.cells, count + 1) for count in counts]
        self._ratio_bounds = _bounds(on_lattice(layer.log_ratio, corners))
        self._proposal_bounds = _bounds(density.log_proposal(np.ix_(*corners)))
        logs = self._ratio_bounds + self._proposal_bounds
        self._cumulative = np.cumsum(np.exp(logs - logs.max()))
        log_volume = logs.max() + math.log(self._cumulative[-1] * self._widths.prod())
        self.acceptance = math.exp(np.logaddexp.reduce(layer.log_mass, axis=None) - log_volume)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        def propose(tries: int, headroom: float) -> Candidates:
            cells = np.searchsorted(
                self._cumulative, generator.random(tries) * self._cumulative[-1]
            )
            corners = np.array(np.unravel_index(cells, self._ratio_bounds.shape))
            index = (corners + generator.random(corners.shape)) * self._widths
            # A draw of the proposal within a cell is itself made by rejection, from an even one.
            shares = (
                self._density.log_proposal(index) - self._proposal_bounds.flat[cells] - headroom / 2
            )
            drawn = accepts(shares, generator)
            index, cells, excess = index[:, drawn], cells[drawn], np.maximum(shares[drawn], 0)
            log_shares = self._density.log_ratio(index) - self._ratio_bounds.flat[cells]
            return Candidates(index, log_shares - headroom / 2 + excess)

        return draw_by_rejection(propose, count, self.acceptance, generator)


def _bounds(corners: Array) -> Array:
    """Of a smooth function in each cell: its highest corner, and twice what a parabola adds."""
    bulges = sum(
        np.pad(
            np.abs(np.diff(corners, 2, axis)),
            [(i == axis,) * 2 for i in range(corners.ndim)] * np.array(1),
            "edge",
        )
        for axis in range(corners.ndim)
    )
    bounds = corners + bulges / 4 + _ROUNDING
    for axis in range(corners.ndim):
        bounds = np.maximum(np.delete(bounds, 0, axis), np.delete(bounds, -1, axis))
    return np.asarray(bounds)
