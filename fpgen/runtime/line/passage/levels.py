"""The model that a first passage is solved for, with a wall at each level."""

import numpy as np

from fpgen.errors import InputError
from fpgen.runtime.line.frame import FramedModel, Levels
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.line.moving import MovingModel


def between_levels(
    model: LineModel | MovingModel, x0: float, levels: Levels, t0: float, until: float | None
) -> LineModel:
    if isinstance(model, MovingModel):
        own: LineModel = model.framed(t0, t0)
    else:
        own = model
    own.check_inside("x0", np.array(x0))
    for side, (name, level) in enumerate(zip(("below", "above"), levels, strict=True)):
        if level is None:
            continue
        if not (2 * side - 1) * (level - x0) > 0:
            other = ("above", "below")[side]
            remedy = f"Pass it as {other}={level:g}" if level != x0 else "Pass another level"
            raise InputError(
                f"{name}={level:g} does not lie {name} the start x0={x0:g}, so no path comes to it "
                f"from {other}. {remedy}, or change the start."
            )
        if not own.lo <= level <= own.hi:
            raise InputError(
                f"{name}={level:g} lies outside the domain {own.domain_text} of {model.name}, so "
                "no path reaches it. Pass a level inside the domain, or leave it out."
            )
    if isinstance(model, MovingModel):
        assert until is not None
        return model.framed(t0, until, levels, may_meet=True)
    return model if levels == (None, None) else FramedModel(model, t0, levels)
