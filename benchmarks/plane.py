"""Laws and paths between walls in the plane, against numpy's normal draws."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats
from timing import Case

import fpgen
from fpgen.generated.two_locus_wright_fisher import solver

_REFERENCES = Path(__file__).parents[1] / "tests" / "runtime" / "cases.json"


def error_at_walls(paths: np.ndarray) -> str:
    """Each coordinate is a Brownian motion with a drift, so the method of images gives its law."""
    x, y = paths[:, -1].T
    absorbed = stats.norm.cdf(-1.3) + np.exp(-0.6) * stats.norm.cdf(0.7)
    reflected = stats.kstest(
        y, lambda y: stats.norm.cdf(y + 2.8) - np.exp(-6 * y) * stats.norm.cdf(2.8 - y)
    )
    gap = max(abs(np.mean(x == 0) - absorbed), reflected.statistic)
    return f"end KS {gap:.1e} (noise {1.36 / len(x) ** 0.5:.1e})"


def cases() -> Iterator[Case]:
    (reference,) = (
        case for case in json.loads(_REFERENCES.read_text()) if case["name"] == "two_locus_wf_h_10"
    )
    generator = np.random.default_rng(0)

    def solve_and_draw() -> Any:
        law = solver(h=10.0).transition(reference["x0"], reference["t"])
        law.sample(10**6, generator)
        return law

    def normals() -> Any:
        return generator.standard_normal(10**6)

    yield Case(
        "two loci, h=10, t=0.2: solve and 10⁶ draws",
        solve_and_draw,
        "standard_normal(10**6)",
        normals,
        target=50,
        error=lambda law: np.abs(law.logpdf(reference["points"]) - reference["logpdf"]).max(),
    )
    yield Case(
        "two loci, h=10: 1,000 paths of 4 steps",
        lambda: solver(h=10.0).paths([0.4, 0.5], np.linspace(0, 0.2, 5), 1000, rng=generator),
        "standard_normal(10**6)",
        normals,
    )
    walled = fpgen.build(
        fpgen.Diffusion(
            ["x", "y"],
            [1, -3],
            [[1, 0], [0, 1]],
            domain=[(0, None), (0, None)],
            boundary=[("absorbing", None), ("reflecting", None)],
        )
    )
    yield Case(
        "an absorbing and a reflecting wall: 10⁵ paths of 4 steps of 0.25",
        lambda: walled().paths([0.3, 0.2], np.linspace(0, 1, 5), 10**5, rng=generator),
        "standard_normal(10**6)",
        normals,
        target=300,
        error=error_at_walls,
        repeats=3,
    )
