"""A table that samples one step from any start, built piece by piece where paths go.

On each piece a few starts are solved. Their cdfs are interpolated to many rows, so close together
that a random choice between the two nearest is right. Each row is an alias table over cells.

The interpolation is of degree 10 in the start. Mixing two rows is linear interpolation of their
cdfs, so is of second order in their spacing. Within a cell the quantile function is a parabola.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.interpolant import Cells, Interpolant, mass_below, points_with_mass
from fpgen.runtime.line.mapping import LINEAR
from fpgen.runtime.line.tables.aliases import LARGEST_TILT, PackedTable, Piece, alias_rows, pack
from fpgen.runtime.line.tables.starts import (
    NARROW_SPREAD,
    Starts,
    centre_and_spread,
    frame_misfit,
    interpolation_error,
    nodes_on,
    weights_at,
)


class TableBudget(NamedTuple):
    """The shares of `tol` that each approximation may take."""

    interpolation: float = 0.3  # between the solved starts, with the error of their frame
    mixing: float = 0.2  # between two rows
    cells: float = 0.08  # within a cell; small, since it is measured at only three points
    clipping: float = 0.1  # of the interpolant's ripples


class TableLimits(NamedTuple):
    most_rows: int = 512  # a piece that needs more is halved, since paths may visit only a part
    most_cells: int = 8_192  # bounds the memory of a row
    most_pieces: int = 2_000  # bounds the solves for a law that is not smooth in its start
    widening: float = 0.4  # of the range, added whenever paths leave it, so that they seldom do
    overhang: float = 0.1  # a piece across a limit is halved down to this share, and then trimmed
    trial_rows: int = 32  # intervals on which the error of mixing is measured, and then scaled
    ripple: float = 4.0  # a cell's mass may be this many times that at the nearest solved starts


_BUDGET, _LIMITS = TableBudget(), TableLimits()
_FAR_TAIL = [1e-13, 1e-11, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4]
_TAIL = np.array([*_FAR_TAIL, 4e-4, 1.5e-3, 5e-3, 0.015, 0.04, 0.1, 0.2, 0.35])
_SHARES = np.concatenate([_TAIL, [0.5], 1 - _TAIL[::-1]])
"""The quantiles that are the first edges of the cells. They crowd where the density falls fast."""


class StepLaw(NamedTuple):
    """Where a step ends. The interpolant's coordinate is v - origin."""

    origin: float
    interpolant: Interpolant
    cells: Cells
    atoms: tuple[float, float]

    @property
    def mass(self) -> float:
        return math.exp(self.cells.log_scale) * float(self.cells.cumulative[-1])


class StepTable:
    """`tol` bounds the error that the table adds to the cdf of a law of `laws_from`.

    Starts are moved inside `limits`. Pieces are halves, quarters and so on of the ranges given to
    `reserve`, so that tables with one range solve the same starts. `likely_range` guesses from
    the range of some paths where they will go.
    """

    def __init__(
        self,
        starts: Starts,
        laws_from: Callable[[list[float]], list[StepLaw]],
        limits: tuple[float, float],
        tol: float,
        likely_range: Callable[[float, float], tuple[float, float]] = lambda lo, hi: (lo, hi),
    ) -> None:
        self._starts, self._laws_from, self.limits, self._tol = starts, laws_from, limits, tol
        self._likely_range = likely_range
        self._pieces: list[Piece] = []
        self._pending: list[tuple[float, float]] = []
        self._range = math.inf, -math.inf
        self._laws: dict[float, StepLaw] = {}
        self._packed: PackedTable | None = None

    def reserve(self, lo: float, hi: float) -> None:
        first, last = self._range
        self._pending += (
            [(lo, hi)]
            if first > last
            else [(lo, first)] * (lo < first) + [(last, hi)] * (hi > last)
        )
        self._range = min(lo, first), max(hi, last)

    def exactly_at(self, points: Array) -> PackedTable:
        """For a few starts, in increasing order, with no interpolation."""
        pieces = [self._piece(v, v) for v in np.unique(np.clip(points, *self.limits)).tolist()]
        return pack([piece for piece in pieces if piece is not None], self.limits)

    def covering(self, lo: float, hi: float) -> PackedTable:
        """All the pieces that join up with those between lo and hi."""
        lo, hi = np.clip([lo, hi], *self.limits).tolist()
        if lo < self._range[0] or hi > self._range[1]:
            self._widen(lo, hi)
        waiting = [span for span in self._pending if span[0] <= hi and span[1] >= lo]
        if self._packed and self._packed.bounds[0] <= lo and hi <= self._packed.bounds[-1]:
            return self._packed
        self._pending = [span for span in self._pending if span not in waiting]
        self._build(waiting, lo, hi)
        self._laws.clear()
        joined: list[Piece] = []
        for piece in sorted(self._pieces, key=lambda piece: (piece.lo, piece.hi)):
            if joined and joined[-1].hi < piece.lo:
                if piece.lo > lo:
                    break
                joined = []
            joined.append(piece)
        self._packed = pack(joined, self.limits)
        return self._packed

    def _widen(self, lo: float, hi: float) -> None:
        """By more than is needed now, since paths spread."""
        first, last = self._range
        margin = _LIMITS.widening * (max(hi, last) - min(lo, first))
        reach, guess = self._starts.geometry.reach, self._likely_range(lo, hi)
        if not reach[0] < lo <= hi < reach[1]:
            raise self._failure("a path is where the coefficients overflow")
        wider_lo = max(min(lo - margin, guess[0]), (lo + reach[0]) / 2)
        wider_hi = min(max(hi + margin, guess[1]), (hi + reach[1]) / 2)
        self.reserve(
            max(wider_lo, self.limits[0]) if lo < first else first,
            min(wider_hi, self.limits[1]) if hi > last else last,
        )

    def _build(self, waiting: list[tuple[float, float]], lo: float, hi: float) -> None:
        while waiting:
            left, right = span = waiting.pop()
            if right < lo or left > hi:
                self._pending.append(span)
                continue
            first, last = self.limits
            wide = right - left > _LIMITS.overhang * (last - first) > 0
            overhangs = wide and (left < first or right > last)
            piece = None
            if not overhangs and not self._starts.kinks_between(left, right).size:
                left, right = max(left, first), min(right, last)
                piece = self._piece(left, right)
            if piece is not None:
                self._pieces.append(piece)
                continue
            middle = self._starts.split_point(left, right)
            if len(self._pieces) + len(waiting) > _LIMITS.most_pieces or not left < middle < right:
                raise self._failure("its law changes too quickly with the start")
            waiting += [(left, middle), (middle, right)]

    def _failure(self, reason: str) -> AccuracyError:
        return AccuracyError(
            f"A step of {self._starts.model.name} could not be tabulated: {reason}. "
            "Pass a larger tol."
        )

    def _piece(self, lo: float, hi: float) -> Piece | None:
        """None if it is too wide."""
        nodes = nodes_on(lo, hi).tolist()
        missing = [v0 for v0 in nodes if v0 not in self._laws]
        self._laws |= zip(missing, self._laws_from(missing), strict=True)
        laws = [self._laws[v0] for v0 in nodes]
        for frame in self._frames(laws):
            edges = self._first_edges(laws, frame)
            error = interpolation_error(_cdfs(laws, frame, edges)).max()
            if error + 0.5 * sum(frame_misfit(frame)) < _BUDGET.interpolation * self._tol:
                # Three of the laws take the cells most of the way, cheaply.
                edges, _ = self._refined_cells(laws[::5], frame[::5], edges)
                piece = self._rows(lo, hi, frame, *self._refined_cells(laws, frame, edges))
                if piece is not None:
                    return piece
        return None

    def _frames(self, laws: list[StepLaw]) -> list[Array]:
        """Centres and spreads to try: each law's own if they are narrow, and then one for all."""
        aligned = np.array([centre_and_spread(law.interpolant, law.cells) for law in laws])
        aligned[:, 0] += [law.origin for law in laws]
        narrow = aligned[:, 1].max() < NARROW_SPREAD
        fixed = np.tile([aligned[len(laws) // 2, 0] if narrow else 0.0, 1.0], (len(laws), 1))
        alike = (narrow or self._starts.mapping.kind == LINEAR) and aligned[:, 1].min() > 0
        return [aligned, fixed] if len(laws) > 1 and alike else [fixed]

    def _first_edges(self, laws: list[StepLaw], frame: Array) -> Array:
        quantiles = []
        for law, (centre, spread) in zip(laws, frame, strict=True):
            v = points_with_mass(law.interpolant, law.cells, _SHARES * law.cells.cumulative[-1])
            quantiles.append((law.origin - centre + v) / spread)
        # Every law's quantiles, thinned so that laws which agree do not make the cells tiny.
        pooled = np.sort(np.ravel(quantiles))
        return np.unique(np.append(pooled[:: max(len(laws) // 2, 1)], pooled[-1]))

    def _refined_cells(
        self, laws: list[StepLaw], frame: Array, edges: Array
    ) -> tuple[Array, Array]:
        """Halve cells until a tilt describes each. Also returns the cdfs at edges and middles."""
        while edges.size < _LIMITS.most_cells:
            quarters = np.append(
                edges[:-1, None] + np.diff(edges)[:, None] * [0, 0.25, 0.5, 0.75], edges[-1]
            )
            cdfs = _cdfs(laws, frame, quarters)
            left, mass = cdfs[:, :-2:4], np.diff(cdfs[:, :-1:4])
            inner = [(cdfs[:, k:-1:4] - left) / np.maximum(mass, 1e-300) for k in (1, 2, 3)]
            tilt = np.clip(
                (0.5 - inner[1]) / np.maximum(inner[1] * (1 - inner[1]), 1e-9),
                -LARGEST_TILT,
                LARGEST_TILT,
            )
            error = np.zeros(edges.size - 1)
            for position, share in zip((0.25, 0.5, 0.75), inner, strict=True):
                sampled = 2 * position / (1 + tilt + np.sqrt((1 + tilt) ** 2 - 4 * tilt * position))
                error = np.maximum(error, (mass * np.abs(sampled - share)).max(axis=0))
            coarse = error > _BUDGET.cells * self._tol
            if not coarse.any():
                return edges, np.column_stack([cdfs[:, :-1:2], cdfs[:, -1]])
            finer = np.union1d(edges, quarters[2::4][coarse])
            if finer.size == edges.size:
                break
            edges = finer
        raise self._failure("its law has too much fine structure")

    def _rows(self, lo: float, hi: float, frame: Array, edges: Array, cdfs: Array) -> Piece | None:
        if interpolation_error(cdfs).max() > _BUDGET.interpolation * self._tol:
            return None
        masses = np.diff(cdfs, prepend=0.0)
        masses = np.column_stack([masses[:, 1:-1], masses[:, 0], masses[:, -1]])
        count = self._intervals(lo, hi, frame, edges, cdfs, masses) if lo < hi else 1
        if count > _LIMITS.most_rows:
            return None
        where = np.linspace(lo, hi, count + 1)
        weights = weights_at(where, lo, hi)
        rows = weights @ masses
        if lo < hi:
            # The interpolant's ripples are within tolerance, but must not put draws far in a tail.
            before = np.clip(np.searchsorted(nodes_on(lo, hi), where) - 1, 0, len(masses) - 2)
            ceiling = _LIMITS.ripple * np.maximum(masses[before], masses[before + 1])
            clipped = np.clip(rows, 0, ceiling)
            if np.abs(clipped - rows).sum(axis=1).max() > _BUDGET.clipping * self._tol:
                return None
            rows = clipped
        frames = np.column_stack([weights @ frame[:, 0], np.exp(weights @ np.log(frame[:, 1]))])
        return Piece(lo, hi, edges, frames, alias_rows(np.ascontiguousarray(rows)))

    def _intervals(
        self, lo: float, hi: float, frame: Array, edges: Array, cdfs: Array, masses: Array
    ) -> int:
        """Between rows. Mixing two errs by an eighth of a second difference, as does the frame."""
        trial = weights_at(np.linspace(lo, hi, _LIMITS.trial_rows + 1), lo, hi)
        centres, spreads = trial @ frame[:, 0], np.exp(trial @ np.log(frame[:, 1]))
        steepest = masses[:, :-2].max(axis=0) / np.repeat(np.diff(edges) / 2, 2)
        distances = np.repeat(np.abs(edges[1:]), 2)[:, None]
        bends = np.abs(np.diff(centres, 2)) + np.abs(np.diff(spreads, 2)) * distances
        error = np.abs(np.diff(trial @ cdfs, 2, axis=0)).max()
        error += (steepest[:, None] * bends / spreads[1:-1]).max()
        allowed = _BUDGET.mixing * self._tol
        return math.ceil(_LIMITS.trial_rows * math.sqrt(error / 8 / allowed)) + 1


def _cdfs(laws: list[StepLaw], frame: Array, points: Array) -> Array:
    """`[law, point]`, and then a column of the total mass. The first point counts as the lower
    wall and the last as the upper, since next to nothing lies beyond them."""
    cdfs = np.empty((len(laws), points.size + 1))
    for row, law, (centre, spread) in zip(cdfs, laws, frame, strict=True):
        row[:-1] = mass_below(law.interpolant, law.cells, centre - law.origin + spread * points)
        row[0], row[-2] = 0.0, law.cells.cumulative[-1]
        row[:-1] = law.atoms[0] + math.exp(law.cells.log_scale) * np.maximum.accumulate(row[:-1])
        row[-1] = row[-2] + law.atoms[1]
    return cdfs
