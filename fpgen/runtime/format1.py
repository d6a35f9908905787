"""All that a generated module of format 1 or 2 imports from fpgen.

Users keep such modules, so this file's name and the names in `__all__` must never change.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from fpgen.runtime.kernels import SOURCE, Kernels
from fpgen.runtime.machine_code import Kernel
from fpgen.runtime.proposal_quadrature import integral, invert

if TYPE_CHECKING:
    from fpgen.runtime.solver import Solver

__all__ = ["integral", "invert", "kernel", "link"]


def kernel(signature: Any) -> Callable[[Callable[..., None]], Kernel]:
    """Like `numba.cfunc`, but compiled on first use. The function may call no other kernel."""
    return lambda function: Kernel(function, signature)


def link(namespace: dict[str, Any]) -> "Solver":
    """The solver of the module whose globals these are."""
    from fpgen.runtime.solver import Solver

    source = namespace.get(SOURCE) or namespace["__loader__"].get_source(namespace["__name__"])
    return Solver(Kernels(source, namespace))
