"""From a target and a proposal to the recipe of their ratio PDE."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from fpgen.errors import ModelError
from fpgen.symbolic import pairing
from fpgen.symbolic.arithmetic import substitute
from fpgen.symbolic.calculus import differentiate
from fpgen.symbolic.conditions import distinct
from fpgen.symbolic.coordinate import find_coordinates
from fpgen.symbolic.declaration import Declaration, one_or_all, squeeze
from fpgen.symbolic.density import check_density, log_derivative, logarithm
from fpgen.symbolic.evaluation import ImplicitInverse
from fpgen.symbolic.frame import Frame, UnsupportedNoise, find_frames
from fpgen.symbolic.frozen import FrozenProposal, freeze
from fpgen.symbolic.gaussian import NotGaussian, as_linear_sde, gaussian_terms
from fpgen.symbolic.matrices import cholesky
from fpgen.symbolic.names import TIME, Namer, sorted_symbols
from fpgen.symbolic.recipe import GaussianForm, Recipe, merge
from fpgen.symbolic.theorem import noise_reaction, ratio_coefficients
from fpgen.symbolic.tidy import shortest, tidy

_LINE = (-sp.oo, sp.oo)


@dataclasses.dataclass(frozen=True)
class _Law:
    """The proposal's transition law. `score` is in unit-diffusion coordinates, if there are any."""

    log_density: sp.Expr
    score: list[sp.Expr]
    gaussian: GaussianForm | None = None


class Derivation:
    """One target against one proposal.

    The target is mapped onto the proposal so that their unit-diffusion coordinates, `units`,
    coincide. The theorem is applied there, and its result carried to the proposal's state.
    """

    def __init__(self, target: Declaration, proposal: Declaration | None) -> None:
        self.target = target
        self.is_declared = proposal is not None
        models = [target] if proposal is None else [target, proposal]
        self.parameters = tuple(sorted_symbols(p for m in models for p in m.parameters))
        if proposal is not None:
            pairing.check_names(target, proposal, self.parameters)
        has_density = proposal is not None and proposal.density is not None
        namer = self._namer = Namer(
            [e for m in models for e in (*m.states, *m.formulas, m.density or sp.S.One)]
            + list(proposal.starts if proposal and has_density else ())
        )
        size = len(target.states)
        self.units = tuple(namer.symbol("z" if size == 1 else f"z{i + 1}") for i in range(size))
        self.unit_starts = tuple(namer.symbol(f"{z.name}_0") for z in self.units)
        self.start_time = namer.symbol("t_0")
        self._dummies = namer.symbol("s"), namer.symbol("r")
        self._normals = tuple(namer.symbol("w" if size == 1 else f"w{i + 1}") for i in range(size))
        self._unknown_density = sp.Function(namer.function("P_1"))
        self._frames: dict[Declaration, list[Frame]] = {}
        self._conditions = [condition for model in models for condition in model.conditions]
        self._frozen: FrozenProposal | None = None

        self.proposal = proposal or self._unit_brownian_motion() or target
        if has_density:
            self.starts = self.proposal.starts
            self._conditions += check_density(self.proposal, self.proposal.density)
        elif self.proposal.states == self.units:
            self.starts = self.unit_starts
        else:
            self.starts = tuple(namer.symbol(f"{y.name}_0") for y in self.proposal.states)
        self._renaming = dict(zip(target.states, self.proposal.states, strict=True))
        self.shares_noise = pairing.share_noise(target, self.proposal)
        if proposal is None and self.proposal is target:
            self._frozen = freeze(target, self.starts, self.start_time)
            driftless = dataclasses.replace(target, drift=(sp.S.Zero,) * size, density=None)
            self.proposal = self._frozen.model if self._frozen else driftless
        if self.shares_noise and self.is_declared:
            pairing.check_covered(target, self.proposal, target.states, self.proposal.states)

    def recipe(self, in_units: bool = False) -> tuple[Recipe, list[sp.Basic]]:
        """The recipe in the proposal's state or in `units`, and its special cases."""
        if self.shares_noise and not in_units and self._needs_no_frame():
            return self._direct_recipe(), []
        try:
            proposals = self.frames_of(self.target if self._frozen else self.proposal)
            targets: Sequence[Frame | None] = (
                [None] if self.shares_noise else self.frames_of(self.target)
            )
        except UnsupportedNoise as reason:
            raise ModelError(
                f"No change of each coordinate makes the diffusion constant, because {reason}. "
                "Use a proposal with the same noise, and keep the PDE in its own variables."
            ) from None
        cases = [
            (self._framed_recipe(t, p, in_units), p.condition & (t.condition if t else sp.true))
            for t, p in itertools.product(targets, proposals)
        ]
        conditions = [condition for _, condition in cases]
        return merge([recipe for recipe, _ in cases], conditions), conditions[:-1]

    @functools.cached_property
    def conditions(self) -> tuple[sp.Basic, ...]:
        """What the parameters must meet for the models, and the map between them, to hold."""
        if self.shares_noise or not self.is_declared:
            return distinct(self._conditions)
        frames = self.frames_of(self.target)[-1], self.frames_of(self.proposal)
        return distinct([*self._conditions, *pairing.same_side(*frames)])

    def abbreviations(self) -> dict[sp.Expr, sp.Symbol]:
        """Short names for the proposal's coordinates, at the state and at the start."""
        names = {}
        for frame in self._frames.get(self.proposal, [])[-1:]:
            for i, coordinate in enumerate(frame.coordinates):
                if isinstance(coordinate.forward, sp.Function):
                    at_start = {coordinate.state: self.starts[i], TIME: sp.S.Zero}
                    names[coordinate.forward] = self.units[i]
                    names[substitute(coordinate.forward, at_start)] = self.unit_starts[i]
        return names

    def frames_of(self, model: Declaration) -> list[Frame]:
        if model not in self._frames:
            self._frames[model] = find_frames(model, self._namer)
        return self._frames[model]

    def _unit_brownian_motion(self) -> Declaration | None:
        """Brownian motion in `units` with the target's correlation, if the target has a frame."""
        try:
            correlation = self.frames_of(self.target)[-1].correlation
        except UnsupportedNoise:
            return None
        still = (sp.S.Zero,) * len(self.units)
        model = Declaration.without_walls(self.units, still, cholesky(correlation))
        coordinates = (find_coordinates(sp.S.One, z, _LINE, self._namer)[0] for z in self.units)
        self._frames[model] = [Frame(model, tuple(coordinates), correlation)]
        return model

    def _needs_no_frame(self) -> bool:
        """Whether the proposal's density is known in its own state, or can only be named."""
        if self._frozen or self.proposal.density is not None:
            return True
        if any(f.has(AppliedUndef) for f in self.proposal.noise):
            return True
        try:
            self.frames_of(self.proposal)
        except UnsupportedNoise:
            return True
        return False

    def _density(self) -> sp.Expr:
        """The declared density from `start_time`, or an undefined function in its place."""
        if self.proposal.density is None:
            return self._unknown_density(*self.proposal.states, TIME)
        if self._starts_at_zero() or self.proposal.density.has(AppliedUndef):
            return self.proposal.density
        return substitute(self.proposal.density, {TIME: TIME - self.start_time})

    def _starts_at_zero(self) -> bool:
        proposal = self.proposal
        return proposal.density is not None and any(f.has(TIME) for f in proposal.formulas)

    def _direct_recipe(self) -> Recipe:
        """The recipe where the target's state is the proposal's, with no map between them."""
        states, covariance = self.proposal.states, self.proposal.covariance
        if self._frozen:
            law, covariance = self._frozen_law(self._frozen), self.target.covariance.applyfunc(tidy)
        else:
            density = self._density()
            law = _Law(logarithm(density), [log_derivative(density, y) for y in states])

        def derivative(f: sp.Expr, i: int) -> sp.Expr:
            return differentiate(f, states[i])

        target_drift = [substitute(drift, self._renaming) for drift in self.target.drift]
        reaction, advection, diffusion = ratio_coefficients(
            target_drift, self.proposal.drift, covariance, law.score, derivative, states
        )
        if self._frozen:
            excess = covariance - self.proposal.covariance.applyfunc(tidy)
            reaction += noise_reaction(excess, law.score, derivative)
        return self._assemble(
            states,
            self.starts,
            (reaction, advection, diffusion, law.score),
            law,
            (self.target.states, [sp.S.One] * len(states), states),
            self.proposal.domain,
            (),
        )

    def _frozen_law(self, frozen: FrozenProposal) -> _Law:
        states, normals = frozen.model.states, self._normals
        gaps = [mean - y for mean, y in zip(frozen.means, states, strict=True)]
        form = GaussianForm(
            normals, _vector(states), _vector(normals), _vector(frozen.means), frozen.covariance
        )
        return _Law(*gaussian_terms(gaps, frozen.covariance), form)

    def _framed_recipe(self, target: Frame | None, proposal: Frame, in_units: bool) -> Recipe:
        """`target` is None when the noises are the same, and the proposal's frame serves both."""
        units, states, coordinates = self.units, self.proposal.states, proposal.coordinates
        in_units = in_units or states == units
        indices = range(len(units))
        inverses = (*(target.inverses if target else ()), *proposal.inverses)
        partials = {inverse.name: inverse.partials for inverse in inverses}
        noises = [coordinate.noise for coordinate in coordinates]
        bends = [tidy(differentiate(noises[i], states[i]), states[i]) for i in indices]

        if target is None:
            drift = tuple(substitute(each, self._renaming) for each in self.target.drift)
            model = dataclasses.replace(self.proposal, drift=drift)
            target_drift = dataclasses.replace(proposal, model=model).drift(units)
        else:
            pairing.check_correlations(target, proposal)
            target_drift = [target.rewrite(drift, units) for drift in target.drift(units)]
        proposal_drift = proposal.drift(units)
        law = self._law(proposal, in_units, bends)
        if in_units and states != units:
            target_drift = (
                [proposal.rewrite(drift, units) for drift in target_drift]
                if target is None
                else target_drift
            )
            proposal_drift = [proposal.rewrite(drift, units) for drift in proposal_drift]

        def derivative(f: sp.Expr, i: int) -> sp.Expr:
            along = differentiate(f, units[i], partials)
            return along if in_units else along + noises[i] * differentiate(f, states[i], partials)

        reaction, advection, diffusion = ratio_coefficients(
            target_drift,
            proposal_drift,
            proposal.correlation,
            law.score,
            derivative,
            (*units, *states),
        )
        maps = self._maps(target, proposal, in_units)
        if (
            target is not None
            and not (in_units or inverses)
            and (target.condition & proposal.condition) == sp.true
        ):
            pairing.check_covered(self.target, self.proposal, maps[0], maps[2])
        if in_units:
            coefficients = reaction, advection, diffusion, law.score
            domain = (_LINE,) * len(units)
            return self._assemble(
                units, self.unit_starts, coefficients, law, maps, domain, inverses
            )

        # By the chain rule, V_z = s·V_y and V_zz = s²·V_yy + s·s′·V_y, with s = dy/dz.
        def in_states(f: sp.Expr) -> sp.Expr:
            return substitute(f, {z: c.forward for z, c in zip(units, coordinates, strict=True)})

        advection = [
            in_states(
                _scaled(noises[i], advection[i] + bends[i] / 2 + coordinates[i].motion(units[i]))
            )
            for i in indices
        ]
        diffusion = sp.ImmutableMatrix(
            *diffusion.shape, lambda i, j: noises[i] * noises[j] * diffusion[i, j]
        )
        score = [(law.score[i] - bends[i]) / noises[i] for i in indices]
        coefficients = in_states(reaction), advection, diffusion, score
        return self._assemble(
            states, self.starts, coefficients, law, maps, self.proposal.domain, inverses
        )

    def _maps(
        self, target: Frame | None, proposal: Frame, in_units: bool
    ) -> tuple[list[sp.Expr], list[sp.Expr], list[sp.Expr]]:
        """The PDE's variable in the target's state, its derivative, and the inverse map."""
        forward, slope, inverse = [], [], []
        for i, (x, theirs) in enumerate(zip(self.target.states, proposal.coordinates, strict=True)):
            own, y, z = target.coordinates[i] if target else theirs, theirs.state, self.units[i]
            rename = {own.state: x}
            if in_units:
                forward.append(substitute(own.forward, rename))
                slope.append(1 / substitute(own.noise, rename))
                inverse.append(own.inverse(z))
            elif target is None:
                forward.append(x)
                slope.append(sp.S.One)
                inverse.append(y)
            else:
                forward.append(tidy(theirs.inverse(own.forward), x))
                slope.append(substitute(theirs.noise, {y: forward[-1]}) / own.noise)
                back = own.inverse(theirs.forward)
                inverse.append(back if own.implicit else tidy(back, y))
        return forward, slope, inverse

    def _law(self, proposal: Frame, in_units: bool, bends: list[sp.Expr]) -> _Law:
        if self.proposal.density is None:
            try:
                return self._gaussian_law(proposal, in_units)
            except NotGaussian as reason:
                if not any(formula.has(AppliedUndef) for formula in self.proposal.formulas):
                    names = ", ".join(map(str, (*self.proposal.states, *self.proposal.starts)))
                    raise ModelError(
                        f"The proposal's transition density cannot be derived, because {reason}. "
                        f"Declare it with density=, in {names} and t, or use a proposal that is "
                        "a transformed linear SDE, or none."
                    ) from None
        density, coordinates = self._density(), proposal.coordinates
        score = [
            c.noise * log_derivative(density, c.state) + bend
            for c, bend in zip(coordinates, bends, strict=True)
        ]
        if not in_units:
            return _Law(logarithm(density), score)
        starts = {
            start: substitute(c.inverse(z0), {TIME: self.start_time})
            for start, c, z0 in zip(self.starts, coordinates, self.unit_starts, strict=True)
        }

        def moved(f: sp.Expr) -> sp.Expr:
            return tidy(substitute(proposal.rewrite(f, self.units), starts), *self.units)

        stretch = sp.Mul(*(c.noise for c in coordinates))
        return _Law(logarithm(moved(density * stretch)), [moved(each) for each in score])

    def _gaussian_law(self, proposal: Frame, in_units: bool) -> _Law:
        coordinates, earlier = proposal.coordinates, {TIME: self.start_time}
        if in_units:
            values = [c.scale * z for c, z in zip(coordinates, self.units, strict=True)]
            moves = zip(self.units, self.unit_starts, strict=True)
            inverse = [w / c.scale for c, w in zip(coordinates, self._normals, strict=True)]
            stretch = sp.Mul(*(c.scale for c in coordinates))
        else:
            values = [c.unscaled for c in coordinates]
            moves = zip(self.proposal.states, self.starts, strict=True)
            inverse = [
                c.inverse(w / c.scale) for c, w in zip(coordinates, self._normals, strict=True)
            ]
            stretch = 1 / sp.Mul(*(c.shape.noise for c in coordinates))
        earlier |= dict(moves)
        starts = [substitute(value, earlier) for value in values]
        sde = as_linear_sde(proposal, self.units)
        means, covariance = sde.moments(starts, self.start_time, self._dummies)
        gaps = [mean - value for mean, value in zip(means, values, strict=True)]
        log_density, gradient = gaussian_terms(
            [sp.factor_terms(g) if in_units else g for g in gaps], covariance
        )
        form = GaussianForm(
            one_or_all(self._normals),
            _vector(values),
            _vector(inverse),
            _vector(means),
            squeeze(covariance),
        )
        score = [c.scale * slope for c, slope in zip(coordinates, gradient, strict=True)]
        return _Law(log_density + logarithm(stretch), score, form)

    def _assemble(
        self,
        states: Sequence[sp.Symbol],
        starts: Sequence[sp.Symbol],
        coefficients: tuple[sp.Expr, list[sp.Expr], sp.ImmutableMatrix, list[sp.Expr]],
        law: _Law,
        maps: tuple[Sequence[sp.Expr], Sequence[sp.Expr], Sequence[sp.Expr]],
        domain: Sequence[Any],
        inverses: tuple[ImplicitInverse, ...],
    ) -> Recipe:
        reaction, advection, diffusion, score = coefficients
        return Recipe(
            target_state=one_or_all(self.target.states),
            state=one_or_all(states),
            start=one_or_all(starts),
            start_time=self.start_time,
            parameters=self.parameters,
            reaction=reaction,
            advection=_vector(advection),
            diffusion=squeeze(diffusion),
            score=_vector(score),
            log_density=law.log_density,
            forward=_vector(maps[0]),
            slope=_vector(maps[1]),
            inverse=_vector(maps[2]),
            domain=one_or_all(domain),
            implicit=inverses,
            gaussian=law.gaussian,
            starts_at_zero=self._starts_at_zero(),
        )


def _vector(entries: Sequence[sp.Expr]) -> Any:
    return squeeze(sp.ImmutableMatrix(entries))


def _scaled(factor: sp.Expr, total: sp.Expr) -> sp.Expr:
    """factor · total, multiplied out if things then cancel."""
    return shortest(factor * total, sp.Add(*(factor * term for term in sp.Add.make_args(total))))
