"""Random numbers in compiled code: Blackman and Vigna's xoshiro256++, with streams for each block.

The user's generator seeds every block, so the draws do not depend on who fills which block.
"""

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from fpgen.runtime.base.jit import inlined
from fpgen.runtime.base.lane_memory import read, write
from fpgen.runtime.base.lanes import LANES, Lanes, reinterpret

State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]
Seeds = NDArray[np.uint64]


def seeds_for(generator: np.random.Generator, blocks: int) -> Seeds:
    return generator.integers(1, 2**64, size=(blocks, 4), dtype=np.uint64)


def lane_seeds_for(generator: np.random.Generator, blocks: int) -> Seeds:
    """For each block, a stream in every lane."""
    return seeds_for(generator, blocks * LANES).reshape(blocks, 4 * LANES)


@inlined
def load_state(seeds: Seeds) -> State:
    return read(seeds, 0), read(seeds, LANES), read(seeds, 2 * LANES), read(seeds, 3 * LANES)


@inlined
def store_state(seeds: Seeds, state: State) -> None:
    write(seeds, 0, state[0])
    write(seeds, LANES, state[1])
    write(seeds, 2 * LANES, state[2])
    write(seeds, 3 * LANES, state[3])


@inlined
def as_uniform(bits: Lanes) -> Lanes:
    """From the highest 52 bits: at least 0, and below 1."""
    return reinterpret((bits >> uint64(12)) | uint64(1023 << 52)) - 1.0


@inlined
def next_bits(state: State) -> tuple[np.uint64, State]:
    """Of one stream, or of one in each lane."""
    a, b, c, d = state
    total = a + d
    bits = ((total << uint64(23)) | (total >> uint64(41))) + a
    c ^= a
    d ^= b
    return bits, (a ^ d, b ^ c, c ^ (b << uint64(17)), (d << uint64(45)) | (d >> uint64(19)))


@inlined
def next_uniform(state: State) -> tuple[float, State]:
    """Strictly between 0 and 1."""
    bits, state = next_bits(state)
    return (np.int64(bits >> uint64(12)) + 0.5) * 2.0**-52, state
