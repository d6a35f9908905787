"""Compiled transition laws and samplers for diffusions declared in sympy.

Names are imported when first used, so that running a generated solver never imports sympy.
"""

import importlib
from typing import TYPE_CHECKING, Any

from fpgen import retired
from fpgen.errors import AccuracyError, FpgenError, InputError, Mismatch, ModelError

if TYPE_CHECKING:
    from fpgen import models
    from fpgen.api.fit import Fit
    from fpgen.api.law import Law
    from fpgen.api.loading import load
    from fpgen.api.maximizing import maximize
    from fpgen.api.passage import Passage
    from fpgen.api.process import Process
    from fpgen.api.solver import Solver
    from fpgen.codegen.driver import build, generate
    from fpgen.inference.observations import Binomial, Gaussian, Observed, Poisson
    from fpgen.symbolic.model import Diffusion
    from fpgen.symbolic.pde import RatioPDE, derive

__version__ = "0.1.1"

__all__ = [
    "AccuracyError",
    "Binomial",
    "Diffusion",
    "Fit",
    "FpgenError",
    "Gaussian",
    "InputError",
    "Law",
    "Mismatch",
    "ModelError",
    "Observed",
    "Passage",
    "Poisson",
    "Process",
    "RatioPDE",
    "Solver",
    "build",
    "derive",
    "generate",
    "load",
    "maximize",
    "models",
]

_HOMES = {
    "Binomial": "fpgen.inference.observations",
    "Diffusion": "fpgen.symbolic.model",
    "Fit": "fpgen.api.fit",
    "Gaussian": "fpgen.inference.observations",
    "Law": "fpgen.api.law",
    "Observed": "fpgen.inference.observations",
    "Passage": "fpgen.api.passage",
    "Poisson": "fpgen.inference.observations",
    "Process": "fpgen.api.process",
    "RatioPDE": "fpgen.symbolic.pde",
    "Solver": "fpgen.api.solver",
    "build": "fpgen.codegen.driver",
    "derive": "fpgen.symbolic.pde",
    "generate": "fpgen.codegen.driver",
    "load": "fpgen.api.loading",
    "maximize": "fpgen.api.maximizing",
}

retired.register()


def __getattr__(name: str) -> Any:
    if name in ("models", "generated", "stored"):
        return importlib.import_module(f"fpgen.{name}")
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
        return globals()[name]
    raise AttributeError(f"module 'fpgen' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
