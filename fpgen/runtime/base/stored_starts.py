"""A start distribution in a pickle: the public calls of scipy's that make it.

scipy's own pickles will not do. `Normal(mu=1, sigma=2)` opens as a standard normal, also inside a
mixture or a transformation, and `exp` and powers hold lambdas. scipy has no public way to take a
distribution apart, so each recipe is checked against the original before it is stored.
"""

import copy
import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # it loads each subpackage on first use, which spares a new process the wait

from fpgen.errors import InputError
from fpgen.pickling import PublicCall, reopened
from fpgen.runtime.base.quiet import ignoring_warnings

_PROBED_SHARES = np.array([0.1, 0.5, 0.9])
"""Enough quantiles to show a change of place, of scale or of skew."""
_SAME_SHARE = 1e-9
"""A faithful copy has the same cdf but for rounding."""


class StoredStart:
    """Acts as the distribution `given`, and pickles as its recipe."""

    def __init__(self, given: Any) -> None:
        self._given = given

    def __getattr__(self, name: str) -> Any:
        return getattr(self._given, name)

    def __deepcopy__(self, memo: object) -> "StoredStart":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        original = restored(self._given)
        recipe = _recipe_of(original)
        if not _is_same(original, reopened(recipe)):
            raise InputError(
                f"The distribution x0={original!r} would come out of a pickle as another one. "
                "Start from one of scipy's own, or give its class a __reduce__ that keeps it whole."
            )
        return operator.itemgetter(0), ([recipe],)


def for_storing(x0: Any) -> Any:
    """What to keep of a start that may be pickled later. A state or a `Law` pickles as it is."""
    is_foreign = hasattr(x0, "cdf") and not hasattr(x0, "atoms")
    return StoredStart(x0) if is_foreign and not isinstance(x0, StoredStart) else x0


def restored(given: Any) -> Any:
    """A Normal that scipy unpickled acts as a standard one, but still holds its parameters."""
    return copy.deepcopy(_recipe_of(given)) if _is_damaged(given) else given


class _Call:
    """Its pickle, and its deep copy, is the result of the call."""

    def __init__(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> None:
        self._function, self._arguments = functools.partial(function, **keywords), arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._function, self._arguments


def _stats(name: str, /, *arguments: Any, **keywords: Any) -> _Call:
    return _Call(PublicCall(name, "scipy.stats"), *arguments, **keywords)


def _recipe_of(given: Any) -> Any:
    """A distribution that is not one of scipy's own stands for itself."""
    if not type(given).__module__.startswith("scipy.stats"):
        return given
    kind = type(given).__name__
    if kind == "rv_continuous_frozen":
        is_public = type(getattr(scipy.stats, given.dist.name, None)) is type(given.dist)
        return _stats(given.dist.name, *given.args, **given.kwds) if is_public else given
    if kind == "Mixture":
        return _stats(kind, [_recipe_of(each) for each in given.components], weights=given.weights)
    if hasattr(given, "_dist"):
        return _transformation_of(given, _recipe_of(given._dist))
    family = "Normal" if kind == "StandardNormal" else kind
    if hasattr(scipy.stats, family) and hasattr(given, "_original_parameters"):
        return _stats(family, **given._original_parameters)
    return given


def _transformation_of(given: Any, inner: Any) -> Any:
    parameters = given._original_parameters
    match type(given).__name__:
        case "ShiftedScaledDistribution":
            scaled = _Call(operator.mul, inner, parameters.get("scale", 1.0))
            return _Call(operator.add, scaled, parameters.get("loc", 0.0))
        case "TruncatedDistribution":
            return _stats("truncate", inner, lb=parameters["lb"], ub=parameters["ub"])
        case "OrderStatisticDistribution":
            return _stats("order_statistic", inner, r=parameters["r"], n=parameters["n"])
        case "FoldedDistribution":
            return _stats("abs", inner)
        case "MonotonicTransformedDistribution":
            return _function_of(given._g, inner) or given
    return given


def _function_of(function: Any, inner: Any) -> _Call | None:
    """Each of scipy's operators leaves a lambda, which holds the operand."""
    if function in (np.exp, np.log):
        return _stats(function.__name__, inner)
    operand = inspect.getclosurevars(function).nonlocals.get("other")
    if ".__pow__." in function.__qualname__:
        return _Call(operator.pow, inner, operand)
    if ".__rpow__." in function.__qualname__:
        return _Call(operator.pow, operand, inner)
    if ".__rtruediv__." in function.__qualname__:
        return _Call(operator.truediv, 1, inner)
    return None


def _is_damaged(given: Any) -> bool:
    if type(given).__name__ == "StandardNormal":
        return bool(getattr(given, "_original_parameters", None))
    if type(given).__name__ == "Mixture":
        return any(map(_is_damaged, getattr(given, "components", ())))
    return hasattr(given, "_dist") and _is_damaged(given._dist)


def _is_same(original: Any, other: Any) -> bool:
    with np.errstate(all="ignore"), ignoring_warnings():
        x = (original.icdf if hasattr(original, "iccdf") else original.ppf)(_PROBED_SHARES)
        return np.allclose(original.cdf(x), other.cdf(x), rtol=0, atol=_SAME_SHARE, equal_nan=True)
