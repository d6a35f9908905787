"""Paths from the series, with the steps that it cannot take handed to another scheme.

A path is handed over where and when it was parked. That is a stopping time, so by the strong Markov
property the joint law is right. Taking the step again from its beginning would not be.
"""

import math
from collections.abc import Callable

import numpy as np

from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.base.progress import Progress
from fpgen.runtime.base.streams import seeds_for
from fpgen.runtime.base.threads import run_blocks
from fpgen.runtime.model.switches import jump_times
from fpgen.runtime.ratio.series.linear import linear_sde
from fpgen.runtime.ratio.series.model import SeriesModel
from fpgen.runtime.ratio.series.monomials import work_of
from fpgen.runtime.ratio.series.rejection import ball_for
from fpgen.runtime.ratio.series.walk import Shortest, Walkers, walk

FinishStep = Callable[[Array, Array, float, float], Array]
"""From rows of states, the clock of each, and the two ends of their step, to the states at its
end."""
DrawPaths = Callable[[Array, Array], Array]
"""From a start for each path, and the times, to the paths."""

_DEEPEST = 2.0**-40
"""Of a step. Near a wall that it cannot reach, a path now and then needs substeps this short."""
UNAIDED = Shortest(_DEEPEST, _DEEPEST, _DEEPEST)
"""Where no other scheme is at hand."""
BESIDE_SUBSTEPS = Shortest(wall=1.0, kink=1 / 8, error=_DEEPEST)
"""The plane's substeps take a whole step for less than the series spends nearing an obstacle."""
_BESIDE_TABLES = Shortest(wall=1.0, kink=1.0, error=1 / 32)
"""Tables take walls and kinks at no extra cost, and a long step at the cost of a short one."""

_PATHS_FOR_EACH_PILOT = 8
"""So the pilot adds an eighth to the work, and about this many paths can park unforeseen."""
_PATHS_IN_A_BLOCK = 512
"""Enough that the lanes are seldom idle at the end of a block."""
_WORK_IN_A_CALL = 5e7
"""In the units of `work_of`. Python can act on Ctrl-C this often."""


def paths_with(
    model: SeriesModel,
    x0: Array,
    times: Array,
    tol: float,
    generator: np.random.Generator,
    shortest: Shortest,
    finish_step: FinishStep,
) -> Array:
    """A parked path is taken to the end of its step by `finish_step`, and then goes on."""
    u0 = model.coordinates(x0.T)[0]
    if (linear := linear_sde(model.tape)) is not None and np.isfinite(u0).all():
        paths = np.ascontiguousarray(model.states(linear.paths(u0, times, generator)).T)
    else:
        ensemble = _Ensemble(model, u0, times, tol, generator, shortest)
        while (parked := ensemble.run()).size:
            x, clocks, step = ensemble.whereabouts(parked)
            if step == 0:  # a start keeps its own digits
                x = np.where((clocks == times[0])[:, None], x0[parked], x)
            ensemble.resume(
                parked, finish_step(x, clocks, *ensemble.times[step : step + 2].tolist())
            )
        paths = ensemble.states()[:, ensemble.columns]
    paths[:, 0] = x0
    return paths


def paths_until_parked(
    model: SeriesModel,
    x0: Array,
    times: Array,
    tol: float,
    generator: np.random.Generator,
    draw_paths: DrawPaths,
) -> Array:
    """On the line. Once one path is parked, `draw_paths` takes all: its tables serve any number.

    A path that is parked in the middle of a step needs a solve of its own. So a pilot, whose paths
    are thrown away, first finds the step in which that is likely, and the tables begin there.
    """
    u0 = model.coordinates(x0[None])[0]
    ensemble = _Ensemble(model, u0, times, tol, generator, _BESIDE_TABLES)
    step = ensemble.times.size - 1
    if x0.size > 2 * _PATHS_FOR_EACH_PILOT:
        starts = u0[:, ::_PATHS_FOR_EACH_PILOT]
        pilot = _Ensemble(model, starts, times, tol, generator, _BESIDE_TABLES)
        if (parked := pilot.run()).size:
            step = pilot.whereabouts(parked)[2]
    parked, times = ensemble.run(step), ensemble.times
    paths = ensemble.states()[..., 0]
    paths[:, 0] = x0
    if parked.size:
        x, clocks, step = ensemble.whereabouts(parked)
        if (clocks > times[step]).all():
            step += 1
            for path, start, clock in zip(parked, x, clocks, strict=True):
                paths[path, step] = draw_paths(start, np.array([clock, times[step]]))[0, 1]
    if step < times.size - 1:
        paths[:, step:] = draw_paths(paths[:, step].copy(), times[step:])
    return paths[:, ensemble.columns]


def _order_for(model: SeriesModel, tol: float) -> int:
    """A higher order lets substeps be longer, and costs more in each with every coordinate."""
    order = 6 if model.dimension > 2 and tol >= 1e-3 else 8 if tol >= 1e-5 else 12
    return order + 2 * model.bound.time_dependent  # a power of time takes two orders


class _Ensemble:
    def __init__(
        self,
        model: SeriesModel,
        u0: Array,
        times: Array,
        tol: float,
        generator: np.random.Generator,
        shortest: Shortest,
    ) -> None:
        self._model, self._generator, count = model, generator, u0.shape[1]
        self._is_unaided = shortest == UNAIDED
        # A substep may end on a jump in time, but cannot cross one.
        jumps = jump_times(lambda t: model.bound.call("time_switches", t), times[0], times[-1])
        after = np.searchsorted(times, jumps)
        gaps = np.minimum(times[after] - jumps, jumps - times[after - 1])
        self.times = np.union1d(times, jumps[gaps > 1e-12 * np.abs(jumps)])
        self.columns = (
            np.searchsorted(self.times, times) if self.times.size > times.size else slice(None)
        )
        paths = np.zeros((model.dimension, self.times.size, count))
        paths[:, :2] = u0[:, None]
        taken, tries = np.zeros((2, count), np.intp)
        self._walkers = Walkers(paths, taken, np.zeros(count), np.full(count, math.inf), tries)
        plan = model.plan(_order_for(model, tol))
        self._setting = plan, ball_for(plan.basis, tol), shortest, tol, self._walkers
        self._rounds = math.ceil(_WORK_IN_A_CALL / work_of(model.dimension, plan.basis.top))

    def run(self, steps: int | None = None) -> Indices:
        """Walks these steps, or all. Returns the paths that are parked in the earliest step."""
        taken, tries = self._walkers.taken, self._walkers.tries
        last = self.times.size - 1 if steps is None else steps
        with Progress("paths", int((last - taken).sum())) as progress:
            while (rows := np.flatnonzero((taken < last) & (tries >= 0))).size:
                before = int(taken.sum())
                self._walk(rows, self.times[: last + 1])
                progress.advance(by=int(taken.sum()) - before)
                if self._is_unaided and (tries < 0).any():  # the call will fail, so fail now
                    return np.flatnonzero(tries < 0)[:1]
        return np.flatnonzero((taken < last) & (taken == taken.min(initial=last)))

    def whereabouts(self, parked: Indices) -> tuple[Array, Array, int]:
        """Their states and clocks, and the step that they are in."""
        step = int(self._walkers.taken[parked[0]])
        x = self._model.states(self._walkers.paths[:, step + 1, parked]).T
        return x, self.times[step] + self._walkers.elapsed[parked], step

    def resume(self, parked: Indices, x: Array) -> None:
        """From the states `x` at the end of their step."""
        walkers, step = self._walkers, int(self._walkers.taken[parked[0]])
        walkers.paths[:, step + 1 : step + 3, parked] = self._model.coordinates(x.T)[0][:, None]
        walkers.taken[parked], walkers.elapsed[parked] = step + 1, 0.0
        walkers.substep[parked], walkers.tries[parked] = math.inf, 0

    def states(self) -> Array:
        """By path, time and coordinate."""
        return np.ascontiguousarray(self._model.states(self._walkers.paths).T)

    def _walk(self, rows: Indices, times: Array) -> None:
        blocks = np.split(rows, range(_PATHS_IN_A_BLOCK, rows.size, _PATHS_IN_A_BLOCK))
        seeds = seeds_for(self._generator, len(blocks))
        setting = *self._setting[:3], times, *self._setting[3:]
        run_blocks(lambda k: walk(*setting, blocks[k], seeds[k], self._rounds), len(blocks))
