"""Hashes of fpgen's own code, which key everything that is cached from it."""

import functools
import hashlib
import sys
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from typing import Any


@functools.cache
def import_digest(module: str) -> str:
    """Of a module that has been imported, and of every module of fpgen that it imports in turn."""
    found, waiting = set[str](), {module}
    while waiting:
        found.add(name := waiting.pop())
        waiting |= _imported_by(name) - found
    return hashlib.sha256(b"".join(map(_file_digest, sorted(found)))).hexdigest()


def package_digest(*packages: str) -> str:
    """Of all the Python and all the templates in these packages, at any depth."""
    digest = hashlib.sha256()
    for package in packages:
        for file in _files_below(resources.files(package)):
            digest.update(hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()


@functools.cache
def _imported_by(module: str) -> set[str]:
    """The bytecode lists each name that an import mentions, however the import was written."""
    names = _loader(module).get_code(module).co_names
    parents = [name for name in names if name.partition(".")[0] == "fpgen"]
    candidates = [*parents, *(f"{parent}.{name}" for parent in parents for name in names)]
    return {name for name in candidates if name in sys.modules}


@functools.cache
def _file_digest(module: str) -> bytes:
    # Through the loader, since the file may lie in a zip archive.
    return hashlib.sha256(_loader(module).get_data(sys.modules[module].__file__)).digest()


def _loader(module: str) -> Any:
    return sys.modules[module].__loader__


def _files_below(folder: Traversable) -> Iterator[Traversable]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir():
            yield from _files_below(entry) if entry.name != "__pycache__" else ()
        elif entry.name.endswith((".py", ".pyc", ".j2")):
            yield entry
