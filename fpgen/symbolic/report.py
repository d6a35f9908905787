"""What is shown of a ratio PDE."""

import sympy as sp

from fpgen.symbolic.derivation import Derivation
from fpgen.symbolic.printing import Mark, Phrase, ReportLine, sde_phrase
from fpgen.symbolic.recipe import Recipe, entries, without_special_cases
from fpgen.symbolic.walls import describe_end

# The text is ASCII, so that it can be printed into a file of any encoding.
_EQUALS = Mark(" = ", " = ")
_SCORE = Mark("d log P1 = ", r"\partial \log P_1 = ")


def pde_lines(
    derivation: Derivation, formulas: Recipe, special_cases: list[sp.Basic]
) -> list[ReportLine]:
    target, states = derivation.target, entries(formulas.state)
    indices = range(len(states))
    names = derivation.abbreviations()
    used: set[sp.Symbol] = set()

    def short(formula: sp.Basic) -> sp.Basic:
        shortened = without_special_cases(formula, special_cases).xreplace(names)
        used.update(shortened.free_symbols - formula.free_symbols)
        return shortened

    def rows(label: str, phrases: list[Phrase]) -> list[ReportLine]:
        return [ReportLine("" if k else label, phrase) for k, phrase in enumerate(phrases)]

    lines = rows("target", [sde_phrase(target, i) for i in indices])
    proposal = derivation.proposal
    lines += rows("proposal", [sde_phrase(proposal, i) for i in indices])
    forward = entries(without_special_cases(formulas.forward, special_cases))
    lines += rows("mapping", [[y, _EQUALS, f] for y, f in zip(states, forward, strict=True)])
    lines.append(ReportLine("PDE", _equation(states)))
    for label in ("score", "reaction", "advection", "diffusion"):
        formula = short(getattr(formulas, label))
        parts = entries(formula) if label != "diffusion" else [formula]
        lead = [_SCORE] if label == "score" and len(parts) == 1 else []
        lines += rows(label, [[*lead, part] for part in parts])
    notes: list[Phrase] = [
        [name, _EQUALS, meaning] for meaning, name in names.items() if name in used
    ]
    notes += [
        [f"{inverse.name}(.) is the inverse of the unit-diffusion coordinate of ", inverse.state]
        for inverse in formulas.implicit
    ]
    notes += [["the formulas take another form when ", case] for case in special_cases]
    lines += rows("where", notes)
    lines += rows("conditions", [[condition] for condition in derivation.conditions])
    ends = [(i, side) for i in indices for side in (0, 1)]
    walls = [
        [target.states[i], _EQUALS, target.domain[i][side], ": ", *describe_end(target, i, side)]
        for i, side in ends
    ]
    return lines + rows("walls", walls)


def _equation(states: list[sp.Symbol]) -> Phrase:
    text = "V_t = reaction*V + advection*V_{0} + diffusion*V_{0}{0}"
    latex = r"V_t = \text{reaction}\,V + \text{advection}\,V' + \text{diffusion}\,V''"
    if len(states) > 1:
        text = "V_t = reaction*V + advection.grad(V) + diffusion:hessian(V)"
        latex = (
            r"V_t = \text{reaction}\,V + \text{advection} \cdot \nabla V"
            r" + \text{diffusion} : \nabla\nabla V"
        )
    return [Mark(text.format(states[0]), latex), ", for ", Mark("V = P2/P1", "V = P_2/P_1")]
