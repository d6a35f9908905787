"""The rotating Ornstein-Uhlenbeck density, against py-pde."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pde
import rotating
from timing import Case

CELLS, SPACING = 321, 0.025
# Explicit steps are stable up to half of the squared spacing.
STEPS = round(1 / (0.48 * SPACING**2))
_EDGE = CELLS * SPACING / 2
GRID = pde.CartesianGrid([(-_EDGE, _EDGE)] * 2, CELLS)
POINTS = np.array(GRID.cell_coords)
_WALL = {"value": 0}

pde.config["backend.numba.multithreading"] = "never"


class FokkerPlanck(pde.PDEBase):
    """A class with a compiled right-hand side, which py-pde advises over a formula for speed."""

    def evolution_rate(self, state: pde.ScalarField, t: float = 0) -> pde.ScalarField:
        return pde.ScalarField(GRID, self.make_evolution_rate(state, "numba")(state.data, t))

    def make_evolution_rate(self, state: pde.ScalarField, backend: Any) -> Callable:
        laplace = GRID.make_operator("laplace", _WALL, backend=backend)
        gradient = GRID.make_operator("gradient", _WALL, backend=backend)
        axis = GRID.axes_coords[0]

        def rate(density: np.ndarray, t: float = 0) -> np.ndarray:
            change, slope = laplace(density), gradient(density)
            for i in range(CELLS):
                for j in range(CELLS):
                    x, y = axis[i], axis[j]
                    carried = (y - x) * slope[0, i, j] - (x + y) * slope[1, i, j]
                    change[i, j] = change[i, j] / 2 + 2 * density[i, j] - carried
            return change

        return rate


@functools.cache
def _compiled_stepper() -> Callable:
    """Kept between calls, since `solve` would compile it anew each time."""
    solver = pde.EulerSolver(FokkerPlanck(), backend="numba", adaptive=False)
    return solver.make_stepper(pde.ScalarField(GRID), dt=1 / STEPS)


def py_pde() -> np.ndarray:
    density = pde.ScalarField(GRID)
    density.insert(np.array(rotating.START), 1.0)
    _compiled_stepper()(density, 0.0, 1.0)
    return density.data


def error(density: np.ndarray) -> str:
    exact = rotating.exact_density(POINTS)
    return f"{np.abs(density - exact).max() / exact.max():.1e} of the peak"


def cases() -> Iterator[Case]:
    case = Case(
        f"rotating OU density at {CELLS}² points, tol=1e-4",
        lambda: rotating.law().pdf(POINTS),
        f"py-pde at {CELLS}², {STEPS:,} steps, warm",
        py_pde,
        target=0.02,
        error=error,
        yardstick_error=error,
        repeats=3,
    )
    yield case
    yield replace(
        case,
        name="rotating OU density, tol=1e-4, the solve alone",
        work=rotating.law,
        error=lambda law: error(law.pdf(POINTS)),
    )
