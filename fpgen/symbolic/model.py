"""`Diffusion`, the declaration of a stochastic differential equation."""

import functools
import operator
import reprlib
from typing import Any

import sympy as sp

from fpgen.errors import ModelError
from fpgen.pickling import PublicCall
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
from fpgen.symbolic.tables import written_out


class Diffusion:
    """The process `dX = drift dt + diffusion dW`.

    Args:
        state: A symbol or its name; a list of them for several coordinates.
        drift: A sympy expression, number or string; a list of one for each coordinate. Time is the
            symbol `t`, and every other free symbol is a parameter.
        diffusion: The factor of `dW`, likewise; or a matrix, with a row for each coordinate and a
            column for each independent noise.
        domain: `(lo, hi)`, with None or infinity for an open end; a pair for each coordinate.
            The default is the whole line.
        boundary: "absorbing", "reflecting" or None, for all ends or shaped like `domain`.
        density: For a proposal, its transition density in the state, the start (`x_0` for `x`)
            and `t`.
        convention: "ito" or "stratonovich". The `drift` attribute is always the Itô drift.
        name: A label for messages and generated modules.

    Examples:
        >>> rates = fpgen.Diffusion("r", "k*(m - r)", "s*sqrt(r)", domain=(0, None))
        >>> rates.parameters
        (k, m, s)
        >>> particle = fpgen.Diffusion(["x", "v"], ["v", "-x - v"], [[0], ["sigma"]])
        >>> particle.diffusion.shape
        (2, 1)
    """

    __slots__ = ("_declaration", "_given", "_name", "_origin")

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
        # For a transformed model: the model that it came from, the new states and their formulas.
        self._origin: tuple[Diffusion, Any, Any] | None = None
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
        """The state's symbol; a tuple of them for several coordinates."""
        return one_or_all([self._public(state) for state in self._declaration.states])

    @property
    def drift(self) -> Any:
        """The Itô drift; a column vector for several coordinates."""
        return self._public(squeeze(sp.ImmutableMatrix(self._declaration.drift)))

    @property
    def diffusion(self) -> Any:
        """The factor of `dW`; a matrix for several coordinates or several noises."""
        return self._public(squeeze(self._declaration.noise))

    @property
    def domain(self) -> Any:
        """`(lo, hi)`, with ±oo for open ends; a pair for each of several coordinates."""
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
        """The label for messages and generated modules."""
        return self._name

    @property
    def parameters(self) -> tuple[sp.Symbol, ...]:
        """The free symbols other than the state and `t`, sorted by name."""
        return tuple(map(self._public, self._declaration.parameters))

    def transform(self, y: Any, expression: Any) -> "Diffusion":
        """The diffusion of `y = expression`, by Itô's lemma.

        Where the result needs a parameter to have one sign, its solver refuses the other.

        Args:
            y: The new state: a symbol or its name, or a list of them for several coordinates.
            expression: A monotone function of the state, which may hold `t` and parameters; or a
                list of them. Coordinates are changed in turn, so each expression must be monotone
                in its own while the earlier new ones and the later old ones stay fixed.

        Examples:
            >>> fpgen.Diffusion("x", 0, 1).transform("y", "exp(x)").drift
            y/2
        """
        given = dict(self._given)
        new_symbols: dict[str, sp.Symbol] = {}
        states = read_states(y, "y", new_symbols)
        size = len(self._declaration.states)
        maps = read_vector(expression, "expression", size, given)
        result = object.__new__(Diffusion)
        result._name, result._given = None, given | new_symbols
        result._origin = self, states, tuple(map(written_out, maps))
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

    def __reduce__(self) -> tuple[Any, ...]:
        """The call that makes the model, in real symbols, and then the user's own symbols."""
        symbols = list(self._given.values())
        if self._origin is not None:
            parent, states, maps = self._origin
            return operator.methodcaller("transform", states, maps), (parent,), symbols
        model = self._declaration
        call = functools.partial(
            PublicCall("Diffusion"),
            domain=model.domain,
            boundary=model.boundary,
            density=None if model.density is None else written_out(model.density),
            name=self._name,
        )
        formulas = written_out(sp.Tuple(model.drift, model.noise))
        return call, (model.states, *formulas), symbols

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, list):
            self._given = {symbol.name: symbol for symbol in state}
        else:  # release 0.1 stored the slots
            for slot, value in {"_origin": None, **state[1]}.items():
                setattr(self, slot, value)

    def _public(self, expression: sp.Basic) -> sp.Basic:
        return in_user_symbols(expression, self._given)
