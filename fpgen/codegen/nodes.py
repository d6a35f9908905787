"""Nodes that sympy leaves alone, for arithmetic that must be done just as it is written."""

import sympy as sp


class Grouped(sp.Function):
    """A value that is computed before it meets its neighbours, as (θ − 1) in (θ − 1) + tiny."""


class Choice(sp.Function):
    """Choice(condition, value, otherwise): a Piecewise that is not merged with its neighbours."""


class Lookup(sp.Function):
    """Lookup(values, knots, u): the entry of a module's array for the piece that u falls in."""


class ScaledBesselI(sp.Function):
    """besseli(order, z)·exp(−z) for positive z, which does not overflow."""


class Quadrature(sp.Function):
    """A call of `stored.integral`. The first argument is the name of a generated function."""


class Inversion(sp.Function):
    """A call of `stored.invert`, likewise."""
