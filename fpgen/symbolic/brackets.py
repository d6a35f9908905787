"""Whether a model's law has a density, by Hörmander's condition.

The noise spreads along its columns V_1 … V_m, and along their repeated Lie brackets with one
another and with ∂t + V_0, where V_0 is Stratonovich's drift. If those span less than the whole
space everywhere, the law lies on a surface (Hörmander, Acta Mathematica 119, 1967).
"""

import sympy as sp

from fpgen.symbolic import probes
from fpgen.symbolic.calculus import differentiate, jacobian, switches
from fpgen.symbolic.declaration import Declaration, ito_correction
from fpgen.symbolic.matrices import GenericSpan
from fpgen.symbolic.names import TIME


def has_density(model: Declaration) -> bool:
    """False if there is none for any start and any parameters. Special ones may still lack it."""
    reflects = any("reflecting" in walls for walls in model.boundary)
    if reflects or switches(sp.Tuple(*model.drift, *model.noise)):
        # Jumps and walls spread the noise too, and no derivative sees them.
        return _reaches_every_coordinate(model)
    states, span = model.states, GenericSpan(probes.model_points(model))
    columns = [model.noise.col(k) for k in range(model.noise.cols)]
    fields = [column for column in columns if span.add(column)]
    if len(fields) == len(states):
        return True
    drift = sp.ImmutableMatrix(model.drift) - ito_correction(model.noise, states)

    def bracket(first: sp.ImmutableMatrix, second: sp.ImmutableMatrix) -> sp.ImmutableMatrix:
        return jacobian(second, states) * first - jacobian(first, states) * second

    while fields and len(span.basis) < len(states):
        field = fields.pop(0)
        with_drift = bracket(drift, field) + field.applyfunc(lambda f: differentiate(f, TIME))
        brackets = [with_drift, *(bracket(column, field) for column in columns)]
        fields += filter(span.add, brackets)
    return len(span.basis) == len(states)


def _reaches_every_coordinate(model: Declaration) -> bool:
    """Whether each coordinate has noise, or a drift that holds a coordinate which noise reaches."""
    reached = {x for i, x in enumerate(model.states) if any(f != 0 for f in model.noise.row(i))}
    for _ in model.states:
        reached |= {x for x, b in zip(model.states, model.drift, strict=True) if b.has(*reached)}
    return len(reached) == len(model.states)
