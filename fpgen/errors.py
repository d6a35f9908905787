"""The errors that fpgen raises on purpose."""

from typing import Any


class FpgenError(Exception):
    """The base of every error that fpgen raises on purpose."""

    _suspects: Any = None
    """The indices of the steps that may have caused it, for `runtime.base.blame`."""


class ModelError(FpgenError, ValueError):
    """The declaration cannot work."""


class InputError(FpgenError, ValueError):
    """The arguments of a call cannot work."""


class AccuracyError(FpgenError):
    """The tolerance was not met. `error` is the error that was reached, or infinity."""

    def __init__(self, message: str, error: float = float("inf")) -> None:
        super().__init__(message)
        self.error = error


class Mismatch(FpgenError, AssertionError):
    """A hand formula differs from the derived one."""
