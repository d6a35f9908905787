"""The proposal process of a generated module, seen from the target's state."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fpgen.errors import InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.ratio.density_table import DensityTable

Sampler = Callable[[int, np.random.Generator], Array]


class LineProposal:
    """The proposal, started at the image of the target's state `x0` at clock time `t0`.

    x is always the target's state, and y the proposal's own.
    """

    def __init__(self, model: LineModel, x0: float, t0: float) -> None:
        self._kernels, self._values = model.kernels, model.values
        self._target_domain = model.domain
        self.x0, self.t0 = x0, t0
        self._check_start_time(t0)
        lo, hi = self._evaluate("proposal_domain")
        self.domain = float(lo), float(hi)
        self.y0 = float(self.to_proposal(x0, t0))
        if not (math.isfinite(self.y0) and lo <= self.y0 <= hi):
            raise InputError(
                f"x0={x0} maps to {self.y0}, where the proposal of {self._kernels.name} cannot "
                "start. Start inside the domain, or build with a proposal that reaches x0."
            )

    def to_proposal(self, x: ArrayLike, t: float) -> Array:
        return self._evaluate("to_proposal", x, t)[0]

    def to_target(self, y: ArrayLike, t: float) -> Array:
        """NaN where `y` is not the image of a state strictly inside the target's domain."""
        y = np.asarray(y, dtype=np.float64)
        (x,) = self._evaluate("from_proposal", y, t)
        x[~((x > self._target_domain[0]) & (x < self._target_domain[1]))] = np.nan
        # An inverse such as (1 + sin y)/2 folds what lies beyond a wall back into the domain.
        back, slope = self._evaluate("to_proposal", x, t)
        with np.errstate(all="ignore"):
            rounding = 1e-12 * np.abs(y) + 8 * np.abs(slope * np.spacing(x))
            return np.where(np.abs(back - y) <= 1e-7 * np.abs(y - self.y0) + rounding, x, np.nan)

    def logpdf(self, x: ArrayLike, t: float) -> Array:
        """The log density at clock time `t`, per unit of the target's state."""
        x = np.asarray(x, dtype=np.float64)
        inside = (x >= self._target_domain[0]) & (x <= self._target_domain[1])
        y, slope = self._evaluate("to_proposal", np.where(inside, x, self.x0), t)
        (own,) = self._evaluate("proposal_log_density", y, self.y0, t, self.t0)
        inside &= np.isfinite(y) & (y >= self.domain[0]) & (y <= self.domain[1])
        with np.errstate(all="ignore"):
            carried = own + np.log(np.abs(slope))
        return np.where(inside | np.isnan(x), np.where(np.isnan(x), np.nan, carried), -np.inf)

    def sampler(self, t: float) -> Sampler:
        """Exact draws at clock time `t`, as states of the target, or NaN outside its domain."""
        draw = self._step(self.y0, self.t0, t)
        return lambda count, generator: self.to_target(draw(count, generator), t)

    def path(self, times: ArrayLike, generator: np.random.Generator) -> Array:
        """One exact path at increasing times from `t0` on, NaN where it is outside the domain."""
        times = np.asarray(times, dtype=np.float64)
        path = np.full(times.size, np.nan)
        y, earlier = self.y0, self.t0
        for k, t in enumerate(times.tolist()):
            if t == self.t0:
                path[k] = self.x0
            elif math.isfinite(y):
                y, earlier = float(self._step(y, earlier, t)(1, generator)[0]), t
                path[k] = self.to_target(y, t)
        return path

    def coefficients(self, y: Array, t: float, t0: float) -> Array:
        """Rows of the ratio PDE's reaction, advection and diffusion, for a start at `t0`."""
        rows = np.empty((3, y.size))
        self.fill_coefficients(rows, y, self.supplied(y, t, t0), t, t0)
        return rows

    def supplied(self, y: Array, t: float, t0: float) -> Array:
        """The values that the coefficient kernel cannot compute by itself."""
        return np.array(self._evaluate("supplied_values", y, self.y0, t, t0), dtype=np.float64)

    def fill_coefficients(
        self, rows: Array, y: Array, supplied: Array, t: float, t0: float
    ) -> None:
        arguments = y.size, y, supplied, self.y0, t, t0, self._values, *rows
        self._kernels["ratio_coefficients"](*arguments)

    def _step(self, y0: float, t0: float, t: float) -> Sampler:
        """Draws of y. They are NaN where a declared density has lost mass to a wall."""
        self._check_start_time(t0)
        if "normal_moments" not in self._kernels:
            return DensityTable(
                lambda y: self._evaluate("proposal_log_density", y, y0, t, t0)[0], self.domain, y0
            ).draw
        mean, variance = self._evaluate("normal_moments", y0, t, t0)
        return lambda count, generator: self._evaluate(
            "from_normal", mean + np.sqrt(variance) * generator.standard_normal(count), t
        )[0]

    def _check_start_time(self, t0: float) -> None:
        if t0 != 0 and self._kernels["PROPOSAL_STARTS_AT_ZERO"]:
            raise InputError(
                f"A step of the proposal from t={t0} is needed, but it depends on time and its "
                "density= holds only from t=0. Use a proposal that does not depend on time."
            )

    def _evaluate(self, name: str, *arguments: ArrayLike) -> tuple[Array, ...]:
        return self._kernels.evaluate(name, *arguments, self._values)
