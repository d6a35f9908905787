"""A row far from what the model predicts keeps its residual, or is named in the error."""

import math

import numpy as np
import pytest
from scipy import special

import fpgen
from fpgen import plot_fits
from fpgen.generated import cir, heston, ornstein_uhlenbeck, wright_fisher
from fpgen.runtime.plane.laws import transition

DRIFTING = fpgen.build(fpgen.Diffusion("x", "m", 1))
# The allele cannot be lost from 0.5 within 1e-4, or not with a chance that a float can hold.
TIMES, FREQUENCIES = [0, 0.1, 0.2, 0.2001, 0.3], [0.3, 0.4, 0.5, 0.0, 0.0]


def fit_at(process, times, data):
    call = {"times": times, "data": data, "x0": None, "t0": None, "tol": 1e-6}
    return fpgen.Fit(process.parameters, {}, 0.0, True, "", process, None, call)


@pytest.mark.parametrize("size", [9, 60])
def test_a_crash_has_a_residual_of_its_size(size):
    fit = DRIFTING.fit([0, 1, 2], [0, -size, 0], {"m": 0.3})
    assert fit.residuals()[1:] == pytest.approx([-size, size], abs=1e-3)
    in_time = fit.plot().axes[1].lines[0]
    assert in_time.get_ydata() == pytest.approx([-size, size], abs=1e-3)


def test_a_crash_onto_a_wall_and_beside_it():
    model = fpgen.Diffusion("x", 0, 1, domain=(0, None), boundary=("absorbing", None))
    on_wall, beside = fit_at(fpgen.build(model)(), [0, 1], [[12, 0], [12, 0.1]]).residuals()[:, 1]
    # By the reflection principle. The atom is split by the first draw of the default seed.
    share = 1 - np.random.default_rng(0).random()
    assert on_wall == pytest.approx(special.ndtri(2 * special.ndtr(-12) * share), abs=1e-4)
    assert beside == pytest.approx(special.ndtri(special.ndtr([-11.9, -12.1]).sum()), abs=1e-4)


def test_a_far_upper_tail_counts_its_atom_to_the_same_relative_accuracy():
    model = fpgen.Diffusion("x", 0, 1, domain=(None, 0), boundary=(None, "absorbing"))
    law, exact = fpgen.build(model)().transition(-12, 1), special.ndtr([-11.9, -12.1]).sum()
    assert law.sf(-0.1) == pytest.approx(exact, rel=1e-4, abs=0)
    assert law.isf(exact) == pytest.approx(-0.1, abs=1e-4)


def test_a_crash_between_walls_that_move():
    model = fpgen.Diffusion("x", 0, 1, domain=("t - 40", None), boundary=("absorbing", None))
    scores = fit_at(fpgen.build(model)(), [0, 1], [0, -9]).residuals()
    assert scores[1] == pytest.approx(-9, abs=1e-4)


def test_a_thinned_plot_keeps_every_outlier():
    scores = np.zeros((1, 20_000, 1))
    scores[0, [7, 9, 11], 0] = -9, -math.inf, math.inf
    figure = plot_fits.fit_diagnostics(np.arange(20_000.0), scores, scores, "", ("x",))
    dots, below, above = figure.axes[1].lines
    assert min(dots.get_ydata()) == -9
    assert (list(below.get_xdata()), list(above.get_xdata())) == ([9], [11])


def test_logpdf_names_the_step_that_it_cannot_solve():
    with pytest.raises(fpgen.AccuracyError, match=r"^The chance.*index \[0, 2\], from 0.5 to 0\."):
        wright_fisher.solver(gamma=1.0).logpdf(0.5, [[np.nan, 0.4, 0, 0.6]], [1, 0.1, 1e-4, 0.1])


def test_loglik_and_fit_name_the_row_after_the_reason():
    with pytest.raises(fpgen.AccuracyError, match=r"^The chance.*from 0.5 to data\[3\]=0.0"):
        wright_fisher.solver.fit(TIMES, FREQUENCIES, {"gamma": 1.0})
    with pytest.raises(fpgen.AccuracyError, match=r"data\[1, 3\]=0.0"):
        wright_fisher.solver(gamma=1.0).loglik(TIMES, [[0.3] * 5, FREQUENCIES])


def test_the_row_is_named_in_the_plane(monkeypatch):
    def unsolvable(model, x0, *others):
        solves.append(x0.tolist())
        raise fpgen.AccuracyError("No law.")

    solves = []
    monkeypatch.setattr(transition, "PlaneTransition", unsolvable)
    process = heston.solver(mu=0.0, kappa=1.5, theta=0.04, xi=0.3, rho=-0.5)
    states = [[0, 0.04], [0, 0.041], [1, 0.05], [1, 0.05]]
    with pytest.raises(fpgen.AccuracyError, match=r"^No law.*data\[2\]=\[1.0, 0.05\]"):
        process.loglik([0, 0.001, 20, 20.001], states)
    assert solves == [[0, 0.041]]  # a solve that failed is not repeated to find the row


def test_a_hidden_path_names_the_observation():
    process, seen = ornstein_uhlenbeck.solver(beta=1.0, sigma=1.0), fpgen.Gaussian([0, 1e4, 0], 0.1)
    with pytest.raises(fpgen.AccuracyError, match="the observation at t=2 lies too far"):
        process.loglik([1, 2, 3], seen, x0=0, t0=0)
    counts = fpgen.Binomial([0, 0, 3, 2], 10)
    with pytest.raises(fpgen.InputError, match=r"up to data\[2\], at t=0.2"):
        wright_fisher.solver.fit([0, 0.1, 0.2, 0.3], counts, {"gamma": 1.0}, x0=0)


def test_a_fit_that_a_loose_tol_spoils_says_which_tol_will_do():
    times, start = np.arange(2000) / 12, {"kappa": 1.0, "theta": 0.04, "sigma": 0.2}
    (rates,) = cir.solver(kappa=0.5, theta=0.06, sigma=0.1).paths(0.05, times, 1, rng=0)
    with pytest.warns(RuntimeWarning, match="at tol=0.1 the log-likelihood"):
        message = cir.solver.fit(times, rates, start, tol=0.1).message
    assert "start" not in message
    advised = float(message.rpartition("tol=")[2].removesuffix("."))
    assert cir.solver.fit(times, rates, start, tol=advised).converged


def test_a_loose_tol_does_not_turn_the_sign_of_a_small_estimate():
    steps = np.resize([1.0, -1.0], 400) - 0.05
    fit = DRIFTING.fit(np.arange(401), np.append(0, steps.cumsum()), {"m": 1.0}, tol=0.06)
    assert fit.params["m"] == pytest.approx(-0.05, abs=0.01)
