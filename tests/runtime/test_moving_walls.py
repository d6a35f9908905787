"""A wall that moves at a constant speed is a fixed one under another drift."""

import pickle

import numpy as np
import pytest
from declared import assert_frequencies, solver_of
from scipy import stats

import fpgen

CLOSING = "-(1 - t/3)", "1 - t/3"


def ramp(boundary="absorbing", speed=0.5):
    return solver_of("0", "1", ("c*t", None), (boundary, None))(c=speed)


def free_part(x, t, x0=1.0, speed=0.5):
    """The density above an absorbing ramp, by the method of images."""
    return stats.norm.pdf(x, x0, t**0.5) - np.exp(2 * speed * x0) * stats.norm.pdf(x, -x0, t**0.5)


def absorbed(t, x0=1.0, speed=0.5):
    return stats.invgauss.cdf(t, 1 / (speed * x0), scale=x0**2)


def test_the_law_above_an_absorbing_ramp():
    law, x = ramp().transition(1, 2), np.linspace(1.001, 7, 30)
    assert law.atoms == pytest.approx({1.0: absorbed(2)}, abs=1e-6)
    assert law.logpdf(x) == pytest.approx(np.log(free_part(x, 2)), abs=1e-6, rel=1e-6)
    assert law.cdf([0.999, 1]) == pytest.approx([0, absorbed(2)], abs=1e-6)
    assert law.sample(1000, rng=0).min() == law.icdf(0.1) == 1
    assert law.mean() == pytest.approx(law.expect(lambda x: x), abs=1e-6)
    assert pickle.loads(pickle.dumps(law)).atoms == law.atoms


def test_a_reflecting_ramp_pushes_the_law_ahead_of_it():
    law, x = ramp("reflecting").transition(1, 60), np.linspace(0, 3, 7)
    fixed = solver_of("-0.5", "1", (0, None), "reflecting")().transition(1, 60)
    assert law.logpdf(30 + x) == pytest.approx(fixed.logpdf(x), abs=2e-6)


def test_walls_that_widen_like_the_root_of_time():
    """In x/√t and log t, Brownian motion is Ornstein-Uhlenbeck between fixed walls."""
    law = solver_of("0", "1", ("-sqrt(t)", "2*sqrt(t)"), "absorbing")().transition(0.3, 4, t0=1)
    fixed = solver_of("-x/2", "1", (-1, 2), "absorbing")().transition(0.3, np.log(4))
    y = np.linspace(-0.99, 1.99, 9)
    assert law.logpdf(2 * y) == pytest.approx(fixed.logpdf(y) - np.log(2), abs=2e-6)
    assert law.atoms == pytest.approx({2 * end: p for end, p in fixed.atoms.items()}, abs=2e-6)
    assert law.variance() == pytest.approx(4 * fixed.variance(), rel=1e-5)


def test_paths_and_their_densities():
    process, times = ramp(), np.array([0, 0.5, 1, 2])
    paths = process.paths(1, times, 200_000, rng=0)
    for column, t in zip(paths.T[1:], times[1:], strict=True):
        assert_frequencies(column, [t / 2 - 1e-9, t / 2], [0, absorbed(t)], tol=3e-4)
    assert (paths[paths[:, 1] == 0.25, 3] == 1).all()
    logs = process.logpdf([1, 1, 1.5], [2, 1, 3], [2, 2, 3], t0=[0, 0, 1])
    known = np.log([free_part(2, 2), absorbed(2), free_part(2.5, 2)])
    assert logs == pytest.approx(known, abs=3e-6)
    bridges = process.bridges(1, 1.2, times, 100, rng=0)
    assert (bridges > times / 2).all() and (bridges[:, -1] == 1.2).all()


def test_walls_that_close_take_every_path():
    process = solver_of("0.3", "1", CLOSING, "absorbing")()
    passage = process.first_passage(0.2, until=3)
    assert sum(passage.probability.values()) == pytest.approx(1, abs=1e-6)
    assert np.isfinite(passage.logpdf([2.99, 3.0])).all()
    assert (passage.sample(10_000, rng=0)[0] < 3).all()
    assert process.paths(0.2, [0, 1.5, 3], 20, rng=0)[:, 2] == pytest.approx(0, abs=1e-15)


def test_a_fixed_level_opposite_a_wall_that_moves():
    level = ramp().first_passage(1, above=2, until=3)
    wall = solver_of("0", "1", ("t/2", 2), "absorbing")().first_passage(1, until=3)
    t = np.linspace(0.05, 2.5, 20)
    assert level.logpdf(t, "upper") == pytest.approx(wall.logpdf(t, "upper"), rel=2e-6, abs=2e-6)


def test_a_wall_with_a_kink():
    process = solver_of("0", "1", ("Max(t - 1, 0)/2", None), "absorbing")()
    drifting = solver_of("Piecewise((0, t < 1), (-1/2, True))", "1")()
    t, known = np.linspace(0.1, 2, 20), drifting.first_passage(1, below=0, until=2)
    assert process.first_passage(1, until=2).logpdf(t) == pytest.approx(known.logpdf(t), abs=4e-6)


def test_what_cannot_be_followed_is_refused():
    process = solver_of("0.3", "1", CLOSING, "absorbing")()
    for call in (
        lambda: process.first_passage(0, until=4),
        lambda: process.transition(0, 3.5),
        lambda: process.paths(0, [0, 2, 5], 3),
    ):
        with pytest.raises(fpgen.InputError, match=r"meet.* at t=3,"):
            call()
    with pytest.raises(fpgen.InputError, match="outside the domain"):
        process.transition(0.9, 2, t0=1)
    with pytest.raises(fpgen.InputError, match=r"past the level 0.5 at t=1.5"):
        process.first_passage(0, above=0.5, until=2)
    with pytest.raises(fpgen.InputError, match="needs a proposal"):
        process.transition(0, 1).ratio(0)
    with pytest.raises(fpgen.ModelError, match="move with time"):
        process.loglik([0, 1], fpgen.Gaussian([0, 0.1], 0.1), x0=0)
    leaping = solver_of("0", "1", ("Heaviside(t - 1)", None), "absorbing")()
    with pytest.raises(fpgen.ModelError, match="jumps at t=1,"):
        leaping.transition(2, 3)
