"""The basis's matrices, applied to rows of a step's table, eight panels at a time.

Each product is unrolled as LLVM IR, by the even-odd decomposition of Solomonoff (1992), "A fast
algorithm for spectral differentiation", Journal of Computational Physics 98.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.lanes import FLOATS, LANES, call_llvm
from fpgen.runtime.line.basis import (
    DIVERGENCE,
    NODES_TO_POINTS,
    POINT_SLOPE_AT_NODES,
    POINTS_TO_NODES,
    SLOPE_AT_POINTS,
)


def _product_with(matrix: Array, accumulates: bool = False) -> Any:
    """A function of the table, the first rows to read and to write, and the block.

    The nodes are symmetric, so a matrix treats the even and odd parts of a vector apart. That
    halves the multiplications.
    """
    outputs, inputs = matrix.shape
    mirrored = np.allclose(matrix, matrix[::-1, ::-1])
    assert mirrored or np.allclose(matrix, -matrix[::-1, ::-1])
    halves = (matrix + matrix[:, ::-1]) / 2, (matrix - matrix[:, ::-1]) / 2

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table = context.make_array(signature.args[0])(context, builder, arguments[0])
        source, target, block = arguments[1:]
        rows = builder.extract_value(table.shape, 1)
        start = builder.mul(builder.udiv(block, block.type(LANES)), rows)
        lines = builder.gep(builder.bitcast(table.data, FLOATS.vector.as_pointer()), [start])

        def place(first: Any, row: int) -> Any:
            return builder.gep(lines, [builder.add(first, first.type(row))], inbounds=True)

        def dot(weights: Array, vectors: list[Any]) -> Any:
            factors = [FLOATS.vector(weight) for weight in weights.tolist()]
            total = builder.fmul(factors[0], vectors[0])
            for factor, vector in zip(factors[1:], vectors[1:], strict=False):
                total = call_llvm(builder, "fmuladd", factor, vector, total)
            return total

        values = [builder.load(place(source, row), align=8) for row in range(inputs)]
        pairs = [(values[k], values[-1 - k]) for k in range(inputs // 2)]
        sums = [builder.fadd(*pair) for pair in pairs] + [values[inputs // 2]] * (inputs % 2)
        differences = [builder.fsub(*pair) for pair in pairs]
        results = {}
        for row in range((outputs + 1) // 2):
            even, odd = dot(halves[0][row], sums), dot(halves[1][row], differences)
            results[outputs - 1 - row] = builder.fsub(*((even, odd) if mirrored else (odd, even)))
            results[row] = builder.fadd(even, odd)
        for row, result in results.items():
            if accumulates:
                result = builder.fadd(builder.load(place(target, row), align=8), result)
            builder.store(result, place(target, row), align=8)
        return context.get_dummy_value()

    @intrinsic
    def product(typing: Any, work: Any, source: Any, target: Any, block: Any) -> Any:
        return types.none(work, types.intp, types.intp, types.intp), emit

    return product


to_points = _product_with(NODES_TO_POINTS)
to_nodes = _product_with(POINTS_TO_NODES)
slope_at_points = _product_with(SLOPE_AT_POINTS)
slope_at_nodes = _product_with(POINT_SLOPE_AT_NODES)
add_to_nodes = _product_with(POINTS_TO_NODES, accumulates=True)
add_divergence = _product_with(DIVERGENCE, accumulates=True)
