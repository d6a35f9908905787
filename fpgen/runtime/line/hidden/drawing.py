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
from fpgen.runtime.line.hidden.cells import beyond_the_end, locate, position_of
from fpgen.runtime.line.hidden.elements import DEGREE, TO_MODES, WEIGHTS, Elements, nodes_between
from fpgen.runtime.line.hidden.evidence import PathsUnsolved
from fpgen.runtime.line.hidden.steps import Steps

_ELEMENTS_AT_ONCE = 6
"""Paths that start on this many elements share their rows of the matrix."""
_PATHS_AT_ONCE = 20_000
_LENGTH_RATIO = 4.0
"""Steps whose lengths are within this factor share their elements."""
_HIGHEST_MODES = TO_MODES[:, -2:]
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
    mesh, starts, rates = steps.mesh, paths[:, step], steps.rates_after(step)
    element = mesh.holding(starts)
    order, error = np.argsort(element, kind="stable"), 0.0
    targets = _Targets(mesh, weight, rates.densities(mesh))
    for batch in np.array_split(order, -(-order.size // _PATHS_AT_ONCE)):
        groups = np.split(batch, np.flatnonzero(np.diff(element[batch] // _ELEMENTS_AT_ONCE)) + 1)
        chosen = [targets.choose(steps, step, starts[group], shares[group]) for group in groups]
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
        self._mesh, self._weight, self._densities = mesh, weight, densities
        edges = np.union1d(mesh.edges, weight.edges)
        lo, hi = np.clip(weight.edges[[0, -1]], *mesh.edges[[0, -1]])
        self._edges = edges[(edges >= lo) & (edges <= hi)]
        self._elements = mesh.holding(self._edges[:-1])

    def choose(
        self, steps: Steps, step: int, starts: Array, shares: Array
    ) -> tuple[Array, Array, Array, Array, Array]:
        """For each path: the ends of its cell, the density on that cell's nodes, the share of the
        cell's mass that lies below the path, and the error."""
        mesh, paths = self._mesh, np.arange(starts.size)
        element = mesh.holding(starts)
        entries = mesh.entries[element]
        basis = mesh.basis(element, np.clip(starts, *mesh.edges[[0, -1]]))
        entries[starts < mesh.edges[0]], entries[starts > mesh.edges[-1]] = 0, mesh.size - 1
        first = int(entries.min())
        edges, values = self._products(*steps.rows(step, first, int(entries.max()) + 1))
        masses, entries = values @ WEIGHTS, entries - first
        own = np.einsum("pj,pjc->pc", basis, masses[entries])
        cell, within = locate(own, shares)
        density = np.einsum("pj,pjn->pn", basis, values[entries, cell[:, None]])
        # The modes along the end and along the start, and any mass that is negative.
        along_end = np.abs(values @ _HIGHEST_MODES).sum(axis=(1, 2))
        totals = masses.sum(axis=1)[entries]
        nearest = np.abs(basis).argmax(axis=1)
        with np.errstate(all="ignore"):
            errors = _MODE_TO_CDF * np.abs((along_end[entries] / totals)[paths, nearest])
            doubt = np.abs(totals @ _HIGHEST_MODES).sum(axis=1) - np.minimum(own, 0).sum(axis=1)
            errors += doubt / np.abs(own.sum(axis=1))
        return edges[cell], edges[cell + 1], density, within, errors

    def _products(self, first_column: int, rows: Array) -> tuple[Array, Array]:
        """The edges of the cells that these rows reach, and `[row, cell, node]` of p · h · dv."""
        mesh, last_column = self._mesh, first_column + rows.shape[1] - 1
        reached = (first_column - 2) // DEGREE, (last_column - 1) // DEGREE + 1
        first, last = np.searchsorted(self._elements, reached).tolist()
        edges, element = self._edges[first : last + 1], self._elements[first:last]
        padded = np.pad(rows, ((0, 0), (1, 1)))

        def columns(entries: Indices) -> Array:
            return padded[:, np.clip(entries - first_column + 1, 0, rows.shape[1] + 1)]

        v, halves = nodes_between(edges[:-1], edges[1:]), np.diff(edges)[:, None] / 2
        density = columns(mesh.entries[element]) * self._densities[element]
        if (part := np.flatnonzero(halves != mesh.halves[element])).size:
            basis = mesh.basis(element[part, None], v[part]).swapaxes(1, 2)
            density[:, part] = (density[:, part].swapaxes(0, 1) @ basis).swapaxes(0, 1)
        values = np.empty((len(rows), element.size + 2, DEGREE + 1))
        values[:, 1:-1] = density * (self._weight.inside(v) * halves)
        on_walls = columns(np.array([0, mesh.size - 1])) * self._weight.on_walls * mesh.walled
        values[:, [0, -1]] = on_walls[..., None] / 2
        return np.r_[-np.inf, edges, np.inf], values
