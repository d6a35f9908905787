"""A model's coefficients at one point, for compiled code that moves one path at a time."""

import functools
from typing import NamedTuple

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.callbacks import call
from fpgen.runtime.base.jit import bare
from fpgen.runtime.model.kernels import Kernels
from fpgen.runtime.plane.model.axis import Axis, locate
from fpgen.runtime.plane.model.bound import PlaneGeometry, PlaneModel

SCRATCH = (8, 2)
"""The shape of the array that `motion` works in."""


class ModelHandle(NamedTuple):
    coefficients: int
    """The address of the generated kernel."""
    parameters: Array
    axes: tuple[Axis, Axis]
    correlation: float


@functools.lru_cache(maxsize=64)
def addresses(kernels: Kernels) -> tuple[int, ...]:
    """Of `coefficients`, and of the kernels that apply, assemble, factor and solve lines."""
    names = "coefficients", "apply_lines", "assemble_lines", "factor_lines", "solve_lines"
    return tuple(kernels[name].compile().address for name in names)


def handle_of(model: PlaneModel, geometry: PlaneGeometry) -> ModelHandle:
    return ModelHandle(addresses(model.kernels)[0], model.values, geometry.axes, model.correlation)


@bare
def motion(handle: ModelHandle, first: float, second: float, clock: float, rows: Array) -> None:
    """`PlaneModel.motion` at one point. Its three results are left in the first three rows."""
    rows[3, 0], rows[4, 0], rows[5, 0], rows[6, 0], rows[7, 0] = locate(handle.axes[0], first)
    rows[3, 1], rows[4, 1], rows[5, 1], rows[6, 1], rows[7, 1] = locate(handle.axes[1], second)
    place = (1, rows[3], rows[4], rows[5], clock, handle.parameters)
    call(handle.coefficients, place + (rows[0], rows[1], rows[2]))
    for k in range(2):
        shrink = 1.0 / rows[6, k]
        noise, growth = rows[1, k] * shrink, rows[2, k] * rows[6, k]
        drift = rows[0, k] * shrink - 0.5 * noise * noise * growth
        rows[0, k], rows[1, k] = drift, noise
        rows[2, k] = drift - 0.5 * noise * noise * (growth - rows[7, k])
