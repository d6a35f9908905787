"""The paper's method as published: its fixed grid, its proposals, and its Algorithm 1."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import fpgen
from fpgen import Diffusion, models
from fpgen.runtime.ratio.comparison import ratio_bound
from fpgen.runtime.ratio.proposal import ProposalProcess

BROWNIAN = Diffusion("x", 0, "sigma")
LOGISTIC = Diffusion("y", "y*(1 - y)*(1 - 2*y)/2", "y*(1 - y)", domain=(0, 1))
NO_CLOSED_MAP = Diffusion("x", "-x", "sqrt(1 + x^4)/(1 + x^2)")
# The squared Bessel process of dimension 3, and Brownian motion that is killed at 0.
BESSEL = Diffusion(
    "x",
    3,
    "2*sqrt(x)",
    domain=(0, None),
    density="(x/x_0)^(1/4)*exp(-(x + x_0)/(2*t))*besseli(1/2, sqrt(x*x_0)/t)/(2*t)",
)
KILLED = Diffusion(
    "x",
    0,
    1,
    domain=(0, None),
    boundary="absorbing",
    density="(exp(-(x - x_0)^2/(2*t)) - exp(-(x + x_0)^2/(2*t)))/sqrt(2*pi*t)",
)
DRAWS = 200_000


def proposal_of(process, x0, t0):
    return ProposalProcess(process._model, x0, t0)


def ou(beta, sigma=1.0):
    return fpgen.build(models.ornstein_uhlenbeck, BROWNIAN)(beta=beta, sigma=sigma)


def ou_law(beta, x0, t):
    spread = math.sqrt(-math.expm1(-2 * beta * t) / (2 * beta))
    return stats.norm(x0 * math.exp(-beta * t), spread)


def cir_law(kappa, theta, sigma, x0, t):
    scale = sigma**2 * -math.expm1(-kappa * t) / (4 * kappa)
    return stats.ncx2(4 * kappa * theta / sigma**2, x0 * math.exp(-kappa * t) / scale, scale=scale)


def assert_follows(draws, cdf):
    assert stats.kstest(draws, cdf).pvalue > 1e-4


def density_error(beta, grid, steps):
    """As a share of the density's peak, at t = 1 from x0 = 1."""
    ratio = ou(beta).ratio_on_grid(1, [0, 1], grid, steps=steps)[-1]
    exact = ou_law(beta, 1, 1).pdf(grid)
    return np.max(np.abs(ratio * stats.norm.pdf(grid, 1) - exact)) / exact.max()


def test_the_fixed_grid_is_off_by_half_on_a_paths_range_and_close_on_a_wide_one():
    assert density_error(1, np.linspace(0.2, 1.8, 201), None) == pytest.approx(0.49, abs=0.005)
    assert density_error(1, np.linspace(-5, 7, 1201), 4000) < 1e-4


def test_the_fixed_grid_takes_uneven_points_and_uneven_late_times():
    grid = 1 + np.sinh(np.linspace(-2.5, 2.5, 801))
    times = np.array([5, 5.1, 5.5, 6])
    ratio = ou(0.5).ratio_on_grid(1, times, grid, steps=4000)
    assert ratio.shape == (4, 801)
    assert (ratio[0] == 1).all() and (ratio[:, [0, -1]] == 1).all()
    for row, t in zip(ratio[1:], times[1:] - 5, strict=True):
        density = row * stats.norm.pdf(grid, 1, math.sqrt(t))
        np.testing.assert_allclose(density, ou_law(0.5, 1, t).pdf(grid), atol=1e-4)


def test_each_step_solves_the_papers_equations():
    """Crank-Nicolson in the paper's A, B, C and D, with its coefficients for OU."""
    beta, h, k = 0.7, 0.25, 0.1
    grid = np.arange(-2, 3.01, h)
    old, new = ou(beta).ratio_on_grid(1, [0, k, 2 * k, 3 * k], grid, steps=3)[2:]
    x = grid[1:-1]

    def side(u, t, sign):
        a, b, c = 0.5, beta * x - (x - 1) / t, beta * (1 - x * (x - 1) / t)
        middle = sign * 4 * h**2 - 4 * k * a + 2 * h**2 * k * c
        return (2 * k * a + h * k * b) * u[2:] + middle * u[1:-1] + (2 * k * a - h * k * b) * u[:-2]

    np.testing.assert_allclose(side(new, 3 * k, -1), -side(old, 2 * k, 1), atol=1e-13)


def test_the_fixed_grid_with_a_bessel_proposal_at_short_times():
    process = fpgen.build(models.cir, BESSEL)(kappa=1, theta=1, sigma=2)
    grid = np.linspace(1, 8, 701)  # in the proposal's variable, which is x for this sigma
    ratio = process.ratio_on_grid(4, [0, 0.02], grid)[1]
    exact = cir_law(1, 1, 2, 4, 0.02).pdf(grid) / stats.ncx2.pdf(grid, 3, 4 / 0.02, scale=0.02)
    np.testing.assert_allclose(ratio[200:400], exact[200:400], rtol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": [0, 1]}, "three or more"),
        ({"grid": [0, 2, 1]}, "increasing"),
        ({"steps": 0}, "steps=0"),
        ({"steps": 2.5}, "steps=2.5"),
        ({"steps": 10**7, "grid": np.linspace(0.3, 0.7, 10**4)}, "limits"),
        ({"times": [1, 0]}, "order"),
        ({"x0": 2}, "outside the domain"),
        ({"grid": [-1, -0.5, 0.5, 0.6]}, "not defined at the grid point -0.5"),
    ],
)
def test_the_fixed_grid_refuses_bad_arguments(arguments, message):
    process = fpgen.build(models.wright_fisher, LOGISTIC)(gamma=1)
    with pytest.raises(fpgen.InputError, match=message):
        process.ratio_on_grid(**{"x0": 0.3, "times": [0, 1], "grid": [0.3, 0.4, 0.5]} | arguments)


def test_the_fixed_grid_warns_of_points_beyond_the_walls():
    process = fpgen.build(models.wright_fisher, LOGISTIC)(gamma=1)
    with pytest.warns(RuntimeWarning, match="image of no state"):
        process.ratio_on_grid(0.3, [0, 0.01], np.linspace(0.05, 0.95, 10), steps=2)


def test_the_fixed_grid_warns_of_jumps():
    process = fpgen.build(Diffusion("x", "-sign(x)", 1))()
    with pytest.warns(RuntimeWarning, match="kink or a jump"):
        process.ratio_on_grid(0.3, [0, 0.01], np.linspace(-1, 1, 10), steps=2)


def test_one_target_has_one_law_under_any_proposal():
    x = np.linspace(0.01, 0.99, 50)
    proposals = [None, LOGISTIC, Diffusion("y", "-y", 1)]
    laws = [fpgen.build(models.wright_fisher, p)(gamma=1).transition(0.3, 0.5) for p in proposals]
    for law in laws:
        np.testing.assert_allclose(law.logpdf(x), laws[0].logpdf(x), atol=1e-6)
        assert law.atoms == pytest.approx({0: 0.167374, 1: 0.025280}, abs=2e-6)
    beta, start = np.arcsin(2 * x - 1), math.asin(-0.4)
    brownian = stats.norm(start, math.sqrt(0.5))
    for law, exact in zip(laws, [brownian, brownian, ou_law(1, start, 0.5)], strict=True):
        carried = exact.pdf(beta) / np.sqrt(x * (1 - x))
        np.testing.assert_allclose(law.ratio(x), law.pdf(x) / carried, rtol=1e-10)


def test_a_proposal_through_a_numerical_coordinate():
    proposal = proposal_of(fpgen.build(NO_CLOSED_MAP)(), 0.5, 1.0)
    x = np.array([-40, -2, 0, 0.5, 0.7, 9])

    def slope(u):
        return (1 + u**2) / np.sqrt(1 + u**4)

    z = np.array([integrate.quad(slope, 0.5, end, epsabs=1e-12, epsrel=1e-12)[0] for end in x])
    exact = stats.norm.logpdf(z, scale=2) + np.log(slope(x))
    np.testing.assert_allclose(proposal.logpdf(x[None], 5.0), exact, rtol=1e-10)
    np.testing.assert_allclose(proposal.to_target(proposal.y0 + z[None], 5.0)[0], x, atol=1e-9)


def test_a_proposal_whose_moments_need_quadrature():
    reference = Diffusion("x", "-x*heaviside(t - 1)", "1/(1 + t)")
    proposal = proposal_of(fpgen.build(Diffusion("x", "-x^3", "1/(1 + t)"), reference)(), 2.0, 0.5)
    variance = integrate.quad(
        lambda s: math.exp(-2 * (2 - max(s, 1))) / (1 + s) ** 2, 0.5, 2, points=[1]
    )[0]
    x = np.array([-1.0, 0.3, 2.0])
    exact = stats.norm.logpdf(x, 2 / math.e, math.sqrt(variance))
    np.testing.assert_allclose(proposal.logpdf(x[None], 2.0), exact, rtol=1e-9)


def test_proposal_paths_have_the_proposals_joint_law():
    process = fpgen.build(models.double_well, Diffusion("x", "-x", "sigma"))(sigma=1)
    proposal, generator = proposal_of(process, 1.0, 2.0), np.random.default_rng(0)
    paths = np.array([proposal.path([2, 2.3, 3], generator)[0] for _ in range(2500)])
    assert (paths[:, 0] == 1).all()
    assert_follows(paths[:, 1], ou_law(1, 1, 0.3).cdf)
    assert_follows(paths[:, 2] - math.exp(-0.7) * paths[:, 1], ou_law(1, 0, 0.7).cdf)


def test_a_proposal_is_nan_beyond_the_targets_walls():
    process = fpgen.build(models.wright_fisher, LOGISTIC)(gamma=1)
    draws = proposal_of(process, 0.3, 0.0).sampler(1.0)(DRAWS, np.random.default_rng(0))
    inside = np.diff(stats.norm.cdf([-math.pi / 2, math.pi / 2], math.asin(-0.4)))[0]
    assert np.isfinite(draws).mean() == pytest.approx(inside, abs=0.004)


def test_a_declared_density_is_sampled_exactly():
    generator = np.random.default_rng(0)
    process = fpgen.build(models.cir, BESSEL)(kappa=1, theta=1, sigma=2)
    for t in (1e-6, 0.5, 1e3):
        draws = proposal_of(process, 4.0, 0.0).sampler(t)(50_000, generator)[0]
        assert_follows(draws, stats.ncx2(3, 4 / t, scale=t).cdf)

    target = Diffusion("x", "-x", 1, domain=(0, None), boundary="absorbing")
    draws = proposal_of(fpgen.build(target, KILLED)(), 1.0, 0.0).sampler(1.0)(DRAWS, generator)
    assert np.isnan(draws).mean() == pytest.approx(0.317311, abs=0.005)


@pytest.mark.parametrize(("beta", "t"), [(25, 1), (1, 1), (0.005, 1), (5e-20, 1), (1, 0.01)])
def test_the_bound_is_true_and_tight(beta, t):
    x = np.linspace(-3, 3, 60_001)
    supremum = np.exp(np.max(ou_law(beta, 1, t).logpdf(x) - stats.norm.logpdf(x, 1, math.sqrt(t))))
    assert supremum <= ratio_bound(ou(beta).transition(1, t)._solved) <= 1.01 * supremum


def test_algorithm_1_draws_the_ou_law():
    law = ou(2).transition(1, 0.7)
    draws = law.sample(DRAWS, rng=1, method="proposal")
    assert_follows(draws, ou_law(2, 1, 0.7).cdf)
    np.testing.assert_array_equal(draws, law.sample(DRAWS, rng=1, method="proposal"))


@pytest.mark.parametrize("proposal", [None, BESSEL], ids=["brownian", "bessel"])
def test_algorithm_1_draws_the_cir_law(proposal):
    law = fpgen.build(models.cir, proposal)(kappa=1, theta=1.2, sigma=2).transition(2, 0.5)
    if proposal is BESSEL:  # whose density vanishes faster at 0, unless the target's is matched
        with pytest.raises(fpgen.InputError, match="unbounded towards 0"):
            law.sample(1, method="proposal")
        law = fpgen.build(models.cir, proposal)(kappa=1, theta=3, sigma=2).transition(2, 0.5)
    exact = cir_law(1, law._model.parameters["theta"], 2, 2, 0.5)
    assert_follows(law.sample(50_000, rng=2, method="proposal"), exact.cdf)


def test_algorithm_1_draws_atoms_and_the_interior():
    target = Diffusion("x", 0, 1, domain=(None, 1), boundary="absorbing")
    draws = fpgen.build(target)().transition(0, 1).sample(DRAWS, rng=3, method="proposal")
    assert np.mean(draws == 1) == pytest.approx(0.317311, abs=0.005)
    normal = stats.norm.cdf
    assert_follows(draws[draws < 1], lambda x: (normal(x) - normal(x - 2)) / (1 - 0.3173105))


@pytest.mark.parametrize(
    ("target", "proposal"),
    [(models.wright_fisher, LOGISTIC), (NO_CLOSED_MAP, None)],
    ids=["wright_fisher", "numerical map"],
)
def test_algorithm_1_agrees_with_the_default_sampler(target, proposal):
    solver = fpgen.build(target, proposal)
    law = solver(**dict.fromkeys(solver._kernels.parameters, 1)).transition(0.3, 0.5)
    draws = law.sample(40_000, rng=4, method="proposal")
    assert stats.ks_2samp(draws, law.sample(10**6, rng=5)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("model", "parameters", "x0", "message"),
    [
        (Diffusion("x", "mu", 1), {"mu": 0.05}, 0, "unbounded towards inf"),
        (Diffusion("x", "mu", 1), {"mu": -3}, 0, "unbounded towards -inf"),
        (models.gbm, {"mu": 0, "sigma": 0.3}, 1, "unbounded towards 0"),
        (Diffusion("x", "1/x", 1, domain=(0, None)), {}, 1, "unbounded towards inf"),
        (models.cir, {"kappa": 0.1, "theta": 0.1, "sigma": 0.5}, 0.1, "unbounded towards 0"),
        (models.ornstein_uhlenbeck, {"beta": 2, "sigma": 0.1}, 3, "hopeless"),
    ],
)
def test_algorithm_1_refuses_and_names_the_alternative(model, parameters, x0, message):
    law = fpgen.build(model)(**parameters).transition(x0, 1)
    with pytest.raises(fpgen.InputError, match=f'{message}.*method="auto"'):
        law.sample(10, method="proposal")
