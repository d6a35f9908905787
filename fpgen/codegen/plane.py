"""What templates/plane_module.py.j2 fills in, for a model with two coordinates."""

from typing import Any

import sympy as sp

from fpgen.codegen.flux_form import log_slope
from fpgen.codegen.near_ends import NearEnds
from fpgen.codegen.proposal import NumericalParts
from fpgen.codegen.scope import ArrayFunction, Scope
from fpgen.errors import ModelError
from fpgen.symbolic.calculus import switches
from fpgen.symbolic.declaration import Declaration
from fpgen.symbolic.frame import Frame
from fpgen.symbolic.model import Diffusion
from fpgen.symbolic.names import TIME
from fpgen.symbolic.pde import RatioPDE
from fpgen.symbolic.printing import text
from fpgen.symbolic.recipe import Recipe, without_special_cases
from fpgen.symbolic.walls import describe_end


def plane_context(
    target: Diffusion, proposal: Diffusion | None, pde: RatioPDE, scope: Scope
) -> dict[str, Any]:
    declaration = target._declaration
    frame = pde._derivation.frames_of(declaration)[-1]
    _check_correlated_walls(declaration, frame)
    return {
        "description": _description(declaration, proposal is not None, pde),
        **_target_context(declaration, frame, scope),
        **_proposal_context(pde._recipe, scope),
    }


def _check_correlated_walls(declaration: Declaration, frame: Frame) -> None:
    """Where the answer depends on the parameters, it is given when they are bound."""
    correlation = frame.correlation[0, 1]
    if correlation == 0 or not correlation.is_number:
        return
    for index, state in enumerate(declaration.states):
        for side, end in enumerate(declaration.domain[index]):
            kind, *conditions = describe_end(declaration, index, side)
            if not conditions and kind.startswith(("regular", "exit")):
                raise ModelError(
                    f"No solver can be built for this model, because its noises are correlated "
                    f"and {state} can reach its wall at {end}. Walls that can be reached need "
                    "independent noises: make the diffusion matrix diagonal."
                )


def _target_context(declaration: Declaration, frame: Frame, scope: Scope) -> dict[str, Any]:
    states = declaration.states
    variables = [scope.variable(state, f"state{k + 1}") for k, state in enumerate(states)]
    fetches: dict[sp.Symbol, str] = {}
    rewrites = []
    for k, (x, ends) in enumerate(zip(variables, declaration.domain, strict=True)):
        below, above = sp.symbols(f"below{k + 1} above{k + 1}", real=True)
        index = "n + i" if k else "i"
        fetches |= {x: f"points[{index}]", below: f"to_lo[{index}]", above: f"to_hi[{index}]"}
        lo, hi = map(scope.renamed, ends)
        rewrites.append(NearEnds(x, lo, hi, below, above))
    first, second = rewrites
    amplitudes = [coordinate.noise for coordinate in frame.coordinates]
    drifts = [scope.renamed(drift) for drift in declaration.drift]
    noises = [scope.renamed(noise) for noise in amplitudes]
    formulas = sp.Tuple(*declaration.drift, *amplitudes)
    kinks = switches(formulas)

    def switches_in(*wanted: sp.Symbol) -> ArrayFunction:
        found = [kink for kink in kinks if kink.free_symbols & {*states} == {*wanted}]
        moving = [kink for kink in found if wanted or kink.has(TIME)]
        return scope.array_function([*wanted, TIME], moving)

    return {
        "state": tuple(state.name for state in states),
        "boundary": (*declaration.boundary[0], *declaration.boundary[1]),
        "time_dependent": formulas.has(TIME),
        "domain": scope.array_function([], [*declaration.domain[0], *declaration.domain[1]]),
        "correlation": scope.array_function([], [frame.correlation[0, 1]]),
        "first_switches": switches_in(states[0]),
        "second_switches": switches_in(states[1]),
        "oblique_switches": switches_in(*states),
        "time_switches": switches_in(),
        "coefficients": scope.listing(
            [
                # Each drift is made precise at its own walls last, where that matters most.
                first(_precise_factors(drifts[0], variables[0], second)),
                second(_precise_factors(drifts[1], variables[1], first)),
                first(noises[0]),
                second(noises[1]),
                log_slope(noises[0], variables[0], first),
                log_slope(noises[1], variables[1], second),
            ],
            fetches,
        ),
    }


def _precise_factors(node: sp.Expr, own: sp.Symbol, other: NearEnds) -> sp.Expr:
    """Rewrite the parts of a drift that hold only the other coordinate."""
    if not node.has(own):
        return other(node)
    if node.is_Add or node.is_Mul:
        return node.func(*(_precise_factors(part, own, other) for part in node.args))
    return node


def _proposal_context(recipe: Recipe, scope: Scope) -> dict[str, Any]:
    x, y, start, t0 = recipe.target_state, recipe.state, recipe.start, recipe.start_time
    scope.alias(t0, sp.Symbol("t0", real=True))
    for k in range(2):
        scope.variable(y[k], f"state{k + 1}")
        scope.variable(start[k], f"start{k + 1}")
    numerical = NumericalParts(recipe, scope)

    def function(arguments: list[sp.Symbol], *results: sp.Expr) -> ArrayFunction:
        return scope.array_function(arguments, map(numerical.lowered, results))

    def entries(matrix: sp.ImmutableMatrix) -> list[sp.Expr]:
        return [matrix[0, 0], matrix[1, 1], matrix[0, 1]]

    transition = [*y, *start, TIME, t0]
    context = {
        "starts_at_zero": recipe.starts_at_zero,
        "proposal_domain": function([], *recipe.domain[0], *recipe.domain[1]),
        "to_proposal": function([*x, TIME], *recipe.forward, *recipe.slope),
        "from_proposal": function([*y, TIME], *recipe.inverse),
        "proposal_log_density": function(transition, recipe.log_density),
        "ratio_coefficients": function(
            transition, recipe.reaction, *recipe.advection, *entries(recipe.diffusion)
        ),
        "normal_moments": None,
        "helpers": numerical.helpers,
    }
    if (form := recipe.gaussian) is not None:
        for k, variable in enumerate(form.variable):
            scope.variable(variable, f"normal{k + 1}")
        moments = [*form.mean, *entries(form.variance)]
        context["normal_moments"] = function([*start, TIME, t0], *moments)
        context["from_normal"] = function([*form.variable, TIME], *form.inverse)
    return context


def _description(target: Declaration, declared: bool, pde: RatioPDE) -> list[tuple[str, list[str]]]:
    """Headings and lines for the module's docstring."""

    def equations(model: Declaration) -> list[str]:
        lines = []
        for k, state in enumerate(model.states):
            terms = zip((model.drift[k], *model.noise.row(k)), ("dt", "dW1", "dW2"), strict=True)
            right = " + ".join(
                f"({text(f)}) {step}" if f.is_Add else step if f == 1 else f"{text(f)} {step}"
                for f, step in terms
                if f != 0
            )
            lines.append(f"d{state} = {right},  on {model.domain[k]}")
        return lines

    def shown(formula: sp.Expr) -> str:
        return text(without_special_cases(formula, pde._special_cases))

    formulas = pde._formulas
    maps = [f"{y} = {shown(f)}" for y, f in zip(formulas.state, formulas.forward, strict=True)]
    return [
        ("Target", equations(target)),
        (
            "Proposal" if declared else "Proposal: Brownian motion",
            [*equations(pde._derivation.proposal), *maps],
        ),
        (
            "Ratio PDE, for V = P_target / P_proposal from a start at t = 0",
            [
                "V_t = reaction·V + Σ advection_i·V_i + Σ diffusion_ij·V_ij",
                f"reaction     = {shown(formulas.reaction)}",
                *(f"advection_{i + 1}  = {shown(formulas.advection[i])}" for i in range(2)),
                *(
                    f"diffusion_{i + 1}{j + 1} = {shown(formulas.diffusion[i, j])}"
                    for i, j in ((0, 0), (1, 1), (0, 1))
                ),
                *(f"These take another form when {text(case)}." for case in pde._special_cases),
            ],
        ),
    ]
