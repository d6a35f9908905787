"""What the 1-D solver learns of a model before it starts: its walls, kinks and coordinate."""

import math
from dataclasses import dataclass

import numpy as np

from fpgen.errors import ModelError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.flaws import usable_rows
from fpgen.runtime.line.mapping import CoordinateMap, mapping_at
from fpgen.runtime.line.scan import FAR_OUT, NEAR_ZERO, CoefficientScan
from fpgen.runtime.model.bound import BoundModel
from fpgen.runtime.model.switches import switch_points
from fpgen.runtime.model.walls import DEPTHS, Wall, classify

_SHARES_OF_A_SPAN = (0.013, 0.29, 0.53, 0.77, 1 - 1e-9)
"""When the walls are classified between two jumps, besides those when a forcing is extreme."""
_MANY_JUMPS = 8
"""With this many, two times in each span see as much, and a long table stays cheap."""
_GROWING_NOISE = 0.3
"""Noise that grows like a higher power of x gives tails that are better solved in asinh x."""
_KINK_GRID = np.concatenate([np.linspace(-5, 5, 4001), np.linspace(-40, 40, 801)])
"""Values of v that bracket the kinks: fine in the middle, and out to where floats meet a wall."""


@dataclass(frozen=True)
class LineGeometry:
    """What holds over one stretch of time."""

    model: BoundModel
    walls: tuple[Wall, Wall]
    mapping: CoordinateMap
    """The coordinate that laws are solved in, about a fixed origin."""
    reach: tuple[float, float]
    """The range of that coordinate in which the coefficients can be evaluated."""
    kinks: Array
    jumps: tuple[float, ...]
    """The clock times at which the coefficients are not smooth."""


def find_geometry(scan: CoefficientScan, t0: float, t1: float) -> LineGeometry:
    model, jumps, extremes, clocks = scan.model, np.empty(0), np.empty(0), np.array([[t1]])
    if model.time_dependent:
        jumps = model.variation.jumps(t0, t1)
        knots = np.concatenate([[t0], jumps, [t1]])
        shares = _SHARES_OF_A_SPAN if jumps.size < _MANY_JUMPS else _SHARES_OF_A_SPAN[1::2]
        clocks = knots[:-1, None] + np.diff(knots)[:, None] * shares
        extremes = model.variation.extremes(t0, t1).clocks
    history = [_walls_at(scan, clock) for clock in np.union1d(clocks, extremes).tolist()]
    walls = _throughout(scan, history, 0), _throughout(scan, history, 1)
    mapping, reach = scan.mapping, (-walls[0].depth, walls[1].depth)
    if scan.is_whole_line:
        scale = _noise_scale(scan, float(clocks[-1, -1]), reach)
        mapping, ends = mapping_at(mapping.lo, mapping.hi, 0.0, scale), np.sinh(reach)
        reach = tuple((np.arcsinh(ends / scale) if scale < math.inf else ends).tolist())
    kinks = np.concatenate([_kinks(scan, span[0], span[-1]) for span in clocks.tolist()])
    return LineGeometry(model, walls, mapping, reach, np.unique(kinks), tuple(jumps.tolist()))


def _walls_at(scan: CoefficientScan, clock: float) -> tuple[Wall, Wall]:
    (rows, usable), model = usable_rows(scan, clock), scan.model
    middle = rows.shape[1] // 2
    near_zero = middle - DEPTHS.size + 1
    outward = (
        np.append(middle, np.arange(middle - 1 - near_zero, usable.start - 1, -1)),
        np.append(middle, np.arange(middle + 1 + near_zero, usable.stop)),
    )
    lower, upper = (
        classify(model.name, side, end, model.kernels.boundary[side], rows[:, outward[side]])
        for side, end in enumerate(model.box[0].tolist())
    )
    return lower, upper


def _throughout(scan: CoefficientScan, history: list[tuple[Wall, Wall]], side: int) -> Wall:
    walls = [pair[side] for pair in history]
    if len({wall.kind == "absorbing" for wall in walls}) > 1:
        raise ModelError(
            f"The end {scan.model.box[0, side]:g} of {scan.model.name} absorbs at some of these "
            "times and not at others, which fpgen cannot follow in one call. Split the times there."
        )
    growth, depth = max(wall.growth for wall in walls), min(wall.depth for wall in walls)
    return Wall(walls[-1].kind, growth, walls[-1].power, depth)


def _noise_scale(scan: CoefficientScan, clock: float, reach: tuple[float, float]) -> float:
    """Where the noise has doubled, if it grows without bound."""
    sizes = np.concatenate([[0.0], NEAR_ZERO, DEPTHS[1:]])
    scale = math.inf
    for end in reach:
        v = math.copysign(1.0, end) * sizes[sizes <= abs(end)]
        noise = np.abs(scan.coefficients(v, clock)[3])
        if abs(end) > FAR_OUT and math.log(noise[-1] / noise[0]) > _GROWING_NOISE * abs(end):
            scale = min(scale, math.sinh(abs(v[np.argmax(noise > 2 * noise[0])])))
    return scale


def _kinks(scan: CoefficientScan, first_clock: float, last_clock: float) -> Array:
    """Those that stay in one place. The mesh refines itself around any that move."""
    switches, values = scan.model.kernels.state_switches, scan.model.values
    if not switches(scan.mapping.origin, first_clock, values):
        return np.empty(0)
    grid = np.unique(scan.states(_KINK_GRID))
    grid = grid[(grid > scan.mapping.lo) & (grid < scan.mapping.hi)]

    def at(clock: float) -> Array:
        return switch_points(lambda x: switches(x, clock, values), grid)

    kinks = at(first_clock)
    return kinks if first_clock == last_clock else np.intersect1d(kinks, at(last_clock))
