"""A solved log density, as a polynomial in v on each panel, and its integral.

The density is integrated by five-point Gauss-Legendre quadrature (order 10), on cells so short that
its log changes by less than one. The integral is inverted by Newton's method within a cell.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import bare, compiled, inlined
from fpgen.runtime.line.basis import DEGREE

_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(5)
"""A cell is narrow enough for five Gauss points to give its mass."""
_FEW_INTERVALS = 16
"""A search bisects down to this many, and then counts."""
_NEWTON_STEPS = 3
"""For a quantile. The first guess is close, and each step doubles the digits."""


class CellControl(NamedTuple):
    """Heights are of the log density."""

    negligible: float = 50.0  # a cell this far below the peak adds less than rounding
    rise: float = 0.8  # across a cell: the quadrature is then far within any tolerance
    widening_rise: float = 0.4  # of that; below a half, so that a doubled cell is not halved again
    parts: int = 8  # the fewest cells of a panel, since three samples could miss a bump on it
    shortest: float = 1e-9  # of the longest cell, so that halving ends
    most_cells: int = 1_000_000  # bounds the memory
    peak_range: float = 20.0  # the peak only scales exponentials, so samples this close will do
    most_zooms: int = 12  # each narrows the search for the peak four times


_CELLS = CellControl()


class Interpolant(NamedTuple):
    edges: Array
    powers: Array
    """`[panel, power]`, of the position in [-1, 1]."""
    tails: Array
    """For each end: the value, outward slope and curvature with which the log density goes on."""


class Cells(NamedTuple):
    """Pieces of an interpolant's panels, so short that the density changes little on each."""

    edges: Array
    panel: NDArray[np.int64]
    cumulative: Array
    """The mass below each edge, as a multiple of exp(log_scale)."""
    log_scale: float


@inlined
def interval_of(edges: Array, value: float) -> int:
    """The index of the last edge at or below `value`, kept inside the range of intervals."""
    low, count = 0, edges.size - 1
    while count > _FEW_INTERVALS:
        half = count >> 1
        low += half * (edges[np.uint64(low + half)] <= value)
        count -= half
    # Counting has no branch to mispredict.
    found = low
    for index in range(low + 1, low + count):
        found += edges[np.uint64(index)] <= value
    return found


@inlined
def log_on_panel(interpolant: Interpolant, panel: int, v: float) -> float:
    k = np.uint64(panel)
    left, right = interpolant.edges[k], interpolant.edges[k + np.uint64(1)]
    position = (2.0 * v - left - right) / (right - left)
    # Even and odd powers apart, which halves the chain of dependent operations.
    square, even, odd = position * position, interpolant.powers[k, DEGREE], 0.0
    for power in range(DEGREE - 2, -1, -2):
        even = even * square + interpolant.powers[k, power]
        odd = odd * square + interpolant.powers[k, power + 1]
    return even + position * odd


@inlined
def log_at(interpolant: Interpolant, v: float) -> float:
    beyond = max(interpolant.edges[0] - v, v - interpolant.edges[-1])
    if beyond > 0.0:
        side = int(v > interpolant.edges[0])
        slope = interpolant.tails[side, 1] + 0.5 * beyond * interpolant.tails[side, 2]
        return max(interpolant.tails[side, 0] + beyond * slope, -1e300)
    return log_on_panel(interpolant, interval_of(interpolant.edges, v), v)


@compiled
def log_density(interpolant: Interpolant, v: Array) -> Array:
    result = np.empty(v.size)
    for i in range(v.size):
        result[i] = log_at(interpolant, v[i])
    return result


@bare
def _mass(
    interpolant: Interpolant, panel: int, left: float, right: float, log_scale: float
) -> float:
    half, total = 0.5 * (right - left), 0.0
    for j in range(_WEIGHTS.size):
        log = log_on_panel(interpolant, panel, left + half * (1.0 + _ABSCISSAE[j]))
        total += _WEIGHTS[j] * math.exp(log - log_scale)
    return half * total


@bare
def _peak(interpolant: Interpolant) -> float:
    """Found by zooming in, since a panel of a deep solution can be far wider than the law."""
    peak = -math.inf
    for k in range(interpolant.edges.size - 1):
        left, right = interpolant.edges[k], interpolant.edges[k + 1]
        for _ in range(_CELLS.most_zooms):
            step, best, highest, lowest = (right - left) / _CELLS.parts, left, -math.inf, math.inf
            for part in range(_CELLS.parts + 1):
                log = log_on_panel(interpolant, k, left + part * step)
                best = left + part * step if log > highest else best
                highest, lowest = max(highest, log), min(lowest, log)
            peak = max(peak, highest)
            if not highest - lowest > _CELLS.peak_range:
                break
            left, right = max(best - step, left), min(best + step, right)
    return peak


@compiled
def cells_of(interpolant: Interpolant) -> Cells:
    """The first pass only counts the cells, and the second fills them in."""
    peak, count = _peak(interpolant), 0
    edges, panel, cumulative = np.empty(1), np.empty(0, np.int64), np.zeros(1)
    for counting in (True, False):
        if not counting:
            edges, panel, cumulative = (
                np.empty(count + 1),
                np.empty(count, np.int64),
                np.zeros(count + 1),
            )
        edges[0], count = interpolant.edges[0], 0
        for k in range(interpolant.edges.size - 1):
            left, end = interpolant.edges[k], interpolant.edges[k + 1]
            longest = step = (end - left) / _CELLS.parts
            first = log_on_panel(interpolant, k, left)
            while left < end:
                right = (
                    end if left + 1.01 * step > end else max(left + step, np.nextafter(left, end))
                )
                middle, last = (
                    log_on_panel(interpolant, k, 0.5 * (left + right)),
                    log_on_panel(interpolant, k, right),
                )
                bend = abs(first + last - 2.0 * middle)
                matters = max(first, middle, last) + bend > peak - _CELLS.negligible
                if (
                    matters
                    and abs(last - first) + 2.0 * bend > _CELLS.rise
                    and step > _CELLS.shortest * longest
                    and count < _CELLS.most_cells
                ):
                    step *= 0.5
                    continue
                if not counting:
                    mass = _mass(interpolant, k, left, right, peak) if matters else 0.0
                    edges[count + 1], panel[count], cumulative[count + 1] = (
                        right,
                        k,
                        cumulative[count] + mass,
                    )
                count += 1
                if (
                    not matters
                    or abs(last - first) + 4.0 * bend < _CELLS.widening_rise * _CELLS.rise
                ):
                    step = min(2.0 * step, longest)
                left, first = right, last
    return Cells(edges, panel, cumulative, peak)


@compiled
def mass_below(interpolant: Interpolant, cells: Cells, v: Array) -> Array:
    """In the cells' own scale."""
    result = np.empty(v.size)
    for i in range(v.size):
        inside = min(max(v[i], cells.edges[0]), cells.edges[-1])
        cell = interval_of(cells.edges, inside)
        part = _mass(interpolant, cells.panel[cell], cells.edges[cell], inside, cells.log_scale)
        result[i] = min(cells.cumulative[cell] + part, cells.cumulative[cell + 1])
    return result


@bare
def point_with_mass(interpolant: Interpolant, cells: Cells, mass: float, iterations: int) -> float:
    """The inverse of `mass_below`: Newton's method, from the inverse for an exponential density."""
    cell = interval_of(cells.cumulative, mass)
    panel, left, right = cells.panel[cell], cells.edges[cell], cells.edges[cell + 1]
    wanted, whole = (
        mass - cells.cumulative[cell],
        cells.cumulative[cell + 1] - cells.cumulative[cell],
    )
    fraction = min(max(wanted / whole, 0.0), 1.0) if whole > 0.0 else 0.0
    rise = log_on_panel(interpolant, panel, right) - log_on_panel(interpolant, panel, left)
    if 1e-6 < abs(rise) < 10.0:
        fraction = math.log1p(fraction * math.expm1(rise)) / rise
    v = left + fraction * (right - left)
    for _ in range(iterations if whole > 0.0 else 0):
        miss = _mass(interpolant, panel, left, v, cells.log_scale) - wanted
        v -= miss / math.exp(log_on_panel(interpolant, panel, v) - cells.log_scale)
        v = min(max(v, left), right)
    return min(v, right)


@compiled
def points_with_mass(interpolant: Interpolant, cells: Cells, masses: Array) -> Array:
    result = np.empty(masses.size)
    for i in range(masses.size):
        result[i] = point_with_mass(interpolant, cells, masses[i], _NEWTON_STEPS)
    return result
