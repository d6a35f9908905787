"""What the form of a tape shows, before any state or time is put in.

Most models are built from polynomials and from powers of the distance to a wall. Those have no
length of their own, so nothing in them can hide between a scheme's samples, and no box need be
checked. The operations that could hide something are *watched*.
"""

import enum
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Indices, Mask
from fpgen.runtime.model.enclosure import HIGHEST_SEEN_POWER
from fpgen.runtime.model.tape import Operation, Tape


class Shape(enum.IntEnum):
    """Of a slot. Each is a case of the next."""

    CONSTANT = 0
    AFFINE = 1
    MONOTONE = 2
    """A chain of monotone functions of an affine one."""
    FACTORED = 3
    """A product of such chains. It has no dip but at a true zero, so its reciprocal has no peak."""
    ANY = 4


class Structure(NamedTuple):
    watched: Mask
    """For each operation."""
    watched_axes: Mask
    """For each coordinate and then the time, whether a watched operation depends on it."""
    forcings: Indices
    """The slots that depend on time alone, and through which time reaches the coefficients."""


def structure_of(tape: Tape) -> Structure:
    """For the inputs of `coefficient_tape.py`."""
    dimension = tape.inputs // 3
    time = 1 << dimension
    axes = [1 << k for k in range(dimension)] * 3 + [time]  # a bit for each
    # A pole in the state lies on or beyond a wall, where the meshes are graded. One in time has no
    # such help, so only the pure powers of t are taken to be harmless.
    shapes = [Shape.AFFINE] * (3 * dimension) + [Shape.FACTORED]
    powers: dict[int, float] = {}  # for each multiple of a log
    watched, watched_axes, forcings = [], 0, set(tape.outputs.tolist())
    rows = zip(tape.operations.tolist(), tape.numbers.tolist(), strict=True)
    for slot, ((operation, a, b, c), (p, q, r)) in enumerate(rows, tape.inputs):
        operands = [a, b, c] if operation != Operation.LINEAR else [a] * bool(q) + [b] * bool(r)
        axes.append(0)
        for operand in operands:
            axes[slot] |= axes[operand]
        if axes[slot] != time:
            forcings.update(operands)
        is_power = operation == Operation.EXP and abs(powers.get(a, np.inf)) <= HIGHEST_SEEN_POWER
        if operation == Operation.LOG:
            powers[slot] = 1.0
        elif operation == Operation.LINEAR and operands == [a] and a in powers:
            powers[slot] = q * powers[a]
        shapes.append(_shape(operation, [shapes[k] for k in operands], p, is_power))
        watched.append(_is_watched(operation, shapes[b], p, is_power) and bool(axes[slot]))
        watched_axes |= axes[slot] * watched[-1]
    return Structure(
        np.array(watched, bool),
        (watched_axes >> np.arange(dimension + 1) & 1).astype(bool),
        np.array(sorted(slot for slot in forcings if axes[slot] == time), np.intp),
    )


def _shape(operation: int, operands: list[Shape], offset: float, is_power: bool) -> Shape:
    worst = max(operands, default=Shape.CONSTANT)
    if operation == Operation.LINEAR:
        keeps_its_shape = len(operands) == 1 and (worst <= Shape.MONOTONE or not offset)
        return worst if worst <= Shape.AFFINE or keeps_its_shape else Shape.ANY
    if operation in (Operation.PRODUCT, Operation.QUOTIENT):
        is_reciprocal = operands[0] == Shape.CONSTANT
        return max(worst, Shape.MONOTONE if is_reciprocal else Shape.FACTORED)
    if operation == Operation.SELECT:
        return max(*operands[1:], Shape.FACTORED)
    if operation == Operation.LOOKUP:
        return Shape.FACTORED
    if operation == Operation.EXP or operation >= Operation.LOG:
        if operands[0] <= Shape.MONOTONE:
            return Shape.MONOTONE
        # A log passes its argument's shape on to a power, which is the exponential of its multiple.
        return operands[0] if is_power or operation == Operation.LOG else Shape.ANY
    return Shape.ANY


def _is_watched(operation: int, second: Shape, power: float, is_power: bool) -> bool:
    """Increasing functions and low powers are watched through the slopes that are on the tape."""
    if operation == Operation.PRODUCT:
        return power > HIGHEST_SEEN_POWER
    if operation == Operation.QUOTIENT:
        return second == Shape.ANY
    return operation == Operation.SIN or (operation == Operation.EXP and not is_power)
