"""Solving a law and drawing from it, and drawing paths and bridges, against numpy's own draws."""

import functools
from collections.abc import Iterator

import numpy as np
from timing import Case

from fpgen.generated import cir, double_well, wright_fisher

DRAWS, PATHS = 10**6, 10**5
GENERATOR = np.random.default_rng(0)
CIR = {"kappa": 2, "theta": 0.04, "sigma": 0.5}


def normals() -> np.ndarray:
    return GENERATOR.standard_normal(DRAWS)


def double_well_draws() -> np.ndarray:
    return double_well.solver(sigma=1).transition(0.5, 1).sample(DRAWS, rng=0)


def wright_fisher_draws() -> np.ndarray:
    return wright_fisher.solver(gamma=10).transition(0.3, 0.5).sample(DRAWS, rng=0)


def cir_draws() -> np.ndarray:
    return cir.solver(**CIR).transition(0.04, 1).sample(DRAWS, rng=0)


def exact_cir_draws() -> np.ndarray:
    scale = CIR["sigma"] ** 2 * -np.expm1(-CIR["kappa"]) / (4 * CIR["kappa"])
    degrees = 4 * CIR["kappa"] * CIR["theta"] / CIR["sigma"] ** 2
    return scale * GENERATOR.noncentral_chisquare(
        degrees, 0.04 * np.exp(-CIR["kappa"]) / scale, DRAWS
    )


def double_well_paths(count: int = PATHS) -> np.ndarray:
    return double_well.solver(sigma=1).paths(0.5, np.linspace(0, 1, 101), count, rng=0)


def wright_fisher_paths() -> np.ndarray:
    return wright_fisher.solver(gamma=10).paths(0.3, np.linspace(0, 0.5, 10), PATHS, rng=0)


def wright_fisher_bridges(x1: float) -> np.ndarray:
    return wright_fisher.solver(gamma=10).bridges(0.3, x1, np.linspace(0, 0.5, 10), PATHS, rng=0)


def cases() -> Iterator[Case]:
    yield Case(
        "1e6 double-well draws", double_well_draws, "standard_normal", normals, 1, repeats=25
    )
    yield Case(
        "1e6 Wright-Fisher draws", wright_fisher_draws, "standard_normal", normals, 1.5, repeats=25
    )
    yield Case("1e6 CIR draws", cir_draws, "noncentral_chisquare", exact_cir_draws, 0.4)
    yield Case(
        "1e5 double-well paths of 100 steps",
        double_well_paths,
        "1e7 standard_normal",
        lambda: [normals() is None for _ in range(10)],
        1.5,
    )
    for x1 in (0.9, 1):
        bridges = functools.partial(wright_fisher_bridges, x1)
        yield Case(
            f"1e5 Wright-Fisher bridges to {x1}",
            bridges,
            "its free paths",
            wright_fisher_paths,
            20,
            repeats=3,
        )
