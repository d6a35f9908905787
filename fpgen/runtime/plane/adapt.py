"""Judges how well a pair of meshes holds a law, and lays out better ones."""

import math

import numpy as np

from fpgen.runtime.plane.adi import Meshes
from fpgen.runtime.plane.axis import Array
from fpgen.runtime.plane.mesh import ABSORBING, CLOSED, OPEN, End, Mesh, factor
from fpgen.runtime.plane.problem import Effort, Problem

# The room left between the law and the edge of its window, as shares of the law's width.
_LEAST_ROOM, _ROOM = 0.04, 0.2
# Roughness measures a term that is kept, which is far larger than those that are lost.
_ALLOWANCE = 10.0
_GRADING = 0.8
_FEWEST_ELEMENTS = 3


def level_with_mass_below(density: Array, masses: Array, mass: float) -> float:
    """The density below which lies the given mass."""
    # The leading bits of a float sort it into bins that are a quarter of an octave wide.
    bins = np.ascontiguousarray(density).ravel().view(np.int64) >> 50
    below = np.cumsum(np.bincount(bins, masses.ravel()))
    level = np.int64(min(int(np.searchsorted(below, mass)), below.size - 1)) << 50
    return float(level.view(np.float64))


class Gauge:
    """Measures errors against a law: in relative terms where it has mass, and less so beyond."""

    def __init__(self, meshes: Meshes, masses: Array, effort: Effort) -> None:
        self.meshes, self.masses, self.effort = meshes, masses, effort
        self._smoothed = masses = smoothed(meshes, masses)
        first, second = meshes
        inside = np.abs(masses) * np.outer(first.live, second.live)
        self.mass = max(float(inside.sum()), effort.least_mass)
        density = inside * np.outer(first.to_density, second.to_density)
        self.lengths = [float(mesh.edges[-1] - mesh.edges[0]) for mesh in meshes]
        outside = effort.tail * self.mass
        self.floor = max(
            level_with_mass_below(density, inside, outside), outside / math.prod(self.lengths)
        )
        self.relevance = [
            _relevance(mesh, inside.sum(axis=1 - k) / outside) for k, mesh in enumerate(meshes)
        ]
        self._tails = [self._tails_along(k) for k in range(2)]

    def size_of(self, error: Array) -> float:
        """The largest relative error in the node masses."""
        return float(
            (np.abs(smoothed(self.meshes, error)) / self.scale() * np.outer(*self.relevance)).max()
        )

    def scale(self) -> Array:
        """What the error in each node's mass is measured against."""
        floors = self._line_floors(0) * self.meshes[1].weights * self.meshes[0].weights[:, None]
        for node in (0, -1):
            if not self.meshes[0].live[node]:
                floors[node] = self._edge_floor(1) * self.meshes[1].weights
                floors[node, ~self.meshes[1].live] = self._edge_floor(1) * self.lengths[1]
        return np.abs(self._smoothed) + floors

    def roughness(self, index: int) -> Array:
        """For each element, the relative size of its series' last terms, on the worst line."""
        mesh, other = self.meshes[index], self.meshes[1 - index]
        local = ((self._smoothed.T if index else self._smoothed) / other.weights)[mesh.members]
        last = mesh.to_series[:, -2:].copy()
        for node in (0, -1):
            if mesh.live[node]:  # a series that is singular on the wall loses more than it shows
                last[node] *= 10
            else:
                last[node] = mesh.to_series[node, -3:-1] / 4
        terms = np.abs(last @ local)
        scale = factor(mesh.shapes.nodes, mesh.powers[:, None], mesh.sides[:, None])
        live = mesh.live[mesh.members]
        to_series = mesh.to_density[mesh.members] / np.where(live, scale, 1.0)
        heights = np.abs(local) * to_series[..., None]
        heights[~live] = np.inf
        relative = (terms[:, 0] / 4 + terms[:, 1]) / (heights.min(1) + self._line_floors(index))
        worst = (relative * self.relevance[1 - index]).max(axis=1)
        return worst * self.relevance[index][mesh.members[:, 1]]

    def misfit(self, index: int, side: int, powers: Array) -> float:
        """How far the element on an uneven wall is from holding a pure power of the distance."""
        mesh, other = self.meshes[index], self.meshes[1 - index]
        local = (self._smoothed.T if index else self._smoothed)[mesh.members[-side]] / other.weights
        expected = mesh.shares[-side] @ local * (1 + powers) / (2 * mesh.halves[-side])
        found = local[side - 1] * mesh.to_density[mesh.members[-side, side - 1]]
        relative = np.abs(found - expected) / (np.abs(found) + self._line_floors(index))
        # Within the other coordinate's own uneven elements, a line's power is not its node's.
        for own in other.uneven_sides:
            relative[other.members[-own]] = 0.0
        return float((relative * self.relevance[1 - index]).max() * self.relevance[index][-side])

    def _tails_along(self, index: int) -> Array:
        """The mass below each edge and the mass above it, in units of what may leak."""
        mesh, other = self.meshes[index], self.meshes[1 - index]
        weights = np.where(other.live, 1 / self.mass, 1.0)
        for node in (0, -1):
            weights[node] *= other.ends[node].kind != OPEN
        marginal = (self.masses.T if index else self.masses) @ weights / self.effort.leak
        inner = (np.where(mesh.live, marginal, 0.0)[mesh.members] * mesh.shares).sum(axis=1)
        ends = marginal[[0, -1]] * ~mesh.live[[0, -1]]
        sums = np.cumsum([np.append(ends[0], inner), np.append(ends[1], inner[::-1])], axis=1)
        # Seen from the law, a tail ends where it first gives out. What lies beyond is ripple.
        return np.minimum.accumulate(sums[:, ::-1], axis=1)[:, ::-1]

    def leaked(self) -> float:
        """What has left the window, in the same units."""
        leaks = [0.0]
        for index, mesh in enumerate(self.meshes):
            ends = zip(self._tails[index][:, 0], mesh.ends, strict=True)
            leaks += [float(leak) for leak, end in ends if end.kind == OPEN]
        return max(leaks)

    def extent(self, index: int) -> tuple[float, float] | None:
        """Where the law lies. None if all of it has been absorbed in this coordinate."""
        mesh, tails = self.meshes[index], self._tails[index]
        live = np.abs(self.masses.T if index else self.masses)[mesh.live].sum()
        if live < self.effort.leak * self.mass * 1e3:
            return None
        logs = np.log(np.maximum(tails, 1e-4)) + 1e-9 * np.arange(tails.shape[1])
        lower, upper = np.interp(0, logs[0], mesh.edges), np.interp(0, logs[1], mesh.edges[::-1])
        return float(lower), float(upper)

    def _edge_floor(self, index: int) -> float:
        """Along a wall, errors are measured against all the mass, however little lies there."""
        return 5 * self.effort.tail / self.lengths[index]

    def _line_floors(self, index: int) -> Array:
        other = self.meshes[1 - index]
        return np.where(other.live, self.floor, self._edge_floor(index) / other.weights)


def smoothed(meshes: Meshes, masses: Array) -> Array:
    return meshes[1].smoothed(meshes[0].smoothed(masses).T).T


def _relevance(mesh: Mesh, marginal: Array) -> Array:
    """One, but zero in a thin strip next to a wall, if that holds no mass worth resolving.

    A density that is not smooth on the wall would otherwise be refined for ever. The moments of
    such a strip are still right, so its shape does not spoil the rest.
    """
    relevance = np.ones(mesh.size)
    for side, end in enumerate(mesh.ends):
        if end.kind != OPEN:
            order = slice(None, None, 1 - 2 * side)
            strips = np.cumsum(marginal[order])[mesh.degree :: mesh.degree]
            widths = np.abs(mesh.edges[order][1:] - mesh.edges[-side]) / np.ptp(mesh.edges)
            ignored = np.count_nonzero((strips < 0.5) & (widths < 0.01))
            relevance[order][: ignored * mesh.degree + (ignored > 0)] = 0.0
        if end.kind != CLOSED:
            relevance[-side] = end.kind == ABSORBING
    return relevance


def window_around(problem: Problem, index: int, extent: tuple[float, float], room: float) -> Array:
    """A window that comes close to a wall is taken up to it."""
    (lower, upper), walls = extent, problem.survey.axes[index].walls
    width = upper - lower
    return np.array(
        [
            walls[0] if lower - 1.5 * room * width <= walls[0] else lower - room * width,
            walls[1] if upper + 1.5 * room * width >= walls[1] else upper + room * width,
        ]
    )


def lay_out(problem: Problem, index: int, window: Array, places: Array, sizes: Array) -> Array:
    """Edges across a window, for elements that have about the given sizes at the given places."""
    width = window[1] - window[0]
    sizes = (sizes + _GRADING * np.abs(places[:, None] - places)).min(axis=1)
    sizes = np.minimum(sizes, width / _FEWEST_ELEMENTS)
    breaks = problem.survey.breaks[index]
    margins = [0.01 * width * (end not in problem.survey.axes[index].walls) for end in window]
    breaks = breaks[(breaks > window[0] + margins[0]) & (breaks < window[1] - margins[1])]
    fixed = np.concatenate([window[:1], breaks, window[1:]])
    knots = np.union1d(fixed, places[(places > window[0]) & (places < window[1])])
    v = np.interp(np.arange(4 * knots.size - 3) / 4, np.arange(knots.size), knots)
    needed = np.diff(v) / np.interp((v[1:] + v[:-1]) / 2, places, sizes)
    counted = np.append(0.0, np.cumsum(needed))
    marks = np.interp(fixed, v, counted)
    edges = [window[:1]]
    for start, stop, end in zip(marks[:-1], marks[1:], fixed[1:], strict=True):
        count = max(math.ceil(stop - start - 0.1), 1)
        edges += [np.interp(np.linspace(start, stop, count + 1)[1:-1], counted, v), np.array([end])]
    return np.concatenate(edges)


def meshes_on(problem: Problem, edges: list[Array], degree: int, clock: float) -> Meshes:
    def mesh(index: int) -> Mesh:
        others = (edges[1 - index][1:] + edges[1 - index][:-1]) / 2
        lower, upper = (
            problem.wall(index, side, others, clock) if edges[index][-side] == wall else End(OPEN)
            for side, wall in enumerate(problem.survey.axes[index].walls)
        )
        return Mesh(edges[index], (lower, upper), degree)

    return mesh(0), mesh(1)


class Verdict:
    """Whether a law fits its meshes, and edges that would suit it better."""

    def __init__(self, problem: Problem, gauge: Gauge, tolerance: float, elapsed: float) -> None:
        self._problem, self._gauge = problem, gauge
        self._roughness = [gauge.roughness(k) / (_ALLOWANCE * tolerance) for k in range(2)]
        self._extents = [gauge.extent(k) for k in range(2)]
        walls = [(k, side) for k in range(2) for side in gauge.meshes[k].uneven_sides]
        for index, side in walls:
            self._roughness[index][-side] = 0.0
        self.spoilt = not (max(map(np.max, self._roughness)) < 3 and gauge.leaked() < 3)
        self.is_unshaped = False
        for index, side in walls:
            self._judge_wall(index, side, elapsed)
        self.spoilt |= self.is_unshaped and elapsed == problem.duration
        self.strained = max(map(np.max, self._roughness)) > 1 or any(map(self._is_cramped, (0, 1)))

    def _judge_wall(self, index: int, side: int, elapsed: float) -> None:
        """The shape on an uneven wall matters only at the end, and settles in the time that it
        takes to cross the element. So that element narrows as the time runs out."""
        problem, gauge, clock = self._problem, self._gauge, self._problem.t0 + elapsed
        mesh, other = gauge.meshes[index], gauge.meshes[1 - index]
        powers = problem.wall_powers(index, side, other.nodes, clock)
        misfit = gauge.misfit(index, side, powers) / gauge.effort.tolerance
        self.is_unshaped |= misfit > 1
        place = (mesh.probes[-side, :1], other.probes[0, -1:])[:: 1 - 2 * index]
        diffusivity = problem.motion(place, clock)[1][index].item()
        reach = math.sqrt(diffusivity * (problem.duration - elapsed))
        # The misfit goes like the square of the element's size.
        excess = min(math.sqrt(2 * misfit), 2 * mesh.halves[-side] / (reach + 1e-300), 10.0)
        self._roughness[index][-side] = excess**mesh.degree

    def is_wasteful(self) -> bool:
        shares = []
        for index, mesh in enumerate(self._gauge.meshes):
            window, sizes = self._window(index), self._sizes(index)
            covered = np.diff(np.clip(mesh.edges, *window))
            shares.append(max((covered / sizes).sum() + 1, _FEWEST_ELEMENTS) / mesh.count)
        return math.prod(shares) < 0.6

    def edges(self) -> list[Array]:
        edges = []
        for index, mesh in enumerate(self._gauge.meshes):
            window, sizes = self._window(index), self._sizes(index)
            if self.spoilt:  # the new meshes must hold the law from before the step as well
                window = np.array([min(window[0], mesh.edges[0]), max(window[1], mesh.edges[-1])])
                sizes = np.minimum(sizes, 2.2 * mesh.halves)
            centres = mesh.edges[:-1] + mesh.halves
            edges.append(lay_out(self._problem, index, window, centres, sizes))
        return edges

    def _window(self, index: int) -> Array:
        if (extent := self._extents[index]) is None:
            return self._gauge.meshes[index].edges[[0, -1]]
        return window_around(self._problem, index, extent, _ROOM)

    def _is_cramped(self, index: int) -> bool:
        if (extent := self._extents[index]) is None:
            return False
        edges = self._gauge.meshes[index].edges
        lower, upper = window_around(self._problem, index, extent, _LEAST_ROOM)
        return bool(lower < edges[0] or upper > edges[-1])

    def _sizes(self, index: int) -> Array:
        mesh = self._gauge.meshes[index]
        growth = (0.2 / np.maximum(self._roughness[index], 1e-9)) ** (1 / mesh.degree)
        sizes = 2 * mesh.halves * np.clip(growth, 0.4, 1.6)
        # The law moves, so an element is made ready for what its neighbours hold.
        padded = np.pad(sizes, 1, mode="edge")
        return np.minimum(sizes, 2.2 * np.minimum(padded[:-2], padded[2:]))
