"""What templates/plane.py.j2 fills in, for a model with two coordinates."""

import functools
from typing import Any

import sympy as sp

from fpgen.codegen.near_ends import NearEnds
from fpgen.codegen.printer import Listing
from fpgen.codegen.scope import ArrayFunction, Scope
from fpgen.codegen.weights import with_relative_weights
from fpgen.symbolic.calculus import differentiate, switches
from fpgen.symbolic.declaration import Declaration
from fpgen.symbolic.frame import amplitude
from fpgen.symbolic.names import TIME
from fpgen.symbolic.noise_checks import possible_jump
from fpgen.symbolic.theorem import ratio_coefficients

_PLACE = sp.Dummy("x1", real=True), sp.Dummy("x2", real=True)


def plane_context(model: Declaration, scope: Scope) -> dict[str, Any]:
    """`obstacle` is None, or says why the plane's solver cannot take the noise."""
    kinks = switches(sp.Tuple(*model.drift, *model.noise))

    def switches_in(*wanted: sp.Symbol) -> ArrayFunction:
        found = [kink for kink in kinks if kink.free_symbols & {*model.states} == {*wanted}]
        return scope.array_function([*wanted, TIME], found)

    context = {
        "first_switches": switches_in(model.states[0]),
        "second_switches": switches_in(model.states[1]),
        "oblique_switches": switches_in(*model.states),
    }
    if jump := possible_jump(model):
        advice = (
            "With two coordinates it must be continuous. Smooth it with tanh, or write a kink "
            "with Abs, Max or Min."
        )
        return {**context, "obstacle": f"{jump}. {advice}"}
    return {**context, "obstacle": None, "fokker_planck": _fokker_planck(model, scope)}


@functools.cache
def _divergence_formulas() -> tuple[sp.ImmutableMatrix, sp.ImmutableMatrix, list[sp.Expr]]:
    """A covariance A of unknown functions, and in terms of it the D and ∇·D of the density's PDE.

    Against a flat reference the ratio PDE is the equation of the density itself. In the form
    p_t = −∇·((b − ∇·D) p − D∇p), its ∇∇p has the factor D, and its ∇p the factor 2∇·D − b.
    """
    drift, flat = [sp.Function(f"b{k}")(*_PLACE) for k in range(2)], [sp.S.Zero] * 2
    covariance = sp.ImmutableMatrix(2, 2, lambda i, j: sp.Function(f"a{i + j}")(*_PLACE))
    _, advection, diffusion = ratio_coefficients(
        drift, flat, covariance, flat, lambda f, k: f.diff(_PLACE[k]), _PLACE
    )
    return covariance, diffusion, [sp.expand((advection[k] + drift[k]) / 2) for k in range(2)]


def _fokker_planck(model: Declaration, scope: Scope) -> Listing:
    variables = scope.variables(model.states, "state")
    fetches: dict[sp.Symbol, str] = {}
    rewrites = []
    for k, (x, ends) in enumerate(zip(variables, model.domain, strict=True)):
        below, above = sp.symbols(f"below{k + 1} above{k + 1}", real=True)
        index = "n + i" if k else "i"
        fetches |= {x: f"points[{index}]", below: f"to_lo[{index}]", above: f"to_hi[{index}]"}
        lo, hi = map(scope.renamed, ends)
        rewrites.append(NearEnds(x, lo, hi, below, above))

    def precise(formula: sp.Expr, k: int) -> sp.Expr:
        """Coordinate k's own walls come last, since precision matters most there."""
        formula = with_relative_weights(formula)
        return rewrites[k](_precise_factors(formula, variables[k], rewrites[1 - k]))

    unknown, diffusion, divergence = _divergence_formulas()
    entries = amplitude(model, 0) ** 2, model.covariance[0, 1], amplitude(model, 1) ** 2
    known = {}
    for name, entry in zip((unknown[0], unknown[1], unknown[3]), entries, strict=True):
        known[name] = scope.renamed(entry)
        for place, x in zip(_PLACE, variables, strict=True):
            known[name.diff(place)] = differentiate(known[name], x)
    rows = [
        *((scope.renamed(model.drift[k]), k) for k in range(2)),
        *((diffusion[k, k], k) for k in range(2)),
        (diffusion[0, 1], 0),
        *((divergence[k], k) for k in range(2)),
        *((diffusion[k, k].diff(_PLACE[k]), k) for k in range(2)),
    ]
    return scope.listing([precise(row.xreplace(known), k) for row, k in rows], fetches)


def _precise_factors(node: sp.Expr, own: sp.Symbol, other: NearEnds) -> sp.Expr:
    """Rewrite the parts of a formula that hold only the other coordinate."""
    if not node.has(own):
        return other(node)
    if node.is_Add or node.is_Mul:
        return node.func(*(_precise_factors(part, own, other) for part in node.args))
    return node
