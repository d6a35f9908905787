"""Log transition densities in closed form, written without fpgen."""

import numpy as np
from scipy import special, stats


def ou_moments(x0, t, rate, sigma=1.0, mean=0.0):
    variance = sigma**2 * t * special.exprel(-2 * rate * t)
    return mean + (x0 - mean) * np.exp(-rate * t), np.sqrt(variance)


def ou_logpdf(x, x0, t, rate, sigma=1.0, mean=0.0):
    return stats.norm.logpdf(x, *ou_moments(x0, t, rate, sigma, mean))


def log_bessel_i(order, z):
    """log(I(z) exp(-z)), with the power series where that would underflow."""
    with np.errstate(all="ignore"):
        scaled = np.log(special.ive(order, z))
        series = order * np.log(z / 2) - special.gammaln(order + 1) - z
        series = series + np.log(special.hyp0f1(order + 1, z * z / 4))
    return np.where(np.isfinite(scaled) & (scaled > -600), scaled, series)


def square_root_logpdf(x, x0, t, inflow, rate, sigma, absorbed=False):
    """Of dX = (inflow - rate X) dt + sigma sqrt(X) dW, reflected or absorbed at 0."""
    c = 2 / (sigma**2 * t * special.exprel(-rate * t))
    u, v, order = c * x0 * np.exp(-rate * t), c * x, 2 * inflow / sigma**2 - 1
    bessel = log_bessel_i(-order if absorbed else order, 2 * np.sqrt(u * v))
    return np.log(c) - (np.sqrt(u) - np.sqrt(v)) ** 2 + order / 2 * np.log(v / u) + bessel


def square_root_atom(x0, t, inflow, rate, sigma):
    u = 2 * x0 * np.exp(-rate * t) / (sigma**2 * t * special.exprel(-rate * t))
    return special.gammaincc(1 - 2 * inflow / sigma**2, u)


def cir_logpdf(x, x0, t, kappa, theta, sigma):
    return square_root_logpdf(x, x0, t, kappa * theta, kappa, sigma)


def cir_law(x0, t, kappa, theta, sigma):
    scale = sigma**2 * -np.expm1(-kappa * t) / (4 * kappa)
    return stats.ncx2(4 * kappa * theta / sigma**2, x0 * np.exp(-kappa * t) / scale, scale=scale)


def absorbed_brownian_logpdf(x, x0, t, drift):
    return stats.norm.logpdf(x, x0 + drift * t, np.sqrt(t)) + np.log(-np.expm1(-2 * x * x0 / t))


def absorbed_brownian_atom(x0, t, drift):
    direct = stats.norm.cdf(-(x0 + drift * t) / np.sqrt(t))
    return direct + np.exp(-2 * drift * x0 + stats.norm.logcdf((drift * t - x0) / np.sqrt(t)))


def reflected_brownian_logpdf(x, x0, t, drift):
    root = np.sqrt(t)
    direct = stats.norm.logpdf(x, x0 + drift * t, root)
    image = stats.norm.logpdf(x, -x0 - drift * t, root) + 2 * drift * x
    held = 2 * drift * x + stats.norm.logsf((x + x0 + drift * t) / root)
    top = np.maximum(direct, np.maximum(image, held))
    parts = np.exp(direct - top) + np.exp(image - top) - 2 * drift * np.exp(held - top)
    return top + np.log(parts)
