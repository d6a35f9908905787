"""The law of one coordinate."""

from __future__ import annotations  # so that help() shows ArrayLike by its name

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from fpgen import plot
from fpgen.api.law import Law, Origin, Solved
from fpgen.errors import InputError
from fpgen.runtime.base.arguments import as_array, as_probabilities
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.quadrature import as_integrand
from fpgen.runtime.ratio.comparison import (
    Transition,
    proposal_logpdf,
    ratio_of,
    sample_from_proposal,
)


class SolvedLine(Solved, Protocol):
    """What a scheme gives a `LineLaw`. Arrays have any shape, and NaN gives NaN."""

    @property
    def domain(self) -> tuple[float, float]: ...
    @property
    def atoms(self) -> dict[float, float]: ...
    def cdf(self, x: Array) -> Array: ...
    def sf(self, x: Array) -> Array: ...
    def icdf(self, q: Array) -> Array: ...
    def isf(self, q: Array) -> Array: ...
    def mean(self) -> float: ...
    def variance(self) -> float: ...
    def expect(self, f: Callable[[Array], Array]) -> float:
        """Atoms included. `runtime.base.quadrature.integrate` allows for kinks and jumps."""


class AgainstProposal(NamedTuple):
    """How a transition from one point compares with the proposal's from that point."""

    ratio: Callable[[Array], Array]
    density: Callable[[Array], Array]
    """The proposal's, for a plot."""
    draw: Callable[[int, np.random.Generator], Array]
    """The paper's Algorithm 1."""


def against_proposal(law: Transition) -> AgainstProposal:
    def density(x: Array) -> Array:
        try:
            return np.exp(proposal_logpdf(law, x))
        except InputError:  # the target starts on a wall where the proposal cannot
            return np.zeros_like(x)

    ratio, draw = functools.partial(ratio_of, law), functools.partial(sample_from_proposal, law)
    return AgainstProposal(ratio, density, draw)


class LineLaw(Law[SolvedLine]):
    """The law of one coordinate: a density inside the domain, and an atom on each absorbing wall.

    The functions of a state or a probability take a number or an array, and keep its shape.

    Examples:
        >>> from fpgen.generated.cir import solver
        >>> law = solver(kappa=0.5, theta=0.06, sigma=0.1).transition(0.04, 1.0)
        >>> law.cdf(law.interval(0.9)).round(6)
        array([0.05, 0.95])
    """

    _remedies = {
        "regions": "belongs to laws with two coordinates. Use atoms.",
        "covariance": "belongs to laws with two coordinates. Use variance.",
        "marginal": "belongs to laws with two coordinates. Use this law itself.",
    }

    def __init__(
        self,
        solved: SolvedLine,
        origin: Origin,
        proposal: AgainstProposal | None = None,
        coordinate: int = 0,
    ) -> None:
        """`coordinate` says which of the model's states this is the law of."""
        super().__init__(solved, origin)
        self._proposal, self._state = proposal, solved.model.kernels.states[coordinate]

    @property
    def atoms(self) -> dict[float, float]:
        """The probability of each absorbing end."""
        return self._solved.atoms

    @property
    def absorbed(self) -> float:
        return min(sum(self.atoms.values(), 0.0), 1.0)

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of a state at or below `x`, atoms included."""
        return self._solved.cdf(as_array("x", x))[()]

    def sf(self, x: ArrayLike) -> Any:
        """The probability of a state above `x`. It keeps its relative accuracy in the tail."""
        return self._solved.sf(as_array("x", x))[()]

    def icdf(self, q: ArrayLike) -> Any:
        """The smallest state whose `cdf` is at least `q`."""
        return self._solved.icdf(as_probabilities("q", q))[()]

    ppf = icdf

    def isf(self, q: ArrayLike) -> Any:
        """The smallest state whose `sf` is at most `q`."""
        return self._solved.isf(as_probabilities("q", q))[()]

    def median(self) -> float:
        """The state that has half of the mass at or below it."""
        return float(self.icdf(0.5))

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """The two ends of the range that holds this share of the mass, with equal tails."""
        tail = (1 - as_probabilities("confidence", confidence)) / 2
        return self.icdf(tail), self.isf(tail)

    def mean(self) -> float:
        return self._solved.mean()

    def variance(self) -> float:
        return self._solved.variance()

    def expect(self, f: Callable[[Array], ArrayLike]) -> float:
        return self._solved.expect(as_integrand(f))

    def ratio(self, x: ArrayLike) -> Any:
        return self._against_proposal("ratio", "pdf").ratio(as_array("x", x))[()]

    def plot(self, ax: Any = None) -> Any:
        """Draw the density, the atoms and the proposal with matplotlib, and return the Axes."""
        x, (lo, hi) = np.empty(0), self._solved.domain
        if self.absorbed < 1 - 1e-9:
            shares = np.array([plot.HIDDEN_TAIL, 1 - plot.HIDDEN_TAIL])
            bulk = self.icdf(self.atoms.get(lo, 0.0) + (1 - self.absorbed) * shares)
            x = plot.points_across(bulk, (lo, hi))
        proposal = self._proposal.density(x) if self._proposal else np.zeros_like(x)
        return plot.line_law(x, self.pdf(x), proposal, self.atoms, self._title(), self._state, ax)

    @property
    def _coordinates(self) -> tuple[str, ...]:
        return (self._state,)

    def _draw_from_proposal(self, count: int, generator: np.random.Generator) -> Array:
        return self._against_proposal('method="proposal"', 'method="auto"').draw(count, generator)

    def _against_proposal(self, asked: str, remedy: str) -> AgainstProposal:
        if self._proposal is None:
            raise InputError(
                f"{asked} needs a proposal, which only a transition from one point between fixed "
                f"walls has. This is {self!r}. Use {remedy}."
            )
        return self._proposal

    def __repr__(self) -> str:
        atoms = "".join(f", P({end:g})={mass:.6g}" for end, mass in self.atoms.items())
        return f"<Law of {self._model!r} {self._origin.description}{atoms}>"
