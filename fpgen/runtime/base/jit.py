"""The one way in which the runtime's own loops are compiled and cached."""

import _signal  # type: ignore[import-not-found]  # `signal` spends ten times as long on enums
import contextlib
import functools
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler import CompileResult

from fpgen.runtime.base import cache
from fpgen.runtime.base.machine_code import Store, toolchain
from fpgen.runtime.base.sources import import_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath flag, not even fused multiply-add: what gets fused depends on what was inlined, and
# one seed must give the same draws from freshly compiled code as from cached code.
_OPTIONS = {"error_model": "numpy", "nogil": True, "no_rewrites": True}
_SIGNALS = [
    getattr(_signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(_signal, name)
]
_RUNTIME = Path(__file__).parent


class _RuntimeStore(Store):
    """numba's own cache checks only the file that holds a function, and would serve stale code
    after a change to a helper in another. This one is keyed by every file that it imports."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__("", [])
        self._function = function
        # Read now, since an upgrade may replace the files under a process that is running.
        self._sources = import_digest(function.__module__)

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        name = self._function.__name__
        key = cache.key_of(name, self._sources, str(signature), toolchain())
        self.name = f"{name}_{key}.kernel"
        # Beside the package it serves every cache folder and, like bytecode, goes with the package.
        beside = _RUNTIME / "__pycache__"
        with contextlib.suppress(OSError):
            beside.mkdir(exist_ok=True)
        self.folders = (
            [beside] if os.access(beside, os.W_OK) else [beside, cache.section("kernels")]
        )
        return super().load_overload(signature, context)


def compiled(function: Function) -> Function:
    """For a function that Python calls. It is compiled on first use, and kept on disk."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = _RuntimeStore(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if threading.current_thread() is not threading.main_thread():
            return dispatcher(*arguments)
        if not dispatcher.overloads:
            dispatcher.compile(tuple(map(numba.typeof, arguments)))
        # numba runs Python code to hand back a result, and crashes if a signal's handler, such as
        # that of Ctrl-C, raises inside it. So signals wait until the call is over.
        held: list[Any] = []
        handlers = {number: _signal.getsignal(number) for number in _SIGNALS}
        handlers = {number: handler for number, handler in handlers.items() if callable(handler)}
        try:
            for number in handlers:
                _signal.signal(number, lambda *caught: held.append(caught))
            return dispatcher(*arguments)
        finally:
            for number, handler in handlers.items():
                _signal.signal(number, handler)
            for number, frame in held:
                handlers[number](number, frame)

    return cast(Function, call)


def internal(function: Function) -> Function:
    """For a function that only compiled code calls: it is cached as a part of its callers."""
    return _internal(function, allocates=True)


def bare(function: Function) -> Function:
    """`internal`, for one that makes no array and returns none, so needs no reference counting."""
    return _internal(function, allocates=False)


def inlined(function: Function) -> Function:
    """`bare`, for one so small that passing its arguments would cost more than its work."""
    return _internal(function, allocates=False, inline=True)


def _internal(function: Function, allocates: bool, inline: bool = False) -> Function:
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": allocates, **_OPTIONS}
    return cast(Function, numba.extending.register_jitable(forceinline=inline, **options)(function))
