"""Faults of a noise that show without knowing the parameters."""

import itertools
from collections.abc import Iterator

import sympy as sp

from fpgen.errors import ModelError
from fpgen.symbolic import probes
from fpgen.symbolic.calculus import linear_parts, switches
from fpgen.symbolic.declaration import Declaration, Interval
from fpgen.symbolic.evaluation import Evaluator, Real, Undefined
from fpgen.symbolic.tables import StepFunction
from fpgen.symbolic.tidy import factor

_DISCONTINUOUS = (sp.sign, sp.Heaviside, sp.Piecewise, sp.floor, sp.ceiling, sp.Mod, StepFunction)
# As for `probes.inside`, and shifted off the round numbers where a formula may be 0/0.
_POSITIONS = [k / 2 + 0.013 for k in range(-12, 13)]
# Relative steps off a root. Over the first a continuous noise changes by less than _JUMP, even if
# it goes like a cube root; between the other two a power of the distance changes severalfold.
_HAIR, _NEAR, _FAR = 1e-40, 1e-30, 1e-10
_JUMP = 1e-12  # relative; a continuous noise changes far less over so small a step
_DIGITS = 100  # to tell those steps from the root
_ADVICE = (
    "The noise must be real, finite and not zero between the ends. "
    "Pass a domain=(lo, hi) on which it is, or correct the formula."
)


def check_noise(noise: sp.Expr, state: sp.Symbol, domain: Interval) -> None:
    """Refuse a noise that vanishes or is not real inside the domain, whatever the parameters."""
    if any(end.free_symbols for end in domain):
        return
    varying = noise.as_independent(state, as_Add=False)[1]
    at = next(probes.parameter_values(probes.constants_of(state, varying)))
    where = f"inside the domain ({domain[0]}, {domain[1]})"
    for root in _plain_roots(varying, state):
        if probes.is_inside(at, domain, at(root)) and (fault := _fault(varying, state, root, at)):
            raise ModelError(f"diffusion={noise} {fault} {state} = {root}, {where}. {_ADVICE}")
    if varying.free_symbols != {state}:
        return
    points = probes.across(at, state, domain, _POSITIONS)
    values = [(point(state), point.attempt(varying)) for point in points]
    for x, value in values:
        # Far out, a value may be missing only because it is too large to compute.
        if value == 0 or (value is None and not varying.has(sp.exp, sp.sinh, sp.cosh)):
            fault = "is not real" if value is None else "vanishes"
            raise ModelError(
                f"diffusion={noise} {fault} at {state} = {float(x):.4g}, {where}. {_ADVICE}"
            )
    for (left, a), (right, b) in itertools.pairwise(values):
        if a is not None and b is not None and a * b < 0:
            raise ModelError(
                f"diffusion={noise} changes sign between {state} = {float(left):.4g} and "
                f"{float(right):.4g}, {where}. {_ADVICE}"
            )


def possible_jump(model: Declaration) -> str | None:
    """Words for a place where the noise jumps in the state, or cannot be shown not to."""
    for noise, (state, domain) in itertools.product(
        model.noise, zip(model.states, model.domain, strict=True)
    ):
        steps = noise.atoms(*_DISCONTINUOUS)
        for switch in (s for s in switches(sp.Tuple(*steps)) if s.has(state)):
            at = next(probes.parameter_values(probes.constants_of(state, noise, *domain)))
            line = linear_parts(switch, state)
            roots = [-line[1] / line[0]] if line else list(_plain_roots(switch, state))
            known = switch.is_polynomial(state) and len(roots) == sp.degree(switch, state)
            if not known or any(_jumps(noise, state, root, at, domain) for root in roots):
                return f"the noise {noise} may jump where {switch} = 0"
    return None


def _jumps(
    noise: sp.Expr, state: sp.Symbol, root: sp.Expr, at: Evaluator, domain: Interval
) -> bool:
    try:
        fixed = root.is_number and all(end.is_number for end in domain)
        if fixed and not probes.is_inside(at, domain, at(root)):
            return False
        before, after = (_beside(noise, state, root, at, step) for step in (-_HAIR, _HAIR))
    except Undefined:
        return True
    return bool(abs(after - before) > _JUMP * abs(after))


def _plain_roots(node: sp.Expr, state: sp.Symbol) -> Iterator[sp.Expr]:
    """The numbers at which a linear factor vanishes."""
    if node.is_Mul or node.is_Pow or isinstance(node, sp.Abs):
        for part in node.args if node.is_Mul else node.args[:1]:
            yield from _plain_roots(part, state)
    elif node.has(state) and (line := linear_parts(node, state)):
        if (root := -line[1] / line[0]).is_number:
            yield root
    elif node.is_Add and not (factored := factor(node)).is_Add:
        yield from _plain_roots(factored, state)


def _fault(noise: sp.Expr, state: sp.Symbol, root: sp.Expr, at: Evaluator) -> str | None:
    """What is wrong at the root of one factor. Nothing is, if another factor makes up for it."""
    for side in (-1, 1):
        try:
            near, far = (abs(_beside(noise, state, root, at, side * d)) for d in (_NEAR, _FAR))
        except Undefined:
            continue
        if not far / 2 < near < 2 * far:
            return "vanishes at" if near <= far else "is infinite at"
    return None


def _beside(noise: sp.Expr, state: sp.Symbol, root: sp.Expr, at: Evaluator, step: float) -> Real:
    fine = at.refined(_DIGITS)
    return fine.moved({state: fine(root) + step * (abs(fine(root)) or 1)})(noise)
