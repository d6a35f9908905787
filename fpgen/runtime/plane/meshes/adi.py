"""Time steps on a fixed pair of meshes: implicit Euler in alternating directions, extrapolated.

Douglas's form would be more accurate, but once extrapolated it is unstable under a strong drift.
"""

import functools
import math
from typing import NamedTuple, NoReturn

import numpy as np
from scipy import sparse

from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.base.callbacks import call
from fpgen.runtime.base.jit import bare, compiled, internal
from fpgen.runtime.base.threads import run_solves
from fpgen.runtime.plane.algebra import transposed
from fpgen.runtime.plane.meshes.elements import Layout
from fpgen.runtime.plane.meshes.mesh import Meshes
from fpgen.runtime.plane.meshes.operators import Operator, Setting, build_operator, operator_at
from fpgen.runtime.plane.model.handle import addresses
from fpgen.runtime.plane.model.problem import PlaneProblem

ORDER = 6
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
        self._setting = Setting(problem.handle, problem.shear, layouts, (first, second), then)
        self._last: tuple[float, Operator] | None = None

    def operator(self, clock: float) -> Operator:
        if self._last is None or not (self._steady or self._last[0] == clock):
            self._last = clock, build_operator(self._setting, float(clock))
            if math.isnan(self._last[1][2][0][0]):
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
            (shared.size + 1) * width * (count if self._steady else 1)
            for (shared, _, _), (count, width) in zip(operator[0], tiles, strict=True)
        )
        memory, times = workshop.rows(4, size), (float(clock), float(length), float(latest))
        kernels = addresses(self.problem.model.kernels)[1:]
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
        return _pace(self._setting.meshes, self.operator(clock), masses)

    def matrix(self, clock: float) -> sparse.csc_array:
        """The matrix that takes the flattened masses to their time derivative."""
        index = np.arange(self.meshes[0].size * self.meshes[1].size)
        grid = index.reshape(self.meshes[0].size, -1)

        def along(k: int, shared: Array, carried: Array, velocity: Array) -> sparse.coo_array:
            nodes = (grid.T if k else grid)[self.meshes[k].members]
            velocity = velocity.reshape(nodes.shape)[:, None]
            entries = shared[..., None] + carried[..., None] * velocity
            rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None])
            places = rows.ravel(), columns.ravel()
            return sparse.coo_array((entries.ravel(), places), shape=(index.size,) * 2)

        (first, second), covariance, _ = self.operator(clock)
        total = along(0, *first) + along(1, *second)
        if covariance.size:
            outer = along(0, 0 * first[0], first[1], np.ones_like(first[2]))
            total = total + outer @ along(1, 0 * second[0], second[1], covariance)
        return sparse.csc_array(total)

    def mixed_rate(self, masses: Array, clock: float) -> Array:
        """The part of the masses' time derivative that is due to correlated noises."""
        operator, rate = self.operator(clock), np.zeros_like(masses)
        _mixed_rate(addresses(self.problem.model.kernels)[1], operator, masses, rate)
        return rate

    def _refuse(self, clock: float) -> NoReturn:
        elapsed, glide = clock - self._setting.clock, self._setting.glide
        self.problem.motion(
            [self.meshes[k].probes.ravel() + glide[k] * elapsed for k in (0, 1)], clock
        )
        raise self.problem.failure(f"its coefficients overflow at t={clock:.6g}")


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


@internal
def _add_mixed(apply: int, operator: Operator, part: float, values: Array, total: Array) -> None:
    (first, second), covariance, _ = operator
    degree, (rows, columns) = first[0].shape[1] - 1, values.shape
    once, twice, parts = np.empty((columns, rows)), np.empty(values.shape), np.empty(first[2].shape)
    for i in range(len(parts)):
        for j in range(columns):
            parts[i, j] = part
    inner = np.zeros(second[0].shape), second[1], covariance, transposed(values), once
    call(apply, (len(second[0]), degree, rows) + inner)
    outer = np.zeros(first[0].shape), first[1], parts, transposed(once), twice
    call(apply, (len(first[0]), degree, columns) + outer)
    for i in range(rows):
        for j in range(columns):
            total[i, j] += twice[i, j]


@compiled
def _mixed_rate(apply: int, operator: Operator, masses: Array, rate: Array) -> None:
    if operator[1].size:
        _add_mixed(apply, operator, 1.0, masses, rate)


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
    apply, assemble, factor, solve = kernels
    clock, length, latest = times
    operator, built = last, latest
    turned = np.empty((masses.shape[1], masses.shape[0]))
    for row in range(len(plan)):
        count, number = plan[row, 0], plan[row, 1]
        part, now = length / count, min(clock + number / count * length, latest)
        if not is_steady and now != built:
            operator, built = last if now == latest else operator_at(setting, now), now
            if math.isnan(operator[2][0][0]):
                return now
        values = results[count - 1]
        if number == 1:
            _cut_out(masses, 0, values)
        if operator[1].size:
            _add_mixed(apply, operator, part, values, values)
        for k in range(2):
            (shared, carried, velocity), width = operator[0][k], tiles[k][1]
            source, target = (turned, values) if k else (values, turned)
            sizes = len(shared), shared.shape[1] - 1, width
            tile, speeds = np.empty((len(source), width)), np.empty((len(velocity), width))
            for n in range(tiles[k][0]):
                own = factors[k, n * (shared.size + 1) * width if is_steady else 0 :]
                if number == 1 or not is_steady:
                    _cut_out(velocity, n * width, speeds)
                    call(assemble, sizes + (shared, carried, speeds, part, own))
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


@compiled
def _pace(meshes: tuple[Layout, Layout], operator: Operator, masses: Array) -> Array:
    pace = np.empty((3, 2))
    for k in range(2):
        mesh, velocity, diffusivity = meshes[k], operator[0][k][2], operator[2][k]
        count, size = mesh.shares.shape
        total = speed = rate = mean = square = 0.0
        for probe in range(count * size):
            node = probe - probe // size
            mass, flux = 1e-300, 0.0
            for line in range(masses.shape[1 - k] if mesh.live[node] else 0):
                own = abs(masses[line, node] if k else masses[node, line])
                mass += own
                flux += own * velocity[probe, line]
            share, place = (
                mesh.shares[probe // size, probe % size],
                mesh.nodes[node] - mesh.edges[0],
            )
            total += share * mass
            speed += share * flux
            rate += share * mass * diffusivity[probe]
            mean += share * mass * place
            square += share * mass * place * place
        variance = max(square / total - (mean / total) ** 2, 1e-14 * square / total)
        pace[0, k], pace[1, k] = speed / total, math.sqrt(variance)
        pace[2, k] = variance * total / (2 * rate)
    return pace
