"""`transition(..., method="ratio")`: the derived PDE, solved by the module's own kernels."""

import json
import math
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from declared import (
    HALF_LINE,
    assert_distributed_as,
    assert_frequencies,
    cir,
    ou,
    ready,
    solver_of,
    wright_fisher,
)
from references import CASES, assert_draws_match, points_of, process_of
from scipy import stats

import fpgen
from fpgen import Diffusion, models
from fpgen.runtime.ratio import march
from fpgen.runtime.ratio.rejection import Candidates, draw_by_rejection

TOL = 1e-4
LOGISTIC = Diffusion("y", "y*(1 - y)*(1 - 2*y)/2", "y*(1 - y)", domain=(0, 1))
FIXTURES = Path(__file__).parents[1] / "codegen" / "fixtures"
PLANE = {
    case["name"]: case for case in json.loads(Path(__file__).with_name("cases.json").read_text())
}
OU_LAW = stats.norm(math.exp(-1), math.sqrt(-math.expm1(-2) / 2))
WITH_WALLS = ["cev_absorbed", "wf_mutation_1_1", "bm_two_absorbing_walls", "ckls_three_halves"]


def assert_pdf_matches(law, x, exact, tol=TOL):
    assert np.abs(law.pdf(x) - exact).max() <= tol * np.max(exact)


def assert_matches_case(law, case):
    x = points_of(case)
    assert_pdf_matches(law, x, np.exp(case["logpdf"]))
    assert law.cdf(x) == pytest.approx(case["cdf"], abs=TOL)
    assert law.atoms == pytest.approx({float(k): p for k, p in case["atoms"].items()}, abs=TOL)
    assert law.error <= TOL


def assert_is(law, exact):
    x = exact.ppf(stats.norm.cdf(np.linspace(-4.5, 4.5, 61)))
    assert_pdf_matches(law, x, exact.pdf(x))
    assert law.cdf(x) == pytest.approx(exact.cdf(x), abs=TOL)


@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if case["group"] == "line"] + WITH_WALLS
)
def test_reference_laws(name):
    case = CASES[name]
    law = process_of(case).transition(case["x0"][0], case["t"], method="ratio")
    assert_matches_case(law, case)
    assert_draws_match(law.sample(30_000, rng=0), case, TOL)


@pytest.mark.parametrize("proposal", [None, LOGISTIC], ids=["brownian", "logistic"])
def test_wright_fisher_with_its_atoms(proposal):
    case = CASES["wf_gamma_1_x0_0.3"]
    law = fpgen.build(models.wright_fisher, proposal)(gamma=1).transition(0.3, 0.5, method="ratio")
    assert_matches_case(law, case)
    assert_draws_match(law.sample(10**6, rng=1), case, TOL)
    assert_draws_match(law.sample(10**5, rng=2, method="proposal"), case, TOL)
    assert law.mean() == pytest.approx(case["mean"][0], abs=TOL)
    assert law.pdf([0, 1]) == pytest.approx(law.pdf([1e-7, 1 - 1e-7]), rel=1e-4)
    assert law.icdf([0, 0.1, 0.99, 1]).tolist() == [0, 0, 1, 1]


def test_it_is_a_law_like_any_other():
    law, x = ou().transition(1, 1, method="ratio"), np.array([[-1.0, 0.2], [0.9, 2.0]])
    assert law.ratio(x) == pytest.approx(OU_LAW.pdf(x) / stats.norm.pdf(x, 1), rel=TOL)
    assert (law.mean(), law.std()) == pytest.approx((OU_LAW.mean(), OU_LAW.std()), abs=TOL)
    assert law.interval(0.9) == pytest.approx(OU_LAW.interval(0.9), abs=TOL)
    assert law.sf(6) == pytest.approx(5.370867e-18, rel=1e-3)
    assert law.isf(1e-12) == pytest.approx(OU_LAW.isf(1e-12), abs=TOL)
    assert law.expect(lambda x: x > 1) == pytest.approx(OU_LAW.sf(1), abs=TOL)
    np.testing.assert_equal(law.cdf([-np.inf, np.nan, np.inf]), [0, np.nan, 1])
    np.testing.assert_equal(law.pdf([-np.inf, np.nan, 1e300]), [0, np.nan, 0])
    assert law.sample(0).shape == (0,) and 0.9 < law.acceptance < 1
    assert "log V" in law.diagnostics.scheme and law.diagnostics.tol == TOL
    copy = pickle.loads(pickle.dumps(law))
    np.testing.assert_array_equal(copy.sample(5, rng=1), law.sample(5, rng=1))


def test_a_tight_tolerance_is_met():
    x = np.linspace(-2, 3, 41)
    assert_pdf_matches(ou().transition(1, 1, tol=1e-7, method="ratio"), x, OU_LAW.pdf(x), 1e-7)


def test_a_wide_lognormal_is_solved_deep_enough_for_its_peak_and_its_variance():
    law = ready("gbm", mu=0, sigma=2.5).transition(1, 1, method="ratio")
    exact = stats.lognorm(2.5, scale=math.exp(-3.125))
    x = np.geomspace(1e-11, 10, 60)
    assert_pdf_matches(law, x, exact.pdf(x))
    assert law.variance() == pytest.approx(exact.var(), rel=1e-3)


def test_a_start_on_a_wall():
    law = cir(2, 1, 1).transition(0, 0.5, method="ratio")
    assert_is(law, stats.gamma(4, scale=-math.expm1(-1) / 4))
    assert wright_fisher(1).transition(1, 0.5, method="ratio").atoms == {0: 0, 1: 1}


def test_jumps_and_brief_pulses_in_time():
    process = solver_of("100*exp(-(500*(t - 1.37))**2)", "1 + Heaviside(t - 1.6)")()
    law = process.transition(0, 2, t0=1, method="ratio")
    assert_is(law, stats.norm(math.sqrt(math.pi) / 5, math.sqrt(0.6 + 4 * 0.4)))


def test_a_kink_in_the_drift():
    """By then the law has settled to exp(2∫drift), which is half of one normal and of another."""
    law = solver_of("-2*x - Abs(x)", "1")().transition(0.3, 15, method="ratio")
    x = np.linspace(-3, 2, 51)
    mass = math.sqrt(math.pi) * (1 + 3**-0.5) / 2
    assert_pdf_matches(law, x, np.exp(-2 * x**2 - x * np.abs(x)) / mass)


def test_each_march_has_order_two():
    problem = ou().transition(1, 1, method="ratio")._solved.law.density.problem
    errors = []
    with np.errstate(all="ignore"):
        route, _ = march.find_route(problem, 64)
        for substeps in (2, 4, 8):
            layer = march.follow(problem, route, 32 * substeps, substeps)
            (x,), bulk = layer.grid.y, layer.heights > -5
            exact = OU_LAW.logpdf(x) - stats.norm.logpdf(x, 1)
            errors.append(np.abs(layer.log_ratio - exact)[bulk].max())
    assert -np.diff(np.log2(errors)) == pytest.approx(2, abs=0.1)


def plane_law(name):
    case = PLANE[name]
    model = Diffusion(case["state"], case["drift"], case["diffusion"], domain=case["domain"])
    law = fpgen.build(model)(**case["params"]).transition(case["x0"], case["t"], method="ratio")
    assert_pdf_matches(law, case["points"], np.exp(case["logpdf"]), 1e-3)
    return law, case


@pytest.mark.parametrize("name", ["ou_rotating", "ou_correlated"])
def test_laws_in_the_plane(name):
    law, case = plane_law(name)
    assert law.mean() == pytest.approx(case["mean"], abs=1e-3)
    assert law.covariance() == pytest.approx(np.array(case["cov"]), abs=1e-3)
    across = np.array([0.6, 0.8])
    exact = stats.norm(across @ case["mean"], math.sqrt(across @ case["cov"] @ across))
    assert_distributed_as(law.sample(200_000, rng=0) @ across, exact)
    assert_distributed_as(law.sample(30_000, rng=0, method="proposal") @ across, exact)


def test_the_inside_of_the_two_locus_law():
    law, case = plane_law("two_locus_wf_h_1")
    assert law.absorbed == pytest.approx(1 - case["interior_mass"], abs=1e-3)
    for refused in (lambda: law.sample(1), law.mean, lambda: law.regions):
        with pytest.raises(fpgen.InputError, match='method="auto"'):
            refused()


def test_stored_modules_work():
    line = fpgen.load(FIXTURES / "format_1_wright_fisher.py")(gamma=1)
    assert_matches_case(line.transition(0.3, 0.5, method="ratio"), CASES["wf_gamma_1_x0_0.3"])
    case = PLANE["two_locus_wf_h_0"]
    law = fpgen.load(FIXTURES / "format_2_two_loci.py")(h=0).transition(
        case["x0"], 0.2, method="ratio"
    )
    assert_pdf_matches(law, case["points"], np.exp(case["logpdf"]), 1e-3)


def test_the_law_comes_from_the_ratio_kernel(tmp_path):
    """With twice the rate in that kernel alone, the law is that of twice the rate."""
    head, tail = ou()._model.kernels.source.split("def ratio_coefficients(")
    tail = tail.replace("beta = parameters[0]", "beta = 2 * parameters[0]", 1)
    (path := tmp_path / "altered.py").write_text(f"{head}def ratio_coefficients({tail}", "utf-8")
    process = fpgen.load(path)(beta=1, sigma=1)
    faster = stats.norm(math.exp(-2), math.sqrt(-math.expm1(-4) / 4))
    assert_is(process.transition(1, 1, method="ratio"), faster)
    assert_is(process.transition(1, 1), OU_LAW)


def test_none_of_the_runtime_is_compiled_or_loaded():
    code = """
import sys
from fpgen.runtime.base import jit
jit._Entry.compile = None
from fpgen.generated import cir, double_well, two_locus_wright_fisher, wright_fisher
for process in double_well.solver(sigma=1), wright_fisher.solver(gamma=1):
    law = process.transition(0.3, 0.05, method="ratio")
    law.sample(100), law.sample(100, method="proposal"), law.cdf(0.3), law.mean(), law.ratio(0.3)
two_locus_wright_fisher.solver(h=1).transition([0.5, 0.5], 0.01, method="ratio").sample(100)
assert "sympy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], env=os.environ, check=True)


def test_a_bound_that_proves_too_low_discards_the_earlier_draws():
    """V is 1, but 50 on a sliver that the first batch does not reach."""
    generator, batches = np.random.default_rng(0), []

    def propose(tries, headroom):
        batches.append(tries)
        x = generator.uniform(0, 0.99 if len(batches) == 1 else 1, min(tries, 9_000))
        return Candidates(x[None], np.log(np.where(x > 0.99, 50, 1)) - headroom)

    (draws,) = draw_by_rejection(propose, 10_000, 1.0, generator)
    assert_frequencies(draws, [0.5, 0.99], [0.5 / 1.49, 0.99 / 1.49])


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        (("-1", "1", HALF_LINE, "reflecting"), "reflecting wall"),
        (("-sign(x)", "1"), "drift jumps"),
        (("0", "1 + Heaviside(x)"), "noise"),
        (("0.3*t**(-0.7)", "1"), "start"),
    ],
)
def test_what_it_does_not_cover_names_the_default(declared, message):
    with pytest.raises(fpgen.AccuracyError, match=f'{message}.*method="auto"'):
        solver_of(*declared)().transition(0.5, 1, method="ratio")


def test_bad_arguments():
    with pytest.raises(fpgen.InputError, match='"auto" or "ratio"'):
        ou().transition(1, 1, method="proposal")
    with pytest.raises(fpgen.InputError, match='distribution.*method="auto"'):
        ou().transition(stats.norm(), 1, method="ratio")


@pytest.mark.parametrize("dimension", [1.7, 1.9])
def test_the_density_beside_an_absorbing_wall_that_repels(dimension):
    """The square of a Bessel process, whose density is finite on the wall."""
    model = fpgen.Diffusion("x", "d", "2*sqrt(x)", domain=(0, None), boundary=("absorbing", None))
    law = fpgen.build(model)(d=dimension).transition(1, 0.2, method="ratio")
    x = np.geomspace(1e-12, 4, 40)
    exact = stats.ncx2.pdf(1 / 0.2, 4 - dimension, x / 0.2) / 0.2
    assert np.abs(law.pdf(x) - exact).max() < 1e-4 * exact.max()
