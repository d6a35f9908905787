"""Other people's data, read from beside the checkout. A test skips when they are absent."""

import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("FPGEN_DATA") or Path(__file__).parents[3] / "shared" / "data")


def read(name, **options):
    if not (FOLDER / name).exists():
        pytest.skip(f"{name} is not in FPGEN_DATA")
    return pytest.importorskip("pandas").read_csv(FOLDER / name, **options)
