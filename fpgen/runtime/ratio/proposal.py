"""The proposal process of a generated module, in any dimension.

x is always the target's state, and y the proposal's own. Both are `Columns`.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpgen.errors import InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.model.bound import BoundModel
from fpgen.runtime.ratio.density_table import DensityTable

Columns = Sequence[Array] | Array
"""An array for each coordinate. They broadcast together."""
Sampler = Callable[[int, np.random.Generator], Array]

_TOWARDS_AN_END = np.array([1e15, 1e30])
"""A map that has no value at an end of the domain is tried this far out, or this close."""


def columns(model: BoundModel, states: NDArray) -> NDArray:
    """The user's states, with the coordinate on a first axis."""
    return np.moveaxis(states, -1, 0) if model.kernels.state_shape else states[None]


def states(model: BoundModel, x: Array) -> Array:
    """The inverse of `columns`."""
    return np.moveaxis(x, 0, -1) if model.kernels.state_shape else x[0]


def switches(model: BoundModel, x: Columns, t: float) -> tuple[Array, ...]:
    """Arrays that change sign where a coefficient has a kink or a jump in the state."""
    if "state_switches" in model.kernels:
        return model.call("state_switches", *x, t)
    alone = model.call("first_switches", x[0], t) + model.call("second_switches", x[1], t)
    return alone + model.call("oblique_switches", *x, t)  # as format 2 has them


class ProposalProcess:
    """The proposal, started at the image of the target's state `x0` at clock time `t0`."""

    def __init__(self, model: BoundModel, x0: ArrayLike, t0: float) -> None:
        self.model, self.x0, self.t0 = model, np.ravel(x0).astype(np.float64), t0
        self.dimension = self.x0.size
        if "ratio_coefficients" not in model.kernels:
            raise InputError(f'{model.name} has no proposal, and so no ratio. Use method="auto".')
        self._check_start_time(t0)
        self.domain = np.reshape(model.call("proposal_domain"), (-1, 2))
        self.y0 = self.to_proposal(self.x0, t0)[0]
        if not within(self.domain, self.y0):
            raise InputError(
                f"x0={np.asarray(x0).tolist()} maps to {states(model, self.y0).tolist()}, where "
                f"the proposal of {model.name} cannot start. Start inside the domain, or build "
                "with a proposal that reaches x0."
            )

    def to_proposal(self, x: Columns, t: float) -> tuple[Array, Array]:
        """y, and each coordinate's dy/dx."""
        both = np.array(self.model.call("to_proposal", *x, t))
        return both[: self.dimension], both[self.dimension :]

    def from_proposal(self, y: Columns, t: float) -> Array:
        """x, for a y that is known to be the image of one."""
        return np.array(self.model.call("from_proposal", *y, t))

    def to_target(self, y: Array, t: float) -> Array:
        """x, or NaN where `y` is not the image of a state strictly inside the target's domain."""
        x = self.from_proposal(y, t)
        x[~((self.model.box[:, 0] < x.T) & (self.model.box[:, 1] > x.T)).T] = np.nan
        # An inverse such as (1 + sin y)/2 folds what lies beyond a wall back into the domain.
        back, slope = self.to_proposal(x, t)
        with np.errstate(all="ignore"):
            rounding = 1e-12 * np.abs(y) + 8 * np.abs(slope * np.spacing(x))
            return np.where(
                np.abs(back - y) <= 1e-7 * np.abs(y.T - self.y0).T + rounding, x, np.nan
            )

    def image_of_domain(self, t: float) -> Array:
        """The y of each end of the target's domain, in the order of `model.box`."""
        box = self.model.box
        image = self.to_proposal(box, t)[0]
        for axis, side in np.argwhere(np.isnan(image)):
            x, end = np.repeat(self.x0[:, None], 2, axis=1), box[axis, side]
            outward = np.sign(end - x[axis])
            x[axis] = (
                outward * _TOWARDS_AN_END if math.isinf(end) else end - outward / _TOWARDS_AN_END
            )
            far, further = self.to_proposal(x, t)[0][axis] - self.y0[axis]
            settled = abs(further - far) <= 1e-6 * abs(far)
            image[axis, side] = self.y0[axis] + further if settled else math.copysign(math.inf, far)
        return image

    def own_logpdf(self, y: Columns, t: float) -> Array:
        """log P₁ at clock time `t`, per unit of y."""
        return self.model.call("proposal_log_density", *y, *self.y0, t, self.t0)[0]

    def logpdf(self, x: Array, t: float) -> Array:
        """log P₁ at clock time `t`, per unit of x."""
        inside = within(self.model.box, x)
        y, slopes = self.to_proposal([*map(np.where, [inside] * len(x), x, self.x0)], t)
        with np.errstate(all="ignore"):
            carried = self.own_logpdf(y, t) + np.log(np.abs(slopes)).sum(axis=0)
        outside = np.where(np.isnan(x).any(axis=0), np.nan, -np.inf)
        return np.where(inside & within(self.domain, y), carried, outside)

    def coefficients(self, y: Columns, t: float, t0: float | None = None) -> Array:
        """Rows of the ratio PDE: the reaction, the advections, and the diffusions 11, 22 and 12."""
        start = (*self.y0, t, self.t0 if t0 is None else t0)
        if self.dimension > 1:
            return np.array(self.model.call("ratio_coefficients", *y, *start))
        points = np.ascontiguousarray(y[0])
        supplied, rows = self._supplied(points, start), np.empty((3, points.size))
        kernel = self.model.kernels["ratio_coefficients"]
        kernel(points.size, points, supplied, *start, self.model.values, *rows)
        return rows

    def sampler(self, t: float) -> Sampler:
        """Exact draws at clock time `t`, as states of the target, or NaN outside its domain."""
        draw = self._step(self.y0, self.t0, t)
        return lambda count, generator: self.to_target(draw(count, generator), t)

    def path(self, times: ArrayLike, generator: np.random.Generator) -> Array:
        """One exact path at increasing times from `t0` on, NaN where it is outside the domain."""
        times = np.asarray(times, dtype=np.float64)
        path = np.full((self.dimension, times.size), np.nan)
        y, earlier = self.y0, self.t0
        for k, t in enumerate(times.tolist()):
            if t == self.t0:
                path[:, k] = self.x0
            elif np.isfinite(y).all():
                y, earlier = self._step(y, earlier, t)(1, generator)[:, 0], t
                path[:, k] = self.to_target(y, t)
        return path

    _last_supplied: tuple[Array, Array] | None = None

    def _supplied(self, points: Array, start: tuple[float, ...]) -> Array:
        """What the kernel cannot compute by itself. It is slow, and often serves many times."""
        last, timeless = self._last_supplied, not self.model.kernels["SUPPLIED_DEPEND_ON_TIME"]
        if not (timeless and last and np.array_equal(last[0], points)):
            last = points, np.array(self.model.call("supplied_values", points, *start))
        self._last_supplied = last
        return last[1]

    def _step(self, y0: Array, t0: float, t: float) -> Sampler:
        """Draws of y. They are NaN where a declared density has lost mass to a wall."""
        self._check_start_time(t0)
        call, size = self.model.call, self.dimension
        if "normal_moments" in self.model.kernels:
            moments = np.array(call("normal_moments", *y0, t, t0))
            mean, root = moments[:size, None], np.linalg.cholesky(symmetric(moments[size:], size))
            return lambda count, generator: np.array(
                call("from_normal", *(mean + root @ generator.standard_normal((size, count))), t)
            )
        if size > 1:
            raise InputError(
                f"The proposal of {self.model.name} is given by its density, and in two "
                "dimensions only a transformed linear SDE can be drawn from. Sample with "
                'method="auto", which needs no bound, or build with another proposal.'
            )
        table = DensityTable(
            lambda y: call("proposal_log_density", y, *y0, t, t0)[0], self.domain[0], float(y0[0])
        )
        return lambda count, generator: table.draw(count, generator)[None]

    def _check_start_time(self, t0: float) -> None:
        if t0 != 0 and self.model.kernels["PROPOSAL_STARTS_AT_ZERO"]:
            raise InputError(
                f"A step of the proposal from t={t0} is needed, but it depends on time and its "
                "density= holds only from t=0. Use a proposal that does not depend on time."
            )


def symmetric(entries: Array, size: int) -> Array:
    """The matrix of entries that a module lists as 11, 22, …, and then 12, 13, …."""
    return entries[_POSITIONS[size]]


_POSITIONS = {1: np.array([[0]]), 2: np.array([[0, 2], [2, 1]])}
"""Where each entry of a symmetric matrix lies among the kernel's results."""


def within(box: Array, points: Array) -> NDArray[np.bool_]:
    """Whether each point is finite, and in the closed box."""
    held = np.isfinite(points.T) & (box[:, 0] <= points.T) & (box[:, 1] >= points.T)
    return np.asarray(held.all(axis=-1).T)
