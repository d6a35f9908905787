"""Linear SDEs in up to four dimensions, seen in bent coordinates. Their laws are known exactly."""

import functools

import numpy as np
import sympy as sp
from scipy import integrate, linalg, stats

import fpgen

JACOBIAN = np.array([[-1, 2, 0, 0.5], [-2, -0.5, 1, 0], [0.5, 0, -1, 1], [0, 1, -1, -2]])
NOISE = np.array([[3, 1, 0, 0], [-2, 2, 1, 0], [1, 0, 3, 1], [0, 1, -1, 3]]) / 8


class BentSpace:
    """dz = a·J·z dτ + s·S dW(τ), seen as x = (exp z₀, sinh z₁, z₂ + z₀²/4, logistic z₃).

    The clock τ runs at the rate 1, or at 1 + sin(w·t)/2 if the model is `seasonal`.
    """

    def __init__(self, size, seasonal=False):
        self.jacobian, self.noise, self.seasonal = JACOBIAN[:size, :size], NOISE[:size], seasonal
        z, x = (sp.symbols(f"{name}:{size}", real=True) for name in "zx")
        a, s, w, t = sp.symbols("a s w t")
        bends = [sp.exp(z[0]), sp.sinh(z[1 % size]), z[2 % size] + z[0] ** 2 / 4]
        bends = sp.Matrix([*bends, 1 / (1 + sp.exp(-z[3 % size]))][:size])
        back = [sp.log(x[0]), sp.asinh(x[1 % size]), x[2 % size] - sp.log(x[0]) ** 2 / 4]
        back = [*back, sp.log(x[3 % size] / (1 - x[3 % size]))][:size]
        rate = 1 + sp.sin(w * t) / 2 if seasonal else 1
        root, slope = sp.Matrix(self.noise), bends.jacobian(z)
        ito = sp.Matrix([(sp.hessian(f, z) * root * root.T).trace() / 2 for f in bends])
        drift = rate * (a * slope * sp.Matrix(self.jacobian) * sp.Matrix(z) + s**2 * ito)
        spread = sp.sqrt(rate) * s * slope * root
        drift, spread = (m.subs(dict(zip(z, back, strict=True))) for m in (drift, spread))
        domain = [(0, None), (None, None), (None, None), (0, 1)][:size]
        self.model = fpgen.Diffusion(list(x), list(drift), spread.tolist(), domain=domain)
        self._bend, self._back = sp.lambdify(z, list(bends)), sp.lambdify(x, back)
        self._volume = sp.lambdify(z, sp.prod(slope.diagonal()))

    @functools.cached_property
    def solver(self):
        return fpgen.build(self.model)

    def bent(self, z):
        return np.stack(self._bend(*np.moveaxis(z, -1, 0)), axis=-1)

    def straight(self, x):
        return np.stack(self._back(*np.moveaxis(x, -1, 0)), axis=-1)

    def log_volume(self, z):
        """Of x, for each unit of z."""
        return np.log(self._volume(*np.moveaxis(z, -1, 0)))

    def law(self, z0, t, t0=0.0, a=1.0, s=1.0, w=None):
        """Of z."""

        def spread(age):
            root = s * linalg.expm(a * self.jacobian * age) @ self.noise
            return root @ root.T

        span = t - t0 + ((np.cos(w * t0) - np.cos(w * t)) / (2 * w) if self.seasonal else 0)
        covariance = integrate.quad_vec(spread, 0, span, epsrel=1e-12)[0]
        mean = linalg.expm(a * self.jacobian * span) @ z0
        return stats.multivariate_normal(mean, covariance, seed=0)
