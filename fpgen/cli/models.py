"""What a MODEL argument on the command line refers to."""

import codecs
import contextlib
import importlib
import pkgutil
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import fpgen
import fpgen.generated
from fpgen.errors import FpgenError, InputError, ModelError

if TYPE_CHECKING:
    from fpgen.api.solver import Solver
    from fpgen.symbolic.model import Diffusion


class InlineModel(NamedTuple):
    """The texts of --drift, --diffusion, --domain and --boundary."""

    drift: str | None
    diffusion: str
    domain: str | None
    boundary: str | None

    def declared(self) -> "Diffusion":
        return fpgen.Diffusion(
            "x",
            "0" if self.drift is None else self.drift,
            self.diffusion,
            domain=_pair("--domain", self.domain, "0,inf"),
            boundary=self.boundary
            if self.boundary in ("absorbing", "reflecting")
            else _pair("--boundary", self.boundary, "reflecting,none"),
        )


def ready_names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(fpgen.generated.__path__))


def find_solver(reference: str | InlineModel, proposal: str | None) -> "Solver":
    """The solver of a model. A ready or generated one is opened without sympy."""
    from fpgen.api.loading import is_generated

    if proposal is not None or isinstance(reference, InlineModel):
        return fpgen.build(
            find_model(reference), None if proposal is None else find_model(proposal)
        )
    if reference in ready_names():
        return importlib.import_module(f"fpgen.generated.{reference}").solver
    file, _ = _split(reference)
    return fpgen.load(file) if is_generated(file) else fpgen.build(find_model(reference))


def find_model(reference: str | InlineModel) -> "Diffusion":
    """The declaration behind a ready model's name, `file.py:variable`, or a file with just one."""
    from fpgen.api.loading import is_generated

    if isinstance(reference, InlineModel):
        return reference.declared()
    if reference in ready_names():
        return getattr(fpgen.models, reference)
    file, variable = _split(reference)
    if not file.is_file():
        raise InputError(
            f"{reference} is neither a file nor a ready model. Pass file.py:variable, or one of "
            f"{', '.join(ready_names())}."
        )
    if is_generated(file):
        raise InputError(
            f"{file} is a generated solver, which holds no declaration. "
            "Pass the model that it was generated from."
        )
    models = {k: v for k, v in _run(file).items() if isinstance(v, fpgen.Diffusion)}
    if not models:
        raise InputError(f"{file} declares no model. Add one: model = fpgen.Diffusion(...)")
    if variable is None and len(models) == 1:
        (variable,) = models
    if variable not in models:
        problem = f"no model called {variable}" if variable else "several models"
        choices = ", ".join(f"{file}:{name}" for name in models)
        raise InputError(f"{file} declares {problem}. Pass one of {choices}.")
    return models[variable]


def _pair(option: str, text: str | None, example: str) -> Any:
    """For the lower and the upper end. An open end of the domain is None too."""
    if text is None:
        return None
    words = [word.strip() for word in text.split(",")]
    if len(words) != 2:
        raise InputError(f"{option} {text} is not a pair. Give both ends, as in {example}.")
    blanks = ("", "none", "-inf"), ("", "none", "inf", "+inf")
    return tuple(None if word.lower() in blanks[side] else word for side, word in enumerate(words))


def _split(reference: str) -> tuple[Path, str | None]:
    file, colon, variable = reference.rpartition(":")
    if colon and variable.isidentifier():
        return Path(file).expanduser(), variable
    return Path(reference).expanduser(), None


def _run(file: Path) -> dict[str, Any]:
    """Run a model file as Python would run a script, except that its `__main__` block is not."""
    content = file.read_bytes()
    namespace: dict[str, Any] = {"__name__": "fpgen_model_file", "__file__": str(file)}
    sys.path.insert(0, folder := str(file.absolute().parent))
    try:
        # Python reads UTF-8's byte-order mark itself, but not the UTF-16 that PowerShell writes.
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        code = compile(content.decode("utf-16") if wide else content, str(file), "exec")
        with contextlib.redirect_stdout(sys.stderr):  # standard output may be carrying the samples
            exec(code, namespace)
    except (Exception, SystemExit) as error:
        raise ModelError(_describe(error, file)) from None
    finally:
        sys.path.remove(folder)
    return namespace


def _describe(error: BaseException, file: Path) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(file)]
    if isinstance(error, SyntaxError) and not lines:
        lines, cause = [error.lineno], f"SyntaxError: {error.msg}"
        if "decode" in error.msg or "null bytes" in error.msg:
            cause += ". Save the file as UTF-8."
    else:
        cause = str(error) if isinstance(error, FpgenError) else f"{type(error).__name__}: {error}"
    return f"{file}, line {lines[-1]}: {cause}" if lines and lines[-1] else f"{file}: {cause}"
