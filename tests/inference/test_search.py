"""The search, on formulas with known minima and as much noise as it is told to expect."""

import zlib

import numpy as np
import pytest

from fpgen.errors import ModelError
from fpgen.inference.objective import Objective
from fpgen.inference.search import search
from fpgen.runtime.base.progress import Progress


def minimum_of(formula, start, lower=-np.inf, upper=np.inf, noise=1e-5):
    start = np.array(start, dtype=float)
    lower, upper = np.full(start.size, lower), np.full(start.size, upper)

    def loglik(point):
        assert ((point >= lower) & (point <= upper)).all()
        return -formula(point) + noise * (zlib.crc32(point.tobytes()) / 2**32 - 0.5)

    cost = Objective(loglik, (lower, upper), noise, Progress("test"))
    assert np.isfinite(cost(start))
    return search(cost)


def random_bowl(seed):
    """Scales from 1e-8 to 1e8, and axes whose lengths differ by up to 300 times."""
    rng = np.random.default_rng(seed)
    size = 1 + seed % 5
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    root = 10 ** rng.uniform(-8, 8, (size, 1)) * rotation * 10 ** rng.uniform(-2.5, 0, size)
    errors, inverse = np.linalg.norm(root, axis=1), np.linalg.inv(root)
    centre = errors * rng.normal(0, 10, size)
    start = centre * rng.choice([0, -1, 0.3, 3], size)
    return (lambda p: np.sum((inverse @ (p - centre)) ** 2) / 2), start, centre, errors


@pytest.mark.parametrize("noise", [1e-6, 1e-3])
@pytest.mark.parametrize("seed", range(25))
def test_random_bowls(seed, noise):
    formula, start, centre, errors = random_bowl(seed)
    found = minimum_of(formula, start, noise=noise)
    assert found.outcome == "converged"
    assert np.abs((found.point - centre) / errors).max() < 0.02
    assert found.stderr == pytest.approx(errors, rel=0.1 if noise > 1e-4 else 0.005, abs=0)


@pytest.mark.parametrize("seed", range(25))
def test_random_bowls_with_a_bound(seed):
    formula, start, centre, errors = random_bowl(seed)
    lower = np.where(np.arange(start.size) == 0, centre + 2 * errors, -np.inf)
    found = minimum_of(formula, np.maximum(start, lower + errors), lower)
    assert found.outcome == "converged"
    assert found.on_bound.tolist() == np.isfinite(lower).tolist()
    # Two standard errors out, the profile of a quadratic has risen by 2.
    assert formula(found.point) == pytest.approx(2, abs=1e-3)


def test_a_curved_valley():
    found = minimum_of(lambda p: (p[0] - 1) ** 2 / 2 + 200 * (p[1] - p[0] ** 2) ** 2, [-1.2, 1])
    assert found.outcome == "converged"
    assert found.point == pytest.approx([1, 1], abs=0.005)
    assert found.stderr == pytest.approx([1, np.sqrt(4 + 1 / 400)], rel=0.02)


def test_a_start_on_a_saddle():
    found = minimum_of(lambda p: 5 * (p[0] ** 2 - 1) ** 2 + p[1] ** 2, [0, 0])
    assert found.outcome == "converged"
    assert np.abs(found.point) == pytest.approx([1, 0], abs=1e-3)


def test_a_minimum_just_inside_a_bound():
    found = minimum_of(lambda p: (p[0] - 0.02) ** 2 / 2 + (p[1] - p[0]) ** 2 / 2, [3, 1], [0, -9])
    assert found.outcome == "converged" and not found.on_bound.any()
    assert found.point == pytest.approx([0.02, 0.02], abs=2e-3)
    assert found.stderr == pytest.approx([1, np.sqrt(2)], rel=0.02)


def test_a_bound_on_which_the_model_is_invalid():
    def formula(p):
        if p[0] == 0:
            raise ModelError("no noise")
        return p[0] + p[0] ** 2 + (p[1] - 2) ** 2

    found = minimum_of(formula, [1, 1], lower=0)
    assert found.outcome == "converged"
    assert found.on_bound.tolist() == [True, False] and not found.on_edge.any()
    assert found.point == pytest.approx([0, 2], abs=1e-3)


@pytest.mark.parametrize("weights", [[1, 1, 0], [1, 0, 0]], ids=["a sum", "no effect"])
def test_flat_directions_are_reported_and_not_followed(weights):
    found = minimum_of(lambda p: (p @ weights - 1) ** 2 / 2 + (p[2] - 3) ** 2 / 2, [2, 2, 2])
    assert found.stderr == pytest.approx([np.inf if weights[1] else 1, np.inf, 1], rel=0.01)
    assert np.abs(found.point).max() < 100


@pytest.mark.parametrize("formula", [lambda p: -p[0], lambda p: np.log(np.abs(p[0]) + 1e-300)])
def test_no_minimum(formula):
    found = minimum_of(formula, [1.0])
    assert found.outcome != "converged"
    assert np.isnan(found.stderr).all()
