"""Hidden paths whose likelihood has a finite form, written without fpgen.

The two for counts follow Papaspiliopoulos and Ruggiero's duality: the likelihood of all later data
stays a finite sum of positive terms, so a tiny one keeps its digits.
"""

import numpy as np
from scipy import special, stats


def kalman(decays, sds, values, noise, start):
    """Rauch-Tung-Striebel, for x[k] = decays[k]·x[k − 1] + N(0, sds[k]²) from N(*start).

    Rows of the smoothed means, their variances, each state's covariance with the next, the
    standardised innovations, and each observation's term of the log-likelihood.
    """
    noise, size = np.broadcast_to(noise, len(values)), len(values)
    predicted, filtered = np.empty((2, size, 2))
    (scores, links), terms = np.full((2, size), np.nan), np.zeros(size)
    mean, variance = start[0], start[1] ** 2
    for k in range(size):
        predicted[k] = mean, variance = mean * decays[k], variance * decays[k] ** 2 + sds[k] ** 2
        if not np.isnan(values[k]):
            total = variance + noise[k] ** 2
            scores[k] = (values[k] - mean) / np.sqrt(total)
            terms[k] = -(scores[k] ** 2 + np.log(2 * np.pi * total)) / 2
            mean += variance / total * (values[k] - mean)
            variance *= noise[k] ** 2 / total
        filtered[k] = mean, variance
    smoothed = filtered.copy()
    for k in range(size - 2, -1, -1):
        gain = filtered[k, 1] and filtered[k, 1] * decays[k + 1] / predicted[k + 1, 1]
        smoothed[k] += (smoothed[k + 1] - predicted[k + 1]) * [gain, gain**2]
        links[k] = gain * smoothed[k + 1, 1]
    return *smoothed.T, links, scores, terms


def allele_log_moment(waits, ones, others, a, b, log_start_moment):
    """log E Π x^ones[k] (1 − x)^others[k], with `waits[k]` before each factor.

    The model is dx = (a(1 − x) − bx)/2 dt + √(x(1 − x)) dW. `log_start_moment(i, j)` is that of
    x^i (1 − x)^j at the start. Factors with no wait before them may have any size.
    """
    weights, log_scale, i, j = np.ones((1, 1)), 0.0, 0, 0
    for wait, more_ones, more_others in zip(waits[::-1], ones[::-1], others[::-1], strict=True):
        i, j = i + more_ones, j + more_others
        if wait > 0:
            weights = _coalesced(np.pad(weights, ((i + j, 0), (i, j))), wait, a, b)
            weights, log_scale, i, j = (
                weights / weights.max(),
                log_scale + np.log(weights.max()),
                0,
                0,
            )
    n, k = np.nonzero(weights)
    logs = np.log(weights[n, k]) + log_start_moment(k + i, n - k + j)
    return log_scale + special.logsumexp(logs)


def _coalesced(weights, t, a, b):
    """`weights[n, i]` is the coefficient of x^i (1 − x)^(n − i). Each event takes one factor."""
    k = np.arange(len(weights))
    rates = k * (k - 1 + a + b) / 2
    chances, result, carried = (
        _death_chain(rates, t),
        np.zeros_like(weights),
        np.zeros_like(weights),
    )
    for n in k[::-1]:
        carried[n] = weights[n]
        result[n] = chances[:, n] @ carried
        if not rates[n]:
            carried[:] = 0.0
            continue
        by_one = carried * (k * (k - 1 + a) / 2 / rates[n])
        carried *= (n - k) * (n - k - 1 + b) / 2 / rates[n]
        carried[:, :-1] += by_one[:, 1:]
    return result


def _death_chain(rates, t):
    """The transition matrix, by a series of positive terms and then squaring."""
    squarings = int(np.log2(1 + rates.max() * t)) + 6
    step = t / 2**squarings
    shifted = step * (np.diag(rates.max() - rates) + np.diag(rates[1:], -1))
    matrix = term = np.eye(rates.size) * np.exp(-step * rates.max())
    for order in range(1, 40):
        term = term @ shifted / order
        matrix = matrix + term
    for done in range(1, squarings + 1):
        matrix = matrix @ matrix
        np.fill_diagonal(matrix, np.exp(-rates * step * 2**done))
    return matrix


def cir_log_moment(waits, powers, exposures, kappa, theta, sigma, log_start_moment):
    """log E Π x^powers[k] exp(−exposures[k]·x) under CIR, with `waits[k]` before each factor.

    `log_start_moment(k, rate)` is that of x^k exp(−rate·x) at the start.
    """
    logs, rate, shape = np.zeros(1), 0.0, 2 * kappa * theta / sigma**2
    for wait, power, exposure in zip(waits[::-1], powers[::-1], exposures[::-1], strict=True):
        logs, rate = np.append(np.full(power, -np.inf), logs), rate + exposure
        if wait > 0:
            # The state is gamma, with a Poisson number added to its shape.
            scale = sigma**2 * -np.expm1(-kappa * wait) / (2 * kappa)
            log_tilted = -kappa * wait - np.log(scale) - np.log1p(rate * scale)
            j = np.arange(logs.size)
            k = j[:, None]
            terms = (
                stats.binom.logpmf(j, k, 0.5)
                + k * np.log(2 * scale)
                + special.gammaln(shape + k)
                - special.gammaln(shape + j)
                - (shape + k) * np.log1p(rate * scale)
                + j * log_tilted
            )
            logs = special.logsumexp(logs[:, None] + terms, axis=0)
            rate *= scale * np.exp(log_tilted)
    return special.logsumexp(logs + log_start_moment(np.arange(logs.size), rate))
