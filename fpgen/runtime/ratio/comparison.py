"""A solved law beside its proposal: V at the user's states, and Algorithm 1 under one bound."""

import math
from typing import TYPE_CHECKING, NoReturn, TypeAlias

import numpy as np

from fpgen.errors import InputError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.transition import LineTransition
from fpgen.runtime.ratio.bounds import (
    ALTERNATIVE,
    BoundedRatio,
    bound_in_plane,
    bound_on_line,
    bound_on_window,
)
from fpgen.runtime.ratio.proposal import ProposalProcess, columns, states
from fpgen.runtime.ratio.rejection import Candidates, draw_by_rejection
from fpgen.runtime.ratio.transition import RatioTransition

if TYPE_CHECKING:  # a model with one coordinate need not load the 2-D solver
    from fpgen.runtime.plane.laws.transition import PlaneTransition

Transition: TypeAlias = "LineTransition | PlaneTransition | RatioTransition"

_LEAST_ACCEPTANCE = 1e-4
"""Below it the proposal is no use, however few draws are wanted."""
_MOST_PROPOSALS = 1e9
"""Some minutes of work."""


def proposal_logpdf(law: Transition, x: Array) -> Array:
    return ProposalProcess(law.model, law.x0, law.t0).logpdf(columns(law.model, x), law.t)


def ratio_of(law: Transition, x: Array) -> Array:
    """V at the user's states `x`."""
    lo, hi = law.model.box.T.reshape(2, *law.model.kernels.state_shape)
    outside = columns(law.model, (x < lo) | (x > hi)).any(axis=0)
    # On a wall both densities may be zero or infinite, so V is its limit from inside.
    x = np.where(x == lo, np.nextafter(lo + 1e-100, hi), x)
    x = np.where(x == hi, np.nextafter(hi - 1e-100, lo), x)
    with np.errstate(all="ignore"):
        return np.where(outside, 0.0, np.exp(law.logpdf(x) - proposal_logpdf(law, x)))


def ratio_bound(law: LineTransition) -> float:
    """A bound on V wherever the target has mass. It raises where V is unbounded."""
    if law.support().size == 0:
        return 0.0
    log_bound = bound_on_line(law).log_bound
    if log_bound > 700:
        _refuse_as_hopeless(law, log_bound, -log_bound)
    return math.exp(log_bound)


def sample_from_proposal(law: Transition, count: int, generator: np.random.Generator) -> Array:
    """Draws of the law. The proposal has no mass on the walls, so those draws are the law's own."""
    draws = law.draw(count, generator)
    waiting = ~columns(law.model, law.is_absorbed(draws)).any(axis=0)
    inside, needed = 1 - law.absorbed, int(waiting.sum())
    if needed == 0 and inside < 1e-12:
        return draws
    log_ratio, log_bound = _bounded(law)
    sampler = ProposalProcess(law.model, law.x0, law.t0).sampler(law.t)

    def acceptance(headroom: float) -> float:
        log_share = math.log(inside) - log_bound - headroom
        if not log_share > math.log(max(_LEAST_ACCEPTANCE, needed / _MOST_PROPOSALS)):
            _refuse_as_hopeless(law, log_bound + headroom, log_share)
        return math.exp(log_share)

    def propose(tries: int, headroom: float) -> Candidates:
        acceptance(headroom)
        x = sampler(tries, generator)
        x = x[:, np.isfinite(x).all(axis=0)]
        return Candidates(x, log_ratio(x) - log_bound - headroom)

    draws[waiting] = states(law.model, draw_by_rejection(propose, needed, acceptance(0), generator))
    return draws


def _bounded(law: Transition) -> BoundedRatio:
    if isinstance(law, RatioTransition):
        return bound_on_window(law)
    return bound_on_line(law) if isinstance(law, LineTransition) else bound_in_plane(law)


def _refuse_as_hopeless(law: Transition, log_bound: float, log_share: float) -> NoReturn:
    share = f"{math.exp(log_share):.1g}" if log_share > -27 else f"e^{log_share:.0f}"
    raise InputError(
        f"Rejection from the proposal is hopeless for {law.model!r} from "
        f"x0={np.asarray(law.x0).tolist()} at t={law.t:g}: V reaches e^{log_bound:.3g}, so only "
        f"{share} of the proposals would be accepted. {ALTERNATIVE}"
    )
