"""A long `Piecewise`, such as a measured input, as a step function that sympy leaves alone.

sympy compares all the conditions of a `Piecewise` whenever it rebuilds one, and numba would compile
a branch for each. A table costs neither of them more than one call does.
"""

import bisect
import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

# Up to this many pieces are cheap, and read better as they were written.
_MOST_PLAIN_PIECES = 16
# Each distinct term of the pieces gets a table. This leaves room for a cubic spline and more.
_MOST_TERMS = 8
_ORDERINGS = {sp.Lt: operator.lt, sp.Le: operator.le, sp.Gt: operator.gt, sp.Ge: operator.ge}


class StepFunction(sp.Function):
    """StepFunction(u, knots, values, side) is `values[k]` from knot k − 1 to knot k.

    A knot belongs to the piece above it if `side` is 1, and to that below if it is −1. A value is
    NaN where the table has a gap.
    """

    is_real = True

    @classmethod
    def eval(cls, u: sp.Expr, knots: sp.Tuple, values: sp.Tuple, side: sp.Integer) -> Any:
        return values[piece_of(u, knots, side)] if u.is_Rational else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero

    def as_piecewise(self) -> sp.Expr:
        u, knots, values, side = self.args
        below, above = (sp.Lt, sp.Ge) if side > 0 else (sp.Le, sp.Gt)
        conditions = [*(below(u, knot) for knot in knots), sp.true]
        if values.has(sp.nan):
            conditions[1:] = map(sp.And, conditions[1:], (above(u, knot) for knot in knots))
        pieces = zip(values, conditions, strict=True)
        return sp.Piecewise(*(piece for piece in pieces if piece[0] != sp.nan), evaluate=False)


def piece_of(u: Any, knots: Sequence[Any], side: sp.Integer, key: Any = None) -> int:
    return (bisect.bisect_right if side > 0 else bisect.bisect_left)(knots, u, key=key)


def tabulated(expression: sp.Expr) -> sp.Expr:
    """With tables for each long `Piecewise` whose conditions compare one formula with numbers.

    The rows of a nested one cost as much as all their pieces together, so they are counted so.
    """
    forms: dict[sp.Expr, sp.Expr | None] = {}
    for choice in sp.ordered(expression.atoms(sp.Piecewise)):
        rows = choice.atoms(sp.Piecewise) - {choice}
        if sum(len(row.args) for row in rows) > _MOST_PLAIN_PIECES:
            forms |= {row: _as_tables(row, most_plain=0) for row in rows}
        if len(choice.args) > _MOST_PLAIN_PIECES:
            forms[choice] = _as_tables(choice, _MOST_PLAIN_PIECES)
    return expression.xreplace({old: new for old, new in forms.items() if new is not None})


def written_out(expression: sp.Basic) -> sp.Basic:
    return expression.xreplace({t: t.as_piecewise() for t in expression.atoms(StepFunction)})


def _as_tables(choice: sp.Piecewise, most_plain: int) -> sp.Expr | None:
    """A column of no more than `most_plain` values stays a `Piecewise`."""
    layout = _layout([condition for _, condition in choice.args])
    if layout is None:
        return None
    u, knots, chosen, side = layout
    values = [value for value, _ in choice.args]
    if sp.nan in values or not any(values):
        return None
    # A factor such as x·(1 − x) stays whole, so that its zeros on the walls stay exact.
    factors = [set(sp.Mul.make_args(_number_and_rest(value)[1])) for value in values if value != 0]
    common = sp.Mul(*set.intersection(*factors))
    rows = [_terms(value / common) for value in values]
    terms = {term for row in rows for term in row}
    # Each term is computed in every piece, so it must have a value in all of them.
    guarded = (*terms, common) if 0 in values else terms
    if len(terms) > _MOST_TERMS or not all(f.is_polynomial(*u.free_symbols) for f in guarded):
        return None

    columns = {
        term: [sp.nan if k < 0 else rows[k].get(term, sp.S.Zero) for k in chosen] for term in terms
    }
    if all(len({*column} - {sp.nan}) == 1 for column in columns.values()):
        return None
    tables = {term: _table(u, knots, column, side, most_plain) for term, column in columns.items()}
    return common * sp.Add(*(term * table for term, table in tables.items()))


def _table(
    u: sp.Expr, knots: list[sp.Expr], values: list[sp.Expr], side: int, most_plain: int
) -> sp.Expr:
    """With equal neighbours joined: sympy would join them itself, at a cost that is exponential."""
    if len(distinct := {*values} - {sp.nan}) == 1:
        return distinct.pop()
    steps = [k for k in range(len(knots)) if values[k] != values[k + 1]]
    kept = sp.Tuple(*(values[k] for k in steps), values[-1])
    table = StepFunction(u, sp.Tuple(*(knots[k] for k in steps)), kept, side)
    return table if len(kept) > most_plain else sp.Piecewise(*table.as_piecewise().args)


def _terms(value: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """The number in front of each term, once a bracket that holds a number is opened."""
    sums = [part for part in sp.Mul.make_args(value) if part.is_Add]
    if value.is_Mul and len(sums) == 1:
        value = sp.Add(*(value / sums[0] * term for term in sums[0].args))
    found: dict[sp.Expr, sp.Expr] = {}
    for number, rest in map(_number_and_rest, sp.Add.make_args(value)):
        found[rest] = found.get(rest, 0) + number
    return found


def _number_and_rest(term: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    return (
        (term, sp.S.One)
        if term.is_number
        else term.as_independent(*term.free_symbols, as_Add=False)
    )


def _layout(conditions: list[sp.Basic]) -> tuple[sp.Expr, list[sp.Expr], list[int], int] | None:
    """The formula that is compared, the knots, each piece's branch or −1, and the knots' side."""
    written = sp.Tuple(*conditions).atoms(sp.Rel)
    relations = {r: r.reversed if r.lhs.is_number else r for r in written}
    compared = {r.lhs for r in relations.values()}
    if len(compared) != 1 or not all(
        r.func in _ORDERINGS and r.rhs.is_Number and r.rhs.is_finite for r in relations.values()
    ):
        return None
    numbers = {float(r.rhs): r.rhs for r in relations.values()}
    ranks = {knot: 2 * k + 1 for k, knot in enumerate(sorted(numbers))}
    # Odd places are the knots, and even ones the pieces between them.
    places = np.arange(2 * len(ranks) + 1)

    def holds(condition: sp.Basic) -> Any:
        if isinstance(condition, (sp.And, sp.Or)):
            join = operator.and_ if isinstance(condition, sp.And) else operator.or_
            return functools.reduce(join, map(holds, condition.args))
        if condition == sp.true:
            return places >= 0
        relation = relations[condition]
        return _ORDERINGS[relation.func](places, ranks[float(relation.rhs)])

    try:
        chosen = np.select(list(map(holds, conditions)), range(len(conditions)), -1)
    except KeyError:  # another kind of logic
        return None
    pieces, on_knots = chosen[::2], chosen[1::2]
    for side, neighbours in ((1, pieces[1:]), (-1, pieces[:-1])):
        if np.array_equal(on_knots, neighbours):
            return compared.pop(), [numbers[knot] for knot in ranks], pieces.tolist(), side
    return None
