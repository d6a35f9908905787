"""Noisy views of a hidden 1-D path.

Each holds its values with time on the last axis. Any axes before it are independent series.
"""

from __future__ import annotations  # so that help() shows ArrayLike by its name

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import scipy  # it loads each subpackage on first use, which spares a new process the wait
from numpy.typing import ArrayLike

from fpgen.errors import InputError
from fpgen.inference.columns import as_column, refuse_rows
from fpgen.inference.peaks import located_peaks
from fpgen.pickling import PublicCall, reopened
from fpgen.runtime.base.arrays import Array, Mask
from fpgen.runtime.base.user_functions import SMALLEST_STATE, values_at
from fpgen.runtime.line.hidden.evidence import PLAUSIBLE_DEPTH, Peaks

Domain = tuple[float, float]

_TAIL = math.exp(-PLAUSIBLE_DEPTH)


class Observations(abc.ABC):
    """An observation is a value and a setting, such as a count and the size of its sample.

    The methods take columns of each. `states` holds x and its distances to the two ends of the
    domain, which keep their digits where x has rounded onto an end.
    """

    _is_smooth: ClassVar[bool] = True
    _is_discrete: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def _columns(self) -> tuple[Array, Array]:
        """The values and the settings, in one shape."""

    @property
    def _unknown(self) -> str | None:
        """The name of a parameter by which every setting is multiplied."""
        return None

    def _informative(self) -> Mask:
        values, settings = self._columns
        return ~np.isnan(values) & (settings > 0)

    def _check_domain(self, domain: Domain) -> None:
        return

    @abc.abstractmethod
    def _log_likelihood(
        self, value: Array, setting: Array, states: Array, domain: Domain
    ) -> Array: ...

    @abc.abstractmethod
    def _log_tail(self, value: Array, setting: Array, x: Array, side: int) -> Array:
        """Of the chance of a value below this one (side 0), or above it (side 1)."""

    @abc.abstractmethod
    def _peaks(self, value: Array, setting: Array, domain: Domain) -> Peaks: ...

    def __len__(self) -> int:
        return int(self._columns[0].shape[-1])

    def __repr__(self) -> str:
        series = math.prod(self._columns[0].shape[:-1])
        many = f", in {series} series" if series > 1 else ""
        return f"<{type(self).__name__} observations at {len(self)} times{many}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return PublicCall(type(self).__name__), self._columns


class Binomial(Observations):
    """Copies of an allele in samples that are drawn at the hidden frequency.

    Args:
        counts: The copies, of the shape (..., len(times)). Leading axes are independent series.
        sizes: The chromosomes in each sample, broadcast to that shape. A size of 0, or a NaN in
            either argument, is a gap.

    Examples:
        >>> from fpgen.generated.wright_fisher import solver
        >>> samples = fpgen.Binomial(counts=[2, 9, 14], sizes=[20, 24, 20])
        >>> round(solver(gamma=3.0).loglik([0.2, 0.5, 0.7], samples, x0=0.05, t0=0.0), 3)
        -8.907
    """

    _is_discrete = True

    def __init__(self, counts: ArrayLike, sizes: ArrayLike) -> None:
        self._counts, self._sizes = _paired("counts", counts, "sizes", sizes)
        for name, values in (("counts", self._counts), ("sizes", self._sizes)):
            _refuse_unless_whole(name, values, "Pass numbers of copies, not frequencies.")
        refuse_rows(
            "counts",
            self._counts,
            self._counts > self._sizes,
            "is more than the size of its sample. Pass the counts first, and sizes in chromosomes.",
        )

    @property
    def _columns(self) -> tuple[Array, Array]:
        return self._counts, self._sizes

    def _check_domain(self, domain: Domain) -> None:
        if domain[0] < 0 or domain[1] > 1:
            raise InputError(
                f"Binomial counts need a hidden frequency, but the model's domain is "
                f"[{domain[0]:g}, {domain[1]:g}]. Declare the model with domain=(0, 1)."
            )

    def _log_likelihood(self, value: Array, setting: Array, states: Array, domain: Domain) -> Array:
        others = setting - value
        ways = -np.log1p(setting) - scipy.special.betaln(value + 1, others + 1)
        share, rest = domain[0] + states[1], (1 - domain[1]) + states[2]
        return np.asarray(
            ways + scipy.special.xlogy(value, share) + scipy.special.xlogy(others, rest)
        )

    def _log_tail(self, value: Array, setting: Array, x: Array, side: int) -> Array:
        count, share = (value, x) if side else (setting - value, 1 - x)
        tail = scipy.special.betainc(count + 1, np.maximum(setting - count, 1), share)
        return _log(np.where(count < setting, tail, 0.0))

    def _peaks(self, value: Array, setting: Array, domain: Domain) -> Peaks:
        """Of the likelihood, read as a beta law."""
        ones, others = value + 1, setting - value + 1
        centre = ones / (setting + 2)
        lowest = np.where(ones > 2, scipy.special.betaincinv(ones, others, _TAIL), 0.0)
        highest = 1 - np.where(others > 2, scipy.special.betaincinv(others, ones, _TAIL), 0.0)
        return Peaks(centre, np.sqrt(centre * (1 - centre) / (setting + 3)), lowest, highest)


class Gaussian(Observations):
    """Measurements of the hidden state, with normal noise.

    Args:
        values: Of the shape (..., len(times)). Leading axes are independent series. NaN is a gap.
        sd: The standard deviation of the noise, broadcast to that shape. Or a name, such as
            "noise", which `Solver.fit` then treats as one more parameter.

    Examples:
        >>> from fpgen.generated.ornstein_uhlenbeck import solver
        >>> seen = fpgen.Gaussian([0.9, np.nan, 0.2], sd=0.1)
        >>> round(solver(beta=1.0, sigma=1.0).loglik([1, 2, 3], seen, x0=1.0, t0=0.0), 3)
        -1.411
    """

    def __init__(self, values: ArrayLike, sd: ArrayLike | str) -> None:
        self._name = sd if isinstance(sd, str) else None
        if self._name is not None and not self._name.isidentifier():
            raise InputError(f'sd={sd!r} is not a number or a name. Pass one such as sd="noise".')
        self._values, self._sd = _paired("values", values, "sd", 1.0 if self._name else sd)
        _refuse_infinite(self._values)
        refuse_rows(
            "sd",
            self._sd,
            ~np.isnan(self._values) & ~((self._sd > 0) & np.isfinite(self._sd)),
            "is not a finite number above 0. If the states are exact, pass them as a plain array.",
        )

    @property
    def _columns(self) -> tuple[Array, Array]:
        return self._values, self._sd

    @property
    def _unknown(self) -> str | None:
        return getattr(self, "_name", None)  # the first release pickled no name

    def _log_likelihood(self, value: Array, setting: Array, states: Array, domain: Domain) -> Array:
        with np.errstate(over="ignore"):
            squares = np.square((states[0] - value) / setting)
        return np.asarray(-squares / 2 - np.log(setting * math.sqrt(2 * math.pi)))

    def _log_tail(self, value: Array, setting: Array, x: Array, side: int) -> Array:
        return np.asarray(scipy.special.log_ndtr((2 * side - 1) * (x - value) / setting))

    def _peaks(self, value: Array, setting: Array, domain: Domain) -> Peaks:
        # A value outside the domain is likeliest on the wall, and falls faster from there.
        centre = np.clip(value, *domain)
        reach = math.sqrt(2 * PLAUSIBLE_DEPTH) * setting
        return Peaks(centre, setting, centre - reach, centre + reach)

    def __reduce__(self) -> tuple[Any, ...]:
        return PublicCall("Gaussian"), (self._values, self._unknown or self._sd)


class Poisson(Observations):
    """Counts of events, whose mean is the hidden state times an exposure.

    Args:
        counts: Of the shape (..., len(times)). Leading axes are independent series. NaN is a gap.
        exposure: Such as the length of each watch, broadcast to that shape. 0 or NaN is a gap.

    Examples:
        >>> from fpgen.generated.cir import solver
        >>> events = fpgen.Poisson([12], exposure=3)
        >>> round(solver(kappa=2, theta=5, sigma=1).loglik([50], events, x0=5, t0=0), 3)
        -2.595
    """

    _is_discrete = True

    def __init__(self, counts: ArrayLike, exposure: ArrayLike = 1) -> None:
        self._counts, self._exposure = _paired("counts", counts, "exposure", exposure)
        _refuse_unless_whole("counts", self._counts, "Pass numbers of events, not rates.")
        refuse_rows(
            "exposure",
            self._exposure,
            (self._exposure < 0)
            | np.isinf(self._exposure)
            | (self._exposure == 0) & (self._counts > 0),
            "cannot give its count. Pass a finite exposure above 0, or NaN for a gap.",
        )

    @property
    def _columns(self) -> tuple[Array, Array]:
        return self._counts, self._exposure

    def _check_domain(self, domain: Domain) -> None:
        if domain[0] < 0:
            raise InputError(
                f"Poisson counts need a hidden rate, but the domain begins at {domain[0]:g}. "
                "Declare it with domain=(0, None), or pass another link in fpgen.Observed."
            )

    def _log_likelihood(self, value: Array, setting: Array, states: Array, domain: Domain) -> Array:
        mean = setting * (domain[0] + states[1])
        return np.asarray(
            scipy.special.xlogy(value, mean) - mean - scipy.special.gammaln(value + 1)
        )

    def _log_tail(self, value: Array, setting: Array, x: Array, side: int) -> Array:
        if side:
            return _log(scipy.special.gammainc(value + 1, setting * x))
        return _log(
            np.where(value > 0, scipy.special.gammaincc(np.maximum(value, 1), setting * x), 0.0)
        )

    def _peaks(self, value: Array, setting: Array, domain: Domain) -> Peaks:
        """Of the likelihood, read as a gamma law."""
        shape = value + 1
        lowest = np.where(shape > 2, scipy.special.gammaincinv(shape, _TAIL), 0.0)
        in_events = shape, np.sqrt(shape), lowest, scipy.special.gammainccinv(shape, _TAIL)
        return Peaks(*(column / setting for column in in_events))


class Observed(Observations):
    """Values with any law that depends on the hidden state.

    Args:
        values: Of the shape (..., len(times)). Leading axes are independent series. NaN is a gap.
        logpdf: `logpdf(value, x)` is the log density, or log probability, of one value at each of
            a 1-D array of states. It may have kinks and jumps, and be -inf.

    Examples:
        >>> from fpgen.generated.ornstein_uhlenbeck import solver
        >>> laplace = fpgen.Observed([0.3, 1.2], lambda value, x: -abs(value - x) - np.log(2))
        >>> round(solver(beta=1.0, sigma=1.0).loglik([1, 2], laplace, x0=0.0, t0=0.0), 3)
        -2.876
    """

    _is_smooth = False

    def __init__(self, values: ArrayLike, logpdf: Callable[[float, Array], ArrayLike]) -> None:
        if not callable(logpdf):
            raise InputError(
                f"logpdf={logpdf!r} is not a function. Pass one of a value and an array of states."
            )
        self._values, self._ones = _paired("values", values, "", 1.0)
        _refuse_infinite(self._values)
        self._logpdf = logpdf

    @property
    def _columns(self) -> tuple[Array, Array]:
        return self._values, self._ones

    def _log_likelihood(self, value: Array, setting: Array, states: Array, domain: Domain) -> Array:
        # A formula such as 0 · log(x) has no value on a wall, but has its limit just inside.
        inside = np.nextafter(np.add(domain, [SMALLEST_STATE, -SMALLEST_STATE]), domain[::-1])
        x = np.broadcast_to(np.clip(states[0], *inside), (len(value), states.shape[-1]))
        logs, order = np.empty(x.shape), np.argsort(value[:, 0])
        for rows in np.split(order, np.flatnonzero(np.diff(value[order, 0])) + 1):
            if x[rows].size:
                one, some = float(value[rows[0], 0]), x[rows].ravel()
                logs[rows] = self._called(one, some).reshape(rows.size, -1)
        if (wrong := np.argwhere(~(logs < np.inf))).size:
            row, column = wrong[0]
            raise InputError(
                f"logpdf({value[row, 0]:g}, x) is {logs[row, column]} at x={x[row, column]:g}, "
                "inside the model's domain. Return -inf where a value is impossible."
            )
        return logs

    def _called(self, value: float, x: Array) -> Array:
        return values_at("logpdf", functools.partial(self._logpdf, value), x)

    def _log_tail(self, value: Array, setting: Array, x: Array, side: int) -> Array:
        raise InputError(
            "A residual needs the cdf of an observation, and Observed gives only its density. "
            "Judge this fit by process.smooth, or by data simulated from process.paths."
        )

    def _peaks(self, value: Array, setting: Array, domain: Domain) -> Peaks:
        return located_peaks(self._called, value, domain)

    def __reduce__(self) -> tuple[Any, ...]:
        self._check_survives_pickling()
        return PublicCall("Observed"), (self._values, self._logpdf)

    def _check_survives_pickling(self) -> None:
        copied, seen = reopened(self._logpdf), self._values[~np.isnan(self._values)]
        if copied is self._logpdf or not seen.size:
            return
        value = float(seen[0])
        x = np.array([value, 0.25, 0.5])  # a state like the value, or else a frequency or a rate
        try:
            logs = self._called(value, x)
        except InputError:
            return  # these states lie outside its domain
        if not np.allclose(logs, Observed(seen, copied)._called(value, x), equal_nan=True):
            raise InputError(
                "logpdf would come out of a pickle as another function. If it holds a "
                "scipy.stats.Normal, which loses its parameters there, use scipy.stats.norm."
            )


def _log(chances: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(chances)


def _refuse_infinite(values: Array) -> None:
    refuse_rows("values", values, np.isinf(values), "is not finite. Mark a gap with NaN.")


def _refuse_unless_whole(name: str, values: Array, remedy: str) -> None:
    wrong = (values < 0) | np.isinf(values) | (np.floor(values) < values)
    refuse_rows(name, values, wrong, f"is not a whole number, 0 or more. {remedy}")


def _paired(name: str, values: Any, other_name: str, other: Any) -> tuple[Array, Array]:
    first, second = np.atleast_1d(as_column(name, values)), as_column(other_name, other)
    if not first.size:
        raise InputError(f"{name} has the shape {first.shape}. Pass one value for each time.")
    try:
        return first, np.broadcast_to(second, first.shape)
    except ValueError:
        raise InputError(
            f"{other_name} has the shape {second.shape}, but {name} has {first.shape}. "
            "Pass one number, one for each time, or one for each value."
        ) from None
