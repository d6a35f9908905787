"""Linking lowered functions into an object file, and loading one into the process."""

import hashlib
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from numba.core import codegen, config
from numba.core.environment import Environment, lookup_environment
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

# numba's default, 3, takes a quarter longer and makes these loops no faster.
_OPTIMISATION_LEVEL = 2
# The names that numba gives to a function's Python objects, and to an address of this process.
_ENVIRONMENT, _ADDRESS = "_ZN08NumbaEnv", "numba.dynamic.globals"

# Machine code holds bare pointers to these, and is never unloaded.
_environments: list[Environment] = []
_addresses: dict[str, int] = {}


class ObjectFile(NamedTuple):
    """The machine code of one entry point."""

    code: bytes
    entry: str
    constants: dict[str, list[Any]]
    """The Python objects that it uses, by the symbol that must point to them."""
    portable: bool
    """Whether another process can load it."""


class Lowered(codegen.JITCodeLibrary):
    """Where numba puts a function's IR. It is only tidied, and kept with a list of callees."""

    @property
    def module(self) -> Any:
        return self._final_module

    def add_llvm_module(self, module: Any) -> None:
        # These leave far fewer instructions to be copied into each entry point. They remove
        # the reference counts that cancel, too, since one in a loop would stop its vectorisation.
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(module, self.codegen._pass_builder())
        self._final_module.link_in(module)

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """A copy, with all that it calls. numba asks for it too, for a caller under `njit`."""
        module = self.module.clone()
        for callee in _called_by(self):
            lowered = isinstance(callee, Lowered)
            module.link_in(callee.module if lowered else callee._get_module_for_linking(), True)
        for function in module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                # Dropped if unused. As `internal`, each would be inlined into its only caller,
                # and LLVM takes much longer over one huge function.
                function.linkage = "linkonce_odr"
        return module


def link(library: Lowered, entry: str) -> ObjectFile:
    """Optimise and emit the function named `entry`, with all that it calls."""
    module = library._get_module_for_linking()
    portable = not any(item.name.startswith(_ADDRESS) for item in module.global_variables)
    # Symbols are shared by the whole process, so these few are named after the code itself.
    symbol = f"fpgen_{library.name}_{hashlib.sha256(module.as_bitcode()).hexdigest()[:32]}"
    for item in _definitions(module):
        if item.name == entry:
            item.name, item.linkage = symbol, "external"
        elif item.name.startswith(_ENVIRONMENT):
            item.linkage = "linkonce_any"
    level = config.OPT if config.OPT.is_opt_max else min(config.OPT, _OPTIMISATION_LEVEL)
    passes, builder = library.codegen._module_pass_manager(opt=level)
    passes.run(module, builder)
    constants: dict[str, list[Any]] = {}
    for item in _definitions(module):
        if item.name.startswith(_ENVIRONMENT):
            environment = lookup_environment(item.name)
            item.name, item.linkage = f"{symbol}_{len(constants)}", "external"
            constants[item.name] = list(environment.consts if environment else ())
        elif item.name != symbol:
            item.linkage = "internal"
    return ObjectFile(library.codegen._tm.emit_object(module), symbol, constants, portable)


def load(file: ObjectFile) -> int:
    """The address of the entry point. The caller holds numba's lock."""
    if file.entry not in _addresses:
        context = cpu_target.target_context
        # Not `context.refresh()`, which imports half of numba and scipy that only compiling needs.
        rtsys.initialize(context)
        engine = context.codegen()._engine._ee
        engine.add_object_file(llvm.ObjectFileRef.from_data(file.code))
        engine.finalize_object()
        for symbol, constants in file.constants.items():
            _environments.append(environment := Environment({}))
            environment.consts.extend(constants)
            context.codegen().set_env(symbol, environment)
        _addresses[file.entry] = engine.get_function_address(file.entry)
    return _addresses[file.entry]


def _called_by(library: Lowered) -> list[Any]:
    """Each library once, after one that calls it. numba's own already hold what they call."""
    found = [library]
    for caller in found:
        if isinstance(caller, Lowered):
            found += [new for new in dict.fromkeys(caller._linking_libraries) if new not in found]
    return found[1:]


def _definitions(module: Any) -> list[Any]:
    items = [*module.functions, *module.global_variables]
    return [item for item in items if not item.is_declaration and not item.name.startswith("llvm.")]
