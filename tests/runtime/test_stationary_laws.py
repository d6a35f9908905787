import pickle

import numpy as np
import pytest
from declared import (
    GENETIC_DRIFT,
    HALF_LINE,
    UNIT,
    assert_distributed_as,
    cir,
    ready,
    solver_of,
    wright_fisher,
)
from scipy import integrate, stats

import fpgen


def mutating(u, v):
    return solver_of("u*(1 - x) - v*x", GENETIC_DRIFT, UNIT)(u=u, v=v)


def reverting(centre, rate, noise):
    return solver_of("k*(c - x)", "s")(c=centre, k=rate, s=noise)


KNOWN = {
    "piled on a wall": (lambda: cir(0.1, 0.1, 0.5), stats.gamma(0.08, scale=1.25)),
    "narrow": (lambda: cir(5, 1, 0.01), stats.gamma(1e5, scale=1e-5)),
    "far from zero": (lambda: reverting(4000, 2, 0.02), stats.norm(4000, 0.01)),
    "tiny units": (lambda: reverting(0, 2e6, 2e-6), stats.norm(0, 1e-9)),
    "two poles": (lambda: mutating(0.1, 0.3), stats.beta(0.2, 0.6)),
    "a kink": (lambda: solver_of("-sign(x)", "1")(), stats.laplace(scale=0.5)),
    "power tails": (lambda: solver_of("-3*x", "sqrt(2*(4 + x^2))")(), stats.t(4)),
    "reflected": (lambda: solver_of("0", "1", UNIT, "reflecting")(), stats.uniform()),
}


@pytest.mark.parametrize("name", KNOWN)
def test_closed_forms(name):
    process, known = KNOWN[name]
    law, q = process().stationary(), np.array([1e-6, 0.01, 0.3, 0.6, 0.999, 1 - 1e-6])
    x = known.ppf(q)
    assert law.logpdf(x) == pytest.approx(known.logpdf(x), abs=1e-7)
    assert law.cdf(x) == pytest.approx(q, abs=1e-8)
    assert law.mean() == pytest.approx(known.mean(), abs=1e-7 * known.std())
    assert law.std() == pytest.approx(known.std(), rel=1e-7)
    assert_distributed_as(law.sample(200_000, rng=0), known)


def test_mass_closer_to_a_wall_than_any_float():
    law, known = mutating(2e-4, 1e-4).stationary(), stats.beta(4e-4, 2e-4)
    assert law.cdf([1e-300, 0.5]) == pytest.approx(known.cdf([1e-300, 0.5]), abs=1e-8)


def test_wells_far_apart_keep_their_weights():
    law = solver_of("x - x^3 + 0.002", "0.1")().stationary()
    density = lambda x: np.exp(200 * (x**2 / 2 - x**4 / 4 + 0.002 * x) - 50)  # noqa: E731
    left, right = (integrate.quad(density, *ends, epsrel=1e-12)[0] for ends in ((-2, 0), (0, 2)))
    assert law.cdf(0) == pytest.approx(left / (left + right), abs=1e-9)


def test_the_density_jumps_with_the_noise():
    process = solver_of("0", "Piecewise((1, x < 0.25), (2, True))", UNIT, "reflecting")()
    assert process.stationary().pdf([0.2, 0.3]) == pytest.approx([16 / 7, 4 / 7], rel=1e-9)


def test_one_absorbing_wall_takes_everything():
    law = mutating(0, 1).stationary()
    assert law.atoms == {0.0: 1.0} and pickle.loads(pickle.dumps(law)).mean() == 0


@pytest.mark.parametrize(
    ("process", "reason"),
    [
        (lambda: reverting(0, 0, 1), "spreads towards -inf"),
        (lambda: solver_of("sin(x)", "1")(), "spreads towards"),
        (lambda: ready("gbm", mu=0.0, sigma=1), "spreads towards 0"),
        (lambda: wright_fisher(0), "more than one"),
        (lambda: solver_of("1", "1", HALF_LINE, "absorbing")(), "drift towards inf"),
        (lambda: solver_of("sin(t)", "1")(), "depends on t"),
    ],
)
def test_no_equilibrium(process, reason):
    with pytest.raises(fpgen.ModelError, match=reason):
        process().stationary()
