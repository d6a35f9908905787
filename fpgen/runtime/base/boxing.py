"""Handing a compiled function's result to Python without running any Python code.

A signal's handler runs at the first bytecode after the signal, so usually just as a long compiled
call returns. numba's wrapper runs bytecode there, to unpickle the class of each array and to call
each named tuple's `__new__`, and crashes if the handler raises inside it. This wrapper is given the
classes as constants and calls only C, so the handler runs once the result is complete.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.callwrapper import PyCallWrapper
from numba.core.pythonapi import PythonAPI
from numba.np.numpy_support import as_dtype


def add_python_wrapper(result: Any) -> None:
    """Add to a lowered function the wrapper that Python calls. It releases the interpreter lock."""
    context, function = result.target_context, result.fndesc
    module = context.create_module("wrapper")
    prototype = context.call_conv.get_function_type(function.restype, function.argtypes)
    callee = ir.Function(module, prototype, function.llvm_func_name)
    with context.push_code_library(result.library):
        _Wrapper(context, module, callee, function, result.environment, None, True).build()
    result.library.add_ir_module(module)


class _Wrapper(PyCallWrapper):
    def build_wrapper(self, api: Any, builder: Any, *arguments: Any) -> None:
        super().build_wrapper(_WithoutBytecode(self.context, builder), builder, *arguments)


class _WithoutBytecode(PythonAPI):
    def from_native_value(self, kind: Any, value: Any, env_manager: Any = None) -> Any:
        def constant(item: object) -> Any:
            return env_manager.read_const(env_manager.add_const(item))

        if isinstance(kind, types.Array):
            return self._array(kind, value, constant(np.ndarray), constant(as_dtype(kind.dtype)))
        if isinstance(kind, types.BaseNamedTuple):
            fields = self.from_native_value(types.Tuple(kind.types), value, env_manager)
            make = constant(functools.partial(tuple.__new__, kind.instance_class))
            made = self.call_function_objargs(make, [fields])
            self.decref(fields)
            return made
        return super().from_native_value(kind, value, env_manager)

    def _array(self, kind: Any, value: Any, array_class: Any, dtype: Any) -> Any:
        integer, builder = ir.IntType(32), self.builder
        data = builder.bitcast(cgutils.alloca_once_value(builder, value), self.voidptr)
        arguments = [data, array_class, integer(kind.ndim), integer(int(kind.mutable)), dtype]
        prototype = ir.FunctionType(self.pyobj, [argument.type for argument in arguments])
        adapt = self._get_function(prototype, "NRT_adapt_ndarray_to_python_acqref")
        array = builder.call(adapt, arguments)
        self.context.nrt.decref(builder, kind, value)
        return array
