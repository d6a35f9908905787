"""What the laws of every dimension have in common."""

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
    """The distribution of the state at one time, as `Process.transition` returns it."""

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
        """Independent draws, by rejection. With two coordinates, they are on a last axis.

        `rng` is a seed or a numpy Generator. `method="proposal"` draws from the declared proposal
        under one bound, as the paper does.
        """
        if method not in ("auto", "proposal"):
            raise InputError(f'method={method!r} is not known. Pass "auto" or "proposal".')
        state_shape = self._state_shape
        shape = as_shape("size", size, math.prod(state_shape))
        draw = self._solved.draw if method == "auto" else self._draw_from_proposal
        return draw(math.prod(shape), as_generator(rng)).reshape(shape + state_shape)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """`sample`, as scipy spells it. With no size it returns one state."""
        return self.sample(() if size is None else size, random_state)[()]

    def logpdf(self, x: ArrayLike) -> Any:
        """The log density of the part that is not absorbed. On a wall it is the limit."""
        return self._solved.logpdf(self._as_states(x))[()]

    def pdf(self, x: ArrayLike) -> Any:
        """The density of the part that is not absorbed."""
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
        """The mean of a vectorised function, absorbed mass included. It may have kinks and jumps.

        With two coordinates, `f` takes an array that has them on its last axis.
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
        """Draw the law with matplotlib, and return the Axes."""

    @abc.abstractmethod
    def _draw_from_proposal(self, count: int, generator: np.random.Generator) -> Array: ...

    @property
    def _state_shape(self) -> tuple[int, ...]:
        return self._model.kernels.state_shape

    def _as_states(self, x: ArrayLike) -> Array:
        return as_states("x", x, self._state_shape)

    def _title(self) -> str:
        return f"{self._model!r}\n{self._origin.description}"

    def __reduce__(self) -> tuple[Any, ...]:
        return self._origin.call, (self._origin.subject,)
