"""Likelihoods and start distributions, as vectors on the elements.

A likelihood g that the nodes resolve is its values there. One that is sharper, or has a kink or a
jump, is integrated against each basis function on smaller cells instead. That is product
integration: the error is that of interpolating what g multiplies, however rough g is.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array, Indices, Mask
from fpgen.runtime.base.distributions import Distribution
from fpgen.runtime.line.hidden.elements import TO_MODES, WEIGHTS, Elements, nodes_between
from fpgen.runtime.line.hidden.evidence import Evidence, PathsUnsolved

_QUADRATURE_WIDTHS = 10.0
"""The standard deviations of g that a cell can integrate."""
_BEND = 0.08
"""The second Legendre mode of log g, over the square of the standard deviations in the cell."""
_ROUGH = 1e-5
"""Highest modes of log g above this show a kink. The quadrature's error is far smaller."""
_NEGLIGIBLE = 120.0
"""E-folds below its peak at which a likelihood's shape stops mattering."""
_FLUSHED = 340.0
"""E-folds below its peak at which it counts as zero, so that no product is subnormal."""
_PARTS = 4
_ROUNDS = 18
"""A jump is then located to 1e-11 of an element."""
_MOST_CELLS = 400_000
_MISPLACED = 1e-11
"""The share of an element's mass that a start's quadrature may move across the element."""
_JUDGED_MODES = TO_MODES[:, [2, -2, -1]]


class Cover(NamedTuple):
    """Cells that resolve likelihoods. Each lies in one element, and serves one row of codes."""

    row: Indices
    element: Indices
    lo: Array
    hi: Array
    logs: Array
    """`[cell, node]`."""

    def chosen(self, which: Mask | Indices) -> "Cover":
        return Cover(*(field[which] for field in self))  # type: ignore[arg-type]


def likelihood_weights(
    mesh: Elements, evidence: Evidence, codes: Indices, prior: Distribution | None = None
) -> tuple[Array, Array]:
    """A vector for each code, and the log of the factor that has been taken out of it.

    With `prior`, they are laws: the likelihood times that distribution.
    """
    logs, is_rough, cover = resolve(mesh, evidence, codes)
    walls, states = mesh.wall_states()
    on_walls = evidence.log_likelihood(codes, states[:, None])
    scales = np.maximum(logs.max(axis=(1, 2)), on_walls.max(axis=1, initial=-np.inf))
    np.maximum.at(scales, cover.row, cover.logs.max(axis=1))
    shifts = np.where(scales > -np.inf, scales, 0.0)
    parts = _scaled(logs, shifts[:, None, None])
    start = None if prior is None else _start_parts(mesh, prior)
    parts *= mesh.halves * WEIGHTS if start is None else start
    parts[is_rough] = 0.0
    masses = _scaled(cover.logs, shifts[cover.row, None])
    held = np.flatnonzero(masses.any(axis=1))
    cover, masses = cover.chosen(held), masses[held]
    v = nodes_between(cover.lo, cover.hi)
    if prior is not None and held.size:
        masses *= start_masses(mesh, prior, cover.lo, cover.hi)[0]
    else:
        masses *= (cover.hi - cover.lo)[:, None] / 2 * WEIGHTS
    np.add.at(parts, (cover.row, cover.element), _moments(mesh, cover.element, v, masses))
    vectors = mesh.assembled(parts)
    vectors[:, walls] = _scaled(on_walls, shifts[:, None])
    if prior is None:
        return vectors / mesh.lengths, scales
    vectors[:, [0, -1]] *= mass_on_walls(mesh, prior)
    return vectors, scales


def start_weights(mesh: Elements, prior: Distribution) -> Array:
    weights = mesh.assembled(_start_parts(mesh, prior))
    weights[[0, -1]] = mass_on_walls(mesh, prior)
    return weights


def resolve(
    mesh: Elements, evidence: Evidence, codes: Indices, most_widths: float = _QUADRATURE_WIDTHS
) -> tuple[Array, Mask, Cover]:
    """log g on `[row, element, node]`, the elements too rough for that, and their cells.

    No cell holds more than `most_widths` standard deviations of g.
    """
    most_bend = _BEND * most_widths**2
    logs = evidence.log_likelihood(codes, mesh.states(mesh.nodes.ravel())[:3, None])
    logs = logs.reshape(codes.size, mesh.count, -1)
    tops = logs.max(axis=(1, 2))
    centres, widths = evidence.peaks.centre[codes], evidence.peaks.width[codes]

    def too_rough(rows: Indices, logs: Array, lo: Array, hi: Array) -> Mask:
        highest = logs.max(axis=-1)
        with np.errstate(invalid="ignore"):
            bend, second, last = np.moveaxis(np.abs(logs @ _JUDGED_MODES), -1, 0)
            slack = np.exp(np.minimum(tops[rows] - highest, _NEGLIGIBLE) / 2)
            rough = ~(
                (bend < most_bend) & (second + last < _ROUGH * slack + 1e-13 * np.abs(highest))
            )
            # A parabola's top lies less than a fiftieth of its bend above the nearest node.
            rough &= highest + np.where(bend < np.inf, bend, 0) / 50 > tops[rows] - _NEGLIGIBLE
        if not evidence.is_smooth:
            left, right = mesh.states(lo)[0], mesh.states(hi)[0]
            unseen = (left <= centres[rows]) & (centres[rows] <= right)
            rough |= unseen & (right - left > most_widths * widths[rows])
        return np.asarray(rough)

    is_rough = too_rough(np.arange(codes.size)[:, None], logs, mesh.edges[:-1], mesh.edges[1:])
    row, element = np.argwhere(is_rough).T
    waiting = Cover(row, element, mesh.edges[element], mesh.edges[element + 1], logs[is_rough])
    done = []
    for _ in range(_ROUNDS):
        if not waiting.row.size:
            break
        if waiting.row.size * _PARTS > _MOST_CELLS:
            raise PathsUnsolved("the likelihood of an observation is too rough to integrate")
        lo, hi = _divided(waiting.lo, waiting.hi)
        row, element = np.repeat([waiting.row, waiting.element], _PARTS, axis=1)
        finer = evidence.log_likelihood(codes[row], mesh.states(nodes_between(lo, hi))[:3])
        np.maximum.at(tops, row, finer.max(axis=1))
        cells, rough = Cover(row, element, lo, hi, finer), too_rough(row, finer, lo, hi)
        waiting = cells.chosen(rough)
        done.append(cells.chosen(~rough))
    return logs, is_rough, Cover(*map(np.concatenate, zip(waiting, *done, strict=True)))


def _scaled(logs: Array, shifts: Array) -> Array:
    depths = logs - shifts
    return np.asarray(np.exp(np.fmax(depths, -_FLUSHED)) * (depths > -_FLUSHED))


def _divided(lo: Array, hi: Array) -> tuple[Array, Array]:
    edges = np.linspace(lo, hi, _PARTS + 1, axis=1)
    return edges[:, :-1].ravel(), edges[:, 1:].ravel()


def _moments(mesh: Elements, element: Indices, v: Array, masses: Array) -> Array:
    """For each cell, the weights that its point masses give the nodes of its element."""
    moments, batch = np.empty(masses.shape), 4096
    for first in range(0, len(v), batch):
        part = slice(first, first + batch)
        moments[part] = (masses[part, None] @ mesh.basis(element[part, None], v[part]))[:, 0]
    return moments


def mass_on_walls(mesh: Elements, prior: Distribution) -> Array:
    """The mass that counts as being on each wall."""
    x = mesh.states(mesh.edges[[0, -1]])[0]
    tails: tuple[Callable[[float], float], ...] = prior.cdf, prior.sf
    return np.array([tails[side](x[side]) if mesh.walled[side] else 0.0 for side in (0, 1)])


def _start_parts(mesh: Elements, prior: Distribution) -> Array:
    """`[element, node]`: the integral of each basis function."""
    parts = np.zeros(mesh.nodes.shape)
    for element, lo, hi, masses in start_cells(mesh, prior):
        np.add.at(parts, element, _moments(mesh, element, nodes_between(lo, hi), masses))
    return parts


def start_cells(
    mesh: Elements, prior: Distribution
) -> Iterator[tuple[Indices, Array, Array, Array]]:
    """Batches of cells, as their elements, ends and `start_masses`. The cdf shows up any pole."""
    totals = np.empty(0)
    element, lo, hi = np.arange(mesh.count), mesh.edges[:-1], mesh.edges[1:]
    for remaining in range(_ROUNDS, -1, -1):
        masses, doubts = start_masses(mesh, prior, lo, hi)
        totals = totals if totals.size else masses.sum(axis=1)
        moved = doubts * (hi - lo) / mesh.halves[element, 0]
        rough = (moved > _MISPLACED * totals[element]) & (remaining > 0)
        yield element[~rough], lo[~rough], hi[~rough], masses[~rough]
        if not rough.any():
            break
        element, (lo, hi) = element[rough].repeat(_PARTS), _divided(lo[rough], hi[rough])
        if element.size > _MOST_CELLS:
            raise PathsUnsolved("the start distribution x0 is too rough to integrate")


def start_masses(mesh: Elements, prior: Distribution, lo: Array, hi: Array) -> tuple[Array, Array]:
    """Point masses on each cell's nodes that add up to its mass, and how much of it is in doubt."""
    x, _, _, jacobian = mesh.states(nodes_between(lo, hi))
    ends = mesh.states(np.array([lo, hi]))[0]
    with np.errstate(all="ignore"):
        density = np.nan_to_num(np.exp(prior.logpdf(x)), posinf=0.0)
        tails = np.array(prior.cdf(ends))
        upper = tails[0] > 0.5
        tails[:, upper] = -prior.sf(ends[:, upper])
    if np.isnan(tails).any():
        raise PathsUnsolved("the cdf of the start distribution x0 is not a number")
    exact, values = tails[1] - tails[0], density * jacobian * (hi - lo)[:, None] / 2
    summed = values @ WEIGHTS
    # Where the two differ only by the rounding of the cdf or of x, the density has more digits.
    rounding = 4 * (np.spacing(1.0) + density.max(axis=1) * np.spacing(np.abs(ends).max(axis=0)))
    trusted = (np.abs(exact - summed) < 4 * np.spacing(1.0)) & (summed > 0)
    shapes = np.where(summed[:, None] > 0, values, 1.0) * WEIGHTS
    masses = shapes / shapes.sum(axis=1)[:, None] * np.where(trusted, summed, exact)[:, None]
    unresolved = np.abs(values @ TO_MODES[:, -2:]).sum(axis=1)
    doubts = np.abs(exact - summed) + unresolved**2 / np.maximum(summed, 1e-300)
    return masses, np.maximum(doubts - rounding, 0.0)
