"""The default proposal of a target that has no unit-diffusion coordinates.

It is Brownian motion with the target's noise σ frozen at the start. Where that noise is degenerate,
the proposal also keeps the part of the linearised drift that carries the noise on:

    dY = (c + N (Y − y0)) dt + σ(y0, t0) dW.

N is nilpotent, so the law is normal with moments that are polynomials in time. For a particle with
inertia this is Kolmogorov's integrated Brownian motion.
"""

import itertools
import math
from dataclasses import dataclass

import sympy as sp

from fpgen.symbolic import probes
from fpgen.symbolic.arithmetic import substitute
from fpgen.symbolic.calculus import jacobian
from fpgen.symbolic.declaration import Declaration
from fpgen.symbolic.matrices import GenericSpan, adjugate, determinant
from fpgen.symbolic.names import TIME
from fpgen.symbolic.tidy import tidy


@dataclass(frozen=True)
class FrozenProposal:
    """The proposal, and its moments at time t. The start appears in them as a parameter."""

    model: Declaration
    means: list[sp.Expr]
    covariance: sp.ImmutableMatrix


def freeze(
    target: Declaration, starts: tuple[sp.Symbol, ...], start_time: sp.Symbol
) -> FrozenProposal | None:
    """None if the frozen noise and the linearised drift do not reach every direction."""
    flow = _carrying_drift(target)
    if flow is None:
        return None
    at_start = {TIME: start_time, **dict(zip(target.states, starts, strict=True))}
    push, shear, noise, rate = (
        matrix.applyfunc(lambda f: substitute(f, at_start))
        for matrix in (*flow, target.noise, target.covariance.applyfunc(tidy))
    )
    size, start = len(starts), sp.ImmutableMatrix(starts)
    terms = (shear**k / math.factorial(k) for k in range(size))
    series = list(enumerate(itertools.takewhile(any, terms)))
    span = TIME - start_time
    means = sum((term * push * span ** (k + 1) / (k + 1) for k, term in series), start)
    covariance = sum(
        (
            left * rate * right.T * span ** (j + k + 1) / (j + k + 1)
            for (j, left), (k, right) in itertools.product(series, repeat=2)
        ),
        sp.zeros(size),
    )
    drift = (push + shear * (sp.ImmutableMatrix(target.states) - start)).applyfunc(tidy)
    return FrozenProposal(
        Declaration.without_walls(target.states, tuple(drift), noise),
        list(means),
        sp.ImmutableMatrix(covariance),
    )


def _carrying_drift(target: Declaration) -> tuple[sp.ImmutableMatrix, sp.ImmutableMatrix] | None:
    """c and N, in the state. N takes each direction that is reached to the next one it reaches."""
    size, drift = len(target.states), sp.ImmutableMatrix(target.drift)
    # The PDE is shown from a start at time 0, so the noise must be whole at that time.
    at_zero = (point.moved({TIME: 0}) for point in probes.model_points(target))
    points = (p for p in at_zero if all(p.attempt(f) is not None for f in target.noise))
    if (first := next(points, None)) is None:
        return None
    span = GenericSpan(itertools.chain([first], points))
    for k in range(target.noise.cols):
        span.add(target.noise.col(k))
    if len(span.basis) == size:
        return sp.ImmutableMatrix.zeros(size, 1), sp.ImmutableMatrix.zeros(size)
    push, slopes = span.remainder(drift), jacobian(drift, target.states)
    images: list[sp.ImmutableMatrix] = []
    while len(images) < len(span.basis):
        is_new = span.add(slopes * span.basis[len(images)])
        images.append(span.basis[-1] if is_new else sp.ImmutableMatrix.zeros(size, 1))
    if len(images) < size:
        return None
    basis = sp.ImmutableMatrix.hstack(*span.basis)
    shear = sp.ImmutableMatrix.hstack(*images) * adjugate(basis) / determinant(basis)
    return push.applyfunc(tidy), shear.applyfunc(tidy)
