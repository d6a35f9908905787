"""The scale density s and the speed density m of a model that does not depend on time.

    (log s)' = -2·drift/noise²,    m = 2/(noise²·s)

Both are found in a logarithmic coordinate, as far out as the coefficients can be evaluated. The
slope is sampled on Gauss points, and panels are halved until its polynomial has converged. The
densities are those of Karlin and Taylor, A Second Course in Stochastic Processes, chapter 15.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.base.matrices import inverse
from fpgen.runtime.line.basis import (
    DEGREE,
    INTEGRAL_TO_NODES,
    POINT_WEIGHTS,
    POINTS,
    POINTS_TO_NODES,
)
from fpgen.runtime.line.geometry import LineGeometry
from fpgen.runtime.line.interpolant import Interpolant
from fpgen.runtime.line.mapping import CoordinateMap, coordinates, mapping_at, points
from fpgen.runtime.line.model import LineModel, origin_of
from fpgen.runtime.line.panels import interpolant_of, values_at

_FIRST_EDGES = np.concatenate([np.arange(0, 8, 0.125), np.arange(8, 40, 0.5), range(40, 700, 4)])
"""Close near the origin, where the features are, and out to the range of floats."""
_HIGHEST_MODES = inverse(legendre.legvander(POINTS, DEGREE - 1))[-2:].T
_RESOLVED = 1e-10
"""The highest modes of a panel, as a share of one e-fold or of its own rise."""
_LARGEST_RISE = 50.0
"""Of a panel near the anchor's level. A larger one would round away the digits of that level."""
_BOTTOMLESS = 1e7
"""No promise reaches this many e-folds from the anchor's level."""
_MOST_ROUNDS = 80
"""Each halves the rough panels, so this exhausts the digits of a float."""
_MOST_ROUGH = 1_000
"""On each side. A drift that oscillates for ever is followed no further than these panels."""
_STRETCHES = 16
"""The trend of a tail is measured over the last three of this many parts of its side."""
_LEVEL = 1e-9
"""A tail that falls more slowly than this is level, within rounding."""


class Remainder(NamedTuple):
    """The integral of a density beyond the last panel, where it is taken to go on as a power."""

    log_mass: float
    """Infinite if it diverges."""
    slope: float
    doubt: float
    """The relative error of the mass, from how far the power is from constant."""


@dataclass(frozen=True)
class SteadyDensities:
    """Densities in the mapping's coordinate, each up to a factor. Their product is right."""

    mapping: CoordinateMap
    scale: Interpolant
    speed: Interpolant
    misfits: Array
    """For each panel, a bound on the error that it adds to either log."""
    turns_back: tuple[bool, bool]
    """Whether the drift points inward far beyond an end that could not be resolved further."""


def steady_densities(
    model: LineModel, geometry: LineGeometry, mapping: CoordinateMap, about_the_mode: bool
) -> SteadyDensities:
    """They are most accurate near the speed density's mode, or else near the mapping's origin."""
    if math.isinf(mapping.below) and math.isinf(mapping.above):
        reach = coordinates(mapping, points(geometry.mapping, np.array(geometry.reach))[0])[0]
    else:
        reach = np.array(geometry.reach) - origin_of(mapping, geometry.mapping)
    kinks = coordinates(mapping, geometry.kinks)[0]
    edges = np.concatenate([-_FIRST_EDGES, _FIRST_EDGES, kinks, reach])
    edges = np.unique(edges[(edges >= reach[0]) & (edges <= reach[1])])
    anchor, turns_back = 0.0, [False, False]
    for rounds in range(_MOST_ROUNDS):
        scale, speed, misfits, rough = _sampled(model, mapping, edges, anchor)
        if about_the_mode:
            anchor = float(edges[np.argmax(speed.max(axis=1))])
            speed -= speed.max()
        rises, levels = np.ptp(speed, axis=1), np.abs(speed).min(axis=1)
        rough |= (rises > np.maximum(levels, _LARGEST_RISE)) & (levels - rises < _BOTTOMLESS)
        middles = (edges[:-1] + edges[1:]) / 2
        rough &= (middles > edges[:-1]) & (middles < edges[1:])
        if not rough.any() or rounds == _MOST_ROUNDS - 1:
            break
        added, limits = middles[rough], [-math.inf, math.inf]
        for side, outward in enumerate((added[added < 0][::-1], added[added > 0])):
            if outward.size > _MOST_ROUGH:
                limits[side], last = outward[_MOST_ROUGH], scale[-side, :: 2 * side - 1]
                turns_back[side] |= bool((np.diff(last) > _LARGEST_RISE).all())
        edges = np.union1d(edges, added)
        edges = edges[(edges > limits[0]) & (edges < limits[1])]
    scale, speed, misfits, _ = _sampled(model, mapping, edges, anchor)
    pair = interpolant_of(edges, scale), interpolant_of(edges, speed)
    return SteadyDensities(mapping, *pair, misfits, (turns_back[0], turns_back[1]))


def logarithmic(mapping: CoordinateMap) -> CoordinateMap:
    """On the whole line, one in which a power of x is straight too."""
    if math.isfinite(mapping.lo) or math.isfinite(mapping.hi) or math.isfinite(mapping.scale):
        return mapping
    return mapping_at(mapping.lo, mapping.hi, mapping.origin, 1.0)


def gauss_points(edges: Array) -> tuple[Array, Array]:
    """The points and the weights, with a row for each panel."""
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + POINTS), half * POINT_WEIGHTS


def remainder(edges: Array, logs: Array, side: int) -> Remainder:
    """`logs` holds a log density on the Gauss points. Oscillations are averaged out."""
    v, weights = gauss_points(edges)
    v, end = (2 * side - 1) * v, abs(float(edges[-side]))
    places, heights = [], []
    for stretch in range(3):
        share = (1 - v / end) * _STRETCHES - stretch
        window = weights * (np.abs(share - 0.5) <= 0.5)
        places.append(np.average(v, weights=window))
        heights.append(np.average(logs, weights=window))
    slope, earlier = (np.diff(heights) / np.diff(places)).tolist()
    if not slope < -_LEVEL:
        return Remainder(math.inf, slope, 0.0)
    at_end = float(logs[-side] @ POINTS_TO_NODES[-side])
    wobble = abs(heights[0] + slope * (end - places[0]) - at_end)
    return Remainder(at_end - math.log(-slope), slope, min(abs(earlier / slope - 1) + wobble, 1.0))


def remainder_of(density: Interpolant, side: int) -> Remainder:
    return remainder(density.edges, values_at(density, POINTS), side)


def _sampled(
    model: LineModel, mapping: CoordinateMap, edges: Array, anchor: float
) -> tuple[Array, Array, Array, Mask]:
    """log s and log m on the nodes, each panel's misfit, and whether halving would lessen it."""
    v, half = gauss_points(edges)[0], np.diff(edges) / 2
    a, _, drift, noise = model.coefficients(mapping, v.ravel(), 0.0).reshape(4, *v.shape)
    x, _, _, jacobian = points(mapping, v.ravel()).reshape(4, *v.shape)
    slopes, stretch, log_a = -2 * (drift / noise) * (jacobian / noise), np.log(jacobian), np.log(a)

    rises = half[:, None] * (slopes @ INTEGRAL_TO_NODES.T)
    # Sums run outward from the anchor, since a far tail may be as deep as 1e100.
    first = min(int(np.searchsorted(edges, anchor)), half.size - 1)
    at_left = np.concatenate(
        [-np.cumsum(rises[:first, -1][::-1])[::-1], [0.0], np.cumsum(rises[first:-1, -1])]
    )
    scale = at_left[:, None] + rises + _on_nodes(stretch)
    speed = -scale - _on_nodes(log_a)

    misfits = half * _roughness(slopes) + _roughness(log_a) + _roughness(stretch)
    misfits += model.variation.missed(model.lattice(mapping, edges, np.zeros(2)), DEGREE)[:, 0]
    # No halving helps where the points themselves are rounded, in v or in x.
    size = np.abs(v) + np.minimum(np.abs(x) / jacobian, 1.0)
    rounding = 4 * np.finfo(float).eps * size.max(axis=1) * np.ptp(slopes, axis=1)
    rough = misfits > _RESOLVED * (1 + np.ptp(rises, axis=1)) + rounding
    return scale, speed, misfits, rough


def _on_nodes(values: Array) -> Array:
    return np.asarray(values[:, :1] + (values - values[:, :1]) @ POINTS_TO_NODES.T)


def _roughness(values: Array) -> Array:
    return np.asarray(np.abs((values - values[:, :1]) @ _HIGHEST_MODES).max(axis=1))
