"""How hard each march tries. Two marches of different effort give the error estimate."""

import math
from dataclasses import dataclass, replace

DEEPEST_ON_MESHES = 1e-52
"""The least tail that meshes of a bearable size can follow: 15 deviations of a normal law."""

_DEEP = 1e-12
"""A smaller tail than this needs high degrees from the first march on."""
_DEGREES, _DEEP_DEGREES = (8, 10, 10, 12, 12), (10, 12, 12)
"""Of the successive marches. Two of one degree still differ in their tolerance and their mesh."""
_FIRST_SHARE, _TIGHTENING = 0.5, 5.0
"""The first march aims at this share of `tol`. Each next one is so much better that the difference
of the two is nearly the error of the worse."""
_DEEPENING = 1.5
"""Each march cuts its tails at another place, so that two cannot agree on a wrong cut."""
_LOOSEST_WHEN_DEEP = 3e-3
"""Under a looser tolerance, ripple from the bulk would swamp the far tail."""
_MOST_SLACK = 30.0
"""How much looser than at the end the tolerance may be early on."""
_BULK = 1e-6
"""The tail that an early law needs, however deep the last one goes."""


@dataclass(frozen=True)
class PlaneEffort:
    """How carefully one march works."""

    level: int
    """How many marches came before it."""
    degree: int
    tolerance: float
    """What the relative error of the density is aimed at."""
    tail: float
    """The share of the unabsorbed mass that may lie where that aim is not kept."""
    most_work: float
    """In nodes times steps."""
    loosest: float
    """On meshes, a deep tail drowns in the ripple that a looser tolerance would leave."""

    def allowed(self, share: float) -> float:
        """The tolerance on meshes, at a share of the duration.

        Early errors are smoothed away, and the comparison of two marches checks that they were.
        """
        return min(self.tolerance / max(share, 1 / _MOST_SLACK), self.loosest)

    def at(self, share: float) -> "PlaneEffort":
        """For a share of the duration. A far tail at the end comes from a nearer one earlier."""
        bulk, wanted = (math.sqrt(-math.log(tail)) for tail in (_BULK, self.tail))
        depth = min(wanted * math.sqrt(share) + bulk * math.sqrt(max(1 - share, 0.0)), wanted)
        return self if wanted <= bulk else replace(self, tail=math.exp(-(depth**2)))

    @property
    def most_log_work(self) -> float:
        """In steps at a low degree. Meshes that reach deeper cost more, and so may their rival."""
        return min(8 * math.log(self.tail) ** 2, 2e5)

    @property
    def leak(self) -> float:
        """The share that may leave the window in one step: so little that twenty steps of it
        leave the rim of the promised region within the tolerance."""
        return 0.05 * self.tail * self.tolerance

    @property
    def least_mass(self) -> float:
        """Below this, what is left unabsorbed is no longer followed in relative terms."""
        return 0.01 * self.tail


def efforts_for(tol: float, tail: float, work: float) -> list[PlaneEffort]:
    """Of successive marches, each of which checks the one before."""
    degrees, loosest = (_DEEP_DEGREES, _LOOSEST_WHEN_DEEP) if tail < _DEEP else (_DEGREES, math.inf)
    first = _FIRST_SHARE * tol
    return [
        PlaneEffort(k, degree, first / _TIGHTENING**k, tail / _DEEPENING**k, work, loosest / 3**k)
        for k, degree in enumerate(degrees)
    ]
