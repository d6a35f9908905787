"""What the parameters must meet for a formula to keep its sign.

Branches and directions are chosen at one trial value of the parameters. The conditions here say for
which other values the same choice is right, so that binding can refuse the rest.
"""

from collections.abc import Iterable, Mapping

import sympy as sp

from fpgen.symbolic.arithmetic import substitute
from fpgen.symbolic.calculus import differentiate, linear_parts
from fpgen.symbolic.declaration import Interval
from fpgen.symbolic.evaluation import Evaluator
from fpgen.symbolic.names import TIME, sorted_symbols
from fpgen.symbolic.tidy import factor, tidy

# The open interval over which each variable runs. Any other symbol is a parameter.
Ranges = Mapping[sp.Symbol, Interval]

ALL_TIMES: Ranges = {TIME: (sp.S.Zero, sp.oo)}


def positive(
    formula: sp.Expr, ranges: Ranges, at: Evaluator, strict: bool = True
) -> list[sp.Basic]:
    """Conditions under which it is positive all over `ranges`, or with `strict` off not negative.

    Each factor that varies is held to the sign that it has at the trial point `at`.
    """
    if formula == 0:
        return [sp.false] if strict else []
    constant, varying = factor(formula).as_independent(*ranges, as_Add=False)
    found = []
    for part in sp.Mul.make_args(varying):
        base = part.as_base_exp()[0]
        if not (part.is_positive or isinstance(base, sp.Abs)):
            found += _positive_sum(sign_at(at, base) * base, ranges, at)
            constant *= sign_at(at, part)
    return found + _positive_constant(constant, strict)


def nonzero(formula: sp.Expr, ranges: Ranges) -> list[sp.Basic]:
    """Conditions under which the factor that does not vary is not zero."""
    constant = factor(formula).as_independent(*ranges, as_Add=False)[0]
    bases = (part.as_base_exp()[0] for part in sp.Mul.make_args(constant))
    return [solved(sp.Ne(base, 0)) for base in bases]


def distinct(conditions: Iterable[sp.Basic]) -> tuple[sp.Basic, ...]:
    """Without those that always hold, and those that a strict inequality among them implies."""
    kept = dict.fromkeys(condition for condition in conditions if condition != sp.true)
    for strict in [c for c in kept if isinstance(c, (sp.Gt, sp.Lt))]:
        kept.pop(strict.weak, None)
        kept.pop(sp.Ne(*strict.args), None)
    return tuple(kept)


def sign_at(at: Evaluator, formula: sp.Expr) -> int:
    return -1 if (at.attempt(formula) or 0) < 0 else 1


def solved(relation: sp.Basic) -> sp.Basic:
    """2α − 1 > 0 as α > 1/2."""
    if isinstance(relation, sp.Rel) and len((gap := relation.lhs - relation.rhs).free_symbols) == 1:
        (symbol,) = gap.free_symbols
        if line := linear_parts(gap, symbol):
            kind = relation.func if line[0] > 0 else relation.reversed.func
            return kind(symbol, -line[1] / line[0])
    return relation


def _positive_constant(constant: sp.Expr, strict: bool) -> list[sp.Basic]:
    above = sp.Gt if strict else sp.Ge
    found, signed = [], sp.S.One
    for part in sp.Mul.make_args(constant):
        base, exponent = part.as_base_exp()
        if part.is_positive or part.is_negative:
            signed *= sp.sign(part)
        elif exponent.is_odd:
            signed *= base
        elif not exponent.is_even:
            found.append(above(base, 0))
        elif strict:
            found.append(sp.Ne(base, 0))
    return [solved(relation) for relation in (*found, above(signed, 0))]


def _positive_sum(formula: sp.Expr, ranges: Ranges, at: Evaluator) -> list[sp.Basic]:
    """A line is positive between its ends if it is at both, and a parabola if also at its turn."""
    x = next(variable for variable in ranges if formula.has(variable))
    slope = differentiate(formula, x)
    line = linear_parts(slope, x) if formula.is_polynomial(x) else None
    others = [variable for variable in ranges if variable != x]
    if line is None or (line[0] != 0 and formula.has(*others)):
        # With no exact condition at hand, the parameters keep the signs that were tried.
        parameters = [symbol for symbol in sorted_symbols([formula]) if symbol not in ranges]
        return [solved(sign_at(at, p) * p > 0) for p in parameters]
    bend, found = line[0], []
    for end, side in zip(ranges[x], (-1, 1), strict=True):
        if end.is_infinite:
            found += positive(side * slope if bend == 0 else bend, ranges, at, strict=bend != 0)
        else:
            found += positive(tidy(substitute(formula, {x: end})), ranges, at, strict=False)
    if bend != 0:
        (lo, hi), turn = ranges[x], tidy(-line[1] / bend)
        outside = [turn <= lo] * (lo != -sp.oo) + [turn >= hi] * (hi != sp.oo)
        lowest = sp.And(*_positive_constant(tidy(substitute(formula, {x: turn})), strict=True))
        found.append(sp.Or(*map(solved, outside), lowest))
    return found
