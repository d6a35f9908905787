import os
import subprocess
import sys

import closed_forms as exact
import numba
import numpy as np
import pytest
from declared import cir, ou, ready, wright_fisher
from scipy import stats

from fpgen.runtime.base.streams import next_bits


@pytest.mark.parametrize(
    ("process", "x0", "truth"),
    [
        (ou, 1, stats.norm(*exact.ou_moments(1, 1, 1))),
        (lambda: ready("gbm", mu=0.1, sigma=2), 1, stats.lognorm(2, scale=np.exp(-1.9))),
        (lambda: cir(2, 0.01, 0.5), 0.04, exact.cir_law(0.04, 1, 2, 0.01, 0.5)),
    ],
)
def test_draws_are_right_in_bins_finer_than_the_envelope(process, x0, truth):
    """A flat top on each cell, or a lost tail, would show here."""
    tail = np.geomspace(1e-6, 1e-4, 8)
    shares = np.concatenate([tail, np.linspace(0, 1, 3001)[1:-1], 1 - tail[::-1]])
    draws = np.sort(process().transition(x0, 1).sample(20_000_000, rng=5))
    counts = np.diff(np.searchsorted(draws, truth.ppf(shares)), prepend=0, append=draws.size)
    expected = np.diff(shares, prepend=0, append=1) * draws.size
    assert stats.chisquare(counts, expected).pvalue > 1e-3
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < 5


def test_acceptance_is_high_where_one_bound_would_accept_nothing():
    assert ready("ornstein_uhlenbeck", beta=2, sigma=0.1).transition(3, 1).acceptance > 0.99


def test_draws_are_independent():
    draws = ou().transition(0, 1).sample(4_000_000, rng=1)
    for lag in (1, 2, 8, 1 << 17):
        assert abs(np.corrcoef(draws[lag:], draws[:-lag])[0, 1]) < 4 / np.sqrt(draws.size)
    assert np.unique(draws).size == draws.size


def test_stream_is_xoshiro256_plus_plus():
    @numba.njit
    def first_three(seed):
        first, state = next_bits((seed[0], seed[1], seed[2], seed[3]))
        second, state = next_bits(state)
        return first, second, next_bits(state)[0]

    # The published generator's outputs from the state 1, 2, 3, 4.
    assert first_three(np.arange(1, 5, dtype=np.uint64)) == (41943041, 58720359, 3588806011781223)


def test_a_generator_advances_and_the_global_state_does_not():
    law, before = ou().transition(0, 1), np.random.get_state()[1].copy()
    generator = np.random.default_rng(3)
    first, second = law.sample(5, rng=generator), law.sample(5, rng=generator)
    assert (first == law.sample(5, rng=3)).all()
    assert not np.isin(first, second).any()
    ou().paths(0, [0, 1, 2], 20)
    assert (np.random.get_state()[1] == before).all()


SEEDED = """
import hashlib, numpy as np
from fpgen.generated.wright_fisher import solver
process = solver(gamma=2)
draws = process.transition(0.3, 0.5).sample(3_000_000, rng=7)
paths = process.paths(0.3, np.arange(31) * 1e-4, 100_000, rng=7)
print(hashlib.sha256(draws.tobytes() + paths.tobytes()).hexdigest())
"""


def test_one_seed_gives_the_same_draws_from_any_cache_and_threads(tmp_path, capsys):
    exec(SEEDED)
    here = capsys.readouterr().out
    for threads in ("1", "2"):
        environment = os.environ | {"FPGEN_CACHE_DIR": str(tmp_path), "NUMBA_NUM_THREADS": threads}
        run = subprocess.run(
            [sys.executable, "-c", SEEDED],
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        )
        assert run.stdout == here


def test_shapes():
    law = wright_fisher(1).transition(0.3, 0.5)
    assert law.sample((2, 3), rng=0).shape == (2, 3)
    assert law.sample(0).shape == (0,)
    assert law.sample(1e3).shape == (1000,)
    assert isinstance(law.rvs(random_state=0), float)
    assert (law.rvs(4, random_state=1) == law.sample(4, rng=1)).all()
