"""numba's lowering to LLVM's IR, less the instructions that LLVM would only delete.

Each instruction is built and printed in Python and then parsed, which is much of a compile.
"""

import inspect
from typing import Any

from numba import types
from numba.core import cgutils, compiler, ir, lowering, typed_passes, untyped_passes
from numba.core.compiler_machinery import register_pass


class LeanCompiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        has_closures = any(map(inspect.iscode, self.state.func_id.code.co_consts))
        pipeline.passes = [
            (_LeanPass if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
            if has_closures or step is not untyped_passes.InlineClosureLikes
        ]
        pipeline.finalize()
        return [pipeline]


class _LeanLowering(lowering.Lower):
    def init(self) -> None:
        super().init()
        self._borrowed: dict[str, Any] = {}

    def lower_block(self, block: Any) -> None:
        """A variable that holds no array has nothing to release when it dies."""
        block.body = [
            statement
            for statement in block.body
            if not isinstance(statement, ir.Del) or self._is_counted(statement.value)
        ]
        super().lower_block(block)

    def lower_inst(self, statement: Any) -> None:
        """The caller keeps an argument alive, so one that is never rebound needs no count."""
        if isinstance(statement, ir.Assign) and isinstance(statement.value, ir.Arg):
            name, argument = statement.target.name, statement.value
            same_type = self.typeof(name) == self.typeof(f"arg.{argument.name}")
            if same_type and len(self.func_ir._definitions[name]) == 1:
                self._borrowed[name] = self.fnargs[argument.index]
                return
        if not (isinstance(statement, ir.Del) and statement.value in self._borrowed):
            super().lower_inst(statement)

    def loadvar(self, name: str) -> Any:
        return self._borrowed[name] if name in self._borrowed else super().loadvar(name)

    def lower_getitem(self, kind: Any, expression: Any, array: Any, index: Any, call: Any) -> Any:
        if (entry := self._entry(array, index, call)) is None:
            return super().lower_getitem(kind, expression, array, index, call)
        return self.context.cast(self.builder, self.builder.load(entry), types.float64, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, call: Any) -> None:
        if (entry := self._entry(array, index, call)) is None:
            super().lower_setitem(array, index, value, call)
        else:
            self.builder.store(self._cast_var(value, types.float64), entry)

    def _entry(self, array: Any, index: Any, call: Any) -> Any:
        """The address of one entry of an array of floats, or None for any other indexing.

        numba finds it from a copy of the whole array's description on the stack.
        """
        kind, index_kind = self.typeof(array.name), call.args[1]
        is_tuple = isinstance(index_kind, types.BaseTuple)
        axes = list(index_kind) if is_tuple else [index_kind]
        if (
            self.context.enable_boundscheck
            or not (isinstance(kind, types.Array) and kind.dtype == types.float64 and kind.aligned)
            or len(axes) != kind.ndim
            or not all(isinstance(axis, types.Integer) and axis.bitwidth == 64 for axis in axes)
            or not all(isinstance(value, types.Number) for value in call.args[2:])
        ):
            return None
        builder, model = self.builder, self.context.data_model_manager[kind]
        described, given = self.loadvar(array.name), self._cast_var(index, index_kind)
        shape = cgutils.unpack_tuple(builder, model.get(builder, described, "shape"))
        strides = None
        if kind.layout == "A":
            strides = cgutils.unpack_tuple(builder, model.get(builder, described, "strides"))
        indices = cgutils.unpack_tuple(builder, given, len(axes)) if is_tuple else [given]
        for k, axis in enumerate(axes):
            if axis.signed:
                negative = builder.icmp_signed("<", indices[k], indices[k].type(0))
                indices[k] = builder.select(negative, builder.add(indices[k], shape[k]), indices[k])
        data = model.get(builder, described, "data")
        return cgutils.get_item_pointer2(
            self.context, builder, data, shape, strides, kind.layout, indices
        )

    def _is_counted(self, name: str) -> bool:
        model = self.context.data_model_manager[self.typeof(name)]
        return self.context.enable_nrt and model.contains_nrt_meminfo()


@register_pass(mutates_CFG=True, analysis_only=False)
class _LeanPass(typed_passes.NativeLowering):
    _name = "fpgen_lowering"
    lowering_class = _LeanLowering
