"""Rewrites generated/ from `fpgen.models`. `make generated` runs this."""

from pathlib import Path

import fpgen.generated
from fpgen import models
from fpgen.codegen.driver import generate
from fpgen.symbolic.model import Diffusion


def ready_models() -> dict[str, Diffusion]:
    """The declarations of `fpgen.models`, by name."""
    found = {name: getattr(models, name) for name in dir(models) if not name.startswith("_")}
    return {name: model for name, model in found.items() if isinstance(model, Diffusion)}


if __name__ == "__main__":
    for name, model in ready_models().items():
        print(generate(model, Path(fpgen.generated.__file__).with_name(f"{name}.py")))
