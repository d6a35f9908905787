"""Compiling a function at most once on each machine.

numba's own cache is keyed by a file's name and line number. Generated functions may have no file,
or a file that is rewritten, so they are keyed here by their bytecode and the globals that it reads.
Equal kernels of different models then share one entry.
"""

import ctypes
import functools
import hashlib
import pickle
import sys
import types
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numba
import numpy as np
from numba.core import config
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from fpgen.runtime.base import cache, compiler, linker
from fpgen.runtime.base.linker import ObjectFile
from fpgen.runtime.base.sources import import_digest

_OPTIONS = {"error_model": "numpy"}
_C_SCALARS: dict[Any, Any] = {numba.float64: ctypes.c_double, numba.intp: ctypes.c_ssize_t}
# numba's settings that change the machine code. Those of the processor are in its `magic_tuple`.
_SETTINGS = (
    "OPT",
    "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
    "USING_SVML",
    "BOUNDSCHECK",
    "DEBUGINFO_DEFAULT",
    "EXTEND_VARIABLE_LIFETIMES",
    "DEBUG_JIT",
    "DEBUG_NRT",
    "FULL_TRACEBACKS",
    "LLVM_REFPRUNE_PASS",
    "LLVM_REFPRUNE_FLAGS",
)
# Read now, since an upgrade may replace the files under a process that is running.
_COMPILER = import_digest(compiler.__name__)


class Callback(NamedTuple):
    """A generated function that has been compiled and loaded."""

    address: int
    ctypes: Callable[..., None]
    file: ObjectFile


_callbacks: dict[str, Callback] = {}


class Kernel:
    """A generated function and its C signature. It is compiled when first needed."""

    def __init__(self, function: Callable[..., None], signature: Any) -> None:
        self.function = function
        self.signature = signature
        module_file = function.__globals__.get("__file__")
        self._beside_module = [Path(module_file).parent / "__pycache__"] if module_file else []

    @global_compiler_lock
    def compile(self) -> Callback:
        """The C callback, from memory, from disk, or else from the compiler."""
        name = self._entry_name
        if name not in _callbacks:
            folders = [cache.section("kernels"), cache.numba_folder()]
            if not (file := fetch(name, [*self._beside_module, *folders])):
                file = compiler.c_entry(self.function, self.signature, _OPTIONS)
                keep(name, folders, file)
            address = linker.load(file)
            kinds = [_C_SCALARS.get(kind, ctypes.c_void_p) for kind in self.signature.args]
            _callbacks[name] = Callback(address, ctypes.CFUNCTYPE(None, *kinds)(address), file)
        return _callbacks[name]

    def __call__(self, *arguments: Any) -> None:
        """Call from Python. A contiguous float64 array stands for a pointer."""
        self._callable(*(a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments))

    @functools.cached_property
    def _callable(self) -> Callable[..., None]:
        return self.compile().ctypes

    def keep_beside_module(self) -> None:
        """Store the machine code next to the module, where it serves users with an empty cache."""
        keep(self._entry_name, self._beside_module, self.compile().file)

    @functools.cached_property
    def _entry_name(self) -> str:
        code, namespace = self.function.__code__, self.function.__globals__
        frozen = {name: _identity(namespace[name]) for name in code.co_names if name in namespace}
        source = code.co_code, code.co_consts, code.co_names, frozen, _OPTIONS
        return entry_name(self.function, source, self.signature)


def _identity(value: object) -> object:
    """Plain data that fixes a global. numba copies its value, a whole table too, into the code."""
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, types.ModuleType):
        return value.__name__
    if home := getattr(value, "__module__", None):  # a function, such as the runtime's `call`
        return home, getattr(value, "__name__", None), import_digest(home)
    return value


def entry_name(function: Callable[..., Any], source: object, signature: Any) -> str:
    """The name of a function's cache entry: a hash of all that its machine code depends on."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    settings = [getattr(config, name) for name in _SETTINGS]
    key = cache.key_of(source, str(signature), _COMPILER, versions, settings, processor)
    return f"{function.__name__}_{key}.kernel"


def fetch(name: str, folders: Iterable[Path | None]) -> ObjectFile | None:
    """From the first folder that has it."""
    for folder in folders:
        if content := cache.read_entry(folder, name):
            return ObjectFile(*pickle.loads(content))
    return None


def keep(name: str, folders: Iterable[Path | None], file: ObjectFile) -> None:
    """In the first folder that can be written."""
    if file.portable:
        cache.write_entry(cache.first_writable(folders), name, pickle.dumps(tuple(file)))
