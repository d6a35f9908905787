"""The part of a module that serves the paper's method: the proposal and the ratio PDE."""

from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from fpgen.codegen.nodes import Inversion, Quadrature, ScaledBesselI
from fpgen.codegen.printer import numba_can_compile
from fpgen.codegen.scope import PARAMETERS, ArrayFunction, Scope
from fpgen.codegen.weights import with_relative_weights
from fpgen.symbolic.arithmetic import substitute
from fpgen.symbolic.names import TIME, sorted_symbols
from fpgen.symbolic.recipe import Recipe, entries, symmetric_places


def proposal_context(recipe: Recipe, scope: Scope) -> dict[str, Any]:
    """What templates/proposal.py.j2 and templates/ratio.py.j2 fill in."""
    context = {"has_proposal": recipe.has_density, "starts_at_zero": recipe.starts_at_zero}
    if not recipe.has_density:
        return context
    x, y, start = map(entries, (recipe.target_state, recipe.state, recipe.start))
    scope.alias(recipe.start_time, sp.Symbol("t0", real=True))
    scope.variables(y, "state")
    scope.variables(start, "start")
    numerical = NumericalParts(recipe, scope)

    def function(arguments: list[sp.Symbol], *results: Any) -> ArrayFunction:
        formulas = [formula for result in results for formula in entries(result)]
        return scope.array_function(arguments, map(numerical.lowered, formulas))

    def listed(symmetric: Any) -> Any:
        return tuple(symmetric[at] for at in symmetric_places(len(y))) if y[1:] else symmetric

    since = [*start, TIME, recipe.start_time]
    coefficients = recipe.reaction, recipe.advection, listed(recipe.diffusion)
    parts = (
        {"ratio_coefficients": function([*y, *since], *coefficients)}
        if len(y) > 1
        else _ratio_kernel(list(map(numerical.lowered, coefficients)), [*y, *since], scope)
    )
    parts |= {
        "proposal_domain": function([], *recipe.domain),
        "to_proposal": function([*x, TIME], recipe.forward, recipe.slope),
        "from_proposal": function([*y, TIME], recipe.inverse),
        "proposal_log_density": function([*y, *since], recipe.log_density),
    }
    if (form := recipe.gaussian) is not None:
        scope.variables(entries(form.variable), "normal")
        parts["normal_moments"] = function(since, form.mean, listed(form.variance))
        parts["from_normal"] = function([*entries(form.variable), TIME], form.inverse)
    return {**context, "normal_moments": None, **parts, "helpers": numerical.helpers}


def _ratio_kernel(
    coefficients: list[sp.Expr], arguments: list[sp.Symbol], scope: Scope
) -> dict[str, Any]:
    """On the line the coefficients are compiled, and numpy supplies what numba cannot compute."""
    point, start = map(scope.renamed, arguments[:2])
    calls = _outermost_uncompilable(sp.Tuple(*coefficients))
    slots = {call: scope.fresh("given") for call in calls}
    fetches = {
        slot: f"supplied[{f'{k} * n + ' if k else ''}i]" for k, slot in enumerate(slots.values())
    }
    return {
        "supplied_values": scope.array_function(arguments, calls),
        "supplied_depend_on_time": any(call.has(TIME) for call in calls),
        "start": start.name,
        "ratio_coefficients": scope.listing(
            [scope.renamed(substitute(c, slots)) for c in coefficients],
            {point: "points[i]", **fetches},
        ),
    }


class NumericalParts:
    """Turns what has no closed form into calls on small generated functions, its `helpers`."""

    def __init__(self, recipe: Recipe, scope: Scope) -> None:
        self._scope, self._parameters = scope, set(recipe.parameters)
        self._inverses = {inverse.name: inverse for inverse in recipe.implicit}
        self._names: dict[tuple[sp.Expr, sp.Symbol], sp.Symbol] = {}
        self._done: dict[sp.Basic, sp.Basic] = {}
        self.helpers: dict[str, ArrayFunction] = {}

    def lowered(self, formula: sp.Expr) -> sp.Expr:
        return with_relative_weights(_with_scaled_bessels(self._lowered(formula)))

    def _lowered(self, node: sp.Basic) -> sp.Basic:
        """Once for each node: every piece of a table calls the same inverse, and sympy rebuilds
        that inverse's whole integrand to list its symbols."""
        if node not in self._done:
            self._done[node] = self._lower(node)
        return self._done[node]

    def _lower(self, node: sp.Basic) -> sp.Basic:
        if not node.has(sp.Integral, AppliedUndef):
            return node
        if isinstance(node, sp.Integral):
            *inner, (dummy, lower, upper) = node.limits
            integrand = sp.Integral(node.function, *inner) if inner else node.function
            name, others = self._helper("integrand", integrand, dummy)
            return Quadrature(name, self._lowered(lower), self._lowered(upper), *others, PARAMETERS)
        if isinstance(node, AppliedUndef):
            inverse = self._inverses[node.name]
            name, others = self._helper("coordinate", inverse.forward, inverse.state)
            value, *when = map(self._lowered, node.args)
            others = [when[0] if when and symbol == TIME else symbol for symbol in others]
            return Inversion(name, value, inverse.anchor, *inverse.domain, *others, PARAMETERS)
        return node.func(*map(self._lowered, node.args))

    def _helper(
        self, role: str, formula: sp.Expr, variable: sp.Symbol
    ) -> tuple[sp.Symbol, list[sp.Symbol]]:
        """The name of a function of `variable`, and the symbols that it takes after that."""
        others = [s for s in sorted_symbols([formula]) if s not in {variable, *self._parameters}]
        if (formula, variable) not in self._names:
            self._scope.variable(variable, "variable")
            function = self._scope.array_function([variable, *others], [self.lowered(formula)])
            name = self._names[formula, variable] = self._scope.fresh(role)
            self.helpers[name.name] = function
        return self._names[formula, variable], others


def _outermost_uncompilable(node: sp.Basic) -> list[sp.Expr]:
    if isinstance(node, sp.Function) and not numba_can_compile(node):
        return [node]
    return list(dict.fromkeys(call for part in node.args for call in _outermost_uncompilable(part)))


def _with_scaled_bessels(formula: sp.Expr) -> sp.Expr:
    """Take the exponential out of each besseli: at short times it overflows, but then cancels."""
    if not formula.has(sp.besseli):
        return formula
    growths = {call.args[1]: sp.Dummy(positive=True) for call in formula.atoms(sp.besseli)}

    def scaled(node: sp.Basic) -> sp.Basic:
        if not node.has(sp.besseli):
            return node
        if isinstance(node, sp.besseli):
            return ScaledBesselI(*node.args) * growths[node.args[1]]
        if isinstance(node, sp.log):
            inner = node.args[0].args[0] if isinstance(node.args[0], sp.Abs) else node.args[0]
            rest, growth = scaled(inner).as_independent(*growths.values(), as_Add=False)
            return sp.log(sp.Abs(rest, evaluate=False)) + sp.expand_log(sp.log(growth))
        rebuilt = node.func(*map(scaled, node.args))
        for growth in growths.values():
            if rebuilt.is_Add and not any((term / growth).has(growth) for term in rebuilt.args):
                return growth * sp.Add(*(term / growth for term in rebuilt.args))
        return rebuilt

    sizes = {growth: sp.Abs(z, evaluate=False) for z, growth in growths.items()}
    swaps = {sp.log(growth): size for growth, size in sizes.items()}
    return substitute(scaled(formula), swaps | {g: sp.exp(size) for g, size in sizes.items()})
