"""Series about an end of the domain, for sums whose terms cancel there beyond their values.

x − sin x and coth x − 1/x at 0 are of this kind: no identity removes the subtraction.
"""

import sympy as sp

from fpgen.symbolic.arithmetic import substitute
from fpgen.symbolic.limits import size

# Cancellation is looked for at this distance, with digits to spare for its seventh power.
_PROBE_DIGITS = 150
_PROBE_DISTANCE = sp.Float("1e-20", _PROBE_DIGITS)
_CANCELLED = sp.Rational(1, 10**8)  # a sum this far below its terms has lost half a float's digits
# Terms that are kept, and the order that yields as many where every other one is missing.
_TERMS = 4
_ORDER = 10
# The series is used while its second and its last term are this small against the first.
_SECOND_TERM, _LAST_TERM = sp.Rational(1, 100), sp.Rational(1, 10**10)
_MAX_NODES = 40  # sympy's series of a larger formula can take minutes


def cancel_at(parts: list[sp.Expr], state: sp.Symbol, position: sp.Expr, inward: int) -> bool:
    """Whether, next to the end and for ordinary parameters, the sum is far below its parts."""
    others = sorted(sp.Tuple(position, *parts).free_symbols - {state}, key=str)
    values = {s: sp.sqrt(sp.Float(k + 2, _PROBE_DIGITS)) / 2 for k, s in enumerate(others)}
    values[state] = substitute(position, values) + inward * _PROBE_DISTANCE
    try:
        numbers = [substitute(part, values).evalf(_PROBE_DIGITS) for part in parts]
    except (TypeError, ValueError, OverflowError):  # not defined at these values
        return False
    if not all(number.is_Number and number.is_finite for number in numbers):
        return False
    return bool(abs(sum(numbers)) < max(map(abs, numbers)) * _CANCELLED)


def series_near(
    node: sp.Expr, state: sp.Symbol, position: sp.Expr, inward: int, distance: sp.Symbol
) -> tuple[sp.Expr, sp.Basic] | None:
    """A few terms in the distance to the end, and the condition under which they suffice."""
    has_free_exponent = any(
        power.base.has(state) and not power.exp.is_Rational for power in node.atoms(sp.Pow)
    )
    if size(node) > _MAX_NODES or has_free_exponent or node.has(sp.Piecewise, sp.Max, sp.Min):
        return None
    small = sp.Dummy(positive=True)
    try:
        series = substitute(node, {state: position + inward * small}).series(small, 0, _ORDER)
    except (NotImplementedError, sp.PoleError, ValueError, TypeError):
        return None
    by_power: dict[sp.Expr, sp.Expr] = {}
    for term in sp.Add.make_args(sp.expand(series.removeO())):
        coefficient, power = term.as_coeff_exponent(small)
        if coefficient.has(small):
            return None
        by_power[power] = by_power.get(power, 0) + coefficient
    terms = [by_power[power] * distance**power for power in sorted(by_power)[:_TERMS]]
    if len(terms) < _TERMS:
        return None
    # Ratios of terms, unlike the distance itself, do not depend on the model's units.
    second, last = (sp.Abs(term / terms[0], evaluate=False) for term in (terms[1], terms[-1]))
    return sp.Add(*terms), sp.And(second < _SECOND_TERM, last < _LAST_TERM)
