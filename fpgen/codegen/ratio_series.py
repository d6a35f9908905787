"""The coefficients that the short-step series expands: the ratio PDE's, at a score of zero.

The score of the series' proposal is the same for every model, so the runtime adds it.
"""

import functools
import itertools
from typing import Any

import sympy as sp

from fpgen.codegen.scope import Scope
from fpgen.codegen.weights import with_relative_weights
from fpgen.symbolic.arithmetic import substitute
from fpgen.symbolic.calculus import differentiate
from fpgen.symbolic.declaration import Declaration, Interval
from fpgen.symbolic.names import TIME
from fpgen.symbolic.theorem import ratio_coefficients

_MOST_SPREAD_TERMS = 32
"""A product of sums is multiplied out only if it has no more terms than this."""


def series_context(model: Declaration, scope: Scope) -> dict[str, Any]:
    """What templates/ratio_series.py.j2 fills in. Walls that move have no series."""
    if model.walls_move:
        return {"ratio_series": None}
    x, covariance = model.states, model.covariance
    indices = range(len(x))
    places, generic_drift, generic_covariance, generic_advection = _generic_advection(len(x))
    meanings = dict(zip(generic_drift, model.drift, strict=True))
    for i, j in itertools.product(indices, repeat=2):
        meanings[generic_covariance[i, j].diff(places[j])] = differentiate(covariance[i, j], x[j])

    # From the states to the coordinates u, with the formulas still in terms of the states.
    stretches = [_stretch(state, ends) for state, ends in zip(x, model.domain, strict=True)]
    diffusion = sp.Matrix(
        len(x), len(x), lambda i, j: _over(covariance[i, j], 2 * stretches[i] * stretches[j])
    )
    bends = [sp.Add.make_args(sp.expand(differentiate(stretches[j], x[j]))) for j in indices]
    advection = [
        _over(generic_advection[i].xreplace(meanings), stretches[i])
        - sum(bend * diffusion[i, j] for j in indices for bend in bends[j])
        for i in indices
    ]

    u, changes = zip(*map(_coordinate, x, model.domain), strict=True)
    for symbol in u:
        scope.variable(symbol, "coordinate")
    in_u = {old: new for change in changes for old, new in change.items()}
    formulas = map(with_relative_weights, (*advection, *diffusion))
    results = [_gathered(substitute(formula, in_u)) for formula in formulas]
    return {"ratio_series": scope.array_function([*u, TIME], results)}


@functools.cache
def _generic_advection(dimension: int) -> tuple[Any, list[Any], sp.ImmutableMatrix, list[sp.Expr]]:
    """Places, an unknown drift and covariance, and the f of p_t = ∇·(A∇p + f p) in them.

    Against a flat reference the ratio PDE is the equation of the density itself. Its diffusion is
    A, and its advection is f + ∇·A.
    """
    places, indices = sp.symbols(f"u:{dimension}", real=True), range(dimension)
    drift = [sp.Function(f"b_{i}")(*places) for i in indices]
    covariance = sp.ImmutableMatrix(
        dimension, dimension, lambda i, j: sp.Function(f"C_{min(i, j)}_{max(i, j)}")(*places)
    )
    zeros = [sp.S.Zero] * dimension
    _, advection, diffusion = ratio_coefficients(
        drift, zeros, covariance, zeros, lambda f, i: f.diff(places[i]), places
    )
    flux = [
        sp.expand(advection[i] - sum(diffusion[i, j].diff(places[j]) for j in indices))
        for i in indices
    ]
    return places, drift, covariance, flux


def _stretch(x: sp.Symbol, ends: Interval) -> sp.Expr:
    """dx/du."""
    lo, hi = ends
    if lo != -sp.oo and hi != sp.oo:
        return (x - lo) * (hi - x) / (hi - lo)
    return x - lo if lo != -sp.oo else hi - x if hi != sp.oo else sp.S.One


def _coordinate(x: sp.Symbol, ends: Interval) -> tuple[sp.Symbol, dict[sp.Expr, sp.Expr]]:
    """u, and the state in terms of it, as fpgen.runtime.ratio.series.model takes them."""
    lo, hi = ends
    if lo == -sp.oo and hi == sp.oo:
        return x, {}
    is_bounded = lo != -sp.oo and hi != sp.oo
    u = sp.Dummy(f"{'logit' if is_bounded else 'log'}_{x.name}", real=True)
    if is_bounded:
        return u, {hi - x: (hi - lo) / (1 + sp.exp(u)), x: lo + (hi - lo) / (1 + sp.exp(-u))}
    return u, {x: lo + sp.exp(u) if hi == sp.oo else hi - sp.exp(-u)}


def _over(total: sp.Expr, divisor: sp.Expr) -> sp.Expr:
    """Term by term, so that common factors cancel."""
    return sp.Add(*(term / divisor for term in sp.Add.make_args(total)))


def _gathered(formula: sp.Expr) -> sp.Expr:
    """With products of exponentials joined, since each product of two series costs as much."""
    terms = []
    for term in sp.Add.make_args(formula):
        factors = sp.Mul.make_args(term)
        is_spread = any(isinstance(factor, sp.exp) for factor in factors) and (
            sp.prod(len(sp.Add.make_args(factor)) for factor in factors) <= _MOST_SPREAD_TERMS
        )
        parts = itertools.product(*map(sp.Add.make_args, factors)) if is_spread else [factors]
        terms += [sp.Mul(*part) for part in parts]
    groups: dict[sp.Expr, sp.Expr] = {}
    for term in terms:
        powers, others = sp.sift(
            sp.Mul.make_args(term), lambda f: isinstance(f, sp.exp), binary=True
        )
        joined = sp.exp(sp.Add(*(power.args[0] for power in powers)))
        groups[joined] = groups.get(joined, sp.S.Zero) + sp.Mul(*others)
    return sp.Add(*(factor * joined for joined, factor in groups.items()))
