"""One suite of checks for every ready model. Each compares two separate routes to a result."""

import importlib
import pickle
import pickletools

import numpy as np
import pytest
from scipy import integrate, stats

import fpgen

# The parameters, the start and the time.
SETTINGS = {
    "cev": ({"sigma": 0.8, "alpha": 0.4}, 1.0, 1.0),
    "cir": ({"kappa": 1.0, "theta": 0.5, "sigma": 0.6}, 0.2, 0.7),
    "ckls": ({"kappa": 1.0, "theta": 0.5, "sigma": 0.4, "alpha": 0.8}, 0.3, 0.7),
    "double_well": ({"sigma": 0.8}, 0.2, 1.5),
    "gbm": ({"mu": 0.1, "sigma": 0.3}, 2.0, 1.0),
    "heston": ({"mu": 0.05, "kappa": 3.0, "theta": 0.05, "xi": 0.4, "rho": -0.7}, [0.0, 0.04], 0.1),
    "kramers": ({"gamma": 1.0, "sigma": 1.0}, [1.0, 0.0], 0.3),
    "ornstein_uhlenbeck": ({"beta": 2.0, "sigma": 0.5}, 1.0, 0.4),
    "two_locus_wright_fisher": ({"h": 2.0}, [0.4, 0.5], 0.1),
    "wright_fisher": ({"gamma": 1.0}, 0.3, 0.5),
    "wright_fisher_mutation": ({"gamma": 1.0, "a": 1.5, "b": 2.0}, 0.3, 0.5),
}
DRAWS = 200_000


class Case:
    def __init__(self, name):
        parameters, self.x0, self.t = SETTINGS[name]
        self.solver = importlib.import_module(f"fpgen.generated.{name}").solver
        self.process = self.solver(**parameters)
        self.law = self.process.transition(self.x0, self.t)
        self.draws = self.law.sample(DRAWS, rng=0)


@pytest.fixture(scope="module", params=fpgen.models.__all__)
def case(request):
    return Case(request.param)


@pytest.fixture(scope="module", params=[n for n in SETTINGS if np.ndim(SETTINGS[n][1]) == 0])
def on_the_line(request):
    return Case(request.param)


def test_the_classes_are_the_public_ones(case):
    assert isinstance(case.solver, fpgen.Solver)
    assert isinstance(case.process, fpgen.Process)
    assert isinstance(case.law, fpgen.Law)


def test_draws_have_the_mean_and_the_variance_of_the_law(case):
    squares = (case.draws - case.law.mean()) ** 2
    for values, expected in ((case.draws, case.law.mean()), (squares, case.law.variance())):
        assert (np.abs(values.mean(axis=0) - expected) < 4.5 * stats.sem(values)).all()


def test_a_step_of_the_likelihood_is_the_density_of_the_law(case):
    x = case.draws[:200]
    x = x[case.law.pdf(x) > 0]
    x = x[~np.isin(x, (0, 1)).reshape(len(x), -1).any(axis=1)]
    steps = case.process.logpdf(case.x0, x, case.t)
    np.testing.assert_allclose(steps, case.law.logpdf(x), rtol=0, atol=2 * case.law.diagnostics.tol)


def test_two_half_steps_of_the_paths_end_in_the_law(case):
    ends = case.process.paths(case.x0, [0, case.t / 2, case.t], 10_000, rng=1)[:, -1]
    test = stats.ks_2samp(ends, case.draws, method="asymp")
    assert np.min(test.pvalue) > 1e-3


def test_diagnostics_report_the_work_and_the_error(case):
    record = case.law.diagnostics
    assert record.nodes > 0 and record.steps > 0
    assert 0 < case.law.error == record.error <= record.tol
    assert all(word in str(record) for word in ("scheme", "nodes", "steps", "error"))


def test_a_printed_process_shows_its_equation_and_values(case):
    text = str(case.process)
    assert "dW" in text
    assert all(f"{name}={value:g}" in text for name, value in case.process.parameters.items())


def test_a_pickle_names_nothing_private_and_gives_the_same_draws(case):
    stored = pickle.dumps(case.law, protocol=2)
    modules = {
        argument.split()[0]
        for operation, argument, _ in pickletools.genops(stored)
        if operation.name == "GLOBAL"
    }
    assert not any(module.startswith("fpgen") for module in modules)
    np.testing.assert_array_equal(pickle.loads(stored).sample(DRAWS, rng=0), case.draws)


def test_the_density_integrates_to_the_cdf(on_the_line):
    law = on_the_line.law
    left, right = law.icdf([0.3, 0.9])
    assert integrate.quad(law.pdf, left, right)[0] == pytest.approx(0.6, abs=3e-6)
    assert law.cdf([left, right]) == pytest.approx([0.3, 0.9], abs=2e-6)


def test_the_atoms_are_the_shares_of_draws_on_the_walls(on_the_line):
    for end, mass in on_the_line.law.atoms.items():
        count = int((on_the_line.draws == end).sum())
        assert stats.binomtest(count, DRAWS, mass).pvalue > 1e-4
    assert on_the_line.law.absorbed == pytest.approx(sum(on_the_line.law.atoms.values()))
