"""Integrals over time of powers, exponentials and waves. Any other stays an `Integral`."""

import sympy as sp
from sympy.codegen.cfunctions import expm1

from fpgen.symbolic.arithmetic import substitute
from fpgen.symbolic.calculus import linear_parts
from fpgen.symbolic.limits import size
from fpgen.symbolic.tidy import multiply_out, tidy


class Growth(sp.Function):
    """(exp(rate·span) − 1)/rate, kept whole until it is written for reading or for computing."""

    @classmethod
    def eval(cls, rate: sp.Expr, span: sp.Expr) -> sp.Expr | None:
        return span if rate == 0 or span == 0 else None


class Generic(sp.Function):
    """Generic(value, divisor, limit) is `value`, except that it is `limit` at a zero divisor."""


def readable(expression: sp.Basic) -> sp.Basic:
    """The form that a person writes, for rates that are not zero."""

    def write(rate: sp.Expr, span: sp.Expr) -> sp.Expr:
        sign = -1 if rate.could_extract_minus_sign() else 1
        return sign * (sp.exp(rate * span) - 1) / (sign * rate)

    return expression.replace(Growth, write).replace(Generic, lambda value, *_: value)


def computable(expression: sp.Basic) -> sp.Basic:
    """A form that keeps its precision at every rate."""
    expression = expression.replace(
        Generic,
        lambda value, divisor, limit: sp.Piecewise((limit, sp.Eq(divisor, 0)), (value, True)),
    )
    return expression.replace(
        Growth,
        lambda rate, span: sp.Piecewise((span, sp.Eq(rate, 0)), (expm1(rate * span) / rate, True)),
    )


def integrate(integrand: sp.Expr, time: sp.Symbol, start: sp.Expr, end: sp.Expr) -> sp.Expr:
    terms = multiply_out(integrand, (time,))
    parts = [_integrate_term(term, time, start, end) for term in terms or []]
    if terms is None or any(part is None for part in parts):
        return sp.Integral(integrand, (time, start, end))
    return sp.Add(*parts)


def _integrate_term(term: sp.Expr, time: sp.Symbol, start: sp.Expr, end: sp.Expr) -> sp.Expr | None:
    factors = sp.Mul.make_args(term)
    exponent = sp.Add(*(f.exp for f in factors if isinstance(f, sp.exp)))
    rest = sp.Mul(*(f for f in factors if not isinstance(f, sp.exp)))
    constant, varying = rest.as_independent(time, as_Add=False)
    line = linear_parts(exponent, time)
    if line is None:
        return None
    rate = line[0]
    at_start, at_end = (tidy(substitute(exponent, {time: when})) for when in (start, end))
    if varying == 1 or term == 0:
        if size(at_end) <= size(at_start):
            return constant * sp.exp(at_end) * Growth(-rate, end - start)
        return constant * sp.exp(at_start) * Growth(rate, end - start)
    base, order = varying.as_base_exp()
    if base == time and rate == 0 and order.is_positive:
        rise = end ** (order + 1) - start ** (order + 1)
        return constant * sp.exp(at_end) * rise / (order + 1)
    if isinstance(varying, (sp.sin, sp.cos)) and (wave := linear_parts(varying.args[0], time)):
        norm = rate**2 + wave[0] ** 2
        primitive = rate * varying - varying.diff(time)
        rise = sp.exp(at_end) * substitute(primitive, {time: end})
        rise -= sp.exp(at_start) * substitute(primitive, {time: start})
        flat = sp.exp(at_end) * substitute(varying, {time: end}) * (end - start)
        return constant * Generic(rise / norm, norm, flat)
    return None
