"""From a Python function, and all that it calls, to one object file.

numba by itself optimises and emits each function, and does both again in every caller, so a helper
five calls deep is compiled six times. Here numba only lowers each function to LLVM's IR, once for
each signature. The entry point is then linked with its helpers, and optimised and emitted once.

This file, `lowering.py`, `boxing.py` and `linker.py` use numba's internals. They change nothing
that the host program's own compiled functions can see.
"""

import contextlib
import functools
import gc
import inspect
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from numba import types
from numba.core import compiler, config
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing import templates

from fpgen.runtime.base.boxing import add_python_wrapper
from fpgen.runtime.base.linker import Lowered, ObjectFile, link
from fpgen.runtime.base.lowering import LeanCompiler

Options = Mapping[str, bool | str]

_OPERATORS = [getattr(operator, name) for name in operator.__all__]


def python_entry(function: Callable[..., Any], arguments: tuple, options: Options) -> ObjectFile:
    """Compile a function that Python calls, for these types of argument."""
    with _compiling():
        result = _lower(function, arguments, None, options)
        add_python_wrapper(result)
        return link(result.library, result.fndesc.llvm_cpython_wrapper_name)


def c_entry(function: Callable[..., Any], signature: Any, options: Options) -> ObjectFile:
    """Compile a function that is called by its address."""
    with _compiling():
        options = {**options, "no_cfunc_wrapper": False}
        result = _lower(function, signature.args, signature.return_type, options)
        return link(result.library, result.fndesc.llvm_cfunc_wrapper_name)


def register_helper(function: Callable[..., Any], options: Options, inline: bool) -> None:
    """Let compiled code call this function. Python can still call it too."""

    @functools.cache
    def signature_for(arguments: tuple) -> Any:
        result = _lower(function, arguments, None, options)
        if inline:
            # Not by numba's flag, for which it would compile `max` and the like once more.
            result.library.module.get_function(result.fndesc.mangled_name).add_function_attribute(
                "alwaysinline"
            )
        cpu_target.target_context.insert_user_function(
            (function, arguments), result.fndesc, [result.library]
        )
        return result.signature.replace(pysig=inspect.signature(function))

    class Template(templates.AbstractTemplate):
        key = function

        def generic(self, positional: tuple, named: dict[str, Any]) -> Any:
            return signature_for(_in_order(function, positional, named))

        def get_impl_key(self, signature: Any) -> Any:
            return function, signature.args

    templates.infer_global(function, types.Function(Template))


def _in_order(function: Callable[..., Any], positional: tuple, named: dict[str, Any]) -> tuple:
    """The type of each parameter in a call."""
    return templates.fold_arguments(
        inspect.signature(function),
        positional,
        named,
        normal_handler=lambda index, parameter, given: given,
        default_handler=lambda index, parameter, default: types.Omitted(default),
        stararg_handler=lambda index, parameter, given: types.StarArgTuple(given),
    )


def _lower(function: Callable[..., Any], arguments: tuple, returns: Any, options: Options) -> Any:
    flags, context = compiler.Flags(), cpu_target.target_context
    unwrapped = {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    cpu_target.options.parse_as_flags(flags, {**unwrapped, **options})
    flags.no_compile = True
    library = Lowered(context.codegen(), function.__name__)
    return compiler.compile_extra(
        cpu_target.typing_context,
        context,
        function,
        arguments,
        returns,
        flags,
        {},
        library,
        LeanCompiler,
    )


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """While numba's lock is held nothing else compiles, so these settings reach only fpgen."""
    with global_compiler_lock, contextlib.ExitStack() as restore:
        # The compiler makes millions of objects, and searching them for cycles took a tenth of it.
        if gc.isenabled():
            restore.callback(gc.enable)
            gc.disable()
        # NUMBA_DISABLE_JIT is for a user's own functions. fpgen's have no meaning in Python.
        config.reload_config()
        restore.callback(setattr, config, "DISABLE_JIT", config.DISABLE_JIT)
        config.DISABLE_JIT = 0
        context = cpu_target.target_context
        context.typing_context.refresh()
        context.refresh()
        for kind in {*map(context.typing_context._lookup_global, _OPERATORS)} - {None}:
            restore.callback(vars(kind).pop, "get_call_type")
            kind.get_call_type = _remembering(kind.get_call_type)
        yield


def _remembering(resolve: Callable[..., Any]) -> Callable[..., Any]:
    """numba searches all of numpy's loops for the type of each `a + b`, several times over."""
    known: dict[tuple, Any] = {}

    def remembered(context: Any, operands: tuple, named: dict[str, Any]) -> Any:
        if not all(isinstance(kind, types.Number) for kind in operands):
            return resolve(context, operands, named)
        if (key := tuple(operands)) not in known:
            known[key] = resolve(context, operands, named)
        return known[key]

    return remembered
