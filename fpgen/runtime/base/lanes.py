"""Vectors of eight doubles, or of eight 64-bit words, and their arithmetic in compiled code.

LLVM does not vectorise short loops over arrays that might overlap. It lowers these types to
whatever vector instructions the machine has. Wherever a vector is expected, a number will do.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
"""One AVX-512 register of doubles. LLVM splits it on narrower processors."""
Lanes = Any
"""For annotations. The type exists only in compiled code."""


class LanesType(types.Type):
    def __init__(self, scalar: Any, element: Any) -> None:
        super().__init__(name=f"Lanes({scalar})")
        self.scalar, self.element, self.vector = scalar, element, ir.VectorType(element, LANES)


FLOATS = LanesType(types.float64, ir.DoubleType())
WORDS = LanesType(types.uint64, ir.IntType(64))


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.vector)


def as_vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments of a call, each as the type of its result."""
    kind, vectors = signature.return_type, []
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    for value, given in zip(arguments, signature.args, strict=True):
        if given != kind:
            scalar = context.cast(builder, value, given, kind.scalar)
            first = builder.insert_element(kind.vector(None), scalar, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, everywhere)
        vectors.append(value)
    return vectors


def call_llvm(builder: Any, name: str, *vectors: Any) -> Any:
    prototype = ir.FunctionType(FLOATS.vector, [FLOATS.vector] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, vectors)


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """One number in every lane."""
    return FLOATS(value), lambda *call: as_vectors(*call)[0]


@intrinsic
def absolute(typing: Any, value: Any) -> Any:
    return FLOATS(FLOATS), lambda _, builder, __, values: call_llvm(builder, "fabs", *values)


@intrinsic
def floor(typing: Any, value: Any) -> Any:
    return FLOATS(FLOATS), lambda _, builder, __, values: call_llvm(builder, "floor", *values)


@intrinsic
def if_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then if left < right else otherwise`, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second, *choices = as_vectors(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered("<", first, second), *choices)

    return FLOATS(left, right, then, otherwise), emit


@intrinsic
def any_less(typing: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = as_vectors(context, builder, FLOATS(*signature.args), arguments)
        mask = builder.bitcast(builder.fcmp_ordered("<", *vectors), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", mask, mask.type(0))

    return types.boolean(left, right), emit


@intrinsic
def reinterpret(typing: Any, value: Any) -> Any:
    """The same bits as the other type."""
    other = WORDS if value == FLOATS else FLOATS
    return other(value), lambda _, builder, __, values: builder.bitcast(values[0], other.vector)


def _define(instructions: dict[LanesType, str], *operators: Any) -> None:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        instruction = instructions[signature.return_type]
        first, second = as_vectors(context, builder, signature, arguments)
        if instruction in ("fadd", "fsub") and getattr(second, "opname", "") == "fmul":
            # Fused here, where the source says so, and not wherever an optimiser might choose.
            left, right = second.operands
            left = builder.fneg(left) if instruction == "fsub" else left
            return call_llvm(builder, "fmuladd", left, right, first)
        return getattr(builder, instruction)(first, second)

    def typer_for(context: Any) -> Any:
        return lambda left, right: next((k for k in instructions if k in (left, right)), None)

    for operation in operators:
        type_callable(operation)(typer_for)
        for kind in instructions:
            for pair in ((kind, kind), (kind, types.Number), (types.Number, kind)):
                lower_builtin(operation, *pair)(emit)


_define({FLOATS: "fadd", WORDS: "add"}, operator.add, operator.iadd)
_define({FLOATS: "fsub"}, operator.sub, operator.isub)
_define({FLOATS: "fmul"}, operator.mul, operator.imul)
_define({FLOATS: "fdiv"}, operator.truediv)
_define({WORDS: "or_"}, operator.or_)
_define({WORDS: "xor"}, operator.xor, operator.ixor)
_define({WORDS: "shl"}, operator.lshift)
_define({WORDS: "lshr"}, operator.rshift)
