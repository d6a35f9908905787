"""Quantiles of densities that are a polynomial on each of some cells."""

import numpy as np
from numpy.polynomial import legendre

from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.line.hidden.elements import NODES, TO_MODES, Elements

_TO_POWERS = np.array(
    [np.pad(legendre.leg2poly(mode), (0, NODES.size))[: NODES.size] for mode in np.eye(NODES.size)]
)
"""From Legendre coefficients to powers. On a resolved density it loses three digits at most."""
_MASS_TO_NODES = legendre.legval(NODES, legendre.legint(TO_MODES.T, lbnd=-1))
_NEWTON_STEPS = 4
"""From between two nodes, which leaves an error near rounding."""


def position_of(values: Array, shares: Array) -> Array:
    """For each row of densities on the nodes, the point of [-1, 1] with that share below it."""
    rows, below = np.arange(len(values)), values @ _MASS_TO_NODES
    wanted = shares * below[:, -1]
    left = (below[:, 1:-1] <= wanted[:, None]).sum(axis=1)
    lo, hi, base = NODES[left], NODES[left + 1], below[rows, left]
    powers = np.ascontiguousarray((values @ TO_MODES @ _TO_POWERS).T)
    integrals = powers / np.arange(1, NODES.size + 1)[:, None]
    wanted = wanted - (-1.0) ** np.arange(NODES.size) @ integrals
    with np.errstate(all="ignore"):
        step = (shares * below[:, -1] - base) / (below[rows, left + 1] - base)
        position = lo + (hi - lo) * np.clip(np.nan_to_num(step), 0, 1)
        for _ in range(_NEWTON_STEPS):
            excess = position * _horner(integrals, position) - wanted
            lo, hi = np.where(excess < 0, position, lo), np.where(excess > 0, position, hi)
            position = position - excess / _horner(powers, position)
            position = np.where((position >= lo) & (position <= hi), position, (lo + hi) / 2)
    return np.asarray(position)


def locate(masses: Array, shares: Array) -> tuple[Indices, Array]:
    """Which of a row's masses holds each share of their sum, and the share of that one below it.

    A mass may be negative by the error of the scheme, and is then never chosen.
    """
    below = np.cumsum(np.maximum(masses, 0.0), axis=-1)
    wanted = np.minimum(shares, np.nextafter(1.0, 0.0)) * below[..., -1]
    cell = (below <= wanted[:, None]).sum(axis=-1).clip(0, masses.shape[-1] - 1)
    where = (np.arange(cell.size), cell) if masses.ndim > 1 else cell
    with np.errstate(all="ignore"):
        return cell, np.clip(1 - (below[where] - wanted) / masses[where], 0.0, 1.0)


def beyond_the_end(mesh: Elements, powers: Array, side: int, shares: Array) -> Array:
    """The v with these shares of a wall's mass below it. A wall that absorbs is at infinity."""
    with np.errstate(divide="ignore"):
        depths = -np.log(1 - shares if side else shares)
        distances = depths / powers[side] if powers[side] > 0 else np.full(shares.size, np.inf)
    return np.asarray(mesh.edges[-side] + (2 * side - 1) * distances)


def _horner(powers: Array, position: Array) -> Array:
    total = powers[-1].copy()
    for coefficient in powers[-2::-1]:
        total *= position
        total += coefficient
    return total
