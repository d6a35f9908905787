"""Starts as points of one shared coordinate, and the pieces over which laws are interpolated.

A piece is a range of starts with no kink inside. A law is smooth in its start, so the polynomial of
degree 10 through the laws at a piece's Lobatto nodes converges geometrically, and its highest
Legendre modes estimate the error. Laws are first put in a frame, ξ = (v - centre) / spread, in
which they change slowly with the start.
"""

import math
from collections.abc import Sequence

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.threads import run_solves
from fpgen.runtime.line.basis import DEGREE, NODES, NODES_TO_MODES, SECOND_MODE
from fpgen.runtime.line.interpolant import Cells, Interpolant, points_with_mass
from fpgen.runtime.line.mapping import LINEAR, coordinates, points, recentred
from fpgen.runtime.line.march.problem import LineEffort
from fpgen.runtime.line.march.run import LineSolution
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.line.solution import proven_effort, solve

DEEPEST_ATOM = 680.0
"""Atoms are not held as logs, so they end where floats do."""
NARROW_SPREAD = 3.0
"""In e-folds of the distance to a wall. A wider law is shaped by the wall, and not by its start."""
_RANGE_MARGIN = 3.0
"""In e-folds: of rarity to spare, and of the change in diffusivity at which a guess stops."""
_SEARCH_STEPS = np.append(0.0, np.geomspace(1e-4, 1, 300))
"""Shares of the distance that noise alone could cover. A drift may stop paths far sooner."""
_MIDDLE_SHARES = np.array([0.16, 0.5, 0.84])
"""The median, and one standard deviation to each side if the law were Gaussian."""
_KINK_CLEARANCE = 16 * float(np.spacing(1.0))
"""Relative. A kink's place in a law's own coordinate comes from a few roundings."""


class Starts:
    """A process over a stretch of time, in one coordinate v for all its starts.

    An absorbing wall is at an infinite v.
    """

    def __init__(self, model: LineModel, t0: float, t1: float) -> None:
        self.model, self.geometry = model, model.geometry(t0, t1)
        self.mapping = self.geometry.mapping
        self.absorbing = [wall.kind == "absorbing" for wall in self.geometry.walls]
        self.kinks = coordinates(self.mapping, self.geometry.kinks)[0]

    def coordinates(self, x: Array) -> Array:
        """Rows of v and log(dx/dv). On a wall of any kind they are infinite and zero."""
        rows, (lo, hi) = coordinates(self.mapping, np.array(x)), self.model.domain
        off = np.flatnonzero((x <= lo) | (x >= hi))
        rows[0, off], rows[1, off] = np.where(x[off] == lo, -np.inf, np.inf), 0.0
        return rows

    def state(self, v: Array) -> Array:
        return points(self.mapping, np.ascontiguousarray(v))[0]

    def clear_of_kinks(self, x: Array, v: Array, v0: Array) -> Array:
        """The coordinates v of the ends x, kept on their own sides of the kinks.

        A density jumps where the noise does. The law from v0 is read at v - v0, and rounding could
        carry that across. As in `transition`, a kink belongs to the side above it.
        """
        kinks = np.concatenate([[-np.inf], self.kinks, [np.inf]])
        rounding = np.abs(self.geometry.kinks) / points(self.mapping, self.kinks)[3]
        sizes = np.pad(rounding + np.abs(self.kinks), 1)
        # Any other mapping takes the log of a ratio, which rounds as 1 does.
        shared = np.nan_to_num(np.abs(v0), posinf=0.0) + (self.mapping.kind != LINEAR)
        below = np.searchsorted(self.geometry.kinks, x, side="right")
        lowest = kinks[below] + _KINK_CLEARANCE * (sizes[below] + shared)
        highest = kinks[below + 1] - _KINK_CLEARANCE * (sizes[below + 1] + shared)
        return np.asarray(np.clip(v, lowest, highest))

    def limits(self, t0: float, duration: float, tol: float) -> tuple[float, float]:
        """Starts beyond these are so near a wall that they leave that they act as one start."""
        if self.mapping.kind == LINEAR:
            return -math.inf, math.inf
        lower, upper = (
            self.model.departure(self.geometry, side, t0, duration, tol)
            if wall.kind in ("reflecting", "entrance") and wall.growth > 0
            else (2 * side - 1) * math.inf
            for side, wall in enumerate(self.geometry.walls)
        )
        return lower, upper

    def solve(
        self,
        v0: float,
        t0: float,
        durations: Sequence[float],
        tol: float,
        depth: float,
        smallest_atoms: tuple[float, float] = (1.0, 1.0),
        proven: LineEffort | None = None,
    ) -> list[LineSolution]:
        """Their own coordinate is v - v0."""
        mapping = recentred(self.mapping, v0)
        return solve(
            self.model, self.geometry, mapping, t0, durations, tol, depth, smallest_atoms, proven
        )

    def solve_each(
        self,
        nodes: Sequence[float],
        t0: float,
        durations: Sequence[float],
        tol: float,
        depth: float,
        smallest_atoms: tuple[float, float] = (1.0, 1.0),
    ) -> list[list[LineSolution]]:
        """From starts on one piece, in increasing order, for laws that will be interpolated.

        The error of a march is smooth in the start. So if the outer and middle starts meet the
        tolerance with ease, the others are marched only once, with the same effort. An error of
        one law alone would show in the interpolant's highest modes.
        """

        def solved(
            starts: Sequence[float], proven: LineEffort | None
        ) -> dict[float, list[LineSolution]]:
            request = t0, durations, tol, depth, smallest_atoms, proven
            return dict(
                zip(starts, run_solves(lambda v0: self.solve(v0, *request), starts), strict=True)
            )

        # The first may have to compile, which Ctrl-C can stop only on this thread.
        laws, proven = solved(nodes[:1], None), None
        if len(nodes) > 3 and not self.kinks.size:
            laws |= solved([nodes[len(nodes) // 2], nodes[-1]], None)
            proven = proven_effort(list(laws.values()), tol)
        laws |= solved([v0 for v0 in nodes if v0 not in laws], proven)
        return [laws[v0] for v0 in nodes]

    def likely_range(
        self, t0: float, duration: float, rarity: float, lo: float, hi: float
    ) -> tuple[float, float]:
        """A guess of how far paths between lo and hi get, with a chance of exp(-rarity).

        They stop where the drift or the time makes it that rare, or where the diffusivity changes.
        """
        if duration <= 0:
            return lo, hi
        ends, clock = [], t0 + duration / 2
        for start, outward in ((lo, -1), (hi, 1)):
            diffusivity = self.model.coefficients(self.mapping, np.array([start]), clock)[0, 0]
            distances = math.sqrt(4 * diffusivity * duration * rarity) * _SEARCH_STEPS
            v = np.clip(start + outward * distances, *self.geometry.reach)
            a, q, _, _ = self.model.coefficients(self.mapping, v, clock)
            with np.errstate(all="ignore"):
                level = np.cumsum(q * np.diff(v, prepend=start))
                likely = np.maximum.accumulate(level) - level < rarity + _RANGE_MARGIN
                likely &= np.abs(np.log(a / diffusivity)) < _RANGE_MARGIN
            ends.append(float(v[np.argmin(np.append(likely[1:], False))]))
        return ends[0], ends[1]

    def split_point(self, lo: float, hi: float) -> float:
        """The middle, or the kink nearest to it."""
        middle, inside = (lo + hi) / 2, self.kinks_between(lo, hi)
        return float(inside[np.argmin(np.abs(inside - middle))]) if inside.size else middle

    def kinks_between(self, lo: float, hi: float) -> Array:
        return self.kinks[(self.kinks > lo) & (self.kinks < hi)]


def atoms_wanted(v: float, depth: float) -> tuple[float, float]:
    """`smallest_atoms` for an end point v, which is infinite on an absorbing wall."""
    least = math.exp(-min(depth, DEEPEST_ATOM))
    return least if v == -math.inf else 1.0, least if v == math.inf else 1.0


def nodes_on(lo: float, hi: float) -> Array:
    """Where a piece is solved. Neighbours and halves share their ends exactly."""
    if lo == hi:
        return np.array([lo])
    nodes = (lo + hi) / 2 + (hi - lo) / 2 * NODES
    nodes[[0, -1]] = lo, hi
    return nodes


def weights_at(v: Array, lo: float, hi: float) -> Array:
    """`[point, node]`: the weights that interpolate between `nodes_on(lo, hi)`."""
    if lo == hi:
        return np.ones((v.size, 1))
    return np.polynomial.legendre.legvander((2 * v - lo - hi) / (hi - lo), DEGREE) @ NODES_TO_MODES


def interpolation_error(values: Array) -> Array:
    """From the highest modes of the values on a piece's nodes, which run along the first axis."""
    if values.shape[0] == 1:
        return np.zeros(values.shape[1:])
    second, highest = np.abs(NODES_TO_MODES[-2:] @ (values - values[0]))
    return np.maximum(highest, SECOND_MODE * second)


def frame_misfit(frame: Array) -> tuple[float, float]:
    """The error of interpolating centres (in spreads) and log spreads along the first axis."""
    centres, spreads = frame[..., 0], frame[..., 1]
    shift = interpolation_error(centres) / spreads.min(axis=0)
    return float(shift.max()), float(interpolation_error(np.log(spreads)).max())


def centre_and_spread(interpolant: Interpolant, cells: Cells) -> tuple[float, float]:
    """Of the part that is not absorbed. Narrow laws look alike once aligned by these."""
    low, middle, high = points_with_mass(interpolant, cells, _MIDDLE_SHARES * cells.cumulative[-1])
    return float(middle), float(high - low) / 2
