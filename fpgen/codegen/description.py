"""The equations that open a module's docstring."""

import sympy as sp

from fpgen.symbolic.declaration import Declaration
from fpgen.symbolic.pde import RatioPDE
from fpgen.symbolic.printing import sde_phrase, spell, text
from fpgen.symbolic.recipe import entries, symmetric_places, without_special_cases


def description(pde: RatioPDE) -> list[tuple[str, list[str]]]:
    """Headings, each with its lines."""

    def shown(formula: sp.Expr) -> str:
        return text(without_special_cases(formula, pde._special_cases))

    formulas, derivation = pde._formulas, pde._derivation
    states = entries(formulas.state)
    maps = zip(states, entries(formulas.forward), strict=True)
    if len(states) == 1:
        equation = "V_t = reaction·V + advection·V_{0} + diffusion·V_{0}{0}".format(*states)
        terms = {"advection": formulas.advection, "diffusion": formulas.diffusion}
    else:
        equation = "V_t = reaction·V + Σ advection_i·V_i + Σ diffusion_ij·V_ij"
        terms = {f"advection_{i + 1}": f for i, f in enumerate(formulas.advection)}
        for i, j in symmetric_places(len(states)):
            terms[f"diffusion_{i + 1}{j + 1}"] = formulas.diffusion[i, j]
    terms = {"reaction": formulas.reaction, **terms}
    width = max(map(len, terms))
    return [
        ("Target", _equations(derivation.target)),
        ("Proposal", [*_equations(derivation.proposal), *(f"{y} = {shown(f)}" for y, f in maps)]),
        (
            "Ratio PDE, for V = P_target / P_proposal from a start at t = 0",
            [
                equation,
                *(f"{label:<{width}} = {shown(formula)}" for label, formula in terms.items()),
                *(f"These take another form when {text(case)}." for case in pde._special_cases),
            ],
        ),
    ]


def _equations(model: Declaration) -> list[str]:
    return [f"{spell(sde_phrase(model, i))},  on {ends}" for i, ends in enumerate(model.domain)]
