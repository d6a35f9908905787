"""What the runtime knows of a model: the contents of its generated module."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fpgen.errors import InputError
from fpgen.runtime.base import cache
from fpgen.runtime.base.arrays import Array

# Format 1 is a model on the line, format 2 one in the plane, and format 3 one in any dimension.
NEWEST_FORMAT = 3

# The key under which a module that is run from text finds that text.
SOURCE = "__fpgen_source__"


class Kernels:
    """One generated module.

    `parameters` holds the user's names, in the order of the float64 array that every function here
    takes. The C callbacks are cfuncs, compiled or read from the cache on first use.
    """

    def __init__(self, source: str, namespace: Mapping[str, Any]) -> None:
        if namespace["FORMAT"] > NEWEST_FORMAT:
            raise InputError(
                f"The module has format {namespace['FORMAT']}, and this fpgen reads formats up to "
                f"{NEWEST_FORMAT}. Upgrade fpgen, or generate the module again."
            )
        self.source = source
        self._namespace = namespace
        self.name: str = namespace["NAME"]
        state = namespace["STATE"]
        self.states: tuple[str, ...] = (state,) if isinstance(state, str) else state
        self.state = ", ".join(self.states)
        self.state_shape = (len(self.states),) if len(self.states) > 1 else ()
        self.parameters: tuple[str, ...] = tuple(namespace["PARAMETERS"])
        self.boundary: tuple[str | None, str | None] = namespace["BOUNDARY"]
        self.time_dependent: bool = namespace["TIME_DEPENDENT"]
        # Formats 1 and 2 have none of these three.
        self.conditions: tuple[str, ...] = namespace.get("CONDITIONS", ())
        self.has_density: bool = namespace.get("HAS_DENSITY", True)
        self.obstacle: str | None = namespace.get("OBSTACLE")
        self.walls_move = "walls_at" in namespace

    @property
    def equations(self) -> str:
        """The SDE and its domain, as the module's docstring gives them."""
        return self.source.partition("\nTarget\n")[2].partition("\n\n")[0]

    @functools.cached_property
    def flux_form(self) -> Any:
        """`void(n, x, below, above, t, parameters, drift, noise, slope)`, at `n` points.

        `below` and `above` are the distances to the ends of the domain. The target's density obeys
        p_t = ∂x(noise²/2 · (p_x − slope·p)).
        """
        return self._namespace["flux_form"].compile()

    @functools.cached_property
    def tridiagonal(self) -> Any:
        """`void(n, lower, diagonal, upper, rhs)`. It solves into `rhs` and destroys the rest."""
        return self._namespace["tridiagonal"].compile()

    def broken_conditions(self, parameters: ArrayLike) -> list[str]:
        """The texts of the conditions that these parameters do not meet."""
        met = self.evaluate("conditions", parameters) if self.conditions else ()
        return [text for text, holds in zip(self.conditions, met, strict=True) if not holds]

    def state_switches(
        self, x: ArrayLike, t: ArrayLike, parameters: ArrayLike
    ) -> tuple[Array, ...]:
        """Arrays that change sign where a coefficient has a kink or a jump in the state."""
        return self.evaluate("state_switches", x, t, parameters)

    def evaluate(self, name: str, *arguments: ArrayLike) -> tuple[Array, ...]:
        """Call one of the module's numpy functions, whose last argument is the parameter array.

        Each result has the broadcast shape of the other arguments.
        """
        arrays = [np.asarray(argument, dtype=np.float64) for argument in arguments]
        shape = np.broadcast_shapes(*(array.shape for array in arrays[:-1]))
        function: Callable[..., tuple[ArrayLike, ...]] = self._namespace[name]
        with np.errstate(all="ignore"):
            return tuple(np.full(shape, result, dtype=np.float64) for result in function(*arrays))

    def __getitem__(self, name: str) -> Any:
        """Anything else that the module defines."""
        return self._namespace[name]

    def __contains__(self, name: str) -> bool:
        return name in self._namespace


def run_module(source: str, path: Path | None = None) -> dict[str, Any]:
    """Run a generated module from its text, so that no stale bytecode can stand in for it."""
    name = f"fpgen_module_{cache.key_of(source)}"
    namespace: dict[str, Any] = {"__name__": name, SOURCE: source}
    if path is not None:
        namespace["__file__"] = str(path)
    exec(compile(source, str(path or f"<{name}>"), "exec"), namespace)
    return namespace


@functools.lru_cache(maxsize=64)
def kernels_of(source: str) -> Kernels:
    """The kernels of a generated module's text."""
    return Kernels(source, run_module(source))
