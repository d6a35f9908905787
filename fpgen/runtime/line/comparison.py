"""The error of a march, from how it differs from a coarser one.

If the finer march is r times as accurate, the two differ by at least r - 1 times its error. As in
Richardson's estimate, the difference is divided by that gain, but r is assumed and kept low.
"""

import math
from dataclasses import replace

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.interpolant import log_density
from fpgen.runtime.line.mapping import points
from fpgen.runtime.line.march.result import BULK_DEPTH
from fpgen.runtime.line.march.run import LineSolution

EASE = 0.5
"""The share of the tolerance within which an estimate is also taken to hold close by."""
_GAIN = 2.5
"""Two marches differ by this many errors of the finer, if it is only 3.5 times as good."""
_WARY_GAIN = 0.7
"""Where the finer march may be hardly better than the other."""
_STALLED = 0.4
"""A march whose own error is above this share of the coarser one's has hardly gained."""
_DEEP_VALLEY = 4.0
"""In e-folds. Across a shallower valley mass is exchanged too fast for a leak to add up."""
_MARGIN = np.linspace(0.0, 1.0, 17)
"""Where the two are compared, on the way from the trusted range to the plausible one."""


def compared(old: LineSolution, new: LineSolution, tol: float, least: float) -> LineSolution:
    """`new` with its error, and trusted as far out as the two agree within the promise.

    An error in the log density counts relative to its size in a tail, and to `least` at least.
    """
    effort = new.effort
    nodes, depths = new.nodes[:, new.nodes[1] <= effort.depth + 0.5]
    margins = np.concatenate([_margin(new, 0), _margin(new, 1)])
    v = np.concatenate([nodes, margins])
    depth = np.concatenate([depths, np.full(margins.size, effort.depth + 0.5)])
    log = log_density(new.interpolant, v)
    size = np.abs(log - np.log(points(new.mapping, v)[3]))
    size = np.maximum(np.minimum(size, depth - effort.log_survival), least)
    # Where a march's own error is large and has hardly fallen, the other may share much of it.
    stalled = new.error > max(_STALLED * old.error, EASE * tol * least)
    gain = _WARY_GAIN if stalled or _has_wells(depths, log[: nodes.size]) else _GAIN
    allowed = np.where(depth > BULK_DEPTH, size, least) * gain
    errors = np.abs(log - log_density(old.interpolant, v)) / allowed

    worst = [float(errors[: nodes.size].max(initial=0.0)), new.error / least]
    for before, after, smallest in zip(old.atoms, new.atoms, effort.smallest_atoms, strict=True):
        worst.append(abs(after - before) / max(after, smallest) / gain)
    error = float(np.max(worst))
    agreeing = np.cumprod(errors[nodes.size :].reshape(2, -1) <= EASE * tol, axis=1).sum(axis=1)
    lower, upper = (
        float(margin[count - 1]) if count > 1 and margin[0] == edge else edge
        for edge, margin, count in zip(new.trusted, margins.reshape(2, -1), agreeing, strict=True)
    )
    return replace(new, error=error if error < math.inf else math.inf, trusted=(lower, upper))


def _has_wells(depths: Array, log: Array) -> bool:
    """A slow leak from a well depends on where the panels lie, more than on the tolerance.

    A valley has the depth of its lower mode, so depth and log density part company there.
    """
    return bool(log.size and np.ptp(depths + log) > _DEEP_VALLEY)


def _margin(law: LineSolution, side: int) -> Array:
    """Points from the edge of the trusted range outward, if there is room."""
    edge = law.trusted[side]
    if law.mesh is None or math.isinf(edge):
        return np.zeros(_MARGIN.size)
    further = min(max(law.plausible[side], law.mesh.edges[0]), law.mesh.edges[-1])
    return edge + (further - edge) * _MARGIN
