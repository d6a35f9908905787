"""The law of a hidden path given all of its observations, by the forward-backward recursion.

At each time the density is the prediction, times the observation's likelihood, times the likelihood
of all that follows. Refining ends when two levels agree on every mean and standard deviation,
and the highest modes of every density are within the tolerance.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fpgen.errors import InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.distributions import Distribution
from fpgen.runtime.line.hidden.cells import beyond_the_end, locate, position_of
from fpgen.runtime.line.hidden.drawing import Weight, draw_paths
from fpgen.runtime.line.hidden.elements import DEGREE, TO_MODES, WEIGHTS, nodes_between
from fpgen.runtime.line.hidden.evidence import GAP, HiddenPaths, PathsUnsolved
from fpgen.runtime.line.hidden.filtering import (
    DISAGREEMENT,
    forward_pass,
    hidden_loglik,
    likelihoods,
    unsolved,
)
from fpgen.runtime.line.hidden.meshing import Resolution, filter_mesh, kernel_mesh, resolutions
from fpgen.runtime.line.hidden.steps import Steps
from fpgen.runtime.line.hidden.weighting import mass_on_walls, resolve, start_cells, start_masses
from fpgen.runtime.line.hidden.window import Surroundings, Window

_LEAST_SCALE = 1e-3
"""Where a path is all but certain, errors are judged against this share of its widest spread."""
_LIKELIHOOD_WIDTHS = 5.0
"""Standard deviations of a likelihood in one cell, at the first resolution. A quantile needs the
density at each point, so the cells are shorter than those that only integrate it."""
_DRAWING_TOL = 1e-4
"""The default of `paths`. No sample that fits in memory shows less."""


class _Marginal(NamedTuple):
    edges: Array
    values: Array
    """`[cell, node]`: the density, times half the length of the cell."""
    on_walls: Array
    powers: Array


class SmoothedPath:
    """Of one series. Index k stands for `paths.times[k + 1]`."""

    def __init__(self, paths: HiddenPaths, tol: float) -> None:
        self._paths, self._tol = paths, tol
        previous: _Pass | None = None
        try:
            for resolution in resolutions(tol):
                self._solved: _Pass = _Pass(paths, resolution)
                if previous is not None and self._solved.error_from(previous) <= tol:
                    self.mean, self.variance = self._solved.moments
                    return
                if not np.isfinite(self._solved.terms).all():
                    self._refuse_if_impossible()
                previous = self._solved
        except PathsUnsolved as failure:
            raise unsolved(paths, None, tol, str(failure)) from None
        raise unsolved(paths, None, tol, DISAGREEMENT)

    def icdf(self, shares: Array) -> Array:
        """`[share, time]`."""
        v = [self._solved.quantiles(time, shares) for time in range(self.mean.size)]
        return self._states(np.transpose(v))

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """`[path, time]`. The first time is drawn from its own law, and the rest step by step."""
        if not count:
            return np.empty((0, self.mean.size))
        solved, tol = self._solved, max(self._tol, _DRAWING_TOL)
        later = replace(self._paths, times=self._paths.times[1:])
        ends = solved.mesh.edges[[0, -1]]
        window = Window(ends, ends, solved.mesh.walled)

        def steps_for(duration: float) -> Iterator[Steps]:
            for resolution in resolutions(tol):
                around = Surroundings(self._paths, resolution.rarity, resolution.settling)
                mesh = kernel_mesh(around, window, resolution, duration, np.empty(0))
                yield Steps(later, mesh, resolution, mesh.size)

        first = solved.quantiles(0, generator.random(count))
        try:
            durations = np.diff(later.times)
            v = draw_paths(
                first, durations, lambda k: solved.weight(k + 1), steps_for, tol, generator
            )
        except PathsUnsolved as failure:
            raise unsolved(self._paths, None, tol, str(failure)) from None
        return self._states(v)

    def _states(self, v: Array) -> Array:
        x = self._solved.mesh.user_states(v)
        if self._solved.is_known(0):
            x[:, 0] = self.mean[0]
        return x

    def _refuse_if_impossible(self) -> None:
        if hidden_loglik(self._paths, self._tol)[0] == -np.inf:
            raise InputError(
                f"No path of {self._paths.model!r} from x0 can give these observations, so there "
                "is nothing to smooth. Check x0, t0 and the model's walls."
            )


class _Pass:
    """Both recursions, at one resolution."""

    def __init__(self, paths: HiddenPaths, resolution: Resolution) -> None:
        self._paths, self.mesh = paths, filter_mesh(paths, resolution, pointwise=True)
        self._likelihood_widths = _LIKELIHOOD_WIDTHS / resolution.fineness
        steps, times = Steps(paths, self.mesh, resolution, 2), paths.codes.shape[1]
        # The matrices are not kept, since a result may hold thousands of series.
        self._rates = [steps.rates_after(time) for time in range(times)]
        predictions = np.empty((times, 1, self.mesh.size))
        self.terms = forward_pass([paths], steps, predictions)[0, 0]
        self._predictions, self._futures = predictions[:, 0], np.ones((times, self.mesh.size))
        with np.errstate(all="ignore"):
            seen = likelihoods(paths, self.mesh, -1)
            for time, (weights, _) in zip(range(times - 1, 0, -1), seen, strict=False):
                future = steps.backward(time, weights[0] * self._futures[time])
                self._futures[time - 1] = future / np.abs(future).max()
            summaries = np.transpose([self._summary(time) for time in range(times)])
        self.moments, self._roughness = summaries[:2], summaries[2]

    def error_from(self, other: "_Pass") -> float:
        with np.errstate(all="ignore"):
            spreads = np.sqrt(np.abs([self.moments[1], other.moments[1]]))
            scales = np.maximum(spreads[0], _LEAST_SCALE * spreads.max()) + 1e-300
            changes = np.abs([self.moments[0] - other.moments[0], spreads[0] - spreads[1]])
            changes = np.maximum(changes - 8 * np.spacing(np.abs(self.moments[0])), 0.0)
            terms = np.abs(self.terms - other.terms).mean()
            return float(np.max([(changes / scales).max(), self._roughness.max(), terms]))

    def is_known(self, time: int) -> bool:
        paths = self._paths
        return not isinstance(paths.start, Distribution) and paths.times[time + 1] == paths.times[0]

    def weight(self, time: int) -> Weight:
        """The likelihood of the observation at this time, and of all after it."""
        mesh, evidence, codes = self.mesh, self._paths.evidence, self._paths.codes[0, [time]]
        future, on_walls = self._futures[time], self._futures[time, [0, -1]] * self.mesh.walled
        if codes[0] == GAP:
            return Weight(mesh.edges, functools.partial(mesh.evaluate, future), on_walls)
        logs, _, cover = resolve(mesh, evidence, codes, self._likelihood_widths)
        walls, states = mesh.wall_states()
        wall_logs = evidence.log_likelihood(codes, states[:, None])[0]
        top = max(each.max(initial=-np.inf) for each in (logs, cover.logs, wall_logs))
        on_walls[walls] *= np.exp(wall_logs - top)

        def inside(v: Array) -> Array:
            logs = evidence.log_likelihood(codes, mesh.states(v.ravel())[:3, None])
            return np.asarray(np.exp(logs.reshape(v.shape) - top) * mesh.evaluate(future, v))

        return Weight(np.unique(np.r_[mesh.edges, cover.lo, cover.hi]), inside, on_walls)

    def quantiles(self, time: int, shares: Array) -> Array:
        """In v."""
        if self.is_known(time):
            return self._paths.coordinates(np.full(shares.size, self.moments[0, time]))
        edges, values, on_walls, powers = self._marginal(time)
        cell, within = locate(np.r_[on_walls[0], values @ WEIGHTS, on_walls[1]], shares)
        inner = np.clip(cell - 1, 0, len(values) - 1)
        v = edges[inner] + np.diff(edges)[inner] * (1 + position_of(values[inner], within)) / 2
        for side, on_wall in enumerate((cell == 0, cell > len(values))):
            v[on_wall] = beyond_the_end(self.mesh, powers, side, within[on_wall])
        return np.asarray(v)

    def _marginal(self, time: int) -> _Marginal:
        mesh, start, weight = self.mesh, self._paths.start, self.weight(time)
        edges, rates = weight.edges, self._rates[time]
        if isinstance(start, Distribution) and self._paths.times[time + 1] == self._paths.times[0]:
            edges = np.unique(
                np.concatenate([edges, *(lo for _, lo, _, _ in start_cells(mesh, start))])
            )
            values = start_masses(mesh, start, edges[:-1], edges[1:])[0] / WEIGHTS
            v, on_walls = nodes_between(edges[:-1], edges[1:]), mass_on_walls(mesh, start)
        else:
            law, v = self._predictions[time], nodes_between(edges[:-1], edges[1:])
            values = mesh.interpolate(law[mesh.entries] * rates.densities(mesh), v)
            values, on_walls = values * np.diff(edges)[:, None] / 2, law[[0, -1]]
        values, on_walls = values * weight.inside(v), on_walls * weight.on_walls
        total = (values @ WEIGHTS).sum() + on_walls.sum()
        return _Marginal(edges, values / total, on_walls / total, rates.powers())

    def _summary(self, time: int) -> tuple[float, float, float]:
        """The mean, the variance, and the error of the cdf that the highest modes suggest."""
        if self.is_known(time):
            assert not isinstance(self._paths.start, Distribution)
            return float(self._paths.start[0]), 0.0, 0.0
        edges, values, on_walls, _ = self._marginal(time)
        walls, states = self.mesh.wall_states()
        x = np.append(self.mesh.states(nodes_between(edges[:-1], edges[1:]))[0], states[0])
        masses = np.append(values * WEIGHTS, on_walls[walls])
        origin = x[np.argmax(masses)]
        shift = masses @ (x - origin)
        modes = np.abs(values @ TO_MODES[:, -2:]).sum(axis=1)
        variance = max(masses @ (x - origin - shift) ** 2, 0.0)
        return origin + shift, variance, modes.max() / DEGREE
