"""The law a moment after the start, where no polynomial can hold its log: on a wall or a kink.

Each coordinate moves alone, by the matrix exponential of its own line, while the other stays at its
start. The correlation is then added to first order. The moment is so short that what this neglects
has faded by the end. A coordinate that has no noise at the start, and gets its width from the
other, is blurred to about that width, and the moment is shorter still.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.plane.algebra import exponential
from fpgen.runtime.plane.meshes.adapt import ErrorIndicators, lay_out, meshes_on, window_around
from fpgen.runtime.plane.meshes.adi import Stepper
from fpgen.runtime.plane.meshes.error_norm import ErrorNorm
from fpgen.runtime.plane.meshes.mesh import Meshes
from fpgen.runtime.plane.meshes.operators import blocks_of, build_lines, mix
from fpgen.runtime.plane.model.effort import PlaneEffort
from fpgen.runtime.plane.model.problem import PlaneProblem

LONGEST_SHARE = 0.02
"""Of the duration. A later start would save only a few steps."""

_MOST_TRIES, _MOST_REFINEMENTS = 80, 3
"""Of a shorter first moment, and of a finer mesh for it. A regular start needs one or two."""
_SHARE_OF_TOLERANCE = 0.01
"""For what is neglected, in widths of the law. In the tails its effect is many times larger."""
_AFTER_HIDING = 16.0
"""A moment that reaches a narrow feature is cut by this factor, and its reach by the root."""
_STENCIL = np.array([0.0, -1.5, 1.5])
"""Where the coefficients are compared, in widths of the law."""
_LEAST_OWN_WIDTH = 0.1
"""A coordinate is blurred if its own noise gives it less than this share of its width."""


class _Moment(NamedTuple):
    elapsed: float
    centre: Array
    widths: Array
    blurred: Mask
    strain: float
    """The factor by which it is too long for the coefficients to count as constant."""
    neglected: float = math.inf
    """What the coordinates do to each other, and what changes with time, in widths."""
    correlation: float = 0.0


def first_law(
    problem: PlaneProblem, effort: PlaneEffort, allowed: float
) -> tuple[float, Meshes, Array]:
    """The time that has passed, the meshes, and the node masses."""
    longest, reach = _longest(problem), math.sqrt(-2 * math.log(effort.leak))
    for _ in range(_MOST_REFINEMENTS):
        if (moment := _first_moment(problem, effort, longest, 0.0)) is None:
            break
        clock, edges = problem.t0 + moment.elapsed / 2, []
        for index, (centre, width) in enumerate(zip(moment.centre, moment.widths, strict=True)):
            radius = (reach + math.sqrt(_push_from_wall(problem, index, width))) * width
            window = window_around(problem, index, (centre - radius, centre + radius), 0.15)
            size = 1.75 * effort.degree * width / reach
            edges.append(lay_out(problem, index, window, np.array([centre]), np.array([size])))
        for _ in range(_MOST_REFINEMENTS):
            meshes = meshes_on(problem, edges, effort.degree, clock)
            masses = np.outer(*(_alone(problem, meshes, k, moment) for k in range(2)))
            error_norm = ErrorNorm(meshes, masses, effort)
            indicators = ErrorIndicators(problem, error_norm, allowed, moment.elapsed)
            if not indicators.spoilt:
                break
            edges = indicators.edges()
        if np.isfinite(masses).all() and error_norm.leaked < 1e3:
            if not moment.blurred.any():
                mix(Stepper(problem, meshes).operator(clock), moment.elapsed, masses)
            return moment.elapsed, meshes, masses
        longest = moment.elapsed / 30
    raise problem.failure(
        "its coefficients are too singular at the start", remedy="Move x0 or t0 a little."
    )


def holds_until(problem: PlaneProblem, effort: PlaneEffort, elapsed: float) -> bool:
    """Whether `first_law` would start later than this."""
    return _first_moment(problem, effort, _longest(problem), elapsed) is not None


def _longest(problem: PlaneProblem) -> float:
    return min(LONGEST_SHARE * problem.duration, problem.stops[0] / 2)


def _first_moment(
    problem: PlaneProblem, effort: PlaneEffort, longest: float, shortest: float
) -> _Moment | None:
    elapsed, horizon = longest, None
    for _ in range(_MOST_TRIES):
        if elapsed <= shortest:
            break
        moment = _moment(problem, elapsed)
        radii = math.sqrt(-2 * math.log(effort.leak)) * moment.widths
        if problem.hides_at_the_start(moment.centre, radii, elapsed):
            excess = _AFTER_HIDING
        elif (excess := moment.strain) <= 1:
            # The law goes on widening at least for as long as its coefficients stay constant.
            horizon = horizon or (problem.duration if elapsed == _longest(problem) else elapsed)
            # What is neglected fades as it does: a shift like the width, a covariance faster.
            share, neglected = elapsed / problem.duration, moment.neglected
            fading = max(share, min(neglected, elapsed / horizon))
            error = neglected * fading + (moment.correlation * fading) ** 2
            if (excess := math.sqrt(error / (_SHARE_OF_TOLERANCE * effort.tolerance))) <= 1:
                return moment
        elapsed /= min(max(excess, 1.5), 100.0)
    return None


def _inside(problem: PlaneProblem, index: int, w: Array, gap: float) -> Array:
    lower, upper = problem.geometry.axes[index].walls
    gap = min(max(gap, 1e-12), (upper - lower) / 4)
    return np.clip(w, lower + gap, upper - gap)


def _push_from_wall(problem: PlaneProblem, index: int, width: float) -> float:
    """A wall's drift carries a law that starts on it this many widths, however short the time."""
    other = _inside(problem, 1 - index, problem.origin[1 - index : 2 - index], 0.0)
    for side, wall in enumerate(problem.geometry.axes[index].walls):
        if abs(problem.origin[index] - wall) < 0.1 * width:
            return 2 * abs(float(problem.wall_powers(index, side, other, problem.t0)[0])) + 2
    return 0.0


def _stencil(problem: PlaneProblem, centre: Array, widths: Array) -> list[Array]:
    return [_inside(problem, k, centre[k] + widths[k] * _STENCIL, widths[k]) for k in range(2)]


def _footprint(problem: PlaneProblem, elapsed: float) -> tuple[Array, Array, Mask]:
    """The law's centre and widths, and which of those the other coordinate gives."""
    clock, origin = problem.t0 + elapsed / 2, problem.origin
    first, second = (_inside(problem, k, origin[k : k + 1], 0.0) for k in range(2))
    drift, spreads, _ = problem.on_grid((first, second), clock)
    own = np.sqrt(2 * elapsed * spreads[:, 0, 0])
    halfway = origin + np.where(own == 0, drift[:, 0, 0] * elapsed / 2, 0.0)
    drift, spreads, _ = problem.on_grid(_stencil(problem, halfway, own), clock)
    lines = [(drift[0, 0], spreads[0, 0]), (drift[1, :, 0], spreads[1, :, 0])]
    fed = np.array(
        [math.sqrt(elapsed * d.max() + (elapsed * np.ptp(b) / 5) ** 2) for b, d in lines]
    )
    blurred = own < _LEAST_OWN_WIDTH * fed
    moved = np.clip(origin + elapsed * drift[:, 0, 0], *_walls(problem))
    return np.where(blurred, moved, origin), np.where(blurred, fed, own), blurred


def _walls(problem: PlaneProblem) -> Array:
    return np.transpose([axis.walls for axis in problem.geometry.axes])


def _moment(problem: PlaneProblem, elapsed: float) -> _Moment:
    centre, widths, blurred = _footprint(problem, elapsed)
    if not widths.all():
        raise problem.no_density()
    strains = [0.0]
    for index, (start, width) in enumerate(zip(problem.origin, widths, strict=True)):
        walls = problem.geometry.axes[index].walls
        strains.append((4 * width / (walls[1] - walls[0])) ** 2)
        for wall, kind in zip(walls, problem.geometry.kinds[index], strict=True):
            # The share that escapes a nearby wall must be found to a relative accuracy.
            if "absorbing" in kind and start != wall and elapsed > 1e-24 * problem.duration:
                strains.append((width / (start - wall) / 2) ** 2)
    if max(strains) > 1:
        return _Moment(elapsed, centre, widths, blurred, max(strains))

    shares = np.array([0.5, 0.05, 0.95])[: 1 + 2 * problem.model.time_dependent]
    places = _stencil(problem, centre, widths)
    found = [problem.on_grid(places, problem.t0 + elapsed * share) for share in shares]
    drift, spreads, cross = map(np.array, zip(*found, strict=True))
    coupling, change = np.ones(2), float(blurred.any())
    for k in np.flatnonzero(~blurred).tolist():
        # By time, the coordinate's own place, and the other's.
        shifts = np.moveaxis(drift[:, k], 1 + k, 1) * elapsed / widths[k]
        spread = np.moveaxis(spreads[:, k], 1 + k, 1) * 2 * elapsed / widths[k] ** 2
        coupling[k] = np.abs(shifts - shifts[0, :, :1]).max()
        change = max(change, np.abs(spread - spread[0, :, :1]).max())
        travel = np.abs(shifts[..., 0]).max() / (1 + _push_from_wall(problem, k, widths[k]))
        strains += [(2 * travel) ** 2, (4 * np.ptp(spread[0, :, 0])) ** 2]
    strains.append(4 * math.sqrt(coupling.prod()) if not blurred.all() else 0.0)
    correlation = 2 * np.abs(cross).max() * elapsed / widths.prod()
    neglected = coupling.max() + change
    return _Moment(elapsed, centre, widths, blurred, max(strains), neglected, correlation)


def _alone(problem: PlaneProblem, meshes: Meshes, index: int, moment: _Moment) -> Array:
    """The node masses of one coordinate, while the other stays at its start."""
    mesh, other = meshes[index], meshes[1 - index]
    start = moment.centre[index : index + 1]
    for node in (0, -1):
        if start == mesh.edges[node] and not mesh.live[node]:
            return np.eye(mesh.size)[node]
    if moment.blurred[index]:
        masses = np.exp(-(((mesh.nodes - start) / moment.widths[index]) ** 2) / 2) * mesh.live
        return masses * mesh.weights / (masses @ mesh.weights)
    held = np.clip(moment.centre[1 - index : 2 - index], other.probes[0, 0], other.probes[-1, -1])
    places = (mesh.probes.ravel(), held)[:: 1 - 2 * index]
    drift, spreads, _ = problem.on_grid(places, problem.t0 + moment.elapsed / 2)
    lines = build_lines(
        mesh.layout, *(each[index].reshape(-1, 1).copy() for each in (drift, spreads))
    )
    generator = mesh.dense(blocks_of(lines)[..., 0])
    with np.errstate(all="ignore"):  # masses that are not finite make the caller start earlier
        return exponential(moment.elapsed * generator) @ mesh.masses_of_points(start)[0]
