"""A model with one coordinate, and a value for each parameter.

The larger schemes are imported by the calls that use them, so that a first draw need not wait.
"""

from __future__ import annotations  # so that help() shows ArrayLike by its name

import functools
import math
import operator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fpgen.api.law import Origin
from fpgen.api.line_base import OneCoordinate
from fpgen.api.line_law import LineLaw, against_proposal
from fpgen.runtime.base.arguments import as_count, as_generator, as_times, as_tolerance
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.line.tables.densities import same_to_rounding, transition_logpdf
from fpgen.runtime.line.tables.paths import draw_paths
from fpgen.runtime.line.transition import LineTransition
from fpgen.runtime.model.walls import JUST_AFTER_THE_START
from fpgen.runtime.ratio.fixed_grid import ratio_on_grid
from fpgen.runtime.ratio.marginal import RatioMarginal
from fpgen.runtime.ratio.posing import ratio_on_line
from fpgen.runtime.ratio.series.paths import paths_until_parked

if TYPE_CHECKING:
    from fpgen.runtime.ratio.thinning import Thinned

_WORK_OF_TABLES = 1e8
"""The series does this much work in the time that the solver's tables take for a hard series."""
_STEPS_IN_A_TABLE = 10_000
"""The series draws this many steps of paths in the time that solving one table takes."""


class LineProcess(OneCoordinate[LineModel]):
    """A diffusion with one coordinate, whose parameters have values."""

    @property
    def walls(self) -> tuple[str, str]:
        """The class of the lower and upper ends: natural, entrance, reflecting or absorbing.

        For a model that depends on time, it is their class just after t = 0.
        """
        lower, upper = self._model.geometry(0.0, JUST_AFTER_THE_START).walls
        return lower.kind, upper.kind

    def stationary(self, *, tol: float | None = None) -> LineLaw:
        """The law that time does not change.

        Args:
            tol: As in `transition`.

        Raises:
            ModelError: There is no such law, or more than one. The message says why.

        Examples:
            >>> from fpgen.generated.cir import solver
            >>> round(solver(kappa=0.5, theta=0.06, sigma=0.1).stationary().mean(), 6)
            0.06
        """
        tol = as_tolerance(tol, self._default_tol)
        origin = Origin(operator.methodcaller("stationary", tol=tol), self, "in equilibrium")
        from fpgen.runtime.line.steady.stationary import LineStationary

        return LineLaw(LineStationary(self._model, tol), origin)

    def bridges(
        self,
        x0: float,
        x1: float,
        times: ArrayLike,
        n: int,
        *,
        rng: Any = None,
        tol: float | None = None,
    ) -> Array:
        """Paths that are conditioned on their end.

        Args:
            x0: The state at `times[0]`.
            x1: The state at `times[-1]`, which may be very unlikely. If it is an absorbing wall,
                the paths are conditioned to be absorbed there by that time.
            times: Increasing times, which may be uneven.
            n: How many paths.
            rng: A seed or a numpy Generator.
            tol: Bounds the error of each step's cdf. The default is 1e-4.

        Returns:
            An array of the shape (n, len(times)).

        Examples:
            >>> from fpgen.generated.wright_fisher import solver
            >>> solver(gamma=1.0).bridges(0.1, 0.9, [0, 0.2, 0.5], n=2, rng=0)[:, -1]
            array([0.9, 0.9])
        """
        start, end = float(self._as_start("x0", x0)), float(self._as_start("x1", x1))
        times, tol = as_times(times), as_tolerance(tol, self._default_path_tol)
        count = as_count("n", n, times.size)
        from fpgen.runtime.line.tables.bridges import draw_bridges

        return draw_bridges(self._model, start, end, times, count, tol, as_generator(rng))

    def thin(self, x0: float, times: ArrayLike, *, rng: Any = None) -> Thinned:
        """The paper's Algorithm 2: accept each point of one proposal path with chance V / bound.

        A point that is accepted has the target's law at its time, given that it is not absorbed.
        The points together do NOT have the target's joint law: use `paths` for that.

        Args:
            x0: The state at `times[0]`.
            times: Increasing times. Each has its own bound on V.
            rng: A seed or a numpy Generator.

        Returns:
            A record of arrays with an entry for each time: `proposed`, `ratio`, `accepted`, and
            `path`, in which bridges replace the rejected points.

        Raises:
            InputError: V has no bound.

        Examples:
            >>> from fpgen.generated.ornstein_uhlenbeck import solver
            >>> solver(beta=1.0, sigma=1.0).thin(1.0, [0, 0.5, 1], rng=0).path.shape
            (3,)
        """
        start, tolerances = (
            float(self._as_start("x0", x0)),
            (self._default_tol, self._default_path_tol),
        )
        from fpgen.runtime.ratio.thinning import thin

        return thin(self._model, start, as_times(times), *tolerances, as_generator(rng))

    def ratio_on_grid(
        self, x0: float, times: ArrayLike, grid: ArrayLike, *, steps: int | None = None
    ) -> Array:
        """V by the paper's scheme as published: Crank-Nicolson, with V = 1 at the start and edges.

        Nothing controls its error. `transition(...).ratio` gives the accurate V.

        Args:
            x0: The target's state at `times[0]`.
            times: Increasing times.
            grid: Increasing values of the proposal's variable.
            steps: The time steps in all, 1,000 by default.

        Returns:
            An array of the shape (len(times), len(grid)).

        Examples:
            >>> from fpgen.generated.ornstein_uhlenbeck import solver
            >>> grid = np.linspace(-5, 7, 121)
            >>> solver(beta=1.0, sigma=1.0).ratio_on_grid(1.0, [0, 1], grid).shape
            (2, 121)
        """
        return ratio_on_grid(
            self._model, float(self._as_start("x0", x0)), as_times(times), grid, steps
        )

    def _transition(self, x0: Array, t0: float, t: float, tol: float, origin: Origin) -> LineLaw:
        solved = LineTransition(self._model, float(x0), t0, t, tol)
        return LineLaw(solved, origin, against_proposal(solved))

    def _by_ratio(self, x0: Array, t0: float, t: float, tol: float, origin: Origin) -> LineLaw:
        ends = zip(self._model.domain, self._model.geometry(t0, t).walls, strict=True)
        if any(x0 == end and wall.kind == "absorbing" for end, wall in ends):
            return self._transition(x0, t0, t, tol, origin)  # it stays there, and nothing is solved
        solved = ratio_on_line(self._model, float(x0), t0, t, tol)
        return LineLaw(RatioMarginal(solved), origin, against_proposal(solved))

    def _spread(self, start: Any, t0: float, t: float, tol: float, origin: Origin) -> LineLaw:
        from fpgen.runtime.line.spread import SpreadTransition

        return LineLaw(SpreadTransition(self._model, start, t0, t, tol), origin)

    def _logpdf(self, x0: Array, x1: Array, t0: Array, t: Array, /, *, tol: float) -> Array:
        most_work = math.inf if self._model.time_dependent else _WORK_OF_TABLES
        return self._by_series_or(transition_logpdf, (x0, x1, t0, t), tol, most_work)

    def _paths(self, x0: Array, times: Array, tol: float, generator: np.random.Generator) -> Array:
        by_tables = functools.partial(draw_paths, self._model, tol=tol, generator=generator)
        lengths = same_to_rounding(np.diff(times), times)
        tables = lengths.size if self._model.time_dependent else np.unique(lengths).size
        if x0.size * lengths.size > _STEPS_IN_A_TABLE * tables or self._series is None:
            return by_tables(x0, times)
        return paths_until_parked(self._series, x0, times, tol, generator, by_tables)
