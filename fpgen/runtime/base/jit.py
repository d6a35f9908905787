"""The one way in which the runtime's own loops are compiled and cached."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import _dynfunc
from numba.core.compiler_lock import global_compiler_lock
from numba.core.environment import Environment
from numba.core.registry import CPUDispatcher

from fpgen.runtime.base import cache, compiler, linker, machine_code
from fpgen.runtime.base.sources import import_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath flag, not even fused multiply-add: what gets fused depends on what was inlined, and
# a seed's draws must not.
_OPTIONS: compiler.Options = {"error_model": "numpy", "no_rewrites": True}

_announced = False


def compiled(function: Function) -> Function:
    """For a function that Python calls. It is compiled on first use, and kept on disk."""
    return cast(Function, _Entry(function))


def internal(function: Function) -> Function:
    """For a function that only compiled code calls: it is cached as a part of its callers."""
    return _helper(function, allocates=True)


def bare(function: Function) -> Function:
    """`internal`, for one that makes no array and returns none, so needs no reference counting."""
    return _helper(function, allocates=False)


def inlined(function: Function) -> Function:
    """`bare`, for one so small that passing its arguments would cost more than its work."""
    return _helper(function, allocates=False, inline=True)


def _helper(function: Function, allocates: bool, inline: bool = False) -> Function:
    compiler.register_helper(function, {**_OPTIONS, "_nrt": allocates}, inline)
    return function


class _Entry(CPUDispatcher):
    """numba chooses the code for the types of the arguments, and asks `compile` if there is none.

    numba's own cache checks only the file that holds a function, and would serve stale code after
    a change to a helper in another. This one is keyed by every file that it imports.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, targetoptions={"nopython": True})
        # Read now, since an upgrade may replace the files under a process that is running.
        self._sources = import_digest(function.__module__)
        self._loaded: dict[tuple, Callable[..., Any]] = {}

    @global_compiler_lock
    def compile(self, arguments: tuple) -> Callable[..., Any]:
        if arguments not in self._loaded:
            address = linker.load(self._object_file(arguments))
            module = sys.modules[self.py_func.__module__]
            call = _dynfunc.make_function(module, self.__name__, "", address, Environment({}), ())
            self._loaded[arguments] = call
            self._insert([kind._code for kind in arguments], call, False)
        return self._loaded[arguments]

    def _object_file(self, arguments: tuple) -> linker.ObjectFile:
        name = machine_code.entry_name(self.py_func, self._sources, arguments)
        if not (file := machine_code.fetch(name, cache.runtime_folders())):
            _announce(can_keep=cache.first_writable(cache.runtime_folders()) is not None)
            file = compiler.python_entry(self.py_func, arguments, _OPTIONS)
            machine_code.keep(name, cache.runtime_folders(), file)
        return file


def _announce(can_keep: bool) -> None:
    """Otherwise the wait looks like a hang."""
    global _announced
    if _announced or sys.stderr is None:
        return
    _announced = True
    how_often = (
        "This happens once; `fpgen cache --warm` does all of it ahead of time."
        if can_keep
        else "To make this happen once, set FPGEN_CACHE_DIR to a folder that you can write."
    )
    with contextlib.suppress(OSError, ValueError):  # a closed stream must not stop the solve
        print(f"fpgen: compiling the solver for this machine. {how_often}", file=sys.stderr)
