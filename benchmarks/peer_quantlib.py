"""A CIR density, against QuantLib's forward operator for the square-root process."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import QuantLib as ql
from references import exact_cir
from timing import Case

from fpgen.generated.cir import solver

PARAMETERS = {"kappa": 0.5, "theta": 0.06, "sigma": 0.15}
START, NODES, STEPS = 0.1, 1600, 800
# The start is a node, and the far end is where the density has fallen below the error sought.
_START_NODE = 400
GRID = START / (_START_NODE + 1) * np.arange(1, NODES + 1)


def law() -> Any:
    return solver(**PARAMETERS).transition(START, 1)


def quantlib() -> np.ndarray:
    mesher = ql.FdmMesherComposite(ql.Uniform1dMesher(GRID[0], GRID[-1], NODES))
    operator = ql.FdmSquareRootFwdOp(mesher, *PARAMETERS.values(), 0)
    density = ql.Array(NODES, 0.0)
    density[_START_NODE] = 1 / (GRID[1] - GRID[0])
    # Two implicit steps damp the point mass; Douglas's scheme is Crank-Nicolson in one dimension.
    damped, scheme = ql.ImplicitEulerScheme(operator), ql.DouglasScheme(0.5, operator)
    damped.setStep(0.5 / STEPS)
    scheme.setStep(1 / STEPS)
    for _ in range(2):
        damped.step(density, 1.0)
    for _ in range(STEPS - 1):
        scheme.step(density, 1.0)
    return np.fromiter(density, float, NODES)


def error(density: np.ndarray) -> str:
    exact = exact_cir(START, 1, **PARAMETERS).pdf(GRID)
    return f"{np.abs(density - exact).max() / exact.max():.1e} of the peak"


def cases() -> Iterator[Case]:
    case = Case(
        f"CIR(0.5, 0.06, 0.15) density at {NODES:,} points",
        lambda: law().pdf(GRID),
        f"QuantLib's FdmSquareRootFwdOp, {NODES:,} nodes × {STEPS} steps",
        quantlib,
        target=0.1,
        error=error,
        yardstick_error=error,
    )
    yield case
    # The grid reaches far into the tails, where evaluating costs more than the solve itself.
    yield replace(
        case,
        name="CIR(0.5, 0.06, 0.15) density, the solve alone",
        work=law,
        error=lambda found: error(found.pdf(GRID)),
    )
