"""Steps of paths that meet no wall: Heun's scheme, with as many substeps as a pilot run needs.

The pilot drives the scheme at two substep lengths with the same noise. The difference of the two
joint cdfs, plus three standard errors, bounds the error of the finer.
"""

import itertools
import math

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, compiled
from fpgen.runtime.plane.model.handle import SCRATCH, ModelHandle, motion

_PILOT_PATHS = 2048
MOST_SUBSTEPS = 2**17
_SUBSTEPS_PER_CALL = 2**19
"""Python can act on Ctrl-C this often."""
_LEVELS = np.append(np.arange(1, 8) / 8, 2.0)
_SMOOTHING = 1 / 8


class MetWall(Exception):
    """A path came close to a wall that it can reach, where this scheme does not hold."""


def substeps_needed(
    handle: ModelHandle,
    start: Array,
    knots: Array,
    tol: float,
    guarded: bool,
    fewest: int,
    most: float,
) -> float:
    """For a step from one start through the times `knots`. Infinite if there would be too many."""
    # The pilot has its own noise, so that the choice does not depend on the draws that it serves.
    generator, count = np.random.default_rng(0), fewest + fewest % 2
    while count <= min(most, MOST_SUBSTEPS):
        v = np.tile(start, (2, _PILOT_PATHS, 1))
        met = _in_batches(handle, v, _clocks(knots, count), guarded, generator)
        error = _cdf_difference(v) if np.isfinite(v).all() else math.inf
        if met and guarded:
            raise MetWall
        if error <= tol:
            return count
        count = 2 * math.ceil(count / 2 * min(max(1.1 * (error / tol) ** 0.7, 1.5), 8.0))
    return math.inf


def advance(
    handle: ModelHandle,
    v: Array,
    knots: Array,
    count: int,
    guarded: bool,
    generator: np.random.Generator,
) -> Array:
    moved = v[None].copy()
    if _in_batches(handle, moved, _clocks(knots, count), guarded, generator) and guarded:
        raise MetWall
    return moved[0]


def affordable(work: float, paths: int) -> float:
    """The count at which the pilots and the step itself take this many substeps in all."""
    return work / (2 * _PILOT_PATHS + paths)


def _in_batches(
    handle: ModelHandle, v: Array, clocks: Array, guarded: bool, generator: np.random.Generator
) -> bool:
    """The paths take their noise in turn, so the batches do not change the draws."""
    size, met = max(_SUBSTEPS_PER_CALL // clocks.size, 1), False
    for first in range(0, v.shape[1], size):
        met |= _advance(handle, v, first, min(first + size, v.shape[1]), clocks, generator)
        if met and guarded:
            break
    return met


def _clocks(knots: Array, count: int) -> Array:
    """An even number of substeps between each two knots.

    Knots crowd where the coefficients change fast, so a short stretch gets its share too.
    """
    pieces = [knots[:1]]
    for start, stop in itertools.pairwise(knots):
        share = max((stop - start) / (knots[-1] - knots[0]), 1 / (knots.size - 1))
        pairs = math.ceil(count / 2 * share - 1e-9)
        pieces.append(np.linspace(start, stop, 2 * pairs + 1)[1:])
    return np.concatenate(pieces)


def _cdf_difference(v: Array) -> float:
    """The largest difference of two samples' joint cdfs, with each threshold a little blurred."""
    shares, below = np.linspace(0, 1, 33), []
    for index in range(2):
        ranks = np.interp(v[..., index], np.quantile(v[0, :, index], shares), shares)
        below.append(np.clip((_LEVELS - ranks[..., None]) / _SMOOTHING + 0.5, 0, 1))
    fine, coarse = below[0][..., :, None] * below[1][..., None, :]
    gaps = fine - coarse
    return float((np.abs(gaps.mean(0)) + 3 * gaps.std(0) / math.sqrt(len(gaps))).max())


@bare
def _clear_of_walls(handle: ModelHandle, index: int, v: float, gap: float) -> float:
    lower, upper = handle.axes[index].walls
    return min(max(v, lower + gap), upper - gap)


@bare
def _substep(
    handle: ModelHandle,
    v: Array,
    start: float,
    stop: float,
    noise: tuple[float, float],
    rows: Array,
) -> bool:
    """Returns whether the path came within a substep's reach of a wall."""
    length, met = stop - start, False
    # On a jump in time, a substep must see the coefficients from its own side.
    inset = max(1e-9 * length, 4e-16 * abs(stop))
    first, second, moved_first, moved_second = v[0], v[1], 0.0, 0.0
    for clock in (start + inset, stop - inset):
        # A drift like 1/distance is taken no closer to its wall than the noise can resolve.
        gap = 0.5 * math.sqrt(length)
        inner_first = _clear_of_walls(handle, 0, first, gap * abs(rows[1, 0]))
        inner_second = _clear_of_walls(handle, 1, second, gap * abs(rows[1, 1]))
        met |= inner_first != first or inner_second != second
        motion(handle, inner_first, inner_second, clock, rows)
        along_first = rows[0, 0] * length + rows[1, 0] * noise[0]
        along_second = rows[0, 1] * length + rows[1, 1] * noise[1]
        first, second = v[0] + along_first, v[1] + along_second
        moved_first, moved_second = moved_first + along_first, moved_second + along_second
    v[0], v[1] = v[0] + 0.5 * moved_first, v[1] + 0.5 * moved_second
    for k in range(2):
        nearest = _clear_of_walls(handle, k, v[k], 0.0)
        met |= nearest != v[k]
        v[k] = 2.0 * nearest - v[k]
    return met


@compiled
def _advance(
    handle: ModelHandle,
    v: Array,
    begin: int,
    end: int,
    clocks: Array,
    generator: np.random.Generator,
) -> bool:
    """Moves some paths of v[0]. A second set, v[1], takes the same noise in half the substeps."""
    rows, met = np.zeros(SCRATCH), False
    apart = math.sqrt(1.0 - handle.correlation**2)
    for path in range(begin, end):
        first = _clear_of_walls(handle, 0, v[0, path, 0], 1e-12)
        motion(handle, first, _clear_of_walls(handle, 1, v[0, path, 1], 1e-12), clocks[0], rows)
        earlier = (0.0, 0.0)
        for k in range(clocks.size - 1):
            root = math.sqrt(clocks[k + 1] - clocks[k])
            shared, own = root * generator.standard_normal(), root * generator.standard_normal()
            noise = (shared, handle.correlation * shared + apart * own)
            met |= _substep(handle, v[0, path], clocks[k], clocks[k + 1], noise, rows)
            if v.shape[0] > 1 and k % 2:
                both = (earlier[0] + noise[0], earlier[1] + noise[1])
                _substep(handle, v[1, path], clocks[k - 1], clocks[k + 1], both, rows)
            earlier = noise
    return met
