"""A model with one coordinate whose walls move with time."""

from __future__ import annotations  # so that help() shows ArrayLike by its name

from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fpgen.api.law import Origin
from fpgen.api.line_base import OneCoordinate
from fpgen.api.line_law import LineLaw
from fpgen.api.line_process import LineProcess
from fpgen.errors import ModelError
from fpgen.runtime.base.arguments import as_number, as_times
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.frame import FramedModel
from fpgen.runtime.line.moving import MovedLaw, MovingModel
from fpgen.runtime.line.spread import SpreadTransition
from fpgen.runtime.line.transition import LineTransition
from fpgen.runtime.model.walls import JUST_AFTER_THE_START

_FIXED_WALLS = "needs walls that stand still, and these move with time. Use"


class MovingProcess(OneCoordinate[MovingModel]):
    """Each call is made on the same diffusion in a frame that follows the walls."""

    _remedies = {
        "thin": f"{_FIXED_WALLS} paths.",
        "ratio_on_grid": f"{_FIXED_WALLS} transition.",
        "smooth": f"{_FIXED_WALLS} a coordinate that follows them, from Diffusion.transform.",
    }

    @property
    def walls(self) -> tuple[str, str]:
        return self._in(self._model.framed(0.0, JUST_AFTER_THE_START)).walls

    def stationary(self, *, tol: float | None = None) -> NoReturn:
        raise ModelError(
            f"The walls of {self._model.name} move with time, so it has no stationary law. Use "
            "transition for its law at a late time."
        )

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
        """`n` paths from `x0` at `times[0]`, conditioned to be at `x1` at `times[-1]`."""
        times, end = as_times(times), np.array(as_number("x1", x1))
        frame = self._model.framed(times[0], times[-1])
        self._model.framed(times[-1], times[-1]).check_inside("x1", end)
        framed_end = float(frame.from_state(end, times[-1]))
        paths = self._in(frame).bridges(x0, framed_end, times, n, rng=rng, tol=tol)
        paths = frame.to_state(paths, times)
        paths[:, 0], paths[:, -1] = x0, end
        return paths

    def _transition(self, x0: Array, t0: float, t: float, tol: float, origin: Origin) -> LineLaw:
        frame = self._model.framed(t0, t)
        frame.check_inside("x0", x0)
        return LineLaw(MovedLaw(LineTransition(frame, float(x0), t0, t, tol), frame, t), origin)

    def _spread(self, start: Any, t0: float, t: float, tol: float, origin: Origin) -> LineLaw:
        frame = self._model.framed(t0, t)
        return LineLaw(MovedLaw(SpreadTransition(frame, start, t0, t, tol), frame, t), origin)

    def _logpdf(self, x0: Array, x1: Array, t0: Array, t: Array, /, *, tol: float) -> Array:
        if not t.size:
            return np.empty(0)
        frame = self._model.framed(float(t0.min()), float(t.max()))
        first, last = frame.from_state(x0, t0), frame.from_state(x1, t)
        for row in np.flatnonzero((first < frame.lo) | (first > frame.hi))[:1].tolist():
            self._model.framed(t0[row], t0[row]).check_inside("x0", x0[row])
        walls = zip(frame.domain, frame.geometry(t0.min(), t.max()).walls, strict=True)
        is_atom = np.isin(last, [end for end, wall in walls if wall.kind == "absorbing"])
        logs = self._in(frame)._logpdf(first, last, t0, t, tol=tol)
        return np.where(is_atom, logs, logs - np.log(frame.stretch(t)))

    def _paths(self, x0: Array, times: Array, tol: float, generator: np.random.Generator) -> Array:
        frame = self._model.framed(times[0], times[-1], may_meet=True)
        frame.check_inside("x0", x0)
        paths = frame.to_state(self._in(frame)._paths(x0, times, tol, generator), times)
        paths[:, 0] = x0
        return paths

    def _in(self, frame: FramedModel) -> LineProcess:
        return LineProcess(self._solver, frame)
