"""Laws solved on a grid of starts and durations, and log densities interpolated between them.

    log p(v | v0, t) = Σ_jk L_j(v0) L_k(log t) · g_jk(ξ) - log spread,    ξ = (v - centre) / spread

The L are Lagrange polynomials of degree 10, in barycentric form, and g_jk is a solved law's log
density in its own ξ. The centre and the log spread are interpolated in the same way.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import compiled, inlined
from fpgen.runtime.base.lane_math import exp, intervals_of, larger
from fpgen.runtime.base.lane_memory import FIELDS, load, new_table, read, records, store, write
from fpgen.runtime.base.lanes import LANES, Lanes, absolute, if_less, splat
from fpgen.runtime.line.basis import BARYCENTRIC, DEGREE, NODES, NODES_TO_MODES, SECOND_MODE, SIZE
from fpgen.runtime.line.interpolant import Interpolant
from fpgen.runtime.line.mapping import LINEAR
from fpgen.runtime.line.march.result import BULK_DEPTH
from fpgen.runtime.line.march.run import LineSolution
from fpgen.runtime.line.tables.starts import NARROW_SPREAD, centre_and_spread, frame_misfit

_LAW = np.dtype(
    [
        ("centre", float),
        ("spread", float),
        ("log_spread", float),
        ("start", float),
        ("first", int),  # its panels, among those of all the laws
        ("end", int),
        ("lowest", float),  # the range in which it is trusted
        ("highest", float),
        ("bulk_lowest", float),  # the range beyond which the tolerance is relative
        ("bulk_highest", float),
    ]
)
_ACROSS, _ALONG, _BY_START, _BY_DURATION, _SIZES = range(0, 5 * SIZE, SIZE)
"""Rows of the work table: the weights of the starts and of the durations, the value at each start
and at each duration, and the sizes of the highest modes."""
_MODES = 6
"""Three pairs, since symmetry can remove every other mode."""
_RECORDS = -(-(3 + SIZE) // FIELDS)
"""That hold one panel: three numbers for its position, and its powers."""
_TAIL_TO_POWERS = np.array([1.0, 1.0, 0.5])
"""From a value, a slope and a curvature."""
_FLAT_EDGES = np.array([-1.0, 1.0])

_RangedLaw = tuple[Interpolant, tuple[float, float, float, float]]
"""With the ends of its trusted range and of its bulk."""


class Patch(NamedTuple):
    """A start's law is read at centre + spread · ξ. Its two tails count as panels."""

    starts: Array
    log_durations: Array
    laws: NDArray[Any]
    """A _LAW for each start and duration."""
    lefts: Array
    """Each panel's left edge."""
    panels: Array
    """Records that hold each panel's origin, scale and offset of the position, and its powers."""
    misfit: tuple[float, float]
    """How far the interpolated centre, in spreads, and the log of the spread may be out."""


def frames_of(starts: Array, solutions: list[list[LineSolution]]) -> list[Array]:
    """Centres and spreads to try. Narrow laws are alike once aligned, and wide ones as they are."""
    fixed = np.tile([0.0, 1.0], (len(solutions), len(solutions[0]), 1))
    if fixed.size == 2:
        return [fixed]
    aligned = np.array(
        [[centre_and_spread(law.interpolant, law.cells) for law in row] for row in solutions]
    )
    aligned[..., 0] += starts[:, None]
    narrow = solutions[0][0].mapping.kind == LINEAR or aligned[..., 1].max() < NARROW_SPREAD
    return [aligned, fixed] if narrow and aligned[..., 1].min() > 0 else [fixed]


def density_patch(
    starts: Array, durations: Array, solutions: list[list[LineSolution]], frame: Array
) -> Patch:
    interpolants = [[(law.interpolant, law.trusted + law.bulk) for law in row] for row in solutions]
    return _stacked(starts, durations, interpolants, frame)


def atom_patch(
    starts: Array, durations: Array, solutions: list[list[LineSolution]], side: int, least: float
) -> Patch:
    """The log of an atom, as a constant log density. Atoms below `least` are not trusted."""

    def constant(atom: float) -> _RangedLaw:
        powers = np.eye(1, SIZE) * math.log(max(atom, least))
        reach = math.inf if atom > least else -math.inf
        bulk = math.inf if powers[0, 0] > -BULK_DEPTH else -math.inf
        tails = np.tile([powers[0, 0], 0.0, 0.0], (2, 1))
        return Interpolant(_FLAT_EDGES, powers, tails), (-reach, reach, -bulk, bulk)

    interpolants = [[constant(law.atoms[side]) for law in row] for row in solutions]
    return _stacked(
        starts, durations, interpolants, np.tile([0.0, 1.0], (starts.size, durations.size, 1))
    )


def _stacked(
    starts: Array,
    durations: Array,
    interpolants: list[list[_RangedLaw]],
    frame: Array,
) -> Patch:
    flat = [law for row in interpolants for law in row]
    ends = np.cumsum([len(interpolant.powers) + 2 for interpolant, _ in flat])
    laws = np.empty(len(flat), _LAW)
    laws["centre"], laws["spread"] = frame.reshape(-1, 2).T
    laws["log_spread"], laws["start"] = np.log(laws["spread"]), starts.repeat(durations.size)
    ranges = np.transpose([ranges for _, ranges in flat])
    laws["lowest"], laws["highest"], laws["bulk_lowest"], laws["bulk_highest"] = ranges
    laws["first"], laws["end"] = np.append(0, ends[:-1]), ends
    lefts, panels = np.full(ends[-1] + 1, -np.inf), np.zeros((ends[-1], _RECORDS * FIELDS))
    for ((edges, powers, tails), _), end in zip(flat, ends.tolist(), strict=True):
        own = panels[end - edges.size - 1 : end]
        lefts[end - edges.size : end] = edges
        own[1:-1, 0], own[1:-1, 1] = edges[:-1], 2 / (edges[1:] - edges[:-1])
        own[1:-1, 2], own[1:-1, 3 : 3 + SIZE] = -1.0, powers
        own[0, :2], own[-1, :2] = (edges[0], -1.0), (edges[-1], 1.0)
        own[0, 3:6], own[-1, 3:6] = tails * _TAIL_TO_POWERS
    shift, stretch = np.add(frame_misfit(frame), frame_misfit(frame.swapaxes(0, 1))).tolist()
    grid, fields = laws.reshape(starts.size, durations.size), panels.reshape(-1, FIELDS)
    return Patch(starts, np.log(durations), grid, lefts, fields, (shift, stretch))


def interpolate(
    patch: Patch, v0: Array, durations: Array, v1: Array
) -> tuple[Array, Array, NDArray[np.bool_], NDArray[np.bool_]]:
    """Log densities in v, their errors, whether every law was read where it is trusted, and
    whether every law was read in a tail."""
    count = v0.size
    rows = np.zeros((4, count + -count % LANES))
    rows[0, :count], rows[2, :count] = v0, v1
    if patch.log_durations.size > 1:
        rows[1, :count] = np.log(durations)
    _interpolate(patch, rows)
    return rows[0, :count], rows[1, :count], rows[2, :count] > 0, rows[3, :count] > 0


@compiled
def _interpolate(patch: Patch, rows: Array) -> None:
    """Rows of the start, the log duration and the end become those that `interpolate` returns."""
    work, count = new_table(LANES, _SIZES + _MODES), rows.shape[1]
    laws, starts, durations = patch.laws, patch.starts.size, patch.log_durations.size
    for block in range(0, count, LANES):
        _weights(patch.starts, read(rows, block), work, _ACROSS)
        _weights(patch.log_durations, read(rows, count + block), work, _ALONG)
        centre, log_spread = splat(0.0), splat(0.0)
        for k in range(durations):
            store(work, _BY_DURATION + k, 0, splat(0.0))
            for j in range(starts):
                weight = load(work, _ACROSS + j, 0) * load(work, _ALONG + k, 0)
                centre += weight * laws[j, k].centre
                log_spread += weight * laws[j, k].log_spread
        standard = (read(rows, 2 * count + block) - centre) * exp(0.0 - log_spread)
        total, trusted, in_tail = splat(0.0), splat(1.0), splat(1.0)
        for j in range(starts):
            across, by_start = load(work, _ACROSS + j, 0), splat(0.0)
            for k in range(durations):
                law = laws[j, k]
                v = law.centre - law.start + law.spread * standard
                log = _log_at(patch, law.first, law.end, v)
                log += law.log_spread
                trusted = if_less(v, law.lowest, 0.0, trusted)
                trusted = if_less(v, law.highest, trusted, 0.0)
                if_beyond = if_less(law.bulk_highest, v, in_tail, 0.0)
                in_tail = if_less(v, law.bulk_lowest, in_tail, if_beyond)
                by_start += load(work, _ALONG + k, 0) * log
                store(work, _BY_DURATION + k, 0, load(work, _BY_DURATION + k, 0) + across * log)
            store(work, _BY_START + j, 0, by_start)
            total += across * by_start
        error = (1.0 + absolute(standard)) * patch.misfit[0]
        error += (1.0 + standard * standard) * patch.misfit[1]
        if starts > 1:
            error += _error_of(work, _BY_START)
        if durations > 1:
            error += _error_of(work, _BY_DURATION)
        write(rows, block, total - log_spread)
        write(rows, count + block, error)
        write(rows, 2 * count + block, trusted)
        write(rows, 3 * count + block, in_tail)


@inlined
def _log_at(patch: Patch, first: int, end: int, v: Lanes) -> Lanes:
    row = (first + intervals_of(patch.lefts[first : end + 1], v)) * _RECORDS
    origin, scale, offset, constant = records(patch.panels, row)
    position, total = offset + (v - origin) * scale, splat(0.0)
    square = position * position
    for record in range(_RECORDS - 1, 0, -1):
        a, b, c, d = records(patch.panels, row + record)
        total = a + b * position + square * (c + d * position + square * total)
    total = constant + position * total
    return if_less(-1e300, total, total, -1e300)


@inlined
def _weights(nodes: Array, value: Lanes, work: Array, row: int) -> None:
    """`interpolation_weights`, in lanes."""
    if nodes.size == 1:
        store(work, row, 0, splat(1.0))
        return
    position, total = (2.0 * value - nodes[0] - nodes[-1]) / (nodes[-1] - nodes[0]), splat(0.0)
    for i in range(SIZE):
        gap = position - NODES[i]
        weight = BARYCENTRIC[i] / if_less(0.0, absolute(gap), gap, 1e-150)
        store(work, row + i, 0, weight)
        total += weight
    share = 1.0 / total
    for i in range(SIZE):
        store(work, row + i, 0, load(work, row + i, 0) * share)


@inlined
def _error_of(work: Array, row: int) -> Lanes:
    """Of interpolating the values from this row on.

    Among thousands of points, the two highest modes of some are both small by chance. So the
    rate at which the modes before them fall is carried on too.
    """
    for mode in range(_MODES):
        total = splat(0.0)
        for i in range(1, SIZE):
            total += NODES_TO_MODES[DEGREE - mode, i] * (
                load(work, row + i, 0) - load(work, row, 0)
            )
        store(work, _SIZES + mode, 0, absolute(total))
    highest, second = load(work, _SIZES, 0), load(work, _SIZES + 1, 0)
    middle = load(work, _SIZES + 2, 0) + load(work, _SIZES + 3, 0)
    lowest = load(work, _SIZES + 4, 0) + load(work, _SIZES + 5, 0)
    fall = if_less(middle, lowest, middle / lowest, 1.0)
    return larger(larger(highest, SECOND_MODE * second), middle * fall * fall)
