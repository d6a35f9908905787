"""How the suites draw a case's numbers and options."""

import numpy as np


def spread(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def signed(rng, low, high):
    return spread(rng, low, high) * float(rng.choice([-1, 1]))


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]
