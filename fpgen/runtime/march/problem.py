"""What the march is asked to solve, and how it reaches a generated module's kernels.

The kernels are called by address, so the march is compiled once and serves every model.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fpgen.runtime.chart import ARCSINH, Array, Chart, locate, locate_lanes
from fpgen.runtime.jit import bare, compiled, internal
from fpgen.runtime.lane_memory import read, write
from fpgen.runtime.lanes import LANES


class Problem(NamedTuple):
    """p_t = (a (p_v - q p))_v in the chart's coordinate, from a point mass at v = 0.

    Pairs hold the lower side first.
    """

    flux_form: int
    tridiagonal: int
    parameters: Array
    chart: Chart
    kinks: Array
    """Where the coefficients are not smooth, in increasing order."""
    absorbing: tuple[bool, bool]
    growth: tuple[float, float]
    """How fast the process speeds up towards each end, in e-folds for each unit of v."""
    reach: tuple[float, float]
    """How far the coefficients can be evaluated."""
    time_dependent: bool
    t0: float


class Clock(NamedTuple):
    """When the coefficients are evaluated.

    A jump in time is spread over an instant, in which the coefficients from `before` it fade out.
    That keeps the solution smooth, even where the jump changes the power of the density at a wall.
    """

    time: float
    before: float = 0.0
    fading: float = 0.0


class Effort(NamedTuple):
    """How carefully one march works."""

    tolerance: float
    depth: float
    """Tails are kept accurate down to a mass of exp(-depth)."""
    log_survival: float
    """The log of the unabsorbed mass expected at the end, which `depth` is measured from."""
    smallest_atoms: tuple[float, float]
    """Atoms above these are wanted to a relative tolerance."""
    lookout: float = 0.0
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


@bare
def clock_at(problem: Problem, span: Span, age: float) -> Clock:
    time = min(max(problem.t0 + span.begins + age, span.earliest), span.latest)
    fading = math.exp(-((age / span.fade_age) ** 2)) if age < 7.0 * span.fade_age else 0.0
    return Clock(time, span.before, fading)


@intrinsic
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Call a C function that returns nothing. Arrays are passed as pointers to their data."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = []
        for index, kind in enumerate(signature.args[1]):
            value = builder.extract_value(values[1], index)
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value).data
            passed.append(value)
        prototype = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), passed)
        return context.get_dummy_value()

    return types.none(types.intp, arguments), emit


@internal
def coefficients(problem: Problem, v: Array, clock: Clock) -> Array:
    """Rows of the diffusivity a, the slope q at which nothing flows, the drift and the noise."""
    count = v.size
    rows = np.empty((11, count))
    _locate_all(problem.chart, v, rows[4:9])
    if clock.fading > 0.0:
        place = (count, rows[4], rows[5], rows[6], clock.before, problem.parameters)
        call(problem.flux_form, place + (rows[2], rows[9], rows[10]))
    place = (count, rows[4], rows[5], rows[6], clock.time, problem.parameters)
    call(problem.flux_form, place + (rows[2], rows[3], rows[1]))
    for i in range(count):
        rows[0, i] = 0.5 * (rows[3, i] / rows[7, i]) ** 2
    for i in range(count if clock.fading > 0.0 else 0):
        faded = 0.5 * clock.fading * (rows[9, i] / rows[7, i]) ** 2
        rows[0, i] += faded - clock.fading * rows[0, i]
        rows[1, i] += (rows[10, i] - rows[1, i]) * (faded / rows[0, i])
    for i in range(count):
        rows[1, i] = rows[1, i] * rows[7, i] + rows[8, i]
    return rows


@bare
def _locate_all(chart: Chart, v: Array, rows: Array) -> None:
    count = v.size
    if count < LANES or chart.kind == ARCSINH:
        for i in range(count):
            rows[0, i], rows[1, i], rows[2, i], rows[3, i], rows[4, i] = locate(chart, v[i])
        return
    for block in range(0, count, LANES):
        first = min(block, count - LANES)
        x, below, above, jacobian, bend = locate_lanes(chart, read(v, first))
        write(rows, first, x)
        write(rows, first + count, below)
        write(rows, first + 2 * count, above)
        write(rows, first + 3 * count, jacobian)
        write(rows, first + 4 * count, bend)


@internal
def coefficients_at(problem: Problem, v: float, clock: Clock) -> tuple[float, float]:
    where = np.empty(1)
    where[0] = v
    rows = coefficients(problem, where, clock)
    return rows[0, 0], rows[1, 0]


@compiled
def probe(problem: Problem, v: Array, clock: Clock) -> Array:
    """`coefficients`, for Python callers."""
    return coefficients(problem, v, clock)[:4]
