"""A change of variable by Itô's lemma.

The lemma is applied to one elementary step at a time, with the formulas tidied after each. That
keeps them short, and needs no general equation solver.
"""

import dataclasses
import itertools

import sympy as sp

from fpgen.errors import ModelError
from fpgen.symbolic import probes
from fpgen.symbolic.arithmetic import substitute
from fpgen.symbolic.calculus import differentiate
from fpgen.symbolic.declaration import Declaration, Interval
from fpgen.symbolic.evaluation import Evaluator, Undefined
from fpgen.symbolic.inversion import NoInverse, Step, steps_of
from fpgen.symbolic.names import TIME, real_symbol, sorted_symbols
from fpgen.symbolic.shapes import POSITIVE
from fpgen.symbolic.tidy import factor, tidy

_TRIALS = 12
_POSITIONS = (-2.9, -2.3, -1.1, -0.43, 0.31, 0.9, 1.7, 2.2, 2.8)


class _Unusable(Exception):
    """The map cannot serve as a change of variable. The text says why."""


def transformed(
    model: Declaration, states: tuple[sp.Symbol, ...], maps: tuple[sp.Expr, ...]
) -> Declaration:
    _check_names(model, states, maps)
    for index, (old, expression) in enumerate(zip(model.states, maps, strict=True)):
        try:
            if expression.free_symbols & set(model.states) != {old}:
                raise _Unusable(f"it must depend on {old}, and on no other coordinate")
            for step in steps_of(expression, old):
                model = _advance(model, index, step)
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
    return dataclasses.replace(
        model,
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


def _advance(model: Declaration, index: int, step: Step) -> Declaration:
    """The model after one step. The new variable keeps the old one's symbol."""
    x, domain = model.states[index], model.domain[index]
    constants = probes.constants_of(x, step.forward, *domain)
    values = itertools.islice(probes.parameter_values(constants), 10 * _TRIALS)
    trials = list(
        itertools.islice(filter(None, (_across(at, x, domain) for at in values)), _TRIALS)
    )
    slope = differentiate(step.forward, x)
    inverse, direction = _choose_branch(step, slope, x, trials)
    ends = [_image(step.forward, x, domain, side, trials[0][0], direction) for side in (0, 1)]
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

    drift, noise = list(model.drift), model.noise.as_mutable()
    bend = differentiate(slope, x) * model.covariance[index, index] / 2
    drift[index] = slope * drift[index] + bend + differentiate(step.forward, TIME)
    noise[index, :] = slope * noise[index, :]
    density = model.density
    if density is not None:
        start = {
            model.starts[index]: substitute(inverse, {x: model.starts[index], TIME: sp.S.Zero})
        }
        density = substitute(density, {x: inverse, **start}) * in_new(1 / abs(slope))
    return Declaration(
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
    )


def _across(at: Evaluator, x: sp.Symbol, domain: Interval) -> list[Evaluator]:
    try:
        return probes.across(at.refined(80), x, domain, _POSITIONS)
    except Undefined:
        return []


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
        if all(back is not None and abs(back - p(x)) <= 1e-20 * abs(p(x)) for p, back in pairs):
            return inverse, direction
    raise NoInverse


def _image(
    forward: sp.Expr, x: sp.Symbol, domain: Interval, side: int, at: Evaluator, direction: int
) -> sp.Expr:
    """The limit of a step at one end of the domain."""
    end, inward = domain[side], (1, -1)[side]
    fine = at.refined(300)
    near, nearer = (
        point.attempt(forward)
        for point in probes.across(fine, x, domain, (-inward * 200, -inward * 400))
    )
    far_end = -inward * direction * sp.oo
    if forward.is_Pow and forward.base == x and (end == 0 or end.is_infinite):
        return sp.S.Zero if (at(forward.exp) > 0) == (end == 0) else far_end
    if near is None or nearer is None or abs(nearer) > 1.5 * abs(near) > 0:
        return far_end
    if abs(nearer) < 1e-10 * abs(near) or nearer == 0:
        return sp.S.Zero
    value = substitute(forward, {x: end})
    if value.has(sp.nan, sp.oo, sp.zoo):
        value = substitute(factor(substitute(forward, {x: 1 / x})), {x: sp.S.Zero})
    if value.has(TIME):
        raise _Unusable(f"it moves the wall at {x} = {end} with time")
    exact = fine.attempt(value)
    if exact is None or abs(exact - nearer) > 1e-10 * abs(exact):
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
