"""The transition matrices of the steps of a series, by scaling and squaring.

Steps of one length share one matrix. Steps of many lengths share the powers of one substep: a whole
number of substeps is a product of squarings, and the rest is interpolated in time, to order 12.
Where the model changes with time, a step is cut into pieces, and each is two exponentials of
blended coefficients: the commutator-free Magnus method of order 4 (Blanes and Moan, 2006).
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.hidden.banded import BandedMatrix, Slab
from fpgen.runtime.line.hidden.elements import Elements
from fpgen.runtime.line.hidden.evidence import HiddenPaths, PathsUnsolved
from fpgen.runtime.line.hidden.meshing import Resolution
from fpgen.runtime.line.hidden.substep import Rates, rates_at, substep
from fpgen.runtime.line.tables.densities import same_to_rounding

_FEWEST_SUBSTEPS = 16
"""Enough to damp the roughness of a point start, and to follow a step far into its tails."""
_SUBSTEPS_PER_ELEMENT = 6
"""For each element that the drift crosses in a step. A substep then spans about two e-folds."""
_WIDEST_RATIO = 256.0
"""Of the lengths that share a substep. Rounding errors grow with the number of substeps."""
_STENCIL = np.arange(12)
_STENCIL_SCALES = np.array([np.prod(np.delete(k - _STENCIL, k)) for k in _STENCIL], float)
_WORTH_ITS_OWN = 0.3
"""A length gets its own matrix once it carries this many vectors for each row of the matrix."""
_MOST_ENTRIES = 25_000_000
"""Of the matrices that are kept: 200 MB."""
_GAUSS, _GAUSS_WEIGHTS = np.array(np.polynomial.legendre.leggauss(6)) / 2
"""From the middle of a piece. The method needs only two points, but rates cost far less than
matrices, and more of them make its moments all but exact under a pulse or a season."""
_BLENDS = _GAUSS_WEIGHTS * (1 + np.outer([-4, 4], _GAUSS))
"""For each half of a piece, the rates' best straight line, a third of a piece from the middle."""
_LARGEST_CHANGE = 9.0
"""Next to a wall the process is so fast that a change of its drift looks far larger than it is."""
_PROBES = np.array([0.013, 0.29, 0.53, 0.77, 0.991])
"""Shares of a stretch at which its change is measured, to choose the first number of pieces."""


class Factor(NamedTuple):
    """The polynomial Σ weights[k] · matrix^k."""

    matrix: BandedMatrix
    weights: tuple[float, ...] = (0.0, 1.0)

    def applied(self, product: Callable[[Array], Array], vectors: Array) -> Array:
        if self.weights == (0.0, 1.0):
            return product(vectors)
        total = self.weights[0] * vectors
        for weight in self.weights[1:]:
            vectors = product(vectors)
            if weight:
                total += weight * vectors
        return total


class Steps:
    """Step k runs from `times[k]` to `times[k + 1]`. `vectors` are carried through each."""

    def __init__(
        self, paths: HiddenPaths, mesh: Elements, resolution: Resolution, vectors: int
    ) -> None:
        model, geometry, times = paths.model, paths.geometry, paths.times
        self.mesh, self._refinement, self._times = mesh, resolution, times
        self._rates = functools.partial(rates_at, model, geometry, mesh)
        if model.time_dependent:
            self._knots = np.union1d(paths.knots, mesh.knots)
            self._is_steady = model.variation.are_steady(self._knots)
        durations = same_to_rounding(np.diff(times), times)
        self._durations: list[float] = durations.tolist()
        lengths, uses = np.unique(durations[durations > 0], return_counts=True)
        own = uses * vectors >= _WORTH_ITS_OWN * mesh.size
        self._units = dict(zip(lengths.tolist(), lengths.tolist(), strict=True))
        """For each length, the shortest of those with which it shares a substep."""
        unit = 0.0
        for length in lengths[~own].tolist():
            unit = self._units[length] = unit if length <= _WIDEST_RATIO * unit else length
        self._steady = None if model.time_dependent else self._rates(float(times[0]))
        self._powers: dict[tuple[bytes, float], _Powers] = {}
        self._latest: tuple[int, list[Factor]] = -1, []
        self._repeated: tuple[float, list[Factor]] = 0.0, []

    def forward(self, step: int, laws: Array) -> Array:
        for factor in self._factors(step, 1):
            laws = factor.applied(factor.matrix.forward, laws)
        return laws

    def backward(self, step: int, functions: Array) -> Array:
        for factor in self._factors(step, -1):
            functions = factor.applied(factor.matrix.backward, functions)
        return functions

    def rows(self, step: int, first: int, last: int) -> Slab:
        """Of the step's matrix."""
        if self._latest[0] != step:
            self._latest = step, list(self._factors(step, 1))
        factors = self._latest[1]
        if len(factors) == 1 and factors[0].weights == (0.0, 1.0):
            return factors[0].matrix.rows(first, last)
        slab = Slab(first, np.eye(last - first))
        for factor in factors:
            if factor.weights == (0.0, 1.0):
                slab = factor.matrix.after(slab)
            else:
                wide = np.zeros((last - first, self.mesh.size))
                wide[:, slab.columns] = slab.block
                slab = Slab(0, factor.applied(factor.matrix.forward, wide))
        return slab.trimmed(self._refinement.floor)

    def rates_after(self, step: int) -> Rates:
        """Just before the step ends, and so before any jump at that time."""
        begin, end = self._times[step : step + 2]
        return self._steady or self._rates(end - 1e-9 * (end - begin))

    def _factors(self, step: int, direction: int) -> Iterable[Factor]:
        duration = self._durations[step]
        if duration == 0:
            return ()
        if self._steady is not None:
            if self._repeated[0] != duration:
                self._repeated = duration, self._constant(self._steady, b"", duration)
            return self._repeated[1]
        return self._by_epoch(step, direction)

    def _by_epoch(self, step: int, direction: int) -> Iterator[Factor]:
        duration, (begin, end) = self._durations[step], self._times[step : step + 2]
        knots = [begin, *self._knots[(self._knots > begin) & (self._knots < end)], end]
        for lo, hi in list(itertools.pairwise(knots))[::direction]:
            if self._is_steady[np.searchsorted(self._knots, lo, "right") - 1]:
                rates = self._rates((lo + hi) / 2)
                key = b"".join(field.tobytes() for field in rates)
                yield from self._constant(rates, key, duration if len(knots) == 2 else hi - lo)
            else:
                yield from self._changing(lo, hi, direction)

    def _constant(self, rates: Rates, key: bytes, duration: float) -> list[Factor]:
        unit = self._units.get(duration, duration)
        if (key, unit) not in self._powers:
            while sum(powers.entries for powers in self._powers.values()) > _MOST_ENTRIES / 2:
                self._powers.popitem()
            count = self._substeps(rates, unit)
            first = substep(self.mesh, rates, unit / count, self._refinement.floor)
            self._powers[key, unit] = _Powers(first, count)
        return self._powers[key, unit].factors(duration / unit)

    def _changing(self, begin: float, end: float, direction: int) -> Iterator[Factor]:
        probed = [self._rates(clock) for clock in begin + (end - begin) * _PROBES]
        pieces, count = self._pieces(probed, end - begin), self._substeps(probed[2], end - begin)
        length, repeats = (end - begin) / pieces, math.ceil(count / (2 * pieces))
        for piece in range(pieces)[::direction]:
            rates = map(self._rates, begin + length * (piece + 0.5 + _GAUSS))
            fields = list(map(np.array, zip(*rates, strict=True)))
            for weights in _BLENDS[::direction]:
                blend = Rates(*(np.tensordot(weights, field, 1) for field in fields))
                matrix = substep(self.mesh, blend, length / (2 * repeats), self._refinement.floor)
                yield from [Factor(matrix)] * repeats

    def _pieces(self, probed: list[Rates], duration: float) -> int:
        """From how far the noise changes, and the drift in standard deviations of the step."""
        a, drift = np.array([rates[:2] for rates in probed]).swapaxes(0, 1)
        speeds = np.abs(np.diff(drift, axis=0)) * np.sqrt(duration / (2 * a[1:]))
        change = np.median((np.abs(np.diff(np.log(a), axis=0)) + speeds).sum(axis=0))
        wanted = self._refinement.pieces * math.sqrt(min(change, _LARGEST_CHANGE))
        return max(math.ceil(wanted), self._refinement.doubling)

    def _substeps(self, rates: Rates, duration: float) -> int:
        """A power of two. The median passes over the few fast elements next to a wall."""
        speeds = np.abs(rates.drift).mean(axis=1) / (2 * self.mesh.halves[:, 0])
        crossed = min(self.mesh.count, float(np.median(speeds)) * duration)
        wanted = _FEWEST_SUBSTEPS + _SUBSTEPS_PER_ELEMENT * crossed
        return self._refinement.doubling << round(math.log2(wanted))


class _Powers:
    """The squarings of a substep, of which `count` make one unit of time."""

    def __init__(self, first: BandedMatrix, count: int) -> None:
        self._squarings, self._count, self.entries = [first], count, first.entries

    def factors(self, units: float) -> list[Factor]:
        substeps, factors = units * self._count, []
        whole = math.floor(substeps)
        if whole != substeps:
            whole -= _STENCIL.size // 2 - 1
            gaps = substeps - whole - _STENCIL
            weights = gaps.prod() / (gaps * _STENCIL_SCALES)
            factors.append(Factor(self._squarings[0], tuple(weights.tolist())))
        while len(self._squarings) < whole.bit_length():
            self._squarings.append(self._squarings[-1].squared())
            self.entries += self._squarings[-1].entries
            if self.entries > _MOST_ENTRIES:
                raise PathsUnsolved("its transition matrices would be too large")
        return factors + [Factor(each) for k, each in enumerate(self._squarings) if whole >> k & 1]
