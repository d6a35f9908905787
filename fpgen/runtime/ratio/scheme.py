"""One step of the ratio PDE (Kikabi and Kasozi, Theorem 3.1), written for L = log V:

    L_t = reaction + Σ advection_i·L_i + Σ diffusion_ij·(L_ij + L_i·L_j).

V itself can span hundreds of e-folds across the law, while L is close to a parabola. The step is
Crank-Nicolson, of order 2 in time, on differences of order 4 in space. Its equations are solved by
two Newton iterations, each of which is a tridiagonal sweep along every axis: in the plane, ADI.
"""

from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.ratio.grid import ON_THE_WALL, MovingGrid, differences
from fpgen.runtime.ratio.problem import RatioProblem
from fpgen.runtime.ratio.proposal import symmetric
from fpgen.runtime.ratio.roughness import average_over_kinks
from fpgen.runtime.ratio.sweeps import implicit_sweep

_NEWTON_ITERATIONS = 2
"""The second leaves an error far below the step's own, and gives a mixed derivative order 2."""
DAMPED_STEPS = 2
"""Implicit Euler steps at the start, a jump and the end, to damp any ringing (Rannacher)."""
_TAIL_DEPTH = 9.0
"""Upwinding begins about this many e-folds below where V must keep a relative accuracy."""


class Layer(NamedTuple):
    """The solution at one time."""

    age: float
    grid: MovingGrid
    log_ratio: Array
    log_proposal: Array
    """log P₁, per cell."""
    lost: Array
    """The mass that has left through each wall, by axis and side."""
    rate: Array | float = 0.0
    """L_t, at a fixed y."""
    outflow: Array | float = 0.0
    """The rate of `lost`."""
    damped: int = DAMPED_STEPS

    @property
    def log_mass(self) -> Array:
        """log P₂ = log V + log P₁, per cell."""
        return self.log_ratio + self.log_proposal

    @property
    def heights(self) -> Array:
        """`log_mass`, measured from its peak."""
        log_mass = self.log_mass
        return log_mass - log_mass.max()

    @property
    def ridges(self) -> Array:
        """For each axis, the greatest height at each of its nodes."""
        heights, nodes = self.heights, self.grid.cells + 1
        return np.array(
            [heights.swapaxes(0, i).reshape(nodes, -1).max(1) for i in range(heights.ndim)]
        )

    @property
    def edge_heights(self) -> Array:
        return self.ridges[:, [0, -1]]


class Linearised(NamedTuple):
    rate: Array
    """L_t, at a fixed node."""
    jacobians: list[tuple[Array, Array]]
    """For each axis, the advection and the diffusion that a small change in L feels."""
    speeds: dict[tuple[int, int], Array]
    """Of the flow out through each edge, by axis and side."""


def step(problem: RatioProblem, old: Layer, age: float, ruled: Array) -> Layer:
    """Advance to `age`, by when the edges and the scale of the window have moved to `ruled`."""
    kernels, length = problem.proposal.model.kernels, age - old.age
    grid = MovingGrid(ruled, *problem.walls(age), old.grid.cells)
    change = (ruled - old.grid.ruled) / length
    equation = Equation(problem, grid, change, age)

    weight, known = length, old.log_ratio
    if not old.damped:
        weight = length / 2
        known = known + weight * (old.rate + old.grid.carried(change, old.log_ratio))
    log_ratio = old.log_mass - equation.log_proposal  # the grid follows the law, so start from it
    for _ in range(_NEWTON_ITERATIONS):
        linearised = equation.about(log_ratio)
        correction = known + weight * linearised.rate - log_ratio
        for axis, (advection, diffusion) in enumerate(linearised.jacobians):
            correction = implicit_sweep(kernels, axis, advection, diffusion, weight, correction)
        log_ratio = log_ratio + correction

    # The rate that the step implies. At a wall, the equation's own would magnify any error.
    rate = (log_ratio - known) / weight - grid.carried(change, log_ratio)
    log_mass, outflow = log_ratio + equation.log_proposal, np.zeros(old.lost.shape)
    for axis, side in np.argwhere(grid.folds > -1).tolist():
        outflow[axis, side] = np.sum(
            linearised.speeds[axis, side] * np.exp(log_mass.take(-side, axis))
        )
    lost = old.lost + weight * outflow + (length - weight) * old.outflow
    damped = max(old.damped - 1, 0)
    return Layer(age, grid, log_ratio, equation.log_proposal, lost, rate, outflow, damped)


def across_jump(problem: RatioProblem, old: Layer) -> Layer:
    """The same law an instant after a jump in time. If the noise jumps, the map to y does too."""
    proposal, grid = problem.proposal, old.grid
    age = old.age + 2 * (proposal.t0 + old.age - problem.clock(old.age))
    x = proposal.from_proposal(np.array([y.ravel() for y in grid.y]), problem.clock(old.age))
    y, (walls, speeds) = proposal.to_proposal(x, problem.clock(age))[0], problem.walls(age)
    middle = grid.cells // 2
    earlier = np.array([nodes.ravel()[[middle, middle + 1]] for nodes in grid.y])
    stretch = np.diff(y[:, [middle, middle + 1]]) / np.diff(earlier)
    edges = y[:, [middle]] + stretch * (grid.ruled[:, :2] - earlier[:, :1])
    grid = MovingGrid(np.hstack([edges, stretch * grid.ruled[:, 2:]]), walls, speeds, grid.cells)
    shifts = np.abs(grid.index_of(y) - np.arange(grid.cells + 1)) * np.exp(old.ridges)
    if not np.nanmax(shifts) < problem.tol:
        raise problem.failure(f"the shape of its noise jumps at t={problem.clock(age):g}")
    log_proposal = log_proposal_on(problem, grid, age)
    return Layer(age, grid, old.log_mass - log_proposal, log_proposal, old.lost)


def log_proposal_on(problem: RatioProblem, grid: MovingGrid, age: float) -> Array:
    return problem.proposal.own_logpdf(grid.y, problem.clock(age)) + sum(map(np.log, grid.spacing))


class Equation:
    """The PDE for L at one time, with the index ξ of the moving nodes in place of y."""

    def __init__(self, problem: RatioProblem, grid: MovingGrid, change: Array, age: float) -> None:
        size, h = len(grid.y), grid.spacing
        rows = problem.proposal.coefficients(grid.y, problem.clock(age))
        average_over_kinks(problem, grid, problem.clock(age), rows[0])
        matrix = symmetric(rows[1 + size :], size)
        self._reaction = rows[0]
        self._diffusion = [matrix[i, i] / h[i] ** 2 for i in range(size)]
        self._mixed = matrix[0, 1] / (h[0] * h[1]) if size > 1 and matrix[0, 1].any() else None
        self._advection = [
            rows[1 + i] / h[i] - self._diffusion[i] * grid.bend(i) + grid.velocity(i, change)
            for i in range(size)
        ]
        self.log_proposal = log_proposal_on(problem, grid, age)
        self._scores = [differences(self.log_proposal, i) for i in range(size)]
        self._sealed = (problem.kinds == "entrance") & (grid.folds > ON_THE_WALL)
        self._tail_depth = _TAIL_DEPTH + problem.extra

    def about(self, log_ratio: Array) -> Linearised:
        derivatives = [differences(log_ratio, i) for i in range(log_ratio.ndim)]
        log_mass = log_ratio + self.log_proposal
        in_tail = 1 / (1 + np.exp(log_mass - log_mass.max() + self._tail_depth))
        result = Linearised(self._reaction.copy(), [], {})
        rate, slopes = result.rate, [slope for slope, _ in derivatives]
        if self._mixed is not None:
            twist = np.pad(differences(slopes[0], 1)[0][1:-1, 1:-1], 1)
            rate += 2 * self._mixed * (twist + slopes[0] * slopes[1])
        for i, (slope, curvature) in enumerate(derivatives):
            a, b, (score, score_slope) = self._diffusion[i], self._advection[i], self._scores[i]
            rate += (b + a * slope) * slope + a * curvature
            advection = b + 2 * a * slope
            if self._mixed is not None:
                advection += 2 * self._mixed * slopes[1 - i]
            diffusion = _upwinded(a, in_tail * advection)
            rate += (diffusion - a) * (curvature + score_slope)
            result.jacobians.append((advection, diffusion))
            for side in (0, 1):
                self._close(result, i, side, slope + score)
        return result

    def _close(self, result: Linearised, axis: int, side: int, density_slope: Array) -> None:
        """Put the condition of one edge into the result.

        The paper holds V = 1 there, which is wrong. Here an edge lets out what reaches it and lets
        nothing in, which at a wall is absorption. At an entrance wall it lets nothing through.
        """
        inward, own = 1 - 2 * side, self._diffusion[axis]
        advection, diffusion = result.jacobians[axis]
        edge, inner, further = ((slice(None),) * axis + (inward * k - side,) for k in range(3))
        a, outward = own[edge], inward * advection[edge]
        growth = 2 * np.log(own[inner] / a) - np.log(own[further] / a) / 2
        speed = outward - a * (inward * density_slope[edge] + growth)
        # L steepens on the edge until the flux stops, or until inward advection does (Godunov).
        sealed = self._sealed[axis, side]
        steeper = -speed / a if sealed else np.maximum(-outward / (2 * a), 0.0)
        result.rate[edge] += steeper * (outward + a * steeper - 2 * a)
        pull = np.where(sealed | (outward < 0), 2 * a, outward)
        advection[edge], diffusion[edge] = inward * pull, pull / 2
        result.speeds[axis, side] = speed + a * steeper


def _upwinded(diffusion: Array, advection: Array) -> Array:
    """Enough diffusion to keep a steep tail from oscillating. What it adds has order 8 in space."""
    square = np.square(advection / (2 * diffusion))
    return diffusion * np.sqrt(np.sqrt(np.sqrt(1 + np.square(np.square(square)))))
