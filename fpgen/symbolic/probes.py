"""Repeatable points at which to test a claim about a model."""

import itertools
import random
from collections.abc import Iterable, Iterator, Sequence

import sympy as sp

from fpgen.symbolic.declaration import Declaration, Interval
from fpgen.symbolic.evaluation import Evaluator, Real, Undefined
from fpgen.symbolic.names import TIME, sorted_symbols

# Positions for `inside`, from the middle of a domain out to about 1e-12 from its ends.
SPREAD = (0.31, -0.43, 1.7, -2.3, 6.1, -7.3, 27.0, -27.0)
_ATTEMPTS = 400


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


def sign_patterns(symbols: Sequence[sp.Symbol]) -> Iterator[Evaluator]:
    """Values with every mix of positive, negative and zero, in two orders of size."""
    draw = random.Random(1)
    patterns: Iterable[Sequence[int]] = itertools.product((1, -1, 0), repeat=len(symbols))
    if len(symbols) > 3:
        patterns = [draw.choices((1, 1, -1, 0), k=len(symbols)) for _ in range(40)]
    for signs in patterns:
        sizes = [draw.uniform(0.2, 0.45) * 3**k for k in range(len(symbols))]
        for order in (sizes, sizes[::-1])[: 1 + (len(symbols) > 1)]:
            yield Evaluator({s: k * v for s, k, v in zip(symbols, signs, order, strict=True)})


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
    model: Declaration, others: Iterable[sp.Expr] = (), seed: int = 0, reach: float = 2.5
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
        if all(point.attempt(formula) is not None for formula in (*model.drift, *model.noise)):
            yield point


def agree(left: sp.Expr, right: sp.Expr, points: Iterable[Evaluator], count: int = 8) -> bool:
    """Whether two expressions are equal, to rounding, at the first `count` points they share."""
    if left == right:
        return True
    seen = 0
    for point in points:
        a, b = point.attempt(left), point.attempt(right)
        if a is None or b is None:
            continue
        if abs(a - b) > 1e-13 * max(abs(a), abs(b)) and is_real_gap(point, left, right):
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
