"""`fpgen cache`: show, empty or fill the folders that hold compiled code."""

import argparse
import contextlib
from pathlib import Path

from fpgen.errors import InputError
from fpgen.runtime.base import cache


def run(options: argparse.Namespace) -> None:
    if options.clear:
        before = _contents()
        for files in before.values():
            for file in files:
                with contextlib.suppress(OSError):  # what is left is reported
                    file.unlink()
        for label, left in _contents().items():
            removed = {file: size for file, size in before[label].items() if file not in left}
            remark = f"; could not remove {_size(left)}" if left else ""
            print(f"{label}: removed {_size(removed)}{remark}")
    if options.warm:
        _warm()
    if options.warm or not options.clear:
        for label, files in _contents().items():
            print(f"{label}: {_size(files)}")


def _warm() -> None:
    if cache.first_writable(cache.runtime_folders()) is None:
        raise InputError(
            f"Neither {cache.runtime_folder()} nor the cache folder can be used, so compiled code "
            "could not be kept. Set FPGEN_CACHE_DIR to a folder that only you can write."
        )
    from fpgen.codegen.warming import warm_runtime

    warm_runtime()


def _contents() -> dict[str, dict[Path, int]]:
    root, runtime = cache.root(), cache.runtime_folder()
    sections = [root / name for name in cache.SECTIONS if root]
    return {
        str(root or "no cache folder"): cache.entries(sections),
        f"{runtime} (the runtime)": cache.entries([runtime, cache.RELEASED_RUNTIME_FOLDER]),
    }


def _size(files: dict[Path, int]) -> str:
    return f"{len(files):,} files, {sum(files.values()) / 1e6:.1f} MB"
