"""Bridges on shared elements: a hidden path whose only observation is its end, seen exactly.

One backward pass gives h, the density of going on to the end, at every time. Two resolutions must
agree on it at the start. All steps of one length share one matrix, so many times cost little.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.hidden.drawing import Weight, draw_paths
from fpgen.runtime.line.hidden.evidence import Evidence, HiddenPaths, PathsUnsolved, Peaks
from fpgen.runtime.line.hidden.filtering import DISAGREEMENT
from fpgen.runtime.line.hidden.meshing import Resolution, kernel_mesh, resolutions
from fpgen.runtime.line.hidden.steps import Steps
from fpgen.runtime.line.hidden.window import Surroundings
from fpgen.runtime.line.model import LineModel

_NOTHING_SEEN = Evidence(lambda codes, states: states[0], Peaks(*np.empty((4, 0))), True)
_MOST_ENTRIES = 30_000_000
"""Of h at all the times: 240 MB."""


def bridge_interiors(
    model: LineModel,
    ends: Array,
    times: Array,
    count: int,
    tol: float,
    generator: np.random.Generator,
) -> Array:
    """`[path, time]` at the inner times, for bridges between the two `ends`."""
    paths = HiddenPaths(model, ends, times, np.empty((2, 0), np.intp), _NOTHING_SEEN)
    durations, marks, previous = np.diff(times), paths.coordinates(ends), np.nan
    resolved = min(float(np.median(durations)), float(durations[-1]))
    levels = list(resolutions(tol))

    def steps_at(resolution: Resolution, duration: float) -> Steps:
        around = Surroundings(paths, resolution.rarity, resolution.settling)
        mesh = kernel_mesh(around, around.bridge_window(), resolution, duration, marks)
        return Steps(paths, mesh, resolution, mesh.size)

    for level, resolution in enumerate(levels):  # noqa: B007 (the last level is used below)
        steps = steps_at(resolution, resolved)
        onward, log_chance = _backward_pass(steps, durations.size, marks)
        if abs(log_chance - previous) <= tol:
            break
        if level and not np.isfinite(log_chance):
            raise PathsUnsolved("the end is too unlikely")
        previous = log_chance
    else:
        raise PathsUnsolved(DISAGREEMENT)

    mesh = steps.mesh

    def weight(step: int) -> Weight:
        h = onward[step + 1]
        return Weight(mesh.edges, functools.partial(mesh.evaluate, h), h[[0, -1]] * mesh.walled)

    def steps_for(duration: float) -> Iterator[Steps]:
        own = [steps] if duration > 0.999 * resolved else []
        finer = (steps_at(each, min(duration, resolved)) for each in levels[level + len(own) :])
        return itertools.chain(own, finer)

    v = draw_paths(np.full(count, marks[0]), durations[:-1], weight, steps_for, tol, generator)
    return mesh.user_states(v[:, 1:])


def _backward_pass(steps: Steps, count: int, marks: Array) -> tuple[Array, float]:
    """h before each of the `count` steps, with a peak of 1, and the true log h at the start."""
    mesh = steps.mesh
    if count * mesh.size > _MOST_ENTRIES:
        raise PathsUnsolved("there are too many times")
    start, h = mesh.point_laws(marks)
    rates = steps.rates_after(count - 1)
    if np.isfinite(marks[1]):
        h /= mesh.lengths
    elif power := rates.powers()[side := int(marks[1] > 0)]:
        # Next to a wall that reflects, the wall's mass is this multiple of a limit.
        h *= np.exp(power * abs(mesh.edges[-side])) * power
    onward, log_scale = np.empty((count, mesh.size)), 0.0
    with np.errstate(all="ignore"):
        for step in reversed(range(count)):
            h = steps.backward(step, h)
            peak = np.abs(h).max()
            h[np.abs(h) < 1e-150 * peak] = 0.0  # so that no product is subnormal
            h = onward[step] = h / peak
            log_scale += np.log(peak)
        return onward, float(log_scale + np.log(start @ h))
