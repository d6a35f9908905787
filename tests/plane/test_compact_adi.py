"""The paper's compact ADI scheme, and the line kernels that it shares with the default solver."""

import numpy as np
import pytest
import sympy as sp
from plane_models import linear
from scipy import stats

import fpgen
from fpgen.generated.two_locus_wright_fisher import solver as two_locus
from fpgen.runtime.ratio.compact_adi import compact_adi
from fpgen.runtime.ratio.fixed_grid import march_from_one

x, y, t = sp.symbols("x y t")
EXACT = 1 + sp.sin(3 * t) ** 2 * sp.sin(sp.pi * x) * sp.sin(sp.pi * y) * sp.exp(x * y) / 3


def manufactured_error(points, steps, diffusions=(0.5, 0.5), bend=0.0):
    """The reaction is whatever makes EXACT a solution. Each advection depends on x, y and t."""
    advections = sp.sin(2 * x + y) + t, x * y - sp.cos(t + x)
    moved = sum(
        b * EXACT.diff(z) + a * EXACT.diff(z, 2)
        for z, b, a in zip((x, y), advections, diffusions, strict=True)
    )
    formulas = sp.lambdify((x, y, t), [(EXACT.diff(t) - moved) / EXACT, *advections, *diffusions])
    even = np.linspace(0, 1, points)
    axis = even + bend * np.sin(np.pi * even)

    def coefficients(time):
        return np.array(np.broadcast_arrays(*formulas(axis[1:-1, None], axis[1:-1], time)))

    advance = compact_adi(two_locus._kernels, [axis, axis], coefficients)
    ratio = march_from_one(advance, (points, points), np.array([0, 0.4]), [steps])
    return ratio[-1] - sp.lambdify((x, y), EXACT.subs(t, 0.4))(axis[:, None], axis)


def order(sizes, errors):
    return -np.polyfit(np.log(sizes), np.log([np.abs(error).max() for error in errors]), 1)[0]


@pytest.mark.parametrize(
    "options", [{}, {"diffusions": (0.5 + x * y, 1 - y / 2), "bend": 0.1}], ids=["even", "uneven"]
)
def test_fourth_order_in_space(options):
    cells, errors = [32, 48, 72], []
    for n in cells:
        coarse, fine = (manufactured_error(n + 1, steps, **options) for steps in (100, 200))
        errors.append((4 * fine - coarse) / 3)  # without the error in time
    assert 3.8 < order(cells, errors) < 4.5


def test_second_order_in_time():
    steps = [10, 20, 40]
    assert order(steps, [manufactured_error(65, n) for n in steps]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("steps", [200, 1500])
def test_ratio_of_a_rotating_process_on_a_wide_grid(steps):
    process, exact = linear([[-1, 1], [-1, -1]])
    axes = np.linspace(-4, 5, 91), np.linspace(-4, 4, 81)
    ratio = process.ratio_on_grid([1, 0], [0, 0.5, 1], axes, steps=steps)
    assert ratio.shape == (3, 91, 81) and (ratio[0] == 1).all()
    assert (ratio[:, [0, -1]] == 1).all() and (ratio[:, :, [0, -1]] == 1).all()
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    density = ratio[-1] * stats.multivariate_normal([1, 0]).pdf(points)
    np.testing.assert_allclose(density, exact([1, 0], 1).pdf(points), atol=2e-3)


def test_grids_that_do_not_suit_the_scheme():
    process, inside = two_locus(h=1), np.linspace(-1, 1, 11)
    with pytest.raises(fpgen.InputError, match="pair of axes"):
        process.ratio_on_grid([0.4, 0.5], [0, 1], inside)
    with pytest.raises(fpgen.InputError, match="smoothly"):
        process.ratio_on_grid([0.4, 0.5], [0, 1], [inside, np.delete(inside, 4)])
    with pytest.warns(RuntimeWarning, match="image of no state"):
        process.ratio_on_grid([0.4, 0.5], [0, 0.1], [inside, 3 * inside], steps=5)
    with pytest.raises(fpgen.InputError, match="mixed derivative"):
        linear([[0, 0], [0, 0]], rho=0.5)[0].ratio_on_grid([0, 0], [0, 1], [inside, inside])


def test_line_kernels_against_dense_algebra():
    blocks, degree, lines = sizes = 3, 4, 7
    generator, kernels = np.random.default_rng(0), two_locus._kernels
    parts = 0.05 * generator.normal(size=(blocks, degree + 1, degree + 1, lines))
    own = np.arange(degree + 1)
    parts[:, own, own] += 1
    values = generator.normal(size=(blocks * degree + 1, lines))
    dense = np.zeros((len(values), len(values), lines))
    for k in range(blocks):
        nodes = slice(k * degree, (k + 1) * degree + 1)
        dense[nodes, nodes] += parts[k]
    expected = np.linalg.solve(np.moveaxis(dense, 2, 0), values.T[..., None])[..., 0].T

    # The kernel takes each column's sum in place of the diagonal, and one spare row.
    parts[:, own, own] = parts.sum(axis=1)
    matrix = np.append(parts, np.empty(lines))
    kernels["factor_lines"](*sizes, matrix)
    kernels["solve_lines"](*sizes, matrix, values)
    np.testing.assert_allclose(values, expected, atol=1e-12)
