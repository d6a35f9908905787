"""From a bound model and a start to the law that the ratio PDE gives."""

from dataclasses import replace

import numpy as np

from fpgen.errors import InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.plane.model.bound import PlaneModel
from fpgen.runtime.ratio.problem import RatioProblem
from fpgen.runtime.ratio.proposal import ProposalProcess
from fpgen.runtime.ratio.transition import RatioTransition

_NEAR_A_WALL = np.array([19.0, 20.0])
"""E-folds towards it, by which the coefficients have reached their limits."""
_SHARES_OF_TIME = np.array([0.11, 0.53, 0.999])
"""Uneven, so that no cycle falls in step with them."""
_LEAST_GAP = 0.03
"""A narrower one needs the grid to go nearer to the wall than it can."""


def ratio_on_line(model: LineModel, x0: float, t0: float, t: float, tol: float) -> RatioTransition:
    geometry, start = model.geometry(t0, t), x0
    model.check_starts(geometry, np.array(x0))
    if x0 in model.domain:  # V has no smooth limit from a wall, so it leaves from just inside
        v = model.departure(geometry, model.domain.index(x0), t0, t - t0, tol)
        start = float(model.scan.states(np.array([v]))[0])
    ends = [[wall.kind for wall in geometry.walls]]
    gaps = [_power_gap(model, side, t0, t) for side in (0, 1) if ends[0][side] == "absorbing"]
    problem = RatioProblem(ProposalProcess(model, start, t0), t, tol, ends, geometry.jumps)
    return RatioTransition(_with_least(gaps, problem), np.array(x0))


def ratio_in_plane(
    model: PlaneModel, x0: Array, t0: float, t: float, tol: float
) -> RatioTransition:
    if (x0[:, None] == model.box).any():
        raise InputError(
            f'x0={x0.tolist()} lies on a wall, where method="ratio" cannot start in two '
            'dimensions. Start inside the domain, or use method="auto".'
        )
    geometry = model.geometry(t0, t)
    problem = RatioProblem(ProposalProcess(model, x0, t0), t, tol, geometry.kinds, geometry.jumps)
    gaps = [
        1 - model.wall_power_beside(geometry, index, side, x0, (t0 + t) / 2)
        for index, side in np.argwhere(np.array(geometry.kinds) == "absorbing").tolist()
    ]
    return RatioTransition(_with_least(gaps, problem), x0)


def _power_gap(model: LineModel, side: int, t0: float, t: float) -> float:
    """The scale function goes like this power of y's distance to the wall."""
    outward, gaps = 2 * side - 1, []
    for clock in t0 + (t - t0) * _SHARES_OF_TIME:
        a, q = model.scan.coefficients(outward * _NEAR_A_WALL, clock)[:2]
        with np.errstate(all="ignore"):
            gaps.append(2 + 2 * outward * q[1] / np.log(a[1] / a[0]))
    return min((gap for gap in gaps if gap > 0), default=1.0)


def _with_least(gaps: list[float], problem: RatioProblem) -> RatioProblem:
    gap = min([1.0, *(gap for gap in gaps if gap < 1 - 1e-3)])  # nearer to 1 is the rounding of 1
    if gap < _LEAST_GAP:
        raise problem.failure("its drift all but keeps it from an absorbing wall")
    return replace(problem, power_gap=gap)
