"""A solved log density, as a polynomial in v on each panel, and its integral."""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.chart import Array
from fpgen.runtime.jit import bare, compiled

_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_NEGLIGIBLE = 50.0
_RISE_PER_CELL = 0.5


class Profile(NamedTuple):
    edges: Array
    powers: Array
    """`[panel, power]`, of the position in [-1, 1]."""
    tails: Array
    """For each end: the value, outward slope and curvature with which the log density goes on."""


class Cells(NamedTuple):
    """Pieces of a profile's panels, so short that the density changes little on each."""

    edges: Array
    panel: Array
    cumulative: Array
    """The mass below each edge, as a multiple of exp(log_scale)."""
    log_scale: float


@bare
def interval_of(edges: Array, value: float) -> int:
    """The index of the last edge at or below `value`, kept inside the range of intervals."""
    low, count = 0, edges.size - 1
    while count > 1:
        half = count >> 1
        low += half if edges[low + half] <= value else 0
        count -= half
    return low


@bare
def log_on_panel(profile: Profile, panel: int, v: float) -> float:
    left, right = profile.edges[panel], profile.edges[panel + 1]
    position = (2.0 * v - left - right) / (right - left)
    total = 0.0
    for power in range(profile.powers.shape[1] - 1, -1, -1):
        total = total * position + profile.powers[panel, power]
    return total


@bare
def log_at(profile: Profile, v: float) -> float:
    beyond = max(profile.edges[0] - v, v - profile.edges[-1])
    if beyond > 0.0:
        side = int(v > profile.edges[0])
        slope = profile.tails[side, 1] + 0.5 * beyond * profile.tails[side, 2]
        return max(profile.tails[side, 0] + beyond * slope, -1e300)
    return log_on_panel(profile, interval_of(profile.edges, v), v)


@compiled
def log_density(profile: Profile, v: Array) -> Array:
    result = np.empty(v.size)
    for i in range(v.size):
        result[i] = log_at(profile, v[i])
    return result


@bare
def _mass(profile: Profile, panel: int, left: float, right: float, log_scale: float) -> float:
    half, total = 0.5 * (right - left), 0.0
    for j in range(_WEIGHTS.size):
        log = log_on_panel(profile, panel, left + half * (1.0 + _ABSCISSAE[j]))
        total += _WEIGHTS[j] * math.exp(log - log_scale)
    return half * total


@compiled
def cells_of(profile: Profile) -> Cells:
    parts, panels = 8, profile.edges.size - 1
    logs, peak = np.empty((panels, parts + 1)), -math.inf
    for k in range(panels):
        length = (profile.edges[k + 1] - profile.edges[k]) / parts
        for part in range(parts + 1):
            logs[k, part] = log_on_panel(profile, k, profile.edges[k] + part * length)
            peak = max(peak, logs[k, part])
    pieces, count = np.zeros((panels, parts), np.int64), 0
    for k in range(panels):
        for part in range(parts):
            before, after = logs[k, max(part - 1, 0)], logs[k, min(part + 2, parts)]
            left, right = logs[k, part], logs[k, part + 1]
            rise = max(abs(right - left), abs(left - before), abs(after - right))
            if max(left, right) + 0.25 * rise > peak - _NEGLIGIBLE:
                pieces[k, part] = int(min(rise / _RISE_PER_CELL, 5_000.0)) + 1
            count += max(pieces[k, part], 1)
    edges, panel, cumulative = np.empty(count + 1), np.empty(count, np.int64), np.zeros(count + 1)
    cell, edges[0] = 0, profile.edges[0]
    for k in range(panels):
        length = (profile.edges[k + 1] - profile.edges[k]) / parts
        for part in range(parts):
            for piece in range(max(pieces[k, part], 1)):
                fraction = part + (piece + 1.0) / max(pieces[k, part], 1)
                last = fraction == parts
                edges[cell + 1] = (
                    profile.edges[k + 1] if last else profile.edges[k] + fraction * length
                )
                mass = (
                    _mass(profile, k, edges[cell], edges[cell + 1], peak)
                    if pieces[k, part]
                    else 0.0
                )
                panel[cell], cumulative[cell + 1] = k, cumulative[cell] + mass
                cell += 1
    return Cells(edges, panel, cumulative, peak)


@compiled
def mass_below(profile: Profile, cells: Cells, v: Array) -> Array:
    """In the cells' own scale."""
    result = np.empty(v.size)
    for i in range(v.size):
        inside = min(max(v[i], cells.edges[0]), cells.edges[-1])
        cell = interval_of(cells.edges, inside)
        part = _mass(profile, cells.panel[cell], cells.edges[cell], inside, cells.log_scale)
        result[i] = min(cells.cumulative[cell] + part, cells.cumulative[cell + 1])
    return result


@bare
def point_with_mass(profile: Profile, cells: Cells, mass: float, iterations: int) -> float:
    """The inverse of `mass_below`: Newton's method, from the inverse for an exponential density."""
    cell = interval_of(cells.cumulative, mass)
    panel, left, right = cells.panel[cell], cells.edges[cell], cells.edges[cell + 1]
    wanted, whole = (
        mass - cells.cumulative[cell],
        cells.cumulative[cell + 1] - cells.cumulative[cell],
    )
    fraction = min(max(wanted / whole, 0.0), 1.0) if whole > 0.0 else 0.0
    rise = log_on_panel(profile, panel, right) - log_on_panel(profile, panel, left)
    if 1e-6 < abs(rise) < 10.0:
        fraction = math.log1p(fraction * math.expm1(rise)) / rise
    v = left + fraction * (right - left)
    for _ in range(iterations if whole > 0.0 else 0):
        miss = _mass(profile, panel, left, v, cells.log_scale) - wanted
        v -= miss / math.exp(log_on_panel(profile, panel, v) - cells.log_scale)
        v = min(max(v, left), right)
    return min(v, right)


@compiled
def points_with_mass(profile: Profile, cells: Cells, masses: Array) -> Array:
    result = np.empty(masses.size)
    for i in range(masses.size):
        result[i] = point_with_mass(profile, cells, masses[i], 3)
    return result
