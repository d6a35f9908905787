"""The density of ending at one wall, from the flows that a march noted at its steps.

Between steps, the log of the flow is the polynomial in the log of the age through the eight nearest
steps. It is stored as the log density of u = log(t − t0), so that the integrals and the sampler of
any other law serve it too. Below the depth that was solved it goes on in its asymptotic form:

    early, c − b/t − (3/2)·log t;    late, c − λt − α·log t.

Those tails complete the integrals, and suggest how deep to solve. They are no log density to trust.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.line.basis import DEGREE, NODES, POINT_WEIGHTS, POINTS
from fpgen.runtime.line.interpolant import (
    cells_of,
    log_density,
    mass_below,
    points_with_mass,
)
from fpgen.runtime.line.mapping import mapping_at
from fpgen.runtime.line.march.run import MarchFailed
from fpgen.runtime.line.panels import interpolant_of, nodes_of
from fpgen.runtime.line.rejection import LineEnvelope, build_envelope, draw
from fpgen.runtime.line.tails import Tail

_STENCIL = 8
"""Steps in each interpolating polynomial. Its order is then above that of the march."""
_LONGEST_PANEL = 0.7
"""In the log of the age. After a jump, a panel is then well clear of the root that follows it."""
_TAIL_PANEL = 1.5
"""In u. Degree 10 holds e^u over this length to rounding."""
_EARLY_PANELS = 8
"""Of the tail before the first step that is kept. The flow falls like exp(−1/t) over them."""
_LAST_FALL = 1e6
"""In e-folds. A late exponential tail has its form this far, and is only finite beyond."""
_POWER_FALL = 700.0
"""In e-folds. A late tail that is a power is followed until floats would underflow."""
_LEAST_BEND = 1e-3
"""A late tail that bends by a smaller share of its slope is a power: the rest is noise."""
_LOG_TIME = mapping_at(0.0, math.inf, 1.0)


class Flows(NamedTuple):
    """One wall's column of a march's trace."""

    begins: Array
    """Of each step's span, counted from t0."""
    ages: Array
    logs: Array

    @property
    def elapsed(self) -> Array:
        return self.begins + self.ages


class PassageCurve:
    """Times are counted from t0."""

    def __init__(self, flows: Flows, usable: Mask, duration: float, decay: float | None) -> None:
        """`decay` is the rate of the late tail, if the law had settled into its slowest mode."""
        edges, logs = _between_steps(flows, usable)
        self.solved = edges, logs
        """The part that comes from the march: edges in u, and the log density on their nodes."""
        self.first = math.exp(edges[0])
        """The earliest time that comes from the march."""
        self.peak = float(flows.logs.max())
        early, late = _early(edges, logs), _late(edges, logs, math.log(duration), decay)
        self._interpolant = interpolant_of(
            np.concatenate([early[0][:-1], edges, late[0][1:]]),
            np.vstack([early[1], logs, late[1]]),
        )
        self.last = float(late[0][-1])
        self._cells, self._duration = cells_of(self._interpolant), duration
        if not self._cells.cumulative[-1] > 0:
            raise MarchFailed("the flow into a wall has lost its digits", hopeless=False)
        self.log_mass = self._cells.log_scale + math.log(self._cells.cumulative[-1])
        # A march that has gone wrong must still be comparable with the next.
        self.mass = math.exp(min(self.log_mass, 1.0))

    def logpdf(self, t: Array) -> Array:
        result, inside = np.full(t.shape, -np.inf), (t > 0) & (t <= self._duration) & (t < np.inf)
        u = np.log(t[inside])
        result[inside] = log_density(self._interpolant, u) - u
        return result

    def cdf(self, t: Array) -> Array:
        return self.share_by(t) * self.mass

    def share_by(self, t: Array) -> Array:
        masses = mass_below(self._interpolant, self._cells, _log_times(t))
        with np.errstate(invalid="ignore"):  # a march that has overflowed is caught by the next
            return masses.reshape(t.shape) / float(self._cells.cumulative[-1])

    def mass_after(self, t: Array) -> Array:
        return np.exp(self._tail.log_mass(_log_times(t))).reshape(t.shape)

    def quantiles(self, shares: Array) -> Array:
        masses = shares.ravel() * self._cells.cumulative[-1]
        u = points_with_mass(self._interpolant, self._cells, masses)
        return np.minimum(np.exp(u), self._duration).reshape(shares.shape)

    def mean(self) -> float:
        edges = self._cells.edges
        half = np.diff(edges)[:, None] / 2
        u = (edges[:-1, None] + half * (1 + POINTS)).ravel()
        with np.errstate(over="ignore"):
            parts = np.exp(log_density(self._interpolant, u) + u - self.log_mass)
        return float(parts @ (half * POINT_WEIGHTS).ravel())

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        times = draw(_LOG_TIME, self._interpolant, self._envelope, count, generator)
        return np.minimum(times, self._duration)

    @functools.cached_property
    def _envelope(self) -> LineEnvelope:
        return build_envelope(_LOG_TIME, self._interpolant, self._cells, (0.0, 0.0))

    @functools.cached_property
    def _tail(self) -> Tail:
        return Tail(self._interpolant, 1)


def _log_times(t: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(np.fmax(t, 0.0)).ravel()


def _between_steps(flows: Flows, usable: Mask) -> tuple[Array, Array]:
    """Across a jump in time, or a stretch that is too deep to be usable, it is a straight line."""
    kept = np.flatnonzero(usable)
    begins, logs, x = flows.begins[kept], flows.logs[kept], np.log(flows.ages[kept])
    u = np.log(flows.elapsed[kept])
    joined = (np.diff(kept) == 1) & (np.diff(begins) == 0)
    counts = np.where(joined, np.ceil(np.diff(x) / _LONGEST_PANEL), 1).astype(int)
    step = np.repeat(np.arange(counts.size), counts)
    shares = (np.arange(step.size) - (np.cumsum(counts) - counts)[step]) / counts[step]
    ages = np.exp(x[step] + shares * np.diff(x)[step])
    edges = np.append(np.log(begins[step] + ages), u[-1])
    nodes = nodes_of(edges)

    # Each step's stencil stays inside its run of joined steps.
    breaks = np.concatenate([[0], np.flatnonzero(~joined) + 1, [x.size]])
    run = np.searchsorted(breaks, step, side="right")
    size = np.minimum(breaks[run] - breaks[run - 1], _STENCIL)
    first = np.clip(step + 1 - _STENCIL // 2, breaks[run - 1], breaks[run] - size)
    with np.errstate(all="ignore"):
        at = np.log(ages[:, None] + np.exp(edges[:-1, None]) * np.expm1(nodes - edges[:-1, None]))
        differences = [logs]
        for order in range(1, min(_STENCIL, x.size)):
            differences.append(np.diff(differences[-1]) / (x[order:] - x[:-order]))
        values = np.zeros(nodes.shape)
        for order in range(len(differences) - 1, -1, -1):
            factor = np.where(order < size, differences[order].take(first, mode="clip"), 0.0)
            values = factor[:, None] + values * (at - x.take(first + order, mode="clip")[:, None])
    gaps = ~joined[step]
    values[gaps] = logs[step[gaps], None] + np.diff(logs)[step[gaps], None] * (1 + NODES) / 2
    return edges, values + nodes


def _slope_and_bend(edges: Array, logs: Array, side: int) -> tuple[float, float]:
    """The first two derivatives in u at one end, from the outermost panel."""
    panel = interpolant_of(edges[-2:] if side else edges[:2], logs[[-side]])
    powers, half, sign = panel.powers[0], float(np.diff(panel.edges)[0]) / 2, 2 * side - 1.0
    n = np.arange(DEGREE + 1)
    return (
        float(powers @ (n * sign ** (n - 1))) / half,
        float(powers @ (n * (n - 1) * sign**n)) / half**2,
    )


def _early(edges: Array, logs: Array) -> tuple[Array, Array]:
    barrier = max(_slope_and_bend(edges, logs, 0)[0] + 0.5, 1.0)
    added = edges[0] - _TAIL_PANEL * np.arange(_EARLY_PANELS, -1, -1)
    back = edges[0] - nodes_of(added)
    return added, logs[0, 0] - barrier * np.expm1(back) + back / 2


def _late(edges: Array, logs: Array, last: float, decay: float | None) -> tuple[Array, Array]:
    """Here the log density in u falls by power·Δu + exponent·(e^Δu − 1)."""
    if decay is not None:
        power, exponent = -1.0, decay * math.exp(edges[-1])
    else:
        slope, bend = _slope_and_bend(edges, logs, 1)
        fall = max(-slope, _LEAST_BEND)
        exponent = min(-bend, fall + 1) if -bend > _LEAST_BEND * fall else 0.0
        power = fall - exponent
    if exponent > 0:
        length = math.log(_LAST_FALL + exponent) - math.log(exponent)
    else:
        length = _POWER_FALL / max(power, 1.0)
    length = min(length, last - edges[-1], _POWER_FALL - edges[-1])
    panels = (math.ceil(length / _TAIL_PANEL) if exponent > 0 else 8) if length > 1e-14 else 0
    added = edges[-1] + np.linspace(0, length, panels + 1)
    on = nodes_of(added) - edges[-1]
    return added, logs[-1, -1] - power * on - exponent * np.expm1(on)
