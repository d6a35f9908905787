"""One short step of the backward equation f_t = a (f_vv + β f_v), as a matrix.

Space is Galerkin's method on spectral elements, with the weight 1/a, so that a may jump on an edge.
A likelihood is a bilinear form of the forward and backward solutions, and has twice their order.
Time is the (5, 6) Padé approximant of the exponential: order 11, and L-stable, as the stiff
elements next to a wall require (Hairer and Wanner, Solving Ordinary Differential Equations II).

Beyond the last edge the process is so fast that it has settled, and f is affine in one known power
of the distance. That stretch is one more state, the wall, joined to the edge by two jump rates.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.geometry import LineGeometry
from fpgen.runtime.line.hidden.banded import BandedMatrix, Slab
from fpgen.runtime.line.hidden.elements import DEGREE, DERIVATIVE, WEIGHTS, Elements
from fpgen.runtime.line.model import LineModel

Complex = NDArray[np.complex128]

_STIFFNESS = DERIVATIVE.T @ (WEIGHTS[:, None] * DERIVATIVE)
_ELEMENTS_PER_SLAB = 8
"""Enough rows for BLAS to reach its speed, and few enough to follow the band."""
_TO_THE_LIMIT = 30.0
"""E-folds beyond the last edge, where the density's power of the distance has reached its limit."""
_NEAR_THE_LIMIT = 0.01
"""A power that changes by more than this on the way has no limit, and its local value serves."""


def _partial_fractions(top: int, bottom: int) -> tuple[Complex, Complex]:
    """The approximant is the real part of Σ residue / (pole − z), over one pole of each pair."""

    def polynomial(degree: int, sign: int) -> Polynomial:
        return Polynomial(
            [sign**k * math.comb(degree, k) / math.perm(top + bottom, k) for k in range(degree + 1)]
        )

    numerator, denominator = polynomial(top, 1), polynomial(bottom, -1)
    roots: Any = denominator.roots()
    poles = roots[roots.imag > 0]
    poles -= denominator(poles) / denominator.deriv()(poles)
    residues = -numerator(poles) / denominator.deriv()(poles)
    return poles, residues / (residues / poles).sum().real


_POLES, _RESIDUES = _partial_fractions(5, 6)


class Rates(NamedTuple):
    """The generator at one time. It is linear in each field, so two times can be blended."""

    diffusivity: Array
    """a, on `[element, node]`."""
    drift: Array
    """a β."""
    to_wall: Array
    """For each end, a times the slope of f there, for each unit by which the wall's f differs."""
    from_wall: Array
    """The rate at which each wall is left."""

    def densities(self, mesh: Elements) -> Array:
        """`[element, node]`: the density in v for each unit of a law's entry. Where a jumps, it
        is a times the density that is continuous."""
        masses = mesh.assembled(mesh.halves * WEIGHTS / self.diffusivity)
        return np.asarray(1 / (self.diffusivity * masses[mesh.entries]))

    def powers(self) -> Array:
        """Beyond each end the density in v falls at this rate. It is 0 if the wall absorbs."""
        return np.asarray(self.from_wall / np.maximum(self.to_wall, 1e-300))


def rates_at(model: LineModel, geometry: LineGeometry, mesh: Elements, clock: float) -> Rates:
    far = np.clip(mesh.edges[[0, -1]] + [-_TO_THE_LIMIT, _TO_THE_LIMIT], *geometry.reach)
    rows = model.coefficients(mesh.mapping, np.append(mesh.nodes, far), clock)
    a, q = rows[:2, :-2].reshape(2, mesh.count, -1)
    slope = q + np.log(a / a[:, :1]) @ DERIVATIVE.T / mesh.halves
    to_wall, from_wall = np.zeros((2, 2))
    for side, wall in enumerate(geometry.walls):
        end, outward = (-side, -side), 2 * side - 1
        if mesh.walled[side] and wall.kind != "absorbing":
            limit = rows[1, side - 2]
            power = -outward * (limit if abs(limit - q[end]) < _NEAR_THE_LIMIT else q[end])
            to_wall[side] = a[end] * wall.growth
            from_wall[side] = to_wall[side] * power
        else:
            # f is affine in the scale function. At an open end this is the stable outflow.
            to_wall[side] = a[end] * max(outward * slope[end], 0.0)
    return Rates(a, a * slope, to_wall, from_wall)


def substep(mesh: Elements, rates: Rates, duration: float, floor: float) -> BandedMatrix:
    """Entries below `floor` are left out."""
    return BandedMatrix(_Resolvents(mesh, rates, duration).slabs(floor), floor)


class _Resolvents:
    """(pole · M − duration · S)⁻¹ M for each pole, with the inner nodes condensed onto the edges.

    Arrays are `[pole, group, ...]`. A group is an edge with the inner nodes that follow it. The
    two walls and the last edge are groups too, padded with nodes that are dropped at the end.
    """

    def __init__(self, mesh: Elements, rates: Rates, duration: float) -> None:
        a, groups, poles = rates.diffusivity, mesh.count + 3, _POLES.size
        self._kept = np.zeros((groups, DEGREE), bool)
        self._kept[:, 0] = self._kept[1:-2] = True
        masses = mesh.halves * WEIGHTS / a
        self._masses = np.zeros((groups, DEGREE))
        self._masses[self._kept] = mesh.assembled(masses)
        self._masses[[0, -1], 0] = 1.0

        advection = (WEIGHTS * rates.drift / a)[..., None] * DERIVATIVE
        system = duration * (_STIFFNESS / mesh.halves[..., None] - advection)
        shifts = _POLES[:, None, None, None] * (masses[:, 1:-1, None] * np.eye(DEGREE - 1))
        inverse = np.linalg.inv(system[:, 1:-1, 1:-1] + shifts)
        self._inner = np.zeros((groups, DEGREE, DEGREE))
        self._inner[1:-2, 1:, 1:] = np.tensordot(_RESIDUES, inverse, 1).real

        # How a group's nodes follow its own edge and the next, and how they load those two.
        self._follow, self._load = np.zeros((2, poles, groups, 2, DEGREE), complex)
        self._follow[:, :, 0, 0] = self._load[:, :, 0, 0] = 1.0
        self._follow[:, 1:-2, :, 1:] = -(inverse @ system[:, 1:-1, ::DEGREE]).swapaxes(2, 3)
        self._load[:, 1:-2, :, 1:] = -system[:, ::DEGREE, 1:-1] @ inverse

        corners = system[:, ::DEGREE, ::DEGREE]
        corners = corners + self._load[:, 1:-2, :, 1:] @ system[:, 1:-1, ::DEGREE]
        lower, upper = np.zeros((2, groups, poles), complex)
        upper[1:-2], lower[2:-1] = corners[..., 0, 1].T, corners[..., 1, 0].T
        lower[1], upper[-2] = -duration * rates.to_wall / [a[0, 0], a[-1, -1]]
        upper[0], lower[-1] = -duration * rates.from_wall
        self._load *= self._masses[:, None]
        loads = self._load.sum(axis=3)
        sums = _POLES[:, None] * (loads[..., 0] + np.roll(loads[..., 1], 1, axis=1))
        # One more row and column of zeros stand for the edge after the last group.
        self._edges = np.zeros((poles, groups + 1, groups + 1), complex)
        self._edges[:, :-1, :-1] = _tridiagonal_inverse(lower, upper, sums.T)

    def slabs(self, floor: float) -> Iterator[Slab]:
        groups = len(self._kept)
        starts = np.append(0, np.cumsum(self._kept.sum(axis=1)))
        heaviest = self._masses.max(axis=1)
        bounds = np.linspace(0, groups, max(groups // _ELEMENTS_PER_SLAB, 1) + 1)
        for first, last in zip(bounds[:-1].astype(int), bounds[1:].astype(int), strict=True):
            rows = self._edges[:, first : last + 1]
            reach = np.abs(rows).max(axis=(0, 1))
            reached = ~(np.maximum(reach[:-1], reach[1:]) * heaviest < floor)
            reached[first:last] = True
            lo, hi = np.flatnonzero(reached)[[0, -1]] + [0, 1]
            load = self._load[:, None, lo:hi]
            on_edges = rows[..., lo:hi, None] * load[..., 0, :]
            on_edges += rows[..., lo + 1 : hi + 1, None] * load[..., 1, :]
            on_edges = on_edges.reshape(_POLES.size, last - first + 1, -1)
            both = np.concatenate([on_edges[:, :-1], on_edges[:, 1:]]).swapaxes(0, 1)
            follow = _RESIDUES[:, None, None, None] * self._follow[:, first:last]
            follow = follow.transpose(1, 3, 2, 0).reshape(last - first, DEGREE, -1)
            block = (follow @ both).real.reshape(last - first, DEGREE, hi - lo, DEGREE)
            own = np.arange(first, last)
            block[own - first, :, own - lo] += self._inner[own] * self._masses[own, None]
            yield Slab(int(starts[lo]), block[self._kept[first:last]][:, self._kept[lo:hi]])


def _tridiagonal_inverse(lower: Complex, upper: Complex, sums: Complex) -> Complex:
    """`[pole, row, column]`, from `[row, pole]` of the two off-diagonals and the row sums.

    Next to a wall the diagonal cancels its neighbours to many digits. So the elimination carries
    row sums in its place, as that of Grassmann, Taksar and Heyman does.
    """
    size = len(sums)
    above, below = sums.copy(), sums.copy()
    for i in range(1, size):
        above[i] -= lower[i] * above[i - 1] / (above[i - 1] - upper[i - 1])
        below[-1 - i] -= upper[-1 - i] * below[-i] / (below[-i] - lower[-i])
    upward, downward = upper / (upper - above), lower / (lower - below)
    inverse = np.zeros((size, *sums.shape), complex)
    inverse[np.arange(size), np.arange(size)] = 1 / (above + below - sums)
    for i in range(1, size):
        inverse[i, :i] = downward[i] * inverse[i - 1, :i]
        inverse[-1 - i, -i:] = upward[-1 - i] * inverse[-i, -i:]
    return inverse.transpose(2, 0, 1)
