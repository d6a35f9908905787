"""Repeatable points at which to test a claim about a model."""

import contextlib
import itertools
import random
from collections.abc import Iterable, Iterator, Sequence

import sympy as sp

from fpgen.symbolic.declaration import Declaration, Interval
from fpgen.symbolic.evaluation import Evaluator, Real, Undefined
from fpgen.symbolic.names import TIME, sorted_symbols

# Positions for `inside`, from the middle of a domain out to about 1e-12 from its ends.
SPREAD = (0.31, -0.43, 1.7, -2.3, 6.1, -7.3, 27.0, -27.0)
# The same, taken in turn by the coordinates.
_MIDDLE_AND_CORNERS = ((0.31, -0.43), (27.0,), (-27.0,), (27.0, -27.0), (-27.0, 27.0))
# Enough to find the parameters for which a model is real, if they are one in a hundred.
_ATTEMPTS = 400
# How far from the middle states are drawn: to about a tenth of a bounded domain from its ends, or,
# where a claim might fail only near an end or far out, to about a thousandth.
NEAR, FAR = 2.5, 7.0
_ROUNDING = 1e-13  # a model's own constants may be floats
ROUND_TRIP = 1e-20  # a map and its inverse may lose half of the 40 digits
_MOST_SIGN_PATTERNS = 40  # all of them are tried if there are fewer
_LARGE = 100  # beyond the constants that a parameter is likely to be compared with


def inside(at: Evaluator, domain: Interval, position: float) -> Real:
    """The point of a domain that stands for `position` on the whole line."""
    mp = at.mp
    lo, hi = map(at.end, domain)
    if not lo < hi:
        raise Undefined
    if mp.isfinite(lo):
        return lo + ((hi - lo) / (1 + mp.exp(-position)) if mp.isfinite(hi) else mp.exp(position))
    return hi - mp.exp(-position) if mp.isfinite(hi) else mp.sinh(position)


def is_inside(at: Evaluator, domain: Interval, value: Real) -> bool:
    return bool(at.end(domain[0]) < value < at.end(domain[1]))


def parameter_values(symbols: Sequence[sp.Symbol], seed: int = 0) -> Iterator[Evaluator]:
    """Generic values: at first positive and near one, then ever wider and of either sign."""
    draw = random.Random(seed).uniform
    for attempt in range(_ATTEMPTS):
        reach = 0.5 + attempt / 100
        signed = attempt > _ATTEMPTS // 2
        yield Evaluator(
            {
                s: 10 ** draw(-reach, reach)
                * (-1 if signed and s != TIME and draw(0, 1) < 0.5 else 1)
                for s in symbols
            }
        )


def sign_patterns(symbols: Sequence[sp.Symbol], formula: sp.Expr) -> Iterator[Evaluator]:
    """Values with every mix of positive, negative and zero, in two orders of size, and large ones.

    The exponents of `formula` stay small.
    """
    exponents = sp.Tuple(*(node.exp for node in formula.atoms(sp.Pow, sp.exp)))
    draw = random.Random(1)
    patterns: Iterable[Sequence[int]] = itertools.product((1, -1, 0), repeat=len(symbols))
    if 3 ** len(symbols) > _MOST_SIGN_PATTERNS:
        patterns = [draw.choices((1, 1, -1, 0), k=len(symbols)) for _ in range(_MOST_SIGN_PATTERNS)]
    for signs in patterns:
        sizes = [draw.uniform(0.2, 0.45) * 3**k for k in range(len(symbols))]
        for order in (sizes, sizes[::-1])[: 1 + (len(symbols) > 1)]:
            values = {s: k * v for s, k, v in zip(symbols, signs, order, strict=True)}
            yield Evaluator(values)
        if large := {s: v * _LARGE for s, v in values.items() if v and not exponents.has(s)}:
            yield Evaluator(values | large)


def across(
    at: Evaluator, state: sp.Symbol, domain: Interval, positions: Iterable[float] = SPREAD
) -> list[Evaluator]:
    return [at.moved({state: inside(at, domain, position)}) for position in positions]


def where_valid(
    noise: sp.Expr, state: sp.Symbol, domain: Interval, values: Iterable[Evaluator]
) -> Iterator[list[Evaluator]]:
    """Points across the domain, for each set of values that keeps `noise` real and of one sign."""
    for at in values:
        try:
            points = across(at, state, domain)
            signs = {at.mp.sign(point(noise)) for point in points}
        except Undefined:
            continue
        if signs in ({1}, {-1}):
            yield points


def constants_of(state: sp.Symbol, *expressions: sp.Expr) -> list[sp.Symbol]:
    return [symbol for symbol in sorted_symbols(expressions) if symbol != state]


def model_points(
    model: Declaration, others: Iterable[sp.Expr] = (), seed: int = 0, reach: float = NEAR
) -> Iterator[Evaluator]:
    """Points inside the domain where the model is real, with values for `others` too."""
    symbols = sorted_symbols([TIME, *model.formulas, *others])
    draw = random.Random(seed + 1).uniform
    for at in parameter_values([s for s in symbols if s not in model.states], seed):
        try:
            states = [inside(at, domain, draw(-reach, reach)) for domain in model.domain]
        except Undefined:
            continue
        point = at.moved(dict(zip(model.states, states, strict=True)))
        if _is_real(model, point) and point.meets(model.conditions):
            yield point


def signed_points(
    model: Declaration, others: Iterable[sp.Expr] = (), reach: float = NEAR
) -> Iterator[Evaluator]:
    """`model_points`, with parameters of both signs wherever the model allows them."""
    for k, point in enumerate(model_points(model, others, reach=reach)):
        parameters = [s for s in sorted_symbols(point.point) if s not in (TIME, *model.states)]
        yield with_flipped(point, turn_to_flip(parameters, k), [model])


def turn_to_flip(parameters: Sequence[sp.Symbol], count: int) -> list[sp.Symbol]:
    """A random half of the parameters for an even count, and the other half for the next."""
    draw = random.Random(count // 2).random
    return [p for p in parameters if (draw() < 0.5) == (count % 2 == 0)]


def with_flipped(
    point: Evaluator, parameters: Iterable[sp.Symbol], models: Sequence[Declaration]
) -> Evaluator:
    """A point of the first model, with each parameter negated unless a model forces its sign."""
    model = models[0]
    for parameter in parameters:
        moved = point.moved({parameter: -point(parameter)})
        with contextlib.suppress(Undefined):
            for x, domain, position in zip(model.states, model.domain, itertools.cycle(SPREAD[:4])):
                if not is_inside(moved, domain, moved(x)):
                    moved = moved.moved({x: inside(moved, domain, position)})
            if _is_real(model, moved) and allows(models, point, moved):
                point = moved
    return point


def allows(models: Sequence[Declaration], before: Evaluator, after: Evaluator) -> bool:
    """Whether new parameters meet the models' conditions, and leave them real where they were."""

    def is_real(model: Declaration, at: Evaluator, positions: Sequence[float]) -> bool:
        places = zip(model.states, model.domain, itertools.cycle(positions))
        with contextlib.suppress(Undefined):
            return _is_real(model, at.moved({x: inside(at, d, p) for x, d, p in places}))
        return False

    return all(after.meets(model.conditions) for model in models) and all(
        is_real(model, after, positions) or not is_real(model, before, positions)
        for model, positions in itertools.product(models, _MIDDLE_AND_CORNERS)
    )


def _is_real(model: Declaration, point: Evaluator) -> bool:
    return all(point.attempt(formula) is not None for formula in (*model.drift, *model.noise))


def agree(left: sp.Expr, right: sp.Expr, points: Iterable[Evaluator], count: int = 8) -> bool:
    """Whether two expressions are equal, to rounding, at the first `count` points they share."""
    if left == right:
        return True
    seen = 0
    for point in points:
        a, b = point.attempt(left), point.attempt(right)
        if a is None or b is None:
            continue
        if abs(a - b) > _ROUNDING * max(abs(a), abs(b)) and is_real_gap(point, left, right):
            return False
        seen += 1
        if seen == count:
            break
    return seen > 0


def is_real_gap(point: Evaluator, left: sp.Expr, right: sp.Expr) -> bool:
    """Whether a difference survives more digits, as one that is due to cancellation does not."""
    finer = point.refined()
    try:
        coarse, fine = point(left) - point(right), finer(left) - finer(right)
    except Undefined:
        return False
    return bool(fine != 0 and abs(fine - coarse) < 1e-3 * abs(fine))


def describe(point: Evaluator, symbols: Iterable[sp.Symbol] | None = None) -> str:
    chosen = sorted_symbols(point.point) if symbols is None else symbols
    return ", ".join(f"{symbol}={float(point(symbol)):.6g}" for symbol in chosen)
