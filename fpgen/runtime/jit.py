"""The one way in which the runtime's own loops are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _digest_of_compiled_sources() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    digest = hashlib.sha256()
    for source in sources:
        if b"runtime.jit import" in source or b"runtime.march" in source or b"numba" in source:
            digest.update(source)
    return digest.hexdigest()[:12]


_DIGEST = _digest_of_compiled_sources()
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True, "no_rewrites": True}


def compiled(function: Function) -> Function:
    """Compile on first use and cache on disk. Call it with one set of argument types only."""
    # numba checks only the file that holds a function, and would serve stale code after a change
    # to a helper in another file. It names cache files by __qualname__, so the digest goes there.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # nowhere is writable
        return cast(Function, numba.njit(**_OPTIONS)(function))


def internal(function: Function) -> Function:
    """For a function that only compiled code calls: it is cached as a part of its callers."""
    return _internal(function, allocates=True)


def bare(function: Function) -> Function:
    """`internal`, for one that makes no array and returns none, so needs no reference counting."""
    return _internal(function, allocates=False)


def _internal(function: Function, allocates: bool) -> Function:
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": allocates, **_OPTIONS}
    return cast(Function, numba.extending.register_jitable(**options)(function))
