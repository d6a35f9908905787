"""Coefficients that are not smooth: kinks and jumps in the state.

The ratio PDE is derived for smooth ones. A kink in the drift makes its reaction jump, which is
averaged over the cells. A jump in the drift or the noise would put a Dirac delta there, which the
generated coefficients lack, so it is refused.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.ratio.grid import MovingGrid
from fpgen.runtime.ratio.problem import RatioProblem
from fpgen.runtime.ratio.proposal import switches

_BISECTIONS = 30
"""They narrow a cell a billionfold, across which a smooth coefficient hardly changes."""
_JUMP = 1e-6
"""A coefficient jumps if it changes by this share of its size across what bisection leaves."""


def average_over_kinks(problem: RatioProblem, grid: MovingGrid, t: float, reaction: Array) -> None:
    """Beside a jump, the value at a node becomes the mean under its hat function."""
    for axis, _, crossed, before, after in _crossings(problem, grid, t):
        lines, share = reaction.swapaxes(0, axis), np.where(crossed, before / (before - after), 0)
        jump = np.where(crossed, np.diff(lines, axis=0), 0.0)
        lines[:-1] += jump * (1 - share) ** 2 / 2
        lines[1:] -= jump * share**2 / 2


def refuse_jumps(
    problem: RatioProblem, grid: MovingGrid, t: float, felt: NDArray[np.bool_]
) -> None:
    """`felt` marks the nodes where the law has enough mass to matter."""
    proposal = problem.proposal
    for axis, x, crossed, _, _ in _crossings(problem, grid, t):
        crossed = crossed & felt.swapaxes(0, axis)[1:]
        if not crossed.any():
            continue
        pair = np.array([x[:, :-1][:, crossed], x[:, 1:][:, crossed]])
        width, signs = pair[1] - pair[0], np.array(switches(proposal.model, pair[0], t)) > 0
        for _ in range(_BISECTIONS):
            middle = pair.mean(axis=0)
            same = ((np.array(switches(proposal.model, middle, t)) > 0) == signs).all(axis=0)
            pair = np.where(same, [middle, pair[1]], [pair[0], middle])
        sides = pair[0] - width / 2**_BISECTIONS, pair[1] + width / 2**_BISECTIONS
        (y, slopes), (next_y, next_slopes) = (proposal.to_proposal(side, t) for side in sides)
        rows, next_rows = (proposal.coefficients(place, t)[1:] for place in (y, next_y))
        speed = np.abs(rows[axis]) + rows[len(y) + axis] / grid.spacing[axis].max()
        jumps = np.abs(next_rows[axis] - rows[axis]) > _JUMP * speed
        jumps |= (np.abs(next_slopes / slopes - 1) > _JUMP).any(axis=0)
        if jumps.any():
            where = ", ".join(f"{value:.6g}" for value in pair[0][:, jumps][:, 0].round(8))
            raise problem.failure(
                f"its drift jumps or its noise bends at {proposal.model.kernels.state}={where}"
            )


def _crossings(
    problem: RatioProblem, grid: MovingGrid, t: float
) -> Iterator[tuple[int, Array, NDArray[np.bool_], Array, Array]]:
    """For each axis, moved to the front: x, the cells with a switch, and its values there."""
    if not problem.has_switches:
        return
    x = problem.proposal.from_proposal(grid.y, t)
    values = np.array(switches(problem.proposal.model, x, t))
    for axis in range(len(x)):
        lines = values.swapaxes(1, 1 + axis)
        changes = (lines[:, :-1] > 0) != (lines[:, 1:] > 0)
        first = changes.argmax(axis=0)[None]
        ends = (np.take_along_axis(part, first, 0)[0] for part in (lines[:, :-1], lines[:, 1:]))
        yield axis, x.swapaxes(1, 1 + axis), changes.any(axis=0), next(ends), next(ends)
