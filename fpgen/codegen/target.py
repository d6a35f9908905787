"""The part of a module that states the target, in any number of dimensions."""

from typing import Any

import sympy as sp

from fpgen.codegen.scope import Scope
from fpgen.codegen.weights import with_relative_weights
from fpgen.symbolic.brackets import has_density
from fpgen.symbolic.calculus import differentiate, switches
from fpgen.symbolic.declaration import Declaration, one_or_all
from fpgen.symbolic.names import TIME
from fpgen.symbolic.tidy import tidy


def target_context(model: Declaration, scope: Scope) -> dict[str, Any]:
    """What the constants of templates/module.py.j2, and templates/target.py.j2, fill in."""
    states = model.states
    scope.variables(states, "state")
    coefficients = sp.Tuple(*model.drift, *model.noise)
    ends = [end for ends in model.domain for end in ends]
    motion = _motion_context(ends, scope) if model.walls_move else None
    if motion:
        coefficients, ends = sp.Tuple(*coefficients, *ends), [-sp.oo, sp.oo]
    kinks = switches(coefficients)
    covariance = [with_relative_weights(tidy(entry)) for entry in model.covariance]
    return {
        "dimension": len(states),
        "state": one_or_all([state.name for state in states]),
        "boundary": tuple(kind for walls in model.boundary for kind in walls),
        "time_dependent": coefficients.has(TIME),
        "has_density": has_density(model),
        "domain": scope.array_function([], ends),
        "motion": motion,
        "state_switches": scope.array_function(
            [*states, TIME], [kink for kink in kinks if kink.has(*states)]
        ),
        "time_switches": scope.array_function(
            [TIME], [kink for kink in kinks if kink.has(TIME) and not kink.has(*states)]
        ),
        "drift_and_covariance": scope.array_function([*states, TIME], [*model.drift, *covariance]),
    }


def _motion_context(ends: list[sp.Expr], scope: Scope) -> dict[str, Any]:
    speeds = [
        with_relative_weights(differentiate(end, TIME)) if end.has(TIME) else sp.S.Zero
        for end in ends
    ]
    return {
        "walls_at": scope.array_function([TIME], ends),
        "kernel": scope.listing(map(scope.renamed, [*ends, *speeds]), {}),
    }
