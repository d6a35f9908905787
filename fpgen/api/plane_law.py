"""The law of a 2-D diffusion at one time."""

from __future__ import annotations  # so that help() shows ArrayLike by its name

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fpgen import plot
from fpgen.api.law import Law, Origin
from fpgen.api.line_law import LineLaw, SolvedLine
from fpgen.errors import InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.quadrature import as_integrand
from fpgen.runtime.plane.laws.marginal import PlaneMarginal
from fpgen.runtime.plane.laws.means import expectation
from fpgen.runtime.plane.laws.transition import PlaneTransition
from fpgen.runtime.ratio.comparison import ratio_of, sample_from_proposal

_ON_THE_LINE = "belongs to laws with one coordinate, and this one has two. Use"
DRAWS_TO_FRAME_A_PLOT = 20_000
"""Enough to find the edges of what the eye can see."""


class PlaneLaw(Law[PlaneTransition]):
    """The law of two coordinates.

    It has a density inside the domain. Each absorbing wall holds an edge, along which the other
    coordinate goes on, and two such walls meet in a corner.

    An array of states has the two coordinates on its last axis.

    Examples:
        >>> from fpgen.generated.two_locus_wright_fisher import solver
        >>> law = solver(h=0.0).transition([0.3, 0.5], 0.5)
        >>> law.mean().round(2), law.sample(10, rng=0).shape
        (array([0.3, 0.5]), (10, 2))
    """

    _remedies = {
        name: f"{_ON_THE_LINE} marginal(0).{name} or marginal(1).{name}."
        for name in ("cdf", "icdf", "ppf", "sf", "isf", "median", "interval")
    } | {"atoms": f"{_ON_THE_LINE} regions, for each edge and corner, or marginal(0).atoms."}

    def __init__(self, solved: PlaneTransition, origin: Origin, has_proposal: bool = True) -> None:
        super().__init__(solved, origin)
        self._has_proposal = has_proposal
        self._marginals: dict[int, LineLaw] = {}

    @property
    def regions(self) -> dict[tuple[float | None, float | None], float]:
        """The probability of the inside, of each absorbing edge and of each corner.

        A key holds the wall that each coordinate lies on, or None where it lies on neither.
        """
        return self._solved.regions

    @property
    def absorbed(self) -> float:
        return self._solved.absorbed

    def mean(self) -> Array:
        return self._solved.moment(1)

    def covariance(self) -> Array:
        """The 2×2 covariance matrix, absorbed mass included."""
        return self._solved.moment(2)

    def variance(self) -> Array:
        return np.diag(self.covariance()).copy()

    def expect(self, f: Callable[[Array], ArrayLike]) -> float:
        return expectation(self._solved.density, as_integrand(f), self._solved.tol)

    def marginal(self, i: int | str) -> LineLaw:
        """The law of one coordinate, whatever the other does. It is a 1-D `Law` like any other.

        Its atoms hold the edges and corners on which this coordinate is absorbed. Its density
        includes the edges on which only the other one is.

        Args:
            i: The coordinate, as 0 or 1, or by its name.

        Examples:
            >>> from fpgen.generated.two_locus_wright_fisher import solver
            >>> first = solver(h=0.0).transition([0.3, 0.5], 0.5).marginal(0)
            >>> print(round(first.mean(), 2), round(first.atoms[0.0], 2))
            0.3 0.23
        """
        states = self._model.kernels.states
        index = states.index(i) if isinstance(i, str) and i in states else i
        if not isinstance(index, int | np.integer) or index not in (0, 1, -1, -2):
            raise InputError(f"i={i!r} is not a coordinate. Pass 0 or 1, or one of {states}.")
        if (index := int(index) % 2) not in self._marginals:
            call, text = operator.methodcaller("marginal", index), self._origin.description
            origin = Origin(call, self, f"{text}, for {states[index]} alone")
            self._marginals[index] = LineLaw(self._marginal(index), origin, coordinate=index)
        return self._marginals[index]

    def _marginal(self, index: int) -> SolvedLine:
        return PlaneMarginal(self._solved, index)

    def ratio(self, x: ArrayLike) -> Any:
        self._check_proposal("ratio", "pdf")
        return ratio_of(self._solved, self._as_states(x))[()]

    def plot(self, ax: Any = None) -> Any:
        """Draw a heat map of the density, with the walls' masses, and return the Axes."""
        domain, states = self._model.box, self._model.kernels.states
        edges = plot.pixels_around(self.sample(DRAWS_TO_FRAME_A_PLOT, rng=0), domain)
        density = self.pdf(np.stack(np.meshgrid(*(edges[:, 1:] + edges[:, :-1]) / 2), axis=-1))
        return plot.plane_law(edges, density, self.regions, domain, self._title(), states, ax)

    def _draw_from_proposal(self, count: int, generator: np.random.Generator) -> Array:
        self._check_proposal('method="proposal"', 'method="auto"')
        return sample_from_proposal(self._solved, count, generator)

    def _check_proposal(self, asked: str, remedy: str) -> None:
        if not self._has_proposal:
            raise InputError(
                f"{asked} compares a transition with the proposal's from the same start, and "
                f"{self!r} has no start. Use {remedy}."
            )

    def __repr__(self) -> str:
        absorbed = f", absorbed={self.absorbed:.6g}" if len(self.regions) > 1 else ""
        return f"<Law of {self._model!r} {self._origin.description}{absorbed}>"
