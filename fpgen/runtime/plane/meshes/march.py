"""Carries a law from its start to its end, on meshes that follow it.

The equation is that of `operators.py`, and the steps are those of `adi.py` or `krylov.py`. After
each step, its error sets the length of the next, and `adapt.py` judges the meshes.
"""

import math

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.threads import stop_if_abandoned
from fpgen.runtime.plane.meshes.adapt import ErrorIndicators, meshes_on
from fpgen.runtime.plane.meshes.adi import ORDER, Glide, Stepper, Workshop
from fpgen.runtime.plane.meshes.elements import OPEN, carried_over
from fpgen.runtime.plane.meshes.error_norm import ErrorNorm
from fpgen.runtime.plane.meshes.krylov import krylov_step
from fpgen.runtime.plane.meshes.mesh import ElementMesh, Meshes
from fpgen.runtime.plane.model.effort import PlaneEffort
from fpgen.runtime.plane.model.problem import PlaneProblem

_MOST_KRYLOV_NODES = 60_000
"""The sparse factors of more would take hundreds of megabytes."""
# Work is counted in nodes times steps. A step also costs this many nodes whatever its size,
# and a Krylov step as much as this many steps.
_OVERHEAD, _STEPS_IN_A_KRYLOV_STEP = 4_000, 25
# The estimate is the error of a lower order than the one that is kept.
_STEP_ALLOWANCE = 3.0
# The widths that a law drifts in the time that it takes to spread by one.
_FAST = 6.0
# The usual control of the step's length. The meshes are fitted between steps, so a step that grew
# faster would outrun them.
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.2, 2.5
# A step is taken again only if its error is this many times the aim, since that costs a whole one.
_REJECTED = 1.5
# A Krylov step costs the same at any length, so it grows fast: to at most this many times the age.
_KRYLOV_GROWTH, _LONGEST_KRYLOV_STEP = 30.0, 100.0
# One that was cut short regains its length by this factor with each ADI step, so that it is tried
# again after about as much work as the failure cost.
_KRYLOV_RECOVERY = 1.05
# A law counts as held by its drift when it is this many times older than noise takes to cross it.
_HELD = 10.0
# Any other law would outrun its window in a Krylov step of more than this share of its age.
_LONGEST_FREE_STEP = 0.5


def march(
    problem: PlaneProblem, effort: PlaneEffort, start: tuple[float, Meshes, Array]
) -> tuple[Meshes, Array, int]:
    """The final meshes and masses, and the steps taken. `start` has a time, meshes and masses."""
    state = _March(problem, effort, start)
    for stop in problem.stops:
        while state.elapsed < stop:
            state.advance(stop)
    return state.stepper.meshes, state.masses, state.steps


def _shifted(meshes: Meshes, shifts: Array) -> Meshes:
    first, second = (
        ElementMesh(mesh.edges + shift, mesh.ends, mesh.degree, mesh.is_oblique)
        for mesh, shift in zip(meshes, shifts, strict=True)
    )
    return first, second


def _without_leaks(meshes: Meshes, masses: Array) -> Array:
    """What has left the window is gone, and shows in the total mass."""
    kept = masses.copy()
    for mesh, rows in zip(meshes, (kept, kept.T), strict=True):
        for node in (0, -1):
            if mesh.ends[node].kind == OPEN:
                rows[node] = 0.0
    return kept


class _March:
    def __init__(
        self, problem: PlaneProblem, effort: PlaneEffort, start: tuple[float, Meshes, Array]
    ) -> None:
        self.problem, self.effort, self._workshop = problem, effort, Workshop()
        self.elapsed, meshes, self.masses = start
        self.steps = 0
        self.stepper, self._accepted = Stepper(problem, meshes), (meshes, self.masses)
        self.masses = _without_leaks(self.stepper.meshes, self.masses)
        self._length, self._krylov_length, self._work = self.elapsed / 3, math.inf, 0.0
        self._is_unshaped = False
        self._last_pace: tuple[Array, float] | None = None
        self._acceleration = np.zeros(2)

    def advance(self, stop: float) -> None:
        """Try one step, and change the meshes or the length of the next as it shows is needed."""
        stop_if_abandoned()
        problem, meshes = self.problem, self.stepper.meshes
        left = stop - self.elapsed
        clock = problem.t0 + self.elapsed
        velocities, widths, crossings = self.stepper.pace(self.masses, clock)
        # A coordinate with little noise of its own has still got its width in the time so far, and
        # is mixed by the other.
        crossings = np.fmin(crossings, self.elapsed)
        mixing = crossings.min() if crossings.max() == self.elapsed else crossings.prod() ** 0.5
        krylov_length = self._worthwhile_krylov_length(left, float(mixing))
        exponential = krylov_length is not None
        step = self._next_step(left, krylov_length)
        glide = None if exponential else self._glide(velocities, widths, crossings, step)
        effort = self.effort.at((self.elapsed + step) / problem.duration)
        tolerance = effort.allowed((self.elapsed + step) / problem.duration)
        if not exponential and not self._is_clear(glide, step):
            return

        with np.errstate(all="ignore"):
            if exponential:
                before = ErrorNorm(meshes, self.masses, effort)
                trial, error = krylov_step(self.stepper, before, step, effort.allowed(1.0))
                # Over so long, ripple alone carries a trace of mass out, however wide the window.
                emptied = _without_leaks(meshes, trial)
                trace = 1e3 * effort.tail * effort.tolerance * before.mass
                if np.abs(trial - emptied).sum() < trace:
                    trial = emptied
            elif glide is None:
                trial, error = self.stepper.step(self.masses, clock, step, self._workshop)
            else:
                gliding = Stepper(problem, meshes, glide)
                trial, error = gliding.step(self.masses, clock, step, self._workshop)
                meshes = _shifted(meshes, glide.velocity * step)
        error_norm = ErrorNorm(meshes, trial, effort)
        size = error_norm.size_of(error) / (_STEP_ALLOWANCE * tolerance)
        if exponential:
            self._krylov_length = step * (0.25 if size > _REJECTED else _KRYLOV_GROWTH)
        else:
            factor = _SAFETY * (size + 1e-9) ** (-1 / (ORDER - 1))
            self._length = step * min(max(factor, _LEAST_FACTOR), _MOST_FACTOR)
            self._krylov_length *= _KRYLOV_RECOVERY
        if size > _REJECTED:
            return
        reached = stop if step == left else self.elapsed + step
        indicators = ErrorIndicators(problem, error_norm, tolerance, reached)
        self._is_unshaped = indicators.is_unshaped
        if not indicators.spoilt:
            self.masses, self.elapsed, self._accepted = trial, reached, (meshes, trial)
            self.steps += 1
            if glide is not None:
                self.stepper = Stepper(problem, meshes)
        elif exponential:
            self._krylov_length = 0.7 * step
        else:
            self._length = min(self._length, 0.8 * step)
        if self.elapsed < problem.duration and (
            indicators.spoilt or indicators.strained or indicators.is_wasteful()
        ):
            edges = indicators.edges()
            if indicators.spoilt and glide is not None:
                edges = [self._drawn_back(k, edges[k], glide.velocity[k] * step) for k in range(2)]
            self._move_to(edges)
        self.masses = _without_leaks(self.stepper.meshes, self.masses)

    def _next_step(self, left: float, krylov_length: float | None) -> float:
        length = krylov_length or self._length
        self._work += (self.masses.size + _OVERHEAD) * (
            _STEPS_IN_A_KRYLOV_STEP if krylov_length else 1
        )
        clock = self.problem.t0 + self.elapsed
        stalled = not self.elapsed + 1e-3 * length > self.elapsed
        if self._work > self.effort.most_work or stalled:
            raise self.problem.failure(f"it needs too many steps after t={clock:.6g}")
        to_go = self.problem.duration - self.elapsed
        if self._is_unshaped and min(length, left) > 0.5 * to_go:
            return min(length, left, 0.75 * to_go)
        return left / max(math.ceil(left / length - 0.05), 1)

    def _is_clear(self, glide: Glide | None, step: float) -> bool:
        """Whether a step passes over no feature. If it would, the meshes or the step are refined.

        Only a feature that moves, or meshes that do, need this. `stops` sees to a mere pulse.
        """
        problem, degree = self.problem, self.effort.degree
        if not (
            problem.model.variation.has_state_features and (glide or problem.model.time_dependent)
        ):
            return True
        edges, clock = [mesh.edges for mesh in self.stepper.meshes], problem.t0 + self.elapsed
        shifts = glide.velocity * step if glide else np.zeros(2)
        if not problem.hides_on_the_way(edges, shifts, degree, [clock, clock + step]):
            return True
        self._length = step / 2
        finer = problem.showing_features(edges, degree, [clock, clock + self._length])
        if sum(map(len, finer)) > sum(map(len, edges)):
            self._move_to(finer)
        return False

    def _glide(
        self, velocities: Array, widths: Array, crossings: Array, step: float
    ) -> Glide | None:
        """A law that drifts much faster than it spreads takes its meshes with it, if it can."""
        earlier, then = self._last_pace or (velocities, 0.0)
        if self.elapsed > then:  # the velocity in the middle of the step
            self._acceleration = (velocities - earlier) / (self.elapsed - then)
        self._last_pace = velocities, self.elapsed
        velocities = velocities + self._acceleration * step / 2
        geometry, fast = self.problem.geometry, np.abs(velocities) * crossings / widths
        # A glide makes the coefficients depend on time, which is dear if they did not.
        least = 0.5 if self.problem.model.time_dependent else _FAST
        if max(fast) < least:
            return None
        for index, mesh in enumerate(self.stepper.meshes):
            margin = 2 * abs(velocities[index]) * step
            fixed = np.append(geometry.breaks[index], geometry.axes[index].walls)
            if ((fixed >= mesh.edges[0] - margin) & (fixed <= mesh.edges[-1] + margin)).any():
                fast[index] = 0.0
        if max(fast) < least:
            return None
        self._work += 2 * (self.masses.size + _OVERHEAD) * (not self.problem.model.time_dependent)
        return Glide(velocities * (fast > 0), self.problem.t0 + self.elapsed)

    def _drawn_back(self, index: int, edges: Array, shift: float) -> Array:
        """Edges laid out for the end of a glide, moved to its start unless that meets a wall."""
        geometry, moved = self.problem.geometry, edges - shift
        fixed = np.append(geometry.breaks[index], geometry.axes[index].walls)
        swept = (fixed >= min(edges[0], moved[0])) & (fixed <= max(edges[-1], moved[-1]))
        return self.stepper.meshes[index].edges if shift and swept.any() else moved

    def _worthwhile_krylov_length(self, left: float, crossing: float) -> float | None:
        """None if ADI steps cost less. They are short once the law is held by its drift, and where
        the mixed derivative, which they take explicitly, meets the small elements of a corner."""
        if self.problem.model.time_dependent or self.masses.size > _MOST_KRYLOV_NODES:
            return None
        is_held = self.elapsed > _HELD * crossing
        longest = self.elapsed * (_LONGEST_KRYLOV_STEP if is_held else _LONGEST_FREE_STEP)
        length = min(self._krylov_length, longest)
        gain = min(left, length) / min(self._length, crossing)
        return length if gain > 1.5 * _STEPS_IN_A_KRYLOV_STEP else None

    def _move_to(self, edges: list[Array]) -> None:
        sizes = [(each.size - 1) * self.effort.degree for each in edges]
        self._work += sum(size**2 for size in sizes) / 4  # the projections are dense
        clock = self.problem.t0 + min(self.elapsed + self._length / 2, self.problem.duration)
        meshes = meshes_on(self.problem, edges, self.effort.degree, clock)
        # From the last step's own meshes: a projection of a projection would amplify the ripple.
        before, masses = self._accepted
        old, new = ((first.layout, second.layout) for first, second in (before, meshes))
        self.stepper, self.masses = Stepper(self.problem, meshes), carried_over(old, new, masses)
