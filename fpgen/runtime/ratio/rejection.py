"""The paper's Algorithm 1: draw from the proposal, and accept with the chance V / bound.

The bound may differ from cell to cell. Each cell is then chosen in proportion to its bound times
its mass under the proposal. The paper's single bound is the case of one cell.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.base.arrays import Array

_BATCH = 2**17
"""Proposals at a time: enough to hide numpy's overhead, in a few megabytes."""
_RAISED_BY = 0.5
"""How many e-folds a bound that proved too low is set above what was seen."""


class Candidates(NamedTuple):
    points: Array
    """With the coordinate on the first axis."""
    log_shares: Array
    """log(V / bound), at each."""


def draw_by_rejection(
    propose: Callable[[int, float], Candidates],
    count: int,
    acceptance: float,
    generator: np.random.Generator,
) -> Array:
    """`propose(n, headroom)` makes n tries, under bounds that are raised by `headroom` e-folds."""
    kept: list[Array] = []
    headroom, waiting = 0.0, count
    while waiting > 0 or not kept:
        tries = min(1.1 * waiting * math.exp(headroom) / acceptance + 16, _BATCH)
        points, log_shares = propose(math.ceil(tries), headroom)
        if (excess := float(log_shares.max(initial=-np.inf))) > 0:
            # Earlier draws were too rare wherever V passes the bound, so none of them may stay.
            kept, headroom, waiting = [], headroom + excess + _RAISED_BY, count
            continue
        kept.append(points[:, accepts(log_shares, generator)])
        waiting -= kept[-1].shape[1]
    return np.concatenate(kept, axis=1)[:, :count]


def accepts(log_chances: Array, generator: np.random.Generator) -> NDArray[np.bool_]:
    return generator.random(log_chances.size) < np.exp(log_chances)
