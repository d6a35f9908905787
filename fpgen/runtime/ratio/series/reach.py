"""The box of states that a step can reach, and whether a wall or a kink lies in it.

The box holds the flow and the way from it to the step's end, and a margin of some standard
deviations. Those are measured with the noise along the way, as in the unit-diffusion coordinate. If
the noise grows like exp(g·u), a margin m at the start's noise becomes −log(1 − g·m)/g, which is at
most m/√(1 − g·m). For g·m ≥ 1 there is no such box. Since u is the log of the distance to a wall,
that is just when a noise like a power of that distance can carry the step to the wall.
"""

from fpgen.runtime.base.jit import bare, inlined
from fpgen.runtime.base.lane_math import exp, larger
from fpgen.runtime.base.lanes import Lanes, absolute, any_less, if_less, splat
from fpgen.runtime.ratio.series.enclosure import HIGH, LOW, enclose
from fpgen.runtime.ratio.series.estimate import Scratch
from fpgen.runtime.ratio.series.expansion import Expansion, SeriesPlan
from fpgen.runtime.ratio.series.frame import last_clock, sqrt
from fpgen.runtime.ratio.series.monomials import set_term, term

CLEAR, KINK, WALL = 0.0, 1.0, 2.0
"""The findings, as lanes hold them. The larger one prevails."""

_SLACK = 1.1
"""The noise may pass what was foreseen by this factor, since the margin has depth to spare."""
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
def _in_box(plan: SeriesPlan, expansion: Expansion, scratch: Scratch, deviations: float) -> Lanes:
    frame, wall = expansion.frame, splat(CLEAR)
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
        margin = deviations * term(scratch.noise, _SURPRISE, i) * sqrt(variance)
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
    return larger(wall, KINK * enclose(plan.tape, plan.order, expansion.slots, scratch.bounds))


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
