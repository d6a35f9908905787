"""A user's distribution, of either of scipy's two kinds, behind one set of names."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from fpgen.errors import InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.quiet import ignoring_warnings
from fpgen.runtime.base.stored_starts import restored

_EXAMPLES = "such as scipy.stats.beta(2, 5) or scipy.stats.Normal(mu=0, sigma=1)"
_OLDER, _NEWER = ("sf", "ppf", "isf"), ("ccdf", "icdf", "iccdf")


def is_distribution(value: Any) -> bool:
    """Whether the user meant it as one. It may still be refused."""
    return hasattr(value, "cdf")


class Distribution:
    """One continuous distribution on the line, given as the argument `name`."""

    def __init__(self, name: str, given: Any) -> None:
        self._check_kind(name, given)
        given = restored(given)
        spelling = _NEWER if hasattr(given, "iccdf") else _OLDER
        self.logpdf, self.cdf, self.sf, *self._inverses = (
            _elementwise(getattr(given, member)) for member in ("logpdf", "cdf", *spelling)
        )
        try:
            with np.errstate(invalid="ignore"):
                ends = np.array(given.support(), dtype=np.float64)
        except TypeError:
            if hasattr(given, "freeze"):
                raise InputError(
                    f"{name} is the family {given.name}, with no values for its parameters. Pass "
                    f"one distribution, {_EXAMPLES}."
                ) from None
            ends = np.full(2, np.nan)
        if ends.size != 2 or np.isnan(ends).any():
            flaw = "invalid parameters" if ends.size == 2 else "arrays for its parameters"
            raise InputError(f"The distribution {name} has {flaw}. Pass one {_EXAMPLES}.")
        self.support: list[float] = ends.ravel().tolist()

    def quantiles(self, tails: Array, side: int) -> Array:
        """The states with these masses below them (side 0) or above (side 1), or else NaN."""
        with ignoring_warnings():
            return _where_defined(self._inverses[side], tails)

    @staticmethod
    def _check_kind(name: str, given: Any) -> None:
        if isinstance(given, type):
            raise InputError(
                f"{name} is the class {given.__name__}. Pass one distribution, {_EXAMPLES}."
            )
        # scipy's newer continuous distributions have a pmf too, so only the class tells.
        is_discrete = any(base.__name__ == "DiscreteDistribution" for base in type(given).__mro__)
        if is_discrete or (hasattr(given, "pmf") and not hasattr(given, "logpdf")):
            raise InputError(
                f"{name} is a discrete distribution. Pass a number, or a continuous "
                f"distribution {_EXAMPLES}."
            )
        if not any(
            all(hasattr(given, member) for member in ("logpdf", "support", *members))
            for members in (_OLDER, _NEWER)
        ):
            raise InputError(
                f"{name}={given!r} is not a state or a continuous scipy distribution, {_EXAMPLES}."
            )


def _elementwise(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def called(x: Any) -> Any:
        with np.errstate(all="ignore"):  # the solvers ask far beyond where a user would
            # A parameter that is an array of one number would add its axes to the result.
            return np.reshape(function(x), np.shape(x))[()]

    return called


def _where_defined(inverse: Callable[[Any], Any], tails: Array) -> Array:
    """Some of scipy's inverses raise in a far tail, which must not cost us the nearer ones."""
    failures = ArithmeticError, ValueError, RuntimeError, SystemError
    with contextlib.suppress(*failures):
        return np.asarray(inverse(tails), dtype=np.float64)
    found = np.full(tails.size, np.nan)
    for index, tail in enumerate(tails.tolist()):
        with contextlib.suppress(*failures):
            found[index] = inverse(tail)
    return found
