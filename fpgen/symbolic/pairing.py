"""Whether a proposal fits a target."""

import itertools
from collections.abc import Sequence

import sympy as sp

from fpgen.errors import ModelError
from fpgen.symbolic import probes
from fpgen.symbolic.arithmetic import substitute
from fpgen.symbolic.calculus import switches
from fpgen.symbolic.conditions import ALL_TIMES, positive
from fpgen.symbolic.declaration import Declaration, interior_point
from fpgen.symbolic.evaluation import Evaluator, Undefined
from fpgen.symbolic.frame import Frame
from fpgen.symbolic.names import TIME, sorted_symbols
from fpgen.symbolic.shapes import VALUE

_TRIALS = 12  # sets of parameters; a proposal is refused only if it fails for all of them
_POSITIONS = (-2.9, -1.1, 0.3, 1.2, 3.1)  # as for `probes.inside`: both sides of the middle
_FOLD = 1e-6  # a point that comes back further off than this was folded, and not rounded


def check_names(
    target: Declaration, proposal: Declaration, parameters: Sequence[sp.Symbol]
) -> None:
    if len(target.states) != len(proposal.states):
        raise ModelError(
            f"The target has {len(target.states)} coordinate(s) and the proposal has "
            f"{len(proposal.states)}. Pass a proposal of the same dimension."
        )
    starts = proposal.starts if proposal.density is not None else ()
    for symbol in (*target.states, *proposal.states, *starts):
        if symbol in parameters:
            raise ModelError(
                f"{symbol} is a parameter of one model, and a state or start of the other. "
                "Symbols are matched by name, so rename one of them."
            )


def share_noise(target: Declaration, proposal: Declaration) -> bool:
    renaming = dict(zip(proposal.states, target.states, strict=True))
    for own, theirs in zip(target.covariance, proposal.covariance, strict=True):
        other = substitute(theirs, renaming)
        # Points could all fall on one side of a kink that only one noise has.
        if (set(switches(own)) ^ set(switches(other))) - _end_switches(target):
            return False
        if not probes.agree(own, other, probes.signed_points(target, [other], reach=probes.FAR)):
            return False
    return True


def _end_switches(model: Declaration) -> set[sp.Expr]:
    ends = [(x, end) for x, ends in zip(model.states, model.domain, strict=True) for end in ends]
    return {side * (x - end) for x, end in ends for side in (1, -1)}


def check_correlations(target: Frame, proposal: Frame) -> None:
    for own, other in zip(target.correlation, proposal.correlation, strict=True):
        if not probes.agree(own, other, probes.signed_points(target.model, [other])):
            raise ModelError(
                f"The target's noises have correlation {own} and the proposal's have {other}, "
                "so no map of each coordinate joins them. Give both the same correlation."
            )


def same_side(target: Frame, proposals: Sequence[Frame]) -> list[sp.Basic]:
    """Conditions under which the target's z lies on the side of zero that the proposal's covers.

    A noise such as σ√x maps onto a half-line, and the sign of σ decides which.
    """
    found = []
    for i, own in enumerate(target.coordinates):
        theirs = proposals[-1].coordinates[i]
        if own.implicit or not any(end.is_infinite for end in theirs.domain):
            continue
        z = substitute(own.forward, {own.state: interior_point(own.domain)})
        side = substitute(theirs.shape.positive, {VALUE: theirs.scale * z})
        at = next(probes.parameter_values(sorted_symbols([side, TIME])))
        # In its special cases a power's coordinate is a logarithm, or all but one.
        special = {frame.coordinates[i].shape.condition for frame in proposals} - {sp.true}
        found += [sp.Or(*special, c) for c in positive(side, ALL_TIMES, at) if c != sp.false]
    return found


def check_covered(
    target: Declaration,
    proposal: Declaration,
    forward: Sequence[sp.Expr],
    inverse: Sequence[sp.Expr],
) -> None:
    """Refuse a proposal that cannot go everywhere the target goes, for any parameters tried."""
    others = [e for e in (*forward, *inverse, *proposal.formulas) if not e.is_infinite]
    for i, x in enumerate(target.states):
        points = list(itertools.islice(probes.model_points(target, others), _TRIALS))
        maps = forward[i], inverse[i]
        if points and not any(_covers(target, proposal, i, maps, point) for point in points):
            raise ModelError(
                f"The proposal, on {proposal.domain[i]}, does not reach all of the target's domain "
                f"{target.domain[i]} under the map {proposal.states[i]} = {forward[i]}, so the "
                f"ratio of densities is infinite for some {x}. Use a proposal on a wider domain, "
                "or none."
            )


def _covers(
    target: Declaration,
    proposal: Declaration,
    index: int,
    maps: tuple[sp.Expr, sp.Expr],
    at: Evaluator,
) -> bool:
    x, y = target.states[index], proposal.states[index]
    lo, hi = proposal.domain[index]
    try:
        for point in probes.across(at, x, target.domain[index], _POSITIONS):
            image = point(maps[0])
            if not at.end(lo) <= image <= at.end(hi):
                return False
            # A map that folds back on itself stays inside the domain, but cannot be undone.
            back = point.moved({y: image}).attempt(maps[1])
            if back is not None and abs(back - point(x)) > _FOLD * abs(point(x)):
                return False
    except Undefined:
        return False
    return True
