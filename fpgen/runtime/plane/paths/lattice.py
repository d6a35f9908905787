"""A Markov chain on a lattice in v that approximates the diffusion, walls included.

Its rates are the fluxes of a finite-volume scheme, so they are of second order in the spacing.
Each wall is a row of nodes, and the density's power of the distance to it is integrated exactly.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.base.jit import bare, compiled
from fpgen.runtime.plane.model.handle import SCRATCH, ModelHandle, motion

Nodes = NDArray[np.int64]

_MEMORY = 256
# Python can act on Ctrl-C after this much work, counted in jumps.
_WORK_PER_CALL, _WORK_OF_RATES, _UPDATES_IN_A_JUMP = 2**22, 32, 16


class LatticeAxis(NamedTuple):
    """Node k lies at origin + k·spacing. Pairs hold the lower end first."""

    origin: float
    spacing: float
    ends: tuple[float, float]
    """The nodes that lie on the walls, or infinity."""
    absorbing: tuple[bool, bool]
    inner_walls: tuple[float, float]


Lattice = tuple[LatticeAxis, LatticeAxis]


Powers = tuple[Array, Array]
"""What `PlaneModel.wall_power` gives for the two walls, for each point or each line."""


def node_shares(line: LatticeAxis, v: Array, powers: Powers) -> tuple[Nodes, Array]:
    """The node below each point, and the chance that the chain starts from the next instead."""
    place = np.clip((v - line.origin) / line.spacing, *line.ends)
    below = np.minimum(np.floor(place), line.ends[1] - 1)
    share = place - below
    for side, near in enumerate(_nearest_walls(line, below + 0.5)):
        # Next to a wall, expectations are linear in this power of the distance.
        power = np.minimum(1 - powers[side][near], 4.0) if line.absorbing[side] else 2.0
        low, here, high = np.abs(np.array([below, place, below + 1])[:, near] - line.ends[side])
        share[near] = (here**power - low**power) / (high**power - low**power)
    return below.astype(np.int64), share


def points_in_cells(line: LatticeAxis, nodes: Nodes, uniforms: Array, powers: Powers) -> Array:
    """Spreads each node's mass over its cell, as the density is spread next to a wall."""
    place = nodes + uniforms - 0.5
    for side, near in enumerate(_nearest_walls(line, nodes)):
        inner, outer, power = _cells(line, side, nodes[near], powers[side][near])
        least = (inner / outer) ** power
        distance = outer * (least + uniforms[near] * (1 - least)) ** (1 / power)
        distance = np.maximum(distance, max(1e-150, 1e-15 * abs(line.ends[side])))
        distance[line.absorbing[side] & (nodes[near] == line.ends[side])] = 0.0
        place[near] = line.ends[side] + (1 - 2 * side) * distance
    return line.origin + line.spacing * place


def masses_below(line: LatticeAxis, nodes: Nodes, masses: Array, v: Array, powers: Powers) -> Array:
    """What `points_in_cells` puts below each point (row), for each line (column) of masses."""
    place = np.clip((v - line.origin) / line.spacing, nodes[0] - 0.5, nodes[-1] + 0.5)
    place = np.clip(place, *line.ends)
    limits = np.array(line.ends) + np.array(line.absorbing) * [1, -1]
    cells = np.clip(np.clip(np.round(place), *limits), nodes[0], nodes[-1]).astype(np.int64)
    shares = np.tile(np.clip(place - cells + 0.5, 0, 1)[:, None], masses.shape[1])
    for side, near in enumerate(_nearest_walls(line, cells)):
        inner, outer, power = _cells(line, side, cells[near, None], powers[side])
        least, distance = (inner / outer) ** power, np.abs(place[near, None] - line.ends[side])
        nearer = ((np.clip(distance, inner, outer) / outer) ** power - least) / (1 - least + 1e-300)
        shares[near] = 1 - nearer if side else nearer
    rows = cells - nodes[0]
    return np.cumsum(masses, axis=0)[rows] - (1 - shares) * masses[rows]


def _nearest_walls(line: LatticeAxis, place: Array | Nodes) -> list[Mask]:
    below, above = place - line.ends[0], line.ends[1] - place
    return [(below <= above) & (below < 1e5), (above < below) & (above < 1e5)]


def _cells(line: LatticeAxis, side: int, nodes: Nodes, powers: Array) -> tuple[Array, Array, Array]:
    """The distances of the cells' faces from a wall, and the power by which mass grows there."""
    distance = np.abs(nodes - line.ends[side])
    inner = np.where(distance > line.absorbing[side], distance - 0.5, 0.0)
    growth = np.where(line.absorbing[side], 2.0, np.clip(1 + powers, 1e-7, 4.0))
    return inner, distance + 0.5, growth


@bare
def _log_mean_power(power: float, inner: float, outer: float) -> float:
    """The log of the mean of r^power between two distances."""
    span = math.log(inner / outer)
    integral = (
        -span if abs(power + 1.0) < 1e-12 else -math.expm1((power + 1.0) * span) / (power + 1.0)
    )
    return power * math.log(outer) + math.log(integral * outer / (outer - inner))


@bare
def _rate(
    line: LatticeAxis,
    node: int,
    direction: int,
    noise: float,
    velocity: float,
    powers: tuple[float, float],
) -> float:
    """Of the jump through one face, from the coefficients there (Scharfetter and Gummel's flux)."""
    diffusivity = 0.5 * noise * noise
    peclet, log_weight = direction * velocity * line.spacing / diffusivity, 0.0
    for side in range(2):
        distance, power = abs(node - line.ends[side]), powers[side]
        if distance == 0.0:
            log_weight += math.log(2.0)
        if power != 0.0:
            away = direction * (1 - 2 * side)
            face = distance + 0.5 * away
            peclet -= away * power / face
            if line.absorbing[side]:
                log_weight -= _log_mean_power(-power, face - 0.5, face + 0.5)
            else:
                log_weight += power * math.log(face)
            log_weight -= _log_mean_power(power, max(distance - 0.5, 0.0), distance + 0.5)
    fitted = 1.0 if peclet == 0.0 else -peclet / math.expm1(-peclet)
    return diffusivity / line.spacing**2 * math.exp(log_weight) * fitted


@bare
def _wall_power(
    handle: ModelHandle,
    line: LatticeAxis,
    index: int,
    side: int,
    across: float,
    clock: float,
    rows: Array,
) -> float:
    if math.isinf(line.ends[side]):
        return 0.0
    own = line.inner_walls[side]
    motion(handle, across if index else own, own if index else across, clock, rows)
    power = 2.0 * (own - handle.axes[index].walls[side]) * rows[2, index] / rows[1, index] ** 2
    return min(max(power, -200.0 if line.absorbing[side] else -1.0 + 1e-7), 200.0)


@bare
def _fill_rates(
    handle: ModelHandle,
    lattice: Lattice,
    node: tuple[int, int],
    clock: float,
    rows: Array,
    rates: Array,
) -> None:
    """Down and up the first coordinate, then the second."""
    for index in range(2):
        line, other, here = lattice[index], lattice[1 - index], node[index]
        rates[2 * index] = rates[2 * index + 1] = 0.0
        on_lower, on_upper = here == line.ends[0], here == line.ends[1]
        if (line.absorbing[0] and on_lower) or (line.absorbing[1] and on_upper):
            continue
        across = other.origin + node[1 - index] * other.spacing
        across = min(max(across, other.inner_walls[0]), other.inner_walls[1])
        lower = upper = 0.0
        for side in range(2):
            lower, upper = upper, _wall_power(handle, line, index, side, across, clock, rows)
        for side in range(2):
            if here != line.ends[side]:
                face = line.origin + (here + side - 0.5) * line.spacing
                motion(handle, across if index else face, face if index else across, clock, rows)
                noise, velocity = rows[1, index], rows[2, index]
                rate = _rate(line, here, 2 * side - 1, noise, velocity, (lower, upper))
                rates[2 * index + side] = rate


def walk(
    handle: ModelHandle,
    lattice: Lattice,
    nodes: Nodes,
    clock: float,
    length: float,
    most_jumps: int,
    generator: np.random.Generator,
) -> tuple[bool, Nodes]:
    """Runs each chain for a time, under the coefficients at `clock`.

    Returns whether all got through, and the least and greatest node of each coordinate on the way.
    """
    # Rates are remembered by the low bits of their node, with the high bits as a check.
    memory = np.empty((_MEMORY**2, 4)), np.full(_MEMORY**2, np.iinfo(np.int64).min)
    reach, done = np.stack([nodes[0], nodes[0]], axis=1), 0
    while 0 <= done < len(nodes):
        done = _walk(
            handle, lattice, nodes, done, clock, length, most_jumps, memory, reach, generator
        )
    return done > 0, reach


@compiled
def _walk(
    handle: ModelHandle,
    lattice: Lattice,
    nodes: Nodes,
    path: int,
    clock: float,
    length: float,
    most_jumps: int,
    memory: tuple[Array, Nodes],
    reach: Nodes,
    generator: np.random.Generator,
) -> int:
    """Some chains, from `path` on. Returns the next one, or -1 if one did not get through."""
    rows, (rates, owners), work = np.empty(SCRATCH), memory, 0
    low_i, high_i, low_j, high_j = reach[0, 0], reach[0, 1], reach[1, 0], reach[1, 1]
    while path < nodes.shape[0] and work < _WORK_PER_CALL:
        i, j, left, jumps = nodes[path, 0], nodes[path, 1], length, 0
        while True:
            slot, owner = (i & (_MEMORY - 1)) * _MEMORY + (j & (_MEMORY - 1)), (i << 32) + j
            if owners[slot] != owner:
                owners[slot], work = owner, work + _WORK_OF_RATES
                _fill_rates(handle, lattice, (i, j), clock, rows, rates[slot])
                total = rates[slot, 0] + rates[slot, 1] + rates[slot, 2] + rates[slot, 3]
                if not total < math.inf:
                    return -1
                rates[slot, 2] = (rates[slot, 0] + rates[slot, 1] + rates[slot, 2]) / total
                rates[slot, 1] = (rates[slot, 0] + rates[slot, 1]) / total
                rates[slot, 0], rates[slot, 3] = rates[slot, 0] / total, 1.0 / total
                low_i, high_i = min(low_i, i), max(high_i, i)
                low_j, high_j = min(low_j, j), max(high_j, j)
            left -= generator.standard_exponential() * rates[slot, 3]
            if not left > 0.0:
                break
            pick = generator.random()
            past_0, past_1 = int(pick >= rates[slot, 0]), int(pick >= rates[slot, 1])
            past_2 = int(pick >= rates[slot, 2])
            i, j = i + 2 * past_0 - past_1 - 1, j + 2 * past_2 - past_1
            jumps += 1
            if jumps > most_jumps:
                return -1
        nodes[path, 0], nodes[path, 1] = i, j
        path, work = path + 1, work + jumps + 1
    reach[0, 0], reach[0, 1], reach[1, 0], reach[1, 1] = low_i, high_i, low_j, high_j
    return path


def rate_table(
    handle: ModelHandle, lattice: Lattice, first: Nodes, second: Nodes, clock: float
) -> Array:
    """The four rates, on a last axis, on the grid of two arrays of nodes."""
    size = max(_WORK_PER_CALL // (_WORK_OF_RATES * second.size), 1)
    batches = (first[k : k + size] for k in range(0, first.size, size))
    return np.concatenate([_rate_table(handle, lattice, rows, second, clock) for rows in batches])


@compiled
def _rate_table(
    handle: ModelHandle, lattice: Lattice, first: Nodes, second: Nodes, clock: float
) -> Array:
    rows, rates = np.empty(SCRATCH), np.empty((first.size, second.size, 4))
    for i in range(first.size):
        for j in range(second.size):
            _fill_rates(handle, lattice, (first[i], second[j]), clock, rows, rates[i, j])
    return rates


def propagate(chances: Array, masses: Array, weights: Array, width: int) -> Array:
    """Σ weights[n] · (the masses after n ticks), on a flattened grid with an empty border.

    The rows of `chances` are those of the four moves in one tick, and of staying.
    """
    total = np.zeros(masses.size)
    size = max(_WORK_PER_CALL * _UPDATES_IN_A_JUMP // masses.size, 1)
    for k in range(0, weights.size, size):
        masses = _propagate(chances, masses, weights[k : k + size], width, total)
    return total


@compiled
def _propagate(chances: Array, masses: Array, weights: Array, width: int, total: Array) -> Array:
    """Adds to `total`, and returns the masses after the last tick."""
    after, count = np.zeros(masses.size), masses.size - 2 * width
    down, up = chances[0, 2 * width :], chances[1]
    left, right, stay = chances[2, width + 1 :], chances[3, width - 1 :], chances[4, width:]
    for weight in weights:
        here, later, earlier = masses[width:], masses[2 * width :], masses
        next_door, last_door = masses[width + 1 :], masses[width - 1 :]
        target, summed = after[width:], total[width:]
        for k in range(count):
            summed[k] += weight * here[k]
        for k in range(count):
            across = left[k] * next_door[k] + right[k] * last_door[k]
            target[k] = stay[k] * here[k] + down[k] * later[k] + up[k] * earlier[k] + across
        masses, after = after, masses
    return masses
