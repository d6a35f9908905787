"""Rewriting a formula so that it keeps its relative precision next to the ends of the domain.

Near an end the state rounds onto it, and 1 − x or log(x) become zero. The kernels are also given
the distances to the ends. A sum that cancels at an end is rewritten as its value there plus the
increments of its terms, each by an identity that involves no subtraction.
"""

from dataclasses import dataclass

import sympy as sp
from sympy.codegen.cfunctions import expm1, log1p
from sympy.core.relational import Relational
from sympy.functions.elementary.trigonometric import TrigonometricFunction

from fpgen.codegen.nodes import Choice, Grouped
from fpgen.codegen.series import cancel_at, series_near
from fpgen.symbolic.arithmetic import substitute

_NEAR = sp.Rational(1, 4)  # further from its value on the end, a subtraction loses only two bits
# Five terms within this reach are exact to 1e-15, and beyond it a subtraction loses three digits.
_TAYLOR_REACH = sp.Rational(1, 1000)
_TAYLOR_TERMS = 5  # the first one left out is then below rounding
_MAX_DEGREE = 30  # of a polynomial that is multiplied out


@dataclass(frozen=True)
class FiniteEnd:
    """A finite end: state = position + inward · distance."""

    position: sp.Expr
    distance: sp.Symbol
    inward: int


class NearEnds:
    """Rewrites formulas in `state` with the distances `below` and `above`."""

    def __init__(
        self, state: sp.Symbol, lo: sp.Expr, hi: sp.Expr, below: sp.Symbol, above: sp.Symbol
    ) -> None:
        self._state = state
        ends = [FiniteEnd(lo, below, 1), FiniteEnd(hi, above, -1)]
        self._ends = [end for end in ends if not end.position.is_infinite]
        self._rewritten: dict[sp.Basic, sp.Basic] = {}

    def __call__(self, node: sp.Basic) -> sp.Basic:
        if not self._ends or not node.has(self._state) or node == self._state:
            return node
        if node not in self._rewritten:
            self._rewritten[node] = self._rewrite(node)
        return self._rewritten[node]

    def _rewrite(self, node: sp.Basic) -> sp.Basic:
        if isinstance(node, Relational):
            gap = node.lhs - node.rhs
            if any(self._at(gap, end) == 0 for end in self._ends):
                return node.func(self(gap), 0)
        if node.is_Add and (factored := self._factored(node)) is not None:
            return factored
        plain = node.func(*map(self, node.args))
        if not (node.is_Add or isinstance(node, sp.Function)):
            return plain
        near = self._near_sum if node.is_Add else self._near_function
        for end in self._ends:
            if (branch := near(node, end)) is not None:
                nearest = [end.distance <= other.distance for other in self._ends if other != end]
                plain = Choice(sp.And(branch[1], *nearest), branch[0], plain)
        return plain

    def _offset(self, end: FiniteEnd) -> sp.Expr:
        """state − position. The state is its own distance from zero."""
        return self._state if end.position == 0 else end.inward * end.distance

    def _at(self, node: sp.Expr, end: FiniteEnd) -> sp.Expr | None:
        """The value on the end, or None if it is not finite."""
        try:
            value = substitute(node, {self._state: end.position})
        except (TypeError, ValueError):  # Max and comparisons refuse an infinite argument
            return None
        value = value.replace(lambda part: part.is_Pow and part.base == 0, lambda part: sp.S.Zero)
        if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I, sp.AccumBounds, sp.DiracDelta):
            return None
        return sp.S.Zero if value.is_Add and sp.expand(value) == 0 else value

    def _factored(self, node: sp.Expr) -> sp.Expr | None:
        """A polynomial that is zero on an end, as distances times the rest."""
        if not node.is_polynomial(self._state) or _degree_bound(node, self._state) > _MAX_DEGREE:
            return None
        if all(self._at(node, end) != 0 for end in self._ends if end.position != 0) and all(
            self._at(node, end) != 0 or len(self._terms_left(node, end)) < 2 for end in self._ends
        ):
            return None
        coefficients = sp.Poly(node, self._state).all_coeffs()
        factors = sp.S.One
        for end in self._ends:
            while len(coefficients) > 1:
                divided = coefficients[:1]
                for coefficient in coefficients[1:]:
                    divided.append(sp.expand(coefficient + divided[-1] * end.position))
                if sp.cancel(divided.pop()) != 0:
                    break
                coefficients = divided
                factors *= self._offset(end)
        if factors == 1:
            return None
        rest = sp.Add(*(c * self._state**k for k, c in enumerate(reversed(coefficients))))
        return factors * self(sp.factor_terms(rest))

    def _terms_left(self, node: sp.Expr, end: FiniteEnd) -> list[sp.Expr]:
        return [term for term in node.args if self._at(term, end) != 0]

    def _near_sum(self, node: sp.Expr, end: FiniteEnd) -> tuple[sp.Expr, sp.Basic] | None:
        """A form of a sum that is precise near the end, and where to use it."""
        value = self._at(node, end)
        if (value is None or value == 0) and not node.is_polynomial(self._state):
            place = self._state, end.position, end.inward
            parts = [term - (self._at(term, end) or 0) for term in node.args]
            distance = self._state if end.position == 0 and end.inward > 0 else end.distance
            if cancel_at(parts, *place) and (series := series_near(node, *place, distance)):
                return series
        left = self._terms_left(node, end)
        moving = [term for term in left if term.has(self._state)]
        if value is None or len(left) < 2 or not moving:
            return None
        # θ − x at 1 cancels for one value of θ, though K + x at K never does.
        proportional = (((self._at(term, end) or 0) / value).is_number for term in left)
        if value != 0 and (value.is_number or all(proportional)):
            return None
        on_end = self._at(moving[0], end)
        if on_end is None or (value != 0 and end.position == 0 and node.is_polynomial(self._state)):
            return None
        near = _is_small(self._increment(moving[0], end), on_end)
        return (Grouped(value) if value != 0 else 0) + self._increment(node, end), near

    def _near_function(self, node: sp.Expr, end: FiniteEnd) -> tuple[sp.Expr, sp.Basic] | None:
        """The same for a function with a zero, a pole or an infinite slope on the end."""
        if len(node.args) != 1 or isinstance(node, sp.Piecewise):
            return None
        start = self._at(node.args[0], end)
        value = self._at(node, end)
        steep = isinstance(node, sp.asin | sp.acos) and start in (1, -1)
        if start is None or start == 0 or not (value is None or value == 0 or steep):
            return None
        step = self._increment(node.args[0], end)
        if isinstance(node, TrigonometricFunction):
            shift = sp.Dummy(real=True)
            form = node.func(start + shift).xreplace({shift: step})
        elif isinstance(node, sp.atanh):
            form = (sp.log(1 + start + step) - sp.log(1 - start - step)) / 2
        elif value is not None:
            form = value + self._increment(node, end)
        else:
            return None
        return form, _is_small(step, start)

    def _increment(self, node: sp.Expr, end: FiniteEnd) -> sp.Expr:
        """node(state) − node(end), for a node that is finite on the end."""
        if not node.has(self._state):
            return sp.S.Zero
        if node == self._state:
            return self._offset(end)
        if node.is_Add:
            return sp.Add(*(self._increment(term, end) for term in node.args))
        value = self._at(node, end)
        starts = [self._at(part, end) for part in node.args if isinstance(part, sp.Expr)]
        plain = node.func(*map(self, node.args))
        if value is None or len(starts) != len(node.args) or any(s is None for s in starts):
            return plain - (value or 0)
        if node.is_Mul or node.is_Pow:
            return plain if value == 0 else self._product_increment(node, value, starts, end)
        if len(node.args) > 1:
            return plain - value
        step = self._increment(node.args[0], end)
        return _function_increment(node.func, starts[0], step, plain - value)

    def _product_increment(
        self, node: sp.Expr, value: sp.Expr, starts: list[sp.Expr], end: FiniteEnd
    ) -> sp.Expr:
        if node.is_Mul:
            return sp.Add(
                *(
                    sp.Mul(
                        *starts[:k], self._increment(factor, end), *map(self, node.args[k + 1 :])
                    )
                    for k, factor in enumerate(node.args)
                )
            )
        base, exponent = node.args
        if starts[0] == 0:
            return self(base) ** self(exponent) - value
        growth = log1p(self._increment(base, end) / starts[0]) if base.has(self._state) else 0
        exponent_step = self._increment(exponent, end)
        drift = exponent_step * sp.log(starts[0]) if exponent_step != 0 else 0
        return value * expm1(self(exponent) * growth + drift)


def _is_small(step: sp.Expr, start: sp.Expr) -> sp.Basic:
    return sp.Abs(step / start, evaluate=False) < _NEAR


def _function_increment(
    function: sp.FunctionClass, start: sp.Expr, step: sp.Expr, difference: sp.Expr
) -> sp.Expr:
    """function(start + step) − function(start). `difference` is the same by subtraction."""
    middle = start + step / 2
    if function is sp.exp:
        return sp.exp(start) * expm1(step)
    if function is sp.log:
        return log1p(step / start)
    if function is sp.sin:
        return 2 * sp.cos(middle) * sp.sin(step / 2)
    if function is sp.cos:
        return -2 * sp.sin(middle) * sp.sin(step / 2)
    if function is sp.cosh:
        return 2 * sp.sinh(middle) * sp.sinh(step / 2)
    if function is sp.acosh and start == 1:
        return 2 * sp.asinh(sp.sqrt(step / 2))
    if function in (sp.asin, sp.acos) and start in (1, -1):
        angle = 2 * start * sp.asin(sp.sqrt(-start * step / 2))
        return angle if function is sp.acos else -angle
    if function(start) == 0 and start == 0:
        return function(step)
    argument = sp.Dummy(real=True)
    derivative, taylor = function(argument), sp.S.Zero
    for order in range(1, _TAYLOR_TERMS + 1):
        derivative = derivative.diff(argument).replace(sp.DiracDelta, lambda *_: sp.S.Zero)
        taylor += derivative.subs(argument, start) * step**order / sp.factorial(order)
    if taylor.has(sp.nan, sp.zoo, sp.oo, sp.Derivative, sp.polygamma) or taylor == 0:
        return difference
    return Choice(sp.Abs(step) < _TAYLOR_REACH, taylor, difference)


def _degree_bound(node: sp.Expr, state: sp.Symbol) -> int:
    """The degree before anything cancels, found without expanding."""
    if not node.has(state):
        return 0
    if node.is_Pow:
        return int(node.exp) * _degree_bound(node.base, state)
    degrees = [_degree_bound(part, state) for part in node.args]
    return sum(degrees) if node.is_Mul else max(degrees, default=1)
