import numba
import numpy as np
import pytest

from fpgen.runtime.base.lane_math import exp
from fpgen.runtime.base.lane_memory import read, records, write
from fpgen.runtime.base.lanes import LANES
from fpgen.runtime.base.streams import load_state, next_bits
from fpgen.runtime.line.mapping import locate_lanes, mapping_at, points


def test_exp_agrees_with_the_c_library():
    @numba.njit
    def in_place(values):
        for block in range(0, values.size, LANES):
            write(values, block, exp(read(values, block)))
        return values

    edges = [0, 1e-300, -np.inf, np.inf, np.nan, 709.7, 709.9, -1e5]
    powers = np.append(np.random.default_rng(0).uniform(-750, 709, 80_000), edges)
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(
            in_place(powers.copy()), np.exp(powers), rtol=4.5e-16, atol=5e-324
        )


@numba.njit
def points_in_lanes(mapping, v):
    rows = np.empty((4, v.size))
    for block in range(0, v.size, LANES):
        located = locate_lanes(mapping, read(v, block))
        for row in range(4):
            write(rows, row * v.size + block, located[row])
    return rows


@pytest.mark.parametrize("domain", [(-np.inf, np.inf), (0, np.inf), (-np.inf, 2), (0, 1)])
def test_mappings_in_lanes_agree_with_those_for_one_point(domain):
    mapping = mapping_at(*map(float, domain), 0.3)
    outward = np.append(np.geomspace(1e-12, 600, 399), np.inf)
    v = np.concatenate([-outward, outward])
    found, expected = points_in_lanes(mapping, v), points(mapping, v)
    np.testing.assert_allclose(found[1:], expected[1:], rtol=2e-15)
    # x is an end less a distance, and may cancel.
    np.testing.assert_allclose(found[0], expected[0], rtol=2e-15, atol=1e-15)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_records_are_the_rows_asked_for(dtype):
    @numba.njit
    def columns(table, rows):
        found = np.empty((4, LANES))
        for k, column in enumerate(records(table, read(rows, 0))):
            write(found, k * LANES, column)
        return found

    table, rows = np.arange(80, dtype=dtype).reshape(20, 4), np.array([3, 19, 0, 3, 7, 8, 1, 12])
    assert (columns(table, rows.astype(float)) == table[rows].T).all()


def test_each_lane_is_a_stream_of_xoshiro256_plus_plus():
    @numba.njit
    def third_outputs(seeds):
        found = np.empty(LANES, np.uint64)
        write(found, 0, next_bits(next_bits(next_bits(load_state(seeds))[1])[1])[0])
        return found

    seeds = np.full((4, LANES), 9, np.uint64)
    seeds[:, 5] = 1, 2, 3, 4
    # The published generator's third output from the state 1, 2, 3, 4.
    assert (third_outputs(seeds) == 3588806011781223).tolist() == [k == 5 for k in range(LANES)]
