"""Paths and likelihoods that the short-step series serves, against numpy's normal draws."""

import functools
from collections.abc import Iterator

import numpy as np
from timing import Case

import fpgen
from fpgen.generated.double_well import solver as double_well

TIMES = np.linspace(0, 10, 101)


def cases() -> Iterator[Case]:
    generator = np.random.default_rng(0)
    case = functools.partial(
        Case, against="standard_normal(10**6)", yardstick=lambda: generator.standard_normal(10**6)
    )
    yield case(
        "double well: one path of 100 steps of 0.1",
        lambda: double_well(sigma=0.5).paths(1.0, TIMES, 1, rng=generator),
        target=0.1,
    )
    predation = fpgen.build(
        fpgen.Diffusion(
            ["x", "y"],
            ["x*(1.5 - y)", "y*(x - 3)"],
            [["x/10", 0], [0, "y/10"]],
            domain=[(0, None), (0, None)],
        )
    )
    (counts,) = predation().paths([1, 1], TIMES, 1, rng=0)
    yield case(
        "predator and prey: log-likelihood of 100 steps of 0.1",
        lambda: predation().loglik(TIMES, counts),
        target=5,
        error=lambda found: f"sum {abs(found - predation().loglik(TIMES, counts, tol=1e-5)):.1e}",
    )
    yield case(
        "predator and prey: 1,000 paths of 100 steps of 0.1",
        lambda: predation().paths([1, 1], TIMES, 1000, rng=generator),
        target=50,
        repeats=5,
    )
    rotation = fpgen.build(
        fpgen.Diffusion(["x", "y"], ["20*y - x/10", "-20*x - y/10"], [[1, 0], [0, 0.3]])
    )
    yield case(
        "fast rotation: 10⁵ paths of 4 steps of 0.25",
        lambda: rotation().paths([3, 0], np.linspace(0, 1, 5), 10**5, rng=generator),
        target=200,
    )
