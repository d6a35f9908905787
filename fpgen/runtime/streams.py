"""Random numbers in compiled code: Blackman and Vigna's xoshiro256++, one stream to a block.

The user's generator seeds every block, so the draws do not depend on who fills which block.
"""

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from fpgen.runtime.jit import inlined

State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]
Seeds = NDArray[np.uint64]


def seeds_for(generator: np.random.Generator, blocks: int) -> Seeds:
    return generator.integers(1, 2**64, size=(blocks, 4), dtype=np.uint64)


@inlined
def next_bits(state: State) -> tuple[np.uint64, State]:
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
