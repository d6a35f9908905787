"""Stationary laws in the plane, against closed forms."""

import functools
import pickle

import numpy as np
import pytest
from plane_models import GENETIC_NOISE, UNIT_SQUARE, linear, square_roots, walled_brownian
from scipy import integrate, stats

import fpgen
from fpgen.generated import heston, kramers, two_locus_wright_fisher
from fpgen.runtime.plane.steady.wells import wells_of


@functools.cache
def tilted():
    """With the potential U, the drift is −∇U turned by w, so the density is exp(−2U/s²)."""
    force = "(e + a*x + b*x^3)"
    drift = [f"{force} - w*y", f"-y - w*{force}"]
    return fpgen.build(fpgen.Diffusion(["x", "y"], drift, [["s", 0], [0, "s"]]))


@functools.cache
def alleles():
    """Two loci under selection h, or one locus in two populations with migration m."""
    drift = [
        f"h*{p}*(1 - {p})*{q} + m*({q} - {p}) + (a*(1 - {p}) - b*{p})/2" for p, q in ("xy", "yx")
    ]
    return fpgen.build(fpgen.Diffusion(["x", "y"], drift, GENETIC_NOISE, domain=UNIT_SQUARE))


def assert_proportional(law, log_density):
    """The law's mass is one, so a right shape is a right density."""
    x = law.sample(2000, rng=0)
    x = x[(np.abs(x - 1) > 1e-9).all(axis=1)]
    assert np.ptp(law.logpdf(x) - log_density(*x.T)) < 1e-3


def test_an_oscillator_with_noise_in_its_velocity_alone():
    law = kramers.solver(gamma=1.0, sigma=1.0).stationary()
    assert law.logpdf([1, 0]) == pytest.approx(-1.499261, abs=1e-3)
    assert law.marginal("v").cdf([-1, 0.3]) == pytest.approx(
        stats.norm(0, 0.5**0.5).cdf([-1, 0.3]), abs=1e-4
    )
    assert law.expect(lambda z: z[:, 0] ** 4 - z[:, 0] ** 2) == pytest.approx(0.5, abs=1e-3)
    with pytest.raises(fpgen.InputError, match="has no start"):
        law.ratio([0, 0])


@pytest.mark.parametrize(
    ("matrix", "rho"), [([[-1, 5], [-5, -1]], 0.6), ([[-1, 0], [50, -100]], 0.0)], ids=str
)
def test_linear_drifts_that_rotate_or_are_stiff(matrix, rho):
    process, known = linear(matrix, rho)
    law, known = process.stationary(), known([0, 0], 40.0)
    x = known.rvs(500, random_state=0)
    assert law.logpdf(x) == pytest.approx(known.logpdf(x), abs=1e-3)
    assert law.covariance() == pytest.approx(known.cov, rel=1e-3, abs=1e-5)


def test_wells_that_exchange_next_to_no_mass_get_their_true_shares():
    """The barrier is 16 e-folds high."""
    law = tilted()(e=0.01, a=1, b=-1, w=0, s=0.18).stationary()
    density = lambda x: np.exp((0.02 * x + x**2 - x**4 / 2) / 0.18**2)  # noqa: E731
    left, right = (integrate.quad(density, *ends)[0] for ends in ((-2, 0), (0, 2)))
    assert law.marginal(0).cdf(0) == pytest.approx(left / (left + right), abs=1e-4)


def test_a_well_too_shallow_to_matter_is_left_out():
    law = tilted()(e=0.35, a=1, b=-1, w=0.2, s=0.1).stationary()
    assert_proportional(law, lambda x, y: (0.7 * x + x**2 - x**4 / 2 - y**2) / 0.1**2)


def test_a_cycle_far_round_a_well_that_looks_settled():
    """The well in the middle is 15 e-folds deep, and the cycle holds nearly all of the mass."""
    growth = "(x^2 + y^2 - 1)*(4 - x^2 - y^2)"
    drift = [f"x*{growth} - y", f"y*{growth} + x"]
    process = fpgen.build(fpgen.Diffusion(["x", "y"], drift, [["s", 0], [0, "s"]]))(s=0.35)
    radii = np.hypot(*wells_of(process._model, {}, drains=False).states.T)
    assert sorted(radii) == pytest.approx([0, 2, 2, 2, 2], abs=0.05)


def test_two_loci_with_mutation_follow_wrights_formula():
    law = alleles()(h=3, m=0, a=0.1, b=1.5).stationary()
    assert_proportional(
        law, lambda x, y: 6 * x * y - 0.9 * np.log(x * y) + 0.5 * np.log((1 - x) * (1 - y))
    )
    assert pickle.loads(pickle.dumps(law)).mean().tolist() == law.mean().tolist()


def test_migration_with_mutation_has_the_known_moments():
    """The equations of the moments close: rows are those of E[x²] and E[xy]."""
    m, a, b = 1.0, 0.5, 0.8
    law, mean = alleles()(h=0, m=m, a=a, b=b).stationary(), a / (a + b)
    rates = [[2 * m + a + b + 1, -2 * m], [-2 * m, 2 * m + a + b]]
    square, product = np.linalg.solve(rates, [(a + 1) * mean, a * mean]) - mean**2
    assert law.mean() == pytest.approx([mean, mean], abs=1e-4)
    assert law.covariance()[0] == pytest.approx([square, product], abs=1e-4)
    assert law.marginal(1).var() == pytest.approx(square, abs=1e-4)


def test_a_product_of_square_root_processes():
    law = square_roots()(k=1, a=0.05, b=2, pull=0, s=1).stationary(tol=1e-4)
    first, second = stats.gamma(0.1, scale=0.5), stats.gamma(4, scale=0.5)
    x = np.array([[1e-12, 2], [0.01, 0.5], [1.5, 4]])
    assert law.logpdf(x) == pytest.approx(first.logpdf(x[:, 0]) + second.logpdf(x[:, 1]), abs=1e-4)


def test_an_epidemic_whose_terms_cancel_far_out():
    """In equilibrium the mean of each drift is zero, and so is that of their sum."""
    drift, noise = ["0.2 - 0.2*x - 3*x*y", "3*x*y - 1.2*y"], [["-x*y/5", "x/20"], ["x*y/5", 0]]
    model = fpgen.Diffusion(["x", "y"], drift, noise, domain=[(0, None)] * 2)
    assert fpgen.build(model)().stationary().mean() @ [0.2, 1.2] == pytest.approx(0.2, rel=1e-4)


def test_reflecting_walls():
    model = fpgen.Diffusion(
        ["x", "y"], ["a", "b"], [[1, 0], [0, 1]], domain=[(0, 1), (0, None)], boundary="reflecting"
    )
    solver = fpgen.build(model)
    assert solver(a=0, b=-2).stationary().logpdf([0.3, 1]) == pytest.approx(np.log(4) - 4, abs=1e-3)
    with pytest.raises(fpgen.ModelError, match="has no stationary law"):
        solver(a=1, b=0).stationary()


def test_a_law_that_ends_on_an_edge_or_in_a_corner():
    edge = square_roots()(k=1, a=0, b=2, pull=0, s=1).stationary()
    assert edge.regions[0.0, None] == pytest.approx(1) and edge.pdf([1, 1]) == 0
    assert edge.marginal(1).cdf(1.5) == pytest.approx(stats.gamma.cdf(3, 4), abs=1e-4)
    corner = alleles()(h=0, m=1, a=0, b=0.5).stationary()
    assert corner.absorbed == pytest.approx(1) and not corner.sample(10, rng=0).any()


@pytest.mark.parametrize(
    ("process", "reason"),
    [
        (lambda: linear([[0, 0], [0, 0]])[0], "spreads or drifts away"),
        (lambda: linear([[-1, 1], [1, -1]])[0], "spreads or drifts away"),
        (lambda: linear([[0.1, 1], [-1, 0.1]])[0], "spirals outward"),
        (lambda: kramers.solver(gamma=0.0, sigma=1.0), "nothing damps"),
        (lambda: heston.solver(mu=0.02, kappa=1.5, theta=0.04, xi=0.5, rho=-0.7), "drifts away"),
        (lambda: tilted()(e=0, a=-1, b=1e-3, w=0, s=1), "even if a well holds it"),
        (lambda: walled_brownian()(m=1), "spreads or drifts away"),
        (lambda: two_locus_wright_fisher.solver(h=1.0), "more than one"),
        (lambda: alleles()(h=0, m=1, a=0, b=0), "more than one"),
        (lambda: fpgen.build(fpgen.Diffusion(["x", "y"], ["t", 0], np.eye(2)))(), "depends on t"),
    ],
)
def test_no_single_equilibrium(process, reason):
    with pytest.raises(fpgen.ModelError, match=reason):
        process().stationary()
