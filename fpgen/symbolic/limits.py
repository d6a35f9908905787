"""The limits on a formula's size, and the measures that they apply to.

Effort is bounded by counting and never by a clock, so that a model gives the same result on
every machine.
"""

import functools

import sympy as sp

from fpgen.errors import ModelError

MAX_CHARACTERS = 10_000
MAX_NODES = 2_000
MAX_DEPTH = 50
MAX_EXPONENT = 1_000
MAX_NUMBER_BITS = 4_000
MAX_CHOICES = 16
MAX_DERIVED_NODES = 200_000


def measure(expression: sp.Basic) -> tuple[int, int]:
    """The number of nodes and the depth of an expression, written out as a tree."""
    # No recursion, and each shared branch once: this runs before the input is known to be sane.
    known: dict[int, tuple[int, int]] = {}
    stack = [(expression, expression.args)]
    alive = []
    while stack:
        node, children = stack[-1]
        pending = [child for child in children if id(child) not in known]
        if pending:
            stack.extend((child, child.args) for child in pending)
            continue
        alive.append(stack.pop())
        sizes = [known[id(child)] for child in children]
        known[id(node)] = 1 + sum(n for n, _ in sizes), 1 + max((d for _, d in sizes), default=0)
    return known[id(expression)]


def size(expression: sp.Basic) -> int:
    return measure(expression)[0]


def check_declared_size(expression: sp.Basic, role: str) -> None:
    nodes, depth = measure(expression)
    if depth > MAX_DEPTH:
        raise ModelError(
            f"{role} is nested {depth} levels deep, and the limit is {MAX_DEPTH}. "
            "Write it with fewer nested operations."
        )
    if nodes > MAX_NODES:
        raise ModelError(
            f"{role} has {nodes:,} symbols and operations, and the limit is {MAX_NODES:,}. "
            "Shorten it, for instance by merging constants into one parameter."
        )


def check_derivative_size(expression: sp.Basic, variable: sp.Symbol) -> None:
    """Refuse a derivative that would be too large, before any of it is built."""

    @functools.cache
    def sizes(node: sp.Basic) -> tuple[int, int]:
        parts = [sizes(arg) for arg in node.args]
        own = 1 + sum(plain for plain, _ in parts)
        # The product and chain rules repeat the node once for each argument that varies.
        repeats = 0 if node.is_Add or node.is_Piecewise or not isinstance(node, sp.Expr) else own
        return own, (node == variable) + sum(slope + repeats for _, slope in parts if slope)

    nodes = sizes(expression)[1]
    if nodes > MAX_DERIVED_NODES:
        raise ModelError(
            f"A derivative of this model would have about {nodes:,} symbols and operations, and "
            f"the limit on symbolic effort is {MAX_DERIVED_NODES:,}. Use shorter products and less "
            "nesting in the drift and the diffusion."
        )
