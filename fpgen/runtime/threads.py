"""Spreads blocks of compiled work over threads.

The threads live for one call, so nothing is left running when a process forks.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba

_BLOCKS_PER_THREAD = 4


def thread_count() -> int:
    """numba's own setting, NUMBA_NUM_THREADS or `set_num_threads`, without starting its pool."""
    if numba.np.ufunc.parallel._is_initialized:
        return int(numba.get_num_threads())
    return int(os.environ.get("NUMBA_NUM_THREADS") or numba.config.NUMBA_NUM_THREADS)


def run_blocks(work: Callable[[int], None], blocks: int) -> None:
    threads = min(thread_count(), blocks // _BLOCKS_PER_THREAD)
    if threads <= 1:
        for block in range(blocks):
            work(block)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        for _ in pool.map(work, range(blocks)):
            pass
    finally:
        pool.shutdown(cancel_futures=True)
