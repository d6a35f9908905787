"""The text of a model's module."""

import functools

import jinja2
import sympy as sp
from sympy.core.function import AppliedUndef

from fpgen.codegen.description import description
from fpgen.codegen.flux_form import flux_form_context
from fpgen.codegen.names import array_literal, docstring_line, literal, long_literal
from fpgen.codegen.plane import plane_context
from fpgen.codegen.proposal import proposal_context
from fpgen.codegen.ratio_series import series_context
from fpgen.codegen.scope import Scope
from fpgen.codegen.target import target_context
from fpgen.codegen.weights import in_relative_weights
from fpgen.errors import ModelError
from fpgen.symbolic.declaration import Declaration
from fpgen.symbolic.model import Diffusion
from fpgen.symbolic.pde import derive
from fpgen.symbolic.printing import text


def render(target: Diffusion, proposal: Diffusion | None = None) -> str:
    """The same text for the same declarations, on every machine."""
    for model in filter(None, (target, proposal)):
        _check_defined(model._declaration)
    pde = derive(target, proposal)
    recipe, derivation = pde._recipe, pde._derivation
    declaration = in_relative_weights(target._declaration)
    if proposal is not None and not recipe.has_density:
        raise ModelError(
            "The proposal's transition density cannot be derived, because no change of each "
            "coordinate makes its noise constant. Declare it with density=, or pass no proposal."
        )
    scope = Scope(recipe.parameters)
    context = {
        "name": target.name or "model",
        "description": description(pde),
        "parameters": tuple(symbol.name for symbol in recipe.parameters),
        "condition_texts": tuple(map(text, derivation.conditions)),
        "conditions": scope.array_function([], derivation.conditions),
        **target_context(declaration, scope),
        **series_context(declaration, scope),
    }
    if len(declaration.states) == 1:
        context |= flux_form_context(declaration, scope)
    elif len(declaration.states) == 2:
        context |= plane_context(declaration, scope)
    context |= proposal_context(recipe, scope)
    context["arrays"] = {name: array_literal(numbers) for numbers, name in scope.arrays.items()}
    context["uses"] = scope.uses
    compiled = ["kernel"] if len(declaration.states) < 3 else []
    context["imported"] = [*filter(scope.uses, ("integral", "invert")), *compiled, "link"]
    return _environment().get_template("module.py.j2").render(context)


def _check_defined(declaration: Declaration) -> None:
    formulas = sp.Tuple(*declaration.formulas, declaration.density or 0)
    if unknown := sorted(map(str, formulas.atoms(AppliedUndef, sp.Integral, sp.Derivative))):
        raise ModelError(
            f"The model holds {unknown[0]}, which has no value that a solver could compute. "
            "Such a model can be derived and verified, but to build it, write the formula out."
        )


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fpgen.templates", ""),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        literal=literal, long_literal=long_literal, docstring_line=docstring_line
    )
    return environment
