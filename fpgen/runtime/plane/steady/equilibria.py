"""Where the flow comes to rest, and how it turns along the rim of the domain.

Both components of the velocity change sign in a cell that holds an equilibrium. Such cells are
found on a grid that spans every scale, and are then halved until they are points. Signs alone
decide, so a kink or a wall needs no special care. Where the two curves of zeros run side by side,
as in a narrow bent valley, too many cells qualify, and Newton's method finds the crossings.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fpgen.runtime.base.arrays import Array, Indices, Mask
from fpgen.runtime.plane.steady.flow import PlaneFlow


class SearchControl(NamedTuple):
    ratio: float = 1.12  # of the distances of neighbouring lines, from zero, a wall or a centre
    nearest: float = 1e-3  # the least of those distances
    even_lines: int = 97  # between two walls
    tiny: int = 30  # lines at halves of the nearest distance, for a law in very small units
    halvings: int = 22  # of a cell; with more, rounding could lose the signs
    same: float = 0.01  # in widths of the law: nearer equilibria count as one
    most_starts: int = 1_000  # of Newton's method
    newton_steps: int = 40  # from far out, each gains only a fixed factor
    most_cells: int = 150  # a whole curve of equilibria is thinned out to these
    askew: float = 0.9173  # keeps the lines off round numbers, at which a drift is apt to vanish


_SEARCH = SearchControl()
_CORNERS = np.array([[0, 1, 1, 0], [0, 0, 1, 1]])
_PARTS = np.add.outer(np.arange(-1, 3), 1j * np.arange(-1, 3)).ravel()
"""The quarters of a cell and their neighbours, since a curve may pass between two corners."""
_ROUND_THE_CENTRE = np.append(np.geomspace(1e-3, 0.5, 10), np.geomspace(1.0, 3e3, 72))
"""In widths of the law."""
_RIMS = 1.0, 0.6, 0.3
"""Shares of the way out, in logs. Far out, large terms of the velocity may cancel to rounding."""
_MOST_BISECTIONS = 60
"""They exhaust the digits of a float."""


class Equilibria(NamedTuple):
    points: Array
    """Rows of w."""
    is_sink: Mask
    is_source: Mask


class Rim(NamedTuple):
    lines: list[Array]
    """Those of `search_lines` that it encloses."""
    turns: int
    """Of the velocity, once round. It is 1 if the flow brings everything back, by Poincaré's
    index theorem: each sink or source inside counts 1, and each saddle -1."""
    is_outward: bool
    """Whether the flow leaves through all of the open ends."""


def search_lines(flow: PlaneFlow, centre: Array, widths: Array) -> list[Array]:
    """For each coordinate, increasing w. There is one line beyond each wall."""
    lines = []
    for k, (lower, upper) in enumerate(flow.walls.tolist()):
        count = np.log(flow.furthest[k] / _SEARCH.nearest) / np.log(_SEARCH.ratio)
        sizes = _SEARCH.askew * np.geomspace(_SEARCH.nearest, flow.furthest[k], int(count))
        near = _SEARCH.askew * widths[k] * _ROUND_THE_CENTRE
        sizes = np.append(sizes, sizes[0] / 2.0 ** np.arange(1, _SEARCH.tiny))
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


def _is_rising(flow: PlaneFlow, w: Array, u: Array | None = None) -> Mask:
    """For each component. One that vanishes holds nothing, so it counts as leading away, unless a
    wall absorbs: noise alone then carries everything into that wall."""
    u = flow.velocity(w) if u is None else u
    return np.asarray(
        np.where(
            u == 0,
            flow.drains != (np.where(np.isinf(flow.walls[:, 0]), -1, 1) * _SEARCH.nearest < w.T).T,
            u > 0,
        )
    )


def equilibria_of(flow: PlaneFlow, lines: list[Array]) -> Equilibria:
    def places(counted: Array) -> Array:
        """From positions that are counted in lines, which halving does not round."""
        return np.array([np.interp(counted[k], range(lines[k].size), lines[k]) for k in range(2)])

    rising = _is_rising(flow, np.array(np.meshgrid(*lines, indexing="ij")))
    corners = sliding_window_view(rising, (2, 2), axis=(1, 2))
    changes = corners.any(axis=(3, 4)) & ~corners.all(axis=(3, 4))
    cells, size = np.array(np.nonzero(changes.all(axis=0)), dtype=np.float64), 1.0
    starts = cells[:, :: cells.shape[1] // _SEARCH.most_starts + 1]
    roots = _roots(flow, places(starts + 0.5), places(starts + 1) - places(starts))
    for _ in range(_SEARCH.halvings):
        size /= 2
        parts = np.unique((cells[0] + 1j * cells[1])[:, None] + size * _PARTS)
        cells = np.array([parts.real, parts.imag])
        cells = cells[:, _promising(flow, places(cells[..., None] + size * _CORNERS[:, None]))]
    points = np.hstack([roots, flow.inside(places(cells + size / 2))])
    return _classified(flow, *apart(flow, points, _SEARCH.same))


def _jacobian(flow: PlaneFlow, w: Array, steps: Array) -> Array:
    """By the coordinate that moves, and then by component."""
    shifts = steps * np.eye(2)[..., None]
    return np.array([flow.velocity(w + h) - flow.velocity(w - h) for h in shifts]) / (
        2 * steps[:, None]
    )


def _roots(flow: PlaneFlow, w: Array, sizes: Array) -> Array:
    """Those that Newton's method finds from cells of these sizes."""
    roots = []
    with np.errstate(all="ignore"):
        for _ in range(_SEARCH.newton_steps):
            scale = np.abs(w).max(axis=0) + 1e-20
            (a, c), (b, d) = _jacobian(flow, w, 1e-7 * (np.abs(w) + np.minimum(sizes, scale)))
            first, second = flow.velocity(w)
            step = np.array([b * second - d * first, c * first - a * second]) / (a * d - b * c)
            is_root, w = (np.abs(step) < 1e-10 * scale).all(axis=0), w + step
            is_inside = ((flow.inside(w) == w) & (np.abs(w.T) < flow.furthest).T).all(axis=0)
            roots.append(w[:, is_root & is_inside])
            w, sizes = w[:, is_inside & ~is_root], sizes[:, is_inside & ~is_root]
    return np.hstack(roots)


def apart(flow: PlaneFlow, points: Array, distance: float) -> tuple[Array, Array]:
    """The points that lie so many widths of the law from all earlier ones, and those widths."""
    kept: list[Array] = []
    while points.size:
        kept += [points[:, 0], flow.widths(points[:, 0])]
        gaps = np.abs(points - points[:, :1]) / kept[-1][:, None]
        points = points[:, gaps.max(axis=0) > distance]
    return np.reshape(kept[::2], (-1, 2)).T, np.reshape(kept[1::2], (-1, 2)).T


def _promising(flow: PlaneFlow, corners: Array) -> Indices:
    """The cells in which both signs change. If there are too many, those round which the
    velocity turns are thinned out apart from the rest, so that no lone equilibrium is lost."""
    u = flow.velocity(corners)
    rising = _is_rising(flow, corners, u)
    kept = np.flatnonzero((rising.any(axis=-1) & ~rising.all(axis=-1)).all(axis=0))
    (first, second), (next_first, next_second) = u[:, kept], np.roll(u[:, kept], 1, axis=-1)
    with np.errstate(all="ignore"):
        turns = first * next_second - second * next_first
    encloses = (turns >= 0).all(axis=1) | (turns <= 0).all(axis=1)
    groups = kept[encloses], kept[~encloses]
    return np.concatenate([each[:: each.size // _SEARCH.most_cells + 1] for each in groups])


def _classified(flow: PlaneFlow, points: Array, widths: Array) -> Equilibria:
    (a, c), (b, d) = _jacobian(flow, points, 3 * _SEARCH.same * widths)
    # Along a curve of equilibria the determinant is zero, but for the error of the differences.
    is_saddle = a * d - b * c < -1e-3 * (np.abs(a * d) + np.abs(b * c))
    gaps = np.abs(points[..., None] - flow.walls[:, None])
    for side in range(2):
        points = np.where(gaps[..., side] < 1e-6 * widths, flow.walls[:, side, None], points)
    return Equilibria(flow.inside(points), ~is_saddle & (a + d < 0), ~is_saddle & (a + d > 0))


def rim_of(flow: PlaneFlow, lines: list[Array]) -> Rim:
    """The outermost on which the two components can be told not to vanish together."""
    for share in _RIMS:
        reaches = np.where(flow.in_logs, share * flow.furthest, flow.furthest**share)
        inner = [
            each[(np.abs(each) < reach) | np.isfinite(np.ptp(walls))]
            for each, reach, walls in zip(lines, reaches, flow.walls, strict=True)
        ]
        if (rim := _rim_along(flow, inner)) is not None:
            return rim
    return Rim(lines, 0, False)


def _rim_along(flow: PlaneFlow, lines: list[Array]) -> Rim | None:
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
    for _ in range(_MOST_BISECTIONS):
        rightward, upward = _is_rising(flow, w)
        quarters = np.diff(2 * ~upward + (rightward != upward)) % 4
        # Where both signs change at once, the direction of the turn is not known yet.
        if not (unclear := np.flatnonzero(quarters == 2)).size:
            break
        w = np.insert(w, unclear + 1, (w[:, unclear] + w[:, unclear + 1]) / 2, axis=1)
    turns = (np.sum(quarters == 1) - np.sum(quarters == 3)) / 4
    return None if unclear.size else Rim(lines, round(turns), bool(outward) and all(outward))
