"""The folders in which generated and compiled code is kept.

An entry is named by the hash of everything it was made from, carries a checksum, and appears by
an atomic rename. So no lock is needed, and an entry that is stale, cut short or half written is
never served. The cache only saves time: where it cannot be read or written, work is done again.
"""

import contextlib
import hashlib
import os
import re
import stat
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from fpgen.runtime.base.files import partial_in, replacing

SECTIONS = ("modules", "kernels", "outputs")

# Release 0.1 kept its cache here even where platformdirs chooses another folder.
_RELEASED_ROOTS = {"darwin": "~/Library/Caches/fpgen", "win32": "%LOCALAPPDATA%/fpgen/Cache"}
# Not inside the package: pip removes only what it installed, and a leftover folder can be imported.
_BESIDE_PACKAGE = Path(__file__).parents[3] / "__pycache__" / "fpgen"
RELEASED_RUNTIME_FOLDER = Path(__file__).parents[1] / "__pycache__"
"""Where release 0.1 kept the runtime's kernels. They are only ever counted and removed."""
_ENTRY_NAME = re.compile(r"(\w+_|\.)?[0-9a-f]{32}(\.(py|kernel|partial))?")


def root() -> Path | None:
    """`FPGEN_CACHE_DIR`, or the platform's place for caches. None for a user without a home."""
    try:
        if chosen := os.environ.get("FPGEN_CACHE_DIR"):
            return Path(chosen).expanduser().absolute()
        if sys.platform in _RELEASED_ROOTS:
            released = Path(os.path.expandvars(_RELEASED_ROOTS[sys.platform])).expanduser()
            if os.path.isdir(released):
                return released
        import platformdirs  # here, since it adds a twentieth to the start of a process

        folder = platformdirs.user_cache_path("fpgen", appauthor=False)
    except RuntimeError:
        return None
    return folder if folder.is_absolute() else None  # without a home, the "~" is left in it


def numba_folder() -> Path | None:
    """fpgen's part of `NUMBA_CACHE_DIR`. numba runs code from that folder, so it is trusted."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen, "fpgen").absolute() if chosen else None


def runtime_folder() -> Path:
    """Beside the package, the runtime's kernels serve every user of the installation."""
    return numba_folder() or _BESIDE_PACKAGE


def runtime_folders() -> Iterator[Path | None]:
    """Where the runtime's kernels are looked for. The user's cache is touched only if need be."""
    yield runtime_folder()
    yield section("kernels")


def first_writable(folders: Iterable[Path | None]) -> Path | None:
    """Made if need be. Only writing tells: permissions mean little on Windows or on a share."""
    for folder in filter(None, folders):
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            (trial := partial_in(folder)).write_bytes(b"\n")
            trial.unlink()
            return folder
    return None


def section(name: str) -> Path | None:
    """One of `SECTIONS`, made if need be. None unless it is this user's alone to write in."""
    base = root()
    if base is None:
        return None
    try:
        base.mkdir(mode=0o700, parents=True, exist_ok=True)
        (base / name).mkdir(mode=0o700, exist_ok=True)
        status = (base / name).stat()
    except OSError:
        return None
    # Entries are code that will be run, so whoever can write one can act as this user.
    if sys.platform != "win32" and (
        status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    ):
        return None
    return base / name


def entries(folders: Iterable[Path]) -> dict[Path, int]:
    """The size of each entry, and of what killed processes left half written.

    A folder may hold other things too, and those are never listed.
    """
    sizes = {}
    for folder in folders:
        for file in folder.glob("*"):
            if _ENTRY_NAME.fullmatch(file.name):
                with contextlib.suppress(OSError):
                    sizes[file] = file.stat().st_size
    return sizes


def key_of(*ingredients: object) -> str:
    """A file name's worth of hash of plain data."""
    return hashlib.sha256(ascii(ingredients).encode()).hexdigest()[:32]


def read_entry(folder: Path | None, name: str) -> bytes | None:
    """The entry's content, or None if it is missing or damaged."""
    if folder is None:
        return None
    try:
        stamp, _, content = (folder / name).read_bytes().partition(b"\n")
    except OSError:
        return None
    return content if stamp == _stamp(content) else None


def write_entry(folder: Path | None, name: str, content: bytes) -> None:
    """Keep an entry if the folder allows it."""
    if folder is not None:
        with contextlib.suppress(OSError), replacing(folder / name) as stream:
            stream.write(_stamp(content) + b"\n" + content)


def _stamp(content: bytes) -> bytes:
    # A comment, so that a cached module is still Python.
    return b"# sha256 " + hashlib.sha256(content).hexdigest().encode()
