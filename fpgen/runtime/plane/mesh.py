"""One axis, cut into spectral elements.

The unknowns are the masses of the nodes: the density times the node's quadrature weight. An end
node that absorbs, on a wall or at the edge of the window, holds the mass that has arrived there.
"""

import copy
import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

from fpgen.runtime.plane.algebra import product
from fpgen.runtime.plane.axis import Array, Indices

OPEN, ABSORBING, CLOSED = range(3)


class End(NamedTuple):
    """An edge of the window (OPEN), a wall that keeps what arrives, or one that nothing crosses."""

    kind: int
    power: float = 1.0
    """The density is this power of the distance to the end, times a polynomial."""
    uneven: bool = False
    """Whether the true power changes along the wall or in time. The element on the wall then has
    the right mass but not the right shape, and is kept thin enough for the power to give that."""


class Shape(NamedTuple):
    """An element on [−1, 1]. The density is `factor` times a Legendre series."""

    nodes: Array
    weights: Array
    test_series: Array
    """The Legendre series of the polynomial that is one at each node, in columns."""
    test_slopes: Array
    series: Array
    """Takes the density at the nodes to its series."""
    slopes: Array
    """Takes the density at the nodes to its slope there."""


def factor(s: Array, power: float | Array, side: int | Indices) -> Array:
    """The power of the distance to one end of an element, scaled to be one at the other."""
    with np.errstate(divide="ignore"):
        return (0.5 + (0.5 - side) * s) ** power


@functools.lru_cache(maxsize=256)
def shape_of(degree: int, end: End | None = None, side: int = 0) -> Shape:
    power, closed = (end.power, end.kind == CLOSED) if end else (0.0, False)
    if closed:
        # Radau's rule for the weight (1 + s)^power has no node on the wall.
        inner, weights = roots_jacobi(degree, 1.0, power)
        weights = weights / (1 - inner) / 2**power
        nodes = np.append(inner, 1.0)
        weights = np.append(weights, 2 / (power + 1) - weights.sum()) / factor(nodes, power, 0)
    else:
        nodes = np.concatenate([[-1.0], roots_jacobi(degree - 1, 1.0, 1.0)[0], [1.0]])
        weights = 2 / (degree * (degree + 1) * legendre.legvander(nodes, degree)[:, -1] ** 2)
    if side:
        nodes, weights = -nodes[::-1], weights[::-1]
    values = legendre.legvander(nodes, degree)
    test_series = np.asarray(np.linalg.inv(values), dtype=np.float64)
    test_slopes: Array = values[:, :-1] @ legendre.legder(test_series)
    if end is None:
        return Shape(nodes, weights, test_series, test_slopes, test_series, test_slopes)
    scale = factor(nodes, power, side)
    if closed:
        own_slope = np.diag(power / (nodes + 1 - 2 * side))
        slopes = scale[:, None] * test_slopes / scale + own_slope
        return Shape(nodes, weights, test_series, test_slopes, test_series / scale, slopes)
    live = scale > 0
    series = np.zeros_like(test_series)
    series[:-1, live] = np.linalg.inv(values[live, :-1]) / scale[live]
    return Shape(nodes, weights, test_series, test_slopes, series, test_slopes * live)


@functools.lru_cache(maxsize=256)
def _gauss(count: int, power: float) -> tuple[Array, Array]:
    """A rule on [0, 1] for integrands that go like s^power."""
    nodes, weights = roots_jacobi(count, 0.0, power)
    return (1 + nodes) / 2, weights / (1 + nodes) ** power / 2


class Mesh:
    """At least two elements, between increasing `edges`."""

    def __init__(self, edges: Array, ends: tuple[End, End], degree: int) -> None:
        self.edges, self.ends, self.degree = edges, ends, degree
        self.uneven_sides = [side for side in range(2) if ends[side].uneven]
        self.count, self.halves = edges.size - 1, np.diff(edges) / 2
        self.size = self.count * degree + 1
        self.members = np.arange(self.count)[:, None] * degree + np.arange(degree + 1)
        which = np.ones(self.count, dtype=np.intp)
        which[0], which[-1] = 0, 2
        kinds = shape_of(degree, ends[0], 0), shape_of(degree), shape_of(degree, ends[1], 1)
        self.shapes = Shape(*(np.array(parts)[which] for parts in zip(*kinds, strict=True)))
        self.powers, self.sides = np.zeros(self.count), which // 2
        self.powers[0], self.powers[-1] = ends[0].power, ends[1].power

        self.nodes = np.empty(self.size)
        self.nodes[self.members] = edges[:-1, None] + self.halves[:, None] * (1 + self.shapes.nodes)
        self.nodes[degree:-1:degree] = edges[1:-1]
        shares = self.shapes.weights * self.halves[:, None]
        self.weights = np.bincount(self.members.ravel(), shares.ravel())
        self.live = np.ones(self.size, dtype=bool)
        self.live[0], self.live[-1] = ends[0].kind == CLOSED, ends[1].kind == CLOSED
        self.to_density = self.live / self.weights
        self.to_series = self.shapes.series * self.to_density[self.members][:, None, :]

        self.shares = shares / self.weights[self.members]

        # On a wall or a kink, an element takes the limit of the coefficients from its inside.
        self.probes = self.nodes[self.members]
        offsets = np.maximum(1e-9 * self.halves, 1e-15 * np.abs([edges[:-1], edges[1:]]).max(0))
        self.probes[:, 0] = np.maximum(self.probes[:, 0], edges[:-1] + offsets)
        self.probes[:, -1] = np.minimum(self.probes[:, -1], edges[1:] - offsets)
        for node in (0, -1):
            if not self.live[node]:
                self.nodes[node] = edges[node]

    def merged(self, values: Array) -> Array:
        """Values at the nodes, on the last axis, from values at `probes`."""
        weighted = values.reshape(*values.shape[:-1], *self.shares.shape) * self.shares
        result = np.zeros((*values.shape[:-1], self.size))
        result[..., :-1] = weighted[..., :-1].reshape(*values.shape[:-1], -1)
        result[..., self.degree :: self.degree] += weighted[..., -1]
        return result

    def smoothed(self, masses: Array) -> Array:
        """Node masses, on the first axis, with a plain shape in the element on an uneven wall."""
        for side in self.uneven_sides:
            inner = self.members[-side, side : self.degree + side]
            shape = self.weights[inner] * np.abs(self.nodes[inner] - self.edges[-side]) ** (
                self.ends[side].power
            )
            masses = masses.copy()
            masses[inner] = np.outer(shape / shape.sum(), masses[inner].sum(axis=0))
        return masses

    def flattened(self) -> "Mesh":
        """The same mesh, but the element on an uneven wall shows its mass as evenly spread."""
        flat = copy.copy(self)
        flat.to_series, flat.powers = self.to_series.copy(), self.powers.copy()
        lower, upper = (end._replace(power=0.0) if end.uneven else end for end in self.ends)
        flat.ends = lower, upper
        for side in self.uneven_sides:
            flat.to_series[-side], flat.powers[-side] = 0.0, 0.0
            flat.to_series[-side, 0] = self.shares[-side] / (2 * self.halves[-side])
        return flat

    def operators(self, diffusivity: Array) -> tuple[Array, Array]:
        """The blocks `shared` and `carried` of the ADI kernels, from the weak form of the flux."""
        tested = self.shapes.test_slopes.transpose(0, 2, 1) * self.shapes.weights[:, None, :]
        slopes = self.shapes.slopes * (diffusivity / self.halves[:, None])[:, :, None]
        to_density = self.to_density[self.members][:, None, :]
        return -(tested @ slopes) * to_density, np.ascontiguousarray(tested * to_density)

    def dense(self, blocks: Array) -> Array:
        matrix = np.zeros((self.size, self.size))
        np.add.at(matrix, (self.members[:, :, None], self.members[:, None, :]), blocks)
        return matrix

    def find(self, v: Array) -> tuple[Indices, Array]:
        """The element of each point, and its place in [−1, 1]."""
        element = np.clip(np.searchsorted(self.edges, v, "right") - 1, 0, self.count - 1)
        return element, np.clip((v - self.edges[element]) / self.halves[element] - 1, -1, 1)

    def masses_of_points(self, v: Array) -> Array:
        """For each point, a row of node masses with the same moments as a unit mass there."""
        element, s = self.find(v)
        return self._scattered(element, s, self.shapes.test_series)

    def densities_at(self, v: Array) -> Array:
        """For each point, the row that takes node masses to the density there."""
        element, s = self.find(v)
        scale = factor(s, self.powers[element], self.sides[element])
        scale[(v < self.edges[0]) | (v > self.edges[-1])] = 0.0
        return self._scattered(element, s, self.to_series) * scale[:, None]

    def masses_below(self, v: Array) -> Array:
        """For each point and then for infinity, the row that takes node masses to the cdf."""
        places, weights = self._quadrature(v)
        rows = product(
            (places < np.append(v, np.inf)[:, None]) * weights, self.densities_at(places)
        )
        rows[:, 0] += self.ends[0].kind == ABSORBING
        rows[-1, -1] += self.ends[1].kind == ABSORBING
        return rows

    def projection_from(self, old: "Mesh") -> Array:
        """The matrix that carries node masses over, keeping each element's moments."""
        v, weights = old._quadrature(self.edges)
        weights = weights * ((v > self.edges[0]) & (v < self.edges[-1]))
        matrix = product(self.masses_of_points(v).T * weights, old.densities_at(v))
        for side in range(2):
            if old.ends[side].kind == ABSORBING and self.ends[side].kind == ABSORBING:
                matrix[-side, -side] = 1.0
        return matrix

    def _quadrature(self, breaks: Array) -> tuple[Array, Array]:
        """A rule for the density times a function that is a polynomial between the breaks."""
        cuts = np.union1d(self.edges, breaks[(breaks > self.edges[0]) & (breaks < self.edges[-1])])
        for side, end in enumerate(self.ends):
            if end.kind == CLOSED:  # a piece that is long against its distance feels the power
                wall, nearest = self.edges[-side], cuts[1 - 3 * side]
                doublings = np.log2(2 * self.halves[-side] / abs(nearest - wall))
                cuts = np.union1d(
                    cuts, wall + (nearest - wall) * 2 ** np.arange(1, doublings - 0.5)
                )
        nodes, weights = _gauss(self.degree + 2, 0.0)
        s, shares = np.tile(nodes, (cuts.size - 1, 1)), np.tile(weights, (cuts.size - 1, 1))
        for side, end in enumerate(self.ends):
            if end.kind == CLOSED:
                nodes, shares[-side] = _gauss(self.degree + 2, end.power)
                s[-side] = 1 - nodes if side else nodes
        widths = np.diff(cuts)[:, None]
        return (cuts[:-1, None] + widths * s).ravel(), (widths * shares).ravel()

    def _scattered(self, element: Indices, s: Array, series: Array) -> Array:
        local = (legendre.legvander(s, self.degree)[:, None, :] @ series[element])[:, 0]
        rows = np.zeros((s.size, self.size))
        rows[np.arange(s.size)[:, None], self.members[element]] = local
        return rows
