"""A transition density that the user declared: its logarithm, and the check that it is one."""

import itertools

import sympy as sp
from sympy.core.function import AppliedUndef

from fpgen.errors import ModelError
from fpgen.symbolic import probes
from fpgen.symbolic.calculus import differentiate
from fpgen.symbolic.declaration import Declaration
from fpgen.symbolic.evaluation import Evaluator, Undefined
from fpgen.symbolic.matrices import determinant
from fpgen.symbolic.names import TIME
from fpgen.symbolic.tidy import tidy

_POINTS = 8  # a wrong analytic formula fails at the first; the rest are for kinked ones
# So soon after the start the density is Gaussian to about √t, well within the allowed error.
_EARLY = 1e-14
_MASS_TOLERANCE = 1e-5  # above the error of the quadrature, and far below any wrong constant


def logarithm(density: sp.Expr) -> sp.Expr:
    """The log density as a sum, so that its Gaussian factor cannot underflow."""
    return sp.Add(
        *(
            e * sp.log(base if base.is_positive else sp.Abs(base, evaluate=False))
            for base, e in _powers(density)
        )
    )


def log_derivative(density: sp.Expr, variable: sp.Symbol) -> sp.Expr:
    terms = (
        differentiate(e * sp.log(base), variable)
        for base, e in _powers(density)
        if (base * e).has(variable)
    )
    return sp.Add(*(tidy(term, variable) for term in terms))


def _powers(product: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
    found = []
    for part in sp.Mul.make_args(product):
        base, exponent = (part, sp.S.One) if part.is_Number else part.as_base_exp()
        inner = _powers(base) if base.is_Mul else [(base, sp.S.One)]
        found += [(b, e * exponent) for b, e in inner]
    return found


def check_density(model: Declaration, density: sp.Expr) -> list[sp.Basic]:
    """Refuse a density that fails its Fokker-Planck equation or does not start as a point mass.

    One that fails only when a parameter is negative gives the condition that it is not.
    """
    if density.has(AppliedUndef):
        return []
    for symbol in (*model.states, *model.starts, TIME):
        if not density.has(symbol):
            names = ", ".join(map(str, (*model.states, *model.starts)))
            raise ModelError(
                f"density={density} does not depend on {symbol}, so it is not a transition "
                f"density. Write it in {names} and t, where a name with _0 is the start."
            )
    points = (
        _with_start(model, point, k)
        for k, point in enumerate(probes.model_points(model, [density]))
    )
    usable = list(itertools.islice((p for p in points if (p.attempt(density) or 0) > 0), _POINTS))
    if not usable:
        raise ModelError(
            f"density={density} is not a positive number at any point that was tried inside the "
            "domain. Correct the formula or the domain."
        )
    rate, expected = _fokker_planck_sides(model, density)

    def fails(point: Evaluator) -> bool:
        has_values = None not in (point.attempt(rate), point.attempt(expected))
        return has_values and not probes.agree(rate, expected, [point])

    for point in usable:
        if fails(point):
            raise ModelError(
                f"density={density} does not solve the Fokker-Planck equation of its model: at "
                f"{probes.describe(point)}, d(log P)/dt is {float(point(rate)):.8g} where the "
                f"equation needs {float(point(expected)):.8g}. Correct the density, or the drift "
                "and diffusion."
            )
    _check_start(model, density, usable[0])
    return [
        (p if usable[0](p) > 0 else -p) >= 0
        for p in model.parameters
        if fails(_with_start(model, probes.with_flipped(usable[0], [p], [model]), 0))
    ]


def _with_start(model: Declaration, point: Evaluator, count: int) -> Evaluator:
    places = zip(model.starts, model.domain, strict=True)
    position = 0.37 * (count % 7) - 1.2
    return point.moved(
        {s: probes.inside(point, d, position + i / 3) for i, (s, d) in enumerate(places)}
    )


def _fokker_planck_sides(model: Declaration, density: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Both sides of the equation, divided by the density."""
    scores = [log_derivative(density, state) for state in model.states]

    def weighted_slope(weight: sp.Expr, i: int) -> sp.Expr:
        return differentiate(weight, model.states[i]) + weight * scores[i]

    indices = range(len(scores))
    fluxes = [
        sp.Add(*(weighted_slope(model.covariance[i, j], j) for j in indices)) / 2 - model.drift[i]
        for i in indices
    ]
    return log_derivative(density, TIME), sp.Add(*(weighted_slope(fluxes[i], i) for i in indices))


def _check_start(model: Declaration, density: sp.Expr, point: Evaluator) -> None:
    """After a short time, the density at the start is the peak of a narrow Gaussian."""
    starts = {x: point(x0) for x, x0 in zip(model.states, model.starts, strict=True)}
    early = point.moved({**starts, TIME: _EARLY})
    spread = (2 * sp.pi * TIME) ** len(starts) * determinant(model.covariance)
    try:
        mass = early(density) * early.mp.sqrt(early(spread))
    except Undefined:
        return
    # Noise that grows from zero at t = 0 has no such peak.
    doubled = early.moved({TIME: 2 * _EARLY}).attempt(spread) or 0
    steady = abs(doubled - 2 ** len(starts) * early(spread)) < _MASS_TOLERANCE / 10 * early(spread)
    if steady and abs(mass - 1) > _MASS_TOLERANCE:
        raise ModelError(
            f"density={density} solves the Fokker-Planck equation, but does not start as a unit "
            f"mass at {', '.join(map(str, model.starts))}: as t -> 0 its height there is "
            f"{float(mass):.6g} times what it should be. Correct its normalisation or its start."
        )
