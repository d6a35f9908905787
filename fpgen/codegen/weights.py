"""Rewriting a ratio of exponentials so that it has a value wherever floats can hold the ratio.

The weights w = exp(u) of a softmax or a logistic curve underflow or overflow together, which gives
0/0 or inf/inf. So each weight above the line is divided into those below it:

    Σᵢ bᵢ exp(uᵢ) / Σⱼ cⱼ exp(uⱼ)  =  Σᵢ bᵢ / Σⱼ cⱼ exp(uⱼ − uᵢ)

A sum that overflows then makes its term zero, as it should be. The usual remedy is to subtract the
largest u. It needs fewer exponentials, but whatever reads the formula would take its Max for a
kink, and interval bounds on u − Max(u, …) are very loose.

A model is rewritten before it is differentiated, so that no derivative subtracts the large slopes
of two exponents. The derivatives are ratios of exponentials again, and are rewritten in their turn.
"""

import dataclasses
import functools

import sympy as sp

from fpgen.symbolic.declaration import Declaration

_MOST_WEIGHTS = 12
"""The rewritten formula costs the square of their number in exponentials, at every point."""

Weights = dict[sp.Expr, sp.Expr]
"""Σ c·exp(u), as the c of each u."""
_Powers = list[tuple[sp.Expr, sp.Expr]]
_Division = tuple[sp.Expr, _Powers, sp.Expr]
"""The ratio that was formed, the factors left above the line, and the power left below it."""


def in_relative_weights(model: Declaration) -> Declaration:
    """The same model, with each of its formulas rewritten."""
    return dataclasses.replace(
        model,
        drift=tuple(map(with_relative_weights, model.drift)),
        noise=model.noise.applyfunc(with_relative_weights),
        domain=tuple(tuple(map(with_relative_weights, ends)) for ends in model.domain),
    )


def with_relative_weights(formula: sp.Basic) -> sp.Basic:
    """The same function. A formula with no ratio of exponentials comes back as it is."""

    @functools.cache
    def rewritten(node: sp.Basic) -> sp.Basic:
        parts = tuple(map(rewritten, node.args))
        node = node if parts == node.args else node.func(*parts)
        return _product(node) if node.is_Mul else node

    return rewritten(formula)


def _product(node: sp.Expr) -> sp.Expr:
    factors = [f.args if f.is_Pow and f.exp.is_Rational else (f, sp.S.One) for f in node.args]
    below = [(base, -p) for base, p in factors if p < 0 and len(_weights(base)) > 1]
    above = [(base, p) for base, p in factors if below and p > 0 and any(_weights(base))]
    if not above:
        return node
    others = [base**p for base, p in factors if (base, p) not in above and (base, -p) not in below]
    # Means come first, since each is bounded whatever it is multiplied by.
    for divide in (_divide_means, _divide_the_rest):
        for k, (total, power) in enumerate(below):
            ratio, above, left = divide(above, total, power)
            others.append(ratio)
            below[k] = total, left
    return sp.Mul(*others, *(base**p for base, p in above), *(total**-p for total, p in below))


def _divide_means(above: _Powers, total: sp.Expr, power: sp.Expr) -> _Division:
    """A factor that is made of the total's own weights makes a weighted mean with it."""
    own, ratio, kept = _weights(total), sp.S.One, []
    for base, count in above:
        base, count = _as_power_of_a_weight(base, count, own)
        shared = min(count, power)
        # A root of the mean is real only if both of its parts were already under roots.
        is_real = shared.is_Integer or not (count.is_Integer or power.is_Integer)
        weights = _weights(base)
        # A longer difference could become inf − inf. One over another could lose digits.
        is_safe = _has_one_sign(own) or (len(own) == 2 and _has_one_sign(weights))
        if is_real and is_safe and weights.keys() <= own.keys():
            ratio *= _ratio(weights, own, sp.S.One) ** shared
            count, power = count - shared, power - shared
        if count:
            kept.append((base, count))
    return ratio, kept, power


def _divide_the_rest(above: _Powers, total: sp.Expr, power: sp.Expr) -> _Division:
    """Other exponentials of the same symbols may also overflow together with the total."""
    symbols = sp.Tuple(*_weights(total)).free_symbols
    related, kept = sp.sift(
        above, lambda pair: bool(sp.Tuple(*_weights(pair[0])).free_symbols & symbols), binary=True
    )
    weights = _weights(sp.Mul(*(base**count for base, count in related)))
    if not (power and any(weights) and _has_one_sign(_weights(total))):
        return sp.S.One, above, power
    return _ratio(weights, _weights(total), power), kept, sp.S.Zero


def _ratio(above: Weights, below: Weights, power: sp.Expr) -> sp.Expr:
    """above / below**power."""
    return sp.Add(
        *(
            b * sp.Add(*(c * sp.exp(_gap(u, own / power)) for u, c in below.items())) ** -power
            for own, b in above.items()
        )
    )


def _as_power_of_a_weight(base: sp.Expr, count: sp.Expr, own: Weights) -> tuple[sp.Expr, sp.Expr]:
    """sympy writes exp(u)**2 as exp(2u)."""
    exponent = _exponent(base)
    if exponent is not None and exponent not in own:
        size, shape = exponent.as_content_primitive()
        for u in own:
            unit, other = u.as_content_primitive()
            if other == shape and u != 0 and (size / unit).is_Integer:
                return sp.exp(u), count * size / unit
    return base, count


def _has_one_sign(weights: Weights) -> bool:
    """As the terms are written. A parameter is taken to be positive."""
    return len({c.as_coeff_Mul()[0].is_negative for c in weights.values()}) == 1


@functools.lru_cache(maxsize=1024)
def _weights(node: sp.Expr) -> Weights:
    """Sums and products are multiplied out. Anything else is a c whose u is zero."""
    pairs = [(sp.S.Zero, node)]
    if (exponent := _exponent(node)) is not None:
        pairs = [(exponent, sp.S.One)]
    elif node.is_Add:
        pairs = [pair for term in node.args for pair in _weights(term).items()]
    elif node.is_Mul or (node.is_Pow and node.exp in range(2, _MOST_WEIGHTS)):
        first, rest = node.as_two_terms() if node.is_Mul else (node.base, node / node.base)
        pairs = [
            (u + v, b * c) for u, b in _weights(first).items() for v, c in _weights(rest).items()
        ]
    weights: Weights = {}
    for u, c in pairs:
        weights[u] = weights.get(u, sp.S.Zero) + c
    return weights if any(weights) and len(weights) <= _MOST_WEIGHTS else {sp.S.Zero: node}


def _exponent(node: sp.Expr) -> sp.Expr | None:
    """The u of exp(u), or of a power of a number such as 10**x."""
    if node.is_number:
        return None
    if isinstance(node, sp.exp):
        return node.args[0]
    if node.is_Pow and node.base.is_number and node.base.is_positive:
        return node.exp * sp.log(node.base)
    return None


def _gap(u: sp.Expr, v: sp.Expr) -> sp.Expr:
    """u − v. Far out, the squares of two normal weights would round to the same float.

    With equal widths they differ by a product of linear factors. Any other difference is kept as
    it was written, since multiplying it out would lose digits near a centre that is far from zero.
    """
    gap = u - v
    powers = gap.atoms(sp.Pow)
    if u == 0 or v == 0 or not powers or any(abs(p.exp) not in (1, 2) for p in powers):
        return gap
    factored = sp.factor(gap) if gap.is_rational_function() else gap
    sums = factored.atoms(sp.Add)
    return factored if all(s.is_polynomial() and sp.total_degree(s) <= 1 for s in sums) else gap
