"""What the march is asked to solve, and how it reaches a generated module's kernels.

The kernels are called by address, so the march is compiled once and serves every model.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fpgen.runtime.chart import Array, Chart, locate
from fpgen.runtime.jit import compiled, internal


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


class Effort(NamedTuple):
    """How carefully one march works."""

    tolerance: float
    depth: float
    """Tails are kept accurate down to a mass of exp(-depth)."""
    log_survival: float
    """The log of the unabsorbed mass expected at the end, which `depth` is measured from."""
    smallest_atom: float
    """Atoms above this are wanted to a relative tolerance."""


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
def coefficients(problem: Problem, v: Array, clock: float) -> Array:
    """Rows of the diffusivity a, the slope q at which nothing flows, the drift and the noise."""
    count = v.size
    rows = np.empty((9, count))
    for i in range(count):
        rows[4, i], rows[5, i], rows[6, i], rows[7, i], rows[8, i] = locate(problem.chart, v[i])
    place = (count, rows[4], rows[5], rows[6], clock, problem.parameters)
    call(problem.flux_form, place + (rows[2], rows[3], rows[1]))
    for i in range(count):
        rows[0, i] = 0.5 * (rows[3, i] / rows[7, i]) ** 2
        rows[1, i] = rows[1, i] * rows[7, i] + rows[8, i]
    return rows


@internal
def coefficients_at(problem: Problem, v: float, clock: float) -> tuple[float, float]:
    where = np.empty(1)
    where[0] = v
    rows = coefficients(problem, where, clock)
    return rows[0, 0], rows[1, 0]


@compiled
def probe(problem: Problem, v: Array, clock: float) -> Array:
    """`coefficients`, for Python callers."""
    return coefficients(problem, v, clock)[:4]
