"""Where the flow comes to rest, and how it turns along the rim of the domain.

Both components of the velocity change sign in a cell that holds an equilibrium. Such cells are
found on a grid that spans every scale, and are then halved until they are points. Signs alone
decide, so a kink or a wall needs no special care.
"""

from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.plane.steady.flow import PlaneFlow


class SearchControl(NamedTuple):
    ratio: float = 1.12  # of the distances of neighbouring lines, from zero, a wall or a centre
    nearest: float = 1e-3  # the least of those distances
    even_lines: int = 97  # between two walls
    halvings: int = 60  # enough for a float
    shaping: int = 12  # a cell that was halved so often shows the Jacobian, above rounding
    most_cells: int = 2_000  # a whole curve of equilibria is thinned out to these
    askew: float = 0.9173  # keeps the lines off round numbers, at which a drift is apt to vanish


_SEARCH = SearchControl()
_CORNERS = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])


class Equilibria(NamedTuple):
    points: Array
    """Rows of w."""
    is_sink: Mask
    is_source: Mask


class Rim(NamedTuple):
    turns: int
    """Of the velocity, once round. It is 1 if the flow brings everything back, by Poincaré's
    index theorem: each sink or source inside counts 1, and each saddle -1."""
    is_outward: bool
    """Whether the flow leaves through all of the open ends."""


def survey_lines(flow: PlaneFlow, centre: Array, widths: Array) -> list[Array]:
    """For each coordinate, increasing w. There is one line beyond each wall."""
    lines = []
    for k, (lower, upper) in enumerate(flow.walls.tolist()):
        count = np.log(flow.furthest[k] / _SEARCH.nearest) / np.log(_SEARCH.ratio)
        sizes = _SEARCH.askew * np.geomspace(_SEARCH.nearest, flow.furthest[k], int(count))
        near = _SEARCH.askew * widths[k] * np.append(sizes[:70:7], sizes[70:130])
        w = np.concatenate([-sizes, sizes, centre[k] - near, centre[k] + near])
        w = w[np.abs(w) < flow.furthest[k]]
        if np.isfinite(upper - lower):
            even = np.linspace(lower, upper, _SEARCH.even_lines)[1:-1] + _SEARCH.nearest
            w = np.concatenate([w, even, upper - sizes])
        w = np.unique(w[(w > lower) & (w < upper)])
        if k in flow.stuck:
            w = w[[-flow.stuck[k]]]
        beyond = [2 * wall - end for wall, end in ((lower, w[0]), (upper, w[-1]))]
        lines.append(np.union1d(w, [each for each in beyond if np.isfinite(each)]))
    return _where_defined(flow, lines)


def _where_defined(flow: PlaneFlow, lines: list[Array]) -> list[Array]:
    """Without the outermost lines, if the coefficients overflow on them."""
    w = np.array(np.meshgrid(*lines, indexing="ij"))
    reach = np.abs(w).max(axis=0)[np.isnan(flow.velocity(w)).any(axis=0)].min(initial=np.inf)
    return [each[np.abs(each) < max(reach, np.sort(np.abs(each))[1] * 1.01)] for each in lines]


def _is_rising(flow: PlaneFlow, w: Array) -> Mask:
    """For each component. One that vanishes holds nothing, so it counts as leading away, unless a
    wall absorbs: noise alone then carries everything into that wall."""
    u = flow.velocity(w)
    return np.asarray(
        np.where(
            u == 0,
            flow.drains != (np.where(np.isinf(flow.walls[:, 0]), -1, 1) * _SEARCH.nearest < w.T).T,
            u > 0,
        )
    )


def equilibria_of(flow: PlaneFlow, lines: list[Array]) -> Equilibria:
    rising = _is_rising(flow, np.array(np.meshgrid(*lines, indexing="ij")))
    corners = np.array(
        [rising[:, :-1, :-1], rising[:, 1:, :-1], rising[:, :-1, 1:], rising[:, 1:, 1:]]
    )
    i, j = np.nonzero((corners.any(axis=0) & ~corners.all(axis=0)).all(axis=0))
    lower = np.array([lines[0][i], lines[1][j]])
    size = np.array([np.diff(lines[0])[i], np.diff(lines[1])[j]])
    shape = size
    for halvings in range(_SEARCH.halvings):
        every = lower.shape[1] // _SEARCH.most_cells + 1
        if halvings == _SEARCH.shaping:
            shape = size
        # Halving stops short of rounding, in which the signs would be lost.
        halves = np.where(size > 1e-9 * np.abs(lower), size / 2, size)
        lower = (lower[..., None] + (size - halves)[..., None] * _CORNERS[:, None])[:, ::every]
        size, shape = (np.repeat(each[:, ::every], 4, axis=1) for each in (halves, shape))
        lower = lower.reshape(2, -1)
        rising = _is_rising(flow, lower[..., None] + size[..., None] * _CORNERS[:, None])
        kept = np.flatnonzero((rising.any(axis=-1) & ~rising.all(axis=-1)).all(axis=0))
        kept = kept[np.unique(lower[0, kept] + 1j * lower[1, kept], return_index=True)[1]]
        lower, size, shape = lower[:, kept], size[:, kept], shape[:, kept]
    cells = np.array(
        [np.interp(lower[k], each, np.arange(each.size)) for k, each in enumerate(lines)]
    )
    distinct = np.unique(np.round(2 * cells), axis=1, return_index=True)[1]
    return _classified(flow, (lower + size / 2)[:, distinct], shape[:, distinct])


def _classified(flow: PlaneFlow, points: Array, steps: Array) -> Equilibria:
    (a, c), (b, d) = (
        (flow.velocity(points + step) - flow.velocity(points - step)) / steps[k]
        for k, step in enumerate(steps * np.eye(2)[..., None])
    )
    # Along a curve of equilibria the determinant is zero, but for the error of the differences.
    is_saddle = a * d - b * c < -1e-3 * (np.abs(a * d) + np.abs(b * c))
    gaps = np.abs(points[..., None] - flow.walls[:, None])
    for side in range(2):
        points = np.where(gaps[..., side] < steps, flow.walls[:, side, None], points)
    return Equilibria(flow.inside(points), ~is_saddle & (a + d < 0), ~is_saddle & (a + d > 0))


def rim_of(flow: PlaneFlow, lines: list[Array]) -> Rim:
    first, second = lines
    w = np.hstack(
        [
            np.broadcast_arrays(first, second[0]),
            np.broadcast_arrays(first[-1], second),
            np.broadcast_arrays(first[::-1], second[-1]),
            np.broadcast_arrays(first[0], second[::-1]),
        ]
    )
    outward = []
    for k, side in np.argwhere(np.isinf(flow.walls)).tolist():
        end = w[:, w[k] == lines[k][-side]]
        outward.append(bool((_is_rising(flow, end)[k] == side).all()))
    for _ in range(_SEARCH.halvings):
        rightward, upward = _is_rising(flow, w)
        quarters = np.diff(2 * ~upward + (rightward != upward)) % 4
        # Where both signs change at once, the direction of the turn is not known yet.
        if not (unclear := np.flatnonzero(quarters == 2)).size:
            break
        w = np.insert(w, unclear + 1, (w[:, unclear] + w[:, unclear + 1]) / 2, axis=1)
    turns = (np.sum(quarters == 1) - np.sum(quarters == 3)) / 4
    return Rim(0 if unclear.size else round(turns), bool(outward) and all(outward))
