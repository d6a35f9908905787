"""The target's coefficients in the conservation form that the default solver marches."""

import functools
from collections.abc import Callable
from typing import Any

import sympy as sp

from fpgen.codegen.near_ends import NearEnds
from fpgen.codegen.scope import Scope
from fpgen.codegen.weights import with_relative_weights
from fpgen.symbolic.calculus import differentiate
from fpgen.symbolic.declaration import Declaration
from fpgen.symbolic.frame import amplitude
from fpgen.symbolic.theorem import ratio_coefficients

DRIFT, NOISE, BELOW, ABOVE = sp.symbols("drift noise below above", real=True)
_NOISE_GROWTH = sp.Symbol("noise_growth", real=True)


def flux_form_context(model: Declaration, scope: Scope) -> dict[str, Any]:
    """What templates/flux_form.py.j2 fills in, for a model with one coordinate."""
    formulas = *model.states, *model.drift, amplitude(model, 0), *model.domain[0]
    x, *others = map(scope.renamed, formulas)
    drift, noise, slope = flux_formulas(x, *others)
    fetches = {x: "points[i]", BELOW: "to_lo[i]", ABOVE: "to_hi[i]"}
    named = {DRIFT: drift, NOISE: noise}
    return {"flux_form": scope.listing([DRIFT, NOISE, slope], fetches, named=named)}


@functools.cache
def slope_formula() -> sp.Expr:
    """The slope in p_t = ∂x(D·(p_x − slope·p)), from the drift, the noise and ∂x log(noise).

    Against a flat reference the ratio PDE is the equation of the density itself. Its p_xx has the
    factor D, and its p_x the factor D′ − D·slope.
    """
    x = sp.Symbol("x", real=True)
    drift, noise = sp.Function("b")(x), sp.Function("sigma")(x)
    _, (advection,), (diffusion,) = ratio_coefficients(
        [drift],
        [sp.S.Zero],
        sp.ImmutableMatrix([noise**2]),
        [sp.S.Zero],
        lambda f, _: f.diff(x),
        [x],
    )
    slope = (diffusion.diff(x) - advection) / diffusion
    slope = slope.xreplace({noise.diff(x): noise * _NOISE_GROWTH})
    return sp.expand(slope.xreplace({drift: DRIFT, noise: NOISE}))


def flux_formulas(
    state: sp.Symbol, drift: sp.Expr, noise: sp.Expr, lo: sp.Expr, hi: sp.Expr
) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """The drift, the noise and the slope. The last refers to the others as DRIFT and NOISE."""
    near_ends = NearEnds(state, lo, hi, BELOW, ABOVE)

    def precise(formula: sp.Expr) -> sp.Expr:
        return near_ends(with_relative_weights(formula))

    slope = slope_formula().xreplace({_NOISE_GROWTH: log_slope(noise, state, precise)})
    return precise(drift), precise(noise), slope.xreplace({DRIFT: 0} if drift == 0 else {})


def log_slope(node: sp.Expr, state: sp.Symbol, precise: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
    """∂x log|node|, factor by factor, so that no product has to be formed."""
    if not node.has(state):
        return sp.S.Zero
    if node.is_Mul:
        return sp.Add(*(log_slope(factor, state, precise) for factor in node.args))
    if node.is_Pow and not node.exp.has(state):
        return node.exp * log_slope(node.base, state, precise)
    if isinstance(node, sp.Abs):
        return log_slope(node.args[0], state, precise)
    if isinstance(node, sp.exp):
        return precise(differentiate(node.args[0], state))
    if isinstance(node, sp.cosh):
        return precise(sp.tanh(node.args[0]) * differentiate(node.args[0], state))
    return precise(differentiate(node, state) / node)
