"""Substeps of paths, for any noise and any wall: Euler's scheme, with exact moves at the walls.

    dv = b dt + σ dW

Over a substep, D = σσᵀ/2 and the drift are held, and each coordinate makes the move of `moves.py`
that suits its nearer wall. Next to a singular wall, the squared distance y has the drift
rate + growth·y. The move takes the first term, and the second is split around it. The drift is then
corrected by the trapezoidal rule, from the coefficients that the next substep needs anyway.
Uncorrelated noises also get Milstein's term.

The weak order is 1, and 2 where the noise is constant (Kloeden and Platen, Numerical Solution of
Stochastic Differential Equations, 15.5).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, compiled, inlined
from fpgen.runtime.plane.model.handle import (
    CROSS,
    DIFFUSIVITY,
    DRIFT,
    VELOCITY,
    ModelHandle,
    coefficients_at,
    is_usable,
)
from fpgen.runtime.plane.paths.moves import Key, bessel_move, brownian_move, is_far

# The rows of what is held over a substep, for one coordinate of each path: the side of its nearer
# wall, the inward drift of the distance or else the two parts of that of its square, and D.
_SIDE, _RATE, _GROWTH, _SPREAD = range(4)


class PathWall(NamedTuple):
    place: float
    """In v. Infinite where there is no wall."""
    inner: float
    """Just inside, where the coefficients are finite."""
    absorbs: bool
    is_singular: bool
    """Whether the drift in v goes like 1/distance."""
    is_uneven: bool
    """Whether the strength of that drift changes along the wall, or with time."""
    inward: float


Sides = tuple[PathWall, PathWall]
PathWalls = tuple[Sides, Sides]


@inlined
def _exp(x: float) -> float:
    """To second order, which is the scheme's. It is positive everywhere."""
    return 1.0 + x + x * x / 2 if x >= 0.0 else 1.0 / (1.0 - x + x * x / 2)


@inlined
def _parts_of_drift(
    wall: PathWall, v: float, drift: float, spread: float, power: float
) -> tuple[float, float]:
    """The rate and the growth. `power` is the distance times drift/spread, on the wall."""
    if not wall.is_singular:
        return wall.inward * drift, 0.0
    gap = v - wall.place
    rest = gap * drift - power * spread
    is_rounding = abs(rest) < 1e-13 * abs(power) * spread
    return 2 * (1 + power) * spread, 0.0 if is_rounding else 2 * rest / (gap * gap)


@bare
def _renew(
    sides: Sides,
    v: Array,
    seen: Array,
    own: tuple[Array, Array],
    powers: Array,
    held: Array,
    lengths: Array,
) -> None:
    """Corrects one coordinate's last substep, and fills in `held` for the next.

    `own` is its drift and D at `seen`. No correction takes a path onto its wall, or off it.
    """
    drifts, spreads = own
    for n in range(v.size):
        side = int(held[_SIDE, n])
        wall = sides[1] if side else sides[0]
        rate, growth = _parts_of_drift(wall, seen[n], drifts[n], spreads[n], powers[side, n])
        if lengths[n] > 0.0:
            gap, change = (
                wall.inward * (v[n] - wall.place),
                lengths[n] / 2 * (rate - held[_RATE, n]),
            )
            if wall.is_singular:
                y = gap * gap * _exp(lengths[n] / 2 * (growth - held[_GROWTH, n]))
                v[n] = wall.place + wall.inward * math.sqrt(y + min(max(change, -y / 2), y / 2))
            else:
                v[n] += wall.inward * min(max(change, -gap / 2), gap / 2)
        if (sides[1].place - v[n] < v[n] - sides[0].place) != side:
            side, wall = 1 - side, sides[0] if side else sides[1]
            rate, growth = _parts_of_drift(wall, seen[n], drifts[n], spreads[n], powers[side, n])
        held[_SIDE, n], held[_RATE, n], held[_GROWTH, n] = side, rate, growth
        held[_SPREAD, n] = spreads[n]


@inlined
def _is_near(sides: Sides, v: Array, held: Array, n: int, length: float) -> bool:
    wall = sides[1] if held[_SIDE, n] else sides[0]
    y = (v[n] - wall.place) ** 2
    return wall.is_singular and not is_far(y, held[_RATE, n], held[_SPREAD, n], length)


@inlined
def _move(
    sides: Sides,
    v: Array,
    held: Array,
    n: int,
    length: float,
    normals: tuple[float, float],
    keys: tuple[Key, Key],
    parts: int,
) -> float:
    """Returns what a Bessel move's noise did, less the normals' part, in standard deviations."""
    wall, rate, spread = sides[1] if held[_SIDE, n] else sides[0], held[_RATE, n], held[_SPREAD, n]
    part, total = length, normals[0]
    if parts == 2:
        part, total = length / 2, (normals[0] + normals[1]) * math.sqrt(0.5)
    if math.isinf(wall.place):
        v[n] += wall.inward * rate * length + math.sqrt(2 * spread * length) * total
        return 0.0
    gap = wall.inward * (v[n] - wall.place)
    if not wall.is_singular:
        variance = 2 * spread * part
        for k in range(parts):
            if gap > 0.0 or not wall.absorbs:
                shift = rate * part + wall.inward * math.sqrt(variance) * normals[k]
                gap = brownian_move(gap, shift, variance, wall.absorbs, keys[k])
        v[n] = wall.place + wall.inward * gap
        return 0.0
    factor, moving = _exp(held[_GROWTH, n] * length / 2), 0.0
    start = y = gap * gap * factor
    for k in range(parts):
        if y > 0.0 or not wall.absorbs:
            z = wall.inward * normals[k]
            y, time = bessel_move(y, rate, spread, part, wall.absorbs, z, keys[k])
            moving += time
    v[n] = wall.place + wall.inward * math.sqrt(y * factor)
    variance = 8 * spread * length * (start + max(rate, 0.0) * length / 2)
    if variance == 0.0 or moving == 0.0:
        return 0.0
    return wall.inward * (y - start - rate * moving) / math.sqrt(variance) - total


@inlined
def _key(key: Key, step: int, index: int, path: int) -> Key:
    """Far apart in SplitMix's sequence, which visits every value once."""
    return key + uint64(((path << 12) + 2 * step + index) << 16) * uint64(0x9E3779B97F4A7C15)


@bare
def _move_all(
    walls: PathWalls,
    v: Array,
    held: Array,
    rows: Array,
    lengths: Array,
    normals: Array,
    key: Key,
    steps: tuple[int, int],
) -> None:
    """`steps` are the first and the last substep whose noise is taken."""
    step, other = steps
    parts = other - step + 1
    for n in range(lengths.size):
        length, cross, spreads = (
            lengths[n],
            rows[CROSS, n],
            (held[0, _SPREAD, n], held[1, _SPREAD, n]),
        )
        if not is_usable(rows[DRIFT, n], rows[DRIFT + 1, n], spreads[0], spreads[1], cross):
            v[0, n] = v[1, n] = math.nan
        if not length > 0.0 or math.isnan(v[0, n] + v[1, n]):
            continue
        first = normals[step, 0, n], normals[other, 0, n]
        second = normals[step, 1, n], normals[other, 1, n]
        rho, leader, is_led = 0.0, 0, False
        if cross != 0.0:
            rho = cross / math.sqrt(spreads[0]) / math.sqrt(spreads[1])
            apart = math.sqrt(max(1 - rho * rho, 0.0))
            second = rho * first[0] + apart * second[0], rho * first[1] + apart * second[1]
            # A Bessel move is not its normal variate times a width. So it goes first, and the
            # other coordinate is correlated with what it really did, unless it makes one too.
            leader = int(_is_near(walls[1], v[1], held[1], n, length))
            is_led = _is_near(walls[0], v[0], held[0], n, length) != leader
        push = 0.0
        for turn in range(2):
            k = turn ^ leader
            sides, own = (walls[1], second) if k else (walls[0], first)
            keys, own = (
                (_key(key, step, k, n), _key(key, other, k, n)),
                (own[0] + push, own[1] + push),
            )
            surprise = _move(sides, v[k], held[k], n, length, own, keys, parts)
            push = rho * surprise / math.sqrt(parts) if is_led else 0.0
            if cross == 0.0:  # Milstein's term. The slope of D is then b − u.
                square = (own[0] + own[1]) ** 2 * parts / 4
                skew = (rows[DRIFT + k, n] - rows[VELOCITY + k, n]) * length * (square - 1) / 2
                room = max(min(v[k, n] - sides[0].place, sides[1].place - v[k, n]) / 2, 0.0)
                v[k, n] += min(max(skew, -room), room)
            if v[k, n] < sides[0].place or v[k, n] > sides[1].place:
                v[k, n] = math.nan


@compiled
def take_substeps(
    handle: ModelHandle,
    walls: PathWalls,
    v: Array,
    since: Array,
    clocks: Array,
    normals: Array,
    key: Key,
    parts: int,
) -> None:
    """Moves the columns of `v` through `clocks`, each from its own time `since` on.

    `normals` are by substep, coordinate and path. With `parts` of 2, each two substeps are taken
    as one, from the same noise. A path ends as NaN if it met coefficients that cannot be used, or
    went beyond its further wall, which no move allows for.
    """
    count, last = v.shape[1], clocks.size - 1
    seen, on_wall, lengths = np.empty((2, count)), np.empty((2, count)), np.zeros(count)
    held, powers = np.zeros((2, 4, count)), np.zeros((2, 2, count))
    # On a jump in time, a substep must see the coefficients from its own side.
    inset = max(1e-9 * (clocks[1] - clocks[0]), 4e-16 * abs(clocks[-1]))
    for step in range(0, last + 1, parts):
        for k in range(2):
            lowest, highest = walls[k][0].inner, walls[k][1].inner
            for n in range(count):
                seen[k, n] = min(max(v[k, n], lowest), highest)
        clock = min(max(clocks[step], clocks[0] + inset), clocks[last] - inset)
        rows = coefficients_at(handle, seen, clock)
        for k in range(2):
            for side in range(2):
                wall = walls[k][side]
                if wall.is_singular and (step == 0 or wall.is_uneven):
                    for n in range(count):
                        on_wall[k, n], on_wall[1 - k, n] = wall.inner, seen[1 - k, n]
                    there = coefficients_at(handle, on_wall, clock)
                    for n in range(count):
                        push, spread = (
                            (wall.inner - wall.place) * there[DRIFT + k, n],
                            there[DIFFUSIVITY + k, n],
                        )
                        powers[k, side, n] = push / spread if spread > 0.0 else 0.0
            own = rows[DRIFT + k], rows[DIFFUSIVITY + k]
            _renew(walls[k], v[k], seen[k], own, powers[k], held[k], lengths)
        if step < last:
            for n in range(count):
                lengths[n] = clocks[step + parts] - max(clocks[step], since[n])
            steps = step, step + parts - 1
            _move_all(walls, v, held, rows, lengths, normals, key, steps)
