import numpy as np
import pytest
from references import CASES, assert_draws_match, points_of, process_of


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-8])
@pytest.mark.parametrize("name", CASES)
def test_law_is_within_tolerance(name, tol):
    case = CASES[name]
    law = process_of(case).transition(case["x0"][0], case["t"], tol=tol)
    x, allowed = points_of(case), tol + case["error"]
    assert law.error <= tol
    assert law.logpdf(x) == pytest.approx(case["logpdf"], abs=allowed, rel=0)
    assert law.cdf(x) == pytest.approx(case["cdf"], abs=allowed, rel=0)
    atoms = {float(end): mass for end, mass in case["atoms"].items()}
    assert law.atoms == pytest.approx(atoms, abs=allowed, rel=0)
    if "cov" in case:
        variance = case["cov"][0][0]
        assert law.mean() == pytest.approx(
            case["mean"][0], abs=3 * allowed * np.sqrt(variance), rel=0
        )
        assert law.variance() == pytest.approx(variance, rel=10 * allowed, abs=0)


@pytest.mark.parametrize("name", CASES)
def test_draws_have_the_law(name):
    case = CASES[name]
    law = process_of(case).transition(case["x0"][0], case["t"])
    assert law.acceptance >= 0.9
    assert_draws_match(law.sample(1_000_000, rng=2), case, 1e-6)
