"""The text of a model's module."""

import functools
from typing import Any

import jinja2
import sympy as sp
from sympy.core.function import AppliedUndef

from fpgen.codegen.flux_form import ABOVE, BELOW, DRIFT, NOISE, flux_formulas
from fpgen.codegen.names import docstring_line, literal
from fpgen.codegen.plane import plane_context
from fpgen.codegen.proposal import proposal_context
from fpgen.codegen.scope import Scope
from fpgen.errors import ModelError
from fpgen.symbolic.calculus import switches
from fpgen.symbolic.declaration import Declaration
from fpgen.symbolic.model import Diffusion
from fpgen.symbolic.names import TIME
from fpgen.symbolic.pde import RatioPDE, derive
from fpgen.symbolic.printing import text
from fpgen.symbolic.recipe import without_special_cases


def render(target: Diffusion, proposal: Diffusion | None = None) -> str:
    """The same text for the same declarations, on every machine."""
    for model in filter(None, (target, proposal)):
        _check_defined(model._declaration)
    pde = derive(target, proposal)
    recipe = pde._recipe
    if recipe.obstacle is not None:
        raise ModelError(recipe.obstacle)
    scope = Scope(recipe.parameters)
    if len(target._declaration.states) == 1:
        template = "module.py.j2"
        parts = {
            "description": _description(target, proposal, pde),
            **_target_context(target._declaration, scope),
            **proposal_context(recipe, scope),
        }
    else:
        template, parts = "plane_module.py.j2", plane_context(target, proposal, pde, scope)
    context = {
        "name": target.name or "model",
        "parameters": tuple(symbol.name for symbol in recipe.parameters),
        **parts,
        "uses": scope.uses,
        "imported": [*filter(scope.uses, ("integral", "invert")), "kernel", "link"],
    }
    return _environment().get_template(template).render(context)


def _check_defined(declaration: Declaration) -> None:
    formulas = sp.Tuple(*declaration.formulas, declaration.density or 0)
    if unknown := sorted(map(str, formulas.atoms(AppliedUndef, sp.Integral, sp.Derivative))):
        raise ModelError(
            f"The model holds {unknown[0]}, which has no value that a solver could compute. "
            "Such a model can be derived and verified, but to build it, write the formula out."
        )


def _description(
    target: Diffusion, proposal: Diffusion | None, pde: RatioPDE
) -> list[tuple[str, list[str]]]:
    """Headings and lines for the module's docstring."""

    def equation(model: Diffusion) -> str:
        drift = f"({text(model.drift)})" if model.drift.is_Add else text(model.drift)
        noise = f"({text(model.diffusion)})" if model.diffusion.is_Add else text(model.diffusion)
        return f"d{model.state} = {drift} dt + {noise} dW,  on {model.domain}"

    def shown(formula: sp.Expr) -> str:
        return text(without_special_cases(formula, pde._special_cases))

    formulas = pde._formulas
    y = formulas.state
    reference = equation(proposal) if proposal else f"d{y} = dW"
    return [
        ("Target", [equation(target)]),
        ("Proposal", [reference, f"{y} = {shown(formulas.forward)}"]),
        (
            "Ratio PDE, for V = P_target / P_proposal from a start at t = 0",
            [
                f"V_t = reaction·V + advection·V_{y} + diffusion·V_{y}{y}",
                f"reaction  = {shown(formulas.reaction)}",
                f"advection = {shown(formulas.advection)}",
                f"diffusion = {shown(formulas.diffusion)}",
                *(f"These take another form when {text(case)}." for case in pde._special_cases),
            ],
        ),
    ]


def _target_context(declaration: Declaration, scope: Scope) -> dict[str, Any]:
    (state,), (drift,), (noise,) = declaration.states, declaration.drift, declaration.noise
    ends = declaration.domain[0]
    x = scope.variable(state, "state")
    precise_drift, precise_noise, slope = flux_formulas(
        x, *map(scope.renamed, (drift, noise, *ends))
    )
    kinks = switches(sp.Tuple(drift, noise))
    return {
        "state": state.name,
        "boundary": declaration.boundary[0],
        "time_dependent": drift.has(TIME) or noise.has(TIME),
        "domain": scope.array_function([], ends),
        "state_switches": scope.array_function([state, TIME], [s for s in kinks if s.has(state)]),
        "time_switches": scope.array_function(
            [TIME], [s for s in kinks if s.has(TIME) and not s.has(state)]
        ),
        "flux_form": scope.listing(
            [DRIFT, NOISE, slope],
            {x: "points[i]", BELOW: "to_lo[i]", ABOVE: "to_hi[i]"},
            named={DRIFT: precise_drift, NOISE: precise_noise},
        ),
    }


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fpgen.templates", ""),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(literal=literal, docstring_line=docstring_line)
    return environment
