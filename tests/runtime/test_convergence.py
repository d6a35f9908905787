import numpy as np
import pytest
from references import CASES, points_of, process_of

from fpgen.runtime.line.march.method import FIFTH_ORDER
from fpgen.runtime.line.march.problem import LineEffort
from fpgen.runtime.line.march.run import march


def errors_and_steps(name):
    case, steps = CASES[name], []
    model, t = process_of(case)._model, case["t"]
    geometry = model.geometry(0.0, t)
    problem = model.problem(
        geometry, model.mapping_from(geometry, case["x0"][0], 0.0, t, 1e-6), 0.0, t
    )
    tolerances, errors = np.geomspace(1e-6, 1e-10, 5), []
    for tolerance in tolerances.tolist():
        (law,) = march(problem, LineEffort(tolerance, 15.0, 0.0, (1.0, 1.0)), geometry, [t])
        steps.append(law.steps)
        errors.append(np.abs(law.logpdf(points_of(case))[0] - case["logpdf"]).max())
    return np.log(tolerances), np.log(errors), np.log(steps)


@pytest.mark.parametrize("name", ["double_well", "benes", "sine_drift", "gbm_time_dependent_vol"])
def test_error_falls_with_the_fifth_power_of_the_steps(name):
    _, errors, steps = errors_and_steps(name)
    assert np.polyfit(steps, errors, 1)[0] == pytest.approx(-5, abs=0.6)


@pytest.mark.parametrize(
    "name", ["cir_month", "wf_gamma_10_x0_0.3", "cir_feller_violated", "bm_two_absorbing_walls"]
)
def test_error_at_walls_is_proportional_to_the_effort_asked_for(name):
    """Comparing two marches estimates the error only if this holds. Stiffness costs an order."""
    tolerances, errors, steps = errors_and_steps(name)
    assert np.polyfit(tolerances, errors, 1)[0] == pytest.approx(1, abs=0.25)
    assert np.polyfit(steps, errors, 1)[0] < -3


def test_butcher_table_meets_the_order_conditions():
    a, c, error_weights = FIFTH_ORDER
    ones = np.ones_like(c)
    trees = [
        (ones, 1),
        (c, 2),
        (c**2, 3),
        (a @ c, 6),
        (c**3, 4),
        (c * (a @ c), 8),
        (a @ c**2, 12),
        (a @ a @ c, 24),
    ]
    fifth = [(c**4, 5), (c * (a @ c**2), 15), (a @ c**3, 20), (a @ a @ c**2, 60)]
    for vector, density in trees + fifth:
        assert a[-1] @ vector == pytest.approx(1 / density, abs=1e-13)
    for vector, _ in trees:
        assert error_weights @ vector == pytest.approx(0, abs=1e-13)
