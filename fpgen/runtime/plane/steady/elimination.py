"""The node masses that the operator leaves unchanged, A m = 0, however weakly its wells are linked.

One node in each well is pinned, and the others are eliminated by a sparse factorisation. That
leaves a small Markov chain on the pins (Meyer's stochastic complement, SIAM Review 31, 1989). Its
rates may be as small as 1e-50, so it is solved with no subtraction (Grassmann, Taksar and Heyman,
Operations Research 33, 1985). What leaves the window from a well is given back to its pin.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fpgen.runtime.base.arrays import Array, Indices


def balanced(matrix: sparse.csc_array, nodes: Indices, pins: Indices) -> Array:
    """Masses on `nodes` alone, among which are the `pins`. They add up to one."""
    free = np.setdiff1d(nodes, pins)
    from_free, from_pins = matrix[:, free], matrix[:, pins].toarray()
    factors = splu(
        sparse.csc_array(from_free[free]),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    wells = factors.solve(-from_pins[free])
    # Ripple can leave a rate that is not resolved yet with the wrong sign.
    weights = _equilibrium(np.abs(from_pins[pins] + from_free[pins] @ wells))
    masses = np.zeros(matrix.shape[0])
    masses[free], masses[pins] = wells @ weights, weights
    return np.asarray(masses / masses.sum())


def _equilibrium(rates: Array) -> Array:
    """Of a chain with these rates from each column to each row. The diagonal is not used."""
    rates, weights = rates + 1e-290, np.ones(len(rates))
    for k in range(len(rates) - 1, 0, -1):
        rates[k, :k] /= rates[:k, k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    for k in range(1, len(rates)):
        weights[k] = rates[k, :k] @ weights[:k]
    return weights
