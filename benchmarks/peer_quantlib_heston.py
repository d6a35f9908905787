"""The density of Heston's model, against QuantLib's forward operator for it."""

import functools
import math
from collections.abc import Iterator

import numpy as np
import QuantLib as ql
from heston import DENSITY, PARAMETERS, POINTS, REFERENCE, START, TIME, law
from scipy import interpolate, stats
from timing import Case

GRIDS = ((201, 101), 100), ((401, 201), 200)
_LEAST_VARIANCE = 1e-3
"""It gave the least error of the edges and forms tried. Much nearer to 0, the march is unstable."""
_FIRST_STEP = 0.01 * TIME
"""The march starts from a normal law of this age, as QuantLib's own calibration does."""


def by_quantlib(nodes: tuple[int, int], steps: int) -> np.ndarray:
    mu, kappa, theta, xi, rho = (PARAMETERS[k] for k in ("mu", "kappa", "theta", "xi", "rho"))
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), r, ql.Actual365Fixed()))
        for r in (mu, 0.0)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(math.exp(START[0])))
    process = ql.HestonProcess(rate, dividend, spot, START[1], kappa, theta, xi, rho)
    mean, widths = np.array(REFERENCE["mean"]), np.sqrt(np.diag(REFERENCE["cov"]))
    lower, upper = (mean[0] - 8 * widths[0], _LEAST_VARIANCE), mean + np.array([4, 10]) * widths
    axes = [
        ql.Concentrating1dMesher(lower[k], upper[k], nodes[k], (START[k], 0.1), True)
        for k in range(2)
    ]
    # The plain form of the operator suits a variance that meets Feller's condition.
    operator = ql.FdmHestonFwdOp(ql.FdmMesherComposite(*axes), process, ql.FdmSquareRootFwdOp.Plain)
    x, v = (np.array(axis.locations()) for axis in axes)
    drift = np.array([mu - START[1] / 2, kappa * (theta - START[1])])
    covariance = START[1] * np.array([[1, rho * xi], [rho * xi, xi * xi]])
    young = stats.multivariate_normal(START + drift * _FIRST_STEP, covariance * _FIRST_STEP)
    density = ql.Array(young.pdf(np.stack(np.meshgrid(x, v), axis=-1)).ravel().tolist())
    settings, length = ql.FdmSchemeDesc.Hundsdorfer(), (TIME - _FIRST_STEP) / steps
    scheme = ql.HundsdorferScheme(settings.theta, settings.mu, operator)
    scheme.setStep(length)
    for step in range(steps):
        scheme.step(density, _FIRST_STEP + (step + 1) * length)
    table = np.fromiter(density, float, x.size * v.size).reshape(v.size, x.size)
    return interpolate.RectBivariateSpline(x, v, table.T).ev(*POINTS.T)


def error(density: np.ndarray) -> str:
    return f"{np.abs(density - DENSITY).max() / DENSITY.max():.1e} of the highest value"


def cases() -> Iterator[Case]:
    for nodes, steps in GRIDS:
        yield Case(
            "Heston, t=1: the density",
            lambda: law().pdf(POINTS),
            f"QuantLib's FdmHestonFwdOp, {nodes[0]} × {nodes[1]} nodes × {steps} steps",
            functools.partial(by_quantlib, nodes, steps),
            target=0.1,
            error=error,
            yardstick_error=error,
            repeats=5,
        )
