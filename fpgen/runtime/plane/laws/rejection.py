"""Rejection sampling from a solved law, under a bound that is constant on each of many cells.

A wall that holds mass counts as one more element of its axis, with no width. The inside, the
edges and the corners are then all cells of one table. The draws are exact as long as the bounds
hold, and each height that is evaluated checks its bound.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.base.jit import bare, compiled
from fpgen.runtime.base.streams import Seeds, next_uniform, seeds_for
from fpgen.runtime.base.threads import run_blocks
from fpgen.runtime.plane.algebra import on_both_axes
from fpgen.runtime.plane.laws.mesh_surface import MeshSurface
from fpgen.runtime.plane.meshes.elements import ABSORBING
from fpgen.runtime.plane.meshes.mesh import ElementMesh

_BLOCK = 2**15
"""Draws from one random stream. It is fixed, so that a seed gives the same on any threads."""
_CELLS_ALONG_AN_AXIS = 128
"""Then about nine draws in ten are accepted, and the table still fits in the cache."""
_MOST_EXCESS = 1e-5
"""The share of the mass that may be found above the bounds: a tenth of the tightest `tol`."""


class Cuts(NamedTuple):
    """One axis in cells. A cell's point is at `origin + span·share`, and is `2·share − 1` in its
    element, counted from the upper end if `span` is negative. share^exponent is uniform."""

    element: Indices
    origin: Array
    span: Array
    exponent: Array
    first: Array
    """The least value of share^exponent in the cell."""
    length: Array


class PlaneEnvelope(NamedTuple):
    rows: Cuts
    columns: Cuts
    series: Array
    bounds: Array
    """For each cell, a lower and an upper bound on its element's series."""
    cumulative: Array
    guide: Indices
    acceptance: float


def build_envelope(surface: MeshSurface) -> PlaneEnvelope:
    (rows, row_series, row_values), (columns, column_series, column_values) = map(
        _cut, surface.meshes
    )
    flat = [each.reshape(-1, each.shape[2]) for each in (row_series, column_series)]
    series = on_both_axes(flat[0], surface.masses, flat[1])
    series = series.reshape(*row_series.shape[:2], *column_series.shape[:2])
    series = np.ascontiguousarray(series.transpose(0, 2, 1, 3))
    bounds = _bounds(on_both_axes(row_values, surface.masses, column_values))
    sizes = [
        np.where(cuts.span == 0, 1.0, np.abs(cuts.span) * cuts.length / cuts.exponent)
        for cuts in (rows, columns)
    ]
    cumulative = np.cumsum(np.maximum(bounds[:, 1], 0.0) * np.outer(*sizes).ravel())
    acceptance = min(float(surface.masses.sum() / cumulative[-1]), 1.0)
    cumulative /= cumulative[-1]
    guide = np.searchsorted(cumulative, np.arange(cumulative.size) / cumulative.size, "right")
    return PlaneEnvelope(rows, columns, series, bounds, cumulative, guide, acceptance)


@compiled
def _bounds(values: Array) -> Array:
    """From three points across each cell on each axis, with a margin for the bend between them."""
    rows, columns = values.shape[0] // 3, values.shape[1] // 3
    bounds = np.empty((rows * columns, 2))
    for cell in range(rows * columns):
        top, left = 3 * (cell // columns), 3 * (cell % columns)
        lower = upper = values[top, left]
        down = across = 0.0
        for k in range(3):
            a, b, c = values[top + k, left], values[top + k, left + 1], values[top + k, left + 2]
            lower, upper = min(lower, min(a, min(b, c))), max(upper, max(a, max(b, c)))
            across = max(across, abs(a - 2 * b + c))
            a, b, c = values[top, left + k], values[top + 1, left + k], values[top + 2, left + k]
            down = max(down, abs(a - 2 * b + c))
        bounds[cell, 0], bounds[cell, 1] = lower - (down + across) / 2, upper + (down + across) / 2
    return bounds


def _cut(mesh: ElementMesh) -> tuple[Cuts, Array, Array]:
    """The cells, and the maps from node masses to each element's series and to values in cells."""
    pieces = max(_CELLS_ALONG_AN_AXIS // mesh.count, 8)
    element = np.repeat(np.arange(mesh.count), pieces)
    shares = (np.tile(np.arange(pieces), mesh.count)[:, None] + [0.0, 0.5, 1.0]) / pieces
    from_upper = element == mesh.count - 1
    exponent = 1 + mesh.powers[element]
    first, last = shares[:, 0] ** exponent, shares[:, 2] ** exponent
    span = np.where(from_upper, -2, 2) * mesh.halves[element]
    parts: list[Any] = [
        element,
        mesh.edges[element + from_upper],
        span,
        exponent,
        first,
        last - first,
    ]
    series = np.zeros((mesh.count, mesh.degree + 1, mesh.size))
    np.put_along_axis(series, mesh.members[:, None, :], mesh.to_series, axis=2)
    s = np.sign(span)[:, None] * (2 * shares - 1)
    values = legendre.legvander(s, mesh.degree) @ series[element]
    for node in (0, -1):
        if mesh.ends[node].kind == ABSORBING:
            constant = np.zeros((1, mesh.degree + 1, mesh.size))
            constant[0, 0, node] = 1.0
            cell = len(series), mesh.edges[node], 0.0, 1.0, 0.0, 1.0
            parts = [np.append(part, value) for part, value in zip(parts, cell, strict=True)]
            series = np.concatenate([series, constant])
            values = np.concatenate([values, constant[:, [0, 0, 0]]])
    return Cuts(*parts), series, values.reshape(-1, mesh.size)


def draw(
    surface: MeshSurface, envelope: PlaneEnvelope, count: int, generator: np.random.Generator
) -> Array:
    """States, with the coordinate on the last axis."""
    draws, blocks = np.empty((count, 2)), -(-count // _BLOCK)
    seeds, excess = seeds_for(generator, blocks), np.zeros(blocks)

    def fill(block: int) -> None:
        part = draws[block * _BLOCK : (block + 1) * _BLOCK]
        w, excess[block] = _draw(envelope, seeds[block], len(part))
        surface.reshape_on_walls(w)
        part[:] = surface.states(w)

    run_blocks(fill, blocks)
    if excess.sum() > 1 + _MOST_EXCESS * count:  # one draw in the ripple of a tail proves nothing
        raise surface.problem.failure("its density rises above the bounds of the sampler")
    return draws


@bare
def _place(cuts: Cuts, cell: int, uniform: float) -> tuple[float, float]:
    """The point in w, and in its element."""
    share = cuts.first[cell] + uniform * cuts.length[cell]
    exponent, origin, span = cuts.exponent[cell], cuts.origin[cell], cuts.span[cell]
    if exponent != 1.0:
        share = max(share ** (1.0 / exponent), 1e-300)
    w = origin + span * share
    if w == origin and span != 0.0:
        w = np.nextafter(origin, origin + span)
    return w, 2.0 * share - 1.0 if span > 0.0 else 1.0 - 2.0 * share


@compiled
def _draw(envelope: PlaneEnvelope, seed: Seeds, count: int) -> tuple[Array, float]:
    """Rows of w, and the number of draws that were lost because a bound was too low."""
    rows, columns, series, bounds, cumulative, guide, _ = envelope
    state = seed[0], seed[1], seed[2], seed[3]
    size, across = series.shape[2], columns.span.size
    w, basis = np.empty((2, count)), np.empty((2, size))
    done, excess = 0, 0.0
    while done < count:
        pick, state = next_uniform(state)
        cell = guide[int(pick * guide.size)]
        while cumulative[cell] < pick:
            cell += 1
        row, column = divmod(cell, across)
        first, state = next_uniform(state)
        second, state = next_uniform(state)
        height, state = next_uniform(state)
        w[0, done], basis[0, 1] = _place(rows, row, first)
        w[1, done], basis[1, 1] = _place(columns, column, second)
        height *= bounds[cell, 1]
        if height > bounds[cell, 0]:
            for k in range(2):
                basis[k, 0] = 1.0
                for n in range(2, size):
                    rise = (2 * n - 1) * basis[k, 1] * basis[k, n - 1] - (n - 1) * basis[k, n - 2]
                    basis[k, n] = rise * (1.0 / n)
            value, i, j = 0.0, rows.element[row], columns.element[column]
            for m in range(size):
                inner = 0.0
                for n in range(size):
                    inner += series[i, j, m, n] * basis[1, n]
                value += inner * basis[0, m]
            excess += min(max(value / bounds[cell, 1] - 1.0, 0.0), 1.0)
            if height > value:
                continue
        done += 1
    return w, excess
