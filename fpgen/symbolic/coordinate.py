"""The unit-diffusion coordinate z = ∫dx/noise of one state variable."""

from dataclasses import dataclass

import sympy as sp

from fpgen.symbolic import probes
from fpgen.symbolic.arithmetic import substitute
from fpgen.symbolic.calculus import differentiate
from fpgen.symbolic.declaration import Interval, interior_point
from fpgen.symbolic.evaluation import ImplicitInverse, Undefined
from fpgen.symbolic.names import TIME, Namer
from fpgen.symbolic.shapes import POSITIVE, VALUE, NoiseShape, find_shapes
from fpgen.symbolic.tidy import tidy

# An end is probed at e^−230 and e^−460, or 1e-100 and 1e-200, with the digits to tell them from it.
_END_POSITION, _END_DIGITS = 230, 260


@dataclass(frozen=True)
class Coordinate:
    """z = (shape.forward − offset) / scale, in which the noise is one.

    `scale` is free of the state. Where parameters make it negative, z decreases with the state.
    `implicit` is set when the integral has no closed form.
    """

    state: sp.Symbol
    domain: Interval
    scale: sp.Expr
    shape: NoiseShape
    offset: sp.Expr = sp.S.Zero
    implicit: ImplicitInverse | None = None

    @property
    def noise(self) -> sp.Expr:
        """dx/dz: the declared noise, up to its sign."""
        return self.scale * self.shape.noise

    @property
    def unscaled(self) -> sp.Expr:
        """scale · z, in the state."""
        return self.shape.forward - self.offset

    @property
    def forward(self) -> sp.Expr:
        """z in the state."""
        return self.unscaled / self.scale

    def inverse(self, z: sp.Expr) -> sp.Expr:
        """The state at z."""
        if self.implicit:
            return sp.Function(self.implicit.name)(*(z, TIME)[: len(self.implicit.partials)])
        closed = substitute(self.shape.inverse, {POSITIVE: self.shape.positive})
        return substitute(closed, {VALUE: self.scale * z + self.offset})

    def rewrite(self, expression: sp.Expr, z: sp.Symbol) -> sp.Expr:
        """An expression in the state, as a short one in z."""
        if self.implicit or not expression.has(self.state):
            return substitute(expression, {self.state: self.inverse(z)})
        positive = self.shape.positive
        result = tidy(substitute(expression, {self.state: self.shape.inverse}), VALUE, POSITIVE)
        result = substitute(result, {abs(positive): positive, POSITIVE: positive})
        return tidy(substitute(tidy(result, VALUE), {VALUE: self.scale * z + self.offset}), z)

    def still_drift(self, drift: sp.Expr) -> sp.Expr:
        """The drift of z by Itô's lemma, in the state, leaving out the motion of z with time."""
        slope = differentiate(self.noise, self.state)
        return tidy(drift / self.noise - slope / 2, self.state)

    def motion(self, z: sp.Expr) -> sp.Expr:
        """∂z/∂t at a fixed state, in z and the state."""
        stretch = differentiate(self.scale, TIME) / self.scale
        return differentiate(self.unscaled, TIME) / self.scale - tidy(stretch, TIME) * z

    def covers_line(self) -> bool:
        """Whether z runs off to infinity at both ends of the domain."""
        noise = self.shape.noise
        constants = probes.constants_of(self.state, noise, *self.domain)
        valid = probes.where_valid(
            noise, self.state, self.domain, probes.parameter_values(constants)
        )
        points = next(valid, None)
        if points is None:
            return False
        at = points[0].refined(_END_DIGITS)
        for end, side in zip(self.domain, (-1, 1), strict=True):
            # The growth of z over one e-fold of distance dies away only where z stays finite.
            try:
                nearer, further = (
                    abs(point(self.state - (0 if end.is_infinite else end)) / point(noise))
                    for point in probes.across(
                        at, self.state, self.domain, (side * k * _END_POSITION for k in (2, 1))
                    )
                )
            except (Undefined, ZeroDivisionError):
                continue
            if nearer < further / 10:
                return False
        return True


def find_coordinates(
    noise: sp.Expr, state: sp.Symbol, domain: Interval, namer: Namer
) -> list[Coordinate]:
    """The coordinate, in one form for each of the shapes' conditions on the parameters."""
    found = find_shapes(noise, state, domain)
    if found is None:
        return [_implicit_coordinate(noise, state, domain, namer)]
    scale, shapes = found
    return [
        Coordinate(state, domain, _without_sign(scale), shape, _offset(shape, state, domain))
        for shape in shapes
    ]


def _without_sign(scale: sp.Expr) -> sp.Expr:
    """The law does not depend on the sign of the noise, so −σ and |σ| are both written σ."""
    factors = [f.args[0] if isinstance(f, sp.Abs) else f for f in sp.Mul.make_args(scale)]
    return sp.Mul(*(abs(f) if f.is_number else f for f in factors))


def _offset(shape: NoiseShape, state: sp.Symbol, domain: Interval) -> sp.Expr:
    if domain[0] == -sp.oo or domain[1] == sp.oo:
        return sp.S.Zero
    return tidy(substitute(shape.forward, {state: interior_point(domain)}))


def _implicit_coordinate(
    noise: sp.Expr, state: sp.Symbol, domain: Interval, namer: Namer
) -> Coordinate:
    anchor = interior_point(domain)
    scale, varying = noise.as_independent(state, as_Add=False)
    dummy = namer.symbol("u")
    integral = sp.Integral(1 / substitute(varying, {state: dummy}), (dummy, anchor, state))
    plain = Coordinate(state, domain, _without_sign(scale), NoiseShape(varying, integral, sp.nan))

    name = namer.function(state.name)
    arguments = (VALUE, TIME) if noise.has(TIME) else (VALUE,)
    slopes = [plain.noise, -plain.noise * plain.motion(VALUE)][: len(arguments)]
    call = sp.Function(name)(*arguments)
    partials = tuple(sp.Lambda(arguments, substitute(s, {state: call})) for s in slopes)
    implicit = ImplicitInverse(name, state, plain.forward, plain.noise, anchor, domain, partials)
    return Coordinate(state, domain, plain.scale, plain.shape, implicit=implicit)
