"""The wells of a model: the places at which its flow gathers mass, however far apart they lie.

A solver that looks only about one well finds a law that seems settled, although another well, or a
way out to infinity, may take all of the mass in the end. So the whole flow is searched first.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import floyd_warshall

from fpgen.errors import AccuracyError, ModelError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.model.switches import jittered
from fpgen.runtime.plane.model.bound import PlaneModel
from fpgen.runtime.plane.model.coordinates import Coordinates, to_states
from fpgen.runtime.plane.model.handle import lattice_on
from fpgen.runtime.plane.steady.cycles import cycles_round
from fpgen.runtime.plane.steady.equilibria import (
    Equilibria,
    apart,
    equilibria_of,
    rim_of,
    search_lines,
)
from fpgen.runtime.plane.steady.flow import PlaneFlow

_MOST_WELLS = 60
"""Each costs a solve with the factors, and each pair a line integral."""
_COARSER = 8
"""Features are looked for in cells of this many lines, and one that is cut gets as many again."""
_TRAP = 10.0
"""E-folds added to the depth of a well on a wall, for the mass that piles up on the wall itself."""


class Wells(NamedTuple):
    states: Array
    """A row for each. The first is the one most likely to hold the mass."""
    barriers: Array
    """From each (row) to each other, an upper bound on the barrier in e-folds."""


def no_law(model: PlaneModel, reason: str) -> ModelError:
    return ModelError(
        f"{model!r} has no stationary law: {reason}. Use transition for the law at one time, or "
        "end the domain at reflecting walls."
    )


def wells_of(model: PlaneModel, stuck: Mapping[int, int], drains: bool) -> Wells:
    """`stuck` and `drains` are as `PlaneFlow` takes them."""
    coordinates = Coordinates(model.geometry(0.0, 1.0).axes)
    flow = PlaneFlow(model.handle(coordinates), stuck, drains)
    lines = search_lines(flow, np.zeros(2), np.ones(2))
    if not flow.has_noise(lines):
        raise ModelError(
            f"{model!r} has no noise, so it has no stationary density. Check the parameters."
        )
    rim = rim_of(flow, lines)
    if rim.is_outward or rim.turns != 1:
        raise no_law(
            model,
            "its mass spreads or drifts away for ever, even if a well holds it for a while, since "
            "in some direction no drift brings it back",
        )
    features = _through_features(model, coordinates, flow, rim.lines)
    found = equilibria_of(flow, list(map(np.union1d, rim.lines, features)))
    if found.points.size:  # again, on the scale of the law itself
        centre = found.points[:, np.argmax(found.is_sink)]
        finer = zip(search_lines(flow, centre, flow.widths(centre)), rim.lines, strict=True)
        lines = [w[(w >= own[0]) & (w <= own[-1])] for w, own in finer]
        found = equilibria_of(flow, list(map(np.union1d, lines, features)))
    if not found.points.size:
        raise AccuracyError(
            f"The drift of {model!r} brings its mass back, but no well was found at which it "
            "gathers. Shift and scale the states, so that the law lies near zero."
        )
    wells = _attractors(model, flow, found)
    passes = found.points[:, ~found.is_sink][:, :_MOST_WELLS]
    actions = flow.actions(np.hstack([wells, passes]))
    count = wells.shape[1]
    barriers = floyd_warshall(np.maximum(actions, 1e-6))[:count, :count]
    barriers += _TRAP * (wells[..., None] == flow.walls[:, None]).sum(axis=(0, 2))[:, None]
    np.fill_diagonal(barriers, 0.0)
    order = np.argsort(barriers.max(axis=0), kind="stable")
    return Wells(to_states(coordinates, wells[:, order]), barriers[np.ix_(order, order)])


def _through_features(
    model: PlaneModel, coordinates: Coordinates, flow: PlaneFlow, lines: list[Array]
) -> list[Array]:
    """More lines for each coordinate, where a narrow bump could make a well between these."""
    coarse = [
        np.unique(np.clip(np.append(w[::_COARSER], w[-1]), *walls))
        for w, walls in zip(lines, flow.walls, strict=True)
    ]
    cut = coarse
    if model.variation.has_state_features and min(map(len, coarse)) > 1:
        lattice = functools.partial(lattice_on, coordinates)
        # A ridge that runs across both axes for ever has no such lines, and is left to the others.
        cut = (
            model.variation.dominant.refined([*coarse, np.zeros(2)], lattice, _COARSER, 1.0) or cut
        )
    found = []
    for before, after, kinks in zip(coarse, cut, model.geometry(0.0, 1.0).breaks, strict=False):
        edges = np.union1d(after, kinks[(kinks > before[0]) & (kinks < before[-1])])
        is_new = ~(np.isin(edges[:-1], before) & np.isin(edges[1:], before))
        found.append(
            (edges[:-1, None] + np.diff(edges)[:, None] * jittered(_COARSER))[is_new].ravel()
        )
    return found


def _attractors(model: PlaneModel, flow: PlaneFlow, found: Equilibria) -> Array:
    """Rows of w: the sinks, and points on each stable cycle."""
    sinks = apart(flow, found.points[:, found.is_sink], 1.0)[0]
    if sinks.shape[1] > _MOST_WELLS:
        is_open = np.isinf(flow.walls).any(axis=1)
        reach_far = np.abs(sinks).max(axis=1) > 0.01 * flow.furthest
        if (is_open & reach_far).any():
            raise no_law(
                model, "its wells repeat without end, and its mass spreads over them for ever"
            )
        raise AccuracyError(
            f"{model!r} has {sinks.shape[1]} wells, which is too many for its stationary "
            "law to be found. End the domain at reflecting walls, round the wells that matter."
        )
    wells = list(sinks.T)
    for centre in np.hstack([sinks, apart(flow, found.points[:, found.is_source], 1.0)[0]]).T:
        if (cycles := cycles_round(flow, centre, flow.widths(centre), sinks)) is None:
            raise no_law(model, "its mass spirals outward for ever")
        wells += cycles
    if not wells and not found.is_source.any():
        raise no_law(model, "nothing damps its motion, so the noise spreads its mass for ever")
    # A cycle that slides along a wall is not followed, but it lies round a source.
    return np.transpose(wells) if wells else found.points[:, found.is_source][:, :1]
