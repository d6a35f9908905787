"""The law of a 1-D diffusion at one time."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fpgen import plot
from fpgen.api.law import Law
from fpgen.errors import InputError
from fpgen.runtime.base.arguments import as_array, as_probabilities
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.transition import LineTransition
from fpgen.runtime.ratio.proposal import LineProposal
from fpgen.runtime.ratio.rejection import ratio_of, sample_from_proposal


class LineLaw(Law[LineTransition]):
    """It has a density inside the domain, and an atom on each absorbing wall."""

    _remedies = {
        "regions": "belongs to laws with two coordinates. Use atoms.",
        "covariance": "belongs to laws with two coordinates. Use variance.",
    }

    @property
    def atoms(self) -> dict[float, float]:
        """The probability of each absorbing end."""
        return self._solved.atoms

    @property
    def absorbed(self) -> float:
        return self._solved.absorbed

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of a state at or below `x`, atoms included."""
        return self._solved.cdf(as_array("x", x))[()]

    def icdf(self, q: ArrayLike) -> Any:
        """The smallest state whose `cdf` is at least `q`."""
        return self._solved.icdf(as_probabilities("q", q))[()]

    ppf = icdf

    def mean(self) -> float:
        return self._solved.mean()

    def variance(self) -> float:
        return self._solved.variance()

    def ratio(self, x: ArrayLike) -> Any:
        return ratio_of(self._solved, as_array("x", x))[()]

    def plot(self, ax: Any = None) -> Any:
        """Draw the density, the atoms and the proposal with matplotlib, and return the Axes."""
        x, (lo, hi) = np.empty(0), self._model.box[0]
        if self.absorbed < 1 - 1e-9:
            shares = np.array([plot.HIDDEN_TAIL, 1 - plot.HIDDEN_TAIL])
            bulk = self.icdf(self.atoms.get(lo, 0.0) + (1 - self.absorbed) * shares)
            x = plot.points_across(bulk, (lo, hi))
        curves = x, self.pdf(x), self._proposal_density(x)
        return plot.line_law(*curves, self.atoms, self._title(), self._model.kernels.state, ax)

    def _draw_from_proposal(self, count: int, generator: np.random.Generator) -> Array:
        return sample_from_proposal(self._solved, count, generator)

    def _proposal_density(self, x: Array) -> Array:
        law = self._solved
        try:
            return np.exp(LineProposal(law.model, law.x0, law.t0).logpdf(x, law.t))
        except InputError:  # the target starts on a wall where the proposal cannot
            return np.zeros_like(x)

    def __repr__(self) -> str:
        atoms = "".join(f", P({end:g})={mass:.6g}" for end, mass in self.atoms.items())
        return f"<Law of {self._model!r} {self._origin.description}{atoms}>"
