"""Solving a law and drawing from it, and drawing paths and bridges, against numpy's own draws."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from references import DOUBLE_WELL, Reference, at_quantiles, exact_cir, stored
from scipy import integrate
from timing import Case

from fpgen.generated import cir, double_well, wright_fisher

DRAWS, PATHS = 10**6, 10**5
GENERATOR = np.random.default_rng(0)
CIR = {"kappa": 2, "theta": 0.04, "sigma": 0.5}
EXACT_CIR = at_quantiles(exact_cir(0.04, 1, **CIR))
WRIGHT_FISHER = stored("wf_gamma_10_x0_0.3")


def normals() -> np.ndarray:
    return GENERATOR.standard_normal(DRAWS)


def double_well_law(tol: float | None = None) -> Any:
    return double_well.solver(sigma=1).transition(0.5, 1, tol=tol)


def wright_fisher_law() -> Any:
    return wright_fisher.solver(gamma=10).transition(0.3, 0.5)


def cir_law() -> Any:
    return cir.solver(**CIR).transition(0.04, 1)


def double_well_draws(size: int = DRAWS, tol: float | None = None) -> np.ndarray:
    return double_well_law(tol).sample(size, rng=0)


def exact_cir_draws(size: int = DRAWS) -> np.ndarray:
    scale = CIR["sigma"] ** 2 * -np.expm1(-CIR["kappa"]) / (4 * CIR["kappa"])
    degrees = 4 * CIR["kappa"] * CIR["theta"] / CIR["sigma"] ** 2
    return scale * GENERATOR.noncentral_chisquare(
        degrees, 0.04 * np.exp(-CIR["kappa"]) / scale, size
    )


def double_well_paths(count: int = PATHS) -> np.ndarray:
    return double_well.solver(sigma=1).paths(0.5, np.linspace(0, 1, 101), count, rng=0)


def wright_fisher_paths() -> np.ndarray:
    return wright_fisher.solver(gamma=10).paths(0.3, np.linspace(0, 0.5, 10), PATHS, rng=0)


def wright_fisher_bridges(x1: float) -> np.ndarray:
    return wright_fisher.solver(gamma=10).bridges(0.3, x1, np.linspace(0, 0.5, 10), PATHS, rng=0)


def draws_error(reference: Reference, law: Any, draws: np.ndarray) -> str:
    return f"cdf {reference.cdf_error(law.cdf):.1e}, {reference.distance(draws)}"


def double_well_error(draws: np.ndarray) -> str:
    return draws_error(DOUBLE_WELL, double_well_law(), draws)


def end_error(reference: Reference, paths: np.ndarray) -> str:
    return f"end {reference.distance(paths[:, -1])}"


def bridge_error(x1: float, bridges: np.ndarray) -> str:
    """Against the product of two transition densities. They are fpgen's, but solved one by one
    and not from the tables that bridges use."""
    process, column = wright_fisher.solver(gamma=10), 4
    t = 0.5 * column / 9
    # In this angle the density is smooth up to both ends.
    angles = np.linspace(0, np.pi / 2, 121)
    x = np.sin(angles) ** 2
    onward = [process.transition(start, 0.5 - t) for start in x[1:-1]]
    arrival = [law.atoms[1.0] if x1 == 1 else law.pdf(x1) for law in onward]
    first_leg = process.transition(0.3, t)
    density = np.pad(first_leg.pdf(x[1:-1]) * arrival, 1) * np.sin(2 * angles)
    mass = integrate.cumulative_simpson(density, x=angles, initial=0)
    total = mass[-1] + (first_leg.atoms[1.0] if x1 == 1 else 0)
    return f"midway {Reference(x[1:-1], mass[1:-1] / total).distance(bridges[:, column])}"


def cases() -> Iterator[Case]:
    yield Case(
        "1e6 double-well draws",
        double_well_draws,
        "standard_normal(10**6)",
        normals,
        target=1,
        error=double_well_error,
        repeats=25,
    )
    yield Case(
        "1e6 Wright-Fisher draws",
        lambda: wright_fisher_law().sample(DRAWS, rng=0),
        "standard_normal(10**6)",
        normals,
        target=1.5,
        error=lambda draws: draws_error(WRIGHT_FISHER, wright_fisher_law(), draws),
        repeats=25,
    )
    yield Case(
        "1e6 CIR draws",
        lambda: cir_law().sample(DRAWS, rng=0),
        "numpy's exact noncentral_chisquare",
        exact_cir_draws,
        target=0.4,
        error=lambda draws: draws_error(EXACT_CIR, cir_law(), draws),
        yardstick_error=EXACT_CIR.distance,
        repeats=25,
    )
    yield Case(
        "10 CIR draws",
        lambda: cir_law().sample(10, rng=0),
        "numpy's exact noncentral_chisquare",
        lambda: exact_cir_draws(10),
        error=lambda _: f"cdf {EXACT_CIR.cdf_error(cir_law().cdf):.1e}",
        repeats=25,
    )
    yield Case(
        "1e5 double-well paths of 100 steps",
        double_well_paths,
        "1e7 standard_normal draws",
        lambda: [normals() is None for _ in range(10)],
        target=1.5,
        error=functools.partial(end_error, DOUBLE_WELL),
    )
    for x1 in (0.9, 1):
        yield Case(
            f"1e5 Wright-Fisher bridges to {x1}",
            functools.partial(wright_fisher_bridges, x1),
            "its free paths",
            wright_fisher_paths,
            target=20,
            error=functools.partial(bridge_error, x1),
            yardstick_error=functools.partial(end_error, WRIGHT_FISHER),
            repeats=3,
        )
