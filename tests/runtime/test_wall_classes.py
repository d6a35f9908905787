import numpy as np
import pytest
from declared import GENETIC_DRIFT, HALF_LINE, UNIT, ready, solver_of

import fpgen


@pytest.mark.parametrize(
    ("name", "parameters", "walls"),
    [
        ("ornstein_uhlenbeck", {"beta": 1, "sigma": 1}, ("natural", "natural")),
        ("gbm", {"mu": -3, "sigma": 1}, ("natural", "natural")),
        ("double_well", {"sigma": 1}, ("entrance", "entrance")),
        ("cir", {"kappa": 2, "theta": 0.25, "sigma": 1}, ("entrance", "natural")),
        ("cir", {"kappa": 2, "theta": 0.2499, "sigma": 1}, ("reflecting", "natural")),
        ("cir", {"kappa": 2, "theta": 0, "sigma": 1}, ("absorbing", "natural")),
        ("cir", {"kappa": 2, "theta": -0.1, "sigma": 1}, ("absorbing", "natural")),
        ("cev", {"sigma": 1, "alpha": 0.35}, ("absorbing", "natural")),
        ("cev", {"sigma": 1, "alpha": 0.9}, ("absorbing", "natural")),
        ("cev", {"sigma": 1, "alpha": 1}, ("natural", "natural")),
        ("cev", {"sigma": 1, "alpha": 1.5}, ("natural", "entrance")),
        ("ckls", {"kappa": 1, "theta": 1, "sigma": 1, "alpha": 0.3}, ("reflecting", "natural")),
        ("ckls", {"kappa": 1, "theta": 1, "sigma": 1, "alpha": 1}, ("entrance", "natural")),
        ("wright_fisher", {"gamma": 50}, ("absorbing", "absorbing")),
        ("wright_fisher_mutation", {"gamma": 0, "a": 1, "b": 0}, ("entrance", "absorbing")),
        ("wright_fisher_mutation", {"gamma": 0, "a": 1e-7, "b": 3}, ("reflecting", "entrance")),
    ],
)
def test_fellers_classes(name, parameters, walls):
    assert ready(name, **parameters).walls == walls


def test_linear_growth_that_only_just_beats_the_noise_is_no_explosion():
    fund = solver_of("m*x - 1", "s*x**alpha", HALF_LINE)
    for alpha in np.linspace(0.99, 0.9999, 100):
        assert fund(m=0.041, s=0.5, alpha=alpha).walls == ("absorbing", "natural")


def test_a_choice_matters_only_where_there_is_one():
    solver = solver_of("a - x", "sqrt(x)", HALF_LINE, ("absorbing", None))
    assert solver(a=0.2).walls[0] == "absorbing"
    assert solver(a=0.8).walls[0] == "entrance"
    assert solver_of("0", GENETIC_DRIFT, UNIT, "reflecting")().walls == ("absorbing", "absorbing")


@pytest.mark.parametrize(("drift", "noise"), [("0", "1"), ("-1", "x**0.3")])
def test_an_open_choice_is_asked_for(drift, noise):
    with pytest.raises(fpgen.ModelError, match="reach and leave its lower end.*boundary="):
        solver_of(drift, noise, HALF_LINE)()


def test_walls_may_be_parameters():
    solver = solver_of("0", "1", ("a", "b"), "absorbing")
    assert solver(a=-1, b=3).transition(0, 200).atoms == pytest.approx(
        {-1: 0.75, 3: 0.25}, abs=1e-6
    )
    with pytest.raises(fpgen.ModelError, match="empty"):
        solver(a=1, b=1)
