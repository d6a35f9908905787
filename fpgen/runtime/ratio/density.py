"""A solved ratio as a density, P₂ = V·P₁: between the nodes, beyond them, and in the user's state.

Arrays have the coordinate on their first axis, and `index` is the grid's fractional ξ.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.ratio.grid import DEVIATION, ON_THE_WALL
from fpgen.runtime.ratio.interpolation import at_points
from fpgen.runtime.ratio.problem import RatioProblem
from fpgen.runtime.ratio.proposal import Columns, within
from fpgen.runtime.ratio.scheme import Layer

_EDGE_LAYER = 3.0
"""The error of the condition at a wall has faded this many e-folds from the edge."""
_LEVEL = 1e-3
"""A smaller power than this is zero, but for the error of the solution."""


class RatioDensity:
    def __init__(self, problem: RatioProblem, layer: Layer, steps: int, error: float) -> None:
        self.problem, self.layer, self.steps, self.error = problem, layer, steps, error
        self.grid, self._proposal = layer.grid, problem.proposal
        self.t = problem.clock(layer.age)
        self.mass = float(np.exp(layer.log_mass).sum())
        """Of the part that is not absorbed."""
        self.cells_per_deviation = DEVIATION * layer.grid.cells
        """Roughly. What lies beyond an edge is less than this many cells at the edge's height."""
        absorbed = np.where(problem.kinds == "absorbing", np.clip(layer.lost, 0, 1), 0.0)
        self.absorbed = problem.reordered(absorbed)
        """By coordinate, and side of the target's domain."""

    def log_ratio(self, index: Columns) -> Array:
        """Beyond the window, it goes on in a straight line."""
        return at_points(self.layer.log_ratio, index)

    def log_proposal(self, index: Columns) -> Array:
        """Per cell."""
        y, spacing = self.grid.at(index)
        return self._proposal.own_logpdf(y, self.t) + sum(map(np.log, spacing))

    def states(self, index: Columns) -> Array:
        return self._proposal.from_proposal(self.grid.at(index)[0], self.t)

    def index_of(self, x: Columns) -> list[Array]:
        with np.errstate(all="ignore"):
            return self.grid.index_of(self._proposal.to_proposal(x, self.t)[0])

    def logpdf(self, x: Array) -> Array:
        """For a column of each state. On a wall it is the limit."""
        result = np.where(np.isnan(x).any(axis=0), np.nan, -np.inf)
        inside = within(self._proposal.model.box, x)
        walls = np.argwhere(self.problem.reordered(self.follows_a_power)).tolist()
        with np.errstate(all="ignore"):
            result[inside] = self._logpdf(x[:, inside], walls)
        return result

    @functools.cached_property
    def follows_a_power(self) -> NDArray[np.bool_]:
        """By axis and side, whether the edge is all but on a finite end of the target's domain."""
        return self.problem.is_wall & (self.grid.folds > ON_THE_WALL)

    @functools.cached_property
    def anchors(self) -> Array:
        """In the order of x: the states of the edges, or by a wall those of a little further in."""
        grid = self.grid
        folds = np.where(self.follows_a_power, np.minimum(grid.folds - ON_THE_WALL, _EDGE_LAYER), 0)
        cells = grid.cells * folds * grid.ruled[:, 2:] / np.diff(grid.ruled[:, :2])
        return np.sort(self.states([0, grid.cells] + cells * [1, -1]))

    def _logpdf(self, x: Array, walls: list[list[int]]) -> Array:
        """Between an anchor and one of these walls y has few digits left, so the power is of x."""
        if not walls:
            log_proposal, index = self._proposal.logpdf(x, self.t), np.array(self.index_of(x))
            held = np.isfinite(index).all(axis=0) & np.isfinite(log_proposal)
            return np.where(held, log_proposal + self.log_ratio(np.where(held, index, 0)), -np.inf)
        (axis, side), *others = walls
        end, anchor = self._proposal.model.box[axis, side], self.anchors[axis, side]
        shares = (x[axis] - end) / (anchor - end)
        x, beyond = x.copy(), shares < 1
        x[axis, beyond] = anchor
        result, further = self._logpdf(x, others), x[:, beyond]
        further[axis] = end + math.e * (anchor - end)
        power = self._logpdf(further, others) - result[beyond]
        result[beyond] += np.where(np.abs(power) > _LEVEL, power * np.log(shares[beyond]), 0.0)
        return result
