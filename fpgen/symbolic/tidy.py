"""Short forms of expressions, by a few rewrites whose cost is known before they start.

`sympy.simplify` is not used: it can run for hours, and stopping it by a clock would make the
result depend on the machine.
"""

import functools
import itertools
import math
from collections import defaultdict

import sympy as sp

from fpgen.symbolic.arithmetic import power
from fpgen.symbolic.limits import size
from fpgen.symbolic.tables import StepFunction

# Within these sizes one rewrite takes well under a second. A larger formula is left as it is,
# which makes it longer to read and changes no value.
_MAX_TIDY_NODES = 400
_MAX_TERMS = 120
_MAX_FACTOR_DEGREE = 12
_MAX_FACTOR_GENERATORS = 7

# Each sine with its cosine, its tangent, and the sign in sin² = ±(1 − cos²).
_PYTHAGORAS = {sp.sin: (sp.cos, sp.tan, 1), sp.sinh: (sp.cosh, sp.tanh, -1)}
# 1 ± f², for each function f.
_SQUARES = {
    sp.sin: (-1, lambda u: sp.cos(u) ** 2),
    sp.cos: (-1, lambda u: sp.sin(u) ** 2),
    sp.tan: (1, lambda u: sp.cos(u) ** -2),
    sp.sinh: (1, lambda u: sp.cosh(u) ** 2),
    sp.cosh: (-1, lambda u: -(sp.sinh(u) ** 2)),
}


@functools.lru_cache(maxsize=2048)
def tidy(expression: sp.Expr, *variables: sp.Symbol) -> sp.Expr:
    """The shortest of a few equal forms, with the terms in `variables` gathered.

    The forms are equal wherever every power in the expression has a real value.
    """
    if not expression.args or size(expression) > _MAX_TIDY_NODES:
        return expression
    if isinstance(expression, sp.Piecewise):
        return sp.Piecewise(*((tidy(value, *variables), when) for value, when in expression.args))
    expression = _tidy_inside(expression, variables)
    terms = sp.Add.make_args(expression)
    forms = [_gather(_distribute(expression), variables), sp.Add(*map(_merge_powers, terms))]
    if (expanded := multiply_out(expression, variables)) is not None:
        forms.append(_gather(expanded, variables))
        if (reduced := multiply_out(_reduce_sines(sp.Add(*expanded)), variables)) != expanded:
            forms.append(_gather(reduced or expanded, variables))
    if len(terms) > 1:
        forms.append(sp.Add(*(shortest(term, factor(term)) for term in terms)))
    best = shortest(*map(_with_tangents, forms))
    factored = _with_tangents(factor(best))
    # In a tie, x·(1 − x) reads better than x − x², but a sum better than one long fraction.
    tied = (factored, best) if factored.is_polynomial(*variables) else (best, factored)
    return shortest(*tied, _fold_squares(best), _by_branch(best, variables))


def shortest(*forms: sp.Expr) -> sp.Expr:
    """The form that is shortest to read; the first of them in a tie."""
    return min(forms, key=_length)


def factor(expression: sp.Expr) -> sp.Expr:
    """A small rational function in factors. Anything larger comes back as it is."""
    if not expression.has(sp.Add):
        return expression
    generators = sorted(_generators(expression), key=sp.default_sort_key)
    if (
        len(generators) > _MAX_FACTOR_GENERATORS
        or sum(_degrees(expression)) > _MAX_FACTOR_DEGREE
        or _term_count(expression, signed=False) > _MAX_TERMS
    ):
        return expression
    # Hidden behind symbols, x^0.35 cannot be taken for a polynomial of degree 7 in x^0.05.
    masks = {g: sp.Symbol(f"g{i}") for i, g in enumerate(generators)}
    factored = sp.factor(expression.xreplace(masks))
    return _absorb_sign(factored.xreplace({mask: g for g, mask in masks.items()}))


def is_plainly_zero(expression: sp.Expr) -> bool:
    """A bounded proof that an expression vanishes. False means only that none was found."""
    if expression == 0 or size(expression) > 10 * _MAX_TIDY_NODES:
        return bool(expression == 0)
    terms = multiply_out(expression, tuple(expression.free_symbols))
    return terms is not None and factor(sp.Add(*terms)) == 0


def multiply_out(expression: sp.Expr, variables: tuple[sp.Symbol, ...]) -> list[sp.Expr] | None:
    """The terms once sums in `variables` are multiplied out, or None if there are too many."""
    if _term_count(expression, signed=True) > _MAX_TERMS:
        return None

    def terms(node: sp.Expr) -> list[sp.Expr]:
        if not node.has(*variables):
            return [node]
        if node.is_Add:
            return [term for arg in node.args for term in terms(arg)]
        if node.is_Mul:
            parts = list(node.args)
        elif node.is_Pow and node.base.is_Add and node.exp.is_Integer and node.exp > 0:
            parts = [node.base] * int(node.exp)
        else:
            return [node]
        product = [sp.S.One]
        for part in parts:
            more = terms(part)
            product = list(sp.Add.make_args(sp.Add(*(a * b for a in product for b in more))))
        return product

    return list(sp.Add.make_args(sp.Add(*map(_merge_powers, terms(expression)))))


def _length(node: sp.Basic) -> int:
    """About the number of names, numbers and signs that the printed form has."""
    if node.is_Rational:
        return (abs(node.p) != 1) + (node.q != 1) + (node.p < 0)
    if node.is_Pow and node.exp.is_Rational:
        return _length(node.base) + (node.exp != -1) + 2 * (node.exp.q != 1)
    if node.is_Mul:
        return sum(map(_length, node.args))
    if node.is_Add:
        signs = sum(not arg.could_extract_minus_sign() for arg in node.args)
        ones = sum(arg in (1, -1) or (arg.is_Pow and arg.exp == -1) for arg in node.args)
        return sum(map(_length, node.args)) + ones + max(signs - 1, 0)
    return 1 + sum(map(_length, node.args[:1] if isinstance(node, StepFunction) else node.args))


def _tidy_inside(node: sp.Expr, variables: tuple[sp.Symbol, ...]) -> sp.Expr:
    """Tidy the arguments of functions, and the bases of roots and of denominators."""
    if node.is_Add or node.is_Mul:
        return node.func(*(_tidy_inside(arg, variables) for arg in node.args))
    if node.is_Pow:
        base, exponent = tidy(node.base, *variables), node.exp
        if (base.is_Pow and base.base.is_positive) or isinstance(base, sp.exp):
            base, exponent = base.base, base.exp * exponent
        return power(base, shortest(exponent, factor(exponent)))
    if isinstance(node, sp.Piecewise):
        return tidy(node, *variables)
    if isinstance(node, sp.Function) and len(node.args) == 1 and not node.is_number:
        return node.func(tidy(node.args[0], *variables))
    return node


def _distribute(expression: sp.Expr) -> list[sp.Expr]:
    """The terms, with one level of brackets opened wherever a product has a single sum."""
    terms: list[sp.Expr] = []
    for term in sp.Add.make_args(expression):
        sums = [arg for arg in sp.Mul.make_args(term) if arg.is_Add]
        opened = [term / sums[0] * arg for arg in sums[0].args] if len(sums) == 1 else [term]
        terms += map(_merge_powers, opened)
    return terms


def _gather(terms: list[sp.Expr], variables: tuple[sp.Symbol, ...]) -> sp.Expr:
    groups = defaultdict(list)
    for term in terms:
        constant, varying = term.as_independent(*variables, as_Add=False)
        groups[varying].append(constant)
    sums = {varying: sp.Add(*constants) for varying, constants in groups.items()}
    return sp.Add(*(_short_constant(total) * varying for varying, total in sums.items()))


def _short_constant(total: sp.Expr) -> sp.Expr:
    return shortest(factor(total), sp.Add(*_distribute(total)), total)


def _by_branch(expression: sp.Expr, variables: tuple[sp.Symbol, ...]) -> sp.Expr:
    """One Piecewise in place of several that have the same conditions."""
    choices = expression.atoms(sp.Piecewise)
    conditions = {tuple(when for _, when in choice.args) for choice in choices}
    if len(choices) < 2 or len(conditions) > 1:
        return expression
    branches = [
        (expression.xreplace({choice: choice.args[k].expr for choice in choices}), when)
        for k, when in enumerate(conditions.pop())
    ]
    if any(value.has(sp.Piecewise) for value, _ in branches):
        return expression
    return sp.Piecewise(*((tidy(value, *variables), when) for value, when in branches))


def _merge_powers(term: sp.Expr) -> sp.Expr:
    """x^a / x as x^(a − 1), which sympy leaves apart."""
    exponents = defaultdict(list)
    for part in sp.Mul.make_args(term):
        base, exponent = (part, sp.S.One) if part.is_Number else part.as_base_exp()
        exponents[base].append(exponent)
    if all(len(found) == 1 for found in exponents.values()):
        return term
    totals = {base: sp.Add(*found) for base, found in exponents.items()}
    return sp.Mul(*(power(base, shortest(e, factor(e))) for base, e in totals.items()))


def _reduce_sines(expression: sp.Expr) -> sp.Expr:
    swaps = {}
    for node in expression.atoms(sp.Pow):
        if node.base.func in _PYTHAGORAS and node.exp.is_Integer and node.exp > 1:
            cosine, _, sign = _PYTHAGORAS[node.base.func]
            square = sign * (1 - cosine(*node.base.args) ** 2)
            swaps[node] = square ** (node.exp // 2) * node.base ** (node.exp % 2)
    return expression.xreplace(swaps)


def _fold_squares(expression: sp.Expr) -> sp.Expr:
    """1 − cos² as sin², and its relatives, wherever one is a factor."""
    squares = {}
    for call in expression.atoms(*_SQUARES):
        sign, square = _SQUARES[call.func]
        squares[1 + sign * call**2] = square(*call.args)
        squares[-1 - sign * call**2] = -square(*call.args)
    if not squares:
        return expression

    def fold(product: sp.Expr) -> sp.Expr:
        sums = [part for part in product.args if part.as_base_exp()[0].is_Add]
        for pair in itertools.combinations(sums, 2):
            (first, exponent), (second, other) = (part.as_base_exp() for part in pair)
            if exponent == other and len(first.args) == len(second.args) == 2:
                joined = sp.Add(*(a * b for a in first.args for b in second.args))
                if joined in squares:
                    return product / sp.Mul(*pair) * squares[joined] ** exponent
        return product

    apart = sp.factor_terms(expression)
    folded = apart.xreplace(squares).replace(lambda node: node.is_Mul, fold)
    return expression if folded == apart else folded


def _with_tangents(expression: sp.Expr) -> sp.Expr:
    terms = []
    for term in sp.Add.make_args(expression):
        exponents = dict(part.as_base_exp() for part in sp.Mul.make_args(term))
        for base, exponent in exponents.items():
            if base.func in _PYTHAGORAS and exponent.is_Integer:
                cosine, tangent, _ = _PYTHAGORAS[base.func]
                if exponents.get(cosine(*base.args)) == -exponent:
                    term *= (tangent(*base.args) * cosine(*base.args) / base) ** exponent
        terms.append(term)
    return sp.Add(*terms)


def _absorb_sign(product: sp.Expr) -> sp.Expr:
    """−x·(x − 1) as x·(1 − x)."""
    parts = list(sp.Mul.make_args(product))
    if parts[0].is_Number and parts[0] < 0:
        for i, part in enumerate(parts):
            base, exponent = part.as_base_exp()
            mixed = base.is_Add and any(arg.could_extract_minus_sign() for arg in base.args)
            if mixed and exponent.is_odd:
                return sp.Mul(-parts[0], *parts[1:i], (-base) ** exponent, *parts[i + 1 :])
    return product


def _is_integer_power(node: sp.Expr) -> bool:
    return bool(node.is_Pow and node.exp.is_Integer)


def _generators(node: sp.Expr) -> set[sp.Expr]:
    if node.is_Add or node.is_Mul:
        return set().union(*map(_generators, node.args))
    if _is_integer_power(node):
        return _generators(node.base)
    return set() if node.is_Rational else {node}


def _degrees(node: sp.Expr) -> tuple[int, int]:
    """Bounds on the degrees of the numerator and the denominator."""
    if _is_integer_power(node):
        top, bottom = (abs(int(node.exp)) * degree for degree in _degrees(node.base))
        return (top, bottom) if node.exp > 0 else (bottom, top)
    if not (node.is_Add or node.is_Mul):
        return int(not node.is_Rational), 0
    parts = [_degrees(arg) for arg in node.args]
    bottom = sum(below for _, below in parts)
    if node.is_Mul:
        return sum(above for above, _ in parts), bottom
    return max(above + bottom - below for above, below in parts), bottom


def _term_count(node: sp.Expr, signed: bool) -> int:
    """A bound on the terms after multiplying out; `signed` leaves denominators closed."""
    if node.is_Add or node.is_Mul:
        counts = [_term_count(arg, signed) for arg in node.args]
        return sum(counts) if node.is_Add else math.prod(counts)
    if _is_integer_power(node) and (node.exp > 0 or not signed):
        count = min(_term_count(node.base, signed), _MAX_TERMS + 1)
        return math.comb(count + abs(int(node.exp)) - 1, count - 1)
    return 1
