"""Models in the plane whose laws are known by other means."""

import functools
import math

import numpy as np
from scipy import linalg, special, stats

import fpgen

UNIT_SQUARE = [(0, 1), (0, 1)]
GENETIC_NOISE = [["sqrt(x*(1 - x))", 0], [0, "sqrt(y*(1 - y))"]]


@functools.cache
def _linear_solver():
    noise = [["s", 0], ["rho", "sqrt(1 - rho^2)"]]
    return fpgen.build(fpgen.Diffusion(["x", "y"], ["a*x + b*y", "c*x + d*y"], noise))


def linear(matrix, rho=0.0, s=1.0):
    """The process dX = matrix·X dt + noise, and its normal law as a function of x0 and t."""
    (a, b), (c, d) = matrix
    drift = np.array(matrix, dtype=float)

    def law(x0, t):
        system = np.zeros((5, 5))
        system[:4, :4] = np.kron(drift, np.eye(2)) + np.kron(np.eye(2), drift)
        system[:4, 4] = [s * s, s * rho, s * rho, 1]
        covariance = linalg.expm(system * t)[:4, 4].reshape(2, 2)
        return stats.multivariate_normal(linalg.expm(drift * t) @ x0, covariance)

    return _linear_solver()(a=a, b=b, c=c, d=d, rho=rho, s=s), law


@functools.cache
def square_roots():
    """Two CIR processes. With `pull`, the first reverts to a level that follows the second."""
    drift = ["k*(a + pull*y - x)", "k*(b - y)"]
    noise = [["s*sqrt(x)", 0], [0, "s*sqrt(y)"]]
    return fpgen.build(fpgen.Diffusion(["x", "y"], drift, noise, domain=[(0, None)] * 2))


def cir_law(k, level, s, x0, t):
    scale = s * s * -math.expm1(-k * t) / (4 * k)
    freedom = 4 * k * level / s**2
    if x0 == 0:
        return stats.chi2(freedom, scale=scale)
    return stats.ncx2(freedom, x0 * math.exp(-k * t) / scale, scale=scale)


@functools.cache
def walled_brownian():
    """x is reflected at 0, and y drifts at the rate m and is absorbed at 1."""
    model = fpgen.Diffusion(
        ["x", "y"],
        [0, "m"],
        [[1, 0], [0, 1]],
        domain=[(0, None), (None, 1)],
        boundary=[("reflecting", None), (None, "absorbing")],
    )
    return fpgen.build(model)


def neutral_atoms(x0, t):
    """The chances of loss and of fixation under neutral drift, by Kimura's series."""

    def fixed(p):
        i = np.arange(1, 60)
        terms = (2 * i + 1) * (-1.0) ** i * special.hyp2f1(1 - i, i + 2, 2, p)
        return p + p * (1 - p) * np.sum(terms * np.exp(-i * (i + 1) * t / 2))

    return fixed(1 - x0), fixed(x0)


def joint_cdf(draws, first, second):
    below = [
        (draws[:, k, None] <= levels).astype(float) for k, levels in enumerate((first, second))
    ]
    return below[0].T @ below[1] / len(draws)


def assert_frequencies(seen, true, count, tol):
    """Within five standard errors, beyond the tolerance."""
    true = np.asarray(true)
    np.testing.assert_array_less(np.abs(seen - true), 5 * np.sqrt(true * (1 - true) / count) + tol)


def in_region(draws, walls):
    """Which draws of the unit square lie on exactly these walls."""
    free = (draws > 0) & (draws < 1)
    first, second = (free[:, k] if w is None else draws[:, k] == w for k, w in enumerate(walls))
    return first & second
