"""Time steps on a fixed pair of meshes: implicit Euler in alternating directions, extrapolated.

    m ← (1 − hA₂)⁻¹ (1 − hA₁)⁻¹ (1 + hA₁₂) m

This is Yanenko's splitting, with the mixed derivative A₁₂ taken explicitly. It is run with 1 to 6
substeps, and extrapolated to sixth order (Hairer and Wanner, Solving Ordinary Differential
Equations II, IV.9). Douglas's form would be more accurate, but once extrapolated it is unstable
under a strong drift.
"""

import functools
import math
from typing import NamedTuple, NoReturn

import numpy as np
from scipy import sparse

from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.base.callbacks import call
from fpgen.runtime.base.jit import bare, compiled
from fpgen.runtime.base.threads import run_solves
from fpgen.runtime.plane.meshes.mesh import Meshes
from fpgen.runtime.plane.meshes.operators import (
    Lines,
    Operator,
    Setting,
    add_mixed,
    blocks_of,
    build_operator,
    operator_at,
    pace_of,
)
from fpgen.runtime.plane.model.problem import PlaneProblem

ORDER = 6
"""A step is taken in 1 to this many parts, and extrapolated. Each order costs more than the
last."""
# The numbers of substeps, in two halves of about equal work that share the most times.
_HALVES = (1, 4, 5), (2, 3, 6)
# Fewer lines at once leave the kernels' loops too short, and more overflow the nearest cache.
_MOST_LINES = 100


class Glide(NamedTuple):
    """The meshes move at a constant velocity, from where they lie at `clock`."""

    velocity: Array
    clock: float


class Workshop:
    """The memory that all the steps of one march use."""

    def __init__(self) -> None:
        self._memory = np.empty(0)

    def rows(self, count: int, size: int) -> Array:
        """Fresh pages cost as much as the work in them, so they are kept. Rows are aligned."""
        size += -size % 8
        if self._memory.size < count * size:
            memory = np.empty(3 * count * size // 2 + 8)
            self._memory = memory[-memory.ctypes.data // 8 % 8 :]
        return self._memory[: count * size].reshape(count, size)


class Stepper:
    def __init__(self, problem: PlaneProblem, meshes: Meshes, glide: Glide | None = None) -> None:
        self.problem, self.meshes = problem, meshes
        self._steady = glide is None and not problem.model.time_dependent
        first, second = glide.velocity.tolist() if glide else (0.0, 0.0)
        layouts, then = (meshes[0].layout, meshes[1].layout), float(glide.clock if glide else 0.0)
        self._setting = Setting(problem.handle, layouts, (first, second), then)
        self._last: tuple[float, Operator] | None = None

    def operator(self, clock: float) -> Operator:
        if self._last is None or not (self._steady or self._last[0] == clock):
            self._last = clock, build_operator(self._setting, float(clock))
            if not self._last[1].is_usable:
                self._refuse(clock)
        return self._last[1]

    def step(
        self, masses: Array, clock: float, length: float, workshop: Workshop
    ) -> tuple[Array, Array]:
        """The masses after a step, and the error of the result of one order less."""
        # A step may end on a jump in time, and must see the coefficients from before it.
        latest = clock + length - 4 * math.ulp(clock + length)
        operator, results = self.operator(latest), np.empty((ORDER, *masses.shape))
        tiles = _tiles(masses.shape[1]), _tiles(masses.shape[0])
        # A steady operator's factors are kept for every tile. Any other's serve only once.
        size = max(
            (lines.advection.size + 1) * width * (count if self._steady else 1)
            for lines, (count, width) in zip(operator.lines, tiles, strict=True)
        )
        memory, times = workshop.rows(4, size), (float(clock), float(length), float(latest))
        module = self.problem.model.kernels
        kernels = tuple(module[name].compile().address for name in ("factor_lines", "solve_lines"))
        shared = self._setting, kernels, operator, self._steady, tiles, times, masses
        plans = _plans(self._steady)

        def run_half(k: int) -> float:
            return _substeps(*shared, plans[k], memory[2 * k : 2 * k + 2], results)

        for flawed in run_solves(run_half, range(2)):
            if not math.isnan(flawed):
                self._refuse(flawed)
        return _extrapolated(results)

    def pace(self, masses: Array, clock: float) -> Array:
        """By coordinate: the law's velocity, its width, and the time that noise takes to cross."""
        return pace_of(self._setting.meshes, self.operator(clock), masses)

    def matrix(self, clock: float) -> sparse.csc_array:
        """The matrix that takes the flattened masses to their time derivative."""
        index = np.arange(self.meshes[0].size * self.meshes[1].size)
        grid = index.reshape(self.meshes[0].size, -1)

        def along(k: int, blocks: Array) -> sparse.coo_array:
            nodes = (grid.T if k else grid)[self.meshes[k].members]
            rows, columns, entries = np.broadcast_arrays(nodes[:, :, None], nodes[:, None], blocks)
            places = rows.ravel(), columns.ravel()
            return sparse.coo_array((entries.ravel(), places), shape=(index.size,) * 2)

        lines, cross, _ = self.operator(clock)
        total = along(0, blocks_of(lines[0])) + along(1, blocks_of(lines[1]))
        if cross.size:
            first, second = (along(k, lines[k].advection[..., None]) for k in range(2))
            total = total + first @ second @ sparse.diags_array(2 * cross.ravel())
        return sparse.csc_array(total)

    def _refuse(self, clock: float) -> NoReturn:
        elapsed, glide = clock - self._setting.clock, self._setting.glide
        first, second = (self.meshes[k].probes.ravel() + glide[k] * elapsed for k in (0, 1))
        self.problem.on_grid((first, second), clock)
        raise self.problem.failure(
            f"its coefficients overflow at t={clock:.6g}", remedy="Pass an earlier time."
        )


@functools.cache
def _plans(is_steady: bool) -> list[Indices]:
    """For each half, rows of a number of substeps and of which one to take.

    A steady operator is factored once for each number. Any other is built once for each time.
    """
    plans = [[(count, k) for count in half for k in range(1, count + 1)] for half in _HALVES]
    return [np.array(sorted(p, key=lambda r: r[0] if is_steady else r[1] / r[0])) for p in plans]


def _tiles(lines: int) -> tuple[int, int]:
    """Into how many tiles the lines are cut, and their width, in whole vectors."""
    count = -(-lines // _MOST_LINES)
    return count, -(-lines // (4 * count)) * 4


@bare
def _cut_out(source: Array, start: int, tile: Array) -> None:
    for i in range(len(source)):
        row, into = source[i, start:], tile[i]
        for j in range(min(row.size, into.size)):
            into[j] = row[j]
        for j in range(row.size, into.size):
            into[j] = 0.0


@bare
def _turn_into(tile: Array, start: int, target: Array) -> None:
    """The tile's lines become rows of the target."""
    for j in range(min(tile.shape[1], len(target) - start)):
        row = target[start + j]
        for i in range(row.size):
            row[i] = tile[i, j]


@bare
def _assemble(lines: Lines, start: int, tile: Array, length: float, matrix: Array) -> None:
    """1 − length·A for a tile of lines, as the generated `factor_lines` takes it.

    In place of the diagonal stands each column's sum, which conservation of mass gives exactly.
    """
    (count, size, _), width = lines.advection.shape, tile.shape[2]
    drift, spread, weight = tile[0], tile[1], tile[2]
    _cut_out(lines.drift, start, drift)
    _cut_out(lines.diffusivity, start, spread)
    _cut_out(lines.weight, start, weight)
    for e in range(count):
        for row in range(size):
            for column in range(size):
                target = matrix[((e * size + row) * size + column) * width :]
                if row == column:
                    for k in range(width):
                        target[k] = 1.0 if row > 0 or e == 0 else 0.0
                    continue
                by_drift, b = -length * lines.advection[e, row, column], drift[e * size + column]
                by_spread, d = -length * lines.diffusion[e, row, column], spread[e * size + column]
                for k in range(width):
                    target[k] = by_drift * b[k] + by_spread * d[k]
                if lines.extra[e, row, column] != 0.0:
                    by_weight, own = -length * lines.extra[e, row, column], weight[e]
                    for k in range(width):
                        target[k] += by_weight * own[k]


@compiled
def _substeps(
    setting: Setting,
    kernels: tuple[int, ...],
    last: Operator,
    is_steady: bool,
    tiles: tuple[tuple[int, int], tuple[int, int]],
    times: tuple[float, float, float],
    masses: Array,
    plan: Indices,
    factors: Array,
    results: Array,
) -> float:
    """Fills in the results of some numbers of substeps. `last` is the operator at the step's end.

    Returns a time at which the coefficients could not be used, or else NaN.
    """
    factor, solve = kernels
    clock, length, latest = times
    operator, built = last, latest
    turned = np.empty((masses.shape[1], masses.shape[0]))
    for row in range(len(plan)):
        count, number = plan[row, 0], plan[row, 1]
        part, now = length / count, min(clock + number / count * length, latest)
        if not is_steady and now != built:
            operator, built = last if now == latest else operator_at(setting, now), now
            if not operator.is_usable:
                return now
        values = results[count - 1]
        if number == 1:
            _cut_out(masses, 0, values)
        if operator.cross.size:
            add_mixed(operator, part, values)
        for k in range(2):
            lines, width = operator.lines[k], tiles[k][1]
            source, target = (turned, values) if k else (values, turned)
            sizes = len(lines.advection), lines.advection.shape[1] - 1, width
            tile, spare = np.empty((len(source), width)), np.empty((3, len(lines.drift), width))
            for n in range(tiles[k][0]):
                own = factors[k, n * (lines.advection.size + 1) * width if is_steady else 0 :]
                if number == 1 or not is_steady:
                    _assemble(lines, n * width, spare, part, own)
                    call(factor, sizes + (own,))
                _cut_out(source, n * width, tile)
                call(solve, sizes + (own, tile))
                _turn_into(tile, n * width, target)
    return math.nan


def _weights(counts: range) -> list[float]:
    """Of the results of these numbers of substeps, in the value that they tend to."""
    return [math.prod(n / (n - other) for other in counts if other != n) for n in counts]


_WEIGHTS = np.array([_weights(range(1, ORDER + 1)), [0.0, *_weights(range(2, ORDER + 1))]])


@compiled
def _extrapolated(results: Array) -> tuple[Array, Array]:
    best, error = np.zeros(results[0].shape), np.zeros(results[0].shape)
    for i in range(len(best)):
        for n in range(ORDER - 1):
            for j in range(best.shape[1]):
                gap = results[n, i, j] - results[ORDER - 1, i, j]
                best[i, j] += _WEIGHTS[0, n] * gap
                error[i, j] += (_WEIGHTS[0, n] - _WEIGHTS[1, n]) * gap
        for j in range(best.shape[1]):
            best[i, j] += results[ORDER - 1, i, j]
    return best, error
