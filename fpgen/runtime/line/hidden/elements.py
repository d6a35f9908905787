"""Continuous spectral elements of degree 16 in the coordinate v, shared by every step and series.

A function is held by its values on the Gauss-Lobatto nodes, and a law by the weights that it gives
those values. Both are vectors of `size` entries, of which the first and last stand for the walls.
"""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.line.mapping import CoordinateMap, points

DEGREE = 16
"""It takes about one node for each e-fold of an exponential tail. Degree 10 takes half as many
again, and a higher degree loses digits across one element."""

NODES: Array = np.concatenate([[-1.0], special.roots_jacobi(DEGREE - 1, 1, 1)[0], [1.0]])
_LEGENDRE = legendre.legvander(NODES, DEGREE)
WEIGHTS: Array = 2 / (DEGREE * (DEGREE + 1) * _LEGENDRE[:, -1] ** 2)
TO_MODES: Array = WEIGHTS[:, None] * _LEGENDRE / (WEIGHTS[:, None] * _LEGENDRE**2).sum(axis=0)
"""`values @ TO_MODES` are Legendre coefficients."""
_GAPS = NODES[:, None] - NODES + np.diag(np.full(NODES.size, np.inf))
DERIVATIVE: Array = _LEGENDRE[:, -1:] / _LEGENDRE[:, -1] / _GAPS
DERIVATIVE -= np.diag(DERIVATIVE.sum(axis=1))

_INSIDE = 1 - 1e-10
"""Edge nodes are read this far in, since a coefficient or a likelihood may jump on an edge."""


def nodes_between(lo: Array, hi: Array) -> Array:
    """`[cell, node]`, for cells with these ends."""
    return ((lo + hi) / 2)[:, None] + ((hi - lo) / 2)[:, None] * (_INSIDE * NODES)


def basis_at(position: Array) -> Array:
    """On a new last axis, what each node's value counts for at a position in [-1, 1]."""
    gaps = position[..., None] - NODES
    terms = 1 / (_LEGENDRE[:, -1] * np.where(gaps == 0, 1e-150, gaps))
    return terms / terms.sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class Elements:
    mapping: CoordinateMap
    edges: Array
    walled: tuple[bool, bool]
    """Whether each end is joined to its wall. A path that leaves by an open end is dropped."""
    knots: Array
    """Times between which no feature of the coefficients passes over the nodes unseen."""

    @property
    def count(self) -> int:
        return self.edges.size - 1

    @property
    def size(self) -> int:
        return self.count * DEGREE + 3

    @functools.cached_property
    def halves(self) -> Array:
        """A column of half the length of each element."""
        return np.diff(self.edges)[:, None] / 2

    @functools.cached_property
    def nodes(self) -> Array:
        return nodes_between(self.edges[:-1], self.edges[1:])

    @functools.cached_property
    def entries(self) -> Indices:
        """`[element, node]`: where each node is in a vector. Neighbours share one."""
        return 1 + DEGREE * np.arange(self.count)[:, None] + np.arange(DEGREE + 1)

    @functools.cached_property
    def lengths(self) -> Array:
        """Each entry's quadrature weight, which turns a density in v into a law. 1 on a wall."""
        lengths = self.assembled(self.halves * WEIGHTS)
        lengths[[0, -1]] = 1.0
        return lengths

    def assembled(self, parts: Array) -> Array:
        """The vectors that add up `[..., element, node]`, with nothing on the walls."""
        vectors = np.zeros((*parts.shape[:-2], self.size))
        vectors[..., 1:-2] = parts[..., :-1].reshape(*parts.shape[:-2], self.size - 3)
        vectors[..., 1 + DEGREE : -1 : DEGREE] += parts[..., -1]
        return vectors

    def states(self, v: Array) -> Array:
        """On a new first axis: x, its distances to the two ends of the domain, and dx/dv."""
        return points(self.mapping, np.ascontiguousarray(v).ravel()).reshape(4, *v.shape)

    def wall_states(self) -> tuple[list[int], Array]:
        """The entries of the walls that are joined, and the first three rows of their `states`."""
        sides = [side for side in (0, 1) if self.walled[side]]
        lo, hi = self.mapping.lo, self.mapping.hi
        x = np.array([lo, hi])[sides]
        return [-side for side in sides], np.array([x, x - lo, hi - x])

    def holding(self, v: Array) -> Indices:
        """The element that each point lies in, or the nearest."""
        return np.clip(np.searchsorted(self.edges, v, "right") - 1, 0, self.count - 1)

    def basis(self, element: Indices, v: Array) -> Array:
        """`basis_at` points of these elements."""
        return basis_at((v - self.edges[element]) / self.halves[element, 0] - 1)

    def interpolate(self, values: Array, v: Array) -> Array:
        """From `values[element, node]` to `v[cell, node]`. Each cell lies in one element."""
        element = self.holding(v[:, DEGREE // 2])
        result, part = values[element], np.flatnonzero((v != self.nodes[element]).any(axis=1))
        result[part] = (self.basis(element[part, None], v[part]) @ result[part, :, None])[..., 0]
        return result

    def evaluate(self, function: Array, v: Array) -> Array:
        """`interpolate`, from a vector."""
        return self.interpolate(function[self.entries], v)

    def user_states(self, v: Array) -> Array:
        """x, where v may be infinite on a wall."""
        return np.asarray(np.clip(self.states(v)[0], self.mapping.lo, self.mapping.hi))

    def point_laws(self, v: Array) -> Array:
        """A row for a point mass at each v. One that is beyond an end is put on that wall."""
        laws, element = np.zeros((v.size, self.size)), self.holding(v)
        inside = np.flatnonzero((v >= self.edges[0]) & (v <= self.edges[-1]))
        laws[inside[:, None], self.entries[element[inside]]] = self.basis(
            element[inside], v[inside]
        )
        laws[:, 0], laws[:, -1] = v < self.edges[0], v > self.edges[-1]
        return laws
