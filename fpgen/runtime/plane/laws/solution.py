"""The loop that solves a law again until two marches agree."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.base.threads import run_solves
from fpgen.runtime.plane.algebra import on_both_axes
from fpgen.runtime.plane.laws.log_surface import LogSurface, on_meshes
from fpgen.runtime.plane.laws.mesh_surface import MeshSurface
from fpgen.runtime.plane.laws.surface import Surface
from fpgen.runtime.plane.log_form.march import log_march
from fpgen.runtime.plane.meshes.elements import CLOSED
from fpgen.runtime.plane.meshes.error_norm import level_with_mass_below, smoothed
from fpgen.runtime.plane.meshes.march import march
from fpgen.runtime.plane.meshes.mesh import ElementMesh
from fpgen.runtime.plane.meshes.start import LONGEST_SHARE, first_law, holds_until
from fpgen.runtime.plane.model.effort import DEEPEST_ON_MESHES, PlaneEffort, efforts_for
from fpgen.runtime.plane.model.problem import PlaneProblem

BULK_TAIL = 2e-5
"""The share of the mass that lies where the first solution makes no relative promise."""

_LEAST_MASS = 1e-6
"""With less than this left unabsorbed, no relative promise is made at all."""
_BULK_WORK = 5e7
"""In nodes times steps: about half a minute, after which a march gives up."""

SurfaceOf = Callable[[PlaneProblem, PlaneEffort], Surface]
"""What finds a law at one effort, in place of a march from the start."""


@dataclass(frozen=True)
class PlaneSolution:
    """The better of two marches, and the other, by which any value can be checked."""

    fine: Surface
    coarse: Surface
    error: float
    log_floor: float
    """The log density in w down to which they were compared."""
    leak: float
    """About the share of the mass that lies beyond the better one's window."""


def solve(
    problem: PlaneProblem,
    tol: float,
    tail: float = BULK_TAIL,
    work: float = _BULK_WORK,
    surface_of: SurfaceOf | None = None,
) -> PlaneSolution:
    """Relative errors are within `tol` wherever all but `tail` of the unabsorbed mass lies."""
    efforts, surface_of = efforts_for(tol, tail, work), surface_of or _surface
    coarse, fine = run_solves(functools.partial(surface_of, problem), efforts[:2])
    error, log_floor = _disagreement(fine, coarse, tail)
    leak = efforts[1].leak
    for effort in efforts[2:]:
        if error <= tol:
            break
        coarse, fine, leak = fine, surface_of(problem, effort), effort.leak
        error, log_floor = _disagreement(fine, coarse, tail)
    if error <= tol:
        return PlaneSolution(fine, coarse, error, log_floor, leak)
    raise problem.failure(f"its finest grids differ by {error:.1e}, against tol={tol:g}", error)


def _surface(problem: PlaneProblem, effort: PlaneEffort) -> Surface:
    """The log of the density is marched for as long as it can be, and then the density itself."""
    law = log_march(problem, effort)
    young = None if law is None else LogSurface(problem, law, effort)
    if young is not None and young.elapsed == problem.duration:
        return young
    if effort.tail < 0.1 * DEEPEST_ON_MESHES:
        raise problem.failure("its tails lie too deep")
    early = effort.at(LONGEST_SHARE)
    # Next to a wall, the short-time form can hold for longer than the polynomial did.
    if young is None or holds_until(problem, early, young.elapsed):
        start, rescaled = first_law(problem, early, effort.allowed(0.0)), 0.0
    else:
        share = young.elapsed / problem.duration
        meshes, masses, rescaled = young.projected(problem, effort.at(share), effort.allowed(share))
        start = young.elapsed, meshes, masses
    return MeshSurface(problem, *march(problem, effort, start), rescaled)


def _disagreement(fine: Surface, coarse: Surface, tail: float) -> tuple[float, float]:
    """The largest difference in the log density and in any probability, and the floor used."""
    if isinstance(fine, LogSurface) and isinstance(coarse, LogSurface):
        return _between_logs(fine, coarse, tail)
    first, second = (
        surface.meshed() if isinstance(surface, LogSurface) else on_meshes(surface)
        for surface in (fine, coarse)
    )
    return _between_meshes(first, second, tail)


def _between_logs(fine: LogSurface, coarse: LogSurface, tail: float) -> tuple[float, float]:
    w, masses, _ = fine.quadrature()
    logs = fine.log_density(w)
    floor = math.log(level_with_mass_below(np.exp(logs)[None], masses[None], tail))
    gaps = np.nan_to_num(np.abs(logs - coarse.log_density(w)), nan=math.inf)
    errors = abs(fine.mass - 1), gaps[logs >= floor].max(), (masses * np.minimum(gaps, 1)).sum()
    return float(np.max(errors)), floor


def _between_meshes(fine: MeshSurface, coarse: MeshSurface, tail: float) -> tuple[float, float]:
    first, second = fine.meshes
    errors = [abs(fine.masses.sum() - 1) + fine.rescaled]
    errors += np.abs(fine.wall_masses() - coarse.wall_masses()).ravel().tolist()
    corners = [m.edges[_shaped(k, m.edges, fine, coarse)][1:-1] for k, m in enumerate(fine.meshes)]
    errors.append(np.abs(_joint_cdf(fine, corners) - _joint_cdf(coarse, corners)).max())
    if fine.mass < _LEAST_MASS * tail / BULK_TAIL:
        return float(np.max(errors)), math.inf
    masses = np.abs(smoothed((first.layout, second.layout), fine.masses))
    masses = masses[np.ix_(first.live, second.live)]
    density = masses / np.outer(first.weights[first.live], second.weights[second.live])
    floor = level_with_mass_below(density, masses, tail * fine.mass)
    wanted = density >= floor
    wanted &= _off_walls(first, masses.sum(axis=1), tail * fine.mass)[:, None]
    wanted &= _off_walls(second, masses.sum(axis=0), tail * fine.mass)
    wanted &= np.outer(
        *(_shaped(k, m.nodes[m.live], fine, coarse) for k, m in enumerate(fine.meshes))
    )
    rows, columns = (
        old.densities_at(new.nodes[new.live])
        for old, new in zip(coarse.meshes, fine.meshes, strict=True)
    )
    ratios = on_both_axes(rows, coarse.masses, columns)[wanted] / density[wanted]
    gaps = np.abs(ratios - 1)
    if first.is_oblique or first.holding_sides or second.holding_sides:
        # In such a corner the density is not smooth, and the marches leave its tip unresolved.
        # `Density` compares the two again at any point that is asked for.
        worst = np.argsort(-gaps)
        gaps = gaps[worst][np.cumsum(masses[wanted][worst]) > tail * fine.mass]
    errors.append(gaps.max(initial=0.0))
    return float(np.max(errors)), math.log(floor)


def _off_walls(mesh: ElementMesh, marginal: Array, mass: float) -> Mask:
    """Which nodes lie beyond the strips that hold this little mass next to a wall."""
    keep = np.ones(marginal.size, dtype=bool)
    for side in range(2):
        if mesh.ends[side].kind == CLOSED:
            order = slice(None, None, 1 - 2 * side)
            keep[order] &= np.cumsum(marginal[order]) > mass
    return keep


def _shaped(index: int, v: Array, *surfaces: MeshSurface) -> Mask:
    """Which points lie beyond the elements on uneven walls, whose shape has its own check."""
    keep = np.ones(v.size, dtype=bool)
    for mesh in (surface.meshes[index] for surface in surfaces):
        for side in mesh.uneven_sides:
            keep &= np.abs(v - mesh.edges[-side]) > 2.001 * mesh.halves[-side]
    return keep


def _joint_cdf(surface: MeshSurface, points: list[Array]) -> Array:
    """On the grid of two arrays of w, with the walls' masses included."""
    first, second = map(ElementMesh.masses_below, surface.meshes, points)
    return on_both_axes(first, surface.masses, second)
