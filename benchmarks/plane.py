"""The two-locus Wright-Fisher diffusion, against numpy's normal draws."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from timing import Case

from fpgen.generated.two_locus_wright_fisher import solver

_REFERENCES = Path(__file__).parents[1] / "tests" / "runtime" / "cases.json"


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
