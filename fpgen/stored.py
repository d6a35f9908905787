"""All that generated modules and pickles import from fpgen.

Users keep such files, so this module's name and the names in `__all__` must never change.
"""

from collections.abc import Callable
from typing import Any

from fpgen.api.solver import Solver
from fpgen.runtime.base.machine_code import Kernel
from fpgen.runtime.model.implicit import integral, invert
from fpgen.runtime.model.kernels import SOURCE, Kernels, kernels_of

__all__ = ["integral", "invert", "kernel", "link", "solver_of"]


def kernel(signature: Any) -> Callable[[Callable[..., None]], Kernel]:
    """Like `numba.cfunc`, but compiled on first use. The function may call no other kernel."""
    return lambda function: Kernel(function, signature)


def link(namespace: dict[str, Any]) -> Solver:
    """The solver of the module whose globals these are."""
    source = namespace.get(SOURCE) or namespace["__loader__"].get_source(namespace["__name__"])
    return Solver(Kernels(source, namespace))


def solver_of(source: str) -> Solver:
    """The solver of a generated module's text."""
    return Solver(kernels_of(source))
