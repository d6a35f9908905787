"""How the coefficients change with time within a transition, or a step of the paths.

A scheme sees them only at its own evenly spaced times, and so does the measurement of its error.
So each step is cut into stretches that hide no pulse and no cycle, and those are halved until the
coefficients are polynomials of time on each.
"""

import functools
import heapq
import itertools
import math
from dataclasses import dataclass

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import compiled
from fpgen.runtime.model.switches import jittered
from fpgen.runtime.model.variation import BRIEFEST, Variation
from fpgen.runtime.plane.model.handle import CROSS, DIFFUSIVITY, DRIFT, ModelHandle, coefficients_at

DEGREE = 7
"""Of those polynomials. A step of sixth order, or eight substeps, can follow one."""
_MOST_STRETCHES = 2**13
"""Added by halving. A march ends a step on each, so more would take minutes."""
_SHARE_OF_TOL = 0.1
"""What the polynomials leave out may move the law by this share of `tol`, in its own widths."""
_SHARES = jittered(4 * (DEGREE + 1))
"""Of a stretch. They are several times as many as a polynomial could be made to pass through."""
_POLYNOMIALS = np.linalg.qr(np.polynomial.legendre.legvander(2 * _SHARES - 1, DEGREE))[0]
_REACH = 3.0
"""The probes lie within this many standard deviations of the paths."""
# Roberts' sequence, which fills a square evenly and has no symmetry for a drift to vanish by.
_SCATTER = (0.5 + np.arange(1, 16)[:, None] * [0.7548776662466927, 0.5698402909980532]) % 1
_PHASES = (1 - np.cos(np.pi * (np.arange(DEGREE + 1) + 0.5) / (DEGREE + 1))) / 2
_REMEMBERED = 64
"""Steps whose coefficients a later one may repeat, as in a seasonal model. It bounds the search."""


@dataclass(frozen=True)
class Stretches:
    knots: Array
    kind: int
    """Steps of one kind have much the same coefficients, so one measurement serves them all."""


class Schedule:
    def __init__(self, variation: Variation, handle: ModelHandle, tol: float) -> None:
        self._variation, self._handle, self._tol = variation, handle, tol
        self._kinds: dict[bytes, list[Stretches]] = {}
        self._numbers = itertools.count()

    def stretches(self, v: Array, knots: Array) -> Stretches:
        """For a step from the starts `v`, with a knot on each jump."""
        knots = self._variation.stretches(knots)
        probes, widths = self._probes(v, knots)
        # For each row of coefficients, what changes the law by about its own width in this step.
        units = np.array([*widths, *widths**2, widths.prod()])[:, None] / (knots[-1] - knots[0])
        finer = self._resolved(probes, units, knots)
        return Stretches(finer, self._kind(probes, units, finer))

    def _probes(self, v: Array, knots: Array) -> tuple[Array, Array]:
        """Rows of v across the region that the step may reach, and the widths of its law."""
        length = knots[-1] - knots[0]
        lower, upper = np.transpose([axis.walls for axis in self._handle.coordinates.axes])
        clocks = (knots[:-1, None] + np.diff(knots)[:, None] * _SHARES[::4]).ravel()
        weights = np.repeat(np.diff(knots), _SHARES[::4].size)
        mean = functools.partial(np.average, axis=0, weights=weights)

        def off_walls(places: Array, gap: Array) -> Array:
            gap = np.minimum(gap, (upper - lower) / 16) + 1e-12
            return np.clip(places, lower + gap, upper - gap)

        centre = off_walls(v.mean(axis=0)[None], np.full(2, 1e-6))
        spreads = self._table(centre, clocks)[:, DIFFUSIVITY:CROSS, 0]
        widths = np.sqrt(2 * length * mean(np.abs(spreads)))
        centre = off_walls(centre, widths / 4)
        # A coordinate with little noise of its own takes its width from the other, by the drift.
        around = off_walls(centre + np.vstack([np.zeros(2), np.diag(widths)]), widths / 4)
        table = self._table(around, clocks)
        drift, spreads = table[:, DRIFT:DIFFUSIVITY], np.abs(table[:, DIFFUSIVITY:CROSS])
        fed = length * mean(np.abs(drift - drift[..., :1]))[[0, 1], [2, 1]]
        fed += np.sqrt(2 * length * mean(spreads).max(axis=1))
        widths = np.where(widths > 1e-3 * fed, widths, fed) + 1e-100
        travel = np.cumsum(drift[..., 0] * weights[:, None], axis=0) * length / weights.sum()
        low = v.min(axis=0) + travel.min(axis=0, initial=0) - _REACH * widths
        high = v.max(axis=0) + travel.max(axis=0, initial=0) + _REACH * widths
        low, high = off_walls(low, widths / 4), off_walls(high, widths / 4)
        return np.vstack([centre, low + (high - low) * _SCATTER]), widths

    def _table(self, probes: Array, clocks: Array) -> Array:
        """The coefficients, by time, row and probe."""
        table = _table(self._handle, np.array(probes.T, order="C"), np.array(clocks))
        unusable = ~(np.abs(table) < 1e150)
        if unusable.any():
            # A probe that overflows all the time tells nothing of time, and whatever follows the
            # law there raises. One that does so only briefly could be stepped over.
            if (brief := unusable & ~unusable.all(axis=0)).any():
                raise AccuracyError(
                    f"The drift or the noise is not finite at t={clocks[brief.any((1, 2))][0]:g}, "
                    "at states that the process may reach. Check the formulas at that time, or "
                    "pass a time before it."
                )
            table[unusable] = 0.0
        return table

    def _resolved(self, probes: Array, units: Array, knots: Array) -> Array:
        """Halves the worst stretch until what the polynomials leave out cannot matter."""
        length = knots[-1] - knots[0]

        def judged(start: float, stop: float) -> tuple[float, float, float]:
            if stop - start < BRIEFEST * max(abs(start), abs(stop), length):
                return 0.0, start, stop
            table = self._table(probes, start + (stop - start) * _SHARES) / units
            table = table.reshape(_SHARES.size, -1)
            misfit = np.abs(table - _POLYNOMIALS @ (_POLYNOMIALS.T @ table)).max(axis=0)
            # A probe may lie where the drift is vast, and no path goes.
            misfit -= 1e-8 * np.abs(table).max(axis=0)
            return -max(misfit.max(), 0.0) * (stop - start) / length, start, stop

        heap = sorted(itertools.starmap(judged, itertools.pairwise(knots.tolist())))
        while -math.fsum(entry[0] for entry in heap) > _SHARE_OF_TOL * self._tol:
            if len(heap) > _MOST_STRETCHES + knots.size:
                raise AccuracyError(
                    f"The coefficients change too often between t={knots[0]:g} and "
                    f"t={knots[-1]:g} for one step to meet tol={self._tol:g}. Check the units of "
                    "time, or pass times that are closer together."
                )
            for _ in range(1 + len(heap) // 16):
                _, start, stop = heapq.heappop(heap)
                heapq.heappush(heap, judged(start, (start + stop) / 2))
                heapq.heappush(heap, judged((start + stop) / 2, stop))
        return np.unique([entry[1:] for entry in heap])

    def _kind(self, probes: Array, units: Array, knots: Array) -> int:
        """That of an earlier step that was cut alike and had like coefficients, or a new one."""

        def parts(knots: Array) -> tuple[Array, Array]:
            """Apart, so that a strong even drift cannot mask a change in the uneven part."""
            clocks = (knots[:-1, None] + np.diff(knots)[:, None] * _PHASES).ravel()
            table = self._table(probes, clocks) / units
            return table[..., :1], table - table[..., :1]

        pattern = np.round(np.log2(np.diff(knots) / (knots[-1] - knots[0]))).astype(np.int8)
        earlier, own = self._kinds.setdefault(pattern.tobytes(), []), parts(knots)
        allowed = [0.05 + 0.25 * np.abs(part).max(axis=0) for part in own]
        for index, other in enumerate(earlier):
            pairs = zip(own, parts(other.knots), allowed, strict=True)
            if all((np.abs(new - old) <= most).all() for new, old, most in pairs):
                earlier.insert(0, earlier.pop(index))
                return other.kind
        earlier[:] = [Stretches(knots, next(self._numbers)), *earlier[:_REMEMBERED]]
        return earlier[0].kind


@compiled
def _table(handle: ModelHandle, probes: Array, clocks: Array) -> Array:
    table = np.empty((clocks.size, CROSS + 1, probes.shape[1]))
    for i in range(clocks.size):
        rows = coefficients_at(handle, probes, clocks[i])
        for row in range(CROSS + 1):
            for j in range(probes.shape[1]):
                table[i, row, j] = rows[row, j]
    return table
