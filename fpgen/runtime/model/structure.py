"""What the form of a tape shows, before any state or time is put in.

Most models are built from polynomials and from powers of the distance to a wall. Those have no
length of their own, so nothing in them can hide between a scheme's samples, and no box need be
checked. The operations that could hide something are *watched*.
"""

import enum
import math
from typing import NamedTuple

import numpy as np

from fpgen.runtime.base.arrays import Array, Indices, Mask
from fpgen.runtime.model.enclosure import HIGHEST_SEEN_POWER, IGNORED, MAY_VANISH, WATCHED
from fpgen.runtime.model.tape import Operation, Tape


class Shape(enum.IntEnum):
    """Each is a case of the next."""

    CONSTANT = 0
    AFFINE = 1
    MONOTONE = 2
    """A chain of monotone functions of an affine one."""
    FACTORED = 3
    """A product of such chains. It dips only towards a true zero."""
    ANY = 4


class Form(NamedTuple):
    """Of one slot."""

    axes: int
    """A bit for each coordinate that it depends on, and then one for the time."""
    shape: Shape
    is_scale_free: bool = False
    """Whether it is a power law in t or in distances to walls and points, or the log of one."""
    is_squared_distance: bool = False
    logs: float = math.inf
    """If it is a multiple of a log, that multiple. Its exponential is then a power."""


class Structure(NamedTuple):
    watched: Indices
    """For each operation, as `enclose` takes it."""
    watched_axes: Mask
    """For each coordinate and then the time, whether a watched operation depends on it."""
    forcings: Indices
    """The slots that depend on time alone, and through which time reaches the coefficients."""


def structure_of(tape: Tape, box: Array) -> Structure:
    """For the inputs of `coefficient_tape.py`, and the ends of each coordinate's domain."""
    size, time = len(box), 1 << len(box)
    states = [Form(1 << k, Shape.AFFINE, 0 in ends) for k, ends in enumerate(box.tolist())]
    distances = [Form(1 << k, Shape.AFFINE, True) for k in range(size)]
    forms = [*states, *distances, *distances, Form(time, Shape.AFFINE, True)]
    watched, watched_axes, forcings = [], 0, set(tape.outputs.tolist())
    rows = zip(tape.operations.tolist(), tape.numbers.tolist(), strict=True)
    for (operation, a, b, c), (p, q, r) in rows:
        if operation == Operation.LINEAR:
            terms = [(slot, factor) for slot, factor in ((a, q), (b, r)) if factor]
            operands = [slot for slot, _ in terms]
            form = _of_a_sum([(forms[slot], factor) for slot, factor in terms], p)
            watched.append(MAY_VANISH if form.shape == Shape.AFFINE else IGNORED)
        else:
            operands = [a, b, c]
            form = _of_a_function(operation, forms[a], forms[b], forms[c], a == b)
            watched.append(_watch(operation, forms[a], forms[b], p))
            watched_axes |= form.axes * (watched[-1] != IGNORED)
        forms.append(form)
        if form.axes != time:
            forcings.update(operands)
    return Structure(
        np.array(watched, np.intp),
        (watched_axes >> np.arange(size + 1) & 1).astype(bool),
        np.array(sorted(slot for slot in forcings if forms[slot].axes == time), np.intp),
    )


def _of_a_sum(terms: list[tuple[Form, float]], offset: float) -> Form:
    if not terms:
        return Form(0, Shape.CONSTANT, True)
    (first, factor), (second, other_factor) = terms[0], terms[-1]
    if len(terms) == 1 and not offset:
        is_distance = first.is_squared_distance and factor > 0
        return first._replace(is_squared_distance=is_distance, logs=factor * first.logs)
    shape = max(first.shape, second.shape)
    if shape > (Shape.MONOTONE if len(terms) == 1 else Shape.AFFINE):
        shape = Shape.ANY
    is_distance = first.is_squared_distance and second.is_squared_distance
    is_distance &= not offset and min(factor, other_factor) > 0
    return Form(first.axes | second.axes, shape, is_distance, is_distance)


def _of_a_function(operation: int, a: Form, b: Form, c: Form, is_square: bool) -> Form:
    axes = a.axes | b.axes | c.axes
    if operation in (Operation.PRODUCT, Operation.QUOTIENT):
        least = Shape.MONOTONE if a.shape == Shape.CONSTANT else Shape.FACTORED
        is_distance = operation == Operation.PRODUCT and is_square and a.shape == Shape.AFFINE
        is_scale_free = a.is_scale_free and b.is_scale_free
        return Form(axes, max(a.shape, b.shape, least), is_scale_free, is_distance)
    if operation == Operation.SELECT:
        return Form(axes, max(b.shape, c.shape, Shape.FACTORED))
    if operation == Operation.LOOKUP:
        return Form(axes, Shape.FACTORED)
    if operation == Operation.LOG or _is_power(operation, a):
        logs = 1.0 if operation == Operation.LOG else math.inf
        return Form(axes, max(a.shape, Shape.MONOTONE), a.is_scale_free, logs=logs)
    is_increasing = operation == Operation.EXP or operation > Operation.LOG
    return Form(axes, Shape.MONOTONE if is_increasing and a.shape <= Shape.MONOTONE else Shape.ANY)


def _is_power(operation: int, a: Form) -> bool:
    return operation == Operation.EXP and abs(a.logs) <= HIGHEST_SEEN_POWER


def _watch(operation: int, a: Form, b: Form, power: float) -> int:
    """Increasing functions and low powers are watched through the slopes that are on the tape."""
    if operation == Operation.QUOTIENT:
        return IGNORED if b.is_scale_free else WATCHED if b.shape == Shape.ANY else MAY_VANISH
    if operation == Operation.PRODUCT:
        return WATCHED if power > HIGHEST_SEEN_POWER else IGNORED
    is_steep = operation == Operation.EXP and not _is_power(operation, a)
    return WATCHED if is_steep or operation == Operation.SIN else IGNORED
