"""How many substeps a step needs, from a pilot run at two substep lengths with the same noise.

At first order, the difference of the two joint cdfs is the error of the finer. It is measured with
few substeps, where it is large enough to see, and two standard errors are added. The count that
meets the tolerance follows from the order.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.threads import run_blocks, stop_if_abandoned
from fpgen.runtime.plane.model.handle import ModelHandle
from fpgen.runtime.plane.paths.substeps import PathWalls, take_substeps

MOST_SUBSTEPS = 2**17
"""A step that needs more is quicker to draw from solved laws."""

_PATHS_IN_A_BLOCK, _SUBSTEPS_IN_A_CALL = 1024, 64
"""Their noise stays in the cache, and Python can act on Ctrl-C between calls."""
_FEWEST_PATHS, _MOST_PATHS = 2**12, 2**17
"""Of a pilot. It takes more while its own noise is larger than the error that it measures."""
_SAFETY = 0.7
"""The error is aimed at this share of `tol`, for the terms of higher order."""
_SETTLED, _CLOSE = 0.03, 0.1
"""The order is believed once the cdfs differ by less than the first, and half of the pairs of paths
end within the second, in ranks. Until then, two runs may agree by missing the same thing."""
_PILOT_SHARE = 0.3
"""A sharper pilot is run if it costs less than this share of the work that it could save."""
_WORK_OF_A_CDF = 4
"""In substeps of one path."""
_SCOUTS, _LEGS = 512, 16
"""So many paths, seen at so many times, go about three standard deviations to each side."""
_BEYOND_THE_SCOUTS = 1.6
"""Five standard deviations hold all but a millionth of the paths."""
_LEVELS, _BATCHES = 16, 32
"""The cdfs are compared at so many ranks on each axis, and so many batches give the noise."""


class Substepper(NamedTuple):
    handle: ModelHandle
    walls: PathWalls
    knots: Array
    """The two ends of the step, and the times between at which every substep must end."""

    def advance(self, v: Array, since: Array, count: int, generator: np.random.Generator) -> Array:
        """For rows of v, each of which starts at its own time."""
        return self._run(v, since, count, generator, (1,))[0]

    def substeps_needed(
        self, start: Array, tol: float, order: float, fewest: int, paths: float, most: float
    ) -> float:
        """Infinite if more than `most`. `paths` is how many steps the answer will serve."""
        count, size = fewest + fewest % 2, _FEWEST_PATHS
        while count <= most:
            # The pilot has its own noise, so the choice does not depend on the draws it serves.
            v, since = np.tile(start, (size, 1)), np.full(size, self.knots[0])
            ends = self._run(v, since, count, np.random.default_rng(count), (1, 2))
            gap = noise = apart = math.inf
            if np.isfinite(ends).all():
                gap, noise, apart = self._difference(ends)
            if not (gap < _SETTLED and apart < _CLOSE):
                count *= 4
                continue
            error = (gap + noise) / (2**order - 1)
            needed = count * max(error / (_SAFETY * tol), 1.0) ** (1 / order)
            is_noisy = noise > gap and size < _MOST_PATHS and count >= 8
            sharper = (count, 4 * size) if is_noisy else (4 * count, size)
            work = sharper[1] * (1.5 * sharper[0] + _WORK_OF_A_CDF)
            # Beyond `most`, what is at stake is the solving of laws, however few the paths are.
            at_stake = paths * needed if needed <= most else max(paths, _FEWEST_PATHS) * most
            if needed <= 2 * sharper[0] or work >= _PILOT_SHARE * at_stake:
                return needed if needed <= most else math.inf
            count, size = sharper
        return math.inf

    def region(self, start: Array, fewest: int) -> Array:
        """For each coordinate, the least and greatest v that paths from a start come near."""
        v, generator = np.tile(start, (_SCOUTS, 1)), np.random.default_rng(0)
        legs, visited = np.linspace(self.knots[0], self.knots[-1], _LEGS + 1), [v]
        for begin, end in itertools.pairwise(legs):
            inner = self.knots[(self.knots > begin) & (self.knots < end)]
            leg = self._replace(knots=np.array([begin, *inner, end]))
            v = leg.advance(v, np.full(len(v), begin), max(fewest, _LEGS), generator)
            visited.append(v := v[np.isfinite(v).all(axis=1)])
        lowest, median, highest = np.quantile(np.concatenate(visited), [0, 0.5, 1], axis=0)
        return (median + _BEYOND_THE_SCOUTS * (np.array([lowest, highest]) - median)).T

    def _run(
        self,
        v: Array,
        since: Array,
        count: int,
        generator: np.random.Generator,
        parts: tuple[int, ...],
    ) -> Array:
        """The ends for each of `parts`, from the same noise."""
        blocks, calls = -(-len(v) // _PATHS_IN_A_BLOCK), self._calls(count)
        seeds, ends = generator.integers(2**63, size=blocks), np.empty((len(parts), *v.shape))
        order = np.argsort(since, kind="stable")  # so that a block of late paths skips early calls

        def run(block: int) -> None:
            rows = order[block * _PATHS_IN_A_BLOCK : (block + 1) * _PATHS_IN_A_BLOCK]
            own, begin = np.random.default_rng(seeds[block]), since[rows]
            places = np.array([v[rows].T] * len(parts), order="C")
            for clocks in (clocks for clocks in calls if clocks[-1] > begin[0]):
                stop_if_abandoned()
                normals = own.standard_normal((clocks.size - 1, 2, rows.size))
                shared = begin, clocks, normals, own.integers(2**64, dtype=np.uint64)
                for moving, each in zip(places, parts, strict=True):
                    take_substeps(self.handle, self.walls, moving, *shared, each)
            ends[:, rows] = places.transpose(0, 2, 1)

        run_blocks(run, blocks)
        return ends

    def _calls(self, count: int) -> list[Array]:
        """The clocks of each, with an even number of substeps and no knot inside.

        Knots crowd where the coefficients change fast, so a short stretch gets its share too.
        """
        calls, knots = [], self.knots
        for start, stop in itertools.pairwise(knots):
            share = max((stop - start) / (knots[-1] - knots[0]), 1 / (knots.size - 1))
            substeps = 2 * math.ceil(count / 2 * share - 1e-9)
            clocks = np.linspace(start, stop, substeps + 1)
            size = _SUBSTEPS_IN_A_CALL
            calls += [clocks[k : k + size + 1] for k in range(0, substeps, size)]
        return calls

    def _difference(self, ends: Array) -> tuple[float, float, float]:
        """The largest difference of two samples' joint cdfs, with each threshold a little blurred,
        what two standard errors add to it, and the median distance of a pair in ranks."""
        shares, places, apart, size = np.linspace(0, 1, 33), [], 0.0, _LEVELS + 5
        for v, (lower, upper) in zip(ends.transpose(2, 0, 1), self.walls, strict=True):
            ranks = np.interp(v, np.quantile(v[0, :_FEWEST_PATHS], shares), shares)
            apart = max(apart, float(np.median(np.abs(ranks[0] - ranks[1])[:_FEWEST_PATHS])))
            # Each wall has a cell of its own, beyond the ranks.
            places.append(1 + _LEVELS * ranks)
            places[-1][v == lower.place], places[-1][v == upper.place] = 0, size - 2
        cells, rests = np.divmod(places, 1.0)
        batch = np.arange(ends.shape[1]) % _BATCHES
        first = ((batch * size + cells[0]) * size + cells[1]).astype(np.intp)
        counts = np.zeros(_BATCHES * size * size)
        for i, j in itertools.product(range(2), repeat=2):
            weights = np.abs((1 - i - rests[0]) * (1 - j - rests[1])) * [[1.0], [-1.0]]
            counts += np.bincount(first.ravel() + i * size + j, weights.ravel(), counts.size)
        gaps = counts.reshape(-1, size, size).cumsum(1).cumsum(2) * (_BATCHES / ends.shape[1])
        mean = np.abs(gaps.mean(axis=0))
        bound = mean + 2 * gaps.std(axis=0, ddof=1) / math.sqrt(_BATCHES)
        return float(mean.max()), float(bound.max() - mean.max()), apart
