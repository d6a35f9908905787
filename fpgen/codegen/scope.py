"""A model's symbols as the variables of generated functions."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from fpgen.codegen.names import Identifiers, tuple_source
from fpgen.codegen.nodes import Lookup
from fpgen.codegen.printer import Listing
from fpgen.symbolic.arithmetic import substitute
from fpgen.symbolic.tables import StepFunction

PARAMETERS = sp.Symbol("parameters")


@dataclass(frozen=True)
class ArrayFunction:
    """The parts of a generated numpy function that returns a tuple."""

    arguments: str
    statements: list[str]
    result: str


class Scope:
    """Gives each of the user's symbols one safe identifier, and prints formulas in those."""

    def __init__(self, parameters: Sequence[sp.Symbol]) -> None:
        self._identifiers = Identifiers()
        self._variables: dict[sp.Basic, sp.Symbol] = {}
        self._counts: Counter[str] = Counter()
        self._listings: list[Listing] = []
        self.arrays: dict[tuple[float, ...], sp.Symbol] = {}
        self._parameters = {
            self.variable(symbol, f"parameter_{k}"): f"parameters[{k}]"
            for k, symbol in enumerate(parameters)
        }

    def variable(self, symbol: sp.Symbol, fallback: str) -> sp.Symbol:
        """The variable that stands for one of the user's symbols."""
        if symbol not in self._variables:
            name = self._identifiers.claim(symbol.name, fallback)
            self._variables[symbol] = sp.Symbol(name, real=True)
        return self._variables[symbol]

    def variables(self, symbols: Sequence[sp.Symbol], fallback: str) -> list[sp.Symbol]:
        """Those of one symbol for each coordinate."""
        suffixes = range(1, len(symbols) + 1) if len(symbols) > 1 else [""]
        return [self.variable(s, f"{fallback}{k}") for s, k in zip(symbols, suffixes, strict=True)]

    def alias(self, symbol: sp.Symbol, variable: sp.Symbol) -> None:
        """Let one of the templates' own variables stand for a symbol."""
        self._variables[symbol] = variable

    def fresh(self, stem: str) -> sp.Symbol:
        """A numbered variable that is not real, and so equal to none of the user's symbols."""
        self._counts[stem] += 1
        return sp.Symbol(self._identifiers.claim(f"{stem}_{self._counts[stem]}", stem))

    def renamed(self, formula: sp.Expr) -> sp.Expr:
        return substitute(formula, self._variables)

    def listing(
        self,
        results: Iterable[sp.Expr],
        per_point: Mapping[sp.Symbol, str] | None = None,
        named: Mapping[sp.Symbol, sp.Expr] | None = None,
    ) -> Listing:
        """For formulas already renamed. A kernel's loop fetches the `per_point` variables."""
        inputs = {**self._parameters, **(per_point or {})}
        results = map(self._with_lookups, results)
        named = {name: self._with_lookups(formula) for name, formula in (named or {}).items()}
        self._listings.append(Listing(results, inputs, named=named, varying=per_point))
        return self._listings[-1]

    def array_function(
        self, arguments: Sequence[sp.Symbol], results: Iterable[sp.Expr]
    ) -> ArrayFunction:
        """A function of `arguments` and the parameter array, for formulas not yet renamed."""
        listing = self.listing(map(self.renamed, results))
        # scipy.special is slow to import, and only the paper's method gets this far.
        imports = ["from scipy import special", ""] if "special" in listing.libraries else []
        return ArrayFunction(
            ", ".join([*(self.renamed(symbol).name for symbol in arguments), "parameters"]),
            [*imports, *listing.setup],
            tuple_source(listing.results, "    "),
        )

    def _with_lookups(self, formula: sp.Expr) -> sp.Expr:
        """The numbers of each table move to `arrays`, which the module defines once."""

        def array(stem: str, numbers: tuple[float, ...]) -> sp.Symbol:
            if numbers not in self.arrays:
                self.arrays[numbers] = self.fresh(stem)
            return self.arrays[numbers]

        def lookup(u: sp.Expr, knots: sp.Tuple, values: sp.Tuple, side: sp.Integer) -> sp.Expr:
            firsts = (float(k) if side > 0 else math.nextafter(k, math.inf) for k in knots)
            numbers = (math.nan if value is sp.nan else float(value) for value in values)
            return Lookup(array("TABLE", tuple(numbers)), array("KNOTS", tuple(firsts)), u)

        return formula.replace(StepFunction, lookup) if formula.has(StepFunction) else formula

    def uses(self, library: str) -> bool:
        return any(library in listing.libraries for listing in self._listings)
