"""Whether the probes and the stages of a step can see all of the coefficients that it meets."""

import math

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import internal
from fpgen.runtime.model.boxes import missed_in
from fpgen.runtime.model.variation import MISSED_SHARE, SWEEP
from fpgen.runtime.plane.log_form.checks import Course
from fpgen.runtime.plane.log_form.rates import CENTRE, LOG_HALF, SLANT
from fpgen.runtime.plane.model.handle import places_at

PROBES = 40
"""The fewest points along each axis of the box at which `residual` looks."""

_STAGES = 7
_OUTLINE = np.array([-1.0, 0.0, 1.0])
"""Values of ξ. The middle is there because a shear may bend the box's sides."""
_MIDDLE = np.zeros(1)


@internal
def box_hides(course: Course, state: Array, clock: float) -> bool:
    return _hides(course, (state, state), (clock, clock), _OUTLINE, float(PROBES))


@internal
def step_hides(course: Course, states: tuple[Array, Array], clocks: tuple[float, float]) -> bool:
    """A narrow law sees what lies along its way only at the stages of the step."""
    if _hides(course, states, clocks, _MIDDLE, float(_STAGES)):
        return True
    return _hides(course, states, clocks, _OUTLINE, SWEEP * PROBES)


@internal
def _hides(
    course: Course,
    states: tuple[Array, Array],
    clocks: tuple[float, float],
    points: Array,
    samples: float,
) -> bool:
    """Of the least box of states and times that holds this grid of ξ at both moments."""
    count = points.size**2
    w, corners = np.empty((2, count)), np.empty((7, 2 * count, 1))
    for moment in range(2):
        state = states[moment]
        for n in range(count):
            offset = math.exp(state[LOG_HALF]) * points[n // points.size]
            across = math.exp(state[LOG_HALF + 1]) * points[n % points.size]
            w[0, n] = state[CENTRE] + offset
            w[1, n] = state[CENTRE + 1] + state[SLANT] * offset + across
        places = places_at(course.handle.coordinates, w)
        for n in range(count):
            corners[6, moment * count + n, 0] = clocks[moment]
            for row in range(6):
                corners[row, moment * count + n, 0] = places[row // 2, row % 2, n]
    missed = missed_in(course.coefficients, corners, samples)[0]
    return bool(missed > MISSED_SHARE * course.tolerance)
