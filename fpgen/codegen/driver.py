"""From a declaration to a solver: derive, render, then compile or fetch from the cache."""

import contextlib
import functools
import importlib.util
import os
import reprlib
from pathlib import Path

import sympy as sp

from fpgen.api.loading import as_path, is_generated
from fpgen.api.solver import Solver
from fpgen.codegen.warming import warm_first_draw
from fpgen.errors import InputError, ModelError
from fpgen.runtime.base import cache
from fpgen.runtime.base.files import replacing
from fpgen.runtime.base.machine_code import Kernel
from fpgen.runtime.base.sources import package_digest
from fpgen.runtime.model.kernels import run_module
from fpgen.symbolic.model import Diffusion

# Those that the default solvers call. The kernels of the paper's scheme are compiled if it is run.
_SOLVER_KERNELS = (
    *("flux_form", "tridiagonal", "wall_motion"),
    *("fokker_planck", "factor_lines", "solve_lines"),
)


def build(target: Diffusion, proposal: Diffusion | None = None) -> Solver:
    """Generate and compile the solver of a model, or fetch it from the cache.

    Args:
        target: The diffusion whose transition laws are wanted.
        proposal: The process that `method="ratio"` and the paper's procedures compare the target
            with. The default is that of `derive`. The law itself does not depend on it.

    Examples:
        >>> fpgen.build(fpgen.Diffusion("x", "-rate*x", "sigma", name="decay"))
        <Solver for decay(rate, sigma)>
    """
    module = run_module(_cached_source(target, proposal))
    if module.get("OBSTACLE") is None:
        for name in filter(module.__contains__, _SOLVER_KERNELS):
            module[name].compile()
    return module["solver"]


def generate(
    target: Diffusion, path: str | os.PathLike[str], proposal: Diffusion | None = None
) -> Path:
    """Write a model's solver as one module, and compile all that its first draw needs.

    The module exposes `solver`. Import it, or open it with `fpgen.load`; neither needs sympy.

    Args:
        target: As in `build`.
        path: A file name that ends in .py. A file that fpgen did not generate is never replaced.
        proposal: As in `build`.

    Returns:
        The module's absolute path.

    Examples:
        >>> fpgen.generate(fpgen.models.cir, "rates.py").name
        'rates.py'
    """
    file = as_path(path)
    try:
        if file.is_dir() or file.suffix != ".py":
            raise InputError(f"{path} is not the name of a module. Pass a file that ends in .py.")
        if file.exists() and file.stat().st_size > 0 and not is_generated(file):
            raise InputError(
                f"{path} exists, and fpgen did not generate it. Choose another path, or remove it."
            )
        source = _cached_source(target, proposal)
        module = run_module(source, file)
        kernels = [item for item in module.values() if isinstance(item, Kernel)]
        file.parent.mkdir(parents=True, exist_ok=True)
        for kernel in kernels:
            kernel.keep_beside_module()
        with replacing(file) as stream:
            stream.write(source.encode())
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Choose another path."
        ) from None
    # Python trusts bytecode whose source has the same size and the same whole second.
    with contextlib.suppress(OSError):
        os.unlink(importlib.util.cache_from_source(str(file)))
    importlib.invalidate_caches()
    warm_first_draw(module["solver"]._kernels)
    return file


def _cached_source(target: Diffusion, proposal: Diffusion | None) -> str:
    _check_model("target", target)
    if proposal is not None:
        _check_model("proposal", proposal)
    declared = [
        (model.name, [sp.srepr(part) for part in vars(model._declaration).values()])
        for model in (target, proposal)
        if model is not None
    ]
    folder = cache.section("modules")
    name = f"{cache.key_of(declared, _generator_digest(), sp.__version__)}.py"
    if content := cache.read_entry(folder, name):
        return content.decode()

    from fpgen.codegen.render import render  # jinja2 and the derivation are needed only on a miss

    source = render(target, proposal)
    cache.write_entry(folder, name, source.encode())
    return source


def _check_model(role: str, model: object) -> None:
    if not isinstance(model, Diffusion):
        raise ModelError(
            f"{role}={reprlib.repr(model)} is a {type(model).__name__}, not a declared model. "
            "Pass an fpgen.Diffusion, or one of fpgen.models."
        )


@functools.cache
def _generator_digest() -> str:
    """A hash of all the code that shapes a module's text, so that no upgrade meets an old one."""
    return package_digest("fpgen.symbolic", "fpgen.codegen", "fpgen.templates")
