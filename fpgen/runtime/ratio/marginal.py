"""Probabilities, quantiles and means of one coordinate of a solved ratio, by quadrature in ξ."""

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.diagnostics import Diagnostics
from fpgen.runtime.base.quadrature import integrate
from fpgen.runtime.ratio.density import RatioDensity
from fpgen.runtime.ratio.interpolation import at_points
from fpgen.runtime.ratio.transition import RatioTransition

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)
"""Four Gauss points match the order of the interpolation within a cell."""
_NEWTON_STEPS = 8
"""From within the right cell, they reach rounding with some to spare."""
_FIRST_PIECES = 4096
"""With their points, they find a feature of f that is 1e-3 of a standard deviation wide."""
_TRUSTED_DEPTH = 8.0
"""A tail's mass has a relative accuracy to this many e-folds beyond the problem's `extra`."""


class RatioMarginal:
    """The law of one coordinate, with atoms. On the line, that is the whole law."""

    def __init__(self, law: RatioTransition, axis: int = 0) -> None:
        law.check_is_whole("A marginal law")
        self.law, self.model, self._axis = law, law.model, axis
        self.domain = lo, hi = float(law.model.box[axis, 0]), float(law.model.box[axis, 1])
        self._on_walls = law.density.absorbed[axis]
        ends = zip((lo, hi), law.density.problem.ends[axis], self._on_walls.tolist(), strict=True)
        self.atoms = {end: mass for end, kind, mass in ends if kind == "absorbing"}
        self._along = functools.cache(functools.partial(_AxisLaw, axis=axis))

    @property
    def diagnostics(self) -> Diagnostics:
        return self.law.diagnostics

    @property
    def acceptance(self) -> float:
        return self.law.acceptance

    def logpdf(self, x: Array, remote: bool = True) -> Array:
        if len(self.model.box) == 1:
            return self.law.logpdf(x)
        return self._along(self.law.density).logpdf(x.ravel()).reshape(x.shape)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        draws = self.law.draw(count, generator)
        return draws if draws.ndim == 1 else draws[:, self._axis]

    def cdf(self, x: Array) -> Array:
        result = self._on_walls[0] + self._inside * self._along(self.law.density).share(x, 0)
        return np.where(x < self.domain[0], 0.0, np.where(x >= self.domain[1], 1.0, result))

    def sf(self, x: Array) -> Array:
        shares = self._in_upper_tail(lambda law: (law.share(x, 1),) * 2, x < self.domain[1])
        result = self._on_walls[1] + self._inside * shares
        return np.where(x < self.domain[0], 1.0, np.where(x >= self.domain[1], 0.0, result))

    def icdf(self, q: Array) -> Array:
        return self._along(self.law.density).quantile(self._share(q, 0), 0)

    def isf(self, q: Array) -> Array:
        shares = self._share(q, 1)
        return self._in_upper_tail(lambda law: (law.quantile(shares, 1), shares), shares > 0)

    def mean(self) -> float:
        median = float(self.icdf(np.array(0.5)))
        return median + self.expect(lambda x: x - median)

    def variance(self) -> float:
        mean = self.mean()
        return self.expect(lambda x: (x - mean) ** 2)

    def expect(self, f: Callable[[Array], Array]) -> float:
        held = self._on_walls > 0
        on_walls = self._on_walls[held] @ f(np.array(self.domain)[held]) if held.any() else 0.0
        inside = self.law.settled(lambda density: self._along(density).mean_of(f))
        return float(on_walls + self._inside * inside)

    @property
    def _inside(self) -> float:
        """What the atoms leave. The solved density has this mass, to within the law's error."""
        return (
            max(1 - float(self._on_walls.sum()), 0.0)
            if self.law.density.mass > self.law.tol
            else self.law.density.mass
        )

    def _share(self, q: Array, side: int) -> Array:
        """Of the part that is not absorbed, when `q` of the whole is counted from this side."""
        with np.errstate(all="ignore"):
            shares = (q - self._on_walls[side]) / self._inside
        return np.where(q <= self._on_walls[side], 0.0, np.where(q == 1, 1.0, shares))

    def _in_upper_tail(
        self, attempt: Callable[["_AxisLaw"], tuple[Array, ...]], asked: NDArray[np.bool_]
    ) -> Array:
        """`attempt` gives a result and the shares above it. Small ones need a deeper solution."""
        depths = self.law.depths()
        density = next(depths)
        result, shares = attempt(self._along(density))
        with contextlib.suppress(AccuracyError, StopIteration):  # tol is met without them
            while (
                far := asked & (shares < math.exp(-density.problem.extra - _TRUSTED_DEPTH))
            ).any():
                density = next(depths)
                deeper, shares = attempt(self._along(density))
                result, asked = np.where(far, deeper, result), far
        return result


class _AxisLaw:
    """The distribution along one axis of the mass that is not absorbed. Side 0 is that of low x."""

    def __init__(self, density: RatioDensity, axis: int) -> None:
        self._density, self._axis, self._cells = density, axis, density.grid.cells
        heights = density.layer.heights.swapaxes(0, axis).reshape(self._cells + 1, -1)
        logs = np.logaddexp.reduce(heights, axis=1)
        self._ends = density.problem.proposal.model.box[axis]
        self._reversed = bool(density.problem.is_reversed[axis])
        self._logs = logs[::-1] if self._reversed else logs
        starts = np.arange(self._cells, dtype=np.float64)
        masses = self._between(starts, starts + 1)
        self._logs, masses = self._logs - math.log(masses.sum()), masses / masses.sum()
        self._beyond = [np.append(0.0, np.cumsum(masses[::inward])) for inward in (1, -1)]

    def logpdf(self, x: Array) -> Array:
        proposal, (lo, hi) = self._density.problem.proposal, self._ends
        with np.errstate(all="ignore"):
            index = self._index_of(x)
            slope = proposal.to_proposal(self._columns(x), self._density.t)[1][self._axis]
            spacing = self._density.grid.at(self._own(index))[1][self._axis]
            result = self._log_density(np.nan_to_num(index, posinf=0, neginf=0)) + np.log(
                np.abs(slope) / spacing
            )
        held = (x > lo) & (x < hi) & np.isfinite(index) & np.isfinite(result)
        return np.where(np.isnan(x), np.nan, np.where(held, result, -np.inf))

    def share(self, x: Array, side: int) -> Array:
        """The mass between each state and one end."""
        index = np.clip(self._index_of(x.ravel()), 0, self._cells)
        along = np.nan_to_num(self._cells - index if side else index)
        whole = np.floor(along)
        shares = self._beyond[side][whole.astype(np.intp)] + self._part(whole, along, side)
        return np.where(np.isnan(x), np.nan, np.minimum(shares, 1.0).reshape(x.shape))

    def quantile(self, shares: Array, side: int) -> Array:
        """The inverse of `share`, by Newton's method within a cell."""
        wanted, beyond = np.clip(np.nan_to_num(shares.ravel()), 0, 1), self._beyond[side]
        cell = np.clip(np.searchsorted(beyond, wanted) - 1, 0, self._cells - 1)
        start = cell.astype(np.float64)
        along: Array = start + 0.5
        for _ in range(_NEWTON_STEPS):
            miss = wanted - beyond[cell] - self._part(start, along, side)
            slope = np.exp(self._log_density(self._cells - along if side else along))
            along = np.clip(along + miss / np.maximum(slope, 1e-300), start, start + 1)
        x = self._states(self._cells - along if side else along).reshape(shares.shape)
        ends = self._ends[:: 1 - 2 * side]
        return np.select([np.isnan(shares), shares <= 0, shares >= 1], [np.nan, *ends], x)

    def mean_of(self, f: Callable[[Array], Array]) -> tuple[float, bool]:
        """The mean of f, and whether the window reaches far enough for it."""

        def integrand(index: Array) -> Array:
            return np.exp(self._log_density(index)) * f(self._states(index))

        tol, edges = self._density.problem.tol, np.linspace(0, self._cells, _FIRST_PIECES + 1)
        _, parts, error = integrate(integrand, edges, 0.01 * tol)
        beyond = np.abs(integrand(edges[[0, -1]])).sum() * self._density.cells_per_deviation
        return float(parts.sum()), bool(beyond + error <= tol * np.abs(parts).sum() < math.inf)

    def _log_density(self, index: Array) -> Array:
        return at_points(self._logs, [index])

    def _between(self, first: Array, last: Array) -> Array:
        index = first[:, None] + (last - first)[:, None] * (1 + _POINTS) / 2
        densities = np.exp(self._log_density(index.ravel())).reshape(index.shape)
        return np.abs(last - first) / 2 * (densities @ _WEIGHTS)

    def _part(self, first: Array, last: Array, side: int) -> Array:
        return self._between(
            *((self._cells - first, self._cells - last) if side else (first, last))
        )

    def _own(self, index: Array) -> list[Array]:
        """The grid's index, which runs with y and not with x, for every axis."""
        return [self._cells - index if self._reversed else index] * len(self._density.absorbed)

    def _columns(self, x: Array) -> list[Array]:
        x0 = self._density.problem.proposal.x0
        return [x if axis == self._axis else np.array(start) for axis, start in enumerate(x0)]

    def _states(self, index: Array) -> Array:
        return self._density.states(self._own(index))[self._axis]

    def _index_of(self, x: Array) -> Array:
        """Infinite at an end of the domain, and beyond it."""
        (lo, hi), middle = self._ends, self._density.anchors[self._axis].mean()
        inside = (x > lo) & (x < hi)
        index = self._own(
            self._density.index_of(self._columns(np.where(inside, x, middle)))[self._axis]
        )[0]
        return np.where(inside & ~np.isnan(index), index, np.where(x < middle, -np.inf, np.inf))
