"""A target and its proposal, with the symbols and coordinates in which they are compared."""

import dataclasses
import functools

import sympy as sp

from fpgen.symbolic import pairing
from fpgen.symbolic.arithmetic import substitute
from fpgen.symbolic.conditions import distinct
from fpgen.symbolic.coordinate import find_coordinates
from fpgen.symbolic.declaration import LINE, Declaration
from fpgen.symbolic.density import check_density
from fpgen.symbolic.frame import Frame, UnsupportedNoise, find_frames
from fpgen.symbolic.frozen import FrozenProposal, freeze
from fpgen.symbolic.matrices import cholesky
from fpgen.symbolic.names import TIME, Namer, sorted_symbols


class Derivation:
    """One target against one proposal.

    The target is mapped onto the proposal so that their unit-diffusion coordinates, `units`,
    coincide. The theorem is applied there, and its result carried to the proposal's state.
    A target with no such coordinates is compared in its own state, by default with `frozen`.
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
        self.dummies = namer.symbol("s"), namer.symbol("r")
        self.normals = tuple(namer.symbol("w" if size == 1 else f"w{i + 1}") for i in range(size))
        self.unknown_density = sp.Function(namer.function("P_1"))
        self._frames: dict[Declaration, list[Frame]] = {}
        self._conditions = [condition for model in models for condition in model.conditions]
        self.frozen: FrozenProposal | None = None

        self.proposal = proposal or self._unit_brownian_motion() or target
        if has_density:
            self.starts = self.proposal.starts
            self._conditions += check_density(self.proposal, self.proposal.density)
        elif self.proposal.states == self.units:
            self.starts = self.unit_starts
        else:
            self.starts = tuple(namer.symbol(f"{y.name}_0") for y in self.proposal.states)
        self.renaming = dict(zip(target.states, self.proposal.states, strict=True))
        self.shares_noise = pairing.share_noise(target, self.proposal)
        if proposal is None and self.proposal is target:
            self.frozen = freeze(target, self.starts, self.start_time)
            driftless = dataclasses.replace(target, drift=(sp.S.Zero,) * size, density=None)
            self.proposal = self.frozen.model if self.frozen else driftless
        if self.shares_noise and self.is_declared:
            pairing.check_covered(target, self.proposal, target.states, self.proposal.states)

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
        coordinates = (find_coordinates(sp.S.One, z, LINE, self._namer)[0] for z in self.units)
        self._frames[model] = [Frame(model, tuple(coordinates), correlation)]
        return model

    @property
    def starts_at_zero(self) -> bool:
        """A declared density is from time 0, and cannot be shifted if its model depends on t."""
        proposal = self.proposal
        return proposal.density is not None and any(f.has(TIME) for f in proposal.formulas)
