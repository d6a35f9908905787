"""Refuses parameters for which the drift is not real, or the noise vanishes, inside the domain."""

import math
from typing import NamedTuple

import numpy as np

from fpgen.errors import ModelError
from fpgen.runtime.base.arrays import Array
from fpgen.runtime.line.scan import FAR_OUT, CoefficientScan


class UsableRange(NamedTuple):
    """The march squares and multiplies the coefficients, and must not overflow in doing so."""

    diffusivity: float = 1e150  # and its reciprocal
    slope: float = 1e100
    least_noise: float = 1e-280


class ZeroSearch(NamedTuple):
    """A zero of the noise may lie between the points of the scan."""

    dip: float = 0.6  # a local minimum above this share of a neighbour is too flat to hide one
    most_dips: int = 6  # those nearest the middle, which bounds the work on a periodic noise
    points: int = 201  # so that each round narrows the bracket a hundredfold,
    rounds: int = 7  # and these narrow it to rounding
    zero: float = 1e-6  # of the neighbours: what is left of √|x| in so narrow a bracket


_USABLE, _SEARCH = UsableRange(), ZeroSearch()
_BESIDE_A_GAP = np.array([-1e-6, 1e-6, -1e-4, 1e-4])
"""If the drift is no larger at the nearer pair, it has no pole between them."""


def usable_rows(scan: CoefficientScan, clock: float) -> tuple[Array, slice]:
    """The coefficients from end to end, and the columns about the middle that floats can hold."""
    v, rows = scan.across(clock)
    middle = v.size // 2
    if np.isnan(rows[2, middle]):
        _fill_removable(scan, rows[:, middle], clock)
    a, q, _, noise = np.abs(rows)
    usable = (a > 1 / _USABLE.diffusivity) & (a < _USABLE.diffusivity)
    usable &= (q < _USABLE.slope) & (noise > _USABLE.least_noise)
    if not usable[middle]:
        if np.isfinite(rows[2:, middle]).all() and rows[3, middle]:
            raise ModelError(
                f"With these parameters, the noise of {scan.model.name} is {rows[3, middle]:.3g} "
                f"and its drift {rows[2, middle]:.3g} in the middle of its domain, which is beyond "
                "what floats can solve. Choose units in which the noise is nearer to 1."
            )
        raise _flaw(scan, _what_fails(rows[3, middle]), v[middle], clock)
    bad = np.flatnonzero(~usable)
    below, above = bad[bad < middle][-1:], bad[bad > middle][:1]
    for index in (*below, *above):
        if not _is_overflow(scan, v[index], rows[:, index], clock):
            raise _flaw(scan, _what_fails(rows[3, index]), v[index], clock)
    run = slice(int(below.max(initial=-1)) + 1, int(above.min(initial=v.size)))
    _check_noise(scan, v[run], rows[3, run], clock)
    return rows, run


def _fill_removable(scan: CoefficientScan, central: Array, clock: float) -> None:
    """A drift such as sin(x)/x has no value at the one point that the scan starts from."""
    _, q, drift, _ = scan.coefficients(_BESIDE_A_GAP, clock)
    if np.abs(drift[:2]).max() <= 2 * np.abs(drift[2:]).max():
        central[1:3] = q[1], drift[1]


def _is_overflow(scan: CoefficientScan, v: float, row: Array, clock: float) -> bool:
    """Far out, a formula may leave the range of floats. That only limits how far laws go."""
    _, _, drift, noise = row
    if noise != 0 and not np.isnan([drift, noise]).any():
        return True
    # A ufunc reports the floating-point flags that were raised while it ran.
    where = scan.places(np.array([v]))
    flagged = np.frompyfunc(lambda _: scan.flux_form(where, clock), 1, 1)
    try:
        with np.errstate(all="ignore", over="raise", under="raise"):
            flagged(0)
    except FloatingPointError:
        return True
    return bool(noise == 0 and abs(v) > FAR_OUT)  # x has rounded onto the wall


def _check_noise(scan: CoefficientScan, v: Array, noise: Array, clock: float) -> None:
    """Zooms in on each change of sign and each dip."""
    before, size, after = np.abs(noise[:-2]), np.abs(noise[1:-1]), np.abs(noise[2:])
    around = np.maximum(before, after)
    crossed = np.sign(noise[1:-1]) != np.sign(noise[2:])
    dips = (size < before) & (size <= after) & (size < _SEARCH.dip * around)
    suspects = np.flatnonzero(crossed | dips)
    for index in suspects[np.argsort(np.abs(v[suspects + 1]))][: _SEARCH.most_dips]:
        left, right = v[index], v[index + 2]
        for _ in range(_SEARCH.rounds):
            inner = np.linspace(left, right, _SEARCH.points)
            sizes = np.abs(scan.coefficients(inner, clock)[3])
            best = int(np.argmin(sizes))
            left, right = inner[max(best - 1, 0)], inner[min(best + 1, inner.size - 1)]
        if not sizes[best] > _SEARCH.zero * around[index]:
            raise _flaw(scan, _what_fails(0.0), (left + right) / 2, clock)


def _what_fails(noise: float) -> str:
    if noise == 0:
        return "noise vanishes"
    return f"{'drift' if math.isfinite(noise) else 'noise'} is not a real number"


def _flaw(scan: CoefficientScan, what: str, v: float, clock: float) -> ModelError:
    model, x = scan.model, scan.states(np.array([v]))[0]
    when = f", t={clock:.6g}" if model.time_dependent else ""
    return ModelError(
        f"With these parameters, the {what} at {model.kernels.state}={x:.6g}{when}, inside the "
        f"domain {model.domain_text} of {model.name}. Check the parameters, or declare "
        "a domain inside which the drift is real and the noise is real and not zero."
    )
