"""Carries a law from its start to its end, on meshes that follow it."""

import math

import numpy as np

from fpgen.runtime.plane.adapt import Gauge, Verdict, meshes_on
from fpgen.runtime.plane.adi import ORDER, Glide, Meshes, Stepper
from fpgen.runtime.plane.algebra import on_both_axes
from fpgen.runtime.plane.axis import Array
from fpgen.runtime.plane.leap import leap
from fpgen.runtime.plane.mesh import OPEN, Mesh
from fpgen.runtime.plane.problem import Effort, Problem
from fpgen.runtime.plane.start import first_law

_MOST_NODES, _MOST_ALONG_AN_AXIS, _MOST_NODES_IN_A_LEAP = 400_000, 2_000, 60_000
# Work is counted in nodes times steps. A step also costs this many nodes whatever its size,
# and a leap as much as this many steps.
_OVERHEAD, _STEPS_IN_A_LEAP = 4_000, 25
# The estimate is the error of a lower order than the one that is kept.
_STEP_ALLOWANCE = 3.0
_MOST_SLACK = 30.0
# The widths that a law drifts in the time that it takes to spread by one.
_FAST = 6.0


def march(problem: Problem, effort: Effort) -> tuple[Meshes, Array]:
    """The meshes and the node masses at the end."""
    state = _March(problem, effort)
    for stop in (*(jump - problem.t0 for jump in problem.survey.jumps), problem.duration):
        while state.elapsed < stop:
            state.advance(stop)
    return state.stepper.meshes, state.masses


def _shifted(meshes: Meshes, shifts: Array) -> Meshes:
    first, second = (
        Mesh(mesh.edges + shift, mesh.ends, mesh.degree)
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
    def __init__(self, problem: Problem, effort: Effort) -> None:
        self.problem, self.effort = problem, effort
        allowed = _MOST_SLACK * effort.tolerance
        self.elapsed, meshes, self.masses = first_law(problem, effort.at(0.02), allowed)
        self.stepper = Stepper(problem, meshes)
        self.masses = _without_leaks(self.stepper.meshes, self.masses)
        self._length, self._leap_length, self._work = self.elapsed / 2, math.inf, 0.0
        self._is_unshaped = False
        self._last_pace: tuple[Array, float] | None = None
        self._acceleration = np.zeros(2)

    def advance(self, stop: float) -> None:
        """Try one step, and change the meshes or the length of the next as it shows is needed."""
        problem, meshes = self.problem, self.stepper.meshes
        left = stop - self.elapsed
        clock = problem.t0 + self.elapsed
        velocities, widths, crossings = self.stepper.pace(self.masses, clock)
        leaping = self._is_worth_a_leap(left, math.sqrt(crossings.prod()))
        step = self._next_step(left, leaping)
        glide = None if leaping else self._glide(velocities, widths, crossings, step)
        effort = self.effort.at((self.elapsed + step) / problem.duration)
        # Early errors are smoothed away, and the comparison of two marches checks that they were.
        tolerance = effort.tolerance * min(problem.duration / (self.elapsed + step), _MOST_SLACK)
        with np.errstate(all="ignore"):
            if leaping:
                before = Gauge(meshes, self.masses, effort)
                trial, error = leap(self.stepper, before, step, effort.tolerance)
                # Over so long, ripple alone carries a trace of mass out, however wide the window.
                emptied = _without_leaks(meshes, trial)
                trace = 1e3 * effort.tail * effort.tolerance * before.mass
                if np.abs(trial - emptied).sum() < trace:
                    trial = emptied
            elif glide is None:
                trial, error = self.stepper.step(self.masses, clock, step)
            else:
                trial, error = Stepper(problem, meshes, glide).step(self.masses, clock, step)
                meshes = _shifted(meshes, glide.velocity * step)
        size = math.inf
        if np.isfinite(error).all():
            gauge = Gauge(meshes, trial, effort)
            size = gauge.size_of(error) / (_STEP_ALLOWANCE * tolerance)
        if leaping:
            self._leap_length = step * (0.25 if size > 1.5 else 30.0)
        else:
            self._length = step * min(max(0.9 * (size + 1e-9) ** (-1 / (ORDER - 1)), 0.2), 2.5)
        if size > 1.5:
            return
        reached = stop if step == left else self.elapsed + step
        verdict = Verdict(problem, gauge, tolerance, reached)
        self._is_unshaped = verdict.is_unshaped
        if not verdict.spoilt:
            self.masses, self.elapsed = trial, reached
            if glide is not None:
                self.stepper = Stepper(problem, meshes)
        elif leaping:
            self._leap_length = 0.7 * step
        else:
            self._length = min(self._length, 0.8 * step)
        if self.elapsed < problem.duration and (
            verdict.spoilt or verdict.strained or verdict.is_wasteful()
        ):
            edges = verdict.edges()
            if verdict.spoilt and glide is not None:
                edges = [self._drawn_back(k, edges[k], glide.velocity[k] * step) for k in range(2)]
            self._move_to(edges)
        self.masses = _without_leaks(self.stepper.meshes, self.masses)

    def _next_step(self, left: float, leaping: bool) -> float:
        length = min(self._leap_length, 100 * self.elapsed) if leaping else self._length
        if self.problem.field.time_dependent:
            # A pulse in the coefficients must not fall between the times at which they are seen.
            length = min(length, self.problem.duration / (2 * self.effort.degree))
        self._work += (self.masses.size + _OVERHEAD) * (_STEPS_IN_A_LEAP if leaping else 1)
        clock = self.problem.t0 + self.elapsed
        stalled = not self.elapsed + 1e-3 * length > self.elapsed
        if self._work > self.effort.most_work or stalled:
            raise self.problem.failure(f"it needs too many steps after t={clock:.6g}")
        to_go = self.problem.duration - self.elapsed
        if self._is_unshaped and min(length, left) > 0.5 * to_go:
            return min(length, left, 0.75 * to_go)
        return left / max(math.ceil(left / length - 0.05), 1)

    def _glide(
        self, velocities: Array, widths: Array, crossings: Array, step: float
    ) -> Glide | None:
        """A law that drifts much faster than it spreads takes its meshes with it, if it can."""
        earlier, then = self._last_pace or (velocities, 0.0)
        if self.elapsed > then:  # the velocity in the middle of the step
            self._acceleration = (velocities - earlier) / (self.elapsed - then)
        self._last_pace = velocities, self.elapsed
        velocities = velocities + self._acceleration * step / 2
        survey, fast = self.problem.survey, np.abs(velocities) * crossings / widths
        for index, mesh in enumerate(self.stepper.meshes):
            margin = 2 * abs(velocities[index]) * step
            fixed = np.append(survey.breaks[index], survey.axes[index].walls)
            if ((fixed >= mesh.edges[0] - margin) & (fixed <= mesh.edges[-1] + margin)).any():
                fast[index] = 0.0
        # A glide makes the coefficients depend on time, which is dear if they did not.
        if fast.max() < (0.5 if self.problem.field.time_dependent else _FAST):
            return None
        self._work += 2 * (self.masses.size + _OVERHEAD) * (not self.problem.field.time_dependent)
        return Glide(velocities * (fast > 0), self.problem.t0 + self.elapsed)

    def _drawn_back(self, index: int, edges: Array, shift: float) -> Array:
        """Edges laid out for the end of a glide, moved to its start unless that meets a wall."""
        survey, moved = self.problem.survey, edges - shift
        fixed = np.append(survey.breaks[index], survey.axes[index].walls)
        swept = (fixed >= min(edges[0], moved[0])) & (fixed <= max(edges[-1], moved[-1]))
        return self.stepper.meshes[index].edges if shift and swept.any() else moved

    def _is_worth_a_leap(self, left: float, crossing: float) -> bool:
        """Only once the law is held by its drift: a law that spreads freely outruns its window."""
        if self.problem.field.time_dependent or self.masses.size > _MOST_NODES_IN_A_LEAP:
            return False
        gain = min(left, self._leap_length, 100 * self.elapsed) / min(self._length, crossing)
        return self.elapsed > 10 * crossing and gain > 1.5 * _STEPS_IN_A_LEAP

    def _move_to(self, edges: list[Array]) -> None:
        sizes = [(each.size - 1) * self.effort.degree for each in edges]
        self._work += sum(size**2 for size in sizes) / 4  # the projections are dense
        if max(sizes) > _MOST_ALONG_AN_AXIS or math.prod(sizes) > _MOST_NODES:
            raise self.problem.failure(
                f"after t={self.problem.t0 + self.elapsed:.6g} it needs too fine a grid, as does a "
                "process that explodes"
            )
        clock = self.problem.t0 + min(self.elapsed + self._length / 2, self.problem.duration)
        meshes = meshes_on(self.problem, edges, self.effort.degree, clock)
        first, second = (
            new.projection_from(old) for new, old in zip(meshes, self.stepper.meshes, strict=True)
        )
        self.stepper, self.masses = (
            Stepper(self.problem, meshes),
            on_both_axes(first, self.masses, second),
        )
