"""Exact numbers from typed ones, and powers that sympy can form quickly."""

from collections.abc import Mapping
from fractions import Fraction

import sympy as sp

_SIMPLE_DENOMINATOR = 1_000  # with larger ones, a decimal could match a fraction by chance
_EXACT_ROOT_ORDER = 100  # keeps an exponent of two decimals exact


def spelled_rational(value: float) -> sp.Rational:
    """The rational that a float stands for: 7/20 for 0.35, and 1/3 for `1 / 3`."""
    simple = Fraction(value).limit_denominator(_SIMPLE_DENOMINATOR)
    exact = simple if float(simple) == value else Fraction(repr(value))
    return sp.Rational(exact.numerator, exact.denominator)


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """`base**exponent`, with a high root of a number rounded to 30 digits.

    sympy takes the exact root by raising prime factors to the power's numerator, which does not
    finish for an exponent such as 0.723456789.
    """
    if exponent.is_Rational and exponent.q > _EXACT_ROOT_ORDER:
        factors = sp.Mul.make_args(base)
        number = abs(sp.Mul(*(f for f in factors if f.is_number)))
        if number.is_positive and number != 1:
            rounded = sp.Rational(str((number.evalf(40) ** exponent.evalf(40)).evalf(30)))
            return rounded * (base / number) ** exponent
    return base**exponent


def substitute(expression: sp.Basic, swaps: Mapping[sp.Basic, sp.Basic]) -> sp.Basic:
    """Replace subexpressions all at once, forming powers with `power`."""
    done = dict(swaps)

    def visit(node: sp.Basic) -> sp.Basic:
        if node not in done:
            if isinstance(node, (sp.Derivative, sp.Subs)):
                done[node] = node.subs(swaps, simultaneous=True)
            elif (args := tuple(visit(arg) for arg in node.args)) == node.args:
                done[node] = node
            else:
                done[node] = power(*args) if node.is_Pow else node.func(*args)
        return done[node]

    return visit(expression)
