"""The paper's Algorithm 2: thin one proposal path, and bridge over the points that are rejected."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.progress import Progress
from fpgen.runtime.line.model import LineModel
from fpgen.runtime.line.tables.bridges import draw_bridges
from fpgen.runtime.line.tables.paths import draw_paths
from fpgen.runtime.line.transition import LineTransition
from fpgen.runtime.ratio.comparison import ratio_bound, ratio_of
from fpgen.runtime.ratio.proposal import ProposalProcess


@dataclass(frozen=True)
class Thinned:
    """What `Process.thin` returns. Each array has an entry for each time, the start included."""

    proposed: Array
    """The proposal's path as states of the target, and NaN where it is outside the domain."""
    ratio: Array
    """V at each proposed point."""
    accepted: NDArray[np.bool_]
    path: Array
    """The accepted points, joined by the target's bridges and continued by its paths."""


def thin(
    model: LineModel,
    x0: float,
    times: Array,
    tol: float,
    path_tol: float,
    generator: np.random.Generator,
) -> Thinned:
    bounded = _bounded_laws(model, x0, tuple(times.tolist()), tol)
    proposed = ProposalProcess(model, x0, float(times[0])).path(times, generator)[0]
    pairs = list(zip(bounded, proposed[1:], strict=True))
    ratio = np.array(
        [1.0, *(0.0 if np.isnan(x) else ratio_of(law, np.array(x)) for (law, _), x in pairs)]
    )
    bounds = np.array([1.0, *(bound for _, bound in bounded)])
    accepted = generator.random(times.size) * bounds < ratio
    path, kept = proposed.copy(), np.flatnonzero(accepted).tolist()
    with Progress("bridges", len(kept)) as progress:
        for first, last in zip(kept, kept[1:], strict=False):
            if last > first + 1:
                gap = slice(first, last + 1)
                path[gap] = draw_bridges(
                    model, path[first], path[last], times[gap], 1, path_tol, generator
                )[0]
            progress.advance()
    if kept[-1] < times.size - 1:
        rest = slice(kept[-1], None)
        path[rest] = draw_paths(model, path[kept[-1:]], times[rest], path_tol, generator)[0]
    return Thinned(proposed, ratio, accepted, path)


@functools.lru_cache(maxsize=1)
def _bounded_laws(
    model: LineModel, x0: float, times: tuple[float, ...], tol: float
) -> list[tuple[LineTransition, float]]:
    """Kept, since users thin many paths with the same arguments."""
    bounded = []
    with Progress("ratios", len(times) - 1) as progress:
        for t in times[1:]:
            law = LineTransition(model, x0, times[0], t, tol)
            bounded.append((law, ratio_bound(law)))
            progress.advance()
    return bounded
