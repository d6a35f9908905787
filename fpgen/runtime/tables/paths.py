"""Sample paths: each step is drawn from the transition law that starts at the point before."""

import collections
import functools
from collections.abc import Callable, Hashable

import numpy as np

from fpgen.runtime.chart import Array
from fpgen.runtime.dynamics import Dynamics
from fpgen.runtime.march.basis import SIZE
from fpgen.runtime.progress import Progress
from fpgen.runtime.streams import Seeds, seeds_for
from fpgen.runtime.tables.densities import same_to_rounding
from fpgen.runtime.tables.starts import Starts
from fpgen.runtime.tables.steps import StepLaw, StepTable
from fpgen.runtime.tables.walk import Packed, walk, write_states
from fpgen.runtime.threads import run_blocks

_BLOCK = 1 << 13
_BUFFERED_VALUES = 4_000_000
_STEP_DEPTH = 11.0

TableFor = Callable[[int], tuple[StepTable, bool]]
"""A step's table, and whether later steps will use it too."""


def draw_paths(
    dynamics: Dynamics, x0: Array, times: Array, tol: float, generator: np.random.Generator
) -> Array:
    """`x0` holds a start for each path."""
    starts = Starts(dynamics, float(times[0]), float(times[-1]))
    dynamics.check_starts(starts.survey, x0)
    durations, keys = step_keys(starts, times)
    uses, tables = collections.Counter(keys), {}

    def table_for(step: int) -> tuple[StepTable, bool]:
        key, t0, duration = keys[step], float(times[step]), durations[step]

        def law_from(v0: float) -> StepLaw:
            (law,) = starts.solve(v0, t0, [duration], 0.5 * tol, _STEP_DEPTH)
            return StepLaw(v0, law.profile, law.cells, law.atoms)

        if key not in tables:
            tables[key] = StepTable(starts, law_from, starts.limits(t0, duration, tol), tol)
        uses[key] -= 1
        return tables[key] if uses[key] else tables.pop(key), uses[key] > SIZE

    paths = np.empty((x0.size, times.size))
    paths[:, 0] = x0
    fill_steps(starts, table_for, paths, times.size - 1, generator)
    return paths


def step_keys(starts: Starts, times: Array) -> tuple[list[float], list[Hashable]]:
    """The steps' durations, and keys that are equal for steps with the same law."""
    durations: list[float] = same_to_rounding(np.diff(times), times).tolist()
    if not starts.dynamics.time_dependent:
        return durations, list(durations)
    spans = np.searchsorted(
        starts.survey.jumps, times[:-1, None] + np.diff(times)[:, None] * [1e-9, 1 - 1e-9]
    )
    knots = [times[0], *starts.survey.jumps, times[-1]]
    epochs = len(knots) > 2 and {
        span: _is_steady(starts, knots[span], knots[span + 1]) for span in set(spans[:, 0].tolist())
    }
    return durations, [
        (duration, first) if epochs and first == last and epochs[first] else step
        for step, (duration, (first, last)) in enumerate(
            zip(durations, spans.tolist(), strict=True)
        )
    ]


def _is_steady(starts: Starts, begin: float, end: float) -> bool:
    """Whether an epoch of a piecewise history has the same coefficients throughout."""
    v = np.concatenate([np.linspace(-20, 20, 81), starts.kinks - 1e-6, starts.kinks + 1e-6])
    v = np.clip(v, *starts.survey.reach)
    clocks = np.linspace(begin, end, 515)[1:-1].tolist()
    first = starts.dynamics.coefficients(starts.chart, v, clocks[0])
    return all(
        np.array_equal(first, starts.dynamics.coefficients(starts.chart, v, clock))
        for clock in clocks
    )


def fill_steps(
    starts: Starts, table_for: TableFor, paths: Array, steps: int, generator: np.random.Generator
) -> None:
    """Fill the columns after the first. They pass through a buffer, to be written row by row."""
    count = len(paths)
    positions = starts.coordinate(paths[:, 0])
    for outward, absorbing in zip((-1, 1), starts.absorbing, strict=True):
        if not absorbing:
            positions[positions == outward * np.inf] = outward * 1e300
    alive = np.isfinite(positions)
    lo, hi = positions.min(where=alive, initial=np.inf), positions.max(where=alive, initial=-np.inf)
    blocks = [slice(first, first + _BLOCK) for first in range(0, count, _BLOCK)]
    extents = np.empty((len(blocks), 2))
    buffer = np.empty((min(max(_BUFFERED_VALUES // max(count, 1), 1), 16, steps), count))

    def move(table: Packed, seeds: Seeds, block: int) -> None:
        walk(table, seeds[block], positions[blocks[block]], extents[block])

    def write(columns: Array, first: int, block: int) -> None:
        write_states(starts.chart, columns, blocks[block].start, paths[blocks[block]], first)

    with Progress("paths", steps) as progress:
        for step in range(steps):
            table, shared = table_for(step)
            seeds, column = seeds_for(generator, len(blocks)), step % len(buffer)
            if lo <= hi:
                worth_a_look = (step == 0 and lo == hi) or (
                    not shared and (step == 0 or count <= SIZE)
                )
                few = _few_starts(positions) if worth_a_look else None
                packed = table.covering(lo, hi) if few is None else table.exactly_at(few)
                run_blocks(functools.partial(move, packed, seeds), len(blocks))
                lo, hi = extents[:, 0].min(), extents[:, 1].max()
            buffer[column] = positions
            if column == len(buffer) - 1 or step == steps - 1:
                run_blocks(
                    functools.partial(write, buffer[: column + 1], step - column + 1), len(blocks)
                )
            progress.advance()


def _few_starts(positions: Array) -> Array | None:
    """The distinct starts, if solving each costs no more than one piece of a table."""
    distinct = np.unique(positions[np.isfinite(positions)])
    return distinct if distinct.size <= SIZE else None
