"""One axis, cut into spectral elements.

The unknowns are the masses of the nodes: the density times the node's quadrature weight. An end
node that absorbs, on a wall or at the edge of the window, holds the mass that has arrived there.
"""

import copy
import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.special import roots_jacobi

from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.base.jit import compiled
from fpgen.runtime.base.matrices import inverse
from fpgen.runtime.plane.algebra import product
from fpgen.runtime.plane.meshes.elements import (
    ABSORBING,
    CLOSED,
    LEAST_POWER,
    Layout,
    fill_in,
    quadrature,
    rows_at,
)

_DAMPING_ORDER = 12
"""The damping of a term falls like this power of its degree, so resolved terms hardly feel it."""


class MeshEnd(NamedTuple):
    """An edge of the window (OPEN), a wall that keeps what arrives, or one that nothing crosses."""

    kind: int
    power: float = 1.0
    """The density is this power of the distance to the end, times a polynomial."""
    uneven: bool = False
    """Whether the true power changes along the wall or in time. The element on the wall then has
    the right mass but not the right shape, and is kept thin enough for the power to give that."""

    @property
    def can_hold(self) -> bool:
        """Whether mass may lie on this wall in places, or in a corner, although it is closed."""
        return self.kind == CLOSED and self.power <= LEAST_POWER


class ReferenceElement(NamedTuple):
    """An element on [−1, 1]. The density is `factor` times a Legendre series."""

    nodes: Array
    weights: Array
    test_series: Array
    """The Legendre series of the polynomial that is one at each node, in columns."""
    test_slopes: Array
    series: Array
    """Takes the density at the nodes to its series."""
    slopes: Array
    """Takes the density at the nodes to its slope there, less that of a closed end's power."""
    damping: Array
    """∫ φ′ p′ for each pair of nodes, of the highest terms of the two slopes only."""


def factor(s: Array, power: float | Array, side: int | Indices) -> Array:
    """The power of the distance to one end of an element, scaled to be one at the other."""
    with np.errstate(divide="ignore"):
        return (0.5 + (0.5 - side) * s) ** power


@functools.lru_cache(maxsize=256)
def shape_of(degree: int, end: MeshEnd | None = None, side: int = 0) -> ReferenceElement:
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
    test_series = inverse(values)
    test_slopes: Array = values[:, :-1] @ legendre.legder(test_series)
    terms, k = test_series @ test_slopes, np.arange(degree + 1)
    damping = (
        terms.T
        * ((k / (degree - 1)) ** _DAMPING_ORDER * (k > degree / 2) * 2 / (2 * k + 1))
        @ terms
    )
    tests = nodes, weights, test_series, test_slopes
    if end is None:
        return ReferenceElement(*tests, test_series, test_slopes, damping)
    scale = factor(nodes, power, side)
    if closed:
        slopes = scale[:, None] * test_slopes / scale
        return ReferenceElement(*tests, test_series / scale, slopes, 0 * damping)
    live = scale > 0
    series = np.zeros_like(test_series)
    series[:-1, live] = inverse(values[live, :-1]) / scale[live]
    return ReferenceElement(*tests, series, test_slopes * live, damping)


@functools.lru_cache(maxsize=256)
def _gauss(count: int, power: float) -> tuple[Array, Array]:
    """Gauss's rule on [0, 1], for the weight s^power."""
    nodes, weights = roots_jacobi(count, 0.0, power)
    return (1 + nodes) / 2, weights / 2 ** (power + 1)


@functools.lru_cache(maxsize=256)
def _kinds_of_element(degree: int, ends: tuple[MeshEnd, MeshEnd]) -> tuple[Array, Array, Array]:
    """`Layout.rules`, `matrices` and `gauss`."""
    kinds = shape_of(degree, ends[0], 0), shape_of(degree), shape_of(degree, ends[1], 1)
    lower, upper = (_gauss(degree + 2, end.power * (end.kind == CLOSED)) for end in ends)
    gauss = lower, _gauss(degree + 2, 0.0), (1 - upper[0], upper[1])
    return np.array([k[:2] for k in kinds]), np.array([k[2:] for k in kinds]), np.array(gauss)


class ElementMesh:
    """At least two elements, between increasing `edges`.

    `is_oblique` says that the noise is correlated with that of the other axis, where walls meet.
    """

    def __init__(
        self, edges: Array, ends: tuple[MeshEnd, MeshEnd], degree: int, is_oblique: bool = False
    ) -> None:
        self.edges, self.ends, self.degree, self.is_oblique = edges, ends, degree, is_oblique
        self.uneven_sides = [side for side in range(2) if ends[side].uneven]
        self.holding_sides = [side for side in range(2) if ends[side].can_hold]
        self.count, self.halves = edges.size - 1, (edges[1:] - edges[:-1]) / 2
        self.size = self.count * degree + 1
        self.nodes, self.weights, self.to_density = np.zeros((3, self.size))
        self.shares, self.probes = np.empty((2, self.count, degree + 1))
        self.live = np.empty(self.size, dtype=bool)
        lower, upper = ends
        self.layout = Layout(
            edges,
            (lower.kind, upper.kind),
            (lower.power, upper.power),
            (lower.uneven, upper.uneven),
            *_kinds_of_element(degree, ends),
            self.nodes,
            self.weights,
            self.to_density,
            self.live,
            self.shares,
            self.probes,
        )
        fill_in(self.layout)

    @property
    def members(self) -> Indices:
        """The nodes of each element."""
        return np.arange(self.count)[:, None] * self.degree + np.arange(self.degree + 1)

    def by_element(self, lower: Any, inner: Any, upper: Any) -> NDArray[Any]:
        return np.array([lower, *[inner] * (self.count - 2), upper])

    @property
    def powers(self) -> Array:
        lower, upper = self.ends
        return self.by_element(lower.power, 0.0, upper.power)

    @property
    def to_series(self) -> Array:
        """For each element, the matrix that takes its nodes' masses to its Legendre series."""
        series = self.by_element(*self.layout.matrices[:, 2])
        return series * self.to_density[self.members][:, None, :]

    def flattened(self) -> "ElementMesh":
        """The same mesh, but the element on an uneven wall shows its mass as evenly spread."""
        flat, matrices = copy.copy(self), self.layout.matrices.copy()
        lower, upper = (end._replace(power=0.0) if end.uneven else end for end in self.ends)
        for side in self.uneven_sides:
            matrices[-side, 2] = 0.0
            matrices[-side, 2, 0] = self.layout.rules[-side, 1] / 2
        flat.ends = lower, upper
        gauss = _kinds_of_element(self.degree, flat.ends)[2]
        powers = lower.power, upper.power
        flat.layout = self.layout._replace(powers=powers, matrices=matrices, gauss=gauss)
        return flat

    def dense(self, blocks: Array) -> Array:
        matrix = np.zeros((self.size, self.size))
        members = self.members
        np.add.at(matrix, (members[:, :, None], members[:, None, :]), blocks)
        return matrix

    def masses_of_points(self, v: Array) -> Array:
        """For each point, a row of node masses with the same moments as a unit mass there."""
        return _rows_at(self.layout, np.array(v), False)

    def densities_at(self, v: Array) -> Array:
        """For each point, the row that takes node masses to the density there."""
        return _rows_at(self.layout, np.array(v), True)

    def masses_below(self, v: Array) -> Array:
        """For each point and then for infinity, the row that takes node masses to the cdf."""
        places, weights = _quadrature(self.layout, np.array(v))
        rows = product(
            (places < np.append(v, np.inf)[:, None]) * weights, self.densities_at(places)
        )
        rows[:, 0] += self.ends[0].kind == ABSORBING
        rows[-1, -1] += self.ends[1].kind == ABSORBING
        return rows


Meshes = tuple[ElementMesh, ElementMesh]


@compiled
def _rows_at(layout: Layout, v: Array, for_density: bool) -> Array:
    return rows_at(layout, v, for_density)


@compiled
def _quadrature(layout: Layout, breaks: Array) -> tuple[Array, Array]:
    return quadrature(layout, breaks)
