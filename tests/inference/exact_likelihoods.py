"""Likelihoods and their maxima, written without fpgen."""

import numpy as np
from exact_filters import kalman
from scipy import linalg, special, stats


def ou_step(dt, kappa, sigma):
    """The decay and the standard deviation over a step."""
    return np.exp(-kappa * dt), sigma * np.sqrt(dt * special.exprel(-2 * kappa * dt))


def ou_loglik(times, x, kappa, theta, sigma):
    decay, sd = ou_step(np.diff(times), kappa, sigma)
    return stats.norm.logpdf(x[1:], theta + (x[:-1] - theta) * decay, sd).sum()


def ou_series(times, x0, kappa, theta, sigma, seed):
    rng, x = np.random.default_rng(seed), [x0]
    for decay, sd in zip(*ou_step(np.diff(times), kappa, sigma), strict=True):
        x.append(rng.normal(theta + (x[-1] - theta) * decay, sd))
    return np.array(x)


def ou_estimates(dt, x, kappa=None):
    """Evenly spaced, it is a regression of each state on the one before."""
    decay = np.polyfit(x[:-1] - x.mean(), x[1:], 1)[0] if kappa is None else np.exp(-kappa * dt)
    kappa, rest = -np.log(decay) / dt, x[1:] - decay * x[:-1]
    sigma = rest.std() / ou_step(dt, kappa, 1.0)[1]
    return {"kappa": kappa, "theta": rest.mean() / (1 - decay), "sigma": sigma}


def ou_errors(dt, x):
    """The regression's standard errors of κ and θ, by the delta method."""
    best, n = ou_estimates(dt, x), x.size - 1
    decay, sd = ou_step(dt, best["kappa"], best["sigma"])
    of_decay = sd / np.sqrt(n) / x[:-1].std()
    of_theta = np.hypot(sd / np.sqrt(n), of_decay * (x[:-1].mean() - best["theta"]))
    return {"kappa": of_decay / decay / dt, "theta": of_theta / abs(1 - decay)}


def cir_loglik(times, x, kappa, theta, sigma):
    dt = np.diff(times)
    scale = sigma**2 * -np.expm1(-kappa * dt) / (4 * kappa)
    shift = x[:-1] * np.exp(-kappa * dt) / scale
    return stats.ncx2.logpdf(x[1:], 4 * kappa * theta / sigma**2, shift, scale=scale).sum()


def kalman_smoother(times, values, noise, start, t0, kappa, sigma):
    """Of OU seen through normal noise. `start` is a mean and a standard deviation."""
    return kalman(*ou_step(np.diff(times, prepend=t0), kappa, sigma), values, noise, start)


def kalman_loglik(*arguments):
    return kalman_smoother(*arguments)[4].sum()


def neutral_count_probability(count, size, x0, t):
    """Under neutral Wright-Fisher, whose moments obey m_k' = k(k − 1)(m_{k−1} − m_k)/2."""
    k = np.arange(size + 1)
    rates = k * (k - 1) / 2
    moments = linalg.expm(t * (np.diag(rates[1:], -1) - np.diag(rates))) @ x0**k
    x = np.polynomial.Polynomial([0, 1])
    return special.comb(size, count) * (x**count * (1 - x) ** (size - count)).coef @ moments


def chain_loglik(generations, counts, sizes, s, population):
    """Wright-Fisher from a uniform start, as the limit of birth-death chains on finer grids."""

    def on_grid(cells):
        angle = np.linspace(0, np.pi / 2, cells + 1)
        x, law = np.sin(angle) ** 2, np.sin(2 * angle) * angle[1]
        down, up, inner = np.diff(x)[:-1], np.diff(x)[1:], x[1:-1] * (1 - x[1:-1])
        births = np.pad(inner * (0.5 / population + s * down) / (up * (up + down)), 1)
        deaths = np.pad(inner * (0.5 / population - s * up) / (down * (up + down)), 1)
        step = linalg.expm(
            np.diag(births[:-1], 1) + np.diag(deaths[1:], -1) - np.diag(births + deaths)
        )
        total, gaps = 0.0, np.diff(generations, prepend=generations[0])
        for gap, count, size in zip(gaps, counts, sizes, strict=True):
            for _ in range(gap):
                law = law @ step
            law = law * stats.binom.pmf(count, size, x)
            total, law = total + np.log(law.sum()), law / law.sum()
        return total

    return (4 * on_grid(800) - on_grid(400)) / 3
