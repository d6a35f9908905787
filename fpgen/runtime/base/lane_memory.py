"""Moving lanes to and from arrays, which must be contiguous. No index is checked."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fpgen.runtime.base.jit import internal
from fpgen.runtime.base.lanes import FLOATS, LANES, WORDS

FIELDS = 4
"""Of a record."""


def _data(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.make_array(signature.args[0])(context, builder, arguments[0])


def _in_table(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    table, (row, column) = _data(context, builder, signature, arguments), arguments[1:3]
    lanes, rows = row.type(LANES), builder.extract_value(table.shape, 1)
    line = builder.add(builder.mul(builder.udiv(column, lanes), rows), row)
    offset = builder.add(builder.mul(line, lanes), builder.urem(column, lanes))
    return builder.gep(table.data, [offset], inbounds=True)


def _in_array(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = _data(context, builder, signature, arguments)
    return builder.gep(array.data, [arguments[1]], inbounds=True)


def _reader(address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = context.get_value_type(signature.return_type).as_pointer()
        where = address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(where, pointer), align=8)

    return emit


def _writer(address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        where, value = address(context, builder, signature, arguments), arguments[-1]
        builder.store(value, builder.bitcast(where, value.type.as_pointer()), align=8)
        return context.get_dummy_value()

    return emit


def _lanes_of(array: Any) -> Any:
    assert array.layout == "C"
    return {types.float64: FLOATS, types.uint64: WORDS}[array.dtype]


@internal
def new_table(columns: int, rows: int) -> Any:
    """A table has the shape (blocks, rows, LANES), and is addressed by row and column."""
    blocks = (columns + LANES - 1) // LANES
    size = blocks * rows * LANES
    spare = np.empty(size + LANES)
    # numba aligns to half a vector. One that straddles two cache lines is far slower to store.
    skipped = -np.int64(spare.ctypes.data) // 8 % LANES
    return spare[skipped : skipped + size].reshape((blocks, rows, LANES))


@intrinsic
def get(typing: Any, table: Any, row: Any, column: Any) -> Any:
    """One entry of a table."""
    return types.float64(table, types.intp, types.intp), _reader(_in_table)


@intrinsic
def put(typing: Any, table: Any, row: Any, column: Any, value: Any) -> Any:
    return types.none(table, types.intp, types.intp, types.float64), _writer(_in_table)


@intrinsic
def load(typing: Any, table: Any, row: Any, column: Any) -> Any:
    """LANES entries of a table, from a column that is a multiple of it."""
    return _lanes_of(table)(table, types.intp, types.intp), _reader(_in_table)


@intrinsic
def store(typing: Any, table: Any, row: Any, column: Any, value: Any) -> Any:
    return types.none(table, types.intp, types.intp, _lanes_of(table)), _writer(_in_table)


@intrinsic
def read(typing: Any, array: Any, index: Any) -> Any:
    """LANES entries of a flattened array, from any index."""
    return _lanes_of(array)(array, types.intp), _reader(_in_array)


@intrinsic
def write(typing: Any, array: Any, index: Any, value: Any) -> Any:
    return types.none(array, types.intp, _lanes_of(array)), _writer(_in_array)


@intrinsic
def records(typing: Any, array: Any, rows: Any) -> Any:
    """The columns of `array[rows]`, for an array of floats with FIELDS columns.

    Loading whole rows and transposing them is faster than a gather for each column.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def shuffle(first: Any, second: Any, order: Any) -> Any:
            mask = ir.VectorType(ir.IntType(32), len(order))(list(order))
            return builder.shuffle_vector(first, second, mask)

        data = _data(context, builder, signature, arguments).data
        record = ir.VectorType(context.get_value_type(array.dtype), FIELDS)
        first = builder.bitcast(data, record.as_pointer())
        indices = builder.fptosi(arguments[1], WORDS.vector)
        parts = []
        for lane in range(LANES):
            index = builder.extract_element(indices, ir.IntType(32)(lane))
            parts.append(builder.load(builder.gep(first, [index], inbounds=True), align=4))
        while len(parts) > 2:
            joined = range(2 * parts[0].type.count)
            parts = [shuffle(a, b, joined) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        columns = [
            shuffle(parts[0], parts[1], range(k, FIELDS * LANES, FIELDS)) for k in range(FIELDS)
        ]
        if array.dtype == types.float32:
            columns = [builder.fpext(column, FLOATS.vector) for column in columns]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(FLOATS, FIELDS)(array, FLOATS), emit
