"""Draws of a path that is conditioned on what comes later, by Doob's transform.

A step from v to w has a density proportional to p(v, w) · h(w), where h is the likelihood of all
that is known from that time on. p is a row of the step's matrix, interpolated to v, on elements
that resolve it. The product is a polynomial on each cell, and its cdf is inverted. The highest
modes of those polynomials estimate the error, and the elements are refined until it meets `tol`.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.base.progress import Progress
from fpgen.runtime.line.hidden.banded import Slab
from fpgen.runtime.line.hidden.cells import beyond_the_end, locate, position_of
from fpgen.runtime.line.hidden.elements import DEGREE, TO_MODES, WEIGHTS, Elements, nodes_between
from fpgen.runtime.line.hidden.evidence import PathsUnsolved
from fpgen.runtime.line.hidden.steps import Steps

_ELEMENTS_AT_ONCE = 6
"""Paths that start on this many elements share their rows of the matrix."""
_PATHS_AT_ONCE = 20_000
"""Each path holds a row of cell masses, so this bounds the memory."""
_LENGTH_RATIO = 4.0
"""Steps whose lengths are within this factor share their elements."""
_HIGHEST_MODES = TO_MODES[:, -2:]
_SUMMARIES = np.column_stack([WEIGHTS, _HIGHEST_MODES])
_WALL = np.ones(DEGREE + 1, np.intp)
_MODE_TO_CDF = 1 / DEGREE
"""A mode of the density oscillates, so it moves the cdf by less than this share of its size."""


class Weight(NamedTuple):
    """h, up to a factor."""

    edges: Array
    """Between which it is smooth. It is zero outside them."""
    inside: Callable[[Array], Array]
    on_walls: Array


def draw_paths(
    first: Array,
    durations: Array,
    weights: Callable[[int], Weight],
    steps_for: Callable[[float], Iterable[Steps]],
    tol: float,
    generator: np.random.Generator,
) -> Array:
    """`[path, time]` of v, from `first` on. An absorbing wall is at infinity.

    `steps_for` gives ever finer matrices that resolve a step of at least some length.
    """
    paths = np.empty((first.size, durations.size + 1))
    paths[:, 0], typical = first, np.median(durations[durations > 0]) if durations.any() else 1.0
    ladders: dict[float, tuple[Steps, Iterable[Steps]]] = {}
    with Progress("steps", durations.size) as progress:
        for step, duration in enumerate(durations.tolist()):
            if duration == 0:
                paths[:, step + 1] = paths[:, step]
                continue
            # Equal steps all fall in the class of their own length, whatever their rounding.
            length = typical * _LENGTH_RATIO ** math.floor(
                math.log(duration / typical, _LENGTH_RATIO) + 1e-6
            )
            steps, finer = ladders.get(length) or (None, iter(steps_for(length)))
            weight, shares = weights(step), generator.random(first.size)
            while steps is None or not _drawn(steps, step, weight, paths, shares) <= tol:
                if (steps := next(iter(finer), None)) is None:
                    raise PathsUnsolved("a step lies too far in the tail of its transition law")
            ladders[length] = steps, finer
            progress.advance()
    return paths


def _drawn(steps: Steps, step: int, weight: Weight, paths: Array, shares: Array) -> float:
    """Fills in the end of a step, and returns the error of its cdf, averaged over the paths."""
    mesh, rates, error = steps.mesh, steps.rates_after(step), 0.0
    targets, holding = _Targets(mesh, weight, rates.densities(mesh)), mesh.holding(paths[:, step])
    order = np.argsort(holding, kind="stable")
    for batch in np.array_split(order, -(-order.size // _PATHS_AT_ONCE)):
        starts, element = paths[batch, step], holding[batch]
        entries = mesh.entries[element]
        basis = mesh.basis(element, np.clip(starts, *mesh.edges[[0, -1]]))
        entries[starts < mesh.edges[0]], entries[starts > mesh.edges[-1]] = 0, mesh.size - 1
        cuts, chosen = np.flatnonzero(np.diff((element - element[0]) // _ELEMENTS_AT_ONCE)) + 1, []
        for group in map(slice, [0, *cuts], [*cuts, batch.size]):
            first, own = int(entries[group].min()), entries[group]
            rows = steps.rows(step, first, int(own.max()) + 1)
            chosen.append(targets.choose(rows, own - first, basis[group], shares[batch[group]]))
        lo, hi, values, within, errors = map(np.concatenate, zip(*chosen, strict=True))
        with np.errstate(invalid="ignore"):
            ends = lo + (hi - lo) * (1 + position_of(values, within)) / 2
        for side, on_wall in enumerate((lo == -np.inf, hi == np.inf)):
            ends[on_wall] = beyond_the_end(mesh, rates.powers(), side, within[on_wall])
        paths[batch, step + 1] = ends
        error += errors.sum() / order.size
    return error


class _Targets:
    """The cells in which a step may end, with h on their nodes. The two walls count as cells."""

    def __init__(self, mesh: Elements, weight: Weight, densities: Array) -> None:
        edges = np.union1d(mesh.edges, weight.edges)
        lo, hi = np.clip(weight.edges[[0, -1]], *mesh.edges[[0, -1]])
        edges = edges[(edges >= lo) & (edges <= hi)]
        element, halves = mesh.holding(edges[:-1]), np.diff(edges)[:, None] / 2
        v = nodes_between(edges[:-1], edges[1:])
        self._edges = np.concatenate([[-np.inf], edges, [np.inf]])
        # A wall's mass is spread evenly over its cell.
        self._entries = np.vstack([_WALL * 0, mesh.entries[element], _WALL * (mesh.size - 1)])
        on_walls = np.outer(weight.on_walls * mesh.walled / 2, _WALL)
        self._factors = np.vstack([on_walls[0], weight.inside(v) * halves, on_walls[1]])
        whole = (halves == mesh.halves[element])[:, 0]
        self._factors[1:-1][whole] *= densities[element[whole]]
        self._parts, element = np.flatnonzero(~whole) + 1, element[~whole]
        self._to_parts = densities[element, :, None] * mesh.basis(
            element[:, None], v[~whole]
        ).swapaxes(1, 2)
        """For each cell that is less than an element, from entries to the density on its nodes."""

    def choose(
        self, rows: Slab, entries: Indices, basis: Array, shares: Array
    ) -> tuple[Array, Array, Array, Array, Array]:
        """For each path: the ends of its cell, the density on that cell's nodes, the share of the
        cell's mass that lies below the path, and the error.

        A path's transition law is its row of `basis` times its `entries` of the rows.
        """
        first, values = self._products(rows)
        summaries = (values.reshape(-1, DEGREE + 1) @ _SUMMARIES).reshape(len(values), -1, 3)
        masses = np.ascontiguousarray(summaries[..., 0])
        own = (basis[:, None] @ masses[entries])[:, 0]
        cell, within = locate(own, shares)
        density = (basis[:, None] @ values[entries, cell[:, None]])[:, 0]
        # The modes along the end and along the start, and any mass that is negative.
        along_end, totals = np.abs(summaries[..., 1:]).sum(axis=(1, 2)), masses.sum(axis=1)
        nearest = entries[np.arange(shares.size), np.abs(basis).argmax(axis=1)]
        with np.errstate(all="ignore"):
            errors = _MODE_TO_CDF * np.abs(along_end / totals)[nearest]
            doubt = np.abs(totals[entries] @ _HIGHEST_MODES).sum(axis=1)
            errors += (doubt - np.minimum(own, 0).sum(axis=1)) / np.abs(own.sum(axis=1))
        return self._edges[first + cell], self._edges[first + cell + 1], density, within, errors

    def _products(self, rows: Slab) -> tuple[int, Array]:
        """The first cell that these rows reach, and `[row, cell, node]` of p · h · dv from it."""
        lo, hi = rows.columns.start, rows.columns.stop
        first = min(int(self._entries[:, -1].searchsorted(lo)), len(self._entries) - 1)
        last = max(int(self._entries[:, 0].searchsorted(hi)), first + 1)
        padded = np.zeros((len(rows.block), hi - lo + 2))
        padded[:, 1:-1] = rows.block
        values = padded.take(self._entries[first:last] - lo + 1, axis=1, mode="clip")
        parts = slice(*self._parts.searchsorted([first, last]))
        if (part := self._parts[parts] - first).size:
            values[:, part] = (values[:, part].swapaxes(0, 1) @ self._to_parts[parts]).swapaxes(
                0, 1
            )
        values *= self._factors[first:last]
        return first, values
