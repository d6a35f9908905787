"""Sizes the elements for hidden paths, at each of a sequence of ever finer resolutions."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.distributions import Distribution
from fpgen.runtime.line.hidden.elements import DEGREE, TO_MODES, Elements, nodes_between
from fpgen.runtime.line.hidden.evidence import HiddenPaths, PathsUnsolved
from fpgen.runtime.line.hidden.window import Surroundings, Window
from fpgen.runtime.line.mapping import LINEAR, points

# What one element holds at the first resolution, to about 1e-7 in a likelihood.
_WIDTHS = 8.0
"""Standard deviations of a normal law."""
_E_FOLDS = 13.0
"""Of an exponential, and of the distance to a wall."""
_POINTWISE_WIDTHS = 3.5
"""Standard deviations of a law that must be right at each point, and not only in its integrals."""

_FEATURE_SAMPLES = 12.0
"""Of a feature of the coefficients. The nodes are a little more, but crowd towards the edges."""
_MOST_HALVINGS = 12
"""Of an element that samples a feature. A smooth one needs few, and a cusp would never be done."""
_SHARPEST = 0.25
"""In standard deviations of a step. A narrower likelihood gets its own quadrature instead."""
_SHARP_REACH = 6.0
"""In standard deviations of a step: how far the steps to and from an observation are resolved."""
_MILD_CONTRAST = 2.0
"""A neighbour that is sharper by no more than this is left to the refinements, which is cheaper."""
_STEEPEST = 6.0
"""The most standard deviations by which the data are expected to hold a step against the drift."""
_FEWEST_ELEMENTS, _MOST_ELEMENTS = 4, 800
"""With fewer, two resolutions could share a mesh. More make a step's matrix too slow to build."""
_SIZING_POINTS = 300
"""Where the wanted size of an element is evaluated. That size changes slowly."""
_WIDTH_GROUPS = 32
"""Neighbouring observations are sized together, so that many series cost no more than a few."""
_REFINEMENTS = (1.25,) * 2 + (1.35,) * 6
"""The error falls some hundredfold with each."""
_MAGNUS_ERROR = 0.01
"""Of a step in one piece, over which the coefficients change by as much as their own size."""
_LEAST_FLOOR = 1e-150
"""Its square is not subnormal, which would be slow."""


class Resolution(NamedTuple):
    """Every setting tightens from level to level, so two that agree have checked them all."""

    density: float
    """Of the elements at the first level, relative to those for the default tolerance."""
    refinements: tuple[float, ...]
    """The factor by which each level so far has multiplied their number."""
    rarity: float
    """Paths with a chance of exp(-rarity) may leave the window."""
    settling: float
    """The error allowed in taking the stretch next to a wall as settled."""
    floor: float
    """The least entry of a matrix."""
    doubling: int
    """Of the substeps, relative to the first level. It is also the fewest pieces of a step."""
    pieces: float
    """Into which a step is cut, over which the coefficients change by as much as their own size."""

    @property
    def fineness(self) -> float:
        """Of the elements at this level, relative to the first for the default tolerance."""
        return self.density * math.prod(self.refinements)

    @property
    def is_deepest(self) -> bool:
        """Whether a likelihood that underflows here will do so at every later level."""
        return self.floor == _LEAST_FLOOR


def resolutions(tol: float) -> Iterator[Resolution]:
    # The error falls like a high power of the elements' length.
    density, rarity = (1e-6 / min(tol, 1e-3)) ** (1 / 24), 4.5 - math.log(min(tol, 1e-6))
    for level in range(len(_REFINEMENTS) + 1):
        yield Resolution(
            density=density,
            refinements=_REFINEMENTS[:level],
            rarity=rarity * 1.3**level,
            settling=0.1 * tol / 6**level,
            floor=max(math.exp(-70 * 1.4**level), _LEAST_FLOOR),
            doubling=1 << level,
            pieces=(_MAGNUS_ERROR / tol) ** 0.25 * 2**level,
        )


def filter_mesh(paths: HiddenPaths, resolution: Resolution, pointwise: bool) -> Elements:
    """It resolves the laws given the data so far, and the likelihoods of the data to come."""
    around = Surroundings(paths, resolution.rarity, resolution.settling)
    window = around.window()
    is_point = not isinstance(paths.start, Distribution)
    marks = around.paths.coordinates(
        np.unique(paths.start.support if isinstance(paths.start, Distribution) else paths.start)
    )
    marks = marks if marks.size <= 2 else marks[:0]
    scales = _Scales(around, window, marks)
    step = np.sqrt(2 * scales.a * np.median(around.durations))
    shortest = scales.spread(around.durations.min())
    seen = np.maximum(_likelihood_widths(around, scales.v, shortest), _SHARPEST * shortest)
    # The steady state of a Kalman filter, for the prediction and the likelihood to come.
    precision = scales.curvature + 1 / seen**2 + 2 / (seen * step)
    density = np.hypot(np.sqrt(precision) / _WIDTHS, scales.tilt(np.median(around.durations)))
    if pointwise:
        density = np.maximum(
            density, np.sqrt(scales.curvature + 1 / (seen * step)) / _POINTWISE_WIDTHS
        )
    # On the way in from a far start, what is to come looks wider in proportion to the distance.
    outside = np.abs(scales.v - np.clip(scales.v, *window.core))
    density /= 1 + outside / max(np.ptp(window.core), 1e-300) * (not pointwise)
    if pointwise and is_point and np.isfinite(marks[0]):
        near = _POINTWISE_WIDTHS * scales.spread(around.durations[0]) + np.abs(scales.v - marks[0])
        density = np.maximum(density, 1 / near)
    return scales.elements(density, resolution)


def kernel_mesh(
    around: Surroundings, window: Window, resolution: Resolution, duration: float, marks: Array
) -> Elements:
    """It resolves the transition density over `duration`, and has an edge at each of `marks`."""
    scales = _Scales(around, window, marks)
    return scales.elements(1 / (_POINTWISE_WIDTHS * scales.spread(duration)), resolution)


class _Scales:
    """The lengths over which the process makes things vary, at points across a window."""

    def __init__(self, around: Surroundings, window: Window, marks: Array) -> None:
        self._paths, self._mapping, self._window = around.paths, around.mapping, window
        self._coefficients = around.coefficients
        lo, hi = window.ends.tolist()
        if not lo < hi:
            raise PathsUnsolved("its paths spread too little for floats to tell them apart")
        marks = np.append(marks, around.paths.coordinates(around.geometry.kinks))
        self._knots = np.unique([lo, hi, *marks[(marks > lo) & (marks < hi)]])
        shares = np.geomspace(1e-6, 1, _SIZING_POINTS // 6)
        around_marks = (
            np.append(marks[:2], window.core)[:, None] + (hi - lo) * np.r_[-shares, shares]
        )
        even = np.linspace([lo, window.core[0]], [hi, window.core[1]], _SIZING_POINTS)
        self._grid = np.unique(np.clip(np.r_[around_marks.ravel(), even.ravel()], lo, hi))
        self._grid = self._grid[np.append(np.diff(self._grid) > 1e-9 * (hi - lo), True)]
        self.v = (self._grid[1:] + self._grid[:-1]) / 2
        a, q = around.coefficients(self.v, float(np.median(around.durations)))
        self.a, self._slope = a.min(axis=0), np.abs(q).max(axis=0)
        self.curvature = np.abs(np.gradient(q, self.v, axis=1)).max(axis=0)
        """Of the log of the stationary density, where there is one."""

    def spread(self, duration: float) -> Array:
        return np.asarray((1 / (2 * self.a * duration) + self.curvature) ** -0.5)

    def tilt(self, duration: float) -> Array:
        """Elements for each unit of v, for a path that the data hold still against the drift."""
        return np.minimum(self._slope / 2, _STEEPEST / self.spread(duration)) / _E_FOLDS

    def elements(self, density: Array, resolution: Resolution) -> Elements:
        least = _FEWEST_ELEMENTS / np.ptp(self._window.ends)
        density = np.maximum(density + (self._mapping.kind != LINEAR) / _E_FOLDS, least)
        counted = np.append(0, np.cumsum(resolution.density * density * np.diff(self._grid)))
        at_knots, edges = np.interp(self._knots, self._grid, counted), [self._knots]
        # Rounding up at every level refines even a stretch of one element. Two levels that shared
        # their elements would agree, however wrong they were.
        counts = np.ceil(np.diff(at_knots))
        for factor in resolution.refinements:
            counts = np.ceil(factor * counts)
        if not counts.sum() < _MOST_ELEMENTS:
            raise PathsUnsolved(f"its paths range over more than {_MOST_ELEMENTS} elements")
        for first, last, count in zip(at_knots[:-1], at_knots[1:], counts, strict=True):
            inner = np.linspace(first, last, int(count) + 1)[1:-1]
            edges.append(np.interp(inner, counted, self._grid))
        return self._showing_features(np.unique(np.concatenate(edges)), resolution)

    def _showing_features(self, edges: Array, resolution: Resolution) -> Elements:
        """The sizes came from the coefficients at some points, and a bump may lie between them."""
        model, knots = self._paths.model, self._paths.knots
        if model.variation.has_state_features:
            # Finer levels must sample a feature more closely too, or they would share its error.
            samples = _FEATURE_SAMPLES / math.prod(resolution.refinements)
            lattice = functools.partial(model.lattice, self._mapping)
            times = knots if knots.size > 1 else knots.repeat(2)
            lines = model.variation.refined([edges, times], lattice, samples, resolution.settling)
            if lines is None or lines[0].size > _MOST_ELEMENTS:
                raise PathsUnsolved("its coefficients have features too narrow for the elements")
            edges, knots = self._fitting_coefficients(lines[0], resolution.settling), lines[1]
        return Elements(self._mapping, edges, self._window.walled, knots)

    def _fitting_coefficients(self, edges: Array, tol: float) -> Array:
        """Halves each element whose polynomial cannot follow a feature that it samples.

        The levels refine everywhere alike, and would take too many to close in on one spot.
        """
        for _ in range(_MOST_HALVINGS):
            nodes, lengths = nodes_between(edges[:-1], edges[1:]), np.diff(edges)
            a, q = self._coefficients(nodes.ravel()).reshape(2, -1, *nodes.shape)
            with np.errstate(all="ignore"):
                # The slope q is integrated, which divides its highest modes by their degree.
                log_density = np.array([np.log(a), q * lengths[:, None] / (2 * DEGREE)])
                rough = (np.abs(log_density @ TO_MODES[:, -2:]) > tol).any(axis=(0, 1, 3))
            if not rough.any() or edges.size > _MOST_ELEMENTS:
                break
            edges = np.sort(np.append(edges, edges[:-1][rough] + lengths[rough] / 2))
        return edges


def _likelihood_widths(around: Surroundings, v: Array, step: Array) -> Array:
    """In v, of the sharpest observations that lie near each point.

    `step` is the standard deviation of the shortest step. A sharp observation makes the law narrow
    for some steps around it, however vague those are whose values happen to lie beside its own.
    """
    centre, width = around.peaks[:2]
    if not centre.size:
        return np.full(v.size, np.inf)
    order = np.argsort(centre)
    centre = centre[order]
    groups = np.unique(np.linspace(0, centre.size - 1, _WIDTH_GROUPS).astype(int))
    x, _, _, jacobian = points(around.mapping, v)
    least = np.minimum.reduceat(width[order], groups)
    first, last = centre[groups, None], np.maximum.reduceat(centre, groups)[:, None]
    in_steps = _MILD_CONTRAST * least[:, None] / np.interp(first, x, step * jacobian)
    # Only a step that is long enough gets this far, and its law is that much wider.
    distance = np.abs(x - np.clip(x, first, last))
    nearby = np.maximum(in_steps * step * jacobian, _SHARPEST * distance / _SHARP_REACH)
    return np.minimum(np.interp(x, centre[groups], least), nearby.min(axis=0)) / jacobian
