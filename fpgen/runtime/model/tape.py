"""A generated formula, recorded as a list of a few elementary operations.

The formula is plain numpy code. It is run once on `Recorded` values, with the parameters as
numbers. The tape is then played on intervals, or on power series. This is operator overloading, as
in Griewank and Walther's *Evaluating Derivatives*. Nothing is compiled for a new model, and no high
derivative is ever written out.
"""

import enum
import math
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from fpgen.runtime.base.arrays import Array, Indices


class Operation(enum.IntEnum):
    """Each has the operands a, b and c, and the numbers p, q and r."""

    LINEAR = 0  # p + q·a + r·b
    PRODUCT = 1  # If a and b are powers of one value, p is the power that they make.
    QUOTIENT = 2
    EXP = 3
    SIN = 4  # It also fills the next slot, which is always its cosine.
    COS = 5
    SELECT = 6  # b if a > 0 else c
    FLOOR = 7
    LOOKUP = 8  # A step function of a. Its q knots begin at p in `tables`, and its levels follow.
    # The rest are increasing functions of a, and b is their derivative.
    LOG = 9
    ARCTAN = 10
    ARCSIN = 11
    ARCSINH = 12
    ERFC_OF_MINUS = 13


class Tape(NamedTuple):
    """The first slots hold the inputs, and each operation fills the next one."""

    inputs: int
    operations: Indices
    """Rows of the `Operation` and the slots of a, b and c."""
    numbers: Array
    outputs: Indices
    tables: Array


class NotRecordable(Exception):
    """The formula holds a function of the state or of time that has no Taylor arithmetic here."""


def record(formula: Callable[..., Sequence[Any]], inputs: int) -> Tape:
    recorder = _Recorder(inputs)
    with np.errstate(all="ignore"):
        results = formula(*(Recorded(recorder, slot) for slot in range(inputs)))
    outputs = [recorder.slot_of(result) for result in results]
    operations = np.array([entry[0] for entry in recorder.slots], np.intp).reshape(-1, 4)
    numbers = np.array([entry[1] for entry in recorder.slots], np.float64).reshape(-1, 3)
    return Tape(inputs, operations, numbers, np.array(outputs, np.intp), np.array(recorder.tables))


def pruned(tape: Tape) -> Tape:
    """Without the operations on which no output depends."""
    needed, rows = set(tape.outputs.tolist()), tape.operations.tolist()
    for slot, (operation, *operands) in reversed(list(enumerate(rows, tape.inputs))):
        if slot in needed:
            needed.update(operands, [slot - 1] * (operation == Operation.COS))
            needed.update([slot + 1] * (operation == Operation.SIN))
    is_kept = np.array([slot < tape.inputs or slot in needed for slot in range(slots_of(tape))])
    new_slots, kept_rows = np.cumsum(is_kept) - 1, is_kept[tape.inputs :]
    operations = tape.operations[kept_rows]
    operations[:, 1:] = new_slots[operations[:, 1:]]
    outputs = new_slots[tape.outputs]
    return Tape(tape.inputs, operations, tape.numbers[kept_rows], outputs, tape.tables)


def slots_of(tape: Tape) -> int:
    return tape.inputs + len(tape.operations)


def with_recordable_tables(function: Callable[..., Any]) -> Callable[..., Any]:
    """A generated function that sees its module's arrays as tables which a recording can index."""
    tables = {k: v.view(_Levels) for k, v in function.__globals__.items() if type(v) is np.ndarray}
    return (
        types.FunctionType(function.__code__, function.__globals__ | tables) if tables else function
    )


class _Recorder:
    def __init__(self, inputs: int) -> None:
        self._inputs = inputs
        self.slots: dict[tuple[tuple[int, ...], tuple[float, ...]], int] = {}
        self.tables: list[float] = []

    def emit(
        self, operation: Operation, *operands: Any, numbers: tuple[float, ...] = (0.0, 0.0, 0.0)
    ) -> "Recorded":
        slots = [self.slot_of(operand) for operand in operands] or [0]
        entry = (int(operation), *slots, *slots[:1] * (3 - len(slots))), numbers
        return Recorded(self, self.slots.setdefault(entry, self._inputs + len(self.slots)))

    def slot_of(self, value: Any) -> int:
        if isinstance(value, Recorded):
            return value.slot
        return self.emit(Operation.LINEAR, numbers=(float(value), 0.0, 0.0)).slot


class Recorded(NDArrayOperatorsMixin):
    """A value that depends on the inputs. A truth is 1 or 0."""

    def __init__(self, recorder: _Recorder, slot: int) -> None:
        self.recorder, self.slot = recorder, slot
        self.base, self.power = slot, 1
        """It is a multiple of this whole power of that slot."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **_: Any) -> Any:
        if method != "__call__" or ufunc.__name__ not in RULES:
            raise NotRecordable(ufunc.__name__)
        return RULES[ufunc.__name__](*operands)

    def __array_function__(self, function: Any, _: Any, operands: Any, options: Any) -> Any:
        if function is np.where:
            return _select(*operands)
        if function is np.searchsorted and options == {"side": "right"}:
            return _Piece(*operands)
        raise NotRecordable(function.__name__)

    def __bool__(self) -> bool:
        raise NotRecordable("a branch")

    def __float__(self) -> float:
        raise NotRecordable("a function of plain numbers")


class _Piece(NamedTuple):
    """The place of a value among the knots of a table."""

    knots: Array
    value: Recorded


class _Levels(np.ndarray):
    """A table that can be indexed by a `_Piece`."""

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, _Piece):
            return super().__getitem__(index)
        tables = index.value.recorder.tables
        place = float(len(tables)), float(index.knots.size), 0.0
        tables += index.knots.tolist() + self.tolist()
        return _emit(Operation.LOOKUP, index.value, numbers=place)


def _emit(operation: Operation, *operands: Any, **numbers: tuple[float, ...]) -> Recorded:
    recorder = next(value.recorder for value in operands if isinstance(value, Recorded))
    return recorder.emit(operation, *operands, **numbers)


def _sum(a: Any, b: Any, sign: float) -> Any:
    if not isinstance(b, Recorded):
        return _emit(Operation.LINEAR, a, numbers=(sign * float(b), 1.0, 0.0))
    if not isinstance(a, Recorded):
        return _emit(Operation.LINEAR, b, numbers=(float(a), sign, 0.0))
    return _emit(Operation.LINEAR, a, b, numbers=(0.0, 1.0, sign))


def _product(a: Any, b: Any) -> Any:
    if not isinstance(a, Recorded):
        a, b = b, a
    if not isinstance(b, Recorded):
        if not b:  # A term whose parameter is zero drops out, which may leave a linear model.
            return np.float64(0)
        result, power = _emit(Operation.LINEAR, a, numbers=(0.0, float(b), 0.0)), a.power
    elif a.base == b.base:
        power = a.power + b.power
        result = _emit(Operation.PRODUCT, a, b, numbers=(power, 0.0, 0.0))
    else:
        return _emit(Operation.PRODUCT, a, b)
    result.base, result.power = a.base, power
    return result


def _quotient(a: Any, b: Any) -> Any:
    return _emit(Operation.QUOTIENT, a, b) if isinstance(b, Recorded) else a * (1 / np.float64(b))


def _power(base: Any, exponent: Any) -> Any:
    if not isinstance(exponent, Recorded) and exponent < 0:
        return 1 / _power(base, -exponent)
    if isinstance(exponent, Recorded) or exponent % 1:
        return np.exp(exponent * np.log(base))
    if exponent < 2:
        return base if exponent else np.float64(1)
    half = _power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def _select(test: Any, positive: Any, otherwise: Any) -> Any:
    if isinstance(test, Recorded):
        return _emit(Operation.SELECT, test, positive, otherwise)
    return positive if test > 0 else otherwise


def _sine_and_cosine(a: Recorded) -> tuple[Recorded, Recorded]:
    return _emit(Operation.SIN, a), _emit(Operation.COS, a)


def _erfc_of_minus(a: Any) -> Recorded:
    return _emit(Operation.ERFC_OF_MINUS, a, 2 / math.sqrt(math.pi) * np.exp(-(a * a)))


# By the name of numpy's or scipy's function.
RULES: dict[str, Callable[..., Any]] = {
    "add": lambda a, b: _sum(a, b, 1.0),
    "subtract": lambda a, b: _sum(a, b, -1.0),
    "negative": lambda a: a * -1.0,
    "multiply": _product,
    "divide": _quotient,
    "power": _power,
    "sqrt": lambda a: a**0.5,
    "exp": lambda a: _emit(Operation.EXP, a),
    "expm1": lambda a: np.exp(a) - 1,
    "log": lambda a: _emit(Operation.LOG, a, 1 / a),
    "log1p": lambda a: np.log(1 + a),
    "sin": lambda a: _sine_and_cosine(a)[0],
    "cos": lambda a: _sine_and_cosine(a)[1],
    "tan": lambda a: np.sin(a) / np.cos(a),
    "sinh": lambda a: (np.exp(a) - np.exp(-a)) / 2,
    "cosh": lambda a: (np.exp(a) + np.exp(-a)) / 2,
    "tanh": lambda a: 1 - 2 / (1 + np.exp(2 * a)),
    "arcsin": lambda a: _emit(Operation.ARCSIN, a, (1 - a * a) ** -0.5),
    "arccos": lambda a: math.pi / 2 - np.arcsin(a),
    "arctan": lambda a: _emit(Operation.ARCTAN, a, 1 / (1 + a * a)),
    "arcsinh": lambda a: _emit(Operation.ARCSINH, a, (1 + a * a) ** -0.5),
    "arccosh": lambda a: np.log(a + np.sqrt(a * a - 1)),
    "arctanh": lambda a: np.log((1 + a) / (1 - a)) / 2,
    "erf": lambda a: _erfc_of_minus(a) - 1,
    "erfc": lambda a: _erfc_of_minus(-a),
    "absolute": lambda a: _select(a, a, -a),
    "sign": lambda a: _select(a, 1.0, _select(-a, -1.0, 0.0)),
    "maximum": lambda a, b: _select(a - b, a, b),
    "minimum": lambda a, b: _select(a - b, b, a),
    "floor": lambda a: _emit(Operation.FLOOR, a),
    "ceil": lambda a: -np.floor(-a),
    "remainder": lambda a, b: a - b * np.floor(a / b),
    "greater": lambda a, b: _select(a - b, 1.0, 0.0),
    "less": lambda a, b: _select(b - a, 1.0, 0.0),
    "greater_equal": lambda a, b: _select(b - a, 0.0, 1.0),
    "less_equal": lambda a, b: _select(a - b, 0.0, 1.0),
    "equal": lambda a, b: _select(a - b, 0.0, a >= b),
    "not_equal": lambda a, b: _select(a - b, 1.0, a < b),
    "logical_and": lambda a, b: _select(a, b, 0.0),
    "logical_or": lambda a, b: _select(a, 1.0, b),
    "logical_not": lambda a: _select(a, 0.0, 1.0),
}
