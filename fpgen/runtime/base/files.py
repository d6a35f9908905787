"""Writing a file so that a reader sees all of it or none of it."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


def partial_in(folder: Path) -> Path:
    """A new name for a file that is not complete yet."""
    return folder / f".{uuid.uuid4().hex}.partial"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A stream whose content takes the place of `path` only if the block ends without an error."""
    partial = partial_in(path.parent)
    try:
        with open(partial, "xb") as stream:
            yield stream
        os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
