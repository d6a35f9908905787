"""Whatever a user gives as a formula, turned into a checked expression in real symbols."""

import math
import numbers
import reprlib
from collections.abc import Mapping
from decimal import Decimal
from typing import SupportsFloat

import sympy as sp

from fpgen.errors import ModelError
from fpgen.symbolic import limits
from fpgen.symbolic.arithmetic import spelled_rational, substitute
from fpgen.symbolic.names import TIME, real_symbol
from fpgen.symbolic.parser import Builder, parse
from fpgen.symbolic.tables import StepFunction, tabulated


def read_formula(
    value: object,
    role: str,
    given: dict[str, sp.Symbol],
    functions: Mapping[str, Builder] | None = None,
) -> sp.Expr:
    """Read a string, number or expression. The user's own symbols are noted in `given`."""
    if isinstance(value, str):
        expression = _bounded(parse(value, role, functions), role)
    elif isinstance(value, sp.Expr) and not value.is_Matrix:
        expression = _from_sympy(_bounded(value, role), role, given)
    elif isinstance(value, (numbers.Real, Decimal)) and not isinstance(value, bool):
        expression = _from_number(value, role)
    else:
        advice = " Call it on a sympy symbol, or write it as text." if callable(value) else ""
        raise ModelError(
            f"{role}={reprlib.repr(value)} is a {type(value).__name__}, not a formula. "
            f"Pass a sympy expression, a real number or a string.{advice}"
        )
    for choice in expression.atoms(sp.Piecewise):
        _check_exhaustive(choice, role)
    return expression


def read_symbol(value: object, role: str, given: dict[str, sp.Symbol]) -> sp.Symbol:
    if isinstance(value, sp.Symbol) or (isinstance(value, str) and value.strip().isidentifier()):
        symbol = read_formula(value, role, given)
        if symbol.is_Symbol:
            if symbol.name == "t":
                raise ModelError(f"{role} is named t, which stands for time. Choose another name.")
            return symbol
    raise ModelError(
        f"{role}={reprlib.repr(value)} is not a symbol. Pass a sympy Symbol or a name such as 'x'."
    )


def _bounded(expression: sp.Expr, role: str) -> sp.Expr:
    limits.check_declared_size(expression, role, limits.MAX_NODES_WITH_TABLES)
    expression = tabulated(expression)
    limits.check_declared_size(expression, role)
    return expression


def _from_number(value: SupportsFloat, role: str) -> sp.Expr:
    if isinstance(value, numbers.Rational):
        return _from_sympy(sp.Rational(int(value.numerator), int(value.denominator)), role, {})
    if not math.isfinite(value):
        raise ModelError(f"{role}={value} is not finite. Pass a finite number.")
    # Through text, so that a float32 spells the same number as a float.
    return spelled_rational(float(str(value)))


def _from_sympy(value: sp.Expr, role: str, given: dict[str, sp.Symbol]) -> sp.Expr:
    if any(max(abs(n.p), n.q) >> limits.MAX_NUMBER_BITS for n in value.atoms(sp.Rational)):
        raise ModelError(f"{role} holds a number with too many digits. Rescale the model.")
    if any(p.exp.is_Number and abs(p.exp) > limits.MAX_EXPONENT for p in value.atoms(sp.Pow)):
        raise ModelError(
            f"{role} has an exponent beyond the limit of {limits.MAX_EXPONENT:,}. "
            "Rescale the model, or make the exponent a parameter."
        )
    if not all(isinstance(symbol, sp.Symbol) for symbol in value.free_symbols):
        raise ModelError(f"{role}={value} has an indexed symbol. Use plain symbols such as x1.")
    swaps = {number: _from_number(float(number), role) for number in value.atoms(sp.Float)}
    for symbol in sorted(value.atoms(sp.Symbol), key=sp.srepr):
        swaps[symbol] = real_symbol(symbol.name)
        if swaps[symbol].name == symbol.name:
            given.setdefault(symbol.name, symbol)
    expression = substitute(value, swaps)
    # NaN among the values of a table marks a gap.
    has_nan = expression.xreplace(dict.fromkeys(expression.atoms(StepFunction), TIME)).has(sp.nan)
    if has_nan or expression.has(sp.I, sp.zoo, sp.oo, -sp.oo):
        raise ModelError(
            f"{role}={value} is not finite and real. Remove the imaginary unit, infinity or NaN."
        )
    return expression


def _check_exhaustive(choice: sp.Piecewise, role: str) -> None:
    """Refuse a Piecewise that plainly leaves an interval without a value."""
    conditions = [condition for _, condition in choice.args]
    if len(conditions) == 1 and conditions[0] != sp.true:
        raise ModelError(
            f"{role} has {choice}, which has no value where its condition fails. "
            "End it with a pair (value, True)."
        )
