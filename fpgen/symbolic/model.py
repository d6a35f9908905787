"""`Diffusion`, the declaration of a stochastic differential equation."""

import reprlib
from typing import Any

import sympy as sp

from fpgen.errors import ModelError
from fpgen.symbolic.declaration import (
    Declaration,
    is_stratonovich,
    one_or_all,
    read_declaration,
    read_states,
    read_vector,
    squeeze,
)
from fpgen.symbolic.ito import transformed
from fpgen.symbolic.names import in_user_symbols
from fpgen.symbolic.noise_checks import possible_jump
from fpgen.symbolic.printing import model_lines, render


class Diffusion:
    """The process `dX = drift dt + diffusion dW`.

    Args:
        state: A symbol or its name; a list of two in 2-D.
        drift: A sympy expression, number or string; a list in 2-D. Time is the symbol `t`, and
            every other free symbol is a parameter.
        diffusion: The factor of `dW`, likewise; a 2×2 matrix in 2-D.
        domain: `(lo, hi)`, with None or infinity for an open end; a pair for each coordinate
            in 2-D. The default is the whole line.
        boundary: "absorbing", "reflecting" or None, for all ends or shaped like `domain`.
        density: For a proposal, its transition density in the state, the start (`x_0` for `x`)
            and `t`.
        convention: "ito" or "stratonovich". The `drift` attribute is always the Itô drift.
        name: A label for messages and generated modules.
    """

    __slots__ = ("_declaration", "_given", "_name")

    def __init__(
        self,
        state: Any,
        drift: Any,
        diffusion: Any,
        *,
        domain: Any = None,
        boundary: Any = None,
        density: Any = None,
        convention: str = "ito",
        name: str | None = None,
    ) -> None:
        if not isinstance(name, str | None):
            raise ModelError(f"name={reprlib.repr(name)} is not text. Pass a string or None.")
        self._name = name
        self._given: dict[str, sp.Symbol] = {}
        self._declaration: Declaration = read_declaration(
            state, drift, diffusion, domain, boundary, density, convention, self._given
        )
        if is_stratonovich(convention) and (jump := possible_jump(self._declaration)):
            raise ModelError(
                f"fpgen cannot take a jump in Stratonovich's sense, and {jump}. "
                "Smooth it with tanh, or write a kink with Abs, Max or Min."
            )

    @property
    def state(self) -> Any:
        """The state's symbol; a pair of them in 2-D."""
        return one_or_all([self._public(state) for state in self._declaration.states])

    @property
    def drift(self) -> Any:
        """The Itô drift; a column vector in 2-D."""
        return self._public(squeeze(sp.ImmutableMatrix(self._declaration.drift)))

    @property
    def diffusion(self) -> Any:
        """The factor of `dW`; a matrix in 2-D."""
        return self._public(squeeze(self._declaration.noise))

    @property
    def domain(self) -> Any:
        """`(lo, hi)`, with ±oo for open ends; a pair for each coordinate in 2-D."""
        return one_or_all([tuple(map(self._public, ends)) for ends in self._declaration.domain])

    @property
    def boundary(self) -> Any:
        """The declared kind of each end, shaped like `domain`."""
        return one_or_all(self._declaration.boundary)

    @property
    def density(self) -> sp.Expr | None:
        """The declared transition density, if any."""
        density = self._declaration.density
        return None if density is None else self._public(density)

    @property
    def name(self) -> str | None:
        return self._name

    @property
    def parameters(self) -> tuple[sp.Symbol, ...]:
        """The free symbols other than the state and `t`, sorted by name."""
        return tuple(map(self._public, self._declaration.parameters))

    def transform(self, y: Any, expression: Any) -> "Diffusion":
        """The diffusion of `y = expression`, by Itô's lemma.

        The expression is a monotone function of the state, and may hold `t` and parameters. In
        2-D, pass two names and one expression for each coordinate, in that coordinate alone.
        """
        given = dict(self._given)
        new_symbols: dict[str, sp.Symbol] = {}
        states = read_states(y, "y", new_symbols)
        size = len(self._declaration.states)
        maps = read_vector(expression, "expression", size, given)
        result = object.__new__(Diffusion)
        result._name, result._given = None, given | new_symbols
        result._declaration = transformed(self._declaration, states, maps)
        return result

    def __repr__(self) -> str:
        return render(self._name or "Diffusion", model_lines(self._declaration), latex=False)

    def _repr_latex_(self) -> str:
        return (
            f"$${render(self._name or 'Diffusion', model_lines(self._declaration), latex=True)}$$"
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Diffusion):
            return NotImplemented
        return (self._declaration, self._name) == (other._declaration, other._name)

    def __hash__(self) -> int:
        return hash((self._declaration, self._name))

    def _public(self, expression: sp.Basic) -> sp.Basic:
        return in_user_symbols(expression, self._given)
