"""Ratios of exponentials whose weights underflow or overflow together."""

import mpmath
import numpy as np
import pytest
import sympy as sp
from kernel_calls import exact_flux_form, flux_form, in_mpmath
from scipy import special, stats

import fpgen
from fpgen.codegen.weights import with_relative_weights
from fpgen.symbolic.calculus import switches

UP, DOWN, MIDDLE = (f"exp(-1000*(x - {centre})**2)" for centre in (1, -1, 0))
SWITCH = f"({UP} - {DOWN})/({UP} + {DOWN})"
POINTS = [-1e20, -900.0, -3.0, -0.4999, -1e-4, 3e-4, 0.5002, 2.0, 900.0, 1e20]


def test_a_softmax_drift_has_the_law_of_its_tanh():
    process = fpgen.build(fpgen.Diffusion("x", f"{SWITCH} - x", 1))()
    assert process.transition(0.2, 1).cdf(0) == pytest.approx(0.367269, abs=1.5e-6)
    # A short step far from the switch is that of an Ornstein-Uhlenbeck process about 1.
    known = stats.norm(1 + 2 * np.exp(-0.01), np.sqrt(-np.expm1(-0.02) / 2))
    assert process.logpdf(3, 2.9, 0.01) == pytest.approx(known.logpdf(2.9), abs=1e-6)


@pytest.mark.parametrize(
    "ratio",
    [
        SWITCH,
        f"({UP} + 3*{DOWN})/({UP} + 2*{MIDDLE} + {DOWN})",
        f"sqrt(({UP} + 2*{DOWN})/({UP} + {DOWN}))",
        "exp(x)/(1 + exp(x))",
        "1/(1 + exp(-x))",
        "exp(x/2 - 1)/(1 + exp(x))",
        "exp(3*x)/((1 + exp(x))*(1 + exp(2*x)))",
        "10**x/(1 + 10**x)",
        "exp(x**2 + 1)/(exp(x**2 + 1) - 1)",
    ],
)
def test_every_function_of_a_module_keeps_the_ratio(ratio):
    noise = f"2 + {ratio}"
    kernels = fpgen.build(fpgen.Diffusion("x", ratio, noise))._kernels
    with mpmath.workdps(400):
        formulas = in_mpmath(ratio, "x"), in_mpmath(noise, "x")
        known = np.transpose([exact_flux_form(*formulas, mpmath.mpf(x)) for x in POINTS])
    assert flux_form(kernels, POINTS) == pytest.approx(known, rel=1e-9, abs=1e-12)
    arguments = np.array(POINTS), 0.0, np.empty(0)
    drift, variance = kernels.evaluate("drift_and_covariance", *arguments)
    assert drift == pytest.approx(known[0], abs=1e-12)
    assert variance == pytest.approx(known[1] ** 2, rel=1e-10)
    advection, diffusivity = kernels.evaluate("ratio_series", *arguments)
    assert advection == pytest.approx(-known[2] * known[1] ** 2 / 2, rel=1e-9, abs=1e-11)
    assert diffusivity == pytest.approx(known[1] ** 2 / 2, rel=1e-10)


def test_a_steep_logistic_drift_in_the_plane():
    drift = "-x", "exp(900*a)*exp(x)/(1 + exp(900*a)*exp(x)) - y"
    process = fpgen.build(fpgen.Diffusion(["x", "y"], drift, [[1, 0], [0, 1]]))(a=1.0)
    mean = process.transition([0, 0], 1, tol=1e-3).mean()
    assert mean == pytest.approx([0, special.expit(900) * -np.expm1(-1)], abs=1e-3)


def test_no_kink_is_added_and_other_formulas_stay():
    assert switches(with_relative_weights(sp.sympify(SWITCH))) == []
    for kept in ("(1 - exp(-2*s*x))/(1 - exp(-2*s))", "x/(1 - exp(-x))", "exp(-t)/(1 + exp(x))"):
        assert with_relative_weights(sp.sympify(kept)) == sp.sympify(kept)
