"""Maximum likelihood: checks the request, runs the search, and says how it ended."""

import math
import unicodedata
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from fpgen.errors import FpgenError, InputError
from fpgen.inference.likelihood import Series, as_series, tolerance_for
from fpgen.inference.objective import Objective
from fpgen.inference.result import Fit
from fpgen.inference.search import Mask, Minimum, search
from fpgen.runtime.arguments import as_number
from fpgen.runtime.chart import Array
from fpgen.runtime.progress import Progress

if TYPE_CHECKING:
    from fpgen.runtime.solver import Solver

_TYPICAL_ERROR = 0.1
"""Of one observation's term, as a part of tol."""


def fit(
    solver: "Solver",
    times: Any,
    data: Any,
    start: Any,
    fixed: Any,
    bounds: Any,
    x0: Any,
    t0: Any,
    tol: Any,
) -> Fit:
    series = as_series(solver._kernels, times, data, x0, t0)
    tol = tolerance_for(solver._kernels, tol)
    start, fixed = _by_name(solver, "start", start), _by_name(solver, "fixed", fixed)
    names = _free_names(solver, start, fixed)
    if not series.size:
        raise InputError("Every row of data is a gap, so there is nothing to fit. Pass some data.")
    first = np.array([as_number(f"start[{name!r}]", start[name]) for name in names])
    limits = _as_bounds(_by_name(solver, "bounds", bounds), names, first)

    def process_at(point: Array) -> Any:
        return solver(**fixed, **dict(zip(names, point.tolist(), strict=True)))

    with Progress("fit") as progress:
        noise = _TYPICAL_ERROR * tol * series.size
        cost = Objective(lambda at: series.loglik(process_at(at), tol), limits, noise, progress)
        cost.record(first, _loglik_at_start(series, solver, start | fixed, tol))
        minimum = search(cost)
        loglik = -cost(minimum.point)
    converged, message = _verdict(minimum, names, cost.last_refusal)
    if not converged:
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    process = process_at(minimum.point)
    stderr = dict(zip(names, minimum.stderr.tolist(), strict=True))
    return Fit(process.parameters, stderr, loglik, converged, message, process)


def _loglik_at_start(series: Series, solver: "Solver", values: dict[str, Any], tol: float) -> float:
    refusal = f"The fit cannot begin at {values}"
    try:
        process = solver(**values)
        loglik = series.loglik(process, tol)
    except FpgenError as error:
        error.args = (f"{refusal}. {error}",)
        raise
    if not math.isfinite(loglik):
        raise InputError(
            f"{refusal}, where the log-likelihood is {loglik}. {series.culprit(process, tol)}"
        )
    return loglik


def _verdict(minimum: Minimum, names: list[str], refusal: str) -> tuple[bool, str]:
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


def _by_name(solver: "Solver", argument: str, given: Any) -> dict[str, Any]:
    """Keyed by the model's own spelling of each name. A key may be a sympy symbol."""
    if given is None:
        return {}
    known = f"The parameters of {solver._kernels.name} are {', '.join(solver.parameters)}."
    if not hasattr(given, "items"):
        raise InputError(f"{argument}={given!r} is not a dict. Key it by name. {known}")
    spellings = {unicodedata.normalize("NFKC", name): name for name in solver.parameters}
    spellings |= {name: name for name in solver.parameters}
    for key, _ in given.items():
        if str(key) not in spellings:
            raise InputError(f"{argument} names {key}, which is not a parameter. {known}")
    return {spellings[str(key)]: value for key, value in given.items()}


def _free_names(solver: "Solver", start: dict[str, Any], fixed: dict[str, Any]) -> list[str]:
    """A name in both `start` and `fixed` is fixed, so that one start serves nested models."""
    names = [name for name in solver.parameters if name not in fixed]
    if missing := [name for name in names if name not in start]:
        raise InputError(
            f"There is no value for {', '.join(missing)}. Give each parameter a first guess in "
            "start, or a value to keep in fixed."
        )
    if not names:
        raise InputError(
            f"{solver._kernels.name} has no parameter left to fit. Take one out of fixed, or call "
            "process.loglik for the likelihood alone."
        )
    return names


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
