"""Linear SDEs seen in bent coordinates, whose laws are known exactly."""

import functools

import numpy as np
import sympy as sp
from scipy import integrate, linalg, stats

import fpgen


class BentLinear:
    """dz = J·z dt + S dW, seen as x = (exp z₀, sinh z₁, z₂ + z₀²/4, logistic z₃)."""

    def __init__(self, jacobian, noise):
        self.jacobian, self.noise = np.array(jacobian, float), np.array(noise, float)
        self.dimension = size = len(self.jacobian)
        z, x = (sp.symbols(f"{name}:{size}", real=True) for name in "zx")
        bends = [sp.exp(z[0]), sp.sinh(z[1 % size]), z[2 % size] + z[0] ** 2 / 4]
        bends = sp.Matrix([*bends, 1 / (1 + sp.exp(-z[3 % size]))][:size])
        back = [sp.log(x[0]), sp.asinh(x[1 % size]), x[2 % size] - sp.log(x[0]) ** 2 / 4]
        back = [*back, sp.log(x[3 % size] / (1 - x[3 % size]))][:size]
        root, slope = sp.Matrix(noise), bends.jacobian(z)
        ito = sp.Matrix([(sp.hessian(f, z) * root * root.T).trace() / 2 for f in bends])
        drift = slope * sp.Matrix(jacobian) * sp.Matrix(z) + ito
        drift, spread = (m.subs(dict(zip(z, back, strict=True))) for m in (drift, slope * root))
        domain = [(0, None), (None, None), (None, None), (0, 1)][:size]
        self.model = fpgen.Diffusion(list(x), list(drift), spread.tolist(), domain=domain)
        self._bend, self._back = sp.lambdify(z, list(bends)), sp.lambdify(x, back)
        self._volume = sp.lambdify(z, sp.prod(slope.diagonal()))

    @functools.cached_property
    def process(self):
        return fpgen.build(self.model)()

    def bent(self, z):
        return np.stack(self._bend(*np.moveaxis(z, -1, 0)), axis=-1)

    def straight(self, x):
        return np.stack(self._back(*np.moveaxis(x, -1, 0)), axis=-1)

    def law(self, z0, t):
        def spread(s):
            root = linalg.expm(self.jacobian * s) @ self.noise
            return root @ root.T

        covariance = integrate.quad_vec(spread, 0, t, epsabs=1e-14)[0]
        return stats.multivariate_normal(linalg.expm(self.jacobian * t) @ z0, covariance, seed=0)

    def logpdf(self, z0, z1, t):
        return self.law(z0, t).logpdf(z1) - np.log(self._volume(*z1.T))
