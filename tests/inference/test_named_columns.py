"""Coordinates that carry names are matched by name, wherever states are passed."""

import collections

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fpgen
from fpgen.generated import heston

SOLVER = fpgen.build(fpgen.Diffusion(["x", "v"], ["m", "0"], [[1, 0], [0, 2]]))
PROCESS = SOLVER(m=1.0)
STATES = np.array([[0.0, 1.0], [0.5, 4.0], [3.0, 2.0]])
SWAPPED = pd.DataFrame({"v": STATES[:, 1], "x": STATES[:, 0]})
TERMS = stats.norm.logpdf(np.diff(STATES, axis=0), [1, 0], [1, 2]).sum(axis=1)


@pytest.mark.parametrize(
    "data",
    [
        SWAPPED,
        SWAPPED.assign(ticker="ABC"),
        SWAPPED.astype("Float64"),
        [row for _, row in SWAPPED.iterrows()],
        list(SWAPPED.itertuples()),
        pd.DataFrame(STATES),
        pd.DataFrame(STATES, columns=["x", "variance"]),
    ],
    ids=["frame", "other columns", "nullable", "rows", "tuples", "no names", "one name in place"],
)
def test_a_series(data):
    assert PROCESS.loglik([0, 1, 2], data) == pytest.approx(TERMS.sum())


def test_each_of_many_series_has_its_own_order():
    both = [SWAPPED, SWAPPED[["x", "v"]]]
    assert PROCESS.loglik([0, 1, 2], both) == pytest.approx([TERMS.sum()] * 2)


def test_a_fit_and_its_start():
    fit = SOLVER.fit([1, 2], SWAPPED[1:], {"m": 1.0}, x0=SWAPPED.iloc[0], t0=0)
    assert fit.params["m"] == pytest.approx(1.5, abs=1e-3)


def test_steps_and_laws():
    assert PROCESS.logpdf(SWAPPED[:-1], SWAPPED[1:], 1.0) == pytest.approx(TERMS)
    law = PROCESS.transition(SWAPPED.iloc[0], 1.0)
    assert law.logpdf(SWAPPED[1:2]) == pytest.approx(TERMS[:1], abs=1e-3)
    state = collections.namedtuple("State", "v x")(4.0, 0.5)
    assert law.pdf(state) == pytest.approx(np.exp(TERMS[0]), rel=1e-3)


def test_the_starts_of_paths():
    assert (PROCESS.paths(SWAPPED, [0, 1], 3)[:, 0] == STATES).all()
    assert (SOLVER.simulate([{"m": 0.0}], SWAPPED, [0, 1], 3)[0, :, 0] == STATES).all()


def test_hestons_variance_may_come_first():
    process = heston.solver(mu=0.0, kappa=1.5, theta=0.04, xi=0.3, rho=-0.5)
    frame, times = pd.DataFrame({"v": [0.04, 0.041], "x": [0.03, 0.035]}), [0, 1 / 252]
    assert process.loglik(times, frame) == process.loglik(times, [[0.03, 0.04], [0.035, 0.041]])


@pytest.mark.parametrize("columns", [["v", "price"], ["x", "x"]])
def test_a_name_in_the_wrong_place_is_refused(columns):
    with pytest.raises(fpgen.InputError, match="neither by name nor by position"):
        PROCESS.loglik([0, 1, 2], pd.DataFrame(STATES, columns=columns))
