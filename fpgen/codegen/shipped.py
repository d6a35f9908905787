"""Rewrites generated/ from `fpgen.models`. `make generated` runs this."""

from pathlib import Path

import fpgen.generated
from fpgen import models
from fpgen.codegen.driver import generate

if __name__ == "__main__":
    for name in models.__all__:
        path = Path(fpgen.generated.__file__).with_name(f"{name}.py")
        print(generate(getattr(models, name), path))
