"""Feller's classification of the two ends, from the coefficients at ever smaller distances.

                       can be left    cannot be left
    is reached         regular        absorbing (exit)
    is not reached     entrance       natural

A regular end reflects or absorbs, as declared or as the drift implies. Feller's integrals of the
scale and speed densities decide each question (Karlin and Taylor, "A Second Course in Stochastic
Processes", section 15.6). In the log u of the distance, those densities are nearly exponential, so
each test becomes whether a travel time ∫ du / (a · slope) converges.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpgen.errors import ModelError
from fpgen.runtime.base.arrays import Array

DEPTHS = np.concatenate([np.arange(0.0, 25.0, 0.25), np.geomspace(25.0, 600.0, 30)])
"""Where an end is examined: the number of e-folds towards it. Floats end soon after the last."""

JUST_AFTER_THE_START = 1e-6
"""The time at which `Process.walls` classifies the ends of a model that depends on time."""

_DEPTHS: list[float] = DEPTHS.tolist()
_FEWEST_DEPTHS = 4
"""The tests look at the last three, and at one before them."""
_SIDES = ("lower", "upper")


class WallTests(NamedTuple):
    """Rates are in e-folds for each e-fold towards the end."""

    speed_up: float = 2.5  # over the last half of the way; a linear speed doubles, and diverges
    reach_rounding: float = 1e-10  # a smaller slope is rounding, in a difference of logs
    leave_rounding: float = 1e-13  # the same, for q alone
    least_growth: float = 0.01  # a slower one is that of a power of u, and not an exponential
    most_growth: float = 4.0  # the march sizes its panels by 1 / growth, so it is capped
    vanishing: float = -1e-4  # a coefficient that falls faster than this goes to zero


_TESTS = WallTests()


@dataclass(frozen=True)
class Wall:
    kind: str
    """natural, entrance, reflecting or absorbing."""
    growth: float
    """How fast the process speeds up towards the end, in e-folds for each e-fold of distance."""
    power: float
    """The density goes like this power of the distance to a finite end."""
    depth: float
    """The last of DEPTHS at which the coefficients can be evaluated."""


def classify(name: str, side: int, end: float, choice: str | None, rows: Array) -> Wall:
    """`rows` holds a, q, the drift and the noise at the first few DEPTHS."""
    count, outward = rows.shape[1], 2 * side - 1
    deepest = _DEPTHS[count - 1]
    if count < _FEWEST_DEPTHS:
        return Wall("natural", 0.0, math.inf, deepest)
    # Every binding comes here, and on so few numbers floats are several times faster than numpy.
    a, q, drift, noise = rows.tolist()
    last = count - 1
    halfway = min(max(bisect.bisect_left(_DEPTHS, deepest / 2), 1), last - 1)
    quarter = min(bisect.bisect_left(_DEPTHS, deepest / 4), halfway - 1)

    def rate(values: Callable[[int], float], near: int, far: int) -> float:
        return (values(far) - values(near)) / (_DEPTHS[far] - _DEPTHS[near])

    def growth_of(values: list[float], least: float = 0.0) -> float:
        return rate(lambda k: math.log(max(abs(values[k]), least)), halfway, last)

    def towards(k: int) -> float:
        a_slope = rate(lambda j: math.log(a[j]), k - 1, k) if k else math.log(a[0])
        return outward * q[k] + a_slope

    def takes_finite_time(slope: Callable[[int], float], rounding: float) -> bool:
        """Whether ∫ du / (a · slope) converges. A speed that merely doubles is the borderline."""

        def speed(k: int) -> float:
            return a[k] / a[halfway] * slope(k)

        least = _TESTS.speed_up * abs(speed(halfway))
        grows = all(slope(last - k) > rounding for k in range(3))
        grows &= speed(last) > least and speed(last - 1) > least
        # So does a speed that passes zero about halfway, but it does not grow ever faster.
        return grows and rate(speed, halfway, last) > rate(speed, quarter, halfway)

    reached = takes_finite_time(towards, _TESTS.reach_rounding)
    left = takes_finite_time(lambda k: -outward * q[k], _TESTS.leave_rounding)
    growth = growth_of(a) + growth_of(q, least=1.0)
    growth = min(growth, _TESTS.most_growth) if growth > _TESTS.least_growth else 0.0

    if reached and math.isinf(end):
        raise ModelError(
            f"{name} explodes: with these parameters it reaches {end} in a finite time. "
            "Weaken the outward drift, or end the domain at an absorbing wall."
        )
    if not reached:
        kind = "entrance" if left else "natural"
    elif not left:
        kind = "absorbing"
    elif choice is not None:
        kind = choice
    else:
        noise_vanishes = growth_of(noise) < _TESTS.vanishing
        drift_vanishes = 0 in (drift[halfway], drift[last]) or growth_of(drift) < _TESTS.vanishing
        if not noise_vanishes or not (drift_vanishes or outward * drift[-1] < 0):
            raise ModelError(
                f"{name} can both reach and leave its {_SIDES[side]} end, {end:g}, so the "
                "declaration must say what happens there. Pass boundary=(lower, upper), with "
                '"absorbing" or "reflecting" for that end.'
            )
        kind = "absorbing" if drift_vanishes else "reflecting"
    powers = {"natural": math.inf, "absorbing": growth - 1.0}
    return Wall(kind, growth, powers.get(kind, -outward * q[last] - 1.0), deepest)
