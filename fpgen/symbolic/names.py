"""Symbols, matched by name.

All work is done in real symbols that carry no other assumption. The user's own symbols come back
only in the expressions that are handed out.
"""

import unicodedata
from collections.abc import Iterable, Mapping

import sympy as sp
from sympy.core.function import AppliedUndef

from fpgen.symbolic.tables import written_out


def real_symbol(name: str) -> sp.Symbol:
    # Python normalises keyword arguments like this, so `solver(µ=1)` finds its parameter.
    return sp.Symbol(unicodedata.normalize("NFKC", name), real=True)


TIME = real_symbol("t")


def in_real_symbols(expression: sp.Basic) -> sp.Basic:
    return expression.xreplace({s: real_symbol(s.name) for s in expression.atoms(sp.Symbol)})


def sorted_symbols(expressions: Iterable[sp.Basic]) -> list[sp.Symbol]:
    """The free symbols of some expressions, in an order that does not depend on hashing."""
    return sorted({s for e in expressions for s in e.free_symbols}, key=lambda s: s.name)


class Namer:
    """Hands out names that no symbol or function of the given expressions has."""

    def __init__(self, expressions: Iterable[sp.Basic]) -> None:
        together = sp.Tuple(TIME, *expressions)
        self._symbols = {symbol.name for symbol in together.atoms(sp.Symbol)}
        self._functions = {call.name for call in together.atoms(AppliedUndef)}

    def symbol(self, wanted: str) -> sp.Symbol:
        return real_symbol(_claim(wanted, self._symbols))

    def function(self, wanted: str) -> str:
        return _claim(wanted, self._functions)


def _claim(wanted: str, taken: set[str]) -> str:
    while wanted in taken:
        wanted += "_"
    taken.add(wanted)
    return wanted


def in_user_symbols(expression: sp.Basic, given: Mapping[str, sp.Symbol]) -> sp.Basic:
    """An expression in the symbols that the user gave, and in plain ones for all other names."""
    swaps = {s: given.get(s.name, sp.Symbol(s.name)) for s in expression.atoms(sp.Symbol)}
    if all(new == old or new == sp.Symbol(old.name) for old, new in swaps.items()):
        return written_out(expression.xreplace(swaps))
    return written_out(_swap_without_assuming(expression, swaps))


def _swap_without_assuming(node: sp.Basic, swaps: Mapping[sp.Symbol, sp.Symbol]) -> sp.Basic:
    """Swap symbols, but keep `sign(x)` from turning into 1 because `x` was called positive."""
    if not node.args:
        return swaps.get(node, node)
    args = [_swap_without_assuming(arg, swaps) for arg in node.args]
    rebuilt = node.func(*args)
    can_assume = isinstance(node, (sp.Function, sp.Max, sp.Min, sp.Rel))
    if isinstance(node, sp.Pow):
        # Splitting a root over positive factors is what the user's own formulas do as well.
        can_assume = any(factor.is_Pow for factor in sp.Mul.make_args(node.base))
    if can_assume and in_real_symbols(rebuilt) != node:
        return node.func(*args, evaluate=False)
    return rebuilt
