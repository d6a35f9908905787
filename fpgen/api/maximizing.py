"""The search behind `Solver.fit`, for a likelihood that the user writes."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fpgen.api.fit import Fit, fit_of
from fpgen.errors import FpgenError, InputError
from fpgen.inference.fitting import Values, find_maximum
from fpgen.runtime.base.arguments import as_array, as_number

_NOISE = 1e-4
"""The roughness allowed for in the function: that of a thousand terms at the default `tol`."""


def maximize(
    loglik: Callable[..., Any],
    start: Mapping[str, float],
    *,
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
) -> Fit:
    """Maximise `loglik(**parameters)` from the guess `start`, with standard errors.

    The search steps back from a point where `loglik` is not finite, or where it raises an
    `FpgenError`, a `ValueError` or an `ArithmeticError`.

    Args:
        loglik: Takes every parameter by keyword, and returns one number that is smooth to 1e-4.
        start: A first guess of each parameter that is to be fitted, by name.
        fixed: The values of the other parameters. A name that is also in `start` is fixed.
        bounds: `(lower, upper)` for any parameter, with None for an open end.

    Returns:
        A `Fit` whose `process` is None. If it did not converge, there is also a warning.

    Examples:
        >>> fit = fpgen.maximize(lambda mean: -2 * (mean - 3) ** 2, {"mean": 0.0})
        >>> round(fit.params["mean"], 3), round(fit.stderr["mean"], 3)
        (3.0, 0.5)
    """
    given, held, limits = _named("start", start), _named("fixed", fixed), _named("bounds", bounds)
    for name, value in held.items():
        as_number(f"fixed[{name!r}]", value)
    guesses = {name: value for name, value in given.items() if name not in held}
    _check_names(loglik, given | held, guesses, limits)

    def evaluate(values: Values) -> float:
        try:
            with np.errstate(all="ignore"):
                result = loglik(**held, **values)
        except (ValueError, ArithmeticError) as error:
            if isinstance(error, FpgenError) or values == guesses:
                raise
            raise InputError(f"loglik raised {error!r} at {values}.") from error
        return _as_loglik(result)

    best = find_maximum(
        evaluate, guesses, limits, _NOISE, lambda _: "Pass a start at which it is finite."
    )
    return fit_of(best, given | held | best.values)


def _named(argument: str, given: Any) -> dict[str, Any]:
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise InputError(f"{argument}={given!r} is not a dict. Key it by the parameters' names.")
    return {str(name): value for name, value in given.items()}


def _check_names(
    loglik: Any, parameters: dict[str, Any], guesses: dict[str, Any], limits: dict[str, Any]
) -> None:
    if not callable(loglik):
        raise InputError(
            f"loglik={loglik!r} is not a function. Pass one that takes the parameters by keyword."
        )
    if not guesses:
        raise InputError("There is no parameter left to fit. Put one in start, and not in fixed.")
    if unknown := [name for name in limits if name not in parameters]:
        raise InputError(
            f"bounds names {', '.join(unknown)}, but the parameters are {', '.join(parameters)}. "
            "Bound only those."
        )
    try:
        inspect.signature(loglik).bind(**parameters)
    except ValueError:
        return  # a compiled function may have no signature to check
    except TypeError as error:
        raise InputError(
            f"loglik cannot be called with the keywords {', '.join(parameters)}: {error}. Give "
            "each of its arguments a first guess in start, or a value to keep in fixed."
        ) from None


def _as_loglik(result: Any) -> float:
    # A negative number to a fractional power is complex in Python, where numpy would give NaN.
    if isinstance(result, complex):
        return math.nan
    value = as_array("The result of loglik", result)
    if value.size != 1:
        raise InputError(
            f"loglik returned the shape {value.shape}, but must return one number. Sum its terms."
        )
    return float(value.item())
