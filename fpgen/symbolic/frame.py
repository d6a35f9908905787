"""A whole model in unit-diffusion coordinates: one coordinate for each state, and a correlation."""

import itertools
from dataclasses import dataclass

import sympy as sp

from fpgen.errors import ModelError
from fpgen.symbolic import probes
from fpgen.symbolic.arithmetic import spelled_rational, substitute
from fpgen.symbolic.coordinate import Coordinate, find_coordinates
from fpgen.symbolic.declaration import Declaration, interior_point
from fpgen.symbolic.evaluation import ImplicitInverse
from fpgen.symbolic.matrices import GenericSpan
from fpgen.symbolic.names import TIME, Namer
from fpgen.symbolic.noise_checks import check_noise
from fpgen.symbolic.tidy import factor, tidy


class UnsupportedNoise(Exception):
    """No change of each coordinate by itself makes the noise constant. The text says why."""


@dataclass(frozen=True)
class Frame:
    """`correlation` is the covariance of the noise in the new coordinates."""

    model: Declaration
    coordinates: tuple[Coordinate, ...]
    correlation: sp.ImmutableMatrix

    @property
    def condition(self) -> sp.Basic:
        return sp.And(*(coordinate.shape.condition for coordinate in self.coordinates))

    @property
    def inverses(self) -> tuple[ImplicitInverse, ...]:
        return tuple(c.implicit for c in self.coordinates if c.implicit)

    def rewrite(self, expression: sp.Expr, units: tuple[sp.Symbol, ...]) -> sp.Expr:
        """An expression in the states, as one in the unit-diffusion coordinates."""
        for coordinate, z in zip(self.coordinates, units, strict=True):
            expression = coordinate.rewrite(expression, z)
        return expression

    def drift(self, units: tuple[sp.Symbol, ...]) -> list[sp.Expr]:
        """The drift of the unit-diffusion coordinates, in the states and in `units`."""
        return [
            coordinate.still_drift(drift) + coordinate.motion(z)
            for coordinate, drift, z in zip(self.coordinates, self.model.drift, units, strict=True)
        ]


def find_frames(model: Declaration, namer: Namer) -> list[Frame]:
    """The frames of a model. The first whose condition holds applies; the last has none."""
    amplitudes = [amplitude(model, i) for i in range(len(model.states))]
    if len(amplitudes) > 1:
        _check_separable(model, amplitudes)
    else:
        check_noise(amplitudes[0], model.states[0], model.domain[0])
    choices = [
        find_coordinates(noise, state, domain, namer)
        for noise, state, domain in zip(amplitudes, model.states, model.domain, strict=True)
    ]
    correlation = _correlation(model, [forms[-1] for forms in choices])
    return [Frame(model, each, correlation) for each in itertools.product(*choices)]


def amplitude(model: Declaration, index: int) -> sp.Expr:
    """The size of the noise in one coordinate, up to its sign."""
    row = [entry for entry in model.noise.row(index) if entry != 0]
    if len(row) <= 1:
        return sp.Add(*row)
    shared = row[0].as_independent(*model.states, as_Add=False)[1]
    weight = factor(sp.Add(*(tidy(entry / shared, *model.states) ** 2 for entry in row)))
    if weight.has(*model.states):
        return sp.sqrt(tidy(model.covariance[index, index], *model.states))
    if weight.is_Rational:
        # The squares of 0.9 and math.sqrt(1 − 0.81) add up to one only to rounding.
        weight = spelled_rational(float(f"{float(weight):.15g}"))
    return shared * sp.sqrt(weight)


def _check_separable(model: Declaration, amplitudes: list[sp.Expr]) -> None:
    """Each coordinate needs noise of its own, whose size depends on no other coordinate."""
    span = GenericSpan(probes.model_points(model))
    for i, (state, noise) in enumerate(zip(model.states, amplitudes, strict=True)):
        if not span.add(model.noise.row(i).T):
            raise UnsupportedNoise(f"{state} has no noise of its own, so the noise is degenerate")
        if others := [other for other in model.states if other != state and noise.has(other)]:
            raise UnsupportedNoise(f"the noise of {state}, {noise}, depends on {others[0]}")
        try:
            check_noise(noise, state, model.domain[i])
        except ModelError as fault:
            raise UnsupportedNoise(str(fault).removesuffix(".")) from None


def _correlation(model: Declaration, coordinates: list[Coordinate]) -> sp.ImmutableMatrix:
    result = sp.eye(len(coordinates))
    for i, j in itertools.combinations(range(len(coordinates)), 2):
        entry = model.covariance[i, j] / (coordinates[i].noise * coordinates[j].noise)
        entry = tidy(entry, *model.states, TIME)
        if entry.has(*model.states, TIME):
            middles = {c.state: interior_point(c.domain) for c in coordinates}
            constant = tidy(substitute(entry, {**middles, TIME: sp.S.One}))
            if not probes.agree(entry, constant, probes.signed_points(model)):
                raise UnsupportedNoise(f"the correlation of the noises, {entry}, is not constant")
            entry = constant
        result[i, j] = result[j, i] = entry
    return sp.ImmutableMatrix(result)
