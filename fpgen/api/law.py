"""What the laws of every dimension have in common."""

from __future__ import annotations  # so that help() shows ArrayLike by its name

import abc
import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fpgen.api.members import Remedies
from fpgen.errors import InputError
from fpgen.runtime.base.arguments import as_generator, as_shape, as_states
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.diagnostics import Diagnostics
from fpgen.runtime.model.bound import BoundModel


class Solved(Protocol):
    """What a scheme gives a `Law`. With two coordinates, they are on the last axis of a state."""

    @property
    def model(self) -> BoundModel: ...
    @property
    def diagnostics(self) -> Diagnostics: ...
    @property
    def acceptance(self) -> float: ...
    def draw(self, count: int, generator: np.random.Generator) -> Array: ...
    def logpdf(self, x: Array, remote: bool = True) -> Array:
        """`remote` asks for accuracy even where the density itself underflows."""


class Origin(NamedTuple):
    """The public call that made a law: `call(subject)`. The law pickles as that call."""

    call: Callable[[Any], Any]
    subject: Any
    description: str


Scheme = TypeVar("Scheme", bound=Solved)


class Law(Remedies, abc.ABC, Generic[Scheme]):
    """The distribution of the state at one time, as `transition` and `stationary` return it.

    With one coordinate a law also has `atoms`, `cdf`, `icdf` and the other members of a frozen
    scipy distribution. With two it has `regions`, `covariance` and `marginal`, and an array of
    states has the coordinates on its last axis. `help(law)` lists all that a given law has.

    Examples:
        >>> from fpgen.generated.ornstein_uhlenbeck import solver
        >>> law = solver(beta=1.0, sigma=1.0).transition(x0=1.0, t=1.0)
        >>> round(law.mean(), 4), round(law.variance(), 4)
        (0.3679, 0.4323)
        >>> law.logpdf([0.0, 0.5]).round(4)
        array([-0.6562, -0.5198])
    """

    def __init__(self, solved: Scheme, origin: Origin) -> None:
        self._solved, self._origin = solved, origin
        self._model = solved.model

    @property
    @abc.abstractmethod
    def absorbed(self) -> float:
        """The total probability of lying on an absorbing wall."""

    @property
    def error(self) -> float:
        """The estimated error of everything that `tol` bounds."""
        return self.diagnostics.error

    @property
    def diagnostics(self) -> Diagnostics:
        """A printable record of how the law was solved: scheme, nodes, steps and error."""
        return self._solved.diagnostics

    @property
    def acceptance(self) -> float:
        """The share of the default sampler's proposals that it accepts."""
        return self._solved.acceptance

    def sample(self, size: int | tuple[int, ...], rng: Any = None, method: str = "auto") -> Array:
        """Independent draws, by rejection. An absorbed draw equals its wall exactly.

        Args:
            size: A count or a shape.
            rng: A seed or a numpy Generator.
            method: "proposal" draws from the model's proposal under one bound on V, as the paper's
                Algorithm 1 does. It has the same law as "auto", and is slower.

        Returns:
            An array of the shape `size`, with a last axis if there are two coordinates.

        Examples:
            >>> from fpgen.generated.wright_fisher import solver
            >>> solver(gamma=1.0).transition(0.3, 0.5).sample((2, 500), rng=0).shape
            (2, 500)
        """
        if method not in ("auto", "proposal"):
            raise InputError(f'method={method!r} is not known. Pass "auto" or "proposal".')
        count = len(self._coordinates)
        shape, state_shape = as_shape("size", size, count), (count,) if count > 1 else ()
        draw = self._solved.draw if method == "auto" else self._draw_from_proposal
        return draw(math.prod(shape), as_generator(rng)).reshape(shape + state_shape)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """`sample`, as scipy spells it. With no size it returns one state."""
        return self.sample(() if size is None else size, random_state)[()]

    def logpdf(self, x: ArrayLike) -> Any:
        """The log density of the part that is not absorbed, at each of the states `x`.

        It keeps its accuracy far out in the tails. On a wall it is the limit from inside, and
        outside the domain it is -inf.
        """
        return self._solved.logpdf(self._as_states(x))[()]

    def pdf(self, x: ArrayLike) -> Any:
        """The density of the part that is not absorbed, at each of the states `x`."""
        with np.errstate(over="ignore", under="ignore"):
            return np.exp(self._solved.logpdf(self._as_states(x), remote=False))[()]

    @abc.abstractmethod
    def mean(self) -> Any:
        """The mean of each coordinate, absorbed mass included."""

    @abc.abstractmethod
    def variance(self) -> Any:
        """The variance of each coordinate, absorbed mass included."""

    @abc.abstractmethod
    def expect(self, f: Callable[[Array], ArrayLike]) -> float:
        """The mean of a function of the state, absorbed mass included.

        Args:
            f: Takes an array of n states and returns n numbers. With two coordinates, that array
                has the shape (n, 2). The function may have kinks and jumps.

        Examples:
            >>> from fpgen.generated.gbm import solver
            >>> law = solver(mu=0.05, sigma=0.2).transition(100.0, 1.0)
            >>> round(law.expect(lambda x: np.maximum(x - 100, 0)), 3)
            10.986
        """

    def var(self) -> Any:
        """`variance`, as scipy spells it."""
        return self.variance()

    def std(self) -> Any:
        """The standard deviation of each coordinate."""
        return self.variance() ** 0.5

    @abc.abstractmethod
    def ratio(self, x: ArrayLike) -> Any:
        """V: the target's density over the proposal's, at the user's `x`."""

    @abc.abstractmethod
    def plot(self, ax: Any = None) -> Any:
        """Draw the law on the matplotlib Axes `ax`, or on new ones, and return them."""

    @abc.abstractmethod
    def _draw_from_proposal(self, count: int, generator: np.random.Generator) -> Array: ...

    @property
    def _coordinates(self) -> tuple[str, ...]:
        return self._model.kernels.states

    def _as_states(self, x: ArrayLike) -> Array:
        return as_states("x", x, self._coordinates)

    def _title(self) -> str:
        return f"{self._model!r}\n{self._origin.description}"

    def __reduce__(self) -> tuple[Any, ...]:
        return self._origin.call, (self._origin.subject,)
