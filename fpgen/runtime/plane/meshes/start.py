"""The law a moment after the start, when the two coordinates have not yet felt each other."""

import math

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.plane.algebra import exponential
from fpgen.runtime.plane.meshes.adapt import ErrorIndicators, lay_out, meshes_on, window_around
from fpgen.runtime.plane.meshes.adi import Stepper
from fpgen.runtime.plane.meshes.error_norm import ErrorNorm
from fpgen.runtime.plane.meshes.mesh import Meshes
from fpgen.runtime.plane.meshes.operators import build_line
from fpgen.runtime.plane.model.problem import PlaneEffort, PlaneProblem

_MOST_TRIES = 40
_MOST_REFINEMENTS = 3


def first_law(
    problem: PlaneProblem, effort: PlaneEffort, allowed: float
) -> tuple[float, Meshes, Array]:
    """The time that has passed, the meshes, and the node masses."""
    elapsed = _longest(problem)
    for _ in range(_MOST_TRIES):
        clock = problem.t0 + elapsed / 2
        spreads = np.sqrt(2 * elapsed * _diffusivities(problem, problem.origin, clock))
        if (shrink := _too_long_by(problem, spreads, elapsed, effort)) > 1:
            elapsed /= min(max(shrink, 1.5), 100.0)
            continue
        reach = math.sqrt(-2 * math.log(effort.leak))
        edges = []
        for index, (centre, spread) in enumerate(zip(problem.origin, spreads, strict=True)):
            radius = (reach + math.sqrt(_push_from_wall(problem, index, spread))) * spread
            extent = centre - radius, centre + radius
            window = window_around(problem, index, extent, 0.15)
            size = 14 * spread / reach * effort.degree / 8
            edges.append(lay_out(problem, index, window, np.array([centre]), np.array([size])))
        for _ in range(_MOST_REFINEMENTS):
            meshes = meshes_on(problem, edges, effort.degree, clock)
            masses = np.outer(*(_alone(problem, meshes, k, elapsed) for k in range(2)))
            indicators = ErrorIndicators(
                problem, ErrorNorm(meshes, masses, effort), allowed, elapsed
            )
            if not indicators.spoilt:
                break
            edges = indicators.edges()
        if np.isfinite(masses).all() and ErrorNorm(meshes, masses, effort).leaked < 1e3:
            masses += elapsed * Stepper(problem, meshes).mixed_rate(masses, clock)
            return elapsed, meshes, masses
        elapsed /= 10
    raise problem.failure("its coefficients are too singular at the start")


def holds_until(problem: PlaneProblem, effort: PlaneEffort, elapsed: float) -> bool:
    """Whether `first_law` would start later than this."""
    if elapsed >= _longest(problem):
        return False
    clock = problem.t0 + elapsed / 2
    spreads = np.sqrt(2 * elapsed * _diffusivities(problem, problem.origin, clock))
    return _too_long_by(problem, spreads, elapsed, effort) <= 1


def _longest(problem: PlaneProblem) -> float:
    jumps = problem.geometry.jumps
    return min(0.02 * problem.duration, (jumps[0] - problem.t0) / 2 if jumps else math.inf)


def _inside(problem: PlaneProblem, index: int, w: Array, gap: float) -> Array:
    lower, upper = problem.geometry.axes[index].walls
    gap = min(gap, (upper - lower) / 4)
    return np.clip(w, lower + gap, upper - gap)


def _diffusivities(problem: PlaneProblem, w: Array, clock: float) -> Array:
    first, second = (_inside(problem, k, w[k : k + 1], 1e-12) for k in range(2))
    return problem.motion((first, second), clock)[1][:, 0, 0]


def _push_from_wall(problem: PlaneProblem, index: int, spread: float) -> float:
    """A wall's drift carries a law that starts on it this many widths, however short the time."""
    other = _inside(problem, 1 - index, problem.origin[1 - index : 2 - index], 1e-12)
    for side, wall in enumerate(problem.geometry.axes[index].walls):
        if abs(problem.origin[index] - wall) < 0.1 * spread:
            power = problem.model.wall_power(problem.geometry, index, side, other, problem.t0)
            return 2 * abs(float(power[0])) + 2
    return 0.0


def _too_long_by(
    problem: PlaneProblem, spreads: Array, elapsed: float, effort: PlaneEffort
) -> float:
    """Roughly the factor by which a first moment is too long for each coordinate to move alone."""
    factors, places, pushes = [0.0], [], []
    for index, (centre, spread) in enumerate(zip(problem.origin, spreads, strict=True)):
        walls = problem.geometry.axes[index].walls
        factors.append((4 * spread / (walls[1] - walls[0])) ** 2)
        for wall, kind in zip(walls, problem.geometry.kinds[index], strict=True):
            # The share that escapes a nearby wall must be found to a relative accuracy.
            if kind == "absorbing" and centre != wall and elapsed > 1e-24 * problem.duration:
                factors.append((spread / (centre - wall) / 2) ** 2)
        places.append(_inside(problem, index, centre + spread * np.array([0, -1.5, 1.5]), spread))
        pushes.append(_push_from_wall(problem, index, spread))
    if max(factors) > 1:
        return max(factors)
    clocks = (
        problem.t0 + elapsed * np.array([0.5, 0.05, 0.95])[: 1 + 2 * problem.model.time_dependent]
    )
    velocity, diffusivity, covariance = map(
        np.array, zip(*(problem.motion(places, clock) for clock in clocks), strict=True)
    )
    shifts = velocity * elapsed / spreads[:, None, None]
    neglected = max(
        np.abs(shifts[:, 0] - shifts[0, 0, :, :1]).max(),
        np.abs(shifts[:, 1] - shifts[0, 1, :1]).max(),
    )
    correlation = np.abs(covariance).max() * elapsed / spreads.prod()
    # What is neglected fades as the law widens: a shift like its width, a covariance faster.
    share = elapsed / problem.duration
    fading, change = max(share, neglected), np.abs(diffusivity / diffusivity[0] - 1).max()
    error = (neglected + change) * fading + (correlation * fading) ** 2
    travel = max(np.abs(shifts[:, k]).max() / (1 + pushes[k]) for k in range(2))
    variation = np.abs(np.log(diffusivity / diffusivity[:, :, :1, :1])).max()
    return max(
        math.sqrt(error / (0.01 * effort.tolerance)), (2 * travel) ** 2, (4 * variation) ** 2
    )


def _alone(problem: PlaneProblem, meshes: Meshes, index: int, elapsed: float) -> Array:
    """The node masses of one coordinate, while the other stays at its start."""
    mesh, other = meshes[index], meshes[1 - index]
    held = np.clip(problem.origin[1 - index : 2 - index], other.probes[0, 0], other.probes[-1, -1])
    places = (mesh.probes.ravel(), held)[:: 1 - 2 * index]
    velocity, diffusivity, _ = problem.motion(places, problem.t0 + elapsed / 2)
    speeds = velocity[index].reshape(-1, 1).copy()
    shared, carried, _ = build_line(mesh.layout, speeds, diffusivity[index].flatten())
    blocks = shared + carried * speeds.reshape(mesh.count, 1, -1)
    start = problem.origin[index : index + 1]
    for node in (0, -1):
        if start == mesh.edges[node] and not mesh.live[node]:
            return np.eye(mesh.size)[node]
    return exponential(elapsed * mesh.dense(blocks)) @ mesh.masses_of_points(start)[0]
