"""A change of variable by Itô's lemma.

The lemma is applied to one elementary step at a time, with the formulas tidied after each. That
keeps them short, and needs no general equation solver. A step changes one coordinate, and may hold
the others. Its direction, its branch and the new ends are found at trial values of the parameters,
and the conditions under which they hold for other values are recorded on the model.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator

import sympy as sp

from fpgen.errors import ModelError
from fpgen.symbolic import conditions, probes
from fpgen.symbolic.arithmetic import substitute
from fpgen.symbolic.calculus import differentiate, jacobian
from fpgen.symbolic.declaration import Declaration, Interval
from fpgen.symbolic.evaluation import Evaluator, Undefined
from fpgen.symbolic.inversion import NoInverse, Step, steps_of
from fpgen.symbolic.names import TIME, real_symbol, sorted_symbols
from fpgen.symbolic.shapes import POSITIVE
from fpgen.symbolic.tidy import factor, tidy

# Sets of parameters at which a step is tried, and where in the domain, as for `probes.inside`.
_TRIALS = 12
# Where a map is tried across a domain. Uneven, so that none is a special point of a formula.
_POSITIONS = (-2.9, -2.3, -1.1, -0.43, 0.31, 0.9, 1.7, 2.2, 2.8)
# A step such as exp(x) or x^20 can lose tens of digits on the way there and back.
_TRIAL_DIGITS = 80
# A limit is read at e^−200 and e^−400 from the end, which 300 digits tell apart from the end.
# Between the two even a logarithm doubles, and a finite limit agrees to many digits.
_END_POSITION, _END_DIGITS = 200, 300
# Twice as far out, a map that diverges has grown by this factor, and one that converges is still.
_DIVERGENT_GROWTH, _SETTLED = 1.5, 1e-10


class _Unusable(Exception):
    """The map cannot serve as a change of variable. The text says why."""


def transformed(
    model: Declaration, states: tuple[sp.Symbol, ...], maps: tuple[sp.Expr, ...]
) -> Declaration:
    _check_names(model, states, maps)
    pending = list(maps)
    for index, (old, expression) in enumerate(zip(model.states, maps, strict=True)):
        try:
            _check_coordinates(model, index, pending[index])
            for step in steps_of(pending[index], old):
                model, in_new = _advance(model, index, step)
                pending[index + 1 :] = [
                    in_new(f) if f.has(old) else f for f in pending[index + 1 :]
                ]
        except (NoInverse, _Unusable) as error:
            reason = str(error) or f"no formula was found for its inverse, {old} in {states[index]}"
            raise ModelError(
                f"expression={expression} cannot be used: {reason}. Pass a strictly monotone "
                f"formula that can be solved for {old}, or declare the new model directly."
            ) from None
    if model.density is not None:
        starts = [real_symbol(f"{state.name}_0") for state in states]
        swaps = dict(zip([*model.states, *model.starts], [*states, *starts], strict=True))
        model = dataclasses.replace(model, density=model.density.xreplace(swaps))
    renaming = dict(zip(model.states, states, strict=True))
    # A parameter that has cancelled can no longer make the formulas wrong.
    remaining = [c for c in model.conditions if c.free_symbols <= set(model.parameters)]
    return dataclasses.replace(
        model,
        conditions=conditions.distinct(remaining),
        states=states,
        drift=tuple(substitute(drift, renaming) for drift in model.drift),
        noise=model.noise.applyfunc(lambda entry: substitute(entry, renaming)),
    )


def _check_names(
    model: Declaration, states: tuple[sp.Symbol, ...], maps: tuple[sp.Expr, ...]
) -> None:
    if len(states) != len(model.states):
        raise ModelError(
            f"y={states} has {len(states)} name(s) for {len(model.states)} coordinate(s). "
            "Pass one new name for each coordinate."
        )
    taken = {*model.parameters, *sorted_symbols(maps)} - set(model.states)
    starts = [real_symbol(f"{state.name}_0") for state in states if model.density is not None]
    for symbol in (*states, *starts):
        if symbol in taken:
            raise ModelError(
                f"{symbol} is already a parameter, so it cannot name the new state or its start. "
                "Choose another name."
            )


def _check_coordinates(model: Declaration, index: int, expression: sp.Expr) -> None:
    x = model.states[index]
    if not expression.has(x):
        raise _Unusable(f"it must depend on {x}" + ", given the earlier expressions" * (index > 0))
    for other, walls in zip(model.states, model.boundary, strict=True):
        if other != x and expression.has(other) and "reflecting" in walls:
            raise _Unusable(f"it holds {other}, whose reflecting wall would then push it too")


def _advance(
    model: Declaration, index: int, step: Step
) -> tuple[Declaration, Callable[[sp.Expr], sp.Expr]]:
    """The model after one step, and what rewrites a formula. The new variable keeps the symbol."""
    x, domain = model.states[index], model.domain[index]
    trials = list(itertools.islice(_trials(model, index, step), _TRIALS))
    slope = differentiate(step.forward, x)
    inverse, direction = _choose_branch(step, slope, x, trials)
    ends = [_image(step.forward, x, domain, side, trials[0][0], direction) for side in (0, 1)]
    for end, image in zip(domain, ends, strict=True):
        if moving := [symbol for symbol in (TIME, *model.states) if image.has(symbol)]:
            cause = "time" if moving[0] == TIME else moving[0]
            raise _Unusable(f"it moves the wall at {x} = {end} with {cause}")
    for other, ends_of_other in zip(model.states, model.domain, strict=True):
        if other != x and slope.has(other):
            _direction(slope, probes.across(trials[0][0], other, ends_of_other, _POSITIONS))
    walls = model.boundary[index]
    # The whole line, and a power's half-line, are the same whichever way the step runs.
    same_either_way = walls[0] == walls[1] and (
        set(ends) == {-sp.oo, sp.oo} or (set(ends) == {0, sp.oo} and step.forward.is_Pow)
    )
    if not same_either_way and any(_direction(slope, points) != direction for points in trials):
        raise _Unusable("the parameters decide whether it rises or falls, and so the new domain")
    new_domain = (ends[0], ends[1]) if direction > 0 else (ends[1], ends[0])

    def in_new(formula: sp.Expr) -> sp.Expr:
        return _rewrite(
            _rewrite(formula, x, x, sp.S.One, domain), x, inverse, step.positive, new_domain
        )

    gradient = jacobian([step.forward], model.states)
    bends = jacobian(gradient, model.states).multiply_elementwise(model.covariance)
    drift, noise = list(model.drift), model.noise.as_mutable()
    drift[index] = gradient.dot(drift) + sum(bends) / 2 + differentiate(step.forward, TIME)
    noise[index, :] = gradient * noise
    density = model.density
    if density is not None:
        at_start = {**dict(zip(model.states, model.starts, strict=True)), TIME: sp.S.Zero}
        swaps = {x: inverse, model.starts[index]: substitute(inverse, at_start)}
        density = substitute(density, swaps) * in_new(1 / abs(slope))
    moved = Declaration(
        model.states,
        tuple(map(in_new, drift)),
        sp.ImmutableMatrix(noise.applyfunc(in_new)),
        (*model.domain[:index], new_domain, *model.domain[index + 1 :]),
        (
            *model.boundary[:index],
            walls if direction > 0 else (walls[1], walls[0]),
            *model.boundary[index + 1 :],
        ),
        density,
        (*model.conditions, *_assumed(model, step, trials[0][0], same_either_way)),
    )
    return moved, in_new


def _trials(model: Declaration, index: int, step: Step) -> Iterator[list[Evaluator]]:
    """Points along one coordinate, for one value after another of all that the step holds."""
    x, domains = model.states[index], dict(zip(model.states, model.domain, strict=True))
    others = [other for other in model.states if other != x and step.forward.has(other)]
    ends = [end for state in (x, *others) for end in domains[state]]
    constants = probes.constants_of(x, step.forward, *ends, *model.conditions)
    for at, position in zip(probes.parameter_values(constants), itertools.cycle(_POSITIONS)):
        with contextlib.suppress(Undefined):
            at = at.moved({y: probes.inside(at, domains[y], position) for y in others})
            if at.meets(model.conditions):
                yield probes.across(at.refined(_TRIAL_DIGITS), x, domains[x], _POSITIONS)


def _assumed(
    model: Declaration, step: Step, at: Evaluator, same_either_way: bool
) -> list[sp.Basic]:
    """The conditions under which the step behaves as it did at the trial `at`."""
    ranges = {**dict(zip(model.states, model.domain, strict=True)), **conditions.ALL_TIMES}
    found = conditions.nonzero(step.rate, ranges)
    for guard in step.guards if same_either_way else (step.rate, *step.guards):
        needed = conditions.positive(conditions.sign_at(at, guard) * guard, ranges, at)
        # A guard that changes sign in the trial too does no harm, as x does not in x³.
        found += needed if at.meets(needed) else []
    return found


def _direction(slope: sp.Expr, points: list[Evaluator]) -> int:
    values = [point.attempt(slope) for point in points]
    if None in values:
        raise _Unusable("it is not real on the whole domain")
    signs = {int(point.mp.sign(value)) for point, value in zip(points, values, strict=True)}
    if signs not in ({1}, {-1}):
        raise _Unusable("it is not monotone on the domain")
    return signs.pop()


def _choose_branch(
    step: Step, slope: sp.Expr, x: sp.Symbol, trials: list[list[Evaluator]]
) -> tuple[sp.Expr, int]:
    if not trials:
        raise _Unusable("the domain is empty for all the parameters that were tried")
    points = trials[0]
    try:
        images = [point(step.forward) for point in points]
    except Undefined:
        raise _Unusable("it is not real on the whole domain") from None
    direction = _direction(slope, points)
    if any((b - a) * direction <= 0 for a, b in itertools.pairwise(images)):
        raise _Unusable("it is not monotone on the domain")
    for inverse in step.inverses:
        backs = [p.moved({x: y}).attempt(inverse) for p, y in zip(points, images, strict=True)]
        pairs = zip(points, backs, strict=True)
        if all(b is not None and abs(b - p(x)) <= probes.ROUND_TRIP * abs(p(x)) for p, b in pairs):
            return inverse, direction
    raise NoInverse


def _image(
    forward: sp.Expr, x: sp.Symbol, domain: Interval, side: int, at: Evaluator, direction: int
) -> sp.Expr:
    """The limit of a step at one end of the domain."""
    end, inward = domain[side], (1, -1)[side]
    fine = at.refined(_END_DIGITS)
    near, nearer = (
        point.attempt(forward)
        for point in probes.across(fine, x, domain, (-inward * k * _END_POSITION for k in (1, 2)))
    )
    far_end = -inward * direction * sp.oo
    if forward.is_Pow and forward.base == x and (end == 0 or end.is_infinite):
        return sp.S.Zero if (at(forward.exp) > 0) == (end == 0) else far_end
    if near is None or nearer is None or abs(nearer) > _DIVERGENT_GROWTH * abs(near) > 0:
        return far_end
    if abs(nearer) < _SETTLED * abs(near) or nearer == 0:
        return sp.S.Zero
    value = substitute(forward, {x: end})
    if value.has(sp.nan, sp.oo, sp.zoo):
        value = substitute(factor(substitute(forward, {x: 1 / x})), {x: sp.S.Zero})
    exact = fine.attempt(value)
    if exact is None or abs(exact - nearer) > _SETTLED * abs(exact):
        raise _Unusable(f"its value at the end {end} was not found")
    return tidy(value)


def _sign_on(domain: Interval) -> int:
    if domain[0].is_extended_nonnegative:
        return 1
    return -1 if domain[1].is_extended_nonpositive else 0


def _rewrite(
    formula: sp.Expr, x: sp.Symbol, inverse: sp.Expr, positive: sp.Expr, domain: Interval
) -> sp.Expr:
    """A formula in the new variable, with the roots that its known signs resolve."""
    sign = _sign_on(domain)
    if not sign:
        result = tidy(substitute(formula, {x: inverse}), x)
    else:
        signed = substitute(formula, {x: substitute(inverse, {x: sign * POSITIVE})})
        result = substitute(tidy(signed, POSITIVE), {POSITIVE: sign * x})
    return tidy(substitute(result, {abs(positive): positive}), x)
