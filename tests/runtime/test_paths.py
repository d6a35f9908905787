import io
import sys

import closed_forms as exact
import numpy as np
import pytest
from declared import (
    assert_distributed_as,
    assert_frequencies,
    cir,
    ou,
    ready,
    solver_of,
    wright_fisher,
)
from references import CASES, assert_draws_match, process_of
from scipy import stats

from fpgen.cli import main
from fpgen.runtime.base import progress
from fpgen.runtime.line.tables.starts import Starts


def test_ou_covariance_across_uneven_times():
    times = np.array([0, 0.01, 0.5, 0.6, 3, 3.2, 20])
    paths = ou().paths(1, times, 1_000_000, rng=0)
    inner = times[1:]
    truth = (np.exp(-np.abs(inner[:, None] - inner)) - np.exp(-inner[:, None] - inner)) / 2
    scale = np.sqrt(np.diag(truth))
    assert (paths[:, 0] == 1).all()
    assert (np.abs(paths[:, 1:].mean(axis=0) - np.exp(-inner)) < 4e-3 * scale).all()
    assert (np.abs(np.cov(paths[:, 1:].T) - truth) < 6e-3 * np.outer(scale, scale)).all()


@pytest.mark.parametrize(
    "name",
    [
        "wf_gamma_10_x0_0.3",
        "wf_mutation_0.2_0.5",
        "cir_feller_violated",
        "cev_absorbed",
        "double_well_metastable",
    ],
)
def test_many_steps_agree_with_one_long_step(name):
    case = CASES[name]
    paths = process_of(case).paths(case["x0"][0], np.linspace(0, case["t"], 21), 1_000_000, rng=3)
    assert_draws_match(paths[:, -1], case, 1e-4)


@pytest.mark.parametrize("parameters", [(2, 0.04, 0.5), (0.5, 0.06, 0.15)])
def test_each_step_is_within_tol_from_any_start(parameters):
    """Under the exact cdf from its own start, each draw is uniform. Noise here is 1e-4."""
    starts = np.tile(np.geomspace(1e-6, 0.5, 40), 500_000)
    ends = cir(*parameters).paths(starts, [0, 0.3], starts.size, rng=4)[:, 1].reshape(-1, 40)
    shares = np.array([1e-4, 0.01, 0.2, 0.5, 0.8, 0.99, 1 - 1e-4])
    quantiles = exact.cir_law(starts[:40], 0.3, *parameters).ppf(shares[:, None])
    seen = np.array([(ends <= row).mean(axis=0) for row in quantiles])
    noise = np.sqrt(shares * (1 - shares) / len(ends))[:, None]
    assert (np.abs(seen - shares[:, None]) < 4.5 * noise + 1e-4).all()
    assert (np.abs(seen.mean(axis=1) - shares) < 4 * noise[:, 0] / np.sqrt(40) + 1e-4).all()


def test_dense_brownian_paths():
    paths = solver_of("0", "1")().paths(0, np.linspace(0, 1, 1001), 10_000, rng=0)
    steps = np.diff(paths)
    assert (steps**2).sum(axis=1).mean() == pytest.approx(1, abs=2e-3)
    assert_distributed_as(steps.ravel() * np.sqrt(1000), stats.norm, 1e-4)
    assert np.abs(steps).max() * np.sqrt(1000) < 6.5


def test_paths_are_independent_of_each_other():
    steps = np.diff(solver_of("0", "1")().paths(0, np.arange(41), 100_003, rng=1))
    for lag in (1, 8, 256):
        assert abs(np.mean(steps[lag:] * steps[:-lag])) < 4 / np.sqrt(steps.size)
    for lag in (1, 16):
        assert abs(np.mean(steps[:, lag:] * steps[:, :-lag])) < 5 / np.sqrt(steps.size)


def test_paths_that_keep_leaving_the_table_and_coming_back():
    """They are swept far from where they start, and two step lengths take turns."""
    times = np.append(0, np.cumsum(np.tile(np.repeat([0.01, 0.03], 20), 3)))
    paths = ready("ornstein_uhlenbeck", beta=1, sigma=0.1).paths(50, times, 100_000, rng=2)
    for column in (19, 41, 120):
        truth = stats.norm(*exact.ou_moments(50, times[column], 1, 0.1))
        assert_distributed_as(paths[:, column], truth, 1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_paths_of_a_steep_well_in_any_units(unit):
    """Its ends are entrances, where far starts act as one. What is far depends on the units."""
    ends = solver_of("-x**3/u**2", "u")(u=unit).paths(unit, np.arange(21), 200_000, rng=0)[:, -1]
    assert_distributed_as(ends / unit, stats.gennorm(4, scale=2**0.25), 3e-4)


def test_one_long_path():
    (path,) = ou().paths(0, np.arange(1_000_001) * 0.5, 1, rng=0)
    shocks = (path[1:] - np.exp(-0.5) * path[:-1]) / exact.ou_moments(0, 0.5, 1)[1]
    assert_distributed_as(shocks, stats.norm, 1e-4)


def test_every_path_is_absorbed_long_before_the_end():
    paths = ready("cev", sigma=1, alpha=0.5).paths(1e-3, np.arange(200) * 50, 1000, rng=0)
    assert (paths[:, 1:] == 0).all()


def test_absorbed_paths_stay_absorbed():
    starts = np.append([0.0, 1.0], np.full(2000, 0.5))
    paths = wright_fisher(1).paths(starts, np.linspace(0, 2, 6), starts.size, rng=0)
    on_wall = np.isin(paths[:, :-1], [0, 1])
    assert on_wall[2:].any()
    assert (paths[:, 1:] == paths[:, :-1])[on_wall].all()


def test_paths_leave_a_reflecting_wall():
    paths = cir(2, 0.04, 0.5).paths(0, [0, 0.5, 1], 400_000, rng=0)
    assert_distributed_as(paths[:, 2], stats.gamma(0.64, scale=-np.expm1(-2) / 16), 2e-4)


def test_paths_across_a_kink():
    paths = solver_of("-sign(x)", "1")().paths(0.5, np.linspace(0, 40, 41), 300_000, rng=0)
    assert_distributed_as(paths[:, -1], stats.laplace(scale=0.5), 3e-4)


def test_the_valley_between_two_modes_stays_empty():
    paths = ready("double_well", sigma=0.2).paths(
        np.linspace(-0.3, 0.3, 200_000), [0, 15], 200_000, rng=0
    )
    assert (np.abs(paths[:, 1]) < 0.15).sum() <= 5  # the stationary law puts 0.5 of them there
    assert_frequencies(paths[:, 1], [0], [0.5], 1e-4)


def test_solves_depend_on_neither_the_paths_nor_the_steps(monkeypatch):
    solve, calls = Starts.solve, []
    monkeypatch.setattr(Starts, "solve", lambda *arguments: calls.append(1) or solve(*arguments))
    times = 1e3 + np.arange(301) * 0.1
    assert np.unique(np.diff(times)).size > 1
    assert ou().paths(0, times, 5000, rng=0).shape == (5000, 301)
    assert len(calls) < 80


def test_no_paths_and_one_path():
    assert ou().paths(0, [0, 1, 2], 0).shape == (0, 3)
    ends = [ou().paths(1, [0, 0.3, 1], 1, rng=seed)[0, 2] for seed in range(200)]
    assert stats.kstest(ends, stats.norm(*exact.ou_moments(1, 1, 1)).cdf).pvalue > 0.01


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_in_a_terminal(terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    ou().paths(0, [0, 1, 2], 10)
    assert ("paths: " in screen.getvalue()) == terminal


def test_paths_from_the_shell(tmp_path):
    file = tmp_path / "paths.csv"
    model = ["ornstein_uhlenbeck", "beta=1", "sigma=1", "--x0", "1", "--seed", "0"]
    assert main(["sample", *model, "--times", "0:1:3", "-n", "20000", "-o", str(file)]) == 0
    times, *paths = np.loadtxt(file, delimiter=",")
    assert times.tolist() == [0, 0.5, 1]
    assert_distributed_as(np.array(paths)[:, 2], stats.norm(*exact.ou_moments(1, 1, 1)))
