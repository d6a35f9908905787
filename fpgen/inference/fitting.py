"""Maximum likelihood for any function: checks the bounds, runs the search, says how it ended."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fpgen.errors import FpgenError, InputError
from fpgen.inference.curvature import HARMLESS_NOISE, step_fraction
from fpgen.inference.objective import Objective
from fpgen.inference.search import Minimum, search
from fpgen.runtime.base.arguments import as_number
from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.base.progress import Progress

Values = dict[str, float]


class Maximum(NamedTuple):
    values: Values
    stderr: Values
    covariance: Array
    loglik: float
    converged: bool
    message: str


def find_maximum(
    loglik: Callable[[Values], float],
    start: dict[str, Any],
    bounds: dict[str, Any],
    noise: float,
    culprit: Callable[[Values], str],
    tol: float | None = None,
) -> Maximum:
    """`noise` is the size of the errors in `loglik`, and `culprit` says why one is not finite.

    The noise is in proportion to the user's `tol`, if there is one.
    """
    names = list(start)
    first = np.array([as_number(f"start[{name!r}]", start[name]) for name in names])
    limits = _as_bounds(bounds, names, first)

    def named(point: Array) -> Values:
        return dict(zip(names, point.tolist(), strict=True))

    with Progress("fit") as progress:
        cost = Objective(lambda point: loglik(named(point)), limits, noise, progress)
        cost.record(first, _loglik_at_start(loglik, named(first), culprit))
        minimum = search(cost)
        best = -cost(minimum.point)
    converged, message = _ending(minimum, names, cost.last_refusal)
    # Noise that is larger than the bend over a step of the differences explains any bad ending.
    if not converged and tol is not None and noise > step_fraction(cost) ** 2:
        message = _too_loose(tol, noise)
    values, stderr = named(minimum.point), named(minimum.stderr)
    return Maximum(values, stderr, minimum.covariance, best, converged, message)


def _loglik_at_start(
    loglik: Callable[[Values], float], values: Values, culprit: Callable[[Values], str]
) -> float:
    where = f"The fit met this at its start, {values}."
    try:
        result = loglik(values)
    except FpgenError as error:
        error.args = (f"{error} {where}",)
        raise
    if not math.isfinite(result):
        raise InputError(f"The log-likelihood is {result}. {culprit(values)} {where}")
    return result


def _ending(minimum: Minimum, names: list[str], refusal: str) -> tuple[bool, str]:
    def listed(mask: Mask) -> str:
        return ", ".join(name for name, chosen in zip(names, mask, strict=True) if chosen)

    if minimum.outcome == "exhausted":
        return False, (
            "The fit did not converge: the likelihood was still rising when the search ended. It "
            "may have no maximum. Start again from these estimates, or set bounds."
        )
    if minimum.outcome == "stalled":
        return False, (
            "The fit did not converge: no step improves on this point, yet it is not a smooth "
            "maximum. Try another start, set bounds, or fix a parameter."
        )
    if minimum.on_edge.any():
        return False, (
            f"The fit did not converge: the likelihood rises with {listed(minimum.on_edge)} up to "
            f"values where it cannot be computed. Set bounds, or try another start. {refusal}"
        )
    if np.isinf(minimum.stderr).any():
        return False, (
            "The fit did not converge to a single point: the Hessian is singular, and the data do "
            f"not determine {listed(np.isinf(minimum.stderr))} here. Fix a parameter, or try "
            "another start."
        )
    if minimum.on_bound.any():
        return True, (
            f"Converged on a bound of {listed(minimum.on_bound)}, where there is no standard "
            "error. The other errors treat that value as fixed."
        )
    return True, "Converged."


def _too_loose(tol: float, noise: float) -> str:
    enough = 10 ** math.floor(math.log10(tol * HARMLESS_NOISE / noise))
    return (
        f"The fit did not converge: at tol={tol:g} the log-likelihood of so many observations may "
        f"be off by {noise:.2g}, which hides the shape of its peak. Pass tol={enough:g}."
    )


def _as_bounds(bounds: dict[str, Any], names: list[str], first: Array) -> tuple[Array, Array]:
    ends = []
    for name, value in zip(names, first.tolist(), strict=True):
        pair = bounds.get(name, (None, None))
        try:
            lo, hi = pair
            lo, hi = -math.inf if lo is None else float(lo), math.inf if hi is None else float(hi)
        except (TypeError, ValueError):
            lo = hi = math.nan
        if not lo < hi:
            raise InputError(
                f"bounds[{name!r}]={pair!r} is not a range. Pass (lower, upper), with None for an "
                "open end. To hold a parameter at one value, put it in fixed."
            )
        if not lo <= value <= hi:
            raise InputError(
                f"start[{name!r}]={value} lies outside its bounds ({lo:g}, {hi:g}). Start inside."
            )
        ends.append((lo, hi))
    lower, upper = np.transpose(ends)
    return lower, upper
