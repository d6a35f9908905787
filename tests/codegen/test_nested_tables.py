"""A table in both time and the state."""

import numpy as np
import pytest
import sympy as sp
from kernel_calls import flux_form

import fpgen
from fpgen.codegen.render import render

x, t = sp.symbols("x t")


def local_volatility(pieces):
    """A model with five rows of straight pieces, and each row's knots and values."""
    generator = np.random.default_rng(pieces)
    knots = np.linspace(-2, 2, pieces - 1) + 0.2 * generator.random((5, pieces - 1))
    values = 1 + generator.random(knots.shape)

    def row(k, v):
        slopes = np.diff(v) / np.diff(k)
        lines = ((v[i] + slope * (x - k[i]), x < k[i + 1]) for i, slope in enumerate(slopes))
        return sp.Piecewise((v[0], x < k[0]), *lines, (v[-1], True))

    rows = zip(map(row, knots, values), [t < 1, t < 2, t < 3, t < 4, True], strict=True)
    return fpgen.Diffusion(x, 0, sp.Piecewise(*rows)), knots, values


def test_short_rows_make_no_more_code_than_long_ones():
    """The time to build follows the length of the module."""
    short, long = (render(local_volatility(pieces)[0]) for pieces in (11, 17))
    assert len(short) < len(long)


def test_every_row_keeps_its_values():
    model, knots, values = local_volatility(11)
    solver, points = fpgen.build(model), np.linspace(-3, 3, 101)
    for row in range(5):
        noise = flux_form(solver._kernels, points, t=row + 0.5)[1]
        assert noise == pytest.approx(np.interp(points, knots[row], values[row]), rel=1e-12)
    # With no drift, the process is a martingale.
    assert solver().transition(0.3, 1.5, tol=1e-4).mean() == pytest.approx(0.3, abs=1e-3)
