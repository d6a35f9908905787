"""From a target and its proposal to the recipe of their ratio PDE."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from fpgen.errors import ModelError
from fpgen.symbolic import pairing
from fpgen.symbolic.arithmetic import substitute
from fpgen.symbolic.calculus import differentiate
from fpgen.symbolic.declaration import LINE, one_or_all, squeeze
from fpgen.symbolic.derivation import Derivation
from fpgen.symbolic.evaluation import ImplicitInverse
from fpgen.symbolic.frame import Frame, UnsupportedNoise
from fpgen.symbolic.proposal_law import ProposalLaw, direct_law, framed_law
from fpgen.symbolic.recipe import Recipe, as_vector, merge
from fpgen.symbolic.theorem import noise_reaction, ratio_coefficients
from fpgen.symbolic.tidy import shortest, tidy


def find_recipe(pair: Derivation, in_units: bool = False) -> tuple[Recipe, list[sp.Basic]]:
    """The recipe in the proposal's state or in `units`, and its special cases."""
    if pair.shares_noise and not in_units and _needs_no_frame(pair):
        return _direct_recipe(pair), []
    try:
        proposals = pair.frames_of(pair.target if pair.frozen else pair.proposal)
        targets: Sequence[Frame | None] = (
            [None] if pair.shares_noise else pair.frames_of(pair.target)
        )
    except UnsupportedNoise as reason:
        raise ModelError(
            f"No change of each coordinate makes the diffusion constant, because {reason}. "
            "Use a proposal with the same noise, and keep the PDE in its own variables."
        ) from None
    cases = [
        (_framed_recipe(pair, t, p, in_units), p.condition & (t.condition if t else sp.true))
        for t, p in itertools.product(targets, proposals)
    ]
    conditions = [condition for _, condition in cases]
    return merge([recipe for recipe, _ in cases], conditions), conditions[:-1]


def _needs_no_frame(pair: Derivation) -> bool:
    """Whether the proposal's density is known in its own state, or can only be named."""
    if pair.frozen or pair.proposal.density is not None:
        return True
    if any(f.has(AppliedUndef) for f in pair.proposal.noise):
        return True
    try:
        pair.frames_of(pair.proposal)
    except UnsupportedNoise:
        return True
    return False


def _direct_recipe(pair: Derivation) -> Recipe:
    """The recipe where the target's state is the proposal's, with no map between them."""
    states, law = pair.proposal.states, direct_law(pair)
    covariance = pair.target.covariance.applyfunc(tidy) if pair.frozen else pair.proposal.covariance

    def derivative(f: sp.Expr, i: int) -> sp.Expr:
        return differentiate(f, states[i])

    target_drift = [substitute(drift, pair.renaming) for drift in pair.target.drift]
    reaction, advection, diffusion = ratio_coefficients(
        target_drift, pair.proposal.drift, covariance, law.score, derivative, states
    )
    if pair.frozen:
        excess = covariance - pair.proposal.covariance.applyfunc(tidy)
        reaction += noise_reaction(excess, law.score, derivative)
    return _assemble(
        pair,
        states,
        pair.starts,
        (reaction, advection, diffusion, law.score),
        law,
        (pair.target.states, [sp.S.One] * len(states), states),
        pair.proposal.domain,
        (),
    )


def _framed_recipe(
    pair: Derivation, target: Frame | None, proposal: Frame, in_units: bool
) -> Recipe:
    """`target` is None when the noises are the same, and the proposal's frame serves both."""
    units, states, coordinates = pair.units, pair.proposal.states, proposal.coordinates
    in_units = in_units or states == units
    indices = range(len(units))
    inverses = (*(target.inverses if target else ()), *proposal.inverses)
    partials = {inverse.name: inverse.partials for inverse in inverses}
    noises = [coordinate.noise for coordinate in coordinates]
    bends = [tidy(differentiate(noises[i], states[i]), states[i]) for i in indices]

    if target is None:
        drift = tuple(substitute(each, pair.renaming) for each in pair.target.drift)
        model = dataclasses.replace(pair.proposal, drift=drift)
        target_drift = dataclasses.replace(proposal, model=model).drift(units)
    else:
        pairing.check_correlations(target, proposal)
        target_drift = [target.rewrite(drift, units) for drift in target.drift(units)]
    proposal_drift = proposal.drift(units)
    law = framed_law(pair, proposal, in_units, bends)
    if in_units and states != units:
        target_drift = (
            [proposal.rewrite(drift, units) for drift in target_drift]
            if target is None
            else target_drift
        )
        proposal_drift = [proposal.rewrite(drift, units) for drift in proposal_drift]

    def derivative(f: sp.Expr, i: int) -> sp.Expr:
        along = differentiate(f, units[i], partials)
        return along if in_units else along + noises[i] * differentiate(f, states[i], partials)

    reaction, advection, diffusion = ratio_coefficients(
        target_drift,
        proposal_drift,
        proposal.correlation,
        law.score,
        derivative,
        (*units, *states),
    )
    maps = _maps(pair, target, proposal, in_units)
    if (
        target is not None
        and not (in_units or inverses)
        and (target.condition & proposal.condition) == sp.true
    ):
        pairing.check_covered(pair.target, pair.proposal, maps[0], maps[2])
    if in_units:
        coefficients = reaction, advection, diffusion, law.score
        domain = (LINE,) * len(units)
        return _assemble(pair, units, pair.unit_starts, coefficients, law, maps, domain, inverses)

    # By the chain rule, V_z = s·V_y and V_zz = s²·V_yy + s·s′·V_y, with s = dy/dz.
    def in_states(f: sp.Expr) -> sp.Expr:
        return substitute(f, {z: c.forward for z, c in zip(units, coordinates, strict=True)})

    advection = [
        in_states(_scaled(noises[i], advection[i] + bends[i] / 2 + coordinates[i].motion(units[i])))
        for i in indices
    ]
    diffusion = sp.ImmutableMatrix(
        *diffusion.shape, lambda i, j: noises[i] * noises[j] * diffusion[i, j]
    )
    score = [(law.score[i] - bends[i]) / noises[i] for i in indices]
    coefficients = in_states(reaction), advection, diffusion, score
    return _assemble(
        pair, states, pair.starts, coefficients, law, maps, pair.proposal.domain, inverses
    )


def _maps(
    pair: Derivation, target: Frame | None, proposal: Frame, in_units: bool
) -> tuple[list[sp.Expr], list[sp.Expr], list[sp.Expr]]:
    """The PDE's variable in the target's state, its derivative, and the inverse map."""
    forward, slope, inverse = [], [], []
    for i, (x, theirs) in enumerate(zip(pair.target.states, proposal.coordinates, strict=True)):
        own, y, z = target.coordinates[i] if target else theirs, theirs.state, pair.units[i]
        rename = {own.state: x}
        if in_units:
            forward.append(substitute(own.forward, rename))
            slope.append(1 / substitute(own.noise, rename))
            inverse.append(own.inverse(z))
        elif target is None:
            forward.append(x)
            slope.append(sp.S.One)
            inverse.append(y)
        else:
            forward.append(tidy(theirs.inverse(own.forward), x))
            slope.append(substitute(theirs.noise, {y: forward[-1]}) / own.noise)
            back = own.inverse(theirs.forward)
            inverse.append(back if own.implicit else tidy(back, y))
    return forward, slope, inverse


def _assemble(
    pair: Derivation,
    states: Sequence[sp.Symbol],
    starts: Sequence[sp.Symbol],
    coefficients: tuple[sp.Expr, list[sp.Expr], sp.ImmutableMatrix, list[sp.Expr]],
    law: ProposalLaw,
    maps: tuple[Sequence[sp.Expr], Sequence[sp.Expr], Sequence[sp.Expr]],
    domain: Sequence[Any],
    inverses: tuple[ImplicitInverse, ...],
) -> Recipe:
    reaction, advection, diffusion, score = coefficients
    return Recipe(
        target_state=one_or_all(pair.target.states),
        state=one_or_all(states),
        start=one_or_all(starts),
        start_time=pair.start_time,
        parameters=pair.parameters,
        reaction=reaction,
        advection=as_vector(advection),
        diffusion=squeeze(diffusion),
        score=as_vector(score),
        log_density=law.log_density,
        forward=as_vector(maps[0]),
        slope=as_vector(maps[1]),
        inverse=as_vector(maps[2]),
        domain=one_or_all(domain),
        implicit=inverses,
        gaussian=law.gaussian,
        starts_at_zero=pair.starts_at_zero,
    )


def _scaled(factor: sp.Expr, total: sp.Expr) -> sp.Expr:
    """factor · total, multiplied out if things then cancel."""
    return shortest(factor * total, sp.Add(*(factor * term for term in sp.Add.make_args(total))))
