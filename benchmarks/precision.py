"""Plots work against precision for the double well."""

import functools
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import stepping
from baselines import GENERATOR
from crank_nicolson import extrapolated_cdf
from matplotlib.figure import Figure
from references import DOUBLE_WELL
from sampling import DRAWS, double_well_draws, double_well_law
from stepping_error import scheme_error

Curves = dict[str, list[tuple[float, Callable[[], object]]]]
"""For each method, its settings: the cdf error, and the work to time."""

_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
_REPEATS = 5


def draw_curves() -> Curves:
    curves: Curves = {
        "fpgen, tol from 1e-2 to 1e-8": [
            (
                DOUBLE_WELL.cdf_error(double_well_law(tol).cdf),
                functools.partial(double_well_draws, DRAWS, tol),
            )
            for tol in _TOLERANCES
        ]
    }
    ziggurat, simd = stepping.ziggurat_draws, stepping.simd_draws
    for name, sampler, step, counts in (
        ("Euler, SIMD normals", simd, stepping.euler, (16, 64, 256, 1024)),
        ("weak order 2, numpy's normals", ziggurat, stepping.second_order, (10, 20, 40, 120)),
        ("weak order 2, SIMD normals", simd, stepping.second_order, (10, 20, 40, 120, 360)),
    ):
        curves[name] = [
            (scheme_error(step, steps), functools.partial(sampler, step, steps, DRAWS, GENERATOR))
            for steps in counts
        ]
    return curves


def solve_curves() -> Curves:
    def solved(tol: float, points: object) -> object:
        return double_well_law(tol).cdf(points)

    def grids(levels: int, *sizes: int) -> list[Callable]:
        return [functools.partial(extrapolated_cdf, cells=n, levels=levels) for n in sizes]

    methods = {
        "fpgen, tol from 1e-2 to 1e-8": [functools.partial(solved, tol) for tol in _TOLERANCES],
        "Crank-Nicolson": grids(1, 48, 192, 768, 3072),
        "with Richardson, 2 grids": grids(2, 24, 48, 96, 192, 384, 768),
        "with Richardson, 3 grids": grids(3, 24, 48, 96, 192),
    }
    return {
        name: [
            (DOUBLE_WELL.cdf_error(cdf), functools.partial(cdf, DOUBLE_WELL.points)) for cdf in cdfs
        ]
        for name, cdfs in methods.items()
    }


def median_times(curves: Curves) -> dict[Callable, float]:
    """Every setting takes its turn in each round. The median drops a first call that compiles."""
    times: dict[Callable, list[float]] = {
        work: [] for curve in curves.values() for _, work in curve
    }
    for _ in range(_REPEATS):
        for work, taken in times.items():
            begun = time.perf_counter()
            work()
            taken.append(time.perf_counter() - begun)
    return {work: statistics.median(taken) for work, taken in times.items()}


def plot(path: Path) -> None:
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    figure.suptitle("Double well, from 0.5 to t = 1, on one thread")
    panels = {"A million draws, solve included": draw_curves(), "The cdf alone": solve_curves()}
    for axes, (title, curves) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        times = median_times(curves)
        for (name, curve), marker in zip(curves.items(), "os^D", strict=True):
            errors, works = zip(*curve, strict=True)
            axes.loglog(errors, [1e3 * times[work] for work in works], marker=marker, label=name)
        axes.set(title=title, xlabel="measured cdf error", ylabel="time (ms)")
        axes.invert_xaxis()
        axes.grid(alpha=0.3)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
