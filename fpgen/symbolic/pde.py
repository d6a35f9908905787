"""`derive`, and the ratio PDE that it returns."""

import functools
import operator
import reprlib
from typing import Any

import sympy as sp

from fpgen.errors import InputError, Mismatch
from fpgen.pickling import PublicCall
from fpgen.symbolic.coefficients import find_recipe
from fpgen.symbolic.derivation import Derivation
from fpgen.symbolic.model import Diffusion
from fpgen.symbolic.names import in_user_symbols
from fpgen.symbolic.printing import render
from fpgen.symbolic.recipe import Recipe, map_formulas
from fpgen.symbolic.report import pde_lines
from fpgen.symbolic.time_integrals import computable, readable
from fpgen.symbolic.verification import Verifier


def derive(target: Diffusion, proposal: Diffusion | None = None) -> "RatioPDE":
    """The PDE for V = P_target / P_proposal, the ratio of two transition densities.

    Args:
        target: The diffusion of interest.
        proposal: A diffusion whose density is known. The PDE is in its state, and where its noise
            differs, the target is mapped onto it. The default is Brownian motion in the coordinate
            where the target's noise is 1 or, if there is none, with that noise frozen at the start.

    Examples:
        >>> pde = fpgen.derive(fpgen.Diffusion("x", "-x", 1), fpgen.Diffusion("x", 0, 1))
        >>> pde.diffusion
        1/2
    """
    for role, model in (("target", target), ("proposal", proposal or target)):
        if not isinstance(model, Diffusion):
            raise InputError(
                f"{role}={reprlib.repr(model)} is a {type(model).__name__}, not a model. "
                "Pass a fpgen.Diffusion, such as fpgen.models.wright_fisher."
            )
    return RatioPDE(target, proposal)


class RatioPDE:
    """`V_t = reaction·V + advection·V_x + diffusion·V_xx`, from a start at time 0.

    With several coordinates, `advection` and `score` are column vectors and `diffusion` is the
    matrix that multiplies the second derivatives. Get one from `derive`.

    Examples:
        >>> pde = fpgen.derive(fpgen.Diffusion("x", "mu", 1), fpgen.Diffusion("x", 0, 1))
        >>> pde.residual("exp(mu*(x - x_0) - mu^2*t/2)")
        0
    """

    def __init__(
        self, target: Diffusion, proposal: Diffusion | None, in_units: bool = False
    ) -> None:
        self._target, self._proposal, self._in_units = target, proposal, in_units
        self._given = (proposal._given if proposal else {}) | target._given
        if proposal is not None:
            self._given |= {y.name: proposal._public(y) for y in proposal._declaration.states}
        declared = proposal._declaration if proposal else None
        self._derivation = Derivation(target._declaration, declared)
        self._general, self._special_cases = find_recipe(self._derivation, in_units)

    @functools.cached_property
    def _recipe(self) -> Recipe:
        """The formulas for the code generator, from any start time."""
        return map_formulas(self._general, computable)

    @functools.cached_property
    def _formulas(self) -> Recipe:
        """The public formulas, in real symbols."""
        from_zero = {self._general.start_time: sp.S.Zero}
        return map_formulas(self._general, lambda formula: readable(formula.xreplace(from_zero)))

    @property
    def state(self) -> Any:
        """The PDE's variable: the proposal's state."""
        return self._public(self._formulas.state)

    @property
    def start(self) -> Any:
        """The symbol of that variable's value at time 0."""
        return self._public(self._formulas.start)

    @property
    def mapping(self) -> Any:
        """The PDE's variable in terms of the target's state."""
        return self._public(self._formulas.forward)

    @property
    def score(self) -> Any:
        """The derivative of the proposal's log density in the state."""
        return self._public(self._formulas.score)

    @property
    def reaction(self) -> sp.Expr:
        """The coefficient of V."""
        return self._public(self._formulas.reaction)

    @property
    def advection(self) -> Any:
        """The coefficient of V's first derivative."""
        return self._public(self._formulas.advection)

    @property
    def diffusion(self) -> Any:
        """The coefficient of V's second derivative: half the noise's variance."""
        return self._public(self._formulas.diffusion)

    def to_unit_diffusion(self) -> "RatioPDE":
        """The same PDE in the proposal's unit-diffusion coordinate, with constant `diffusion`."""
        if self._general.state in (self._derivation.units, *self._derivation.units):
            return self
        return RatioPDE(self._target, self._proposal, in_units=True)

    def verify(
        self,
        *,
        reaction: Any = None,
        advection: Any = None,
        diffusion: Any = None,
        score: Any = None,
    ) -> None:
        """Check hand formulas against the derived ones, and return quietly if they agree.

        Pass any of the four, each as a sympy expression or a string. With several coordinates,
        `advection` and `score` are lists and `diffusion` is a matrix.

        Raises:
            Mismatch: A formula differs. The message names it, the difference and a point.

        Examples:
            >>> pde = fpgen.derive(fpgen.Diffusion("x", "-x", 1), fpgen.Diffusion("x", 0, 1))
            >>> pde.verify(advection="x - (x - x_0)/t", score="(x_0 - x)/t")
        """
        __tracebackhide__ = True  # pytest then shows the caller's line
        claims = {
            "reaction": reaction,
            "advection": advection,
            "diffusion": diffusion,
            "score": score,
        }
        if failure := self._verifier().compare({k: v for k, v in claims.items() if v is not None}):
            raise Mismatch(failure)

    def residual(self, V: Any) -> sp.Expr:
        """`V_t − reaction·V − advection·V_x − diffusion·V_xx` for a candidate V.

        It is exactly zero if V solves the PDE, by the test that `verify` applies.
        """
        given = dict(self._given)
        return in_user_symbols(self._verifier().residual(V, given), given)

    def __repr__(self) -> str:
        return self._report()

    def _repr_latex_(self) -> str:
        return f"$${self._report(latex=True)}$$"

    def _report(self, latex: bool = False) -> str:
        """The change of coordinate, the score, the coefficients and the class of each wall."""
        lines = pde_lines(self._derivation, self._formulas, self._special_cases)
        return render(f"Ratio PDE of {self._target.name or 'the target'}", lines, latex)

    def _verifier(self) -> Verifier:
        return Verifier(self._derivation, self._formulas, self._special_cases, self._given)

    def __reduce__(self) -> tuple[Any, ...]:
        models = self._target, self._proposal
        if self._in_units:
            return operator.methodcaller("to_unit_diffusion"), (RatioPDE(*models),)
        return PublicCall("derive"), models

    def _public(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(map(self._public, value))
        return in_user_symbols(value, self._given)
