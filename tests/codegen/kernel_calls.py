"""Calling generated kernels as C does, and evaluating formulas without any generated code."""

import ctypes

import mpmath
import numpy as np
import sympy as sp


def pointer(array):
    return array.ctypes.data_as(ctypes.POINTER(ctypes.c_double))


def flux_form(kernels, x, values=(), t=0.0, below=None, above=None):
    """Rows of the drift, the noise and the slope."""
    x, values = np.array(x, dtype=float, ndmin=1), np.array(values, dtype=float)
    lo, hi = map(float, kernels.evaluate("domain", values))
    below = x - lo if below is None else np.array(below, dtype=float, ndmin=1)
    above = hi - x if above is None else np.array(above, dtype=float, ndmin=1)
    rows = np.empty((3, x.size))
    places = map(pointer, (x, below, above))
    kernels.flux_form.ctypes(x.size, *places, t, pointer(values), *map(pointer, rows))
    return rows


def in_mpmath(formula, *names):
    """A function of the named symbols."""
    formula = sp.sympify(formula)
    plain = formula.xreplace({s: sp.Symbol(s.name) for s in formula.free_symbols})
    return sp.lambdify([sp.Symbol(name) for name in names], plain, "mpmath")


def exact_flux_form(drift, noise, x):
    """For functions of an mpmath number, at a working precision of several hundred digits."""
    step = mpmath.mpf(10) ** -180
    growth = (noise(x + step) - noise(x - step)) / (2 * step) / noise(x)
    return [float(v) for v in (drift(x), noise(x), 2 * drift(x) / noise(x) ** 2 - 2 * growth)]
