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


def test_noise_in_one_coordinate_only():
    law = fpgen.build(fpgen.Diffusion(["x", "y"], [0, "x"], [[1], [0]]))().transition([0, 0], 1)
    assert law.logpdf([0, 0]) == pytest.approx(-0.595424, abs=1e-3)


def test_a_kink_across_the_axes():
    """Along u = 0.8x + 0.6y the drift is −sign(u), and across it an Ornstein-Uhlenbeck pull."""
    along, across = "sign(0.8*x + 0.6*y)", "(0.8*y - 0.6*x)"
    drift = [f"-0.8*{along} + 0.6*{across}", f"-0.6*{along} - 0.8*{across}"]
    law = fpgen.build(fpgen.Diffusion(["x", "y"], drift, [[1, 0], [0, 1]]))().transition([0, 0], 2)
    u, w = np.array([[0.0, 0.3, -0.8, 1.5, -2.5], [0.0, -0.5, 1.0, 0.2, -1.2]])
    # From 0, |u| is a reflected Brownian motion with the drift −1.
    reflected = stats.norm(-2, 2**0.5).pdf(abs(u)) + np.exp(-2 * abs(u)) * stats.norm.sf(
        (abs(u) - 2) / 2**0.5
    )
    exact = np.log(reflected) + stats.norm(0, math.sqrt(-math.expm1(-4) / 2)).logpdf(w)
    points = np.column_stack([0.8 * u - 0.6 * w, 0.6 * u + 0.8 * w])
    np.testing.assert_allclose(law.logpdf(points), exact, atol=1e-3, rtol=0)
