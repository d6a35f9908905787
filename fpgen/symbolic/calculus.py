"""Derivatives of real expressions, kinked ones included."""

from collections.abc import Iterable, Mapping, Sequence

import sympy as sp
from sympy.core.function import AppliedUndef, ArgumentIndexError

from fpgen.symbolic.arithmetic import power, substitute
from fpgen.symbolic.limits import check_derivative_size
from fpgen.symbolic.tables import StepFunction

# For each implicitly defined function, by name: its partial derivative in each argument.
Partials = Mapping[str, tuple[sp.Lambda, ...]]

_STEPS = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling, StepFunction)


def differentiate(
    expression: sp.Expr, variable: sp.Symbol, partials: Partials | None = None
) -> sp.Expr:
    """The derivative away from kinks and jumps: it never holds a DiracDelta.

    Every subexpression is taken to be real, which sympy's own `diff` will not assume of a root or
    a logarithm. `switches` tells where the result does not hold.
    """
    done: dict[sp.Expr, sp.Expr] = {variable: sp.S.One}

    def slope(node: sp.Expr) -> sp.Expr:
        if node not in done:
            done[node] = rule(node) if node.args else sp.S.Zero
        return done[node]

    def rule(node: sp.Expr) -> sp.Expr:
        args = node.args
        if isinstance(node, _STEPS):
            return sp.S.Zero
        if isinstance(node, sp.Piecewise):
            if all(slope(value) == 0 for value, _ in args):
                return sp.S.Zero
            return sp.Piecewise(*((slope(value), condition) for value, condition in args))
        if isinstance(node, sp.Integral):
            return leibniz(node)
        if not isinstance(node, (sp.Add, sp.Mul, sp.Pow, sp.Function, sp.Max, sp.Min)) or not all(
            isinstance(arg, sp.Expr) for arg in args
        ):
            return _resolve_implicit(node.diff(variable), partials or {})
        moving = [i for i, arg in enumerate(args) if slope(arg) != 0]
        return sp.Add(*(sp.Mul(_partial(node, i, partials or {}), slope(args[i])) for i in moving))

    def leibniz(node: sp.Integral) -> sp.Expr:
        if len(node.limits) != 1 or len(node.limits[0]) != 3:
            return node.diff(variable)
        dummy, lower, upper = node.limits[0]
        inner = sp.S.Zero if dummy == variable else slope(node.function)
        result = sp.Integral(inner, *node.limits) if inner != 0 else sp.S.Zero
        for end, direction in ((upper, 1), (lower, -1)):
            if slope(end) != 0:
                result += direction * substitute(node.function, {dummy: end}) * slope(end)
        return result

    check_derivative_size(expression, variable)
    return slope(expression)


def jacobian(vector: Iterable[sp.Expr], variables: Sequence[sp.Symbol]) -> sp.ImmutableMatrix:
    return sp.ImmutableMatrix([[differentiate(f, x) for x in variables] for f in vector])


def _partial(node: sp.Expr, index: int, partials: Partials) -> sp.Expr:
    """The derivative of one operation in one of its arguments."""
    args = node.args
    others = args[:index] + args[index + 1 :]
    if node.is_Add:
        return sp.S.One
    if node.is_Mul:
        return sp.Mul(*others)
    if node.is_Pow:
        return node * sp.log(node.base) if index else node.exp * power(node.base, node.exp - 1)
    if isinstance(node, sp.Abs):
        return sp.sign(args[0])
    if isinstance(node, (sp.Max, sp.Min)):
        side = 1 if isinstance(node, sp.Max) else -1
        return sp.Mul(*(sp.Heaviside(side * (args[index] - other)) for other in others))
    if isinstance(node, sp.tan):
        return sp.cos(args[0]) ** -2
    if isinstance(node, AppliedUndef) and node.name in partials:
        return partials[node.name][index](*args)
    try:
        return node.fdiff(index + 1)
    except ArgumentIndexError:
        return sp.Function.fdiff(node, index + 1)


def _resolve_implicit(expression: sp.Expr, partials: Partials) -> sp.Expr:
    """Fill in the derivatives of implicit functions that sympy's `diff` left open."""
    swaps = {}
    for node in expression.atoms(sp.Derivative):
        call = node.expr
        if isinstance(call, AppliedUndef) and call.name in partials and len(node.variables) == 1:
            swaps[node] = partials[call.name][call.args.index(node.variables[0])](*call.args)
    return expression.xreplace(swaps)


def linear_parts(expression: sp.Expr, variable: sp.Symbol) -> tuple[sp.Expr, sp.Expr] | None:
    """The slope and the intercept, if the expression is plainly linear in the variable."""
    if not expression.is_polynomial(variable):
        return None
    slope = differentiate(expression, variable)
    return None if slope.has(variable) else (slope, substitute(expression, {variable: sp.S.Zero}))


def switches(expression: sp.Basic) -> list[sp.Expr]:
    """Expressions that change sign wherever `expression` may have a kink or a jump."""
    found = {node.args[0] for node in expression.atoms(sp.Abs, sp.sign, sp.Heaviside)}
    found |= {sp.sin(sp.pi * node.args[0]) for node in expression.atoms(sp.floor, sp.ceiling)}
    found |= {sp.sin(sp.pi * node.args[0] / node.args[1]) for node in expression.atoms(sp.Mod)}
    found |= {relation.lhs - relation.rhs for relation in expression.atoms(sp.Rel)}
    found |= {
        node.args[0] - knot for node in expression.atoms(StepFunction) for knot in node.args[1]
    }
    for node in expression.atoms(sp.Max, sp.Min):
        found |= {a - b for i, a in enumerate(node.args) for b in node.args[:i]}
    unsigned = {-e if e.could_extract_minus_sign() else e for e in found}
    return sorted(unsigned, key=sp.default_sort_key)
