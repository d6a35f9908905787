"""All that generated modules and pickles import from fpgen.

Users keep such files, so this module's name and the names in `__all__` must never change.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from fpgen.api.solver import Solver
from fpgen.errors import InputError
from fpgen.runtime.base.machine_code import Kernel
from fpgen.runtime.model.implicit import integral, invert
from fpgen.runtime.model.kernels import SOURCE, Kernels, kernels_of

__all__ = ["integral", "invert", "kernel", "link", "solver_of"]


def kernel(signature: Any) -> Callable[[Callable[..., None]], Kernel]:
    """Like `numba.cfunc`, but compiled on first use. The function may call no other kernel."""
    return lambda function: Kernel(function, signature)


def link(namespace: dict[str, Any]) -> Solver:
    """The solver of the module whose globals these are."""
    return Solver(Kernels(namespace.get(SOURCE) or _text_of(namespace), namespace))


def solver_of(source: str) -> Solver:
    """The solver of a generated module's text."""
    return Solver(kernels_of(source))


def _text_of(namespace: dict[str, Any]) -> str:
    # `__name__` is not the loader's name for it under `runpy`, and a script has no spec.
    if spec := namespace.get("__spec__"):
        return spec.loader.get_source(spec.name)
    if "__file__" not in namespace:
        raise InputError("A generated module was run without its file. Open it with fpgen.load.")
    return Path(namespace["__file__"]).read_text(encoding="utf-8-sig")
