"""`process.loglik` of states that are seen exactly."""

import numpy as np
import pytest
from exact_likelihoods import cir_loglik, ou_loglik, ou_series
from real_series import read
from scipy import stats

import fpgen
from fpgen.generated.cir import solver as cir
from fpgen.generated.ornstein_uhlenbeck import solver as ou
from fpgen.generated.wright_fisher import solver as wright_fisher

pd = pytest.importorskip("pandas")

OU = ou(beta=1.0, sigma=1.0)
RATES = {"kappa": 0.218947, "theta": 0.0720637, "sigma": 0.0666534}
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.05, 1.5, 40))
STATES = ou_series(TIMES, 0.5, 1.0, 0.0, 1.0, seed=1)


def test_a_time_for_each_row():
    found = OU.logpdf([0.123456, 1], [0.123456, 0], [1e-4, 1])
    assert found == pytest.approx([3.686281, -0.656176], abs=1.5e-6)


@pytest.mark.parametrize(
    "hold",
    [list, np.array, lambda column: pd.Series(column, index=np.arange(40)[::-1])],
    ids=["list", "array", "series"],
)
def test_uneven_times(hold):
    found = OU.loglik(hold(TIMES), hold(STATES))
    assert type(found) is float
    assert found == pytest.approx(ou_loglik(TIMES, STATES, 1, 0, 1), abs=39e-6)


def test_a_frame_of_one_column():
    assert OU.loglik(TIMES, pd.DataFrame({"x": STATES})) == OU.loglik(TIMES, STATES)


@pytest.mark.parametrize(
    "hide",
    [
        lambda gaps: np.where(gaps, np.nan, STATES),
        lambda gaps: np.where(gaps, None, STATES).tolist(),
        lambda gaps: np.ma.array(STATES, mask=gaps),
        lambda gaps: pd.Series(STATES, dtype="Float64").mask(gaps),
        lambda gaps: pd.Series(np.where(gaps, pd.NA, STATES)),
    ],
    ids=["nan", "none", "masked", "nullable", "na"],
)
def test_a_gap_lengthens_the_step(hide):
    gaps = np.isin(np.arange(40), [0, 7, 8, 20, 39])
    expected = ou_loglik(TIMES[~gaps], STATES[~gaps], 1, 0, 1)
    assert OU.loglik(TIMES, hide(gaps)) == pytest.approx(expected, abs=34e-6)


@pytest.mark.parametrize("rows", [1, 5])
def test_a_start_given_apart(rows):
    found = OU.loglik(TIMES[1 : rows + 1], STATES[1 : rows + 1], x0=STATES[0], t0=TIMES[0])
    expected = ou_loglik(TIMES[: rows + 1], STATES[: rows + 1], 1, 0, 1)
    assert found == pytest.approx(expected, abs=rows * 1e-6)


def test_times_are_clock_times():
    process = fpgen.build(fpgen.Diffusion("x", "sin(t)", 1))()
    times, x = np.array([1.0, 1.5, 4.0]), np.array([0.0, 0.5, 0.2])
    expected = stats.norm.logpdf(np.diff(x), -np.diff(np.cos(times)), np.sqrt(np.diff(times)))
    assert process.loglik(times, x) == pytest.approx(expected.sum(), abs=2e-6)


def test_an_absorbed_state_counts_through_its_atom():
    model = fpgen.Diffusion("x", 0, 1, domain=(None, 1), boundary=(None, "absorbing"))
    process = fpgen.build(model)()
    survives = np.log(stats.norm.pdf(0.4) - stats.norm.pdf(1.6))
    expected = survives + np.log(2 * stats.norm.sf(0.6))
    assert process.loglik([0, 1, 2, 3], [0, 0.4, 1, 1]) == pytest.approx(expected, abs=5e-6)
    assert process.loglik([0, 1, 2], [0, 1, 0.4]) == -np.inf


def test_holidays():
    table = read("fred_DGS10_old_format_dot_missing.csv", na_values=".", parse_dates=["DATE"])
    years = (table.DATE - table.DATE[0]) / np.timedelta64(1, "D") / 365.25
    rates, usable = table.DGS10 / 100, table.DGS10.notna()
    assert usable.sum() == 1252 < len(table)
    expected = cir_loglik(years[usable].to_numpy(), rates[usable].to_numpy(), **RATES)
    assert cir(**RATES).loglik(years, rates) == pytest.approx(expected, abs=1251e-6)


def test_sixty_years_of_daily_yields():
    rates = read("treasury_10y_1962_2021.csv").Rate.to_numpy() / 100
    times = np.arange(rates.size) / 252
    expected = cir_loglik(times, rates, **RATES)
    assert cir(**RATES).loglik(times, rates) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("times", "data", "options", "message"),
    [
        ([2, 1, 0], [0.1, 0.2, 0.3], {}, "newest first"),
        ([0, 1, 1], [0.1, 0.2, 0.3], {}, r"times\[2\]=1.0 does not come after"),
        (pd.date_range("2020", periods=2), [0.1, 0.2], {}, "dates.*timedelta64"),
        (pd.Series(pd.date_range("2020", periods=2, tz="UTC")), [0.1, 0.2], {}, "dates"),
        ([0, 1], [0.1, 0.2, 0.3], {}, r"shape \(3,\), but 2 times"),
        ([0, 1], [0.1, np.nan], {}, "holds no step"),
        ([0], [0.1], {}, "holds no step"),
        ([0, 1], [0.1, np.inf], {}, r"data\[1\]=inf"),
        ([0, 1], pd.Series(["0.1", "."]), {}, "na_values"),
        ([0, 1, 2], [np.nan, 0.1, 30], {}, r"data\[2\]=30 lies outside the domain \[0, 1\]"),
        ([0, 1], [0.1, 0.2], {"x0": 0.3}, "x0 together with an earlier time t0"),
        ([0, 1], [0.1, 0.2], {"x0": stats.uniform(), "t0": -1}, "must be a point"),
        ([0, 1], [0.1, 0.2], {"x0": 0.3, "t0": 0}, r"not before times\[0\]"),
        ([0, 1], [0.1, 0.2], {"tol": 0}, "tol=0"),
    ],
)
def test_bad_series(times, data, options, message):
    with pytest.raises(fpgen.InputError, match=message):
        wright_fisher(gamma=1).loglik(times, data, **options)
