"""Heston's model on twenty years of the S&P 500, with the squared VIX as its variance."""

import os
from pathlib import Path

import numpy as np
import pytest

from fpgen.generated.heston import solver

FOLDER = Path(os.environ.get("FPGEN_DATA") or Path(__file__).parents[3] / "shared" / "data")
FILE = FOLDER / "sp500_vix_1999_2018.csv"
START = {"mu": 0.05, "kappa": 5, "theta": 0.045, "xi": 0.5, "rho": -0.75}
BEST = {"mu": -0.1067, "kappa": 5.3275, "theta": 0.062306, "xi": 0.61434, "rho": -0.80451}

pytestmark = pytest.mark.skipif(not FILE.exists(), reason=f"{FILE.name} is not in FPGEN_DATA")


@pytest.fixture
def days():
    index, vix = np.loadtxt(FILE, delimiter=",", skiprows=1, usecols=(1, 2), unpack=True)
    return np.arange(index.size) / 252, np.column_stack([np.log(index), (vix / 100) ** 2])


def test_the_log_likelihood(days):
    assert solver(**START).loglik(*days) == pytest.approx(36307.5307, abs=5e-3)


def test_the_fit(days):
    fit = solver.fit(*days, START)
    assert fit.converged
    assert fit.loglik == pytest.approx(36563.694, abs=0.01)
    assert all(abs(fit.params[name] - BEST[name]) < 0.02 * fit.stderr[name] for name in BEST)
