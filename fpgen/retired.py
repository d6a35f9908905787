"""The private names that released modules and pickles hold, and what each of them means today.

A stored law is solved again when it is opened, so the rest of what it held is read and dropped.
Pickles that are written today name only public calls, so this table need never grow.
"""

import pkgutil
import sys
import types
from typing import Any

_OBJECT, _TUPLE = "fpgen.retired:_DroppedObject", "fpgen.retired:_DroppedTuple"
_PROCESS, _LAW = "fpgen.retired:_process_of", "fpgen.retired:_StoredLaw"

MEANINGS: dict[str, dict[str, str]] = {
    "inference.result": {"Fit": "fpgen:Fit"},
    "runtime.chart": {"Chart": _TUPLE},
    "runtime.dynamics": {"Survey": _OBJECT},
    "runtime.format1": {
        name: f"fpgen.stored:{name}" for name in ("integral", "invert", "kernel", "link")
    },
    "runtime.kernels": {"kernels_of": "fpgen.runtime.model.kernels:kernels_of"},
    "runtime.law": {"Law": _LAW},
    "runtime.march": {},
    "runtime.march.mesh": {"Mesh": _TUPLE},
    "runtime.march.problem": {"Effort": _TUPLE},
    "runtime.march.run": {"Solution": _OBJECT},
    "runtime.plane.axis": {"Axis": _TUPLE},
    "runtime.plane.density": {"Density": _OBJECT},
    "runtime.plane.elements": {"Layout": _TUPLE},
    "runtime.plane.extrapolation": {"Fan": _TUPLE},
    "runtime.plane.field": {"Field": _OBJECT, "Survey": _OBJECT},
    "runtime.plane.law": {"PlaneLaw": _LAW},
    "runtime.plane.log_march": {"LogLaw": _TUPLE},
    "runtime.plane.log_surface": {"LogSurface": _OBJECT},
    "runtime.plane.mesh": {"End": _TUPLE, "Mesh": _OBJECT},
    "runtime.plane.mesh_surface": {"MeshSurface": _OBJECT, "_Elements": _TUPLE},
    "runtime.plane.problem": {"Effort": _OBJECT, "Problem": _OBJECT},
    "runtime.plane.process": {"PlaneProcess": _PROCESS},
    "runtime.plane.rejection": {"Cuts": _TUPLE, "Envelope": _TUPLE},
    "runtime.plane.solution": {"Solution": _OBJECT},
    "runtime.process": {"Process": _PROCESS},
    "runtime.profile": {"Cells": _TUPLE, "Profile": _TUPLE},
    "runtime.rejection": {"Envelope": _TUPLE},
    "runtime.solver": {"Solver": "fpgen:Solver"},
    "runtime.thinning": {"Thinned": "fpgen.runtime.ratio.thinning:Thinned"},
    "runtime.walls": {"Wall": _OBJECT},
}


def register() -> None:
    for module in MEANINGS:
        sys.modules.setdefault(f"fpgen.{module}", _RetiredModule(f"fpgen.{module}"))


class _RetiredModule(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        meanings = MEANINGS[self.__name__.removeprefix("fpgen.")]
        if name not in meanings:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return pkgutil.resolve_name(meanings[name])


class _DroppedObject:
    def __setstate__(self, state: object) -> None:
        pass


class _DroppedTuple(tuple[Any, ...]):
    def __new__(cls, *fields: object) -> "_DroppedTuple":
        return super().__new__(cls)


class _StoredLaw:
    def __setstate__(self, state: dict[str, Any]) -> None:
        x0, t0, t, tol = (state[name] for name in ("_x0", "_t0", "_t", "_tol"))
        law = state["_process"].transition(x0, t, t0=t0, tol=tol)
        # pickle has already handed this object out, so it must become the law itself.
        self.__dict__, self.__class__ = law.__dict__, type(law)


def _process_of(kernels: Any, values: Any) -> Any:
    solver = pkgutil.resolve_name("fpgen:Solver")(kernels)
    return solver(**dict(zip(kernels.parameters, values.tolist(), strict=True)))
