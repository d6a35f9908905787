"""The text of a model's module."""

import functools
from typing import Any

import jinja2
import sympy as sp

from fpgen.codegen.flux_form import ABOVE, BELOW, DRIFT, NOISE, flux_formulas
from fpgen.codegen.names import docstring_line, literal
from fpgen.codegen.scope import Scope
from fpgen.errors import ModelError
from fpgen.symbolic.calculus import switches
from fpgen.symbolic.declaration import Declaration
from fpgen.symbolic.model import Diffusion
from fpgen.symbolic.names import TIME


def render(target: Diffusion, proposal: Diffusion | None = None) -> str:
    """The same text for the same declarations, on every machine."""
    declaration = target._declaration
    parameters = declaration.parameters
    scope = Scope(parameters)
    context = {
        "name": target.name or "model",
        "parameters": tuple(symbol.name for symbol in parameters),
        "description": [("Target", [f"drift {target.drift}", f"noise {target.diffusion}"])],
        "uses": scope.uses,
        **_target_context(declaration, scope),
    }
    return _environment().get_template("module.py.j2").render(context)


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
