"""Marches from the start to the end, on a window that follows the target's law.

A first march chooses the length of each step and where the window goes. Later ones follow its route
with more nodes and steps, so that their errors differ only by powers of two.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.ratio.grid import ruled_between
from fpgen.runtime.ratio.problem import RatioProblem, Unresolved
from fpgen.runtime.ratio.roughness import refuse_jumps
from fpgen.runtime.ratio.scheme import DAMPED_STEPS, Layer, across_jump, step
from fpgen.runtime.ratio.start import first_layer, short_time_limit


class RouteControl(NamedTuple):
    step_error: float = 4e-3  # in log V, between two stops; extrapolation does the rest
    safety: float = 0.8  # aim below the allowed error, since a rejected step costs a whole one
    growth: float = (
        2.0  # the law's width grows like √t, and the window follows it in straight lines
    )
    shortest: float = 1e-9  # step, as a share of the age
    finish: float = 0.01  # about this share of the time is left for the last, damped stretch
    most_trials: int = 1500
    corrections: int = 3  # tries at a window for one step, before the step is halved
    most_shift: float = 0.15  # of an edge beyond its present motion, as a share of the window
    slack: float = 4.0  # e-folds by which an edge may rise above its depth
    free_folds: float = 6.0  # towards a wall; beyond them, extra depth only costs digits
    most_folds: float = 22.0  # beyond them, the equation next to a wall is too stiff for floats


_CONTROL = RouteControl()


class Stop(NamedTuple):
    """One point of a route. `ruled` is as for a `MovingGrid`."""

    age: float
    ruled: Array


def follow(problem: RatioProblem, route: list[Stop], cells: int, substeps: int) -> Layer:
    layer = short_time_limit(problem, *route[0], cells)
    for stop in route[1:]:
        layer = _advance(problem, layer, stop, substeps)
        if stop.age in problem.breaks[:-1]:
            layer = across_jump(problem, layer)
    return layer


def find_route(problem: RatioProblem, cells: int) -> tuple[list[Stop], Layer]:
    """A route along which the edges keep their depth, and the end of `follow` with two substeps."""
    layer = first_layer(problem, cells)
    route, aim = [Stop(layer.age, layer.grid.ruled)], layer.grid.ruled
    trend = np.zeros(aim.shape)  # of the aim, by the square root of the age
    length, boldness = layer.age / 8, 1.0
    for _ in range(_CONTROL.most_trials):
        age = _next_age(problem, layer.age, length)
        if not age > layer.age * (1 + _CONTROL.shortest) and age not in problem.breaks:
            break
        length, elapsed = age - layer.age, math.sqrt(age) - math.sqrt(layer.age)
        ruled = layer.grid.ruled + boldness * (aim - layer.grid.ruled) + elapsed * trend
        reached, error = _try_step(problem, layer, Stop(age, ruled))
        if not error <= 1:
            length, boldness = length / 2, boldness / 2
            continue
        route.append(Stop(age, reached.grid.ruled))
        _check_reach(problem, reached)
        if age == problem.duration:
            return route, reached
        layer = across_jump(problem, reached) if age in problem.breaks else reached
        last_aim, aim, boldness = aim, _aim(problem, layer), min(2 * boldness, 1.0)
        trend = (aim - last_aim) / elapsed * (layer is reached)
        length *= min(_CONTROL.safety / (error + 1e-9) ** (1 / 3), _CONTROL.growth)
    raise Unresolved(f"its steps grow too short near t={problem.clock(layer.age):g}")


def _advance(problem: RatioProblem, layer: Layer, stop: Stop, substeps: int) -> Layer:
    if stop.age == problem.duration:
        layer = layer._replace(damped=DAMPED_STEPS)
    ages = np.linspace(layer.age, stop.age, substeps + 1)
    windows = np.linspace(layer.grid.ruled, stop.ruled, substeps + 1)
    for age, ruled in zip(ages[1:].tolist(), windows[1:], strict=True):
        layer = step(problem, layer, age, ruled)
    return layer


def _next_age(problem: RatioProblem, age: float, length: float) -> float:
    length = min(length, age, problem.latest_after(age) - age)
    limit, finish = min(end for end in problem.breaks if end > age), 1 - _CONTROL.finish
    if age < finish**2 * problem.duration:
        limit = min(limit, finish * problem.duration)
    return limit if age + 1.1 * length > limit else age + length


def _try_step(problem: RatioProblem, layer: Layer, stop: Stop) -> tuple[Layer, float]:
    """The layer after two half steps, and their error as a share of what is allowed."""
    highest = np.maximum(_CONTROL.slack - problem.depth, layer.edge_heights + 0.5)
    for _ in range(_CONTROL.corrections):
        stop = _clear_of_walls(problem, stop)
        halves = _advance(problem, layer, stop, 2)
        if not np.isfinite(halves.log_ratio).all():
            break
        if (halves.edge_heights <= highest).all():
            whole = _advance(problem, layer, stop, 1)
            # The tails count for less than the bulk, but must not go wild.
            weight = np.exp(np.minimum(halves.heights + problem.extra, 0) / 2) + _CONTROL.step_error
            error = np.max(weight * np.abs(whole.log_ratio - halves.log_ratio))
            return halves, (error + np.abs(whole.lost - halves.lost).sum()) / _CONTROL.step_error
        stop = Stop(stop.age, _aim(problem, halves))  # the law outran the window
    return layer, math.inf


def _aim(problem: RatioProblem, layer: Layer) -> Array:
    """The window that would suit this layer."""
    edges = np.empty(layer.lost.shape)
    for axis, (ruler, ridge) in enumerate(zip(layer.grid.rulers, layer.ridges, strict=True)):
        for side, (inward, wall) in enumerate(((1, ruler.lo), (-1, ruler.hi))):
            deep, shallow = (
                inward * ruler[side] + (ruler.last - ruler.first) * _shift(ridge[::inward], level)
                for level in (-problem.depth, problem.extra - problem.depth)
            )
            if problem.is_wall[axis, side]:
                deep = max(deep, min(shallow, inward * wall - _CONTROL.free_folds * ruler.scale))
            edges[axis, side] = inward * deep
        edges[axis] = ruler.y_of(edges[axis])
    return ruled_between(edges, layer.grid.walls)


def _shift(ridge: Array, level: float) -> float:
    """Where the ridge first reaches this level, as a share of the window from its first edge."""
    above = max(int(np.argmax(ridge > level)), 1)
    slope = max(ridge[above] - ridge[above - 1], 1e-9)
    cells = above - 1 + (level - ridge[above - 1]) / slope
    return min(max(cells / (ridge.size - 1), -_CONTROL.most_shift), _CONTROL.most_shift)


def _clear_of_walls(problem: RatioProblem, stop: Stop) -> Stop:
    walls, scale = problem.walls(stop.age)[0], stop.ruled[:, 2:]
    with_digits = np.minimum(np.log(1e12 * scale / np.abs(walls)), 500.0)
    folds = np.minimum(
        with_digits, np.where(problem.kinds == "natural", np.inf, _CONTROL.most_folds)
    )
    reach = np.where(np.isfinite(walls), walls + scale * folds * [-1, 1], walls)
    return Stop(
        stop.age, np.hstack([np.clip(stop.ruled[:, :2], reach[:, :1], reach[:, 1:]), scale])
    )


def _check_reach(problem: RatioProblem, layer: Layer) -> None:
    """Refuse a law that has come to something that the scheme does not cover."""
    felt = layer.heights > math.log(problem.tol) - _CONTROL.slack - problem.extra
    refuse_jumps(problem, layer.grid, problem.clock(layer.age), felt)
    if (layer.lost[problem.kinds == "reflecting"] > problem.tol / 2).any():
        raise problem.failure("it reaches a reflecting wall")
    if layer.edge_heights.max() > math.log(problem.tol) - 2:
        raise problem.failure("its mass lies closer to a wall than the grid can go")
