"""Closed forms of ∫dx/noise and of its inverse, found by pattern and then checked numerically."""

from dataclasses import dataclass

import sympy as sp
from sympy.codegen.cfunctions import expm1, log1p

from fpgen.symbolic import probes
from fpgen.symbolic.arithmetic import power, substitute
from fpgen.symbolic.calculus import differentiate, linear_parts
from fpgen.symbolic.declaration import Interval
from fpgen.symbolic.evaluation import Evaluator, Undefined
from fpgen.symbolic.names import TIME
from fpgen.symbolic.tidy import factor, tidy


class _Opaque(sp.Symbol):
    """Keeps sympy from finding a polynomial's roots, without limit, to learn its sign."""

    def _eval_is_polynomial(self, symbols: object) -> None:
        return None


# No user's symbol has these names, since every name is normalised to NFKC and these are not.
VALUE = sp.Symbol("ᵘ", real=True)
POSITIVE = _Opaque("ᵖ", positive=True)

# Closer than this to 1, an exponent's coordinate is measured from 1 and not from the wall, which
# runs off to infinity.
_NEAR_ONE = sp.Rational(1, 1000)
# With a number for the exponent, sympy would multiply (0.01·z)^100 out into an underflow.
_NUMBER_NEAR_ONE = sp.Rational(1, 16)
_HALF = sp.S.Half


@dataclass(frozen=True)
class NoiseShape:
    """A positive function `noise` of the state, with `forward` = ∫dx/noise.

    `inverse` is the state in terms of VALUE, the value of `forward`. `positive` is an expression
    in VALUE that is positive all over the domain; `inverse` may refer to it as POSITIVE, so that
    roots of it simplify. The shape holds for parameters that meet `condition`.
    """

    noise: sp.Expr
    forward: sp.Expr
    inverse: sp.Expr
    positive: sp.Expr = sp.S.One
    condition: sp.Basic = sp.true


class _NoPattern(Exception):
    pass


def find_shapes(
    noise: sp.Expr, state: sp.Symbol, domain: Interval
) -> tuple[sp.Expr, list[NoiseShape]] | None:
    """Write ±noise as scale · shape, if a closed form holds for every value of the parameters.

    The first shape whose condition is met applies, and the last has no condition.
    """
    scale, varying = noise.as_independent(state, as_Add=False)
    if varying == 1:
        return scale, [NoiseShape(sp.S.One, state, VALUE)]
    constants = probes.constants_of(state, varying, *domain)
    valid = probes.where_valid(varying, state, domain, probes.parameter_values(constants))
    points = next(valid, None)
    if points is None:
        return None
    try:
        constant, bases = _split(varying, state, points[0])
        shapes = _match(bases, state, points[0])
    except (_NoPattern, Undefined):
        return None
    if shapes[-1].noise.has(TIME):
        return None
    patterns = probes.sign_patterns(constants, varying)
    trials = [points, *probes.where_valid(varying, state, domain, patterns)]
    if not all(_holds(shapes, varying / constant, state, trial) for trial in trials):
        return None
    return scale * constant, shapes


def _holds(
    shapes: list[NoiseShape], noise: sp.Expr, state: sp.Symbol, points: list[Evaluator]
) -> bool:
    try:
        shape = next(shape for shape in shapes if points[0].holds(shape.condition))
        slope = differentiate(shape.forward, state)
        for point in points[:-2]:
            there = point.moved({VALUE: point(shape.forward)})
            there = there.moved({POSITIVE: there(shape.positive)})
            pairs = [
                (point(slope) * point(noise), 1),
                (point(shape.noise), point(noise)),
                (there(shape.inverse), point(state)),
            ]
            if there(POSITIVE) <= 0 or any(
                abs(a - b) > probes.ROUND_TRIP * abs(b) for a, b in pairs
            ):
                return False
    except Undefined:
        return False
    return True


def _split(
    node: sp.Expr, state: sp.Symbol, at: Evaluator
) -> tuple[sp.Expr, dict[sp.Expr, sp.Expr]]:
    """A constant, and the exponents of bases that are positive on the domain."""
    if not node.has(state):
        return node, {}
    if node.is_Mul:
        constant = sp.S.One
        bases: dict[sp.Expr, sp.Expr] = {}
        for part_constant, part_bases in (_split(part, state, at) for part in node.args):
            constant *= part_constant
            bases |= {base: bases.get(base, 0) + e for base, e in part_bases.items()}
        return constant, {base: exponent for base, exponent in bases.items() if exponent != 0}
    if node.is_Pow and not node.exp.has(state):
        constant, bases = _split(node.base, state, at)
        return power(constant, node.exp), {base: e * node.exp for base, e in bases.items()}
    # Valid noise has no zero inside the domain, so these guards never come into play.
    if isinstance(node, sp.Abs):
        constant, bases = _split(node.args[0], state, at)
        return abs(constant), bases
    if isinstance(node, sp.Max) and len(node.args) == 2 and 0 in node.args:
        return _split(sp.Add(*node.args), state, at)
    if isinstance(node, sp.exp) and (line := linear_parts(node.exp, state)):
        return sp.exp(line[1]), {sp.exp(state): line[0]}
    if line := linear_parts(node, state):
        return _distance(line[0], tidy(-line[1] / line[0]), state, at)
    if node.is_Add and not (factored := factor(node)).is_Add:
        return _split(factored, state, at)
    if node.is_Add and (line := linear_parts(differentiate(node, state), state)):
        return _split_quadratic(node, line, state, at)
    raise _NoPattern


def _distance(
    slope: sp.Expr, root: sp.Expr, state: sp.Symbol, at: Evaluator
) -> tuple[sp.Expr, dict[sp.Expr, sp.Expr]]:
    side = 1 if at(state - root) > 0 else -1
    return side * slope, {side * (state - root): sp.S.One}


def _split_quadratic(
    node: sp.Expr, derivative: tuple[sp.Expr, sp.Expr], state: sp.Symbol, at: Evaluator
) -> tuple[sp.Expr, dict[sp.Expr, sp.Expr]]:
    if not node.is_polynomial(state):
        raise _NoPattern
    lead, centre = derivative[0] / 2, tidy(-derivative[1] / derivative[0])
    lift = tidy(substitute(node, {state: centre}) / lead)
    if at(lift) > 0:
        return lead, {(state - centre) ** 2 + lift: sp.S.One}
    first, below = _distance(lead, centre - sp.sqrt(-lift), state, at)
    second, above = _distance(sp.S.One, centre + sp.sqrt(-lift), state, at)
    return first * second, below | above


def _match(bases: dict[sp.Expr, sp.Expr], state: sp.Symbol, at: Evaluator) -> list[NoiseShape]:
    if not bases:
        return [NoiseShape(sp.S.One, state, VALUE)]
    (base, exponent), *others = bases.items()
    straight = all(linear_parts(each, state) for each in bases)
    if not others and straight:
        return _power_of_distance(base, exponent, state)
    if not others and isinstance(base, sp.exp):
        noise = sp.exp(exponent * state)
        inverse = -sp.log(POSITIVE) / exponent
        return [NoiseShape(noise, -1 / (exponent * noise), inverse, -exponent * VALUE)]
    if set(bases.values()) in ({1}, {_HALF}):
        if not others:
            return [_quadratic_without_roots(base, exponent, state)]
        if len(others) == 1 and straight:
            return [_two_distances(base, others[0][0], exponent, state, at)]
    raise _NoPattern


def _power_of_distance(distance: sp.Expr, exponent: sp.Expr, state: sp.Symbol) -> list[NoiseShape]:
    side = differentiate(distance, state)
    root = state - side * distance
    noise, rest = distance**exponent, 1 - exponent
    shapes = [
        NoiseShape(
            distance,
            side * sp.log(distance),
            root + side * POSITIVE,
            sp.exp(side * VALUE),
            sp.Eq(exponent, 1),
        )
    ]
    if rest == 0:
        return shapes
    shapes += [
        NoiseShape(
            noise,
            side * expm1(rest * sp.log(distance)) / rest,
            root + side * POSITIVE,
            sp.exp(log1p(side * rest * VALUE) / rest),
            abs(rest) < (_NUMBER_NEAR_ONE if rest.is_number else _NEAR_ONE),
        ),
        NoiseShape(
            noise,
            side * distance**rest / rest,
            root + side * POSITIVE ** (1 / rest),
            side * rest * VALUE,
        ),
    ]
    shapes = [shape for shape in shapes if shape.condition != sp.false]
    return shapes[: 1 + [shape.condition for shape in shapes].index(sp.true)]


def _quadratic_without_roots(base: sp.Expr, exponent: sp.Expr, state: sp.Symbol) -> NoiseShape:
    centre = -substitute(differentiate(base, state), {state: sp.S.Zero}) / 2
    width = sp.sqrt(substitute(base, {state: centre}))
    ratio = (state - centre) / width
    if exponent == _HALF:
        return NoiseShape(sp.sqrt(base), sp.asinh(ratio), centre + width * sp.sinh(VALUE))
    return NoiseShape(base, sp.atan(ratio) / width, centre + width * sp.tan(width * VALUE))


def _two_distances(
    first: sp.Expr, second: sp.Expr, exponent: sp.Expr, state: sp.Symbol, at: Evaluator
) -> NoiseShape:
    noise = (first * second) ** exponent
    if (first + second).has(state):
        near, far = sorted((first, second), key=at)
        side, gap = differentiate(near, state), far - near
        root = state - side * near
        if exponent == _HALF:
            forward = 2 * side * sp.asinh(sp.sqrt(near / gap))
            inverse = root + side * gap * sp.sinh(VALUE / 2) ** 2
            return NoiseShape(noise, forward, inverse, side * sp.sinh(VALUE / 2))
        inverse = root + side * gap / (sp.exp(-side * gap * VALUE) - 1)
        return NoiseShape(noise, side * sp.log(near / far) / gap, inverse)
    below, above = (first, second) if differentiate(first, state) == 1 else (second, first)
    lo, width = state - below, below + above
    if exponent == _HALF:
        forward = sp.asin(tidy((below - above) / width, state))
        return NoiseShape(noise, forward, lo + width * (1 + sp.sin(VALUE)) / 2, sp.cos(VALUE))
    return NoiseShape(
        noise, sp.log(below / above) / width, lo + width / (1 + sp.exp(-width * VALUE))
    )
