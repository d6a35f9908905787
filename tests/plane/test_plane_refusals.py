"""What the plane's solver refuses, and what it says."""

import pytest
from plane_models import GENETIC_NOISE, UNIT_SQUARE, linear

import fpgen
from fpgen.generated.two_locus_wright_fisher import solver as two_locus

HALF_PLANE = [(None, None), (0, None)]


@pytest.mark.parametrize(
    ("drift", "noise", "domain", "reason"),
    [
        ([0, "x"], [[1, 0], [0, 0]], None, "y has no noise of its own"),
        ([0, 0], [[1, 0], [2, 0]], None, "no density"),
        ([0, 0], [["1 + 2*Heaviside(x)", 0], [0, 1]], None, "may jump where x = 0"),
        ([0, "1 - y"], [["sqrt(y)", 0], [0, "sqrt(y)"]], HALF_PLANE, "depends on y"),
        ([0, 0], [[1, 0], ["0.6*sqrt(y)", "0.8*sqrt(y)"]], HALF_PLANE, "correlation"),
    ],
)
def test_noise_that_is_not_supported(drift, noise, domain, reason):
    solver = fpgen.build(fpgen.Diffusion(["x", "y"], drift, noise, domain=domain))
    with pytest.raises(fpgen.ModelError, match=reason):
        solver().transition([1, 1], 1)


def test_correlation_needs_parameters_that_keep_off_the_wall():
    noise = [[1, 0], ["0.6*sqrt(y)", "0.8*sqrt(y)"]]
    solver = fpgen.build(fpgen.Diffusion(["x", "y"], ["-x", "a - y"], noise, domain=HALF_PLANE))
    assert solver(a=2).transition([0, 2], 0.1).mean() == pytest.approx([0, 2], abs=1e-4)
    with pytest.raises(fpgen.ModelError, match="independent noises"):
        solver(a=0.1)
    with pytest.raises(fpgen.ModelError, match="strictly between"):
        linear([[0, 0], [0, 0]], rho=1)


def test_a_wall_must_keep_its_class_along_its_length():
    model = fpgen.Diffusion(["x", "y"], ["(y - 0.5)*(1 - x)", 0], GENETIC_NOISE, domain=UNIT_SQUARE)
    with pytest.raises(fpgen.ModelError, match="absorbs at some times or places"):
        fpgen.build(model)()


def test_a_wall_that_absorbs_only_in_a_corner():
    model = fpgen.Diffusion(["x", "y"], ["y - x", "x - y"], GENETIC_NOISE, domain=UNIT_SQUARE)
    with pytest.raises(fpgen.ModelError, match="corners included"):
        fpgen.build(model)()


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
