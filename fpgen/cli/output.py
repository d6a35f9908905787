"""The files that `fpgen sample` writes."""

import contextlib
import hashlib
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fpgen.errors import InputError
from fpgen.runtime.base import cache
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.base.files import replacing

_NUMBERS_AT_ONCE = 100_000  # bounds the text that is held in memory


def check_destination(path: Path, suffixes: Sequence[str]) -> None:
    """Refuse, before any work is done, a file that could not or must not be written."""
    if path.is_dir() or path.suffix.lower() not in suffixes:
        raise InputError(
            f"{path} does not name a file of a known format. Pass a name that ends in "
            f"{' or '.join(suffixes)}."
        )
    if not path.parent.is_dir():
        raise InputError(f"{path} cannot be written: there is no folder {path.parent}. Create it.")
    # CSV and .npy leave no room for a mark, so the cache remembers what was written where.
    if path.exists() and path.stat().st_size > 0:
        remembered = cache.read_entry(cache.section("outputs"), _entry_name(path))
        with _refusing_unwritable(path):
            digest = _digest(path)
        if remembered != digest:
            raise InputError(
                f"{path} exists, and is not a file that fpgen remembers writing. "
                "Choose another path, or remove it."
            )


def write_files(writers: Mapping[Path, Callable[[BinaryIO], object]]) -> None:
    """No file takes its place until all of them have been written in full."""
    with contextlib.ExitStack() as stack:
        for path, write in writers.items():
            write(stack.enter_context(_writing(path)))


def write_csv(stream: BinaryIO, header: Sequence[str], values: Array) -> None:
    """One row for each draw or path, with the shortest digits that read back exactly."""
    stream.write(f"{','.join(header)}\n".encode())
    rows = values.reshape(len(values), len(header))
    step = max(1, _NUMBERS_AT_ONCE // len(header))
    for start in range(0, len(rows), step):
        lines = (",".join(map(repr, row)) for row in rows[start : start + step].tolist())
        stream.write(("\n".join(lines) + "\n").encode())


def write_table(stream: BinaryIO, suffix: str, header: Sequence[str], values: Array) -> None:
    if suffix.lower() == ".npy":
        np.save(stream, values)
    else:
        write_csv(stream, header, values)


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[BinaryIO]:
    with _refusing_unwritable(path):
        with replacing(path) as stream:
            yield stream
        cache.write_entry(cache.section("outputs"), _entry_name(path), _digest(path))


@contextlib.contextmanager
def _refusing_unwritable(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        # Windows denies access to a file that a program such as a spreadsheet has open.
        may_be_open = isinstance(error, PermissionError) and sys.platform == "win32"
        remedy = "Close any program that has it open, or choose" if may_be_open else "Choose"
        raise InputError(
            f"{path} cannot be written: {error.strerror}. {remedy} another path."
        ) from None


def _entry_name(path: Path) -> str:
    return cache.key_of(str(path.resolve()))


def _digest(path: Path) -> bytes:
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").digest()
