"""Short ways to get a process, and to judge draws."""

import functools

import numpy as np
from scipy import stats

import fpgen

HALF_LINE, UNIT = (0, None), (0, 1)
GENETIC_DRIFT = "sqrt(x*(1 - x))"


@functools.cache
def solver_of(drift, noise, domain=None, boundary=None):
    return fpgen.build(fpgen.Diffusion("x", drift, noise, domain=domain, boundary=boundary))


def ready(name, **parameters):
    return __import__(f"fpgen.generated.{name}", fromlist=["solver"]).solver(**parameters)


def ou():
    return ready("ornstein_uhlenbeck", beta=1, sigma=1)


def cir(kappa, theta, sigma):
    return ready("cir", kappa=kappa, theta=theta, sigma=sigma)


def wright_fisher(gamma):
    return ready("wright_fisher", gamma=gamma)


def assert_frequencies(draws, points, cdf, tol=0.0):
    """Each frequency is within 4.5 standard errors, so a bias of 0.25% shows in 1e6 draws."""
    cdf = np.asarray(cdf)
    seen = np.searchsorted(np.sort(draws), points, "right") / draws.size
    allowed = 4.5 * np.sqrt(np.abs(cdf * (1 - cdf)) / draws.size) + 3 / draws.size + tol
    assert (np.abs(seen - cdf) <= allowed).all(), np.abs(seen - cdf) / allowed


def assert_distributed_as(draws, law, tol=0.0):
    shares = stats.norm.cdf(np.linspace(-4, 4, 33))
    assert_frequencies(draws, law.ppf(shares), shares, tol)
