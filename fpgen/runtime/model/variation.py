"""Where a model's coefficients change, in time and in the state. Every scheme asks here.

A scheme controls its error from the values that it samples, so it is blind to a pulse, a cycle or
a bump that falls between them. A second solve with other samples only moves the blind spot. The
answers here come from the formulas, by interval arithmetic, and hold for every point.

A *lattice* is a grid of cells, as `[input, *axes]`: the inputs of `coefficient_tape.py` at each of
its nodes. It has an axis for each coordinate, and last one for the time. Its nodes may move from
one time to the next.
"""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.model.boxes import WatchedTape, missed_in_boxes, output_bounds
from fpgen.runtime.model.structure import structure_of
from fpgen.runtime.model.switches import Switches, jittered, jump_times
from fpgen.runtime.model.tape import pruned, record

MISSED_SHARE = 0.01
"""Of a scheme's tolerance, for what one cell may hide. A feature's foot lies in few cells."""
SWEEP, SWEPT_SHARE = 1.5, 0.1
"""The box that a cell sweeps over in one step counts as having this many times the cell's samples,
and may hide this share. So a cell that is just resolved can still move."""
BRIEFEST = 1e-13
"""As a share of the clock time. Floats cannot follow a briefer event, so it is not looked for."""

_SAMPLES_OF_A_STRETCH = 8
"""Every scheme takes at least about this many, in the course of its own error control."""
_NEGLIGIBLE = 1e-12
"""Of a forcing's mean size: below the tightest tolerance, and above its rounding."""
_RIVAL = 0.5
"""Of the least size of a coefficient in a cell. A smaller feature cannot change its sign."""
_MOST_HALVINGS = 45
"""Beyond them, the nodes of a cell would round onto each other."""
_MOST_CELLS = 2**20
"""Their bounds take about a second, and no scheme could take so many steps or elements."""


class Extremes(NamedTuple):
    """Times at which the forcings are about at their least and at their greatest."""

    clocks: Array
    durations: Array
    """For each, a measure of how long in all its forcing stays near that value."""


class Variation:
    def __init__(
        self, formula: Callable[..., Sequence[Any]], box: Array, switches: Switches
    ) -> None:
        """`formula` is as `coefficients_of_kernel`, and `switches` are those in time."""
        tape = pruned(record(formula, 3 * len(box) + 1))
        watched, self._watched_axes, forcings = structure_of(tape, box)
        self.coefficients = WatchedTape(tape, watched, not self._watched_axes.any())
        self._forcings = self.coefficients._replace(tape=tape._replace(outputs=forcings))
        self._switches = switches

    @property
    def has_state_features(self) -> bool:
        """If not, every cell that is short enough in time is resolved, however wide it is."""
        return bool(self._watched_axes[:-1].any())

    @functools.cached_property
    def dominant(self) -> "Variation":
        """One that notices only the features which rival the rest of their coefficient.

        It serves a search far from the law, where a small ripple may go on for ever.
        """
        other = copy.copy(self)
        other.coefficients = self.coefficients._replace(negligible=_RIVAL)
        return other

    def jumps(self, t0: float, t1: float) -> Array:
        """The times strictly between these at which the coefficients have a kink or a jump."""
        if not self._switches(np.array([t0, t1])):
            return np.empty(0)
        return jump_times(self._switches, t0, t1, self._sample_times(t0, t1).ravel())

    def stretches(self, knots: Array) -> Array:
        """These times, and enough between them that no forcing hides a pulse or a cycle."""
        if not self._watched_axes[-1]:
            return knots
        found, begins, ends = [knots], knots[:-1], knots[1:]
        span, briefest = knots[-1] - knots[0], BRIEFEST * np.abs(knots).max()
        sizes, count = np.zeros((self._forcings.tape.outputs.size, 1)), knots.size
        while begins.size:
            lo, hi, unseen = self._bounds(begins, ends)
            with np.errstate(all="ignore"):
                least = np.nan_to_num(np.maximum(np.maximum(lo, -hi), 0.0), posinf=0.0)
                sizes = np.maximum(sizes, least @ (ends - begins)[:, None] / span)
            rough = (unseen > _NEGLIGIBLE * sizes).any(axis=0) & (ends - begins > briefest)
            found.append(middles := (begins[rough] + ends[rough]) / 2)
            if (count := count + middles.size) > _MOST_CELLS + knots.size:
                raise AccuracyError(
                    f"The coefficients change too often between t={knots[0]:g} and "
                    f"t={knots[-1]:g} to be followed. Check the units of time, or pass a shorter "
                    "stretch of it."
                )
            begins, ends = np.append(begins[rough], middles), np.append(middles, ends[rough])
        return np.unique(np.concatenate(found))

    def are_steady(self, knots: Array) -> Mask:
        """For each stretch between these times, whether the coefficients are provably constant."""
        lo, hi, _ = self._bounds(knots[:-1], knots[1:])
        return np.asarray((lo == hi).all(axis=0))

    def extremes(self, t0: float, t1: float) -> Extremes:
        """For a scheme that sizes or classifies something from the coefficients at a few times."""
        if not self._watched_axes[-1]:
            return Extremes(np.empty(0), np.empty(0))
        clocks = self._sample_times(t0, t1).ravel()
        lengths = np.diff(np.concatenate([[t0], (clocks[1:] + clocks[:-1]) / 2, [t1]]))
        values = self._bounds(clocks, clocks)[0]
        values = values[np.isfinite(values).all(axis=1)]
        values = values[np.ptp(values, axis=1) > 0]
        heights = (values - values.min(axis=1)[:, None]) / np.ptp(values, axis=1)[:, None]
        closeness = np.vstack([heights, 1 - heights])
        return Extremes(clocks[closeness.argmax(axis=1)], closeness @ lengths)

    def missed(self, lattice: Array, samples: float) -> Array:
        """For each cell, a bound on what so many samples to an axis can miss of a log density."""
        shape = [nodes - 1 for nodes in lattice.shape[1:]]
        if self.coefficients.is_plain:
            return np.zeros(shape)
        return missed_in_boxes(self.coefficients, _corners(lattice), float(samples)).reshape(shape)

    def too_long(self, lattice: Array, samples: float, tol: float) -> list[Mask]:
        """For each axis, the intervals that must be shortened for the cells to hide nothing."""
        rough = self.missed(lattice, samples) > MISSED_SHARE * tol
        blamed = np.zeros((rough.ndim, *rough.shape), bool)
        if rough.any():
            corners = _corners(lattice)[..., rough.ravel()]
            for axis in range(rough.ndim):
                # An axis is to blame if even a cell's edge along it hides something.
                edge = np.ascontiguousarray(corners[:, [0, 1 << (rough.ndim - 1 - axis)]])
                unseen = output_bounds(self.coefficients, edge, float(samples))[-1]
                blamed[axis][rough] = (unseen > 0).any(axis=0)
            # A feature that touches no edge needs them all, but for a time that does not pass.
            has_length = np.append(np.ones(rough.ndim - 1, bool), np.ptp(lattice[-1]) > 0)
            blamed[has_length] |= rough & ~blamed.any(axis=0)
        return [
            np.moveaxis(each, axis, 0).reshape(rough.shape[axis], -1).any(axis=1)
            for axis, each in enumerate(blamed)
        ]

    def refined(
        self, lines: list[Array], lattice_on: Callable[..., Array], samples: float, tol: float
    ) -> list[Array] | None:
        """The lines of `lattice_on(*lines)`, halved until it hides nothing, if it can be done."""
        for _ in range(_MOST_HALVINGS):
            if math.prod(line.size for line in lines) > _MOST_CELLS:
                break
            halved = self.too_long(lattice_on(*lines), samples, tol)
            if not any(intervals.any() for intervals in halved):
                return lines
            lines = list(map(_halved, lines, halved))
        return None

    def _sample_times(self, t0: float, t1: float) -> Array:
        """A row for each stretch. Whatever a forcing does shows at some of them."""
        knots = self.stretches(np.array([t0, t1]))
        return knots[:-1, None] + np.diff(knots)[:, None] * jittered(2 * _SAMPLES_OF_A_STRETCH)

    def _bounds(self, begins: Array, ends: Array) -> Array:
        """The `output_bounds` of the forcings."""
        corners = np.zeros((self._forcings.tape.inputs, 2, begins.size))
        corners[-1] = begins, ends
        return output_bounds(self._forcings, corners, float(_SAMPLES_OF_A_STRETCH))


def lattice_of(places: Array, clocks: ArrayLike) -> Array:
    """One that stands still, from `[input, *axes]` of all the inputs but the time."""
    lattice = np.empty((len(places) + 1, *places.shape[1:], np.size(clocks)))
    lattice[:-1], lattice[-1] = places[..., None], clocks
    return lattice


def _halved(line: Array, which: Mask) -> Array:
    return np.insert(line, np.flatnonzero(which) + 1, (line[1:] + line[:-1])[which] / 2)


def _corners(lattice: Array) -> Array:
    """`[input, corner, cell]`. The bits of a corner's index say at which end of each axis it is."""
    ends = itertools.product((slice(-1), slice(1, None)), repeat=lattice.ndim - 1)
    return np.stack([lattice[:, *end].reshape(len(lattice), -1) for end in ends], axis=1)
