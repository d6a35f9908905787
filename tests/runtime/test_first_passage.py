import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from declared import HALF_LINE, assert_frequencies, cir, ou, ready, solver_of, wright_fisher
from scipy import integrate, special, stats

import fpgen

CASES = json.loads(Path(__file__).with_name("passage.json").read_text())
SIGNS = {"lower": -1, "upper": 1}


def brownian(drift=0.0, noise=1.0):
    return solver_of("m", "s")(m=drift, s=noise)


def one_level(t, level, drift=0.0):
    """The log density of the time that unit Brownian motion takes to climb to a level."""
    return np.log(level / np.sqrt(2 * np.pi * t**3)) - (level - drift * t) ** 2 / (2 * t)


def assert_promised(found, known, tol=1e-6):
    promised = known > known.max() - 1000
    assert (np.abs(found - known) <= tol * np.maximum(np.abs(known), 1))[promised].all()
    assert np.isfinite(found).all()


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_reference_laws(case):
    fields = [case[key] for key in ("drift", "diffusion", "domain", "boundary")]
    process = solver_of(*fields[:2], *map(tuple, fields[2:]))()
    options = {key: case[key] for key in ("below", "above", "until") if key in case}
    passage, t = process.first_passage(case["x0"], **options), case["times"]
    times, walls = passage.sample(400_000, rng=1)
    for wall, known in case["walls"].items():
        assert_promised(passage.logpdf(t, wall), np.array(known["logpdf"]))
        assert passage.cdf(t, wall) == pytest.approx(known["cdf"], abs=1e-6)
        assert_frequencies(np.where(walls == SIGNS[wall], times, np.inf), t, known["cdf"])
        if known["probability"] is not None:
            assert passage.probability[wall] == pytest.approx(known["probability"], abs=1e-9)
        if known["mean"] is not None:
            assert passage.mean(wall) == pytest.approx(known["mean"], rel=1e-8)
    assert passage.error <= 1e-6


@pytest.mark.parametrize("drift", [0.0, 0.01, -2.0, 30.0])
def test_very_early_and_very_late_times(drift):
    t = np.geomspace(1e-6, 1e12, 3000)
    passage = brownian(drift).first_passage(0, above=1)
    assert_promised(passage.logpdf(t), one_level(t, 1, drift))
    assert passage.mean() == pytest.approx(1 / abs(drift) if drift else np.inf, rel=1e-8)


def test_quantiles_and_survival_of_a_passage_with_no_mean():
    passage, q = brownian().first_passage(0, above=1, t0=3), np.array([1e-6, 0.1, 0.5, 0.999])
    assert stats.levy.cdf(passage.icdf(q) - 3) == pytest.approx(q, abs=1e-6)
    t = np.array([0.1, 10, 1e8])
    assert passage.sf(3 + t) == pytest.approx(stats.levy.sf(t), rel=1e-5)
    assert passage.icdf([0, 1]).tolist() == [3, np.inf]
    assert (passage.pdf(2.0), passage.cdf(3.0), passage.sf(-1.0)) == (0, 0, 1)


def test_draws_of_a_decision_time():
    passage = brownian(2.2, 1.5).first_passage(0, below=-1.1, above=1.1)
    times, walls = passage.sample((1000, 1000), rng=0)
    assert passage.mean() == pytest.approx(0.395773, abs=1e-6)
    assert abs(times.mean() - 0.395773) < 4.5 * times.std() / 1000
    assert (walls == 1).mean() == pytest.approx(special.expit(2 * 2.2 * 1.1 / 1.5**2), abs=1.4e-3)
    q = np.array([0.01, 0.5, 0.99])
    assert passage.cdf(passage.icdf(q)) == pytest.approx(q, abs=1e-7)


def test_a_path_that_never_ends():
    passage = brownian(-0.5).first_passage(0, above=1)
    times, walls = passage.sample(200_000, rng=0)
    assert (np.isinf(times) == (walls == 0)).all()
    assert (walls == 0).mean() == pytest.approx(1 - np.exp(-1), abs=5e-3)
    assert passage.sf(np.inf) == pytest.approx(1 - np.exp(-1), abs=1e-9)
    assert passage.logpdf(1.0, "lower") == -np.inf


def test_until_cuts_the_law_off():
    passage, known = (
        brownian(1.0).first_passage(0, above=2, until=1.5),
        stats.invgauss(0.5, scale=4),
    )
    assert passage.probability == pytest.approx({"lower": 0, "upper": known.cdf(1.5)}, abs=1e-6)
    assert passage.mean() == pytest.approx(known.expect(ub=1.5, conditional=True), rel=1e-5)
    assert passage.logpdf(1.5) == pytest.approx(known.logpdf(1.5), abs=1e-6)
    assert passage.sf([1.5, 9]) == pytest.approx(known.sf(1.5), abs=1e-6)
    times, walls = passage.sample(10_000, rng=0)
    assert passage.pdf(1.6) == 0 and times[walls == 1].max() <= 1.5


def test_a_very_unlikely_wall_keeps_its_relative_accuracy():
    """By Girsanov, the two densities between symmetric walls differ by a constant factor."""
    passage, t = brownian(25.0).first_passage(0, below=-1, above=1), np.geomspace(5e-3, 0.2, 200)
    assert_promised(passage.logpdf(t, "lower"), one_level(t, 1, 25.0) - 50, tol=2e-6)
    assert passage.probability["lower"] == pytest.approx(np.exp(-50), rel=1e-8, abs=0)
    brief, t = brownian().first_passage(0, above=1, until=0.004), np.linspace(3e-3, 4e-3, 50)
    assert_promised(brief.logpdf(t), one_level(t, 1))


@pytest.mark.parametrize("level", [4.3, 9.0])
def test_rare_escapes_are_exponential(level):
    mean = np.sqrt(np.pi) * integrate.quad(lambda y: special.erfcx(-y), 0, level, epsrel=1e-11)[0]
    passage = ou().first_passage(0, above=level)
    assert passage.mean() == pytest.approx(mean, rel=1e-8)
    assert passage.sf([mean, 5 * mean]) == pytest.approx(np.exp([-1, -5]), abs=1e-6)


@pytest.mark.parametrize("log_drift", [0.0, 0.004])
def test_a_price_that_strays_beyond_the_range_of_floats(log_drift):
    passage = ready("gbm", mu=0.02 + log_drift, sigma=0.2).first_passage(100, below=80)
    t, level = np.geomspace(1e-3, 1e10, 500), np.log(1.25) / 0.2
    assert_promised(passage.logpdf(t), one_level(t, level, -log_drift / 0.2))


def test_a_phase_slip_on_a_tilted_washboard():
    """Stratonovich's formula for the mean time of one period, as one integral."""
    passage = solver_of("0.5 + sin(x)", "1")().first_passage(0, above=2 * np.pi)
    y = np.linspace(0, 2 * np.pi, 2001)
    mean = 4 * np.pi * integrate.simpson(special.i0(4 * np.sin(y / 2)) * np.exp(-y), x=y)
    mean /= -np.expm1(-2 * np.pi)
    assert passage.mean() == pytest.approx(mean, rel=1e-6)
    t = np.geomspace(1e-3, 3e3, 4001)
    assert integrate.simpson(t * passage.pdf(t), x=t) == pytest.approx(mean, rel=1e-5)


def test_a_start_on_a_reflecting_wall():
    """Its path is the size of a free one."""
    process = solver_of("0", "1", HALF_LINE, "reflecting")()
    passage, t = process.first_passage(0, above=1), np.geomspace(0.01, 20, 100)
    free = brownian().first_passage(0, below=-1, above=1)
    assert_promised(passage.logpdf(t), free.logpdf(t), tol=2e-6)
    assert passage.mean() == pytest.approx(1, rel=1e-6)
    assert process.first_passage(1, below=0).cdf(2.0) == pytest.approx(stats.levy.cdf(2), abs=1e-6)


def test_a_level_beside_a_wall_where_the_noise_vanishes():
    passage = wright_fisher(2).first_passage(0.1, above=0.5)
    assert passage.probability["upper"] == pytest.approx(np.expm1(-0.4) / np.expm1(-2), abs=1e-9)


def test_a_noise_that_jumps_in_time_only_changes_the_clock():
    process = solver_of("0", "Piecewise((1, t < 0.5), (2, True))")()
    t = np.concatenate([np.linspace(0.01, 0.5, 50), 0.5 + np.geomspace(1e-5, 2.5, 80)])
    clock, pace = np.where(t <= 0.5, t, 4 * t - 1.5), np.where(t <= 0.5, 1, 4)
    passage = process.first_passage(0, above=1, until=3)
    assert_promised(passage.logpdf(t), one_level(clock, 1) + np.log(pace))


def test_it_pickles_as_its_call_and_plots():
    passage = wright_fisher(1).first_passage(0.3, tol=1e-4)
    stored = pickle.dumps(passage)
    assert b"fpgen.api" not in stored and b"fpgen.runtime" not in stored
    copy = pickle.loads(stored)
    assert isinstance(copy, fpgen.Passage)
    assert np.array_equal(copy.sample(50, rng=0), passage.sample(50, rng=0))
    for member in (passage.pdf, passage.logpdf, passage.cdf, passage.sf, passage.icdf):
        assert isinstance(member(0.4), float) and np.isnan(member(np.nan))
        assert member(np.full((2, 3), 0.4)).shape == (2, 3) and member([]).shape == (0,)
    assert len(passage.plot().lines) == 2


def test_areas_are_probabilities_when_time_is_drawn_in_logs():
    ax = brownian().first_passage(0, above=1, tol=1e-4).plot()
    t, height = ax.lines[0].get_data()
    assert ax.get_xscale() == "log"
    assert integrate.trapezoid(height, np.log(t)) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ou().first_passage(0), "below= or above="),
        (lambda: ou().first_passage(0, above=-1), "Pass it as below=-1"),
        (lambda: ou().first_passage(0, below=0), "another level"),
        (lambda: ou().first_passage(0, above="1 - t"), "an end of the domain"),
        (lambda: ou().first_passage(stats.uniform(), above=2), "Gauss rule"),
        (lambda: cir(2, 1, 1).first_passage(1, below=-1), "outside the domain"),
        (lambda: cir(2, 1, 1).first_passage(1, below=0), "nowhere to end"),
        (lambda: wright_fisher(0).first_passage(1), "ends as it starts"),
        (lambda: solver_of("sin(t)", "1")().first_passage(0, above=1), "Pass until="),
        (lambda: ou().first_passage(0, above=1, t0=2, until=1), "until above t0"),
        (lambda: ou().first_passage(0, above=1, tol=1e-3).pdf(1, "top"), '"upper"'),
        (lambda: ou().first_passage(0, above=1, tol=1e-3).mean("lower"), "No path ends"),
    ],
)
def test_a_bad_call_says_what_to_pass(call, message):
    with pytest.raises(fpgen.InputError, match=message):
        call()
