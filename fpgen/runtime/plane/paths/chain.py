"""Steps of paths next to walls, on a lattice whose spacing is chosen by measuring its error.

The chain's own law is computed exactly on lattices that halve. The differences of their joint
cdfs give the error and its order, and so the spacing that meets the tolerance.
"""

import itertools
import math

import numpy as np
from scipy.special import gammaln

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.plane.model.axis import inner_walls
from fpgen.runtime.plane.model.bound import PlaneGeometry, PlaneModel
from fpgen.runtime.plane.model.handle import handle_of
from fpgen.runtime.plane.model.schedule import typical_noise
from fpgen.runtime.plane.paths.lattice import (
    Lattice,
    LatticeAxis,
    Nodes,
    Powers,
    masses_below,
    node_shares,
    points_in_cells,
    propagate,
    rate_table,
    walk,
)

# The coarsest lattice, in nodes for each standard deviation, and slices of time between knots.
_NODES, _SLICES = 2.0, 3
_SCOUTS = 80
_MOST_JUMPS = 10**7
_MOST_UPDATES = 3e9
_SAFETY = 0.7

_LatticeLaw = tuple[Lattice, list[Nodes], Array]


class Chain:
    """One step of the paths, through the times `knots`, between which the model is smooth."""

    def __init__(
        self, model: PlaneModel, geometry: PlaneGeometry, knots: Array, typical: Array
    ) -> None:
        self._model, self._geometry, self._knots = model, geometry, knots
        self._handle, self._typical = handle_of(model, geometry), typical
        clocks, lengths = np.transpose(self._slices(1.0)).copy()
        noise = typical_noise(self._handle, typical, clocks, lengths)
        self._coarsest = noise * math.sqrt(knots[-1] - knots[0]) / _NODES
        for index, axis in enumerate(geometry.axes):
            if math.isfinite(length := axis.walls[1] - axis.walls[0]):
                pairs = max(math.ceil(length / self._coarsest[index] / 2), 4)
                self._coarsest[index] = length / (2 * pairs)
        self.coarsest_area = float(self._coarsest.prod())

    def refinement_needed(self, start: Array, tol: float) -> float:
        """How many times finer than the coarsest lattice. Infinite if that cannot be found."""
        coarsest = self._lattice(1.0)
        start = start.copy()
        for index, line in enumerate(coarsest):
            # A third of the way between two nodes stays so when the spacing is halved.
            if start[index] not in self._geometry.axes[index].walls:
                node = min((start[index] - line.origin) // line.spacing, line.ends[1] - 1)
                start[index] = line.origin + (node + 1 / 3) * line.spacing
        differences: list[float] = []
        coarse = None
        for refinement in 2.0 ** np.arange(12):
            if (fine := self._law(start, refinement, tol)) is None:
                break
            if coarse is not None:
                differences.append(self._cdf_difference(coarse, fine))
            coarse = fine
            if len(differences) < 2:
                continue
            if max(differences[-2:]) < tol:
                return refinement
            order = min(math.log2(differences[-2] / differences[-1]), 2.0)
            if order > 0.8 and differences[-1] < 0.03:
                error = differences[-1] / (2**order - 1)
                further = (error / (_SAFETY * tol)) ** (1 / order)
                # The nearer the order is to the scheme's own, the further it is trusted.
                if further < (16 if order > 1.8 else 4 if order > 1.3 else 2):
                    return refinement * max(further, 1.0)
        return math.inf

    def advance(self, v: Array, refinement: float, generator: np.random.Generator) -> Array:
        """NaN if a chain ran into coefficients that it cannot follow."""
        lattice = self._lattice(refinement)
        nodes, reach = self._walk(lattice, v, refinement, generator)
        if reach is None:
            return np.full_like(v, np.nan)
        moved = np.empty_like(v)
        for index, line in enumerate(lattice):
            other = lattice[1 - index]
            powers = self._powers(index, other.origin + other.spacing * nodes[:, 1 - index], -1)
            uniforms = generator.random(len(v))
            moved[:, index] = points_in_cells(line, nodes[:, index], uniforms, powers)
            walls = self._geometry.axes[index].walls
            moved[:, index] = np.clip(moved[:, index], *np.nextafter(walls, walls[::-1]))
            for side in range(2):
                if line.absorbing[side]:
                    moved[nodes[:, index] == line.ends[side], index] = walls[side]
        return moved

    def _lattice(self, refinement: float) -> Lattice:
        lines = []
        for index, axis in enumerate(self._geometry.axes):
            (lower, upper), spacing = axis.walls, float(self._coarsest[index] / refinement)
            anchors = [lower, upper, *self._geometry.breaks[index], self._typical[index]]
            origin = float(next(filter(math.isfinite, anchors)))
            if math.isfinite(upper - lower):
                spacing = (upper - lower) / (2 * math.ceil((upper - lower) / spacing / 2 - 1e-6))
            first, last = np.round((np.array(axis.walls) - origin) / spacing).tolist()
            below, above = (kind == "absorbing" for kind in self._geometry.kinds[index])
            lines.append(
                LatticeAxis(origin, spacing, (first, last), (below, above), inner_walls(axis))
            )
        return lines[0], lines[1]

    def _powers(self, index: int, others: Array, knot: int) -> Powers:
        """Of one coordinate's walls, just within the step's first or last knot."""
        clock = float(self._knots[knot] + 1e-6 * (self._knots.mean() - self._knots[knot]))
        lower, upper = (
            self._model.wall_power(self._geometry, index, side, others, clock)
            # Only a start needs the power of a wall that absorbs.
            if math.isfinite(wall)
            and (knot == 0 or self._geometry.kinds[index][side] != "absorbing")
            else np.zeros_like(others)
            for side, wall in enumerate(self._geometry.axes[index].walls)
        )
        return lower, upper

    def _slices(self, refinement: float) -> list[tuple[float, float]]:
        """The middle and the length of each stretch over which the coefficients are held."""
        slices = []
        for start, stop in itertools.pairwise(self._knots.tolist()):
            count = math.ceil(_SLICES * refinement) if self._model.time_dependent else 1
            length = (stop - start) / count
            slices += [(start + (k + 0.5) * length, length) for k in range(count)]
        return slices

    def _walk(
        self, lattice: Lattice, v: Array, refinement: float, generator: np.random.Generator
    ) -> tuple[Nodes, Nodes | None]:
        """The last nodes, and the box that the chains stayed in, or None if one failed."""
        nodes = np.empty(v.shape, dtype=np.int64)
        for index, line in enumerate(lattice):
            below, share = node_shares(line, v[:, index], self._powers(index, v[:, 1 - index], 0))
            nodes[:, index] = below + (generator.random(len(v)) < share)
        boxes = []
        for clock, length in self._slices(refinement):
            done, box = walk(self._handle, lattice, nodes, clock, length, _MOST_JUMPS, generator)
            if not done:
                return nodes, None
            boxes.append(box)
        return nodes, np.stack([np.min(boxes, (0, 2)), np.max(boxes, (0, 2))], axis=1)

    def _law(self, start: Array, refinement: float, tol: float) -> _LatticeLaw | None:
        """The chain's masses at the end, in a box that scouts show and the lost mass confirms."""
        lattice, scouts = self._lattice(refinement), np.tile(start, (_SCOUTS, 1))
        box = self._walk(lattice, scouts, refinement, np.random.default_rng(0))[1]
        if box is None:
            return None
        for room in (0.25, 0.6, 1.5, 4.0):
            nodes, factors = [], []
            for index, (line, (low, high)) in enumerate(zip(lattice, box, strict=True)):
                # Next to an absorbing wall, no scout may have got far.
                least = 8 * _NODES * refinement * (high > low)
                margin = math.ceil(room * max(high - low, least)) + 1
                first, last = max(low - margin, line.ends[0]), min(high + margin, line.ends[1])
                nodes.append(np.arange(int(first), int(last) + 1))
                powers = self._powers(index, start[1 - index : 2 - index], 0)
                below, share = node_shares(line, start[index : index + 1], powers)
                factors.append(
                    (nodes[-1] == below) * (1 - share) + (nodes[-1] == below + 1) * share
                )
            masses, slices = np.outer(*factors), self._slices(refinement)
            for clock, length in slices:
                rates = rate_table(self._handle, lattice, nodes[0], nodes[1], clock)
                ticks = length * float(rates.sum(axis=2).max())
                if not (ticks + 300) * masses.size * len(slices) < _MOST_UPDATES:
                    return None
                masses = _propagated(masses, rates * length, ticks)
            if 1 - masses.sum() < 0.05 * tol:
                return lattice, nodes, masses
        return None

    def _cdf_difference(self, coarse: _LatticeLaw, fine: _LatticeLaw) -> float:
        """At the coarse lattice's nodes and faces, just inside its walls, and beyond them."""
        points = [
            line.origin + line.spacing * np.arange(2 * nodes[0] - 1, 2 * nodes[-1] + 2) / 2
            for line, nodes in zip(coarse[0], coarse[1], strict=True)
        ]
        # Each row of increments gets the wall's power at the middle of its stretch.
        middles = np.concatenate(
            [points[0][:1], (points[0][1:] + points[0][:-1]) / 2, points[0][-1:]]
        )
        cdfs = []
        for (first, second), nodes, masses in (coarse, fine):
            powers = self._powers(0, second.origin + second.spacing * nodes[1], -1)
            rows = masses_below(first, nodes[0], masses, points[0], powers)
            rows = np.diff(rows, axis=0, prepend=0.0, append=masses.sum(axis=0)[None]).T
            powers = self._powers(1, middles, -1)
            both = masses_below(second, nodes[1], rows, points[1], powers)
            cdfs.append(np.cumsum(np.vstack([both, rows.sum(axis=0)]), axis=1))
        return float(np.abs(cdfs[0] - cdfs[1]).max()) + 1e-300


def _propagated(masses: Array, rates: Array, ticks: float) -> Array:
    """After unit time, as a Poisson number of ticks of a chain in discrete time."""
    if ticks == 0:
        return masses
    counts = np.arange(int(ticks + 6 * math.sqrt(ticks) + 8))
    weights = np.exp(counts * math.log(ticks) - ticks - gammaln(counts + 1))
    chances = np.zeros((5, masses.shape[0] + 2, masses.shape[1] + 2))
    chances[:4, 1:-1, 1:-1] = np.moveaxis(rates, 2, 0) / ticks
    chances[4, 1:-1, 1:-1] = 1 - rates.sum(axis=2) / ticks
    padded = np.pad(masses, 1)
    total = propagate(chances.reshape(5, -1), padded.ravel(), weights, padded.shape[1])
    return total.reshape(padded.shape)[1:-1, 1:-1]
