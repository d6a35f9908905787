"""The equation that the march solves, and its coefficients at any point and time.

    p_t = (a (p_v - q p))_v

Here p is the density in the mapped coordinate v, the diffusivity a is half the variance rate, and
the rest slope q is the slope of log p at which nothing flows.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.callbacks import call
from fpgen.runtime.base.jit import bare, compiled, internal
from fpgen.runtime.base.lane_memory import read, write
from fpgen.runtime.base.lanes import LANES
from fpgen.runtime.line.mapping import ARCSINH, CoordinateMap, locate, locate_lanes

_FADE_WIDTHS = 7.0
"""After this many, the fading weight exp(-7²) is far below rounding."""


class LineProblem(NamedTuple):
    """A model in one coordinate v, with its start at v = 0. Pairs hold the lower side first."""

    flux_form: int
    tridiagonal: int
    """The addresses of the two generated kernels."""
    parameters: Array
    mapping: CoordinateMap
    kinks: Array
    """Where the coefficients are not smooth, in increasing order."""
    absorbing: tuple[bool, bool]
    growth: tuple[float, float]
    """How fast the process speeds up towards each end, in e-folds for each unit of v."""
    reach: tuple[float, float]
    """How far the coefficients can be evaluated."""
    time_dependent: bool
    t0: float
    constant_beyond: tuple[float, float] = (-math.inf, math.inf)
    """Past these, a and q keep their values, as they do in log x for geometric Brownian motion."""


class Clock(NamedTuple):
    """When the coefficients are evaluated.

    A jump in time is spread over an instant, in which the coefficients from `before` it fade out.
    That keeps the solution smooth, even where the jump changes the power of the density at a wall.
    """

    time: float
    before: float = 0.0
    fading: float = 0.0


class LineEffort(NamedTuple):
    """How carefully one march works."""

    tolerance: float
    """The local error allowed in the log density, in the bulk."""
    depth: float
    """Tails are kept accurate down to a mass of exp(-depth)."""
    log_survival: float
    """The log of the unabsorbed mass expected at the end, which `depth` is measured from."""
    smallest_atoms: tuple[float, float]
    """Atoms above these are wanted to a relative tolerance."""
    extra_depth: float = 0.0
    """How much deeper than usual the mesh reaches, to notice mass that leaks over a barrier."""


class Span(NamedTuple):
    """A stretch of time with smooth coefficients."""

    begins: float
    """Counted from the problem's t0. An age is counted from here."""
    earliest: float
    latest: float
    """The coefficients are evaluated between these two clock times, just inside any jump."""
    before: float
    fade_age: float
    """The age by which those at the clock time `before` have faded. Zero in the first span."""


class LineCoefficients(NamedTuple):
    a: Array
    q: Array


@bare
def clock_at(problem: LineProblem, span: Span, age: float) -> Clock:
    time = min(max(problem.t0 + span.begins + age, span.earliest), span.latest)
    fading = math.exp(-((age / span.fade_age) ** 2)) if age < _FADE_WIDTHS * span.fade_age else 0.0
    return Clock(time, span.before, fading)


@internal
def coefficients(problem: LineProblem, v: Array, clock: Clock) -> LineCoefficients:
    rows = _evaluate(problem, v, clock)
    return LineCoefficients(rows[0], rows[1])


@internal
def _evaluate(problem: LineProblem, v: Array, clock: Clock) -> Array:
    """Rows of a, q, the drift and the noise, and then scratch rows that share their allocation."""
    count = v.size
    rows = np.empty((11, count))
    a, q, drift, noise = 0, 1, 2, 3
    x, below, above, jacobian, bend, old_noise, old_q = 4, 5, 6, 7, 8, 9, 10
    lowest, highest = problem.constant_beyond
    if lowest > -math.inf or highest < math.inf:
        for i in range(count):
            rows[a, i] = min(max(v[i], lowest), highest)
        _locate_all(problem.mapping, rows[a], rows[x:old_noise])
    else:
        _locate_all(problem.mapping, v, rows[x:old_noise])
    if clock.fading > 0.0:
        place = (count, rows[x], rows[below], rows[above], clock.before, problem.parameters)
        call(problem.flux_form, place + (rows[drift], rows[old_noise], rows[old_q]))
    place = (count, rows[x], rows[below], rows[above], clock.time, problem.parameters)
    call(problem.flux_form, place + (rows[drift], rows[noise], rows[q]))
    for i in range(count):
        rows[a, i] = 0.5 * (rows[noise, i] / rows[jacobian, i]) ** 2
    # Blending a and a q, rather than q, blends the two fluxes.
    for i in range(count if clock.fading > 0.0 else 0):
        faded = 0.5 * clock.fading * (rows[old_noise, i] / rows[jacobian, i]) ** 2
        rows[a, i] += faded - clock.fading * rows[a, i]
        rows[q, i] += (rows[old_q, i] - rows[q, i]) * (faded / rows[a, i])
    # The kernel's q is for the density in x.
    for i in range(count):
        rows[q, i] = rows[q, i] * rows[jacobian, i] + rows[bend, i]
    return rows


@bare
def _locate_all(mapping: CoordinateMap, v: Array, rows: Array) -> None:
    count = v.size
    if count < LANES or mapping.kind == ARCSINH:
        for i in range(count):
            rows[0, i], rows[1, i], rows[2, i], rows[3, i], rows[4, i] = locate(mapping, v[i])
        return
    for block in range(0, count, LANES):
        first = min(block, count - LANES)
        x, below, above, jacobian, bend = locate_lanes(mapping, read(v, first))
        write(rows, first, x)
        write(rows, first + count, below)
        write(rows, first + 2 * count, above)
        write(rows, first + 3 * count, jacobian)
        write(rows, first + 4 * count, bend)


@internal
def coefficients_at(problem: LineProblem, v: float, clock: Clock) -> tuple[float, float]:
    where = np.empty(1)
    where[0] = v
    rows = _evaluate(problem, where, clock)
    return rows[0, 0], rows[1, 0]


@compiled
def probe(problem: LineProblem, v: Array, clock: Clock) -> Array:
    """Rows of a, q, the drift and the noise, for Python callers."""
    return _evaluate(problem, v, clock)[:4]
