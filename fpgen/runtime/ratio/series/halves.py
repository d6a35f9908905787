"""A step that is too long for one series, as two halves joined by the Chapman-Kolmogorov equation:

    p(u₀ → u₁) = ∫ p(u₀ → m) · p(m → u₁) dm.

The integrand is the law of the bridge's midpoint, which is nearly normal. Newton's method finds its
peak and its curvature, and Gauss-Hermite rules of rising size integrate it until two agree.
"""

import functools
import itertools
import math

import numpy as np

from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.ratio.series.model import SeriesModel
from fpgen.runtime.ratio.series.monomials import work_of
from fpgen.runtime.ratio.series.orders import Allowance, in_orders, solved

_RULES = (4, 6, 8, 11, 15)
"""Nodes along each axis."""
_MOST_NODES = 600
"""So four coordinates are not split: a step would take many seconds."""
_PROBE = 2.3
"""In standard deviations: the outer node of the smallest rule."""
_NEWTON_STEPS = 3
"""Towards the likeliest midpoint. The integrand is nearly normal, so few are needed."""
_ROUGH_ORDER, _USUAL_ORDER = 4, 12
"""Of the series that guides Newton's method, and of that by which the work is reckoned."""
_SHARE = 0.2
"""Of the allowed error: for each half's series, and for the difference of two rules."""
_LOOSEST = 0.3
"""A node of little weight may be off by this much. Beyond it an error estimate means nothing."""
_WORK_IN_A_BATCH = 1e9
"""Under a second, after which a search that has no solver behind it may give up."""


def by_halves(
    model: SeriesModel,
    steps: Array,
    which: Indices,
    allowance: Allowance,
    reach: float,
    most_work: float,
) -> Array:
    """As `in_orders`, for the columns `which` of the steps."""
    result, dimension = np.full(which.size, np.nan), model.dimension
    work = 2 * sum(n**dimension for n in _RULES[:2]) * work_of(dimension, _USUAL_ORDER + 2)
    if which.size * work > most_work or _RULES[1] ** dimension > _MOST_NODES:
        return result
    size = math.ceil(_WORK_IN_A_BATCH / work)
    for first in range(0, which.size, size):
        batch = slice(first, first + size)
        with np.errstate(all="ignore"):
            result[batch] = _integrated(model, steps, which[batch], allowance, reach)
        if math.isinf(most_work) and np.isnan(result[batch]).any():
            break
    return result


def _integrated(
    model: SeriesModel, steps: Array, which: Indices, allowance: Allowance, reach: float
) -> Array:
    dimension, result = model.dimension, np.full(which.size, np.nan)
    steps, waiting = steps[:, which], np.arange(which.size)
    centre, root, rough = _midpoint(model, steps, reach)
    covariance = 2 * steps[-1, :, None, None] * model.coefficients(steps[:dimension], steps[-2])[1]
    depths = -np.linalg.slogdet(2 * math.pi * covariance)[1] / 2 - rough
    shares, before = _SHARE * allowance(which, rough, depths), np.full(which.size, np.inf)
    # A few nodes show most of the steps that are beyond hope, at a small part of a rule's cost.
    probes = _PROBE * np.vstack([np.eye(dimension), -np.eye(dimension)])
    allowed = np.repeat(shares[:, None] / _SHARE, len(probes), axis=1)
    before += _of_halves(model, _halves(steps, centre, root, probes), allowed, reach).sum(axis=1)
    for count in (n for n in _RULES if n**dimension <= _MOST_NODES):
        # A node that has no value at one rule would hardly have one at the next.
        if not (waiting := waiting[~np.isnan(before[waiting])]).size:
            break
        nodes, weights = _rule(count, dimension)
        halves = _halves(steps[:, waiting], centre[waiting], root[waiting], nodes)
        # Half of a share goes by weight and half by count, so the light nodes may be far off.
        allowed = shares[waiting, None] * (1 + 1 / (weights * weights.size)) / 2
        allowed = np.minimum(allowed, _LOOSEST)
        logs = _of_halves(model, halves, allowed, reach)
        logs += (nodes**2).sum(axis=1) / 2 + np.log(weights)
        total = np.logaddexp.reduce(logs, axis=1)
        error = 2 * (np.exp(logs - total[:, None]) * allowed).sum(axis=1)
        total += np.linalg.slogdet(math.sqrt(2 * math.pi) * root[waiting])[1]
        done = np.abs(total - before[waiting]) <= shares[waiting]
        done &= error <= (1 / _SHARE - 1) * shares[waiting]
        result[waiting[done]], before[waiting] = total[done], total
        waiting = waiting[~done]
    return result


def _midpoint(model: SeriesModel, steps: Array, reach: float) -> tuple[Array, Array, Array]:
    """For each step: the integrand's peak, the root of its covariance, and Laplace's integral."""
    dimension, (t0, length) = model.dimension, steps[-2:]
    u0, u1 = steps[:dimension], steps[dimension:-2]
    # The cubic that has the flow's speed at both ends.
    turn = model.coefficients(u1, t0 + length)[0] - model.coefficients(u0, t0)[0]
    centre = (u0 + u1).T / 2 + length[:, None] / 8 * turn
    diffusion = model.coefficients(centre.T, t0 + length / 2)[1]
    root = _power(length[:, None, None] / 2 * diffusion, 0.5)
    nodes, _ = _rule(3, dimension)
    ones = np.ones((len(nodes), 1))
    fit = np.linalg.pinv(np.hstack([ones, nodes, *(nodes * column[:, None] for column in nodes.T)]))
    for _ in range(_NEWTON_STEPS):
        halves = _halves(steps, centre, root, nodes)
        exponent, volume = solved(model.plan(_ROUGH_ORDER), halves, reach)[:2]
        parabola = (exponent - np.log(volume)).reshape(2, -1, len(nodes)).sum(axis=0) @ fit.T
        slope, curvature = parabola[:, 1 : 1 + dimension], parabola[:, 1 + dimension :]
        change = _power(-2 * curvature.reshape(root.shape), -0.5)
        shift, root = change @ slope[..., None], root @ change
        centre = centre + (root @ shift)[..., 0]
    peak = parabola[:, 0] + (shift**2).sum(axis=(1, 2)) / 2
    return centre, root, peak + np.linalg.slogdet(root / math.sqrt(2 * math.pi))[1]


def _of_halves(model: SeriesModel, halves: Array, allowed: Array, reach: float) -> Array:
    """The log of the integrand. `allowed` has the error of either half, by step and node."""
    each = np.tile(allowed.ravel(), 2)
    logs = in_orders(model, halves, lambda which, *_: each[which], reach, math.inf)
    return logs.reshape(2, *allowed.shape).sum(axis=0)


def _halves(steps: Array, centre: Array, root: Array, nodes: Array) -> Array:
    """The steps to each node and from it, in the order of half, step and node."""
    middle = (centre[..., None] + root @ nodes.T).swapaxes(0, 1).reshape(nodes.shape[1], -1)
    first, size = np.repeat(steps, len(nodes), axis=1), len(middle)
    first[-1] /= 2
    second = first.copy()
    first[size : 2 * size], second[:size] = middle, middle
    second[-2] += first[-1]
    return np.hstack([first, second])


@functools.cache
def _rule(count: int, dimension: int) -> tuple[Array, Array]:
    """Rows of nodes, and their weights under the standard normal law."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    index = np.array(list(itertools.product(range(count), repeat=dimension)))
    return nodes[index], (weights / weights.sum())[index].prod(axis=1)


def _power(matrices: Array, power: float) -> Array:
    """Of symmetric matrices. NaN for one that is not positive."""
    values, vectors = np.linalg.eigh(np.where(np.isfinite(matrices), matrices, 0.0))
    values = np.where(values > 0, values, np.nan) ** power
    return (vectors * values[:, None]) @ vectors.swapaxes(1, 2)
