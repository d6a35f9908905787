"""The law that `transition(..., method="ratio")` gives, in what all dimensions have in common.

    start.py → march.py (steps of scheme.py) → solution.py → density.py → cells.py → rejection.py

All of it is plain numpy, around the kernels of the generated module.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from fpgen.errors import AccuracyError, InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.cubature import midpoints, plane_mean
from fpgen.runtime.base.diagnostics import Diagnostics
from fpgen.runtime.ratio.cells import CellSampler
from fpgen.runtime.ratio.density import RatioDensity
from fpgen.runtime.ratio.interpolation import on_lattice
from fpgen.runtime.ratio.problem import RatioProblem
from fpgen.runtime.ratio.proposal import columns, states
from fpgen.runtime.ratio.solution import solve

_EXTRA_DEPTHS = 12.0, 40.0
"""The tails are solved again to these depths, each when a question needs more than the last."""
_UNFELT = 1e-3
"""In the plane, a wall that has taken less than this share of tol counts as out of reach."""
_SCHEMES = {1: "Crank-Nicolson", 2: "ADI"}

Mean = TypeVar("Mean")


class RatioTransition:
    """`x0` is the user's start. That of the problem is just inside, if `x0` is on a wall."""

    def __init__(self, problem: RatioProblem, x0: Array) -> None:
        self.model, self.t0 = problem.proposal.model, problem.proposal.t0
        self.x0, self.t, self.tol = x0, problem.t, problem.tol
        self.density = solve(problem)
        self._deeper: dict[float, RatioDensity] = {}

    @property
    def absorbed(self) -> float:
        return min(float(self.density.absorbed.sum()), 1.0)

    @property
    def diagnostics(self) -> Diagnostics:
        density, nodes = self.density, self.density.layer.log_ratio
        scheme = f"{_SCHEMES[nodes.ndim]} for log V on a moving grid, extrapolated"
        return Diagnostics(scheme, nodes.size, density.steps, density.error, self.tol)

    @property
    def acceptance(self) -> float:
        return self._sampler.acceptance

    def logpdf(self, x: Array, remote: bool = True) -> Array:
        x = columns(self.model, x)
        return self.density.logpdf(x.reshape(len(x), -1)).reshape(x.shape[1:])

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        self.check_is_whole("sample")
        if self.model.kernels.state_shape:
            return self.draw_inside(count, generator)
        places = np.searchsorted(np.cumsum(self.density.absorbed), generator.random(count), "right")
        draws = np.append(self.model.box, np.nan)[places]
        draws[places == 2] = self.draw_inside(int(np.sum(places == 2)), generator)
        return draws

    def is_absorbed(self, x: Array) -> NDArray[np.bool_]:
        """For each coordinate of draws, which lie on a wall only if they were absorbed."""
        return (x[..., None] == self.model.box).any(axis=-1)

    def check_is_whole(self, asked: str) -> None:
        """In the plane, what reaches a wall goes on along it, where V is not solved."""
        if self.model.kernels.state_shape and self.absorbed > _UNFELT * self.tol:
            raise InputError(
                f"{asked} needs the law along the walls, which {self.absorbed:.2g} of the mass has "
                'reached. There method="ratio" gives only pdf, ratio and absorbed. Pass '
                'method="auto" to transition.'
            )

    def draw_inside(self, count: int, generator: np.random.Generator) -> Array:
        """Draws of the part that is not absorbed."""
        x, box = self.density.states(self._sampler.draw(count, generator)), self.model.box
        inner = np.nextafter(box, box[:, ::-1])  # a draw may have rounded onto a wall
        return np.ascontiguousarray(states(self.model, np.clip(x, inner[:, :1], inner[:, 1:])))

    def moment(self, order: int) -> Array:
        """In the plane: the mean, or the covariance."""
        self.check_is_whole("A moment")

        def attempt(density: RatioDensity) -> tuple[Array, bool]:
            weights, x = np.exp(density.layer.heights), density.states(density.grid.index)
            weights /= weights.sum()
            mean = np.sum(weights * x, axis=(1, 2))
            offsets = x - mean[:, None, None]
            sizes = weights * np.abs(offsets) ** order
            inner = sizes[:, 1:-1, 1:-1].sum(axis=(1, 2)) / sizes.sum(axis=(1, 2))
            value = mean if order == 1 else np.einsum("ijk,ljk", weights * offsets, offsets)
            return value, bool(((1 - inner) * density.cells_per_deviation < self.tol).all())

        return self.settled(attempt)

    def plane_mean(self, f: Callable[[Array], Array]) -> float:
        self.check_is_whole("expect")

        def cells(density: RatioDensity, edges: list[Array]) -> tuple[Array, Array]:
            places = [midpoints(each) for each in edges]
            lattice = np.ix_(*places)
            logs = on_lattice(density.layer.log_ratio, places) + density.log_proposal(lattice)
            areas = np.outer(*(np.pad(np.diff(each), 1) for each in edges))
            return np.exp(logs) * areas / density.mass, np.moveaxis(density.states(lattice), 0, -1)

        def attempt(density: RatioDensity) -> tuple[float, bool]:
            edges = [np.array([0.0, density.grid.cells])] * 2
            at_edges = np.exp(density.layer.log_mass)
            rim = density.cells_per_deviation * (at_edges.sum() - at_edges[1:-1, 1:-1].sum())
            is_open = ~density.problem.is_wall
            return plane_mean(f, functools.partial(cells, density), edges, is_open, rim, self.tol)

        return self.settled(attempt)

    def depths(self) -> Iterator[RatioDensity]:
        """The solution, and then ever deeper ones."""
        yield self.density
        problem = self.density.problem
        for extra in _EXTRA_DEPTHS:
            if extra not in self._deeper:
                self._deeper[extra] = solve(
                    dataclasses.replace(problem, extra=problem.extra + extra)
                )
            yield self._deeper[extra]

    def settled(self, attempt: Callable[[RatioDensity], tuple[Mean, bool]]) -> Mean:
        """A mean, from the first solution whose window reaches far enough for it."""
        for density in self.depths():
            value, reached = attempt(density)
            if reached:
                return value
        raise AccuracyError(
            'This mean is infinite, or is decided by tails too far out for method="ratio". '
            'Use method="auto".'
        )

    @functools.cached_property
    def _sampler(self) -> CellSampler:
        return CellSampler(self.density)
