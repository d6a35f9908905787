"""The Butcher tableaux of the march.

The main one is ESDIRK5(4)7L[2]SA2: seven stages, order 5 with an embedded method of order 4, stage
order 2, L-stable and stiffly accurate. Kennedy and Carpenter (2019), "Diagonally implicit
Runge-Kutta methods for stiff ODEs", Applied Numerical Mathematics 146.
"""

from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array


class Tableau(NamedTuple):
    """A method whose first stage is explicit and whose last stage is the result."""

    weights: Array
    """The matrix A. Its last row is b."""
    times: Array
    """The abscissae c."""
    error_weights: Array
    """b, less the weights of the embedded method."""


def _tableau(
    diagonal: float, times: list[float], rows: list[list[float]], embedded: list[float]
) -> Tableau:
    """Each row is given without its first entry, which follows from its sum, and its diagonal."""
    weights = np.zeros((len(times), len(times)))
    for index, row in enumerate(rows, start=1):
        weights[index, : index + 1] = [times[index] - sum(row) - diagonal, *row, diagonal]
    return Tableau(weights, np.array(times), weights[-1] - [1 - sum(embedded), *embedded])


FIFTH_ORDER = _tableau(
    23 / 125,
    [
        0,
        46 / 125,
        7121331996143 / 11335814405378,
        49 / 353,
        3706679970760 / 5295570149437,
        347 / 382,
        1,
    ],
    [
        [],
        [791020047304 / 3561426431547],
        [-158159076358 / 11257294102345, -85517644447 / 5003708988389],
        [
            -1653327111580 / 4048416487981,
            1514767744496 / 9099671765375,
            14283835447591 / 12247432691556,
        ],
        [
            -4540011970825 / 8418487046959,
            -1790937573418 / 7393406387169,
            10819093665085 / 7266595846747,
            4109463131231 / 7386972500302,
        ],
        [
            -188593204321 / 4778616380481,
            2809310203510 / 10304234040467,
            1021729336898 / 2364210264653,
            870612361811 / 2470410392208,
            -1307970675534 / 8059683598661,
        ],
    ],
    [
        -582099335757 / 7214068459310,
        615023338567 / 3362626566945,
        3192122436311 / 6174152374399,
        6156034052041 / 14430468657929,
        -1011318518279 / 9693750372484,
        1914490192573 / 13754262428401,
    ],
)
"""L-stability damps the modes near a wall, which are far faster than any step."""

BACKWARD_EULER = _tableau(1.0, [0.0, 1.0], [[]], [1.0])
"""For a tiny first step, since it needs no rate to begin from."""
