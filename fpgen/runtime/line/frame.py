"""A model between other walls than fixed ones of its own: levels, or walls that move.

The walls stand still in the frame's coordinate y, which is x at the frame's first time:

    x = left(t) + stretch(t)·(y − left(t0)),    stretch = width(t)/width(t0).

A point of fixed y moves at some velocity c. So y has the drift (drift − c)/stretch and the noise
noise/stretch. One compiled kernel makes that change around the module's own `flux_form`, and every
solver then takes the result for an ordinary model. Between fixed levels, y is x.
"""

import math
from typing import Any

import numba
import numpy as np
from numba.types import CPointer, float64, intp, void
from numpy.typing import ArrayLike

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.callbacks import call
from fpgen.runtime.base.machine_code import Kernel
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.model.bound import BoundModel
from fpgen.runtime.model.coefficient_tape import recordable
from fpgen.runtime.model.kernels import Kernels
from fpgen.runtime.model.switches import jump_times

Levels = tuple[float | None, float | None]
"""An absorbing level below and above the start, each in place of the model's own end."""

_NEARLY_CLOSED = 1e-6
"""A stretch that may be zero but for rounding, even under a square root."""
_CLOSED = 1e-30
"""Far above where the diffusivity in the frame overflows."""
_HEADER = 9
"""The numbers that the framed kernel reads before the model's own parameters."""


class FramedModel(LineModel):
    def __init__(self, model: BoundModel, t0: float, levels: Levels = (None, None)) -> None:
        self._model, self._levels, kernels = model, levels, model.kernels
        self._frame = _FramedKernels(model, t0, levels)
        motion = kernels["wall_motion"].compile().address if kernels.walls_move else 0
        header = [
            # A float holds an address exactly.
            *(kernels.flux_form.address, motion, model.values.size),
            *self._frame.first,
            *(math.nan if level is None else level for level in levels),
            *model.box[0],
        ]
        super().__init__(self._frame, np.concatenate([header, model.values]))

    @property
    def parameters(self) -> dict[str, float]:
        return self._model.parameters

    def formula(self, *inputs: Any) -> list[Any]:
        """The change that `framed_flux_form` makes, for a recording."""
        (_, below, above, t), inner, (first_left, first_right) = inputs, self._model, self.domain
        ends: list[Any] = [*inner.box[0], 0.0, 0.0]
        if inner.kernels.walls_move:
            recordable(inner.kernels, "wall_motion")(t, inner.values, ends)
        (left, left_speed), (right, right_speed) = (
            (ends[side], ends[2 + side]) if level is None else (level, 0.0)
            for side, level in enumerate(self._levels)
        )
        stretch, velocity = 1.0, right_speed if math.isinf(first_left) else left_speed
        if math.isfinite(width := first_right - first_left):
            stretch = (right - left) / width
            velocity += below * ((right_speed - left_speed) / width)
        x = right - above if math.isinf(first_left) else left + stretch * below
        below, above = stretch * below + (left - ends[0]), stretch * above + (ends[1] - right)
        drift, diffusivity = inner.formula(x, below, above, t)
        return [(drift - velocity) / stretch, diffusivity / stretch / stretch]

    def stretch(self, t: ArrayLike) -> Array:
        return self._frame.placement(t)[2]

    def closing_time(self, t0: float, t: float) -> float | None:
        """When the walls are as good as closed, if that is by `t`."""
        if self.stretch(t) > _NEARLY_CLOSED:
            return None
        times = jump_times(lambda clock: (self.stretch(clock) - _CLOSED,), t0, t)
        return float(times.min(initial=t))

    def to_state(self, y: Array, t: ArrayLike) -> Array:
        """A wall maps to exactly the wall, here and in `from_state`."""
        return self._frame.to_state(y, t)

    def from_state(self, x: Array, t: ArrayLike) -> Array:
        left, right, stretch = self._frame.placement(t)
        return _moved(x, (left, right), self.domain, 1 / stretch)


class _FramedKernels(Kernels):
    """Its parameter array is the header, and then the model's."""

    def __init__(self, model: BoundModel, t0: float, levels: Levels) -> None:
        inner = self._inner = model.kernels
        self._model, self._levels = model, levels
        self.first = tuple(map(float, self._walls(t0)))
        lower, upper = (
            own if level is None else "absorbing"
            for own, level in zip(inner.boundary, levels, strict=True)
        )
        namespace = {name: inner[name] for name in ("FORMAT", "NAME", "STATE", "PARAMETERS")}
        namespace |= {
            "BOUNDARY": (lower, upper),
            "TIME_DEPENDENT": inner.time_dependent,
            "domain": lambda _: self.first,
            "state_switches": lambda y, t, _: model.call("state_switches", self.to_state(y, t), t),
            "time_switches": lambda t, _: model.call("time_switches", t),
            "flux_form": _FRAMED_FLUX_FORM,
            "tridiagonal": inner["tridiagonal"],
        }
        super().__init__(inner.source, namespace)

    def placement(self, t: ArrayLike) -> tuple[Array, Array, Array]:
        """The two walls and the stretch."""
        left, right = self._walls(t)
        width = self.first[1] - self.first[0]
        return left, right, (right - left) / width if width < math.inf else np.ones_like(left)

    def to_state(self, y: Array, t: ArrayLike) -> Array:
        if not self._inner.walls_move:
            return y
        left, right, stretch = self.placement(t)
        return _moved(y, self.first, (left, right), stretch)

    def _walls(self, t: ArrayLike) -> list[Array]:
        ends = self._model.call("walls_at", t) if self._inner.walls_move else self._model.box[0]
        return [
            np.full(np.shape(t), end if level is None else level)
            for end, level in zip(ends, self._levels, strict=True)
        ]


def _moved(x: Array, old: tuple[Any, ...], new: tuple[Any, ...], stretch: Array) -> Array:
    """Measured from the nearer wall."""
    with np.errstate(invalid="ignore"):
        is_upper = np.isinf(old[0]) | (np.isfinite(old[1]) & (old[1] - x < x - old[0]))
        return np.where(is_upper, new[1] - stretch * (old[1] - x), new[0] + stretch * (x - old[0]))


def framed_flux_form(
    n: int,
    points: Any,
    to_lo: Any,
    to_hi: Any,
    t: float,
    p: Any,
    drifts: Any,
    noises: Any,
    slopes: Any,
) -> None:
    """It has the signature of a module's `flux_form`, and `p` begins with the header."""
    parameters = numba.carray(p, _HEADER + int(p[2]))[_HEADER:]
    first_left, first_right, level_below, level_above = p[3], p[4], p[5], p[6]
    ends, rows = np.zeros(4), np.empty((3, n))
    ends[0], ends[1] = p[7], p[8]
    if p[1] != 0.0:
        call(int(p[1]), (t, parameters, ends))
    left, left_speed, gap_below = ends[0], ends[2], 0.0
    right, right_speed, gap_above = ends[1], ends[3], 0.0
    if not math.isnan(level_below):
        left, left_speed, gap_below = level_below, 0.0, level_below - ends[0]
    if not math.isnan(level_above):
        right, right_speed, gap_above = level_above, 0.0, ends[1] - level_above

    # Each point follows the two walls in proportion, or the only one.
    width, stretch, per_width = first_right - first_left, 1.0, 0.0
    left_shift, right_shift = left - first_left, right - first_right
    if width < math.inf:
        stretch, per_width = (right - left) / width, 1.0 / width
    elif first_left > -math.inf:
        right_shift, right_speed = left_shift, left_speed
    else:
        left_shift, left_speed = right_shift, right_speed
    for i in range(n):
        share = to_lo[i] * per_width if per_width else 0.0
        rows[0, i] = points[i] + (left_shift + share * (right_shift - left_shift))
        rows[1, i], rows[2, i] = stretch * to_lo[i] + gap_below, stretch * to_hi[i] + gap_above
    call(int(p[0]), (n, rows[0], rows[1], rows[2], t, parameters, drifts, noises, slopes))
    for i in range(n if p[1] != 0.0 else 0):
        velocity = left_speed
        if per_width:
            velocity = (to_hi[i] * left_speed + to_lo[i] * right_speed) * per_width
        slopes[i] = stretch * (slopes[i] - 2.0 * velocity / noises[i] / noises[i])
        drifts[i], noises[i] = (drifts[i] - velocity) / stretch, noises[i] / stretch


_POINTER = CPointer(float64)
_FRAMED_FLUX_FORM = Kernel(framed_flux_form, void(intp, *[_POINTER] * 3, float64, *[_POINTER] * 4))
