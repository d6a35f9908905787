"""Exact steps of du = (b + J·u) dt + dW, with constant b, J and noise.

The law is normal. It is its own proposal, so V = 1 and no series is needed, however long or stiff
the step. Its moments come from their Taylor series over a short step, which is then doubled, as in
the scaling and squaring of a matrix exponential. Van Loan's block form would overflow on a long
one.
"""

import math
from typing import NamedTuple

import numpy as np

from fpgen.errors import AccuracyError
from fpgen.runtime.base.arrays import Array, Indices
from fpgen.runtime.model.tape import Operation, Tape

_SHORT_STEP, _TERMS = 0.125, 13
"""With |J|·h below the first, the covariance's term after the last is 0.25¹³/14!, below
rounding."""


class LinearSteps(NamedTuple):
    offset: Array
    jacobian: Array
    covariance: Array

    def moments(self, lengths: Array) -> tuple[Array, Array, Array]:
        """For each length: Φ and c of the mean Φ·u + c, and the covariance."""
        norm = np.abs(self.jacobian).sum() * lengths
        doublings = np.ceil(np.log2(np.maximum(norm / _SHORT_STEP, 1.0))).astype(int)
        h = np.ldexp(lengths, -doublings)[:, None, None]
        growth, spread = [self.jacobian], [self.covariance]
        push = [self.offset[:, None]]
        # In units of time in which the powers of J cannot overflow.
        unit = 1 / max(float(np.abs(self.jacobian).sum()), 1e-300)
        for k in range(2, _TERMS + 1):
            step = self.jacobian * (unit / k)
            growth.append(step @ growth[-1])
            push.append(step @ push[-1])
            spread.append(step @ spread[-1] + spread[-1] @ step.T)
        # Φ − 1 is carried, since Φ itself would round the slow modes of a stiff model away.
        change, shift, covariance = (h * _polynomial(t, h / unit) for t in (growth, push, spread))
        with np.errstate(all="ignore"):
            for count in range(int(doublings.max(initial=0))):
                on = doublings > count
                flow = change[on] + np.eye(self.offset.size)
                covariance[on] += flow @ covariance[on] @ flow.swapaxes(1, 2)
                shift[on] += flow @ shift[on]
                change[on] += flow @ change[on]
        return change + np.eye(self.offset.size), shift[..., 0], covariance

    def logpdf(self, u0: Array, u1: Array, lengths: Array) -> tuple[Array, Array]:
        """Log densities and their rounding errors. The states have a row for each coordinate."""
        distinct, which = _distinct(lengths)
        flow, shift, covariance = self.moments(distinct)
        widths, values, vectors = _principal_axes(covariance)
        with np.errstate(all="ignore"):
            whitening = (vectors.swapaxes(1, 2) / np.sqrt(values)[..., None] / widths[:, None])[
                which
            ]
            log_norm = np.log(widths * np.sqrt(2 * math.pi * values)).sum(axis=1)[which]
            mean = _applied(flow[which], u0) + shift[which].T
            square = (_applied(whitening, u1 - mean) ** 2).sum(axis=0)
            blur = _applied(np.abs(whitening), np.abs(mean) + np.abs(u1)).sum(axis=0)
            rounding = blur * np.sqrt(1 + square) + (1 + square) / values[which, 0]
            return -square / 2 - log_norm, 4 * np.finfo(float).eps * rounding

    def paths(self, u0: Array, times: Array, generator: np.random.Generator) -> Array:
        """By coordinate, time and path."""
        distinct, which = np.unique(np.diff(times), return_inverse=True)
        flow, shift, covariance = self.moments(distinct)
        widths, values, vectors = _principal_axes(covariance)
        # Where the noise misses a direction, rounding can leave its variance just below zero.
        roots = widths[..., None] * vectors * np.sqrt(np.maximum(values, 0.0))[:, None]
        paths = np.empty((len(u0), times.size, u0.shape[1]))
        paths[:, 0] = u0
        with np.errstate(all="ignore"):
            for step, k in enumerate(which.tolist()):
                noise = _applied(roots[k : k + 1], generator.standard_normal(u0.shape))
                mean = _applied(flow[k : k + 1], paths[:, step]) + shift[k, :, None]
                paths[:, step + 1] = mean + noise
        if not (np.isfinite(paths[:, -1]).all() and np.isfinite(covariance).all()):
            raise AccuracyError(
                f"The paths grow beyond the range of floats by t={times[-1]:g}. Pass earlier times."
            )
        return paths


def linear_sde(tape: Tape) -> LinearSteps | None:
    """The model on the tape, if it is linear and does not depend on time."""
    # Each slot as a constant and a factor of each input, or NaN if it is no such sum.
    forms = list(np.eye(tape.inputs + 1)[1:])
    for (operation, a, b, _), (p, q, r) in zip(tape.operations, tape.numbers, strict=True):
        forms.append(q * forms[a] + r * forms[b] + (0 if operation == Operation.LINEAR else np.nan))
        forms[-1][0] += p
    dimension = tape.inputs - 1
    advection, diffusion = np.split(np.array(forms)[tape.outputs], [dimension])
    if advection[:, -1].any() or diffusion[:, 1:].any() or not np.isfinite(advection).all():
        return None
    covariance = 2 * diffusion[:, 0].reshape(dimension, dimension)
    return LinearSteps(-advection[:, 0], -advection[:, 1:-1], covariance)


def _polynomial(coefficients: list[Array], x: Array) -> Array:
    total = np.zeros_like(x * coefficients[0])
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def _distinct(lengths: Array) -> tuple[Array, Indices]:
    """A single index stands for all of a series of equal lengths."""
    if lengths.min() == lengths.max():
        return lengths[:1], np.zeros(1, np.intp)
    return np.unique(lengths, return_inverse=True)


def _principal_axes(covariance: Array) -> tuple[Array, Array, Array]:
    """Each coordinate's width, and the eigenvalues and eigenvectors of the correlation."""
    with np.errstate(all="ignore"):
        widths = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        correlation = covariance / widths[:, None] / widths[..., None]
    # A coordinate that has no width, or has overflowed, keeps that flaw in `widths`.
    return widths, *np.linalg.eigh(np.where(np.isfinite(correlation), correlation, 0.0))


def _applied(matrices: Array, columns: Array) -> Array:
    """Each matrix, or a single one, to each column."""
    return np.sum([matrices[:, :, k].T * columns[k] for k in range(len(columns))], axis=0)
