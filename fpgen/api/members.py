"""The error for a member that only a related class has, as one of another dimension."""

from collections.abc import Mapping
from typing import Any, ClassVar

from fpgen.errors import InputError


class MissingMember(InputError, AttributeError):
    """`hasattr` is false for such a member, and `except InputError` catches its use."""


class Remedies:
    _remedies: ClassVar[Mapping[str, str]] = {}
    """For each member that only a sibling has, the message that says what to use in its place."""

    def __getattr__(self, name: str) -> Any:
        if name in self._remedies:
            raise MissingMember(f"{name} {self._remedies[name]}")
        return object.__getattribute__(self, name)
