"""Compiling a generated function to a C callback, at most once on each machine.

numba's own cache is keyed by a file's name and line number. Generated functions may have no file,
or a file that is rewritten, so they are keyed here by their bytecode. Equal kernels of different
models then share one entry.
"""

import contextlib
import ctypes
import functools
import pickle
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize, sigutils
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from fpgen.runtime.base import cache

_OPTIONS = {"error_model": "numpy"}

# Also keeps the code behind every address alive for the life of the process.
_compiled: dict[str, tuple[CFunc, "Store"]] = {}


class Store(NullCache):
    """What numba asks for a compiled function before it compiles, and hands it to afterwards."""

    def __init__(self, name: str, folders: list[Path | None]) -> None:
        self.name = name
        self.folders = folders
        self.content: bytes | None = None

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        # Not `context.refresh()`, which imports half of numba and scipy that only compiling needs.
        rtsys.initialize(context)
        for folder in self.folders:
            if content := cache.read_entry(folder, self.name):
                self.content = content
                return CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, result: CompileResult) -> None:
        if not result.library.has_dynamic_globals:
            self.content = serialize.dumps(result._reduce())
            cache.write_entry(self.folders[-1], self.name, self.content)


class Kernel:
    """A generated function and its C signature. It is compiled when first needed."""

    def __init__(self, function: Callable[..., None], signature: Any) -> None:
        self.function = function
        self.signature = signature
        module_file = function.__globals__.get("__file__")
        self._beside_module = Path(module_file).parent / "__pycache__" if module_file else None

    def compile(self) -> Any:
        """The C callback, from memory, from disk, or else from the compiler."""
        return self._compile()[0]

    def __call__(self, *arguments: Any) -> None:
        """Call from Python. A contiguous float64 array stands for a pointer."""
        self._callable(*(a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments))

    @functools.cached_property
    def _callable(self) -> Callable[..., None]:
        scalars = {numba.float64: ctypes.c_double, numba.intp: ctypes.c_ssize_t}
        kinds: list[Any] = [scalars.get(kind, ctypes.c_void_p) for kind in self.signature.args]
        return ctypes.CFUNCTYPE(None, *kinds)(self.compile().address)

    def keep_beside_module(self) -> None:
        """Store the machine code next to the module, where it serves users with an empty cache."""
        store = self._compile()[1]
        if self._beside_module is not None and store.content is not None:
            with contextlib.suppress(OSError):
                self._beside_module.mkdir(exist_ok=True)
            cache.write_entry(self._beside_module, store.name, store.content)

    @global_compiler_lock
    def _compile(self) -> tuple[CFunc, Store]:
        name = f"{self.function.__name__}_{self._key()}"
        if name not in _compiled:
            # The machine symbol comes from the function's name and module. Two kernels that
            # shared one would be mistaken for each other when loaded into the same process.
            renamed = types.FunctionType(self.function.__code__, self.function.__globals__, name)
            renamed.__qualname__, renamed.__module__ = name, __name__
            signature = sigutils.normalize_signature(self.signature)
            callback: Any = CFunc(renamed, signature, {}, _OPTIONS)
            store = Store(f"{name}.kernel", [self._beside_module, cache.section("kernels")])
            callback._cache = store
            callback.compile()
            _compiled[name] = callback, store
        return _compiled[name]

    def _key(self) -> str:
        code = self.function.__code__
        return cache.key_of(
            code.co_code,
            code.co_consts,
            code.co_names,
            str(self.signature),
            _OPTIONS,
            __name__,
            toolchain(),
        )


def toolchain() -> tuple[object, ...]:
    """What machine code depends on, besides its source."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    return sys.version, numba.__version__, llvmlite.__version__, processor
