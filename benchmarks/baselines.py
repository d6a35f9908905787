"""fpgen against what a user could write in numba."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import stepping
from crank_nicolson import extrapolated_cdf
from references import DOUBLE_WELL
from sampling import (
    DRAWS,
    double_well_draws,
    double_well_error,
    double_well_law,
    double_well_paths,
    end_error,
)
from stepping_error import fewest_steps, scheme_error
from timing import Case

CDF_ERROR = 1e-4
# The fastest of numpy's bit generators.
GENERATOR = np.random.Generator(np.random.SFC64(0))


def against_stepping(
    name: str, sampler: Callable, step: Callable, size: int, target: float | None = None
) -> Case:
    """With the fewest steps that reach `CDF_ERROR`. Finding that number is not timed."""

    def error(draws: np.ndarray) -> str:
        steps = fewest_steps(step, CDF_ERROR)
        found = f"cdf {scheme_error(step, steps):.1e} in {steps} steps"
        return f"{found}, {DOUBLE_WELL.distance(draws)}"

    return Case(
        f"{'1e6' if size == DRAWS else size} double-well draws",
        functools.partial(double_well_draws, size),
        name,
        lambda: sampler(step, fewest_steps(step, CDF_ERROR), size, GENERATOR),
        target=target,
        error=double_well_error,
        yardstick_error=error,
        repeats=5,
    )


def cdf_error(values: np.ndarray) -> str:
    return f"cdf {np.abs(values - DOUBLE_WELL.cdf).max():.1e}"


def cases() -> Iterator[Case]:
    ziggurat, simd = stepping.ziggurat_draws, stepping.simd_draws
    weak, euler = stepping.second_order, stepping.euler
    yield against_stepping("weak second order, numpy's normals", ziggurat, weak, DRAWS, 0.1)
    yield against_stepping("weak second order, float32 SIMD normals", simd, weak, DRAWS, 0.1)
    yield against_stepping("Euler, float32 SIMD normals", simd, euler, DRAWS)
    yield against_stepping("weak second order, numpy's normals", ziggurat, weak, 100)
    yield Case(
        "one double-well path of 100 steps",
        functools.partial(double_well_paths, 1),
        "Euler, 10 substeps each",
        lambda: stepping.euler_path(np.linspace(0, 1, 101), GENERATOR.standard_normal((100, 10))),
        error=lambda _: f"of 1e5 such paths, {end_error(DOUBLE_WELL, double_well_paths())}",
        yardstick_error=lambda _: f"end cdf {scheme_error(euler, 1000):.1e}",
    )
    yield Case(
        "double-well cdf",
        lambda: double_well_law().cdf(DOUBLE_WELL.points),
        "Crank-Nicolson with Richardson, on a grid tuned beforehand",
        lambda: extrapolated_cdf(DOUBLE_WELL.points, 48, 3),
        error=cdf_error,
        yardstick_error=cdf_error,
        repeats=25,
    )
