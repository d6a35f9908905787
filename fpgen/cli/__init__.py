"""The `fpgen` command."""

from fpgen.cli.command import main

__all__ = ["main"]
