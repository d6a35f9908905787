"""The proposal's transition density and score: declared, or derived where they are Gaussian."""

import dataclasses

import sympy as sp
from sympy.core.function import AppliedUndef

from fpgen.errors import ModelError
from fpgen.symbolic.arithmetic import substitute
from fpgen.symbolic.declaration import one_or_all, squeeze
from fpgen.symbolic.density import log_derivative, logarithm
from fpgen.symbolic.derivation import Derivation
from fpgen.symbolic.frame import Frame
from fpgen.symbolic.frozen import FrozenProposal
from fpgen.symbolic.gaussian import NotGaussian, as_linear_sde, gaussian_terms
from fpgen.symbolic.names import TIME
from fpgen.symbolic.recipe import GaussianForm, as_vector
from fpgen.symbolic.tidy import tidy


@dataclasses.dataclass(frozen=True)
class ProposalLaw:
    """The proposal's transition law. `score` is in unit-diffusion coordinates, if there are any."""

    log_density: sp.Expr
    score: list[sp.Expr]
    gaussian: GaussianForm | None = None


def direct_law(pair: Derivation) -> ProposalLaw:
    """The law in the proposal's own state, where that needs no unit-diffusion coordinate."""
    if pair.frozen:
        return _frozen_law(pair, pair.frozen)
    density = _density(pair)
    return ProposalLaw(
        logarithm(density), [log_derivative(density, y) for y in pair.proposal.states]
    )


def framed_law(
    pair: Derivation, proposal: Frame, in_units: bool, bends: list[sp.Expr]
) -> ProposalLaw:
    if pair.proposal.density is None:
        try:
            return _gaussian_law(pair, proposal, in_units)
        except NotGaussian as reason:
            if not any(formula.has(AppliedUndef) for formula in pair.proposal.formulas):
                names = ", ".join(map(str, (*pair.proposal.states, *pair.proposal.starts)))
                raise ModelError(
                    f"The proposal's transition density cannot be derived, because {reason}. "
                    f"Declare it with density=, in {names} and t, or use a proposal that is "
                    "a transformed linear SDE, or none."
                ) from None
    density, coordinates = _density(pair), proposal.coordinates
    score = [
        c.noise * log_derivative(density, c.state) + bend
        for c, bend in zip(coordinates, bends, strict=True)
    ]
    if not in_units:
        return ProposalLaw(logarithm(density), score)
    starts = {
        start: substitute(c.inverse(z0), {TIME: pair.start_time})
        for start, c, z0 in zip(pair.starts, coordinates, pair.unit_starts, strict=True)
    }

    def moved(f: sp.Expr) -> sp.Expr:
        return tidy(substitute(proposal.rewrite(f, pair.units), starts), *pair.units)

    stretch = sp.Mul(*(c.noise for c in coordinates))
    return ProposalLaw(logarithm(moved(density * stretch)), [moved(each) for each in score])


def _gaussian_law(pair: Derivation, proposal: Frame, in_units: bool) -> ProposalLaw:
    coordinates, earlier = proposal.coordinates, {TIME: pair.start_time}
    if in_units:
        values = [c.scale * z for c, z in zip(coordinates, pair.units, strict=True)]
        moves = zip(pair.units, pair.unit_starts, strict=True)
        inverse = [w / c.scale for c, w in zip(coordinates, pair.normals, strict=True)]
        stretch = sp.Mul(*(c.scale for c in coordinates))
    else:
        values = [c.unscaled for c in coordinates]
        moves = zip(pair.proposal.states, pair.starts, strict=True)
        inverse = [c.inverse(w / c.scale) for c, w in zip(coordinates, pair.normals, strict=True)]
        stretch = 1 / sp.Mul(*(c.shape.noise for c in coordinates))
    earlier |= dict(moves)
    starts = [substitute(value, earlier) for value in values]
    sde = as_linear_sde(proposal, pair.units)
    means, covariance = sde.moments(starts, pair.start_time, pair.dummies)
    gaps = [mean - value for mean, value in zip(means, values, strict=True)]
    log_density, gradient = gaussian_terms(
        [sp.factor_terms(g) if in_units else g for g in gaps], covariance
    )
    form = GaussianForm(
        one_or_all(pair.normals),
        as_vector(values),
        as_vector(inverse),
        as_vector(means),
        squeeze(covariance),
    )
    score = [c.scale * slope for c, slope in zip(coordinates, gradient, strict=True)]
    return ProposalLaw(log_density + logarithm(stretch), score, form)


def _frozen_law(pair: Derivation, frozen: FrozenProposal) -> ProposalLaw:
    states, normals = frozen.model.states, pair.normals
    gaps = [mean - y for mean, y in zip(frozen.means, states, strict=True)]
    form = GaussianForm(
        normals, as_vector(states), as_vector(normals), as_vector(frozen.means), frozen.covariance
    )
    return ProposalLaw(*gaussian_terms(gaps, frozen.covariance), form)


def _density(pair: Derivation) -> sp.Expr:
    """The declared density from `start_time`, or an undefined function in its place."""
    if pair.proposal.density is None:
        return pair.unknown_density(*pair.proposal.states, TIME)
    if pair.starts_at_zero or pair.proposal.density.has(AppliedUndef):
        return pair.proposal.density
    return substitute(pair.proposal.density, {TIME: TIME - pair.start_time})
