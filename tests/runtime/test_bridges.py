import closed_forms as exact
import numpy as np
import pytest
from declared import (
    HALF_LINE,
    assert_distributed_as,
    assert_frequencies,
    cir,
    ou,
    ready,
    solver_of,
    wright_fisher,
)
from scipy import integrate, stats

import fpgen


def assert_density(draws, x, density, atom=0.0):
    """`density` is known up to a factor, on a fine grid. `atom` lies above it, in its units."""
    cdf = integrate.cumulative_simpson(density, x=x, initial=0)
    assert_frequencies(draws, x[:-1:40], cdf[:-1:40] / (cdf[-1] + atom), 2e-4)


def test_an_unlikely_bridge():
    times = np.arange(11.0)
    bridges = ou().bridges(0, 10, times, 1_000_000, rng=0)
    assert (bridges[:, 0] == 0).all() and (bridges[:, -1] == 10).all()
    assert_distributed_as(bridges[:, 9], stats.norm(3.678794, np.sqrt(0.432332)), 2e-4)
    early, late = (
        np.minimum.outer(times, times)[1:-1, 1:-1],
        np.maximum.outer(times, times)[1:-1, 1:-1],
    )
    truth = np.sinh(early) * np.sinh(10 - late) / np.sinh(10)
    assert np.cov(bridges[:, 1:-1].T) == pytest.approx(truth, abs=3e-3)


def test_double_well_midpoint_is_a_product_of_two_densities():
    process, x = ready("double_well", sigma=0.5), np.linspace(-2.2, 2.2, 1601)
    # The second density is reversed by detailed balance, with the speed measure in closed form.
    log = (
        process.transition(-1, 1.2).logpdf(x)
        + process.transition(1, 0.8).logpdf(x)
        - (4 * x**2 - 2 * x**4)
    )
    assert_density(process.bridges(-1, 1, [0, 0.5, 1.2, 2], 500_000, rng=1)[:, 2], x, np.exp(log))


def test_a_bridge_to_an_absorbing_wall_may_arrive_early():
    process, x = (
        solver_of("m", "1", HALF_LINE, ("absorbing", None))(m=3),
        np.linspace(1e-9, 6, 2001),
    )
    middle = process.bridges(2, 0, [0, 0.3, 0.6, 1], 500_000, rng=2)[:, 2]
    density = np.exp(exact.absorbed_brownian_logpdf(x, 2, 0.6, 3)) * exact.absorbed_brownian_atom(
        x, 0.4, 3
    )
    early = exact.absorbed_brownian_atom(2, 0.6, 3)
    assert early / exact.absorbed_brownian_atom(2, 1, 3) > 0.3
    assert_density(np.where(middle == 0, np.inf, middle), x, density, early)


def test_a_sweep_that_fixes_under_strong_selection():
    """Fixation is all but over by the end, so h is Kimura's probability of fixation."""
    process, x = wright_fisher(200), np.linspace(0, 1, 4001)
    bridges = process.bridges(0.001, 1, [0, 0.01, 0.025, 0.3], 300_000, rng=3)
    law = process.transition(0.001, 0.025)
    assert bridges.min() > 0
    assert_density(bridges[:, 2], x, law.pdf(x) * -np.expm1(-400 * x), law.atoms[1.0])


def test_a_bridge_that_has_long_since_arrived():
    bridges = wright_fisher(0).bridges(0.3, 1, [0, 0.5, 100, 200], 200_000, rng=6)
    law, x = wright_fisher(0).transition(0.3, 0.5), np.linspace(0, 1, 2001)
    assert (bridges[:, 2] == 1).all()
    assert_density(bridges[:, 1], x, law.pdf(x) * x, law.atoms[1.0])


def test_a_bridge_between_reflecting_walls():
    middle = cir(2, 0.04, 0.5).bridges(0, 0, [0, 0.4, 1], 300_000, rng=4)[:, 1]
    rate = 16 / -np.expm1(-0.8) + 16 / np.expm1(1.2)
    assert_distributed_as(middle, stats.gamma(0.64, scale=1 / rate), 2e-4)


def test_bridges_with_nothing_to_draw():
    assert ou().bridges(1, 2, [0, 1], 2).tolist() == [[1, 2], [1, 2]]
    assert (wright_fisher(1).bridges(1, 1, [0, 1, 2], 3) == 1).all()


def test_thinning_accepts_points_with_the_targets_law():
    process, generator, times = ou(), np.random.default_rng(5), [0, 1.0]
    runs = [process.thin(1, times, rng=generator) for _ in range(1500)]
    proposed, ratio = np.array([[run.proposed[1], run.ratio[1]] for run in runs]).T
    accepted = np.array([run.accepted[1] for run in runs])
    assert stats.kstest(proposed, stats.norm(1).cdf).pvalue > 0.01
    assert (
        stats.kstest(proposed[accepted], stats.norm(*exact.ou_moments(1, 1, 1)).cdf).pvalue > 0.01
    )
    assert ratio == pytest.approx(
        np.exp(exact.ou_logpdf(proposed, 1, 1, 1) - stats.norm.logpdf(proposed, 1)), rel=3e-5
    )


def test_thinning_bridges_the_gaps():
    run = ou().thin(1, np.linspace(0, 2, 15), rng=0)
    assert run.accepted[0] and 1 < run.accepted.sum() < 15
    assert ((run.path == run.proposed) == run.accepted).all()


def test_thinning_refuses_an_unbounded_ratio():
    with pytest.raises(fpgen.InputError, match="unbounded"):
        solver_of("3", "1")().thin(0, [0, 1])


def test_a_brownian_excursion():
    bridges = solver_of("1/x", "1", HALF_LINE)().bridges(
        0, 0, np.linspace(0, 1, 11), 200_000, rng=7
    )
    assert_distributed_as(bridges[:, 5], stats.chi(3, scale=0.5), 5e-4)


def test_few_bridges_at_many_times_under_strong_drift():
    """Conditioning removes a constant drift, and leaves a Brownian bridge."""
    times = np.append(np.linspace(0, 1, 51), [1.004, 1.3])
    bridges = solver_of("40", "1")().bridges(0, 55, times, 4000, rng=8)
    steps, left = np.diff(times)[:-1], 1.3 - times[:-2]
    expected = (55 - bridges[:, :-2]) * steps / left
    shocks = (np.diff(bridges)[:, :-1] - expected) / np.sqrt(steps * (1 - steps / left))
    assert_distributed_as(shocks.ravel(), stats.norm(), 2e-4)
    assert np.abs(shocks.mean(axis=0)).max() < 4.5 / np.sqrt(4000)


def test_few_bridges_to_either_kind_of_wall():
    generator, x = np.random.default_rng(9), np.linspace(0, 1, 2001)

    def middles(process, *arguments):
        return np.ravel(
            [process.bridges(*arguments, 10_000, rng=generator)[:, 1] for _ in range(15)]
        )

    rate = 16 / -np.expm1(-0.8) + 16 / np.expm1(1.2)
    reflected = middles(cir(2, 0.04, 0.5), 0, 0, [0, 0.4, 1])
    assert_distributed_as(reflected, stats.gamma(0.64, scale=1 / rate), 2e-4)
    law = wright_fisher(0).transition(0.3, 0.5)
    fixed = middles(wright_fisher(0), 0.3, 1, [0, 0.5, 200])
    assert_density(fixed, x, law.pdf(x) * x, law.atoms[1.0])
