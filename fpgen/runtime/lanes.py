"""A vector of eight doubles for compiled code, so that eight small problems are solved at once.

LLVM does not vectorise short loops over arrays that might overlap. It lowers this type to
whatever vector instructions the machine has.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _spread(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _lanes:
        return value
    scalar = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(ir.Constant(_VECTOR, None), scalar, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
    return builder.shuffle_vector(first, first, everywhere)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, item: Any) -> Any:
    table = context.make_array(signature.args[0])(context, builder, arguments[0])
    row, column = arguments[1:3]
    lanes, rows = row.type(LANES), builder.extract_value(table.shape, 1)
    line = builder.add(builder.mul(builder.udiv(column, lanes), rows), row)
    offset = builder.add(builder.mul(line, lanes), builder.urem(column, lanes))
    return builder.bitcast(builder.gep(table.data, [offset], inbounds=True), item.as_pointer())


def _accessors(numba_type: Any, item: Any) -> tuple[Any, Any]:
    @intrinsic
    def read(typing: Any, table: Any, row: Any, column: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_address(context, builder, signature, arguments, item), align=8)

        return numba_type(table, types.intp, types.intp), emit

    @intrinsic
    def write(typing: Any, table: Any, row: Any, column: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            where = _address(context, builder, signature, arguments, item)
            builder.store(arguments[3], where, align=8)
            return context.get_dummy_value()

        return types.none(table, types.intp, types.intp, numba_type), emit

    return read, write


# A table has the shape (blocks, rows, LANES), and is addressed by row and column. `get` and `put`
# reach one entry; `load` and `store` reach LANES of them, from a column that is a multiple of it.
get, put = _accessors(types.float64, ir.DoubleType())
load, store = _accessors(_lanes, _VECTOR)


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """One number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(context, builder, arguments[0], signature.args[0])

    return _lanes(value), emit


@intrinsic
def absolute(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        negative = builder.fcmp_ordered("<", arguments[0], ir.Constant(_VECTOR, None))
        return builder.select(negative, builder.fneg(arguments[0]), arguments[0])

    return _lanes(_lanes), emit


def _define(instruction: str, *operators: Any) -> None:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        operands = [_spread(context, builder, *pair) for pair in pairs]
        if instruction in ("fadd", "fsub") and getattr(operands[1], "opname", "") == "fmul":
            # Fused here, where the source says so, and not wherever an optimiser might choose.
            left, right = operands[1].operands
            left = builder.fneg(left) if instruction == "fsub" else left
            prototype = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
            fused = cgutils.get_or_insert_function(
                builder.module, prototype, f"llvm.fmuladd.v{LANES}f64"
            )
            return builder.call(fused, [left, right, operands[0]])
        return getattr(builder, instruction)(*operands)

    def typer_for(context: Any) -> Any:
        return lambda left, right: _lanes if _lanes in (left, right) else None

    for operation in operators:
        type_callable(operation)(typer_for)
        for pair in ((_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes)):
            lower_builtin(operation, *pair)(emit)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
