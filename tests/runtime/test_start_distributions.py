import pickle

import numpy as np
import pytest
from declared import assert_distributed_as, cir, ou, solver_of, wright_fisher
from scipy import integrate, stats

import fpgen

FROM_A_NORMAL = stats.norm(2 / np.e, np.sqrt(0.25 / np.e**2 + (1 - np.e**-2) / 2))


@pytest.mark.parametrize("start", [stats.norm(2, 0.5), stats.Normal(mu=2, sigma=0.5)])
def test_an_uncertain_start(start):
    law, x = ou().transition(start, 1), np.linspace(-9, 10, 20)
    assert law.logpdf(0) == pytest.approx(-1.117963, abs=1.5e-6)
    assert law.logpdf(x) == pytest.approx(FROM_A_NORMAL.logpdf(x), rel=1e-6, abs=1e-6)
    assert_distributed_as(ou().paths(start, [0, 1], 200_000, rng=0)[:, 1], FROM_A_NORMAL, 1e-4)


def test_a_start_with_jumps():
    law, x = (
        solver_of("m", "s")(m=0, s=1).transition(stats.uniform(), 0.04),
        np.linspace(-0.5, 1, 9),
    )
    known = stats.norm.cdf(x / 0.2) - stats.norm.cdf((x - 1) / 0.2)
    assert law.pdf(x) == pytest.approx(known, rel=1e-6)


def test_a_histogram_with_empty_bins():
    counts, edges = np.array([0, 1, 3, 0, 0, 2, 5, 0.0]), np.linspace(0, 2, 9)
    start, x = stats.rv_histogram((counts, edges)), np.linspace(0, 2, 21)
    law = solver_of("m", "s")(m=0, s=1).transition(start, 0.01)
    beyond = stats.norm.cdf(-np.abs(x[:, None] - edges) / 0.1)
    above = x[:, None] > edges
    shares = np.diff(np.where(above, beyond, -beyond)) + (above[:, :-1] & ~above[:, 1:])
    assert law.logpdf(x) == pytest.approx(np.log(shares @ counts / 2.75), abs=1e-6)
    assert law.mean() == pytest.approx(start.mean(), abs=1e-6)


@pytest.mark.parametrize("start", [stats.gamma(0.5, 3), stats.triang(0.3, 3), stats.beta(2, 3, 3)])
def test_a_start_with_a_pole_or_a_zero_inside_the_domain(start):
    law, x = solver_of("m", "s")(m=0, s=1).transition(start, 0.25), np.array([1.5, 3, 4.2])
    blurred = lambda r: 2 * r * start.pdf(3 + r * r) * stats.norm.pdf(x, 3 + r * r, 0.5)  # noqa: E731
    known = integrate.quad_vec(blurred, 0, 4, points=[0.3**0.5, 1], epsabs=1e-13)[0]
    assert law.pdf(x) == pytest.approx(known, rel=1e-6)


def test_a_law_between_moving_walls_goes_on():
    walls = "-b*(1 - t/3)", "b*(1 - t/3)"
    model = fpgen.Diffusion("x", "v", "1", domain=walls, boundary="absorbing")
    process, x = fpgen.build(model)(v=0.5, b=1), [-0.6, 0.1, 0.5]
    law, direct = (
        process.transition(process.transition(0, 0.5), 1, t0=0.5),
        process.transition(0, 1),
    )
    assert law.atoms == pytest.approx(direct.atoms, abs=2e-6)
    assert law.logpdf(x) == pytest.approx(direct.logpdf(x), abs=3e-6)


def test_a_uniform_start_between_absorbing_walls():
    """It is the neutral allele's slowest mode, and decays at the rate 1."""
    law = wright_fisher(0).transition(stats.uniform(), 0.7)
    assert law.pdf([1e-9, 0.2, 0.9]) == pytest.approx(np.exp(-0.7), rel=1e-6)
    assert law.atoms == pytest.approx(dict.fromkeys((0, 1), -np.expm1(-0.7) / 2), abs=1e-6)


def test_a_law_goes_on_with_its_atoms():
    process, x = wright_fisher(1), np.array([1e-4, 0.3, 0.99])
    first = process.transition(0.3, 0.2)
    law, direct = process.transition(first, 0.5, t0=0.2), process.transition(0.3, 0.5)
    assert law.atoms == pytest.approx({0.0: 0.167374, 1.0: 0.025280}, abs=2e-6)
    assert law.logpdf(x) == pytest.approx(direct.logpdf(x), abs=3e-6)
    assert pickle.loads(pickle.dumps(law)).atoms == law.atoms
    starts = process.paths(first, [0.2, 0.5], 100_000, rng=0)[:, 0]
    assert (starts == 0).mean() == pytest.approx(first.atoms[0], abs=3e-3)


def test_an_equilibrium_stays_and_relaxes_to_another():
    before, x = cir(0.1, 0.1, 0.5).stationary(), np.array([1e-6, 0.1, 3])
    same = cir(0.1, 0.1, 0.5).transition(before, 1)
    assert same.logpdf(x) == pytest.approx(stats.gamma.logpdf(x, 0.08, scale=1.25), abs=1e-6)
    assert cir(1, 2, 0.5).transition(before, 1).mean() == pytest.approx(2 - 1.9 / np.e, rel=2e-6)


def test_a_start_that_does_not_fit_is_refused():
    with pytest.raises(fpgen.InputError, match="outside the domain"):
        cir(1, 1, 1).transition(stats.norm(), 1)
    with pytest.raises(fpgen.InputError, match="outside the domain"):
        cir(1, 1, 1).paths(stats.norm(), [0, 1], 100, rng=0)
    with pytest.raises(fpgen.InputError, match="has an atom"):
        ou().transition(wright_fisher(0).transition(0.3, 1), 1)
    with pytest.raises(fpgen.InputError, match='method="auto"'):
        ou().transition(ou().transition(0, 1, method="ratio"), 1)
    with pytest.raises(fpgen.InputError, match="discrete"):
        ou().transition(stats.poisson(2), 1)
