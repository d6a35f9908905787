"""One bound on V, as the paper's two algorithms need it, for a law from any of the solvers."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from fpgen.errors import InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.mapping import coordinates, mapping_at, points
from fpgen.runtime.line.transition import LineTransition
from fpgen.runtime.ratio.proposal import ProposalProcess
from fpgen.runtime.ratio.transition import RatioTransition

if TYPE_CHECKING:  # a model with one coordinate need not load the 2-D solver
    from fpgen.runtime.plane.laws.transition import PlaneTransition

# V is searched until the target's density has fallen by this many e-folds: 15 standard deviations.
_DEPTH = 112.0
_TAIL_STEPS = 100
"""Each is 4% further out than the last, which reaches about fifty times the distance."""
_BETWEEN_NODES = 0.05
"""How many e-folds V may rise between the points at which it was searched."""
ALTERNATIVE = 'Use sample with method="auto" or paths, which need no bound, or a closer proposal.'


class BoundedRatio(NamedTuple):
    log_ratio: Callable[[Array], Array]
    """Of columns of states. It is −∞ beyond the search, which leaves out far less mass than tol."""
    log_bound: float


def bound_on_line(law: LineTransition) -> BoundedRatio:
    """It raises where V is unbounded."""
    search = _LineSearch(law)

    def log_ratio(x: Array) -> Array:
        result = np.full(x.shape[1], -np.inf)
        held = (x[0] >= search.searched[0]) & (x[0] <= search.searched[1])
        result[held] = search.log(x[0, held])
        return result

    return BoundedRatio(log_ratio, search.log_bound)


def bound_in_plane(law: "PlaneTransition") -> BoundedRatio:
    solution, surface = law.density.bulk, law.drawn
    proposal = ProposalProcess(law.model, law.x0, law.t0)

    def log_ratio(x: Array) -> Array:
        w = surface.coordinates(x.T)
        density, wall_factor = surface.log_parts(w)
        solved = density - wall_factor > solution.log_floor - 2
        with np.errstate(invalid="ignore"):
            ratio = density - surface.log_stretch(w) - proposal.logpdf(x, law.t)
        return np.where(solved, ratio, -np.inf)

    places = []
    for mesh in surface.meshes:
        v = np.interp(np.arange(1, 24 * mesh.count) / 24, np.arange(mesh.count + 1), mesh.edges)
        places.append(
            np.concatenate([v, mesh.edges[[0, -1]] + 2e-6 * mesh.halves[[0, -1]] * [1, -1]])
        )
    grid = surface.states(np.array(np.meshgrid(*places))).reshape(-1, 2)
    return BoundedRatio(log_ratio, float(np.nanmax(log_ratio(grid.T))) + _BETWEEN_NODES)


def bound_on_window(law: RatioTransition) -> BoundedRatio:
    density, layer = law.density, law.density.layer
    floor = layer.log_mass.max() + density.problem.extra - density.problem.depth

    def log_ratio(x: Array) -> Array:
        index, result = np.array(density.index_of(x)), np.full(x.shape[1], -np.inf)
        held = ((index >= 0) & (index <= layer.grid.cells)).all(axis=0)
        heights = density.log_ratio(index[:, held])
        result[held] = np.where(
            heights + density.log_proposal(index[:, held]) > floor, heights, -np.inf
        )
        return result

    highest = layer.log_ratio[layer.log_mass > floor - 1].max()
    return BoundedRatio(log_ratio, float(highest) + _BETWEEN_NODES)


class _LineSearch:
    """log V of one law, and its bound over the interval `searched`."""

    def __init__(self, law: LineTransition) -> None:
        self._law = law
        self.proposal = ProposalProcess(law.model, law.x0, law.t0)
        self._domain = law.model.domain
        bulk = law.support()
        self._centre = float(bulk[bulk.size // 2])
        bulk = bulk[self._clear_of_walls(bulk) | (bulk == self._centre)]
        tails = self._tail(bulk[0], -1), self._tail(bulk[-1], 1)
        x = np.concatenate([tails[0][::-1], bulk, tails[1]])
        heights = self.log(x)
        if not (heights < np.inf).all():
            self._refuse_as_unbounded(f"at {x[~(heights < np.inf)][0]:g}")
        for side, outwards in enumerate((slice(None, None, -1), slice(None))):
            if self._grows_without_bound(side, x[outwards], heights[outwards]):
                self._refuse_as_unbounded(f"towards {self._domain[side]:g}")
        lo, hi = self._domain
        self.searched = (
            lo if self._is_at_wall(0, x[0]) else x[0],
            hi if self._is_at_wall(1, x[-1]) else x[-1],
        )
        # The margin is for the solver's error, which grows with the depth, and for the search's.
        self.log_bound = self._peak(x, heights) + 1e-3 + _DEPTH * law.diagnostics.error

    def log(self, x: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return self._law.logpdf(x) - self.proposal.logpdf(x[None], self._law.t)

    def _clear_of_walls(self, x: Array) -> NDArray[np.bool_]:
        """Whether the distance to each wall still has some digits."""
        clear = np.abs(x) < 1e100
        for end in filter(math.isfinite, self._domain):
            clear &= np.abs(x - end) > max(1e-13 * abs(end), 1e-90)
        return clear

    def _is_at_wall(self, side: int, x: float) -> bool:
        end = self._domain[side]
        return math.isfinite(end) and abs(x - end) < 1e-8 * abs(self._centre - end)

    def _tail(self, edge: float, direction: int) -> Array:
        """States beyond the edge of the bulk, in order, until the density has died away."""
        mapping = mapping_at(*self._domain, self._centre)
        distance = abs(coordinates(mapping, np.array([edge]))[0, 0])
        v = direction * distance * np.concatenate([[0.0], 1.04 ** np.arange(1, _TAIL_STEPS)])
        x, _, _, stretch = points(mapping, v)
        clear = self._clear_of_walls(x)
        floor = self._law.logpdf(x[:1])[0] + math.log(stretch[0]) - _DEPTH
        # One at a time, since a point too far out makes the law solve for its far tails.
        for k in range(1, v.size):
            if not clear[k] or self._law.logpdf(x[k : k + 1])[0] + math.log(stretch[k]) < floor:
                return x[1 : k + int(clear[k])]
        return x[1:]

    def _grows_without_bound(self, side: int, x: Array, heights: Array) -> bool:
        """`x` runs towards that side's end."""
        end, law = self._domain[side], self._law
        if math.isfinite(end) and law.geometry.walls[side].kind != "natural":
            # Both densities are powers of the distance here, so V either settles or never does.
            if not self._is_at_wall(side, x[-1]):
                return False
            return bool(heights[-1] > self.log(np.array([end + 100 * (x[-1] - end)]))[0] + 0.01)
        if not heights[-1] > heights[-5] + 2 * _DEPTH * law.diagnostics.error:
            return False
        # V is still rising. Further out it follows the difference of the drifts: over a very short
        # time, that time times the reaction is the growth of log V for each e-fold of distance.
        if math.isfinite(end):
            nearest = max(1e-12 * abs(end), 1e-30 * abs(x[-1] - end))
            far = end + np.sign(x[-1] - end) * nearest * np.geomspace(1, 100, 24)
        else:
            unit = max(abs(x[-1] - self._centre), abs(self._centre))
            far = self._centre + math.copysign(unit, end) * np.geomspace(1e2, 1e3, 24)
        moment = max(1e-6 * (law.t - law.t0), 1e-10 * abs(law.t))
        t = moment if law.model.kernels["PROPOSAL_STARTS_AT_ZERO"] else law.t
        y = self.proposal.to_proposal([far], t)[0]
        reaction = self.proposal.coefficients(y, t, t - moment)[0]
        return not (moment * reaction < 1e-2).any()

    def _peak(self, x: Array, heights: Array) -> float:
        padded = np.concatenate([[-np.inf], heights, [-np.inf]])
        tops = np.flatnonzero((heights >= padded[:-2]) & (heights >= padded[2:]))
        tops = tops[np.argsort(-heights[tops])[:32]]
        around = np.linspace(x[np.maximum(tops - 1, 0)], x[np.minimum(tops + 1, x.size - 1)], 201)
        return float(max(heights.max(), self.log(around.ravel()).max()))

    def _refuse_as_unbounded(self, where: str) -> NoReturn:
        law = self._law
        raise InputError(
            f"The ratio V of {law.model!r} to its proposal is unbounded {where}, from "
            f"x0={law.x0:g} at t={law.t:g}, so rejection under one bound cannot work. "
            f"{ALTERNATIVE}"
        )
