"""High-precision values of expressions, for the checks that stand in for unbounded proofs."""

import contextlib
import functools
import random
import threading
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import mpmath
import sympy as sp
from sympy.core.function import AppliedUndef

from fpgen.symbolic.names import TIME
from fpgen.symbolic.tables import StepFunction, piece_of

# An mpmath real. Each precision has a class of its own.
Real = Any
Point = Mapping[sp.Symbol, Real]

DIGITS = 40  # 15 more than `verify` compares, which leaves room for cancellation
_MORE_DIGITS = 25  # enough to make an error of rounding shrink beyond doubt
_LARGEST_ARGUMENT = 1e250  # mpmath would work to as many digits as an argument has
_NEWTON_STEPS = 60  # a few suffice, after the halvings that bring it near
_QUADRATURE_LEVELS = 6  # of tanh-sinh, which gives a smooth integrand all 40 digits by then
_contexts = threading.local()


class Undefined(ArithmeticError):
    """The expression has no finite real value at the point."""


@dataclass(frozen=True)
class ImplicitInverse:
    """A function `name(z)` or `name(z, t)`: the `state` in `domain` at which `forward` is z."""

    name: str
    state: sp.Symbol
    forward: sp.Expr
    noise: sp.Expr
    anchor: sp.Expr
    domain: tuple[sp.Expr, sp.Expr]
    partials: tuple[sp.Lambda, ...]


def context(digits: int) -> mpmath.MPContext:
    """An mpmath context of this thread's own, since the global precision is shared."""
    known = vars(_contexts)
    if str(digits) not in known:
        known[str(digits)] = mpmath.MPContext()
        known[str(digits)].dps = digits
    return known[str(digits)]


class Evaluator:
    """Evaluates expressions at one point, and remembers their shared parts.

    An undefined function is given the values of a fixed, smooth and positive stand-in.
    """

    def __init__(
        self, point: Point, inverses: tuple[ImplicitInverse, ...] = (), digits: int = DIGITS
    ) -> None:
        self.mp = context(digits)
        self.point = point
        self._digits = digits
        self._inverses = {inverse.name: inverse for inverse in inverses}
        self._known: dict[sp.Basic, Real] = {s: self.mp.mpf(v) for s, v in point.items()}

    def __call__(self, node: sp.Basic) -> Real:
        if node not in self._known:
            try:
                value = self._compute(node)
            except (ArithmeticError, ValueError, mpmath.libmp.NoConvergence) as error:
                raise Undefined from error
            if not isinstance(value, self.mp.mpf) or not self.mp.isfinite(value):
                raise Undefined
            self._known[node] = value
        return self._known[node]

    def attempt(self, node: sp.Basic) -> Real | None:
        """The value, or None where there is no finite real one."""
        with contextlib.suppress(Undefined):
            return self(node)
        return None

    def moved(self, changes: Point) -> "Evaluator":
        return Evaluator({**self.point, **changes}, tuple(self._inverses.values()), self._digits)

    def refined(self, digits: int = DIGITS + _MORE_DIGITS) -> "Evaluator":
        return Evaluator(self.point, tuple(self._inverses.values()), digits)

    def end(self, end: sp.Expr) -> Real:
        """An end of a domain, which may be infinite."""
        return self.mp.mpf(float(end)) if end in (sp.oo, -sp.oo) else self(end)

    def holds(self, condition: sp.Basic) -> bool:
        if isinstance(condition, sp.Rel):
            return bool(condition.func(int(self.mp.sign(self(condition.lhs - condition.rhs))), 0))
        return bool(
            condition.func(*map(self.holds, condition.args)) if condition.args else condition
        )

    def meets(self, conditions: Iterable[sp.Basic]) -> bool:
        """Whether all of them hold. One that has no value does not."""
        with contextlib.suppress(Undefined):
            return all(map(self.holds, conditions))
        return False

    def _compute(self, node: sp.Basic) -> Real:
        mp = self.mp
        if node.is_Rational:
            return mp.mpf(node.p) / node.q
        if node.is_NumberSymbol or node.is_Float:
            return mp.mpf(node.evalf(mp.dps + 5))
        if node.is_Add:
            return mp.fsum(map(self, node.args))
        if node.is_Mul:
            return mp.fprod(map(self, node.args))
        if node.is_Pow:
            return self(node.base) ** self._argument(node.exp)
        if isinstance(node, sp.Piecewise):
            return next((self(value) for value, when in node.args if self.holds(when)), None)
        if isinstance(node, StepFunction):
            u, knots, values, side = node.args
            return self(values[piece_of(self(u), knots, side, self)])
        if isinstance(node, sp.Integral):
            return self._integral(node)
        if isinstance(node, AppliedUndef) and node.name in self._inverses:
            return self._invert(self._inverses[node.name], *map(self, node.args))
        if isinstance(node, (AppliedUndef, sp.Derivative, sp.Subs)):
            concrete = _with_stand_ins(node, frozenset(self._inverses))
            return None if concrete == node else self(concrete)
        if not node.args or not all(isinstance(arg, sp.Expr) for arg in node.args):
            return None
        takes_any_size = isinstance(node, (sp.log, sp.Abs, sp.sign, sp.Max, sp.Min))
        return self._call(node, list(map(self if takes_any_size else self._argument, node.args)))

    def _argument(self, node: sp.Expr) -> Real:
        value = self(node)
        if abs(value) > _LARGEST_ARGUMENT:
            raise Undefined
        return value

    def _call(self, node: sp.Expr, values: list[Real]) -> Real:
        name = type(node).__name__
        if name in ("Abs", "Max", "Min"):
            return {"Abs": abs, "Max": max, "Min": min}[name](*values)  # type: ignore[operator]
        if name == "Heaviside":
            return values[1] if values[0] == 0 else self.mp.mpf(values[0] > 0)
        if name == "DiracDelta":
            return self.mp.zero if values[0] else None
        if hasattr(self.mp, name):
            return getattr(self.mp, name)(*values)
        result = node.func(*(sp.Float(value, self.mp.dps) for value in values)).evalf(self.mp.dps)
        return self.mp.mpf(result) if result.is_Number else None

    def _integral(self, node: sp.Integral) -> Real:
        if len(node.limits[-1]) != 3:
            return None
        dummy, lower, upper = node.limits[-1]
        inner = node.func(node.function, *node.limits[:-1]) if node.limits[1:] else node.function
        fixed = tuple((s, self(s)) for s in inner.free_symbols - {dummy})
        inverses = tuple(self._inverses.values())
        ends = self.end(lower), self.end(upper)
        return self.mp.mpf(
            _quadrature(inner, dummy, ends, frozenset(fixed), inverses, self._digits)
        )

    def _invert(self, inverse: ImplicitInverse, goal: Real, *time: Real) -> Real:
        lo, hi = map(self.end, inverse.domain)
        # A point that was reached through the forward map still holds the answer.
        x = self.mp.mpf(self.point.get(inverse.state, self(inverse.anchor)))
        x = x if lo < x < hi else self(inverse.anchor)
        for _ in range(_NEWTON_STEPS):
            here = self.moved({inverse.state: x, **dict(zip([TIME], time, strict=False))})
            miss = goal - here(inverse.forward)
            if abs(miss) <= self.mp.eps * 1e4 * abs(goal):
                return x
            lo, hi = (x, hi) if miss * here(inverse.noise) > 0 else (lo, x)
            x += miss * here(inverse.noise)
            # The step squares the error, so that was the last one needed.
            if abs(miss) <= self.mp.sqrt(self.mp.eps) * 1e-2 * abs(goal):
                return x
            x = x if lo < x < hi else (lo + hi) / 2
        raise Undefined


@functools.lru_cache(maxsize=256)
def _quadrature(
    integrand: sp.Expr,
    dummy: sp.Symbol,
    ends: tuple[Real, Real],
    fixed: frozenset[tuple[sp.Symbol, Real]],
    inverses: tuple[ImplicitInverse, ...],
    digits: int,
) -> Real:
    def value(at: Real) -> Real:
        return Evaluator({**dict(fixed), dummy: at}, inverses, digits)(integrand)

    return context(digits).quad(value, ends, maxdegree=_QUADRATURE_LEVELS)


@functools.lru_cache(maxsize=256)
def _with_stand_ins(node: sp.Expr, implicit: frozenset[str]) -> sp.Expr:
    def stand_in(call: AppliedUndef) -> sp.Expr:
        draw = random.Random(call.name).randint
        first, second = (
            sp.Add(*(sp.Rational(draw(30, 97), 101) * arg for arg in (1, *call.args)))
            for _ in range(2)
        )
        return 2 + sp.sin(first) / 2 + sp.cos(second) / 3

    concrete = node.replace(
        lambda part: isinstance(part, AppliedUndef) and part.name not in implicit, stand_in
    )
    return concrete.replace(
        lambda part: isinstance(part, (sp.Derivative, sp.Subs)), lambda part: part.doit(deep=False)
    )
