"""Laws solved on a grid of starts and durations, and log densities interpolated between them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.chart import LINEAR, Array
from fpgen.runtime.jit import compiled, inlined
from fpgen.runtime.march.basis import SIZE, highest_modes, interpolation_weights
from fpgen.runtime.march.run import Solution
from fpgen.runtime.profile import Profile, log_at
from fpgen.runtime.tables.starts import centre_and_spread, frame_misfit

_CENTRE, _SPREAD, _LOG_SPREAD, _START, _LOWEST, _HIGHEST, _PANELS = range(7)
_FLAT_EDGES = np.array([-1.0, 1.0])


class Patch(NamedTuple):
    """Its arrays run over starts, then durations. A start's law is read at centre + spread · ξ."""

    starts: Array
    log_durations: Array
    laws: Array
    edges: Array
    powers: Array
    tails: Array
    misfit: tuple[float, float]
    """How far the interpolated centre, in spreads, and the log of the spread may be out."""


def frames_of(starts: Array, solutions: list[list[Solution]]) -> list[Array]:
    """Centres and spreads to try. Narrow laws are alike once aligned, and wide ones as they are."""
    fixed = np.tile([0.0, 1.0], (len(solutions), len(solutions[0]), 1))
    if fixed.size == 2:
        return [fixed]
    aligned = np.array(
        [[centre_and_spread(law.profile, law.cells) for law in row] for row in solutions]
    )
    aligned[..., 0] += starts[:, None]
    narrow = solutions[0][0].chart.kind == LINEAR or aligned[..., 1].max() < 3
    return [aligned, fixed] if narrow and aligned[..., 1].min() > 0 else [fixed]


def density_patch(
    starts: Array, durations: Array, solutions: list[list[Solution]], frame: Array
) -> Patch:
    profiles = [[(law.profile, law.trusted) for law in row] for row in solutions]
    return _stacked(starts, durations, profiles, frame)


def atom_patch(
    starts: Array, durations: Array, solutions: list[list[Solution]], side: int, least: float
) -> Patch:
    """The log of an atom, as a constant log density. Atoms below `least` are not trusted."""

    def constant(atom: float) -> tuple[Profile, tuple[float, float]]:
        powers = np.eye(1, SIZE) * math.log(max(atom, least))
        reach = math.inf if atom > least else -math.inf
        return Profile(_FLAT_EDGES, powers, np.tile([powers[0, 0], 0.0, 0.0], (2, 1))), (
            -reach,
            reach,
        )

    profiles = [[constant(law.atoms[side]) for law in row] for row in solutions]
    return _stacked(
        starts, durations, profiles, np.tile([0.0, 1.0], (starts.size, durations.size, 1))
    )


def _stacked(
    starts: Array,
    durations: Array,
    profiles: list[list[tuple[Profile, tuple[float, float]]]],
    frame: Array,
) -> Patch:
    shape = starts.size, durations.size
    most = max(len(profile.powers) for row in profiles for profile, _ in row)
    laws, tails = np.empty((*shape, _PANELS + 1)), np.empty((*shape, 2, 3))
    edges, powers = np.zeros((*shape, most + 1)), np.zeros((*shape, most, SIZE))
    for j, k in np.ndindex(shape):
        (profile, trusted), (centre, spread) = profiles[j][k], frame[j, k]
        panels = len(profile.powers)
        laws[j, k] = centre, spread, math.log(spread), starts[j], *trusted, panels
        edges[j, k, : panels + 1], powers[j, k, :panels], tails[j, k] = profile
    shift, stretch = np.add(frame_misfit(frame), frame_misfit(frame.swapaxes(0, 1))).tolist()
    return Patch(starts, np.log(durations), laws, edges, powers, tails, (shift, stretch))


def interpolate(
    patch: Patch, v0: Array, durations: Array, v1: Array
) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Log densities in v, their errors, and whether every law was read where it is trusted."""
    rows = np.empty((3, v0.size))
    _interpolate(patch, v0, np.log(durations), v1, rows, np.empty((4, SIZE)))
    return rows[0], rows[1], rows[2] > 0


@compiled
def _interpolate(
    patch: Patch, v0: Array, log_durations: Array, v1: Array, rows: Array, scratch: Array
) -> None:
    for point in range(v0.size):
        _at_point(patch, v0[point], log_durations[point], v1[point], rows, point, scratch)


@inlined
def _at_point(
    patch: Patch, v0: float, log_duration: float, v1: float, rows: Array, point: int, scratch: Array
) -> None:
    across, along, by_start, by_duration = scratch[0], scratch[1], scratch[2], scratch[3]
    laws, starts, durations = patch.laws, patch.starts.size, patch.log_durations.size
    _weights(patch.starts, v0, across)
    _weights(patch.log_durations, log_duration, along)
    centre, log_spread = 0.0, 0.0
    for j in range(starts):
        for k in range(durations):
            centre += across[j] * along[k] * laws[j, k, _CENTRE]
            log_spread += across[j] * along[k] * laws[j, k, _LOG_SPREAD]
    standard, trusted, total = (v1 - centre) * math.exp(-log_spread), True, 0.0
    for k in range(durations):
        by_duration[k] = 0.0
    for j in range(starts):
        by_start[j] = 0.0
        for k in range(durations):
            v = laws[j, k, _CENTRE] - laws[j, k, _START] + laws[j, k, _SPREAD] * standard
            edges = patch.edges[j, k, : int(laws[j, k, _PANELS]) + 1]
            log = log_at(Profile(edges, patch.powers[j, k], patch.tails[j, k]), v)
            log += laws[j, k, _LOG_SPREAD]
            trusted &= (v >= laws[j, k, _LOWEST]) & (v <= laws[j, k, _HIGHEST])
            by_start[j] += along[k] * log
            by_duration[k] += across[j] * log
        total += across[j] * by_start[j]
    error = (1.0 + abs(standard)) * patch.misfit[0] + (1.0 + standard**2) * patch.misfit[1]
    error += (highest_modes(by_start) if starts > 1 else 0.0) + (
        highest_modes(by_duration) if durations > 1 else 0.0
    )
    rows[0, point], rows[1, point], rows[2, point] = total - log_spread, error, trusted


@inlined
def _weights(nodes: Array, value: float, weights: Array) -> None:
    if nodes.size == 1:
        weights[0] = 1.0
    else:
        interpolation_weights(
            (2.0 * value - nodes[0] - nodes[-1]) / (nodes[-1] - nodes[0]), weights
        )
