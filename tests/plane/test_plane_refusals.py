"""What the plane's solver refuses, and what it says."""

import pytest
from plane_models import linear

import fpgen
from fpgen.generated.two_locus_wright_fisher import solver as two_locus

HALF_PLANE = [(None, None), (0, None)]


@pytest.mark.parametrize(
    ("drift", "noise", "domain", "reason"),
    [
        ([0, 0], [[1, 0], [2, 0]], None, "no density"),
        ([0, 0], [["1 + 2*Heaviside(x)", 0], [0, 1]], None, "may jump where x = 0"),
    ],
)
def test_noise_that_is_not_supported(drift, noise, domain, reason):
    solver = fpgen.build(fpgen.Diffusion(["x", "y"], drift, noise, domain=domain))
    with pytest.raises(fpgen.ModelError, match=reason):
        solver().transition([1, 1], 1)


def test_parameters_that_leave_no_density_or_no_real_noise():
    with pytest.raises(fpgen.ModelError, match="no density"):
        linear([[0, 0], [0, 0]], rho=1)[0].transition([0, 0], 1)
    with pytest.raises(fpgen.ModelError, match="between -1 and 1"):
        linear([[0, 0], [0, 0]], rho=1.1)


def test_a_wall_that_only_the_drift_runs_into():
    solver = fpgen.build(fpgen.Diffusion(["x", "y"], [0, "x"], [[1], [0]], domain=HALF_PLANE))
    with pytest.raises(fpgen.ModelError, match="no noise of its own"):
        solver()


def test_coefficients_that_are_not_finite_for_a_moment():
    drift = ["sqrt(1 - 1.01*exp(-(t - 0.4)^2/0.0001))", 0]
    process = fpgen.build(fpgen.Diffusion(["x", "y"], drift, [[1, 0], [0, 1]]))()
    with pytest.raises(fpgen.AccuracyError, match="not finite at t=0.39"):
        process.transition([0, 0], 1)


def test_a_tolerance_that_cannot_be_met():
    with pytest.raises(fpgen.AccuracyError, match="larger tol"):
        two_locus(h=1).transition([0.4, 0.5], 0.2, tol=1e-14)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.transition(0.4, 1), "2 coordinates"),
        (lambda p: p.transition([[0.4, 0.5]] * 2, 1), "single state"),
        (lambda p: p.transition([0.4, 1.3], 1), "outside the domain"),
        (lambda p: p.transition([0.4, 0.5], 1, t0=1), "t0"),
        (lambda p: p.logpdf([[0.4, 0.5]] * 3, [0.4, 0.5], [1, 2]), "broadcast"),
        (lambda p: p.paths([[0.4, 0.5]] * 3, [0, 1], 2), "one for each"),
        (lambda p: p.bridges([0.4, 0.5], [0.4, 0.5], [0, 1], 1), "one coordinate"),
        (lambda p: p.thin([0.4, 0.5], [0, 1]), "one coordinate"),
        (lambda p: p.transition([0, 1], 1).cdf([0.5, 0.5]), "one coordinate"),
        (lambda p: p.transition([0, 1], 1).ppf(0.5), "one coordinate"),
        (lambda p: p.transition([0, 1], 1).atoms, "regions"),
        (lambda p: p.transition([0, 1], 1).logpdf([0.1, 0.2, 0.3]), "last axis"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(fpgen.InputError, match=message):
        call(two_locus(h=1))
