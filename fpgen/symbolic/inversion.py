"""A monotone formula as a chain of elementary steps, each with a known inverse."""

from dataclasses import dataclass

import sympy as sp

from fpgen.symbolic.arithmetic import power, substitute
from fpgen.symbolic.calculus import differentiate, linear_parts
from fpgen.symbolic.tidy import factor, multiply_out, tidy

_INVERSE_PAIRS = [
    (sp.exp, sp.log),
    (sp.sin, sp.asin),
    (sp.cos, sp.acos),
    (sp.tan, sp.atan),
    (sp.sinh, sp.asinh),
    (sp.cosh, sp.acosh),
    (sp.tanh, sp.atanh),
    (sp.erf, sp.erfinv),
    (sp.erfc, sp.erfcinv),
]
_INVERSES = dict(_INVERSE_PAIRS) | {g: f for f, g in _INVERSE_PAIRS}
# A function of the result that is positive wherever each inverse function is defined.
_POSITIVE_ON_RANGE = {sp.asin: sp.cos, sp.atan: sp.cos, sp.acos: sp.sin, sp.acosh: sp.sinh}
# Where each function stops being real, or turns, or passes to another branch of its inverse.
_BRANCH_ENDS = {
    **dict.fromkeys((sp.log, sp.cosh), (0,)),
    **dict.fromkeys((sp.asin, sp.acos, sp.atanh, sp.erfinv), (-1, 1)),
    sp.acosh: (1,),
    sp.erfcinv: (0, 2),
    sp.sin: (-sp.pi / 2, sp.pi / 2, 3 * sp.pi / 2),
    sp.cos: (-sp.pi, 0, sp.pi),
    sp.tan: (-sp.pi / 2, sp.pi / 2),
}


class NoInverse(Exception):
    pass


@dataclass(frozen=True)
class Step:
    """A map of one variable. One of `inverses`, all in that same variable, undoes it.

    `positive` is an expression in the result that is known to be positive. `rate` is a constant
    whose sign says whether the map rises. While none of `guards` changes sign, in the domain or
    with the parameters, the map is real and monotone and the same inverse undoes it.
    """

    forward: sp.Expr
    inverses: tuple[sp.Expr, ...]
    positive: sp.Expr = sp.S.One
    rate: sp.Expr = sp.S.One
    guards: tuple[sp.Expr, ...] = ()


def steps_of(expression: sp.Expr, x: sp.Symbol) -> list[Step]:
    """The steps that build `expression` from x, innermost first."""
    if expression == x:
        return []
    if line := linear_parts(expression, x):
        if line[0] == 0:
            raise NoInverse
        return [Step(expression, ((x - line[1]) / line[0],), rate=line[0])]
    if expression.is_Add or expression.is_Mul:
        constant, rest = expression.as_independent(x, as_Add=expression.is_Add)
        if rest != expression:
            return steps_of(rest, x) + steps_of(expression.func(constant, x), x)
    if (merged := _merge_logarithms(expression)) != expression:
        return steps_of(merged, x)
    inner = _shared_part(expression, x)
    if inner != x:
        hole = sp.Dummy(real=True)
        outer = expression.xreplace({inner: hole}).xreplace({hole: x})
        return steps_of(inner, x) + steps_of(outer, x)
    return [_single_step(expression, x)]


def _merge_logarithms(expression: sp.Expr) -> sp.Expr:
    """log a − log b as log(a/b)."""
    terms = [term.as_coeff_Mul() for term in sp.Add.make_args(expression)]
    weight = abs(terms[0][0])
    if len(terms) > 1 and all(abs(c) == weight and isinstance(f, sp.log) for c, f in terms):
        return weight * sp.log(sp.Mul(*(f.args[0] ** (c / weight) for c, f in terms)))
    return expression


def _shared_part(expression: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """The largest proper part through which alone the expression depends on x."""
    hole = sp.Dummy(real=True)
    for part in list(sp.preorder_traversal(expression))[1:]:
        if (
            isinstance(part, sp.Expr)
            and part.has(x)
            and not expression.xreplace({part: hole}).has(x)
        ):
            return part
    return x


def _single_step(node: sp.Expr, x: sp.Symbol) -> Step:
    if node.func in _INVERSES and node.args == (x,):
        inverse = _INVERSES[node.func](x)
        positive = _POSITIVE_ON_RANGE[node.func](x) if node.func in _POSITIVE_ON_RANGE else sp.S.One
        others = {sp.sin: (sp.pi - inverse,), sp.cos: (-inverse,), sp.cosh: (-inverse,)}
        guards = tuple(x - end for end in _BRANCH_ENDS.get(node.func, ()))
        return Step(node, (inverse, *others.get(node.func, ())), positive, guards=guards)
    if node.is_Pow and node.base == x and not node.exp.has(x):
        root = power(x, 1 / node.exp)
        roots = root, -root, sp.sign(x) * power(abs(x), 1 / node.exp)
        return Step(node, roots, rate=node.exp, guards=(x,))
    if node.is_Pow and node.exp == x and not node.base.has(x):
        return Step(node, (sp.log(x) / sp.log(node.base),), rate=node.base - 1, guards=(node.base,))
    guards = sp.denom(factor(node)), differentiate(node, x)
    return Step(node, _roots(node, x), guards=guards)


def _roots(node: sp.Expr, x: sp.Symbol) -> tuple[sp.Expr, ...]:
    """The inverses of a ratio of polynomials of at most the second degree."""
    y = sp.Dummy(real=True)
    top, bottom = sp.fraction(factor(node))
    terms = multiply_out(top - y * bottom, (x,))
    if terms is None or not (equation := sp.Add(*terms)).is_polynomial(x):
        raise NoInverse
    constant = substitute(equation, {x: sp.S.Zero})
    line = linear_parts(differentiate(equation, x), x)
    if line is None:
        raise NoInverse
    bend, slope = line
    if bend == 0:
        roots = [-constant / slope]
    else:
        roots = [
            (side * sp.sqrt(slope**2 - 2 * bend * constant) - slope) / bend for side in (1, -1)
        ]
    return tuple(tidy(root.xreplace({y: x}), x) for root in roots)
