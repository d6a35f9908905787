"""Feller's class of each end of a domain, as far as it can be told before parameters are bound.

This is for reading. A solver classifies its walls numerically once it has the parameters.
"""

from typing import Any

import sympy as sp

from fpgen.symbolic.arithmetic import power, substitute
from fpgen.symbolic.calculus import differentiate
from fpgen.symbolic.conditions import solved
from fpgen.symbolic.declaration import Declaration
from fpgen.symbolic.shapes import POSITIVE as DISTANCE
from fpgen.symbolic.tidy import factor, multiply_out, tidy

# The coefficient and the order of c·r^k, the leading term at a small distance r.
Term = tuple[sp.Expr, sp.Expr]

_TAYLOR_ORDERS = 3  # Feller's classes depend on no order beyond the second


class _Undecided(Exception):
    pass


def describe_end(model: Declaration, index: int, side: int) -> list[Any]:
    """Words and formulas, in turn, for the lower (0) or upper (1) end of one coordinate."""
    state, end = model.states[index], model.domain[index][side]
    inward, declared = (1, -1)[side], model.boundary[index][side]
    drift, variance = model.drift[index], model.covariance[index, index]
    try:
        if end.is_infinite:
            # Itô's lemma for r = 1/|x|, which turns infinity into a wall.
            place = {state: -inward / DISTANCE}
            variance = substitute(variance, place) * DISTANCE**4
            drift = inward * substitute(drift, place) * DISTANCE**2 + variance / DISTANCE
        else:
            place = {state: end + inward * DISTANCE}
            drift, variance = inward * substitute(drift, place), substitute(variance, place)
        cases = _classes(_leading(drift), _leading(variance), declared)
    except (_Undecided, TypeError, ValueError):
        return ["classified when the parameters are bound"]
    cases = [
        (kind, when.xreplace({relation: solved(relation) for relation in when.atoms(sp.Rel)}))
        for kind, when in cases
        if when != sp.false
    ]
    if end.is_infinite:
        exploding = "reached in finite time (explosion)"
        cases = [(k if k in ("natural", "entrance") else exploding, when) for k, when in cases]
    while len(cases) > 1 and cases[-1] == (cases[-2][0], sp.true):
        del cases[-2]
    phrase: list[Any] = []
    for kind, when in cases:
        if when == sp.true:
            return [*phrase, f"{kind} otherwise" if phrase else kind]
        phrase += [f"{kind} if ", when, "; "]
    return phrase


def _classes(drift: Term, variance: Term, declared: str | None) -> list[tuple[str, sp.Basic]]:
    """The classes that the end can have. The first whose condition holds applies."""
    (push, push_order), (spread, order) = drift, variance
    if spread == 0:
        raise _Undecided
    if push == 0:
        cases = [("natural", order >= 2), ("exit, absorbing", order >= 1)]
        by_default = [("regular, absorbing", order > 0)]
    else:
        # Where drift and noise balance, the scale density goes like r^(−index).
        index = tidy(2 * push / spread)
        lead = order - 1 - push_order
        strong, balanced, weak = lead > 0, sp.Eq(lead, 0), lead < 0
        cases = [
            ("natural", (push_order >= 1) & (order >= 2)),
            ("entrance", (strong & (push > 0)) | (balanced & (index >= 1))),
            (
                "exit, absorbing",
                strong | (balanced & (index <= push_order)) | (weak & (order >= 1)),
            ),
        ]
        inward = sp.true if (balanced & (push_order >= 0)) == sp.true else push > 0
        by_default = [
            ("regular, absorbing", (order > 0) & (push_order > 0)),
            ("regular, reflecting", (order > 0) & inward),
        ]
    if declared:
        return [*cases, (f"regular, {declared}", sp.true)]
    return [*cases, *by_default, ("regular, needs boundary=", sp.true)]


def _leading(node: sp.Expr) -> Term:
    if not node.has(DISTANCE):
        return node, sp.S.Zero
    if node == DISTANCE:
        return sp.S.One, sp.S.One
    if node.is_Mul:
        parts = [_leading(arg) for arg in node.args]
        return sp.Mul(*(c for c, _ in parts)), sp.Add(*(k for _, k in parts))
    if node.is_Pow and not node.exp.has(DISTANCE):
        coefficient, order = _leading(node.base)
        return power(coefficient, node.exp), order * node.exp
    if node.is_Add:
        return _leading_of_sum(node)
    if isinstance(node, sp.Abs):
        coefficient, order = _leading(node.args[0])
        return abs(coefficient), order
    if isinstance(node, sp.sign):
        return sp.sign(_leading(node.args[0])[0]), sp.S.Zero
    return _taylor(node)


def _leading_of_sum(node: sp.Expr) -> Term:
    terms = [_leading(term) for term in multiply_out(node, (DISTANCE,)) or node.args]
    if not all((order - terms[0][1]).is_number for _, order in terms):
        raise _Undecided
    lowest = min((order for _, order in terms), key=lambda order: order - terms[0][1])
    coefficient = factor(sp.Add(*(c for c, order in terms if order == lowest)))
    return (coefficient, lowest) if coefficient != 0 or len(terms) == 1 else _taylor(node)


def _taylor(node: sp.Expr) -> Term:
    for order in range(_TAYLOR_ORDERS):
        value = substitute(node, {DISTANCE: sp.S.Zero})
        if value.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.AccumBounds):
            break
        if factor(value) != 0:
            return value / sp.factorial(order), sp.Integer(order)
        node = differentiate(node, DISTANCE)
    raise _Undecided
