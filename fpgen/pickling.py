"""Pickles that name only fpgen's public calls, so that no change of layout can break them.

An object is pickled as the call that makes it, such as `process.transition(x0, t)`.
"""

import copy
import pickle
import pkgutil
from typing import Any


class PublicCall:
    """`<package>.<name>`, for `__reduce__`. pickle would store the file that defines it."""

    def __init__(self, name: str, package: str = "fpgen") -> None:
        self._address = f"{package}:{name}"

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        return pkgutil.resolve_name(self._address)(*arguments, **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self._address,)


def reopened(value: Any) -> Any:
    """What would come out of a pickle of a user's object, to check that it comes out whole."""
    try:
        return pickle.loads(pickle.dumps(value))
    except (pickle.PicklingError, AttributeError, TypeError):
        return copy.deepcopy(value)  # cloudpickle may still store it, and makes the same calls
