"""The stationary law on the line. No mass flows in it, so it is the speed density, scaled."""

import functools
import math

import numpy as np

from fpgen.errors import AccuracyError, ModelError
from fpgen.runtime.line.basis import NODES
from fpgen.runtime.line.geometry import LineGeometry
from fpgen.runtime.line.interpolant import cells_of
from fpgen.runtime.line.interpolated_law import InterpolatedLaw
from fpgen.runtime.line.march.run import LineSolution
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.line.panels import interpolant_of, values_at
from fpgen.runtime.line.solution import DEEPEST
from fpgen.runtime.line.steady.densities import (
    SteadyDensities,
    logarithmic,
    remainder_of,
    steady_densities,
)
from fpgen.runtime.line.steady.tabulation import extended, solution_of

_NEGLIGIBLE = 45.0
"""A mass this many e-folds below the whole does not show in a float."""


class LineStationary(InterpolatedLaw):
    _scheme = "quadrature of the speed density on spectral elements"

    def __init__(self, model: LineModel, tol: float) -> None:
        if model.time_dependent:
            raise ModelError(
                f"{model.name} depends on t, so it has no stationary law. Use transition for its "
                "law at a late time, or make a parameter of what changes."
            )
        geometry = model.geometry(0.0, 1.0)
        absorbing = [side for side in (0, 1) if geometry.walls[side].kind == "absorbing"]
        if len(absorbing) == 2:
            raise ModelError(
                f"{model!r} has more than one stationary law: both ends of {model.domain_text} "
                "absorb, so where a path stays depends on its start. Use first_passage for the "
                "probability of each end."
            )
        mapping = logarithmic(geometry.mapping)
        self._densities = steady_densities(model, geometry, mapping, about_the_mode=True)
        if absorbing:
            _check_all_is_absorbed(model, geometry, self._densities, absorbing[0])
        super().__init__(model, geometry, tol, model.domain[absorbing[0]] if absorbing else None)

    def _solve(self, depth: float) -> LineSolution:
        return self._whole

    @functools.cached_property
    def _whole(self) -> LineSolution:
        speed = self._densities.speed
        beyond = [remainder_of(speed, side) for side in (0, 1)]
        for side in (0, 1):
            if beyond[side].log_mass == math.inf:
                raise self._escape(side)
        edges, logs = speed.edges, values_at(speed, NODES)
        peak = float(logs.max())
        depths = peak - logs.max(axis=1)
        first, last = np.flatnonzero(depths < _NEGLIGIBLE)[[0, -1]]
        error = float(self._densities.misfits[first : last + 1].sum())
        first, last = np.flatnonzero(depths < DEEPEST)[[0, -1]]
        edges, logs = edges[first : last + 2], logs[first : last + 1] - peak
        for side, part in enumerate(beyond):
            if part.log_mass > peak - _NEGLIGIBLE:
                edges, logs = extended(edges, logs, side, part.slope)
        cells = cells_of(interpolant_of(edges, logs))
        log_mass = cells.log_scale + math.log(cells.cumulative[-1])
        error += sum(part.doubt * math.exp(part.log_mass - peak - log_mass) for part in beyond)
        if not error <= self.tol:
            raise AccuracyError(
                f"The stationary law of {self.model!r} could not be solved to tol={self.tol:g}: "
                "its tails are too long, or its drift is too rough, or it is too narrow for its "
                f"distance from zero. It reached {error:.1e}: pass a tol above that.",
                error,
            )
        whole = interpolant_of(edges, logs - log_mass)
        return solution_of(self._densities.mapping, whole, error, self.tol)

    def _escape(self, side: int) -> Exception:
        end = self.domain[side]
        if self._densities.turns_back[side]:
            return AccuracyError(
                f"The drift of {self.model!r} oscillates too often on the way to {end:g} for its "
                "stationary law to be found. Shift the state, so that the law lies nearer to zero."
            )
        return ModelError(
            f"{self.model!r} has no stationary law: its mass spreads towards {end:g} for ever, "
            "since the drift does not bring it back fast enough. Use transition for the law at "
            "one time, or end the domain at a reflecting wall."
        )


def _check_all_is_absorbed(
    model: LineModel, geometry: LineGeometry, densities: SteadyDensities, side: int
) -> None:
    other = 1 - side
    is_closed = geometry.walls[other].kind in ("reflecting", "entrance")
    if not is_closed and remainder_of(densities.scale, other).log_mass < math.inf:
        raise ModelError(
            f"{model!r} settles to no stationary law: some paths are absorbed at "
            f"{model.domain[side]:g}, and the others drift towards {model.domain[other]:g} for "
            "ever. Use first_passage for the probability of being absorbed."
        )
