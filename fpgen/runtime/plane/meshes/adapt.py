"""Judges how well a pair of meshes holds a law, and lays out better ones."""

import math

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import compiled
from fpgen.runtime.plane.algebra import interpolated, sort
from fpgen.runtime.plane.meshes.elements import ABSORBING, CLOSED, LEAST_POWER, OPEN
from fpgen.runtime.plane.meshes.error_norm import ErrorNorm
from fpgen.runtime.plane.meshes.mesh import ElementMesh, MeshEnd, Meshes
from fpgen.runtime.plane.model.problem import PlaneProblem

Window = tuple[float, float]

# The room left between the law and the edge of its window, as shares of the law's width.
_LEAST_ROOM, _ROOM = 0.04, 0.2
# Roughness measures a term that is kept, which is far larger than those that are lost.
_ALLOWANCE = 10.0
# How fast the elements' size may grow with distance: a neighbour is at most about twice as long.
_GRADING, _NEIGHBOURS = 0.8, 2.2
_FEWEST_ELEMENTS = 3
"""One for each end, and one that belongs to neither."""
# Factors for more nodes would take over 500 MB, and a projection along an axis is dense.
_MOST_NODES, _MOST_ALONG_AN_AXIS = 400_000, 2_000
# A step is taken again if its meshes were this many times too rough, or leaked so much too much.
_SPOILT = 3.0
# New meshes aim at this share of the allowed roughness, so that they last for several steps, and
# an element changes its size by a factor within these bounds.
_AIM, _LEAST_FACTOR, _MOST_FACTOR = 0.2, 0.4, 1.6
# Meshes are laid out again when this share of their nodes would do.
_WASTEFUL = 0.6
# The misfit on an uneven wall is measured against so many tolerances. It cannot be seen more finely
# than the density itself, and the second term of the shape there takes up most of it.
_MISFIT = 5.0
# Thinning an element disturbs its shape by some 1e-4, so much less than this is never reached. What
# the second term leaves of it is about its square.
_LEAST_MISFIT = 1e-3
_HIGHEST_POWER = 6.0
"""Of a wall's weight. The whole powers above it are left to the element's polynomial."""
_SHARES_OF_TIME = np.array([0.0, 0.31, 0.67, 1.0])
"""When a wall's power is looked at. They are uneven, so that no cycle falls in step with them."""


def window_around(problem: PlaneProblem, index: int, extent: Window, room: float) -> Window:
    """A window that comes close to a wall is taken up to it."""
    (lower, upper), walls = extent, problem.geometry.axes[index].walls
    width = upper - lower
    return (
        walls[0] if lower - 1.5 * room * width <= walls[0] else lower - room * width,
        walls[1] if upper + 1.5 * room * width >= walls[1] else upper + room * width,
    )


def lay_out(
    problem: PlaneProblem, index: int, window: Window, places: Array, sizes: Array
) -> Array:
    """Edges across a window, for elements that have about the given sizes at the given places."""
    (lower, upper), walls = window, problem.geometry.axes[index].walls
    margins = [0.01 * (upper - lower) * (end not in walls) for end in window]
    breaks = problem.geometry.breaks[index].tolist()
    inner = [each for each in breaks if lower + margins[0] < each < upper - margins[1]]
    return _edges_through(np.array([lower, *inner, upper]), places, sizes)


@compiled
def _edges_through(fixed: Array, places: Array, wanted: Array) -> Array:
    sizes, knots = np.empty(places.size), np.empty(fixed.size + places.size)
    for k in range(places.size):
        sizes[k] = (fixed[-1] - fixed[0]) / _FEWEST_ELEMENTS
        for other in range(places.size):
            sizes[k] = min(sizes[k], wanted[other] + _GRADING * abs(places[k] - places[other]))
        knots[k] = min(max(places[k], fixed[0]), fixed[-1])
    for k in range(fixed.size):
        knots[places.size + k] = fixed[k]
    sort(knots)
    # The number of elements that are needed below each v.
    v, counted = np.empty(4 * knots.size - 3), np.zeros(4 * knots.size - 3)
    v[0] = knots[0]
    for k in range(1, v.size):
        piece = (k - 1) // 4
        v[k] = knots[piece + 1] - (knots[piece + 1] - knots[piece]) * (piece + 1 - k / 4)
        size = interpolated((v[k] + v[k - 1]) / 2, places, sizes)
        counted[k] = counted[k - 1] + (v[k] - v[k - 1]) / size
    edges, used = np.empty(_MOST_ALONG_AN_AXIS * fixed.size), 0
    for k in range(fixed.size - 1):
        start, stop = interpolated(fixed[k], v, counted), interpolated(fixed[k + 1], v, counted)
        count = math.ceil(min(stop - start - 0.1, _MOST_ALONG_AN_AXIS)) if stop > start + 1 else 1
        for n in range(count):
            edges[used + n] = interpolated(start + (stop - start) * n / count, counted, v)
        edges[used] = fixed[k]
        used += count
    edges[used] = fixed[-1]
    return edges[: used + 1]


def meshes_on(problem: PlaneProblem, edges: list[Array], degree: int, clock: float) -> Meshes:
    """Elements in which a feature of the coefficients could hide are halved first."""
    edges = problem.showing_features(edges, degree, [clock, clock])
    sizes = [(each.size - 1) * degree for each in edges]
    if max(sizes) > _MOST_ALONG_AN_AXIS or math.prod(sizes) > _MOST_NODES:
        raise problem.failure(
            f"after t={clock:.6g} it needs too fine a grid, as does a process that explodes"
        )

    def mesh(index: int) -> ElementMesh:
        others = edges[1 - index]
        others = np.concatenate([others, (others[1:] + others[:-1]) / 2])
        lower, upper = (
            _end_on_wall(problem, index, side, others, clock)
            if edges[index][-side] == wall
            else MeshEnd(OPEN)
            for side, wall in enumerate(problem.geometry.axes[index].walls)
        )
        return ElementMesh(edges[index], (lower, upper), degree, problem.has_singular_corners)

    return mesh(0), mesh(1)


def _end_on_wall(
    problem: PlaneProblem, index: int, side: int, others: Array, clock: float
) -> MeshEnd:
    """The end of a mesh that reaches a wall, beside these values of the other coordinate."""
    if problem.geometry.kinds[index][side] == "absorbing":
        return MeshEnd(ABSORBING)
    clocks = [clock]
    if problem.model.time_dependent:
        stops = np.array([0.0, *problem.stops])
        middles = (stops[1:] + stops[:-1])[:: stops.size // 8 + 1] / 2
        clocks += (problem.t0 + np.append(middles, problem.duration * _SHARES_OF_TIME)).tolist()
    powers = np.array([problem.wall_powers(index, side, others, each) for each in clocks])
    if powers.min() <= LEAST_POWER:
        return MeshEnd(CLOSED, LEAST_POWER, True)
    power = float(powers[0].min())
    # Whole powers can be left to the polynomial, and a high one would be ill-conditioned.
    power -= max(math.ceil(min(power, 1e6) - _HIGHEST_POWER), 0)
    return MeshEnd(CLOSED, round(min(power, _HIGHEST_POWER), 9), bool(np.ptp(powers) > 1e-7))


class ErrorIndicators:
    """Whether a law fits its meshes, and edges that would suit it better."""

    def __init__(
        self, problem: PlaneProblem, error_norm: ErrorNorm, tolerance: float, elapsed: float
    ) -> None:
        self._problem, self._error_norm = problem, error_norm
        self._roughness = [each / (_ALLOWANCE * tolerance) for each in error_norm.roughness]
        self._extents = [error_norm.extent(k) for k in range(2)]
        walls = [(k, side) for k in range(2) for side in error_norm.meshes[k].uneven_sides]
        for index, side in walls:
            self._roughness[index][-side] = 0.0
        self.spoilt = not (self._roughest() < _SPOILT and error_norm.leaked < _SPOILT)
        misfit = max((self._misfit(index, side, elapsed) for index, side in walls), default=0.0)
        self.is_unshaped = misfit > 1
        for index, side in walls:
            self._narrow(index, side, misfit, elapsed)
        self.spoilt |= self.is_unshaped and elapsed == problem.duration
        self.strained = self._roughest() > 1 or any(map(self._is_cramped, (0, 1)))

    def _roughest(self) -> float:
        return max(self._roughness[0].tolist() + self._roughness[1].tolist())

    def _misfit(self, index: int, side: int, elapsed: float) -> float:
        """Of the element on an uneven wall, as a share of what is allowed."""
        problem, error_norm = self._problem, self._error_norm
        others = error_norm.meshes[1 - index].nodes
        powers = problem.wall_powers(index, side, others, problem.t0 + elapsed)
        allowed = max(_MISFIT * error_norm.effort.tolerance, _LEAST_MISFIT)
        return error_norm.misfit(index, side, powers) / allowed

    def _narrow(self, index: int, side: int, misfit: float, elapsed: float) -> None:
        """The shape on an uneven wall matters only at the end, and settles in the time that it
        takes to cross the element. So that element narrows as the time runs out.

        All narrow together, by the worst `misfit`. Each new mesh disturbs the shape in all of them,
        and one that had stayed wide would have no time to settle again.
        """
        problem, meshes = self._problem, self._error_norm.meshes
        mesh, other = meshes[index], meshes[1 - index]
        place = (mesh.probes[-side, :1], other.probes[0, -1:])[:: 1 - 2 * index]
        diffusivity = problem.on_grid(place, problem.t0 + elapsed).diffusivity[index].item()
        reach = math.sqrt(diffusivity * (problem.duration - elapsed))
        # The misfit goes like the square of the element's size, which a roughness of _AIM keeps.
        wanted = max(math.sqrt(2 * misfit), _AIM ** (1 / mesh.degree))
        excess = min(wanted, 2 * mesh.halves[-side] / (reach + 1e-300), 1 / _LEAST_FACTOR)
        self._roughness[index][-side] = excess**mesh.degree

    def is_wasteful(self) -> bool:
        shares = []
        for index, mesh in enumerate(self._error_norm.meshes):
            window, sizes = self._window(index), self._sizes(index)
            ends = np.minimum(np.maximum(mesh.edges, window[0]), window[1])
            needed = sum(((ends[1:] - ends[:-1]) / sizes).tolist())
            shares.append(max(needed + 1, _FEWEST_ELEMENTS) / mesh.count)
        return math.prod(shares) < _WASTEFUL

    def edges(self) -> list[Array]:
        edges = []
        for index, mesh in enumerate(self._error_norm.meshes):
            window, sizes = self._window(index), self._sizes(index)
            if self.spoilt:  # the new meshes must hold the law from before the step as well
                window = min(window[0], mesh.edges[0]), max(window[1], mesh.edges[-1])
                sizes = np.minimum(sizes, _NEIGHBOURS * mesh.halves)
            centres = mesh.edges[:-1] + mesh.halves
            edges.append(lay_out(self._problem, index, window, centres, sizes))
        return edges

    def _window(self, index: int) -> Window:
        if (extent := self._extents[index]) is None:
            edges = self._error_norm.meshes[index].edges
            return edges[0], edges[-1]
        return window_around(self._problem, index, extent, _ROOM)

    def _is_cramped(self, index: int) -> bool:
        if (extent := self._extents[index]) is None:
            return False
        edges = self._error_norm.meshes[index].edges
        lower, upper = window_around(self._problem, index, extent, _LEAST_ROOM)
        return bool(lower < edges[0] or upper > edges[-1])

    def _sizes(self, index: int) -> Array:
        mesh = self._error_norm.meshes[index]
        growth = (_AIM / np.maximum(self._roughness[index], 1e-9)) ** (1 / mesh.degree)
        sizes = 2 * mesh.halves * np.minimum(np.maximum(growth, _LEAST_FACTOR), _MOST_FACTOR)
        # The law moves, so an element is made ready for what its neighbours hold.
        padded = np.concatenate([sizes[:1], sizes, sizes[-1:]])
        return np.minimum(sizes, _NEIGHBOURS * np.minimum(padded[:-2], padded[2:]))
