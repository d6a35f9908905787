"""Noisy views of a hidden 1-D path."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import betaln, xlogy

from fpgen.errors import InputError
from fpgen.inference.columns import as_column, refuse_rows
from fpgen.runtime.base.arrays import Array


class Binomial:
    """`counts[i]` copies of an allele in a sample of `sizes[i]`, drawn at the hidden frequency.

    `sizes` may be one number. A row with a NaN, or with a size of 0, is a gap.
    """

    def __init__(self, counts: ArrayLike, sizes: ArrayLike) -> None:
        self._counts, self._sizes = _paired("counts", counts, "sizes", sizes)
        for name, values in (("counts", self._counts), ("sizes", self._sizes)):
            refuse_rows(
                name,
                values,
                (values < 0) | np.isinf(values) | (np.floor(values) < values),
                "is not a whole number, 0 or more. Pass numbers of copies, not frequencies.",
            )
        refuse_rows(
            "counts",
            self._counts,
            self._counts > self._sizes,
            "is more than the size of its sample. Pass the counts first, and sizes in chromosomes.",
        )

    def __len__(self) -> int:
        return self._counts.size

    def __repr__(self) -> str:
        return f"<Binomial counts at {len(self)} times>"

    def _informative(self) -> NDArray[np.bool_]:
        return ~np.isnan(self._counts) & (self._sizes > 0)

    def _rows(self, domain: tuple[float, float]) -> list[Any]:
        lo, hi = domain
        if lo < 0 or hi > 1:
            raise InputError(
                f"Binomial counts need a hidden frequency, but the model's domain is [{lo:g}, "
                f"{hi:g}]. Declare the model with domain=(0, 1)."
            )
        pairs = np.column_stack([self._counts, self._sizes])[self._informative()]
        return [_Count(count, size, lo, hi) for count, size in pairs.tolist()]


class Gaussian:
    """`values[i]` is the hidden state plus independent normal noise of standard deviation `sd`.

    `sd` is one number, or one for each value. A value of NaN is a gap.
    """

    def __init__(self, values: ArrayLike, sd: ArrayLike) -> None:
        self._values, self._sd = _paired("values", values, "sd", sd)
        refuse_rows(
            "values", self._values, np.isinf(self._values), "is not finite. Mark a gap with NaN."
        )
        refuse_rows(
            "sd",
            self._sd,
            self._informative() & ~((self._sd > 0) & np.isfinite(self._sd)),
            "is not a finite number above 0. If the states are exact, pass them as a plain array.",
        )

    def __len__(self) -> int:
        return self._values.size

    def __repr__(self) -> str:
        return f"<Gaussian measurements at {len(self)} times>"

    def _informative(self) -> NDArray[np.bool_]:
        return ~np.isnan(self._values)

    def _rows(self, domain: tuple[float, float]) -> list[Any]:
        pairs = np.column_stack([self._values, self._sd])[self._informative()]
        return [_Measurement(value, sd) for value, sd in pairs.tolist()]


@dataclass(frozen=True)
class _Count:
    count: float
    size: float
    lo: float
    hi: float

    def log_likelihood(self, x: Array, below: Array, above: Array) -> Array:
        """From the distances to the ends, which keep their digits where x has rounded to 1."""
        others = self.size - self.count
        ways = -math.log1p(self.size) - betaln(self.count + 1, others + 1)
        return ways + xlogy(self.count, self.lo + below) + xlogy(others, (1 - self.hi) + above)

    def hint(self) -> tuple[float, float]:
        """The mean and spread of the likelihood, read as a beta law. They avoid the walls."""
        centre = (self.count + 1) / (self.size + 2)
        return centre, math.sqrt(centre * (1 - centre) / (self.size + 3))


@dataclass(frozen=True)
class _Measurement:
    value: float
    sd: float

    def log_likelihood(self, x: Array, below: Array, above: Array) -> Array:
        with np.errstate(over="ignore"):
            squares = np.square((x - self.value) / self.sd)
        return -squares / 2 - math.log(self.sd * math.sqrt(2 * math.pi))

    def hint(self) -> tuple[float, float]:
        return self.value, self.sd


def _paired(name: str, values: Any, other_name: str, other: Any) -> tuple[Array, Array]:
    first, second = np.atleast_1d(as_column(name, values)), as_column(other_name, other)
    if first.ndim != 1 or not first.size:
        raise InputError(f"{name} has the shape {first.shape}. Pass one value for each time.")
    if second.shape not in ((), first.shape):
        raise InputError(
            f"{other_name} has the shape {second.shape}, but there are {first.size} {name}. "
            "Pass one number, or one for each."
        )
    return first, np.broadcast_to(second, first.shape)
