"""The PDE for the ratio of two transition densities, in any number of dimensions."""

import itertools
from collections.abc import Callable, Sequence

import sympy as sp

from fpgen.symbolic.tidy import factor, shortest, tidy


def ratio_coefficients(
    target_drift: Sequence[sp.Expr],
    proposal_drift: Sequence[sp.Expr],
    covariance: sp.ImmutableMatrix,
    score: Sequence[sp.Expr],
    derivative: Callable[[sp.Expr, int], sp.Expr],
    variables: Sequence[sp.Symbol],
) -> tuple[sp.Expr, list[sp.Expr], sp.ImmutableMatrix]:
    """The reaction, advection and diffusion of V = P₂/P₁ for two SDEs with the same noise.

    With the drifts S₁ and S₂, the noise's covariance A and the score ∇log P₁,

        V_t = (∇·(S₁ − S₂) + (S₁ − S₂)·score) V + (A score + ∇·A − S₂)·∇V + ½ A : ∇∇V.

    `derivative(f, i)` is the derivative along coordinate i, and terms in `variables` are gathered.
    """
    indices = range(len(score))
    gaps = [tidy(proposal_drift[i] - target_drift[i], *variables) for i in indices]
    divergence = tidy(sp.Add(*(derivative(gaps[i], i) for i in indices)), *variables)
    reaction = divergence + sp.Add(*(_product(gaps[i], score[i]) for i in indices))
    advection = [
        _sum([covariance[i, j] * score[j] for j in indices])
        + tidy(
            sp.Add(*(derivative(covariance[i, j], j) for j in indices)) - target_drift[i],
            *variables,
        )
        for i in indices
    ]
    return reaction, advection, covariance / 2


def noise_reaction(
    excess: sp.ImmutableMatrix,
    score: Sequence[sp.Expr],
    derivative: Callable[[sp.Expr, int], sp.Expr],
) -> sp.Expr:
    """What the reaction gains where the target's covariance exceeds the proposal's by E.

    That is ∇∇ : (E P₁) / (2 P₁). The other coefficients keep their form, with the target's A.
    """
    terms = []
    for i, j in itertools.product(range(len(score)), repeat=2):
        flux = derivative(excess[i, j], j) + excess[i, j] * score[j]
        terms += [derivative(flux, i), flux * score[i]]
    return sp.Add(*terms) / 2


def _sum(terms: list[sp.Expr]) -> sp.Expr:
    """A row of A·score, where the correlation often cancels."""
    total = sp.Add(*terms)
    return total if total in terms else shortest(total, factor(total))


def _product(gap: sp.Expr, score: sp.Expr) -> sp.Expr:
    """gap · score, written μ·(z − z₀)/t and not −μ·(z₀ − z)/t."""
    terms = sp.Add.make_args(gap)
    constant, rest = score.as_coeff_Mul()
    sums = [part for part in sp.Mul.make_args(rest) if part.is_Add]
    if sums and all(term.could_extract_minus_sign() for term in terms):
        return sp.Mul(-gap, constant, rest / sums[0], -sums[0])
    return gap * score
