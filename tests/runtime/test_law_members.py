import pickle

import closed_forms as exact
import numpy as np
import pytest
from declared import cir, ou, wright_fisher
from scipy import stats

import fpgen


def test_quantiles():
    shares = np.array([1e-6, 1e-3, 0.2, 0.5, 0.9, 1 - 1e-6])
    law = cir(2, 0.04, 0.5).transition(0.04, 1)
    assert law.icdf(shares) == pytest.approx(
        exact.cir_law(0.04, 1, 2, 0.04, 0.5).ppf(shares), rel=3e-6
    )
    assert law.ppf([0, 1]).tolist() == [0, np.inf]


def test_cdf_and_quantiles_include_the_atoms():
    law = wright_fisher(1).transition(0.3, 0.5)
    assert law.atoms == pytest.approx({0.0: 0.167374, 1.0: 0.025280}, abs=1.5e-6)
    assert law.absorbed == pytest.approx(0.192654, abs=2e-6)
    assert law.cdf([-1, 0, 1 - 1e-14, 1, 2]) == pytest.approx(
        [0, 0.167374, 0.974720, 1, 1], abs=1.5e-6
    )
    assert law.icdf([0.1, 0.99]).tolist() == [0, 1]
    assert law.cdf(law.icdf([0.2, 0.6, 0.97])) == pytest.approx([0.2, 0.6, 0.97], abs=1e-6)


def test_density_on_the_walls_is_its_limit():
    """Kimura's series for the neutral model, at both ends."""
    from scipy.special import eval_gegenbauer

    i = np.arange(1, 40)[:, None]
    polynomials = eval_gegenbauer(i - 1, 1.5, 0.4) * eval_gegenbauer(
        i - 1, 1.5, np.array([1.0, -1.0])
    )
    series = (
        4
        * 0.21
        * ((2 * i + 1) / (i * (i + 1)) * polynomials * np.exp(-i * (i + 1) / 4)).sum(axis=0)
    )
    assert wright_fisher(0).transition(0.3, 0.5).pdf([0, 1]) == pytest.approx(series, rel=1e-6)


def test_arrays_keep_their_shape_and_scalars_stay_scalars():
    law = wright_fisher(1).transition(0.3, 0.5)
    for member in (law.pdf, law.logpdf, law.cdf, law.icdf, law.sf, law.isf, law.ratio):
        assert isinstance(member(0.4), float)
        assert member(np.full((2, 3), 0.4, np.float32)[:, ::2]).shape == (2, 2)
        assert member([]).shape == (0,)
        assert np.isnan(member(np.nan))
    assert law.logpdf([-1, 2, np.inf]).tolist() == [-np.inf] * 3


def test_ratio_is_against_brownian_motion():
    x = np.linspace(-2, 3, 9)
    expected = np.exp(exact.ou_logpdf(x, 1, 1, 1) - stats.norm.logpdf(x, 1))
    assert ou().transition(1, 1).ratio(x) == pytest.approx(expected, rel=1e-6)


def test_a_law_pickles_and_can_still_solve_its_tails():
    law = ou().transition(1, 1)
    copy = pickle.loads(pickle.dumps(law))
    assert (copy.sample(100, rng=0) == law.sample(100, rng=0)).all()
    assert copy.logpdf(9.0) == pytest.approx(exact.ou_logpdf(9.0, 1, 1, 1), rel=1e-6)


def test_a_far_upper_tail_keeps_its_digits():
    law, normal = ou().transition(1, 1), stats.norm(np.exp(-1), np.sqrt((1 - np.exp(-2)) / 2))
    assert law.sf(6) == pytest.approx(5.370867e-18, rel=1e-5, abs=0)
    x = np.array([-9, -1, 0.4, 3, 12, 20])
    assert law.sf(x) == pytest.approx(normal.sf(x), rel=1e-4, abs=0)
    q = np.array([1e-300, 1e-40, 1e-9, 0.01, 0.5, 0.9])
    assert law.isf(q) == pytest.approx(normal.isf(q), rel=2e-6)
    assert law.isf([0, 1]).tolist() == [np.inf, -np.inf]


def test_summaries_are_spelled_as_in_scipy():
    law, known = cir(2, 0.04, 0.5).transition(0.04, 1), exact.cir_law(0.04, 1, 2, 0.04, 0.5)
    for member in ("var", "std", "median"):
        assert getattr(law, member)() == pytest.approx(getattr(known, member)(), rel=3e-6)
    assert law.interval(0.95) == pytest.approx(known.interval(0.95), rel=3e-6)


def test_the_upper_tail_includes_the_atoms():
    law = wright_fisher(1).transition(0.3, 0.5)
    x = np.array([-1, 0, 0.3, 0.9, 1 - 1e-14, 1])
    assert law.sf(x) == pytest.approx(1 - law.cdf(x), abs=1e-6)
    assert law.isf([0.02, 0.9]).tolist() == [1, 0]
    assert law.sf(law.isf([0.03, 0.4, 0.8])) == pytest.approx([0.03, 0.4, 0.8], abs=1e-6)


def test_the_mean_of_a_function_with_kinks_jumps_and_far_mass():
    law, normal = ou().transition(1, 1), stats.norm(np.exp(-1), np.sqrt((1 - np.exp(-2)) / 2))
    assert law.expect(lambda x: x > 0.7) == pytest.approx(normal.sf(0.7), rel=1e-6)
    assert law.expect(lambda x: x > 7) == pytest.approx(normal.sf(7), rel=1e-4, abs=0)
    tilted = np.exp(12 * normal.mean() + 72 * normal.var())
    assert law.expect(lambda x: np.exp(12 * x)) == pytest.approx(tilted, rel=1e-4)
    stock = fpgen.build(fpgen.Diffusion("x", "0.05*x", "0.2*x", domain=(0, None)))()
    payoff = stock.transition(100, 1).expect(lambda x: np.maximum(x - 100, 0))
    assert payoff == pytest.approx(10.986396, rel=1e-6)
    neutral = wright_fisher(0).transition(0.3, 0.5)
    assert neutral.expect(lambda x: x) == pytest.approx(0.3, abs=1e-6)
    assert neutral.expect(lambda x: x * (1 - x)) == pytest.approx(0.21 * np.exp(-0.5), abs=1e-6)


def test_a_function_that_has_no_mean_is_refused():
    law = ou().transition(1, 1)
    with pytest.raises(fpgen.InputError, match="not a number"):
        law.expect(np.log)
    with pytest.raises(fpgen.InputError, match="vectorised"):
        law.expect(lambda x: x[:3])
    with pytest.raises(fpgen.AccuracyError, match="infinite"):
        law.expect(lambda x: np.exp(2 * x**2))
