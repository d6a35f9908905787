"""Gaussian elimination on eight panels at once, unrolled so that a row stays in registers.

This is the local solve of the static condensation in `stage.py`. It is written as LLVM IR.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from fpgen.runtime.base.lanes import FLOATS, call_llvm
from fpgen.runtime.line.basis import DEGREE
from fpgen.runtime.line.march.workspace import COLUMNS, MATRIX


@intrinsic
def eliminate(typing: Any, work: Any) -> Any:
    """Solve for the last three columns. Diffusion makes the matrix definite: no pivot is needed."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(work)(context, builder, arguments[0]).data
        first = builder.bitcast(data, FLOATS.vector.as_pointer())

        def place(row: int, column: int) -> Any:
            offset = context.get_constant(types.intp, MATRIX + row * COLUMNS + column)
            return builder.gep(first, [offset], inbounds=True)

        def subtract(entries: dict[int, Any], factor: Any, row: int) -> None:
            negated = builder.fneg(factor)
            for column, entry in entries.items():
                entries[column] = call_llvm(builder, "fmuladd", negated, solved[row][column], entry)

        solved: list[dict[int, Any]] = []
        for row in range(DEGREE):
            entries = {m: builder.load(place(row, m), align=8) for m in range(COLUMNS)}
            for earlier in range(row):
                subtract(entries, entries.pop(earlier), earlier)
            inverse = builder.fdiv(FLOATS.vector(1.0), entries.pop(row))
            solved.append({m: builder.fmul(entry, inverse) for m, entry in entries.items()})
        for row in reversed(range(DEGREE)):
            entries = solved[row]
            factors = {later: entries.pop(later) for later in range(DEGREE - 1, row, -1)}
            for later, factor in factors.items():
                subtract(entries, factor, later)
            for column, entry in entries.items():
                builder.store(entry, place(row, column), align=8)
        return context.get_dummy_value()

    return types.none(work), emit
