"""The transition law of a transformed linear SDE."""

from dataclasses import dataclass

import sympy as sp

from fpgen.symbolic import probes
from fpgen.symbolic.arithmetic import substitute
from fpgen.symbolic.calculus import differentiate, linear_parts, switches
from fpgen.symbolic.declaration import interior_point
from fpgen.symbolic.frame import Frame
from fpgen.symbolic.matrices import adjugate, determinant
from fpgen.symbolic.names import TIME
from fpgen.symbolic.tidy import factor, shortest, tidy
from fpgen.symbolic.time_integrals import integrate


class NotGaussian(Exception):
    """The model is not a transformed linear SDE. The text says why."""


@dataclass(frozen=True)
class LinearSDE:
    """du_i = (intercept_i + rate_i·u_i) dt + scale_i dW_i, for u = scale·z of a frame.

    u and not z, because z jumps whenever the scale does.
    """

    frame: Frame
    intercepts: tuple[sp.Expr, ...]
    rates: tuple[sp.Expr, ...]

    def moments(
        self, starts: list[sp.Expr], start_time: sp.Expr, dummies: tuple[sp.Symbol, sp.Symbol]
    ) -> tuple[list[sp.Expr], sp.ImmutableMatrix]:
        """The mean and the covariance of u at time t. `dummies` are free to be integrated over."""
        s, r = dummies
        decays = [integrate(substitute(rate, {TIME: r}), r, s, TIME) for rate in self.rates]

        def accumulate(source: sp.Expr, decay: sp.Expr) -> sp.Expr:
            return integrate(substitute(source, {TIME: s}) * sp.exp(decay), s, start_time, TIME)

        means = [
            start * sp.exp(substitute(decay, {s: start_time})) + accumulate(intercept, decay)
            for start, intercept, decay in zip(starts, self.intercepts, decays, strict=True)
        ]
        scales = [coordinate.scale for coordinate in self.frame.coordinates]
        covariance = sp.ImmutableMatrix(
            len(scales),
            len(scales),
            lambda i, j: accumulate(
                self.frame.correlation[i, j] * scales[i] * scales[j], decays[i] + decays[j]
            ),
        )
        return means, covariance


def as_linear_sde(frame: Frame, units: tuple[sp.Symbol, ...]) -> LinearSDE:
    lines = [_line(frame, i, z) for i, z in enumerate(units)]
    for coordinate in frame.coordinates:
        if not coordinate.covers_line():
            raise NotGaussian(f"its domain {coordinate.domain} puts a wall in its way")
    return LinearSDE(frame, tuple(a for a, _ in lines), tuple(b for _, b in lines))


def gaussian_terms(
    gaps: list[sp.Expr], covariance: sp.ImmutableMatrix
) -> tuple[sp.Expr, list[sp.Expr]]:
    """The log density and its gradient, where the mean exceeds the variable by `gaps`."""
    gradient, volume = list(gaps), sp.S.One
    # Groups of coordinates that are independent of the others are inverted by themselves.
    for group in covariance.connected_components():
        block, pulls = covariance.extract(group, group), [gaps[i] for i in group]
        divisor = determinant(block)
        if len(group) > 1:
            divisor = shortest(divisor, factor(divisor))
            pulls = [sp.factor_terms(pull) for pull in adjugate(block) * sp.ImmutableMatrix(pulls)]
        for i, pull in zip(group, pulls, strict=True):
            gradient[i] = pull / divisor
        volume *= divisor
    distance = sp.Add(*(gap * slope for gap, slope in zip(gaps, gradient, strict=True)))
    return -distance / 2 - sp.log((2 * sp.pi) ** len(gaps) * volume) / 2, gradient


def _line(frame: Frame, index: int, z: sp.Symbol) -> tuple[sp.Expr, sp.Expr]:
    """The intercept and the rate of one coordinate's drift."""
    model, coordinate = frame.model, frame.coordinates[index]
    state = coordinate.state
    drift = coordinate.still_drift(model.drift[index])
    if any(drift.has(other) for other in model.states if other != state):
        raise NotGaussian(f"the drift of {state} depends on another coordinate")
    if coordinate.shape.noise.has(TIME):
        raise NotGaussian(f"the way its noise depends on {state} changes with time")
    if line := linear_parts(coordinate.rewrite(drift, z), z):
        return tidy(coordinate.scale * line[1], TIME), tidy(line[0], TIME)

    # The drift may still be linear in a way that the rewrites missed.
    slope = tidy(coordinate.noise * differentiate(drift, state), state)
    middle = {state: interior_point(coordinate.domain)}
    try:
        rate = substitute(slope, middle)
        here = 0 if coordinate.implicit else substitute(coordinate.forward, middle)
        level = substitute(drift, middle) - rate * here
    except (TypeError, ValueError):
        rate = level = sp.nan
    kinked = any(switch.has(state) for switch in switches(drift))
    if kinked or not probes.agree(slope, rate, probes.signed_points(model, reach=probes.FAR)):
        raise NotGaussian("its drift is not linear in its unit-diffusion coordinate")
    return tidy(coordinate.scale * level, TIME), tidy(rate, TIME)
