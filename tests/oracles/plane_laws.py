"""Laws in the plane that are known without solving a PDE."""

import itertools
import math

import numpy as np
import sympy as sp
from scipy import integrate, linalg, special, stats


def linear_law(matrix, forcing, covariance, start, t):
    """The normal law of dU = (matrix·U + forcing(t)) dt + noise whose covariance(t) is given."""

    def rates(clock, state):
        mean, spread = state[:2], state[2:].reshape(2, 2)
        growth = matrix @ spread + spread @ matrix.T + covariance(clock)
        return np.append(matrix @ mean + forcing(clock), growth)

    first = np.append(start, np.zeros(4))
    end = integrate.solve_ivp(rates, (0, t), first, "DOP853", rtol=1e-11, atol=1e-20).y[:, -1]
    return stats.multivariate_normal(end[:2], end[2:].reshape(2, 2))


def polynomial_moments(drift, covariance, x0, t, degree):
    """E[xⁱ yʲ] at [i, j], where the generator keeps polynomials of each degree among themselves.

    `drift` and `covariance` are sympy matrices in the symbols x and y.
    """
    states = sp.symbols("x y")
    powers = [(i, j) for i, j in itertools.product(range(degree + 1), repeat=2) if i + j <= degree]
    parts = [(drift[k], np.eye(2, dtype=int)[k]) for k in range(2)]
    for k, m in itertools.product(range(2), repeat=2):
        parts.append((covariance[k, m] / 2, np.bincount([k, m], minlength=2)))
    generator = np.zeros((len(powers),) * 2)
    for factor, orders in parts:
        for shift, value in sp.Poly(sp.expand(factor), *states).terms():
            for row, power in enumerate(powers):
                if value and (falling := math.prod(map(math.perm, power, orders))):
                    column = powers.index(tuple(power - orders + shift))
                    generator[row, column] += falling * float(value)
    moments = np.full((degree + 1,) * 2, np.nan)
    values = linalg.expm(t * generator) @ [x0[0] ** i * x0[1] ** j for i, j in powers]
    moments[tuple(np.transpose(powers))] = values
    return moments


def heston_pdf(points, x0, t, mu, kappa, theta, xi, rho):
    """By Fourier's inversion of the transform of the integrated variance, given its two ends
    (Broadie and Kaya, Operations Research 54, 2006). The absolute error is about 1e-10."""
    order, v0 = 2 * kappa * theta / xi**2 - 1, x0[1]

    def transform(u, v):
        weight = 1j * u * (rho * kappa / xi - 0.5) - u * u * (1 - rho**2) / 2
        rate = np.sqrt(kappa**2 - 2 * xi**2 * weight)
        decay = np.exp(-rate * t)
        # Its imaginary part is smooth where the Bessel function's principal branch jumps.
        log_scale = np.log(2 * rate / xi**2) - rate * t / 2 - np.log(1 - decay)
        z = 2 * math.sqrt(v0 * v) * np.exp(log_scale) + 1e-300
        logs = log_scale + order * (log_scale + math.log(2 * v) - np.log(z)) + np.abs(z.real)
        logs += kappa * (kappa * theta * t + v0 - v) / xi**2
        logs -= (v0 + v) * rate * (1 + decay) / (1 - decay) / xi**2
        shift = mu * t + rho / xi * (v - v0 - kappa * theta * t)
        return np.exp(logs + 1j * u * shift) * special.ive(order, z)

    # The trapezoidal rule repeats the density with this period in x.
    period = 60 * math.sqrt(max(v0, theta, np.max(points[:, 1])) * t)
    densities = []
    for x, v in points:
        count = 256
        while abs(transform(2 * math.pi * count / period, v)) > 1e-13 * abs(transform(0.0, v)):
            count *= 2
        u = 2 * math.pi * (np.arange(count) + 0.5) / period
        densities.append(2 / period * (transform(u, v) * np.exp(-1j * u * (x - x0[0]))).real.sum())
    return np.array(densities)
