"""Coupled noise, degenerate noise and walls that change their class, against closed forms."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import fpgen

CASES = {c["name"]: c for c in json.loads((Path(__file__).parent / "coupled.json").read_text())}


def process_of(name, **changes):
    case = CASES[name]
    fields = {key: case[key] for key in ("state", "drift", "diffusion", "domain", "boundary")}
    return fpgen.build(fpgen.Diffusion(**fields))(**case["params"] | changes)


@pytest.mark.parametrize("name", CASES)
def test_reference_law(name):
    case = CASES[name]
    law = process_of(name).transition(case["x0"], case["t"])
    widths, draws = np.sqrt(np.diag(case["cov"])), law.sample(200_000, rng=0)
    if "points" in case:
        np.testing.assert_allclose(law.logpdf(case["points"]), case["logpdf"], atol=1e-3, rtol=0)
    assert np.abs((law.mean() - case["mean"]) / widths).max() < 1e-3
    assert np.abs((law.covariance() - case["cov"]) / np.outer(widths, widths)).max() < 1e-3
    assert np.abs((draws.mean(axis=0) - case["mean"]) / widths).max() < 4.5 / math.sqrt(len(draws))
    for i, j, moment in case.get("moments", []):
        terms = draws[:, 0] ** i * draws[:, 1] ** j
        assert abs(terms.mean() - moment) < 4.5 * stats.sem(terms)
