"""Double-well draws, against the solver that diffrax recommends for additive noise."""

import functools
from collections.abc import Iterator

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from references import DOUBLE_WELL
from sampling import DRAWS, double_well_draws, double_well_error
from stepping import START
from stepping_error import fewest_steps, scheme_error
from timing import Case


def shark(x: np.ndarray, h: float, dw: np.ndarray, area: float) -> np.ndarray:
    """One step of diffrax.ShARK, written out so that its error can be computed."""
    first = x + area
    second = first + 5 / 6 * (h * (first - first**3) + dw)
    return x + h * (0.4 * (first - first**3) + 0.6 * (second - second**3)) + dw


@functools.partial(jax.jit, static_argnums=1)
def _solve(key: jax.Array, steps: int) -> jax.Array:
    # With fixed steps and no gradients, this is the quick Brownian motion. Single precision is
    # JAX's default, and enough here.
    noise = diffrax.UnsafeBrownianPath((DRAWS,), key, levy_area=diffrax.SpaceTimeLevyArea)
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, x, args: x - x**3),
        diffrax.ControlTerm(
            lambda t, x, args: lineax.DiagonalLinearOperator(jnp.ones(DRAWS)), noise
        ),
    )
    starts = jnp.full(DRAWS, START)
    solution = diffrax.diffeqsolve(
        terms, diffrax.ShARK(), 0, 1, 1 / steps, starts, adjoint=diffrax.ForwardMode()
    )
    return solution.ys[0]


def _steps() -> int:
    return fewest_steps(shark, 1e-4, True)


def error(draws: np.ndarray) -> str:
    cdf_error = scheme_error(shark, _steps(), True)
    return f"cdf {cdf_error:.1e} in {_steps()} steps, {DOUBLE_WELL.distance(draws)}"


def cases() -> Iterator[Case]:
    yield Case(
        "1e6 double-well draws",
        double_well_draws,
        "diffrax's ShARK, compiled",
        lambda: np.asarray(_solve(jax.random.key(0), _steps())),
        error=double_well_error,
        yardstick_error=error,
        repeats=3,
    )
