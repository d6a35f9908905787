"""V just after the start.

The paper starts from V = 1 on a fixed grid. But as t → 0, V tends to exp ∫ (S₂ − S₁)/σ dy from the
start, and the coefficients grow like 1/t. So the march begins a little later, from that limit, on a
window that is as narrow as the law is then.
"""

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.ratio.grid import MovingGrid, ruled_between
from fpgen.runtime.ratio.problem import RatioProblem
from fpgen.runtime.ratio.proposal import symmetric
from fpgen.runtime.ratio.scheme import Layer, log_proposal_on

_START_ERROR = 0.05
"""What the limit may be off by, as a share of tol. No refinement sees this error."""
_FIRST_SHARE = 1e-6
"""Of the first age: from when the coefficients are examined, since they may be singular at 0."""
_SLACK = 2.0
"""How many e-folds the drift may have raised the first edges above their depth."""


def first_layer(problem: RatioProblem, cells: int) -> Layer:
    """At the latest age, of a falling sequence, at which the limit holds."""
    proposal, size = problem.proposal, problem.proposal.dimension
    age, y0 = problem.breaks[0] * problem.tol**0.5, proposal.y0[:, None]
    while (age := proposal.t0 + age / 4 - proposal.t0) > max(1e-14 * abs(proposal.t0), 1e-100):
        diffusions = proposal.coefficients(y0, problem.clock(age))[1 + size : 1 + 2 * size]
        reach, walls = np.sqrt(4 * problem.depth * age * diffusions), problem.walls(age)[0]
        if not (reach > 1e-11 * np.abs(y0)).all():
            break
        if (np.abs(walls - y0) > 2 * reach).all():
            layer = short_time_limit(
                problem, age, ruled_between(y0 + reach * [-1, 1], walls), cells
            )
            deep = (layer.edge_heights < _SLACK - problem.depth).all()
            is_clear = not problem.hides([layer.grid] * 2, [age * _FIRST_SHARE, age], 1)
            if deep and is_clear and _error(problem, layer) < _START_ERROR * problem.tol:
                return layer
    raise problem.failure("V has no smooth limit at the start that floats can resolve")


def short_time_limit(problem: RatioProblem, age: float, ruled: Array, cells: int) -> Layer:
    grid = MovingGrid(ruled, *problem.walls(age), cells)
    log_ratio = _linear(problem, _gradient(problem, age), grid)
    log_proposal = log_proposal_on(problem, grid, age)
    log_ratio -= np.log(np.exp(log_ratio + log_proposal).sum())  # no mass has left yet
    return Layer(age, grid, log_ratio, log_proposal, np.zeros((len(ruled), 2)))


def _gradient(problem: RatioProblem, age: float) -> Array:
    """∇L, for which the terms in 1/t cancel: reaction + advection·∇L is level about the start."""
    proposal, size = problem.proposal, problem.proposal.dimension
    y0, t = proposal.y0[:, None], problem.clock(age)
    offsets = np.diag(np.sqrt(age * proposal.coefficients(y0, t)[1 + size : 1 + 2 * size, 0]))
    rise = proposal.coefficients(y0 + offsets, t) - proposal.coefficients(y0 - offsets, t)
    return np.linalg.solve(rise[1 : 1 + size].T, -rise[0])


def _linear(problem: RatioProblem, gradient: Array, grid: MovingGrid) -> Array:
    y0 = problem.proposal.y0
    return np.asarray(sum(slope * (grid.y[i] - y0[i]) for i, slope in enumerate(gradient)))


def _error(problem: RatioProblem, layer: Layer) -> float:
    """The mass that the limit has misplaced: the age times the mean size of its residual."""
    size, age = problem.proposal.dimension, layer.age
    rows = problem.proposal.coefficients(layer.grid.y, problem.clock(age))
    gradient = _gradient(problem, age)
    residual = rows[0] + np.tensordot(gradient, rows[1 : 1 + size], 1)
    residual += np.einsum("i,j,ij...", gradient, gradient, symmetric(rows[1 + size :], size))
    residual -= _linear(problem, (gradient - _gradient(problem, age / 2)) * 2 / age, layer.grid)
    mass = np.exp(layer.log_mass)
    return age * float(np.sum(mass * np.abs(residual - np.sum(mass * residual))))
