"""Small tables with one set of lanes in each entry, such as eight power series side by side."""

from typing import Any

from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.jit import inlined, internal
from fpgen.runtime.base.lane_memory import get, load, new_table, put, store
from fpgen.runtime.base.lanes import LANES, Lanes, splat

Table = Array
"""By series, term and lane. A small matrix is a table too, by row, column and lane."""


@internal
def table_of(series: int, size: int) -> Table:
    table = new_table(series * LANES, size)
    for row in range(series):
        clear(table, row, 0, size)
    return table


@inlined
def term(table: Table, series: int, index: Any) -> Lanes:
    return load(table, index, series * LANES)


@inlined
def set_term(table: Table, series: int, index: Any, value: Lanes) -> None:
    store(table, index, series * LANES, value)


@inlined
def add_to_term(table: Table, series: int, index: Any, value: Lanes) -> None:
    set_term(table, series, index, term(table, series, index) + value)


@inlined
def in_lane(table: Table, series: int, index: Any, lane: int) -> float:
    return get(table, index, series * LANES + lane)


@inlined
def set_in_lane(table: Table, series: int, index: Any, lane: int, value: float) -> None:
    put(table, index, series * LANES + lane, value)


@inlined
def clear(table: Table, series: int, begin: int, end: int) -> None:
    for index in range(begin, end):
        set_term(table, series, index, splat(0.0))
