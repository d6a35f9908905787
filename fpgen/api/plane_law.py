"""The law of a 2-D diffusion at one time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fpgen import plot
from fpgen.api.law import Law
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.quadrature import as_integrand
from fpgen.runtime.plane.laws.means import expectation
from fpgen.runtime.plane.laws.transition import PlaneTransition
from fpgen.runtime.ratio.comparison import ratio_of, sample_from_proposal

_ON_THE_LINE = "belongs to laws with one coordinate, and this one has two. Use"
DRAWS_TO_FRAME_A_PLOT = 20_000


class PlaneLaw(Law[PlaneTransition]):
    """It has a density inside the domain. Each absorbing wall holds an edge, along which the other
    coordinate goes on, and two such walls meet in a corner.
    """

    _remedies = {
        "atoms": f"{_ON_THE_LINE} regions, which holds each edge and corner.",
        "cdf": f"{_ON_THE_LINE} the frequencies in a sample.",
        "icdf": f"{_ON_THE_LINE} the quantiles of a sample.",
        "ppf": f"{_ON_THE_LINE} the quantiles of a sample.",
        "sf": f"{_ON_THE_LINE} the frequencies in a sample.",
        "isf": f"{_ON_THE_LINE} the quantiles of a sample.",
        "median": f"{_ON_THE_LINE} the quantiles of a sample.",
        "interval": f"{_ON_THE_LINE} the quantiles of a sample.",
    }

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

    def ratio(self, x: ArrayLike) -> Any:
        return ratio_of(self._solved, self._as_states(x))[()]

    def plot(self, ax: Any = None) -> Any:
        """Draw a heat map of the density, with the walls' masses, and return the Axes."""
        domain, states = self._model.box, self._model.kernels.states
        edges = plot.pixels_around(self.sample(DRAWS_TO_FRAME_A_PLOT, rng=0), domain)
        density = self.pdf(np.stack(np.meshgrid(*(edges[:, 1:] + edges[:, :-1]) / 2), axis=-1))
        return plot.plane_law(edges, density, self.regions, domain, self._title(), states, ax)

    def _draw_from_proposal(self, count: int, generator: np.random.Generator) -> Array:
        return sample_from_proposal(self._solved, count, generator)

    def __repr__(self) -> str:
        absorbed = f", absorbed={self.absorbed:.6g}" if len(self.regions) > 1 else ""
        return f"<Law of {self._model!r} {self._origin.description}{absorbed}>"
