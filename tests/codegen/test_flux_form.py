"""The kernels that the default solver calls."""

import mpmath
import numpy as np
import pytest
import sympy as sp
from kernel_calls import exact_flux_form, flux_form, in_mpmath, pointer

import fpgen
from fpgen.codegen.flux_form import slope_formula
from fpgen.runtime.ratio.proposal import ProposalProcess

DISTANCES = [1e-100, 1e-40, 1e-17, 1e-12, 1e-8, 1e-5, 9e-4, 2e-3, 0.02, 0.11, 0.23, 0.27, 0.43]


def kernels_of(drift, noise, **options):
    return fpgen.build(fpgen.Diffusion("x", drift, noise, **options))._kernels


@pytest.mark.parametrize(
    ("drift", "noise", "domain", "parameters"),
    [
        ("g*x*(1 - x)", "sqrt(x - x**2)", (0, 1), {"g": 3}),
        ("-3*x", "sqrt(1 - x**2)", (-1, 1), {}),
        ("r*x*(1 - (x/K)**a)", "x*(1 - x/K)", (0, "K"), {"K": 7.3, "a": 0.7, "r": 2.5}),
        ("k*(m - x)", "x*(1 - x)", (0, 1), {"k": 2.5, "m": 1}),
        ("a - (a + b)*x", "x*(1 - x)", (0, 1), {"a": 0.3, "b": 0}),
        ("-x*log(x)", "sin(pi*x)", (0, 1), {}),
        ("log(1 + x)", "1 - exp(-x/L)", (0, None), {"L": 1e6}),
        ("coth(x) - 1/x", "x - sin(x)", (0, None), {}),
        ("1 - cos(x)", "sqrt(1 + x) - 1", (0, None), {}),
        ("tan(pi*x/2)", "cos(pi*x/2)", (-1, 1), {}),
        ("atanh(x)", "acos(x)", (-1, 1), {}),
        ("erf(x) - erf(2)", "sqrt(x**3 - 8)", (2, None), {}),
        ("x**2 - 9/100", "(3/10 - x)**(3/4)", (None, 0.3), {}),
        ("3*(1 - Abs(x))", "sqrt(1 - x**4)", (-1, 1), {}),
    ],
)
def test_coefficients_keep_their_digits_up_to_the_walls(drift, noise, domain, parameters):
    kernels = kernels_of(drift, noise, domain=domain)
    values = [parameters[name] for name in kernels.parameters]
    lo, hi = map(float, kernels.evaluate("domain", values))
    with mpmath.workdps(700):
        numbers = [mpmath.mpf(value) for value in values]
        functions = [in_mpmath(formula, "x", *kernels.parameters) for formula in (drift, noise)]
        b, sigma = (lambda x, f=f: f(x, *numbers) for f in functions)
        ends = [mpmath.mpf(str(end)) if end == 0.3 else mpmath.mpf(end) for end in (lo, hi)]
        far = [3.0, 50.0] if np.isinf(hi - lo) else []
        for end, inward in zip(ends, (1, -1), strict=True):
            for distance in DISTANCES + far if mpmath.isfinite(end) else []:
                x = end + inward * mpmath.mpf(distance)
                got = flux_form(
                    kernels, float(x), values, 0.0, float(x - ends[0]), float(ends[1] - x)
                )
                want = exact_flux_form(b, sigma, x)
                np.testing.assert_allclose(got[:, 0], want, rtol=2e-11, err_msg=f"{end} {distance}")


def test_extreme_states_do_not_overflow():
    kernels = kernels_of("x^2", "x^alpha", domain=(0, None))
    x = np.array([1e-100, 1e100])
    np.testing.assert_allclose(flux_form(kernels, x, [2])[2], 2 / x**2 - 4 / x, rtol=1e-14)


def test_a_kernel_returns_nan_and_infinity_without_raising():
    drift, noise, _ = flux_form(kernels_of("1/x", "sqrt(x)", domain=(0, None)), [0.0, -1.0])
    assert drift[0] == np.inf
    assert np.isnan(noise[1])


def test_integer_powers_of_negative_numbers():
    drift = flux_form(kernels_of("b^n*x^3 + x^m + 2^n", 1), [-2.0], [2, 3, -2])[0]
    assert drift[0] == -8 / 4 - 8 + 1 / 4


def test_a_kink_in_the_noise_gives_its_one_sided_slopes():
    slope = flux_form(kernels_of(0, "1 + abs(x)"), [-1.0, 3.0])[2]
    np.testing.assert_allclose(slope, [1, -0.5])


def test_the_slope_is_the_textbook_one():
    names = {symbol.name: symbol for symbol in slope_formula().free_symbols}
    assert slope_formula() == 2 * names["drift"] / names["noise"] ** 2 - 2 * names["noise_growth"]


def test_the_conservation_form_and_the_ratio_pde_give_the_same_rate():
    """p = V·P₁ for an arbitrary V, so p_t must be P₁·V_t + V·∂t P₁."""
    x, t = sp.symbols("x t")
    proposal = fpgen.Diffusion(x, x / 2, x, domain=(0, None))
    target = fpgen.Diffusion(x, sp.sin(x) - x**2, x, domain=(0, None))
    process = fpgen.build(target, proposal)()
    reference = sp.exp(-(sp.log(x / 1.3) ** 2) / (2 * t)) / (x * sp.sqrt(2 * sp.pi * t))
    ratio = 2 + sp.cos(3 * x)
    points = np.array([0.4, 0.9, 1.7, 2.6])

    def at(formula, where=points):
        return sp.lambdify((x, t), formula)(where, 0.7)

    def flux(where):
        _, noise, slope = flux_form(process._model.kernels, where)
        density = ratio * reference
        return noise**2 / 2 * (at(density.diff(x), where) - slope * at(density, where))

    coefficients = ProposalProcess(process._model, 1.3, 0.0).coefficients([points], 0.7, 0.0)
    ratio_rate = sum(c * at(ratio.diff(x, k)) for k, c in enumerate(coefficients))
    np.testing.assert_allclose(
        (flux(points + 1e-5) - flux(points - 1e-5)) / 2e-5,
        at(reference) * ratio_rate + at(ratio * reference.diff(t)),
        rtol=1e-7,
    )


def test_switches_mark_kinks_in_the_state_and_in_time():
    x, t, a = sp.symbols("x t a")
    drift = sp.Max(x, a) + sp.Piecewise((1, t < 2), (sp.floor(t / 3), True))
    kernels = kernels_of(drift, 1)

    def crossings(rows, grid):
        return sorted(grid[k + 1] for row in rows for k in np.flatnonzero(np.diff(row > 0)))

    grid = np.arange(0.25, 7, 0.5)
    assert crossings(kernels.state_switches(grid, 0.0, [1.5]), grid) == [1.75]
    assert crossings(kernels.evaluate("time_switches", grid, [1.5]), grid) == [2.25, 3.25, 6.25]
    assert kernels.time_dependent

    smooth = kernels_of("-x", 1)
    assert smooth.state_switches(grid, 0.0, []) == smooth.evaluate("time_switches", grid, []) == ()
    assert not smooth.time_dependent


@pytest.mark.parametrize("n", [1, 2, 3, 8, 200])
@pytest.mark.parametrize("diagonal_size", [0.0, 1.0, 10.0])
def test_the_tridiagonal_solve_agrees_with_a_dense_one(n, diagonal_size):
    lower, diagonal, upper, rhs = np.random.default_rng(n).standard_normal((4, n))
    diagonal[::2] *= diagonal_size if n > 1 else 1
    diagonal[-1] = 1.5
    matrix = np.diag(diagonal) + np.diag(lower[1:], -1) + np.diag(upper[:-1], 1)
    want = np.linalg.solve(matrix, rhs)
    lower[0] = upper[-1] = np.nan  # outside the matrix
    kernels_of("-x", 1).tridiagonal.ctypes(n, *map(pointer, (lower, diagonal, upper, rhs)))
    np.testing.assert_allclose(rhs, want, atol=1e-14 * np.linalg.cond(matrix) * abs(want).max())
