"""Feller's classification of the two ends, from the coefficients at ever smaller distances.

                       can be left    cannot be left
    is reached         regular        absorbing (exit)
    is not reached     entrance       natural

A regular end reflects or absorbs, as declared or as the drift implies. Feller's integrals of the
scale and speed densities decide each question (Karlin and Taylor, "A Second Course in Stochastic
Processes", section 15.6). In the log u of the distance, those densities are nearly exponential, so
each test becomes whether a travel time ∫ du / (a · slope) converges.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpgen.errors import ModelError
from fpgen.runtime.base.arrays import Array

DEPTHS = np.concatenate([np.arange(0.0, 25.0, 0.25), np.geomspace(25.0, 600.0, 30)])
"""Where an end is examined: the number of e-folds towards it. Floats end soon after the last."""

JUST_AFTER_THE_START = 1e-6
"""The time at which `Process.walls` classifies the ends of a model that depends on time."""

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
    a, q, drift, noise = rows
    depths, outward = DEPTHS[: a.size], 2 * side - 1
    if a.size < 4:
        return Wall("natural", 0.0, math.inf, float(depths[-1]))
    halfway = min(max(int(np.searchsorted(depths, depths[-1] / 2)), 1), a.size - 2)

    def growth_of(values: Array) -> float:
        rise = math.log(values[-1]) - math.log(values[halfway])
        return rise / float(depths[-1] - depths[halfway])

    def takes_finite_time(slope: Array, rounding: float) -> bool:
        """Whether ∫ du / (a · slope) converges. A speed that merely doubles is the borderline."""
        speed = a / a[halfway] * slope
        least = _TESTS.speed_up * abs(speed[halfway])
        grows = slope[-3:].min() > rounding and speed[-2:].min() > least
        # So does a speed that passes zero about halfway, but it does not grow ever faster.
        marks = [min(int(np.searchsorted(depths, depths[-1] / 4)), halfway - 1), halfway, -1]
        earlier, later = np.diff(speed[marks]) / np.diff(depths[marks])
        return bool(grows and later > earlier)

    a_slope = np.diff(np.log(a), prepend=0.0) / np.diff(depths, prepend=-1.0)
    reached = takes_finite_time(outward * q + a_slope, _TESTS.reach_rounding)
    left = takes_finite_time(-outward * q, _TESTS.leave_rounding)
    growth = growth_of(a) + growth_of(np.maximum(np.abs(q), 1.0))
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
        noise_vanishes = growth_of(np.abs(noise)) < _TESTS.vanishing
        drift_vanishes = (
            not drift[[halfway, -1]].all() or growth_of(np.abs(drift)) < _TESTS.vanishing
        )
        if not noise_vanishes or not (drift_vanishes or outward * drift[-1] < 0):
            raise ModelError(
                f"{name} can both reach and leave its {_SIDES[side]} end, {end:g}, so the "
                "declaration must say what happens there. Pass boundary=(lower, upper), with "
                '"absorbing" or "reflecting" for that end.'
            )
        kind = "absorbing" if drift_vanishes else "reflecting"
    powers = {"natural": math.inf, "absorbing": growth - 1.0}
    return Wall(kind, growth, powers.get(kind, -outward * float(q[-1]) - 1.0), float(depths[-1]))
