"""The edges and corners of the two-locus Wright-Fisher diffusion."""

import math

import numpy as np
import pytest
from plane_models import assert_frequencies, in_region, joint_cdf, neutral_atoms

from fpgen.generated import wright_fisher
from fpgen.generated.two_locus_wright_fisher import solver

START = [0.4, 0.5]


def test_neutral_loci_are_a_product():
    law = solver(h=0).transition(START, 1)
    parts = []
    for x0 in START:
        lost, fixed = neutral_atoms(x0, 1)
        parts.append({0.0: lost, None: 1 - lost - fixed, 1.0: fixed})
    exact = {(i, j): p * q for i, p in parts[0].items() for j, q in parts[1].items()}
    assert law.regions == pytest.approx(exact, abs=1e-5)
    assert law.absorbed == pytest.approx(1 - exact[None, None], abs=1e-5)
    draws = law.sample(10**6, rng=0)
    seen = np.array([in_region(draws, walls).mean() for walls in exact])
    assert_frequencies(seen, list(exact.values()), 10**6, 1e-5)

    first, second = (wright_fisher.solver(gamma=0).transition(x0, 1) for x0 in START)
    levels = np.array([0, 0.01, 0.3, 0.8, 1 - 1e-9, 1])
    true = np.outer(first.cdf(levels), second.cdf(levels))
    assert_frequencies(joint_cdf(draws, levels, levels), true, 10**6, 1e-5)
    likelihoods = solver(h=0).logpdf(START, [[0, 0.3], [0.7, 1], [1, 0]], 1)
    densities = [parts[0][0] * second.pdf(0.3), first.pdf(0.7) * parts[1][1], exact[1, 0]]
    np.testing.assert_allclose(likelihoods, np.log(densities), atol=1e-3)


def euler_frequencies(h, t, steps, count, seed):
    generator, step = np.random.default_rng(seed), t / steps
    x = np.tile(np.float32(START), (count, 1))
    for _ in range(steps):
        spread = x * (1 - x)
        noise = generator.standard_normal(x.shape, dtype=np.float32)
        x = np.clip(x + h * step * spread * x[:, ::-1] + np.sqrt(spread * step) * noise, 0, 1)
    return x


def test_selected_loci_match_a_fine_euler_simulation():
    law, simulated = (
        solver(h=10).transition(START, 0.5),
        euler_frequencies(10, 0.5, 2500, 30_000, 0),
    )
    seen = np.array([in_region(simulated, walls).mean() for walls in law.regions])
    assert_frequencies(seen, list(law.regions.values()), 30_000, 1e-4)
    assert min(law.regions[1, 1], law.regions[None, 1], law.regions[1, None]) > 0.1


def test_a_locus_goes_on_under_the_selection_of_a_fixed_partner():
    process = solver(h=5)
    law, alone = (
        process.transition([1, 0.2], 0.5),
        wright_fisher.solver(gamma=5).transition(0.2, 0.5),
    )
    assert law.absorbed == pytest.approx(1) and law.logpdf([0.5, 0.5]) == -math.inf
    assert [law.regions[1, 0], law.regions[1, 1]] == pytest.approx(
        [*alone.atoms.values()], abs=1e-5
    )
    likelihoods = process.logpdf([1, 0.2], [[1, 0.6], [0, 0.6], [0.5, 0.6]], 0.5)
    np.testing.assert_allclose(likelihoods, [alone.logpdf(0.6), -np.inf, -np.inf], atol=1e-3)
    assert (process.transition([1, 0], 0.5).sample(100, rng=0) == [1, 0]).all()


def test_a_start_next_to_a_wall_and_a_time_when_all_is_over():
    lost, fixed = neutral_atoms(1e-5, 0.5)
    law = solver(h=0).transition([1e-5, 0], 0.5)
    assert law.regions[None, 0] == pytest.approx(1 - lost - fixed, rel=1e-3)
    inside = solver(h=0).transition([1e-5, 0.5], 0.5).regions[None, None]
    assert inside == pytest.approx((1 - lost - fixed) * (1 - sum(neutral_atoms(0.5, 0.5))), 1e-3)
    corners = solver(h=0).transition(START, 100).regions
    assert [corners[0, 0], corners[1, 0], corners[1, 1]] == pytest.approx([0.3, 0.2, 0.2], abs=1e-5)


def test_plot_shows_the_density_and_the_walls():
    plt = pytest.importorskip("matplotlib.pyplot")
    law = solver(h=0).transition(START, 1)
    ax = law.plot()
    (image,) = ax.collections
    assert image.get_array().mean() == pytest.approx(1 - law.absorbed, rel=1e-3)
    assert len(ax.texts) == 8 and f"{100 * law.regions[0, 1]:.3g}%" in [
        t.get_text() for t in ax.texts
    ]
    plt.close(ax.figure)
