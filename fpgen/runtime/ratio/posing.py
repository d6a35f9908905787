"""From a bound model and a start to the law that the ratio PDE gives."""

import numpy as np

from fpgen.errors import InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.plane.model.bound import PlaneModel
from fpgen.runtime.ratio.problem import RatioProblem
from fpgen.runtime.ratio.proposal import ProposalProcess
from fpgen.runtime.ratio.transition import RatioTransition


def ratio_on_line(model: LineModel, x0: float, t0: float, t: float, tol: float) -> RatioTransition:
    geometry, start = model.geometry(t0, t), x0
    model.check_starts(geometry, np.array(x0))
    if x0 in model.domain:  # V has no smooth limit from a wall, so it leaves from just inside
        v = model.departure(geometry, model.domain.index(x0), t0, t - t0, tol)
        start = float(model.scan.states(np.array([v]))[0])
    ends = [[wall.kind for wall in geometry.walls]]
    problem = RatioProblem(ProposalProcess(model, start, t0), t, tol, ends, geometry.jumps)
    return RatioTransition(problem, np.array(x0))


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
    return RatioTransition(problem, x0)
