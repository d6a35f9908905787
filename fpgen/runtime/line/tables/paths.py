"""Sample paths: each step is drawn from the transition law that starts at the point before."""

import collections
import functools
import itertools
import math
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.progress import Progress
from fpgen.runtime.base.streams import lane_seeds_for
from fpgen.runtime.base.threads import run_blocks
from fpgen.runtime.line.basis import SIZE
from fpgen.runtime.line.mapping import CoordinateMap
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.line.tables.aliases import PackedTable
from fpgen.runtime.line.tables.densities import same_to_rounding
from fpgen.runtime.line.tables.starts import Starts
from fpgen.runtime.line.tables.steps import StepLaw, StepTable
from fpgen.runtime.line.tables.walk import BATCH, Ensemble, extent, walk

_STEP_DEPTH = 11.0
"""A step is promised only its cdf, so its tails may be shallower than those of a law."""
_SOLVE_SHARE = 0.5
"""Of tol, for the solved laws. The table adds its own error."""
_STEPS_PER_BLOCK = 1 << 19
"""A thread's share at a time, after which Python can act on Ctrl-C."""
_VALUES_PER_BLOCK = 1 << 20
"""A thread's share when the result is first touched."""
_STEPS_PER_LEG = 1 << 25
"""A fraction of a second, so that the progress bar moves."""
_SHORTEST_LEG = 16
"""All paths finish a leg before any begins the next, and progress is shown between legs."""


class Run(NamedTuple):
    """Steps in a row that have one table."""

    table: StepTable
    steps: int
    shared: bool
    """Whether the table serves so many steps that even one path gains by interpolating."""


def draw_paths(
    model: LineModel, x0: Array, times: Array, tol: float, generator: np.random.Generator
) -> Array:
    """`x0` holds a start for each path."""
    starts = Starts(model, float(times[0]), float(times[-1]))
    model.check_starts(starts.geometry, x0)
    paths = np.empty((x0.size, times.size))
    rows = max(_VALUES_PER_BLOCK // times.size, 1)

    def begin(block: int) -> None:
        """This touches every page of a large result for the first time, so is worth threads."""
        paths[block * rows : (block + 1) * rows, 0] = x0[block * rows : (block + 1) * rows]

    run_blocks(begin, -(-x0.size // rows))
    fill_steps(starts, _runs(starts, times, x0.size, tol), paths, generator)
    return paths


def _runs(starts: Starts, times: Array, count: int, tol: float) -> Iterator[Run]:
    durations, keys = step_keys(starts, times)
    uses, tables, step = collections.Counter(keys), {}, 0
    shared = {key for key, total in uses.items() if total > SIZE}

    def laws_from(t0: float, duration: float, nodes: list[float]) -> list[StepLaw]:
        solved = starts.solve_each(nodes, t0, [duration], _SOLVE_SHARE * tol, _STEP_DEPTH)
        return [
            StepLaw(v0, law.interpolant, law.cells, law.atoms)
            for v0, (law,) in zip(nodes, solved, strict=True)
        ]

    for key, equal in itertools.groupby(keys):
        t0, duration, steps = float(times[step]), durations[step], len(list(equal))
        if key not in tables:
            tables[key] = StepTable(
                starts,
                functools.partial(laws_from, t0, duration),
                starts.limits(t0, duration, tol),
                tol,
                functools.partial(
                    starts.likely_range,
                    t0,
                    (uses[key] - 1) * duration,
                    math.log1p(count * uses[key]),
                ),
            )
        uses[key] -= steps
        yield Run(tables[key] if uses[key] else tables.pop(key), steps, key in shared)
        step += steps


def step_keys(starts: Starts, times: Array) -> tuple[list[float], list[Hashable]]:
    """The steps' durations, and keys that are equal for steps with the same law."""
    durations: list[float] = same_to_rounding(np.diff(times), times).tolist()
    if not starts.model.time_dependent:
        return durations, list(durations)
    spans = np.searchsorted(
        starts.geometry.jumps, times[:-1, None] + np.diff(times)[:, None] * [1e-9, 1 - 1e-9]
    )
    knots = np.array([times[0], *starts.geometry.jumps, times[-1]])
    is_steady = starts.model.variation.are_steady(knots).tolist()
    return durations, [
        (duration, first) if first == last and is_steady[first] else step
        for step, (duration, (first, last)) in enumerate(
            zip(durations, spans.tolist(), strict=True)
        )
    ]


def fill_steps(
    starts: Starts, runs: Iterable[Run], paths: Array, generator: np.random.Generator
) -> None:
    """Fill the columns after the first, as far as the runs go."""
    count, batches = len(paths), -(-len(paths) // BATCH)
    positions = np.full(batches * BATCH, np.inf)
    positions[:count] = starts.coordinates(paths[:, 0])[0]
    for outward, absorbing in zip((-1, 1), starts.absorbing, strict=True):
        if not absorbing:
            positions[:count][positions[:count] == outward * np.inf] = outward * 1e300
    streams, taken = lane_seeds_for(generator, batches), np.zeros(batches, np.int64)
    ensemble, goal = Ensemble(positions.reshape(batches, BATCH), streams, taken, paths), 0
    longest_leg = max(_STEPS_PER_LEG // max(count, 1), _SHORTEST_LEG)
    with Progress("paths", paths.shape[1] - 1) as progress:
        for run in runs:
            end = goal + run.steps
            while goal < end:
                lo, hi = extent(ensemble, end)
                may_be_few = (goal == 0 and lo == hi) or (
                    not run.shared and (goal == 0 or count <= SIZE)
                )
                few = _few_starts(positions) if may_be_few and lo <= hi else None
                leg = min(end - goal, longest_leg) if few is None else 1
                goal += leg
                if few is not None:
                    _move(run.table.exactly_at(few), starts.mapping, ensemble, goal)
                    lo, hi = extent(ensemble, goal)
                while lo <= hi:
                    _move(run.table.covering(lo, hi), starts.mapping, ensemble, goal)
                    lo, hi = extent(ensemble, goal)
                _keep_absorbed(ensemble, goal)
                progress.advance(by=leg)


def _move(table: PackedTable, mapping: CoordinateMap, ensemble: Ensemble, goal: int) -> None:
    batches = ensemble.taken.size
    size = max(_STEPS_PER_BLOCK // (BATCH * (goal - int(ensemble.taken.min()))), 1)
    run_blocks(
        lambda k: walk(table, mapping, ensemble, k * size, min((k + 1) * size, batches), goal),
        -(-batches // size),
    )


def _keep_absorbed(ensemble: Ensemble, goal: int) -> None:
    """Batches that are still behind hold only absorbed paths, which need no table."""
    for batch in np.flatnonzero(ensemble.taken < goal).tolist():
        rows, taken = ensemble.paths[batch * BATCH : (batch + 1) * BATCH], ensemble.taken[batch]
        rows[:, taken + 1 : goal + 1] = rows[:, taken, None]
    ensemble.taken[:] = goal


def _few_starts(positions: Array) -> Array | None:
    """The distinct starts, if solving each costs no more than one piece of a table."""
    distinct = np.unique(positions[np.isfinite(positions)])
    return distinct if distinct.size <= SIZE else None
