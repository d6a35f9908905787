"""The first passage of a 1-D diffusion: when a path ends, and at which wall."""

from __future__ import annotations  # so that help() shows ArrayLike by its name

import math
import operator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpgen import plot
from fpgen.api.law import Origin
from fpgen.errors import InputError
from fpgen.runtime.base.arguments import (
    as_array,
    as_generator,
    as_number,
    as_probabilities,
    as_shape,
    as_tolerance,
)
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.diagnostics import Diagnostics
from fpgen.runtime.base.distributions import is_distribution

if TYPE_CHECKING:
    from fpgen.runtime.line.passage.law import LinePassage

_WALLS = ("lower", "upper")
_DEFAULT_TOL = 1e-6
_PLOTTED_SHARES = 1e-4, 0.9, 0.995
"""Quantiles: where the density begins, where its bulk ends, and where a plot may end."""
_LONG_TAIL = 5.0
"""If the last of those quantiles is this many times the one before, time is drawn in logs."""


class Passage:
    """When a path ends and at which wall, as `Process.first_passage` returns it.

    Times are clock times. `wall` is "lower", "upper", or None for either. The functions of a time
    or a probability take a number or an array, and keep its shape.

    Examples:
        >>> from fpgen.generated.wright_fisher import solver
        >>> passage = solver(gamma=0.0).first_passage(0.3)
        >>> round(passage.probability["upper"], 4), round(passage.mean("upper"), 4)
        (0.3, 1.6645)
        >>> passage.cdf([0.0, np.inf], "upper").round(4)
        array([0. , 0.3])
    """

    def __init__(self, solved: LinePassage, t0: float, until: float, origin: Origin) -> None:
        self._solved, self._t0, self._until, self._origin = solved, t0, until, origin

    @property
    def probability(self) -> dict[str, float]:
        """For each wall, the probability of ever ending there, or by `until`."""
        return {wall: self._solved.probability(side) for side, wall in enumerate(_WALLS)}

    @property
    def error(self) -> float:
        """The estimated error of everything that `tol` bounds."""
        return self.diagnostics.error

    @property
    def diagnostics(self) -> Diagnostics:
        """A printable record of how it was solved: scheme, nodes, steps and error."""
        return self._solved.diagnostics

    def logpdf(self, t: ArrayLike, wall: str | None = None) -> Any:
        """The log of `pdf`. It is accurate in both tails, and finite where that underflows."""
        return self._solved.logpdf(self._elapsed(t), _side_of(wall))[()]

    def pdf(self, t: ArrayLike, wall: str | None = None) -> Any:
        """The density of ending at that wall at `t`. It is 0 before `t0` and after `until`.

        Below exp(-30) of its peak, its error is absolute. Use `logpdf` there.
        """
        return self._solved.pdf(self._elapsed(t), _side_of(wall))[()]

    def cdf(self, t: ArrayLike, wall: str | None = None) -> Any:
        """The probability of having ended at that wall by `t`, or by `until` if that is sooner."""
        return self._solved.cdf(self._elapsed(t), _side_of(wall))[()]

    def sf(self, t: ArrayLike) -> Any:
        """The probability of not having ended by `t`, or by `until` if that is sooner."""
        return self._solved.sf(self._elapsed(t))[()]

    def mean(self, wall: str | None = None) -> float:
        """The mean clock time of the paths that end there. It is infinite if it diverges."""
        return self._t0 + self._solved.mean(self._reachable(wall))

    def icdf(self, q: ArrayLike, wall: str | None = None) -> Any:
        """The time by which the share `q` of the paths that end there have done so."""
        times = self._solved.icdf(as_probabilities("q", q), self._reachable(wall))
        return np.minimum(self._t0 + times, self._until)[()]

    def sample(
        self, size: int | tuple[int, ...], rng: Any = None
    ) -> tuple[Array, NDArray[np.int64]]:
        """Independent times and walls.

        Args:
            size: A count or a shape.
            rng: A seed or a numpy Generator.

        Returns:
            Two arrays of the shape `size`. A wall is -1 for the lower and 1 for the upper. A path
            that does not end has the time inf and the wall 0.

        Examples:
            >>> from fpgen.generated.wright_fisher import solver
            >>> times, walls = solver(gamma=0.0).first_passage(0.3).sample(1000, rng=0)
            >>> times.shape, np.unique(walls).tolist()
            ((1000,), [-1, 1])
        """
        shape = as_shape("size", size, 2)
        times, walls = self._solved.draw(math.prod(shape), as_generator(rng))
        times += self._t0
        np.minimum(times, self._until, out=times, where=walls != 0)
        return times.reshape(shape), walls.reshape(shape)

    def plot(self, ax: Any = None) -> Any:
        """Draw each wall's density with matplotlib, and return the Axes."""
        first, bulk, last = self.icdf(_PLOTTED_SHARES) - self._t0
        in_logs = last > _LONG_TAIL * bulk
        t = self._t0 + (np.geomspace(first, last, 600) if in_logs else np.linspace(0, last, 600))
        likeliest = max(self.probability.values())
        curves = {
            f"{wall} wall, {100 * chance:.3g}%": self.pdf(t, wall)
            for wall, chance in self.probability.items()
            if chance >= plot.HIDDEN_TAIL * likeliest and _side_of(wall) in self._solved.walls
        }
        title = f"{self._solved.model!r}\n{self._origin.description}"
        return plot.passage(t, curves, title, in_logs and self._t0 == 0, ax)

    def _elapsed(self, t: ArrayLike) -> Array:
        return np.asarray(as_array("t", t) - self._t0)

    def _reachable(self, wall: str | None) -> int | None:
        side = _side_of(wall)
        if side is not None and side not in self._solved.walls:
            raise InputError(
                f"No path ends at the {wall} end, which does not absorb, so it has no time. Pass "
                f'wall="{_WALLS[1 - side]}", or give first_passage a level on that side.'
            )
        return side

    def __repr__(self) -> str:
        chances = "".join(f", P({wall})={chance:.6g}" for wall, chance in self.probability.items())
        return f"<Passage of {self._solved.model!r} {self._origin.description}{chances}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return self._origin.call, (self._origin.subject,)


def first_passage(
    process: Any, x0: Any, below: Any, above: Any, t0: Any, until: Any, tol: Any
) -> Passage:
    """Check the arguments of `Process.first_passage`, and solve it."""
    from fpgen.runtime.line.passage.law import LinePassage
    from fpgen.runtime.line.passage.levels import between_levels

    model = process._model
    if is_distribution(x0):
        raise InputError(
            "x0 is a distribution, and first_passage starts from one state. Average its results "
            "over a few starts, such as the nodes of a Gauss rule."
        )
    x0, t0, tol = as_number("x0", x0), as_number("t0", t0), as_tolerance(tol, _DEFAULT_TOL)
    below, above = _optional("below", below, -math.inf), _optional("above", above, math.inf)
    until = _optional("until", until, math.inf)
    if until is None and model.time_dependent:
        raise InputError(
            f"{model.name} depends on t, so what happens in the end cannot be foreseen. Pass "
            "until=, the last clock time to look at."
        )
    if until is not None and not until > t0:
        raise InputError(
            f"until={until:g} is not later than t0={t0:g}. It is a clock time, not a duration: "
            "pass an until above t0."
        )
    framed = between_levels(model, x0, (below, above), t0, until)
    options = {"below": below, "above": above, "t0": t0, "until": until}
    shown = "".join(f", {name}={value:g}" for name, value in options.items() if value is not None)
    call = operator.methodcaller("first_passage", x0, **options, tol=tol)
    solved = LinePassage(framed, x0, t0, until, tol)
    origin = Origin(call, process, f"from x0={x0:g}{shown}")
    return Passage(solved, t0, math.inf if until is None else until, origin)


def _optional(name: str, value: Any, open_end: float) -> float | None:
    """The infinity that means no limit is the same as None."""
    if isinstance(value, str) and name != "until":
        raise InputError(
            f"{name}={value!r} is a formula, and a level is one number. Declare a level that moves "
            'as an end of the domain, with boundary="absorbing".'
        )
    is_open = value is None or np.array_equal(as_array(name, value), open_end)
    return None if is_open else as_number(name, value)


def _side_of(wall: str | None) -> int | None:
    if wall is not None and not (isinstance(wall, str) and wall in _WALLS):
        raise InputError(
            f'wall={wall!r} is not known. Pass "lower", "upper", or None for either. For draws, '
            'take one wall at a time: pdf(times[walls == 1], "upper").'
        )
    return None if wall is None else _WALLS.index(wall)
