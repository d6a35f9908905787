"""The limits on a formula's size, and the measures that they apply to.

Effort is bounded by counting and never by a clock, so that a model gives the same result on
every machine.
"""

import functools

import sympy as sp

from fpgen.errors import ModelError
from fpgen.symbolic.tables import StepFunction

MAX_CHARACTERS = 40_000  # room for a table of a year's days, at full precision
MAX_NODES = 2_000  # far above any formula written by hand, and still seconds of work
MAX_NODES_WITH_TABLES = 40_000  # several years of days
MAX_DEPTH = 50  # sympy recurses several frames deep for each level, and so do derivatives
MAX_EXPONENT = 1_000  # sympy multiplies powers of numbers out exactly
MAX_NUMBER_BITS = 4_000  # a few times the range of a float
MAX_CHOICES = 16  # sympy compares the arguments of Max and Min in pairs
MAX_DERIVED_NODES = 200_000  # beyond this, printing and compiling take minutes


def measure(expression: sp.Basic) -> tuple[int, int]:
    """The number of nodes and the depth of an expression, written out as a tree.

    The numbers in a table are not counted.
    """
    # No recursion, and each shared branch once: this runs before the input is known to be sane.
    known: dict[int, tuple[int, int]] = {}
    stack = [(expression, _children(expression))]
    alive = []
    while stack:
        node, children = stack[-1]
        pending = [child for child in children if id(child) not in known]
        if pending:
            stack.extend((child, _children(child)) for child in pending)
            continue
        alive.append(stack.pop())
        sizes = [known[id(child)] for child in children]
        known[id(node)] = 1 + sum(n for n, _ in sizes), 1 + max((d for _, d in sizes), default=0)
    return known[id(expression)]


def _children(node: sp.Basic) -> tuple[sp.Basic, ...]:
    return node.args[:1] if isinstance(node, StepFunction) else node.args


def size(expression: sp.Basic) -> int:
    return measure(expression)[0]


def check_declared_size(expression: sp.Basic, role: str, most: int = MAX_NODES) -> None:
    nodes, depth = measure(expression)
    if depth > MAX_DEPTH:
        raise ModelError(
            f"{role} is nested {depth} levels deep, and the limit is {MAX_DEPTH}. "
            "Write it with fewer nested operations."
        )
    if nodes > most:
        raise ModelError(
            f"{role} has {nodes:,} symbols and operations, and the limit is {most:,}. "
            "Shorten it, for instance by merging constants into one parameter."
        )


def check_derivative_size(expression: sp.Basic, variable: sp.Symbol) -> None:
    """Refuse a derivative that would be too large, before any of it is built."""

    @functools.cache
    def sizes(node: sp.Basic) -> tuple[int, int]:
        parts = [sizes(arg) for arg in _children(node)]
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
