"""What templates/plane.py.j2 fills in, for a model with two coordinates."""

from typing import Any

import sympy as sp

from fpgen.codegen.flux_form import log_slope
from fpgen.codegen.near_ends import NearEnds
from fpgen.codegen.printer import Listing
from fpgen.codegen.scope import ArrayFunction, Scope
from fpgen.symbolic.calculus import switches
from fpgen.symbolic.derivation import Derivation
from fpgen.symbolic.frame import Frame, UnsupportedNoise
from fpgen.symbolic.names import TIME
from fpgen.symbolic.noise_checks import possible_jump


def plane_context(derivation: Derivation, scope: Scope) -> dict[str, Any]:
    """`obstacle` is None, or says why the plane's solver cannot take the noise."""
    model = derivation.target
    kinks = switches(sp.Tuple(*model.drift, *model.noise))

    def switches_in(*wanted: sp.Symbol) -> ArrayFunction:
        found = [kink for kink in kinks if kink.free_symbols & {*model.states} == {*wanted}]
        return scope.array_function([*wanted, TIME], found)

    context = {
        "first_switches": switches_in(model.states[0]),
        "second_switches": switches_in(model.states[1]),
        "oblique_switches": switches_in(*model.states),
    }
    try:
        frame = derivation.frames_of(model)[-1]
    except UnsupportedNoise as reason:
        advice = (
            "Each coordinate needs noise that is a function of that coordinate alone, with a "
            "constant correlation."
        )
        return {**context, "obstacle": f"{reason}. {advice}"}
    if jump := possible_jump(model):
        advice = (
            "With two coordinates it must be continuous. Smooth it with tanh, or write a kink "
            "with Abs, Max or Min."
        )
        return {**context, "obstacle": f"{jump}. {advice}"}
    return {
        **context,
        "obstacle": None,
        "correlation": scope.array_function([], [frame.correlation[0, 1]]),
        "coefficients": _coefficients(frame, scope),
    }


def _coefficients(frame: Frame, scope: Scope) -> Listing:
    declaration = frame.model
    variables = scope.variables(declaration.states, "state")
    fetches: dict[sp.Symbol, str] = {}
    rewrites = []
    for k, (x, ends) in enumerate(zip(variables, declaration.domain, strict=True)):
        below, above = sp.symbols(f"below{k + 1} above{k + 1}", real=True)
        index = "n + i" if k else "i"
        fetches |= {x: f"points[{index}]", below: f"to_lo[{index}]", above: f"to_hi[{index}]"}
        lo, hi = map(scope.renamed, ends)
        rewrites.append(NearEnds(x, lo, hi, below, above))
    first, second = rewrites
    drifts = [scope.renamed(drift) for drift in declaration.drift]
    noises = [scope.renamed(coordinate.noise) for coordinate in frame.coordinates]
    return scope.listing(
        [
            # Each drift is made precise at its own walls last, where that matters most.
            first(_precise_factors(drifts[0], variables[0], second)),
            second(_precise_factors(drifts[1], variables[1], first)),
            first(noises[0]),
            second(noises[1]),
            log_slope(noises[0], variables[0], first),
            log_slope(noises[1], variables[1], second),
        ],
        fetches,
    )


def _precise_factors(node: sp.Expr, own: sp.Symbol, other: NearEnds) -> sp.Expr:
    """Rewrite the parts of a drift that hold only the other coordinate."""
    if not node.has(own):
        return other(node)
    if node.is_Add or node.is_Mul:
        return node.func(*(_precise_factors(part, own, other) for part in node.args))
    return node
