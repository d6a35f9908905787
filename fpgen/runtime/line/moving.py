"""A model whose walls move with time. It is solved in a frame in which they stand still."""

import dataclasses
import math
from collections.abc import Callable
from typing import NoReturn

import numpy as np

from fpgen.errors import InputError, ModelError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.diagnostics import Diagnostics
from fpgen.runtime.line.frame import FramedModel, Levels
from fpgen.runtime.line.interpolated_law import InterpolatedLaw
from fpgen.runtime.line.march.run import LineSolution
from fpgen.runtime.model.bound import BoundModel
from fpgen.runtime.model.switches import jump_times

_ROUNDING = 1e-11
"""Of the duration. Walls that meet this close to the last time are taken to meet at it."""
_LEAST_JUMP = 1e-9
"""Of the room between the walls, or of their distance travelled. A smaller one is rounding."""


class MovingModel(BoundModel):
    """Its `box` is the whole line. Where the walls are is known only with a time."""

    domain = -math.inf, math.inf

    def framed(
        self, t0: float, t: float, levels: Levels = (None, None), may_meet: bool = False
    ) -> FramedModel:
        """In the frame that begins at `t0`, once the walls are known to stay apart until `t`."""
        ends = self.call("walls_at", np.array([t0, t]))
        if not ends[0][0] < ends[1][0]:
            raise self._no_room(t0, t0)
        if t > t0:
            self._check_room(t0, t - may_meet * _ROUNDING * (t - t0), levels)
            self._check_continuous(t0, t, np.array(ends))
        return FramedModel(self, t0, levels)

    def geometry(self, t0: float, t: float) -> NoReturn:
        """Asked for only by a scheme that knows nothing of frames."""
        raise ModelError(
            f"The walls of {self.name} move with time, which this call cannot follow. Use "
            "Diffusion.transform to declare it in a coordinate in which they stand still."
        )

    def _check_room(self, t0: float, t: float, levels: Levels) -> None:
        def room(clock: Array) -> Array:
            lo, hi = self.call("walls_at", clock)
            left, right = (
                end if at is None else at for end, at in zip((lo, hi), levels, strict=True)
            )
            return np.where(np.isnan(lo) | np.isnan(hi), np.nan, right - left)

        if (met := _first_zero(room, t0, t)) is not None:
            raise self._no_room(t0, met)
        for side, level in enumerate(levels):
            if level is not None:
                self._check_level(side, level, t0, t)

    def _check_level(self, side: int, level: float, t0: float, t: float) -> None:
        def beyond(clock: Array) -> Array:
            return np.nextafter((2 * side - 1) * (self.call("walls_at", clock)[side] - level), 1)

        if (passed := _first_zero(beyond, t0, t)) is not None:
            raise InputError(
                f"The wall of {self!r} moves past the level {level:g} at t={passed:.6g}. Pass an "
                "until before that, or leave the level out and declare the nearer of the two as "
                "the wall, with Min or Max."
            )

    def _check_continuous(self, t0: float, t: float, ends: Array) -> None:
        jumps = jump_times(lambda clock: self.call("time_switches", clock), t0, t)
        if not jumps.size:
            return
        gap = 1e-13 * max(abs(t0), abs(t))
        before, after = (np.array(self.call("walls_at", jumps + shift)) for shift in (-gap, gap))
        places = np.concatenate([ends, before], axis=1)
        with np.errstate(invalid="ignore"):
            moved = np.abs(after - before) > _LEAST_JUMP * np.abs(places[np.isfinite(places)]).max()
        if moved.any():
            raise ModelError(
                f"A wall of {self!r} jumps at t={jumps[moved.any(axis=0)][0]:.6g}, and fpgen "
                "follows only walls that move continuously. Let it move over a short time instead."
            )

    def _no_room(self, t0: float, met: float) -> InputError:
        remedy = "Pass an until of at most that, or times before it" if met > t0 else "Change t0"
        return InputError(
            f"The walls of {self!r} meet, or have no real position, at t={met:.6g}, and leave a "
            f"path no room. {remedy}, or change the walls."
        )


def _first_zero(room: Callable[[Array], Array], t0: float, t: float) -> float | None:
    """When a function of time first fails to be positive."""

    def switch(clock: Array) -> tuple[Array]:
        values = room(clock)
        return (np.where(values > 0, np.minimum(values, 1e300), -1.0),)

    roots = jump_times(switch, t0, t)
    ends = np.array([t0, t])
    failed = np.append(roots, ends[switch(ends)[0] < 0])
    return float(failed.min()) if failed.size else None


class MovedLaw:
    """A law that was solved in a frame, in the model's own coordinate."""

    def __init__(self, law: InterpolatedLaw, frame: FramedModel, t: float) -> None:
        self.model, self._law, self._t = frame, law, t
        self._stretch = float(frame.stretch(t))
        lo, hi = self._states(np.array(frame.domain)).tolist()
        self.domain, self.is_stuck = (lo, hi), law.is_stuck

    @property
    def atoms(self) -> dict[float, float]:
        walls = dict(zip(self.model.domain, self.domain, strict=True))
        return {walls[end]: mass for end, mass in self._law.atoms.items()}

    @property
    def diagnostics(self) -> Diagnostics:
        return self._law.diagnostics

    @property
    def acceptance(self) -> float:
        return self._law.acceptance

    def solution(self, depth: float) -> LineSolution:
        """For another transition to start from. The frame only shifts and stretches the mapping."""
        solution, (lo, hi) = self._law.solution(depth), self.domain
        own, stretch = solution.mapping, self._stretch
        origin, gaps = float(self._states(np.array(own.origin))), (own.below, own.above)
        below, above = (stretch * gap for gap in gaps)
        mapping = own._replace(lo=lo, hi=hi, origin=origin, below=below, above=above)
        return dataclasses.replace(solution, mapping=mapping)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        return self._states(self._law.draw(count, generator))

    def logpdf(self, x: Array, remote: bool = True) -> Array:
        return np.asarray(self._law.logpdf(self._framed(x), remote) - math.log(self._stretch))

    def cdf(self, x: Array) -> Array:
        return self._law.cdf(self._framed(x))

    def sf(self, x: Array) -> Array:
        return self._law.sf(self._framed(x))

    def log_tail(self, x: float, side: int) -> float:
        return self._law.log_tail(float(self._framed(np.array(x))), side)

    def icdf(self, q: Array) -> Array:
        return self._states(self._law.icdf(q))

    def isf(self, q: Array) -> Array:
        return self._states(self._law.isf(q))

    def mean(self) -> float:
        return float(self._states(np.array(self._law.mean())))

    def variance(self) -> float:
        return self._stretch**2 * self._law.variance()

    def expect(self, f: Callable[[Array], Array]) -> float:
        return self._law.expect(lambda y: f(self._states(y)))

    def _states(self, y: Array) -> Array:
        return self.model.to_state(y, self._t)

    def _framed(self, x: Array) -> Array:
        return self.model.from_state(x, self._t)
