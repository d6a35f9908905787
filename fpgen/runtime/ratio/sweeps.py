"""The calls into a module's Crank-Nicolson, tridiagonal and ADI kernels, for every ratio scheme."""

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.model.kernels import Kernels


def crank_nicolson(
    kernels: Kernels, grid: Array, values: Array, before: Array, after: Array, step: float
) -> Array:
    """One step of u_t = reaction·u + advection·u_y + diffusion·u_yy, with u = 1 on the edges.

    `before` and `after` hold the three coefficients at the inner points, as does the result.
    """
    size = grid.size - 2
    system = np.empty((4, size))
    kernels["crank_nicolson"](size, grid, values, before, after, step, *system)
    kernels["tridiagonal"](size, *system)
    return system[3]


def solve_lines(kernels: Kernels, lower: Array, diagonal: Array, upper: Array, rhs: Array) -> Array:
    """Half of an ADI step: a tridiagonal system down each column of these arrays."""
    size, lines = rhs.shape
    # The kernels take a chain of 2×2 blocks, with each column's sum in place of the diagonal.
    sums = diagonal.copy()
    sums[:-1] += lower[1:]
    sums[1:] += upper[:-1]
    blocks, values = np.zeros((size, 2, 2, lines)), np.array(rhs, order="C")
    blocks[:-1, 1, 0], blocks[:-1, 0, 1] = lower[1:], upper[:-1]
    blocks[0, 0, 0], blocks[:-1, 1, 1] = sums[0], sums[1:]
    kernels["factor_lines"](size - 1, 1, lines, blocks)
    kernels["solve_lines"](size - 1, 1, lines, blocks, values)
    return values


def implicit_sweep(
    kernels: Kernels, axis: int, advection: Array, diffusion: Array, weight: float, rhs: Array
) -> Array:
    """The u with u − weight·(advection·u′ + diffusion·u″) = rhs, along one axis of unit spacing.

    This is the implicit half of Crank-Nicolson. The end rows must give no weight to what is beyond.
    """
    if rhs.ndim == 1:
        before, after = np.zeros((2, 3, rhs.size))
        after[1:] = advection, diffusion
        grid, values = np.arange(rhs.size + 2.0), np.concatenate([[1.0], rhs, [1.0]])
        return crank_nicolson(kernels, grid, values, before, after, 2 * weight)
    half, spread, rhs = (a.swapaxes(0, axis) for a in (advection / 2, diffusion, rhs))
    rows = weight * (half - spread), 1 + 2 * weight * spread, -weight * (half + spread)
    return solve_lines(kernels, *rows, rhs).swapaxes(0, axis)
