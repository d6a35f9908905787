"""The drift and the diffusivity of a module of any format, as a tape.

They are recorded from the kernel that the solvers call, so the tape holds just what they sample.
Its inputs are each coordinate, then each one's distance to its lower end and to its upper end, and
last the time. Its outputs are each drift, each D_ii of D = σσᵀ/2, and in the plane D_12.
"""

import ast
import functools
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.model.kernels import Kernels
from fpgen.runtime.model.tape import RULES, Recorded, with_recordable_tables


def coefficients_of_kernel(kernels: Kernels, values: Array, *inputs: Any) -> list[Any]:
    """The outputs, from inputs that may be `Recorded`. For one coordinate or two."""
    size = len(kernels.states)
    places = (inputs[k * size : (k + 1) * size] for k in range(3))
    where = 1, *places, inputs[-1], values
    if "fokker_planck" in kernels:
        rows: list[Any] = [0.0] * 9
        recordable(kernels, "fokker_planck")(*where, rows)
        return rows[:5]
    drifts, noises, unused = ([0.0] * size for _ in range(3))
    name = "flux_form" if size == 1 else "coefficients"  # the second is that of format 2
    recordable(kernels, name)(*where, drifts, noises, unused)
    outputs = drifts + [noise * noise / 2 for noise in noises]
    if size == 2:
        outputs.append(float(kernels.evaluate("correlation", values)[0]) / 2 * math.prod(noises))
    return outputs


@functools.lru_cache(maxsize=64)
def recordable(kernels: Kernels, name: str) -> Callable[..., None]:
    """A kernel as plain Python that takes both sides of each branch, as a recording must."""
    (definition,) = (
        node
        for node in ast.parse(kernels.source).body
        if isinstance(node, ast.FunctionDef) and node.name == name
    )
    definition.decorator_list = []
    module = ast.fix_missing_locations(ast.Module([_BothBranches().visit(definition)], []))
    namespace = kernels[name].function.__globals__ | {"math": _MATH, "np": _NUMPY}
    exec(compile(module, f"<{name}>", "exec"), namespace)
    return with_recordable_tables(namespace[name])


class _BothBranches(ast.NodeTransformer):
    def visit_IfExp(self, node: ast.IfExp) -> ast.expr:
        return self._call("where", node.test, node.body, node.orelse)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        name = "logical_and" if isinstance(node.op, ast.And) else "logical_or"
        return functools.reduce(functools.partial(self._call, name), node.values)

    def _call(self, name: str, *arguments: ast.expr) -> ast.expr:
        function = ast.Attribute(ast.Name("np", ast.Load()), name, ast.Load())
        return ast.Call(function, [self.visit(argument) for argument in arguments], [])


def _stirling(a: Any) -> Any:
    """log Γ to within 0.003. The tape only bounds how a coefficient varies, so that will do."""
    b = a + 1
    return (b - 0.5) * np.log(b) - b + math.log(2 * math.pi) / 2 + 1 / (12 * b) - np.log(a)


def _angle(y: Any, x: Any) -> Any:
    """arctan2, from the quotient that stays bounded in each quarter of the plane."""
    sideways = np.arctan(y / x) + np.where(x > 0, 0.0, np.where(y < 0, -math.pi, math.pi))
    upright = np.where(y < 0, -math.pi / 2, math.pi / 2) - np.arctan(x / y)
    return np.where(np.abs(y) < np.abs(x), sideways, upright)


def _either(plain: Callable[..., Any], recorded: Callable[..., Any]) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        if any(isinstance(argument, Recorded) for argument in arguments):
            return recorded(*arguments)
        try:
            return np.float64(plain(*arguments))
        except (ValueError, OverflowError):  # where the compiled kernel has no finite value either
            return np.float64("nan")

    return function


_MATH = types.SimpleNamespace(
    erf=_either(math.erf, RULES["erf"]),
    erfc=_either(math.erfc, RULES["erfc"]),
    lgamma=_either(math.lgamma, _stirling),
    gamma=_either(math.gamma, lambda a: np.exp(_stirling(a))),
)
_NUMPY = types.SimpleNamespace(**vars(np) | {"arctan2": _either(math.atan2, _angle)})
