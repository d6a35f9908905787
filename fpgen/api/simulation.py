"""Paths for many parameter sets, here or on the workers of an executor."""

import functools
import math
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import closing
from typing import Any

import numpy as np

from fpgen.api.process import Process
from fpgen.errors import FpgenError, InputError
from fpgen.runtime.base.arguments import as_count, as_generator, as_states, as_times
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.distributions import is_distribution
from fpgen.runtime.base.progress import Progress
from fpgen.runtime.base.threads import LONGEST_WAIT
from fpgen.runtime.model.kernels import Kernels

_MOST_TASKS = 1000
"""Enough to balance any likely cluster. Each task carries a copy of the solver's text."""

Task = Callable[[], Array]


def simulate(
    solver: Callable[..., Process],
    kernels: Kernels,
    draw_starts: Callable[[Any, int, np.random.Generator], Array],
    parameters: Any,
    x0: Any,
    times: Any,
    n: Any,
    rng: Any,
    executor: Any,
    tol: Any,
) -> Array:
    sets, times = _as_sets(parameters), as_times(times)
    path_shape = (times.size, *kernels.state_shape)
    count = as_count("n", n, len(sets) * math.prod(path_shape))
    entropy = as_generator(rng).integers(2**63, size=4).tolist()
    if is_distribution(x0):
        # Drawn here, since each task would solve a `Law` again, and not all distributions pickle.
        starts = [draw_starts(x0, count, _stream(entropy, index, 0)) for index in range(len(sets))]
    else:
        starts = [as_states("x0", x0, kernels.states)] * len(sets)
    cases = list(zip(sets, starts, strict=True))
    draw = functools.partial(_draw, solver, times, count, tol, entropy)
    batch = max(-(-len(sets) // _MOST_TASKS), 1)
    # As partials, the arguments are hidden from Dask, which would search them for its own keys.
    tasks: dict[int, Task] = {
        first: functools.partial(draw, first, cases[first : first + batch])
        for first in range(0, len(sets), batch)
    }
    result = np.empty((len(sets), count, *path_shape))
    with Progress("simulate", len(tasks)) as progress, closing(_run(tasks, executor)) as finished:
        for first, paths in finished:
            result[first : first + batch] = paths
            progress.advance()
    return result


def _draw(
    solver: Callable[..., Process],
    times: Array,
    n: int,
    tol: Any,
    entropy: list[int],
    first: int,
    cases: list[tuple[dict[str, Any], Array]],
) -> Array:
    """A case is a set of parameters and its starts."""
    paths = []
    for index, (values, x0) in enumerate(cases, first):
        rng = _stream(entropy, index)
        try:
            paths.append(solver(**values).paths(x0, times, n, rng=rng, tol=tol))
        except FpgenError as error:
            error.args = (f"{error} The set at fault is parameters[{index}]={values}.",)
            raise
    return np.stack(paths)


def _stream(entropy: list[int], *key: int) -> np.random.Generator:
    """Each set's streams come from its place in the list, so any worker can repeat a task."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key))


def _run(tasks: dict[int, Task], executor: Any) -> Generator[tuple[int, Array], None, None]:
    """Each task's key and result, as they finish."""
    if executor is None:
        yield from ((key, task()) for key, task in tasks.items())
        return
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)  # A Dask client
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise InputError(
            f"executor={executor!r} cannot run tasks. Pass a concurrent.futures executor, such as "
            "ProcessPoolExecutor(4), or a dask.distributed Client."
        )
    futures = {}
    try:
        for key, task in tasks.items():
            futures[executor.submit(task)] = key
        while futures:
            for future in wait(futures, LONGEST_WAIT, FIRST_COMPLETED).done:
                yield futures.pop(future), future.result()
    finally:
        # After an error or Ctrl-C, the user's executor must not go on with our queue.
        for future in futures:
            future.cancel()


def _as_sets(parameters: Any) -> list[dict[str, Any]]:
    listed = isinstance(parameters, Iterable) and not isinstance(parameters, Mapping)
    sets: list[Any] = list(parameters) if listed else [None]
    if not all(isinstance(values, Mapping) for values in sets):
        raise InputError(
            f"parameters is a {type(parameters).__name__}, but must be a list of dicts, such as "
            '[{"gamma": 0.0}, {"gamma": 1.0}]. For a DataFrame, pass frame.to_dict("records").'
        )
    return [{str(name): value for name, value in values.items()} for values in sets]
