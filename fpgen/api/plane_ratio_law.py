"""The law of a 2-D diffusion, from the ratio PDE."""

from __future__ import annotations  # so that help() shows ArrayLike by its name

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fpgen import plot
from fpgen.api.law import Origin
from fpgen.api.line_law import SolvedLine
from fpgen.api.plane_law import DRAWS_TO_FRAME_A_PLOT, PlaneLaw
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.quadrature import as_integrand
from fpgen.runtime.ratio.marginal import RatioMarginal
from fpgen.runtime.ratio.transition import RatioTransition


class PlaneRatioLaw(PlaneLaw):
    """It knows how much mass has reached the walls, but not where along them that mass has gone."""

    def __init__(self, solved: RatioTransition, origin: Origin) -> None:
        super().__init__(solved, origin)  # type: ignore[arg-type]
        self._ratio = solved

    @property
    def regions(self) -> dict[tuple[float | None, float | None], float]:
        self._ratio.check_is_whole("regions")
        return {(None, None): 1 - self.absorbed}

    def expect(self, f: Callable[[Array], ArrayLike]) -> float:
        return self._ratio.plane_mean(as_integrand(f))

    def _marginal(self, index: int) -> SolvedLine:
        return RatioMarginal(self._ratio, index)

    def plot(self, ax: Any = None) -> Any:
        """Draw a heat map of the density inside the domain, and return the Axes."""
        domain, states = self._model.box, self._model.kernels.states
        draws = self._ratio.draw_inside(DRAWS_TO_FRAME_A_PLOT, np.random.default_rng(0))
        edges = plot.pixels_around(draws, domain)
        density = self.pdf(np.stack(np.meshgrid(*(edges[:, 1:] + edges[:, :-1]) / 2), axis=-1))
        return plot.plane_law(edges, density, {}, domain, self._title(), states, ax)

    def __repr__(self) -> str:
        absorbed = f", absorbed={self.absorbed:.6g}" if self.absorbed else ""
        return f"<Law of {self._model!r} {self._origin.description}{absorbed}>"
