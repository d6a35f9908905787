"""What a process with one coordinate offers, whether its walls stand still or move."""

import abc
import operator
from typing import Any

import numpy as np

from fpgen.api.law import Law, Origin
from fpgen.api.line_law import LineLaw
from fpgen.api.passage import Passage, first_passage
from fpgen.api.process import Model, Process
from fpgen.errors import InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.distributions import Distribution
from fpgen.runtime.base.stored_starts import for_storing

_OPEN_UNIT = 2.0**-53
"""Added to a uniform draw, so that no quantile is infinite."""


class OneCoordinate(Process[Model]):
    _default_tol, _default_path_tol = 1e-6, 1e-4

    def first_passage(
        self,
        x0: float,
        *,
        below: float | None = None,
        above: float | None = None,
        t0: float = 0.0,
        until: float | None = None,
        tol: float | None = None,
    ) -> Passage:
        """When a path from `x0` at `t0` ends, at an absorbing wall or the level `below` or `above`.

        Args:
            x0: The start. It may lie on a reflecting wall.
            below: A level under the start, at which a path ends.
            above: The same over the start.
            t0: The clock time of the start.
            until: The last clock time looked at. A model that depends on time needs it.
            tol: Bounds the error of probabilities, of the draws and of the log density. The
                default is 1e-6.

        Raises:
            InputError: If a path has nowhere to end, or a level lies on the wrong side.
            AccuracyError: If `tol` cannot be met.

        Examples:
            >>> process = fpgen.build(fpgen.Diffusion("x", "v", "1.5"))(v=2.2)
            >>> passage = process.first_passage(0, below=-1.1, above=1.1)
            >>> round(passage.probability["upper"], 4), round(passage.mean(), 4)
            (0.8958, 0.3958)
        """
        return first_passage(self, x0, below, above, t0, until, tol)

    def _from_distribution(self, x0: Any, t0: float, t: float, tol: float) -> Law:
        start = x0._solved if isinstance(x0, LineLaw) else Distribution("x0", x0)
        call = operator.methodcaller("transition", for_storing(x0), t, t0=t0, tol=tol)
        origin = Origin(call, self, f"at t={t:g} from a distribution at t0={t0:g}")
        return self._spread(start, t0, t, tol, origin)

    @abc.abstractmethod
    def _spread(self, start: Any, t0: float, t: float, tol: float, origin: Origin) -> Law:
        """`start` is as `SpreadTransition` takes it."""

    @staticmethod
    def _draw_starts(x0: Any, count: int, generator: np.random.Generator) -> Array:
        if isinstance(x0, LineLaw):
            return x0.sample(count, generator)
        start, shares = Distribution("x0", x0), generator.random(count)
        starts = start.quantiles(np.maximum(shares, _OPEN_UNIT), 0)
        if np.isnan(starts).any():
            raise InputError(
                "The distribution x0 gave no quantile for some draws. Pass starts that you drew."
            )
        return starts
