"""A model with two coordinates, and a value for each parameter."""

from __future__ import annotations  # so that help() shows ArrayLike by its name

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fpgen.api.law import Origin
from fpgen.api.plane_law import PlaneLaw
from fpgen.api.plane_ratio_law import PlaneRatioLaw
from fpgen.api.process import Process
from fpgen.errors import ModelError
from fpgen.inference.triage import Triage
from fpgen.runtime.base.arguments import as_times, as_tolerance
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.model.walls import JUST_AFTER_THE_START
from fpgen.runtime.plane.laws.transition import PlaneTransition, transition_logpdf
from fpgen.runtime.plane.model.bound import PlaneModel
from fpgen.runtime.plane.paths.steps import HardSteps
from fpgen.runtime.ratio.fixed_grid import ratio_on_grid
from fpgen.runtime.ratio.posing import ratio_in_plane
from fpgen.runtime.ratio.series.linear import linear_sde
from fpgen.runtime.ratio.series.paths import BESIDE_SUBSTEPS, UNAIDED, paths_with

_WORK_OF_A_LAW = 1e8
"""The series does this much work in the time that solving a law in the plane takes."""
_ONLY_ON_THE_LINE = "works on models with one coordinate, and this one has two."


class PlaneProcess(Process[PlaneModel]):
    """A diffusion with two coordinates, whose parameters have values."""

    _default_tol, _default_path_tol = 1e-3, 1e-3
    _remedies = {
        "bridges": f"{_ONLY_ON_THE_LINE} Use paths, which is not conditioned on an end.",
        "thin": f"{_ONLY_ON_THE_LINE} Use paths.",
        "first_passage": f"{_ONLY_ON_THE_LINE} Declare the level as an absorbing wall: "
        "transition(x0, t).absorbed is then the probability of having reached it by t.",
    }

    @property
    def walls(self) -> tuple[tuple[str, str], ...]:
        """For each coordinate, the class of its lower and upper ends.

        For a model that depends on time, it is their class just after t = 0.
        """
        return self._model.geometry(0.0, JUST_AFTER_THE_START).kinds

    def stationary(self, *, tol: float | None = None) -> PlaneLaw:
        """The law that time does not change, and to which the law from any start settles.

        Args:
            tol: Bounds the error of `logpdf` and of probabilities. The default is 1e-3.

        Raises:
            ModelError: If there is no such law, or more than one. It says which, and why.
            AccuracyError: If `tol` cannot be met, as when two wells are all but cut off.

        Examples:
            >>> from fpgen.generated.kramers import solver
            >>> law = solver(gamma=1.0, sigma=1.0).stationary()
            >>> print(law.logpdf([1.0, 0.0]).round(2), round(law.marginal(1).std(), 2))
            -1.5 0.71
        """
        # Here, since scipy's integrators take long to import, and no other call needs them.
        from fpgen.runtime.plane.steady.stationary import PlaneStationary

        tol = as_tolerance(tol, self._default_tol)
        if self._model.time_dependent:
            raise ModelError(
                f"{self._model.name} depends on t, so it has no stationary law. Use transition at "
                "a late time, or hold what changes at one value."
            )
        origin = Origin(operator.methodcaller("stationary", tol=tol), self, "in equilibrium")
        return PlaneLaw(PlaneStationary(self._model, tol), origin, has_proposal=False)

    def ratio_on_grid(
        self, x0: ArrayLike, times: ArrayLike, grid: Any, *, steps: int | None = None
    ) -> Array:
        """V by the paper's compact ADI, on a pair of axes, with time on the first axis.

        The axes are in the proposal's variables, and V = 1 at the start and on the edges. Nothing
        controls its error: `transition(...).ratio` gives the accurate V.
        """
        return ratio_on_grid(self._model, self._as_start("x0", x0), as_times(times), grid, steps)

    def _transition(self, x0: Array, t0: float, t: float, tol: float, origin: Origin) -> PlaneLaw:
        return PlaneLaw(PlaneTransition(self._model, x0, t0, t, tol), origin)

    def _by_ratio(self, x0: Array, t0: float, t: float, tol: float, origin: Origin) -> PlaneLaw:
        return PlaneRatioLaw(ratio_in_plane(self._model, x0, t0, t, tol), origin)

    def _logpdf(
        self,
        x0: Array,
        x1: Array,
        t0: Array,
        t: Array,
        /,
        *,
        tol: float,
        solve: Callable[..., Array] = transition_logpdf,
    ) -> Array:
        laws = 1 + np.count_nonzero((x0[1:] != x0[:-1]).any(axis=1) | (t[1:] != t[:-1]))
        return self._by_series_or(solve, (x0, x1, t0, t), tol, _WORK_OF_A_LAW * laws)

    def _logpdf_for_a_fit(self, triage: Triage) -> Callable[..., Array]:
        def by_series(x0: Array, x1: Array, t: Array, *, t0: Array, tol: float) -> Array:
            return self._logpdf(x0, x1, t0, t, tol=tol, solve=_left_open)

        return triage.around(by_series, self._logpdf_of_rows)

    def _paths(self, x0: Array, times: Array, tol: float, generator: np.random.Generator) -> Array:
        hard_steps = HardSteps(self._model, times, tol, generator)
        if self._series is None:
            return hard_steps.paths(x0, times)
        shortest = BESIDE_SUBSTEPS
        if not hard_steps.geometry.reachable:
            shortest = shortest._replace(wall=UNAIDED.wall)
        if not hard_steps.is_worth_a_law(x0) or linear_sde(self._series.tape):
            return paths_with(self._series, x0, times, tol, generator, shortest, hard_steps.finish)
        first = hard_steps.paths(x0, times[:2])
        if times.size == 2:
            return first
        rest = paths_with(
            self._series, first[:, 1], times[1:], tol, generator, shortest, hard_steps.finish
        )
        return np.concatenate([first[:, :1], rest], axis=1)


def _left_open(model: PlaneModel, x0: Array, *others: object) -> Array:
    return np.full(len(x0), np.nan)
