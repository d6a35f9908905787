"""The paper's Algorithm 2: thin one proposal path, and bridge over the points that are rejected."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fpgen.runtime.chart import Array
from fpgen.runtime.progress import Progress
from fpgen.runtime.proposal import Proposal
from fpgen.runtime.proposal_sampling import ratio_bound

if TYPE_CHECKING:
    from fpgen.runtime.law import Law
    from fpgen.runtime.process import Process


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


def thin(process: "Process", x0: float, times: Array, generator: np.random.Generator) -> Thinned:
    bounded = _bounded_laws(process, x0, tuple(times.tolist()))
    proposed = Proposal(process, x0, float(times[0])).path(times, generator)
    pairs = list(zip(bounded, proposed[1:], strict=True))
    ratio = np.array([1.0, *(0.0 if np.isnan(x) else law.ratio(x) for (law, _), x in pairs)])
    bounds = np.array([1.0, *(bound for _, bound in bounded)])
    accepted = generator.random(times.size) * bounds < ratio
    path, kept = proposed.copy(), np.flatnonzero(accepted).tolist()
    with Progress("bridges", len(kept)) as progress:
        for first, last in zip(kept, kept[1:], strict=False):
            if last > first + 1:
                gap = slice(first, last + 1)
                path[gap] = process.bridges(path[first], path[last], times[gap], 1, rng=generator)[
                    0
                ]
            progress.advance()
    if kept[-1] < times.size - 1:
        rest = slice(kept[-1], None)
        path[rest] = process.paths(path[kept[-1]], times[rest], 1, rng=generator)[0]
    return Thinned(proposed, ratio, accepted, path)


@functools.lru_cache(maxsize=1)
def _bounded_laws(
    process: "Process", x0: float, times: tuple[float, ...]
) -> list[tuple["Law", float]]:
    """Kept, since users thin many paths with the same arguments."""
    bounded = []
    with Progress("ratios", len(times) - 1) as progress:
        for t in times[1:]:
            law = process.transition(x0, t, t0=times[0])
            bounded.append((law, ratio_bound(law)))
            progress.advance()
    return bounded
