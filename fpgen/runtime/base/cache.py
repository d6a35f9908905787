"""The user's cache folder.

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
from pathlib import Path

from fpgen.runtime.base.files import replacing

SECTIONS = ("modules", "kernels", "outputs")

_ENTRY_NAME = re.compile(r"(\w+_|\.)?[0-9a-f]{32}(\.(py|kernel|partial))?")


def root() -> Path | None:
    """`FPGEN_CACHE_DIR`, or the platform's place for caches. None for a user without a home."""
    try:
        if chosen := os.environ.get("FPGEN_CACHE_DIR"):
            return Path(chosen).expanduser().absolute()
        if sys.platform == "win32":
            return Path(os.environ.get("LOCALAPPDATA") or Path.home()) / "fpgen" / "Cache"
        if sys.platform == "darwin":
            return Path.home() / "Library" / "Caches" / "fpgen"
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fpgen"
    except RuntimeError:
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


def entries() -> dict[Path, int]:
    """The size of each entry, and of what killed processes left half written.

    The root may be a folder that holds other things too, and those are never listed.
    """
    base = root()
    if base is None:
        return {}
    sizes = {}
    for name in SECTIONS:
        for file in (base / name).glob("*"):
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
