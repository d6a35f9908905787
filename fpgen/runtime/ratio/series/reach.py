"""The box of states that a step can reach, and whether a wall or a kink lies in it.

The box holds the flow and the way from it to the step's end, and a margin of some standard
deviations. Those are measured with the noise along the way, as in the unit-diffusion coordinate. If
the noise grows like exp(g·u), a margin m at the start's noise becomes −log(1 − g·m)/g, which is at
most m/√(1 − g·m). For g·m ≥ 1 there is no such box. Since u is the log of the distance to a wall,
that is just when a noise like a power of that distance can carry the step to the wall.

The margin grows with the depth of the end, since an unlikely end makes a long detour worth while.
"""

from fpgen.runtime.base.jit import bare, inlined
from fpgen.runtime.base.lane_math import exp, larger
from fpgen.runtime.base.lane_tables import set_term, term
from fpgen.runtime.base.lanes import Lanes, absolute, any_less, if_less, splat
from fpgen.runtime.model.enclosure import HIGH, KINKED, LOW, enclose
from fpgen.runtime.ratio.series.estimate import Scratch, error_of
from fpgen.runtime.ratio.series.expansion import Expansion, SeriesPlan
from fpgen.runtime.ratio.series.frame import last_clock, sqrt

CLEAR, KINK, WALL = 0.0, 1.0, 2.0
"""The findings, as lanes hold them. The larger one prevails."""

_SLACK = 1.1
"""The noise may pass what was foreseen by this factor, since the margin has depth to spare."""
_OUTLIER = 1.2
"""An end that widens the margin by less lies in the bulk, where no detour gains what it costs."""
_FORESEEN, _SURPRISE = range(2)
"""The rows of `Scratch.noise`: the highest Aᵢᵢ foreseen in the box, and the margin's factor."""


@bare
def enclose_reach(
    plan: SeriesPlan, expansion: Expansion, scratch: Scratch, deviations: float
) -> Lanes:
    """Fills `scratch.bounds`, and returns the finding.

    Where the box turns out to hold more noise than its growth at the start foretold, the margin is
    widened by as much, once.
    """
    dimension, bounds, path = plan.basis.dimension, scratch.bounds, expansion.frame.path
    set_term(bounds, dimension, LOW, term(path, dimension, 0))
    set_term(bounds, dimension, HIGH, last_clock(path, dimension))
    for i in range(dimension):
        set_term(scratch.noise, _SURPRISE, i, splat(1.0))
    finding = _in_box(plan, expansion, scratch, deviations)
    is_short = False
    for i in range(dimension):
        highest = term(bounds, _own_diffusion(plan, i), HIGH)
        surprise = sqrt(highest / term(scratch.noise, _FORESEEN, i))
        set_term(scratch.noise, _SURPRISE, i, if_less(surprise, _SLACK, 1.0, surprise))
        is_short |= any_less(_SLACK, surprise)
    return larger(finding, _in_box(plan, expansion, scratch, deviations)) if is_short else finding


@bare
def detour_gain(
    plan: SeriesPlan, expansion: Expansion, scratch: Scratch, deviations: float
) -> Lanes:
    """How far off the series may be at the rim of the box, as a share of what a detour could bear.

    Straying by r costs 2r² in the log density, and half of that is allowed. With one coordinate a
    detour must come back the way that it went, and gains nothing.
    """
    stray = 0.5 * _longest_detour(plan, scratch, deviations)
    if plan.basis.dimension == 1 or not any_less(_OUTLIER * deviations, stray):
        return splat(0.0)
    error = error_of(plan, expansion, scratch, stray)
    return if_less(_OUTLIER * deviations, stray, error / (stray * stray), 0.0)


@inlined
def _longest_detour(plan: SeriesPlan, scratch: Scratch, deviations: float) -> Lanes:
    """The length, in standard deviations, of the longest route that could matter to the end.

    Whatever lies outside the box might carry a path for nothing, and in any direction. A route of
    length L to it and back costs L²/2, against |y|²/2 for the straight one.
    """
    square = splat(4.0 * deviations * deviations)
    for i in range(plan.basis.dimension):
        square += term(scratch.end, 0, i) * term(scratch.end, 0, i)
    return sqrt(square)


@bare
def _in_box(plan: SeriesPlan, expansion: Expansion, scratch: Scratch, deviations: float) -> Lanes:
    frame, wall, detour = expansion.frame, splat(CLEAR), _longest_detour(plan, scratch, deviations)
    for i in range(plan.basis.dimension):
        variance, offset = splat(0.0), splat(0.0)
        for j in range(i + 1):
            variance += term(frame.root, i, j) * term(frame.root, i, j)
            offset += term(frame.root, i, j) * term(scratch.end, 0, j)
        up, travel = larger(offset, 0.0), absolute(offset)
        for power in range(1, frame.terms[0]):
            up += larger(term(frame.path, i, power), 0.0)
            travel += absolute(term(frame.path, i, power))
        down, growth = travel - up, _growth(plan, expansion, i)
        margin = larger(0.5 * (detour - absolute(offset) / sqrt(variance)), deviations)
        margin = margin * term(scratch.noise, _SURPRISE, i) * sqrt(variance)
        # On the side where the noise grows, the margin begins where the travel ends.
        rate, uphill = absolute(growth), if_less(0.0, growth, up, down)
        wide = margin * exp(rate * uphill)
        wall = if_less(rate * wide, 1.0, wall, WALL)
        wide = wide / sqrt(1.0 - rate * wide)
        start = term(frame.path, i, 0)
        set_term(scratch.bounds, i, LOW, start - down - if_less(0.0, growth, margin, wide))
        set_term(scratch.bounds, i, HIGH, start + up + if_less(0.0, growth, wide, margin))
        own = term(expansion.slots, _own_diffusion(plan, i), 0)
        set_term(scratch.noise, _FORESEEN, i, own * exp(2.0 * rate * (uphill + wide)))
    enclose(plan.tape, plan.watched, plan.sight, expansion.slots, scratch.bounds)
    for slot in plan.tape.outputs:
        wall = larger(wall, KINK * term(scratch.bounds, slot, KINKED))
    return wall


@inlined
def _growth(plan: SeriesPlan, expansion: Expansion, i: int) -> Lanes:
    """The slope of the log of a coordinate's noise in that coordinate, at the start."""
    slot, slope = _own_diffusion(plan, i), splat(0.0)
    for j in range(i, plan.basis.dimension):
        slope += term(expansion.slots, slot, 1 + j) * term(expansion.frame.whitening, j, i)
    return slope / (2.0 * term(expansion.slots, slot, 0))


@inlined
def _own_diffusion(plan: SeriesPlan, i: int) -> int:
    """The slot of Aᵢᵢ."""
    return plan.tape.outputs[plan.basis.dimension * (1 + i) + i]
