"""A start distribution comes out of a pickle as it went in."""

import copy
import functools
import math
import operator
import pickle
import pickletools

import pytest
from scipy import special, stats

import fpgen
from fpgen.generated.ornstein_uhlenbeck import solver

PROCESS = solver(beta=1.0, sigma=1.0)
NORMAL = stats.Normal(mu=1, sigma=2)
NARROW = stats.Normal(mu=1, sigma=0.25)
SEEN = fpgen.Gaussian([0.9, -1.4, 1.2], sd=0.5)

# Each start, with its mean in closed form.
STARTS = {
    "normal": (NORMAL, 1.0),
    "standard": (stats.Normal(), 0.0),
    "uniform": (stats.Uniform(a=1, b=2), 1.5),
    "frozen": (stats.gamma(3, scale=0.5), 1.5),
    "mixture": (stats.Mixture([NORMAL, stats.Normal(mu=4, sigma=1)], weights=[0.25, 0.75]), 3.25),
    "shifted": (3 - 2 * NORMAL, 1.0),
    "truncated": (stats.truncate(NORMAL, lb=1), 1 + 2 * math.sqrt(2 / math.pi)),
    "larger of two": (stats.order_statistic(NORMAL, r=2, n=2), 1 + 2 / math.sqrt(math.pi)),
    "folded": (stats.abs(stats.Normal(mu=0, sigma=2)), 2 * math.sqrt(2 / math.pi)),
    "exp": (stats.exp(NARROW), math.exp(1 + 1 / 32)),
    "log": (stats.log(stats.Uniform(a=1, b=2)), 2 * math.log(2) - 1),
    "power of it": (stats.Uniform(a=1, b=2) ** 2, 7 / 3),
    "to its power": (2**NARROW, 2 * math.exp(math.log(2) ** 2 / 32)),
    "reciprocal": (3 / stats.Uniform(a=1, b=2), 3 * math.log(2)),
}


def reopened(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("kind", STARTS)
def test_a_law_keeps_its_start_and_names_nothing_private(kind):
    start, mean = STARTS[kind]
    stored = pickle.dumps(PROCESS.transition(start, 1.0))
    assert pickle.loads(stored).mean() == pytest.approx(mean / math.e, abs=2e-6)
    words = [word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)]
    assert not [word for word in words if word.startswith(("scipy.stats._", "fpgen."))]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, reopened])
def test_a_copy_can_be_stored_in_its_turn(duplicate):
    law = duplicate(PROCESS.transition(NORMAL, 1.0))
    assert reopened(law).mean() == pytest.approx(0.367879, abs=1e-6)


def test_a_smoothed_path_keeps_its_start():
    path = reopened(PROCESS.smooth([0], fpgen.Gaussian([3.0], sd=2.0), x0=NORMAL))
    assert path.mean() == pytest.approx([2.0], abs=1e-5)  # midway, since the variances are equal


def test_a_fit_keeps_its_start():
    fit = solver.fit([0, 1, 2], SEEN, {"sigma": 1.0}, fixed={"beta": 1.0}, x0=NORMAL)
    assert reopened(fit).residuals()[0] == pytest.approx(-0.1 / math.sqrt(4.25), abs=1e-5)


@pytest.mark.parametrize("kind", ["normal", "mixture", "shifted", "truncated"])
def test_a_pickle_that_holds_scipys_own_state_opens_with_its_parameters(kind):
    """Earlier releases stored a law in this way."""
    start, mean = STARTS[kind]
    call = reopened(operator.methodcaller("transition", start, 1.0))
    assert reopened(call(PROCESS)).mean() == pytest.approx(mean / math.e, abs=2e-6)


class Forgetful:
    """A normal law whose pickle leaves out its mean."""

    def __init__(self, mean=0.0):
        frozen = stats.norm(mean)
        for name in ("logpdf", "cdf", "sf", "ppf", "isf", "support"):
            setattr(self, name, getattr(frozen, name))

    def __reduce__(self):
        return Forgetful, ()


class Wrapped:
    """A user's class that holds one of scipy's normals."""

    def __init__(self, inner):
        for name in ("logpdf", "cdf", "ccdf", "icdf", "iccdf", "support"):
            setattr(self, name, getattr(inner, name))


@pytest.mark.parametrize("start", [Forgetful(1.0), Wrapped(NORMAL)], ids=["own", "wrapped"])
def test_a_start_that_would_change_is_refused(start):
    law = PROCESS.transition(start, 1.0)
    with pytest.raises(fpgen.InputError, match="would come out of a pickle as another"):
        pickle.dumps(law)


def noisy(noise, value, x):
    return noise.logpdf(value - x)


def test_a_likelihood_that_would_change_is_refused_too():
    with pytest.raises(fpgen.InputError, match="would come out of a pickle as another"):
        pickle.dumps(fpgen.Observed([1.0], functools.partial(noisy, NORMAL)))
    kept = reopened(fpgen.Observed([1.0], functools.partial(noisy, stats.norm(1, 2))))
    assert PROCESS.loglik([0], kept, x0=0.0) == pytest.approx(stats.norm.logpdf(0, scale=2))


def test_parameters_that_are_arrays_of_one_number_are_numbers():
    start = stats.norm([1.0], [0.5])
    assert PROCESS.transition(start, 1.0).mean() == pytest.approx(1 / math.e, abs=1e-6)
    exact = stats.norm.logpdf(0.2, 1.0, math.hypot(0.5, 0.3))
    assert PROCESS.loglik([0], fpgen.Gaussian([0.2], 0.3), x0=start) == pytest.approx(exact)
    drawn = PROCESS.paths(start, [0, 1], 500, rng=0)[:, 0]
    assert stats.kstest(special.ndtr((drawn - 1) / 0.5), "uniform").pvalue > 1e-3
