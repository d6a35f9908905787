"""sympy expressions as straight-line Python, laid out as a formatter would leave it."""

import enum
import functools
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import sympy as sp
from sympy.core.relational import Relational

from fpgen.codegen.names import Identifiers
from fpgen.codegen.nodes import Choice, Grouped, Lookup
from fpgen.errors import ModelError

# What is left of a line after the deepest indent and the longest target.
_WIDTH = 70
# numba takes whole powers up to this by squaring, which is faster than pow and about as precise.
_LARGEST_WHOLE_POWER = 64

_INVERTIBLE = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_NUMPY = {
    **{name: name for name in (*_INVERTIBLE, "exp", "expm1", "log", "log1p", "sign", "floor")},
    **{f"a{name}": f"arc{name}" for name in (*_INVERTIBLE, "tan2")},
    "Abs": "abs",
    "Max": "maximum",
    "Min": "minimum",
    "Mod": "mod",
    "ceiling": "ceil",
}
_MATH = {"erf": "erf", "erfc": "erfc", "gamma": "gamma", "loggamma": "lgamma"}
_SCIPY = {
    **_MATH,
    "loggamma": "gammaln",
    "besseli": "iv",
    "besselk": "kv",
    "besselj": "jv",
    "bessely": "yv",
    "erfcinv": "erfcinv",
    "erfi": "erfi",
    "erfinv": "erfinv",
    "Ei": "expi",
    "polygamma": "polygamma",
    "ScaledBesselI": "ive",
}
_RUNTIME = {"Quadrature": "integral", "Inversion": "invert"}
_IN_TERMS_OF_OTHERS: dict[str, Callable[..., sp.Expr]] = {
    "cot": lambda u: sp.cos(u) / sp.sin(u),
    "sec": lambda u: 1 / sp.cos(u),
    "csc": lambda u: 1 / sp.sin(u),
    "coth": lambda u: 1 / sp.tanh(u),
    "sech": lambda u: 1 / sp.cosh(u),
    "csch": lambda u: 1 / sp.sinh(u),
    "acot": lambda u: sp.atan(1 / u),
    "asec": lambda u: sp.acos(1 / u),
    "acsc": lambda u: sp.asin(1 / u),
    "acoth": lambda u: sp.atanh(1 / u),
    "asech": lambda u: sp.acosh(1 / u),
    "acsch": lambda u: sp.asinh(1 / u),
    "sinc": lambda u: sp.Piecewise((1, sp.Eq(u, 0)), (sp.sin(u) / u, True)),
    "frac": lambda u: u - sp.floor(u),
    "factorial": lambda u: sp.gamma(u + 1),
    "beta": lambda a, b: sp.gamma(a) * sp.gamma(b) / sp.gamma(a + b),
    "Heaviside": lambda u, middle: sp.Piecewise((1, u > 0), (0, u < 0), (middle, True)),
    "DiracDelta": lambda *_: sp.S.Zero,
    # Every value is real or NaN.
    "re": lambda u: u,
    "im": lambda u: sp.S.Zero,
    "conjugate": lambda u: u,
}


def numba_can_compile(function: sp.Basic) -> bool:
    """Whether a kernel can call this function itself. numpy functions can use scipy as well."""
    name = type(function).__name__
    return name in _MATH or not (name in _SCIPY or name in _RUNTIME)


class _Binding(enum.IntEnum):
    CONDITIONAL = enum.auto()
    LOGIC = enum.auto()
    COMPARISON = enum.auto()
    SUM = enum.auto()
    PRODUCT = enum.auto()
    POWER = enum.auto()
    CALL = enum.auto()
    NAME = enum.auto()


@dataclass(frozen=True)
class _Code:
    text: str
    binding: _Binding
    varies: bool = False

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


class Listing:
    """The statements that compute `results`, with common subexpressions pulled out.

    `inputs` gives the source that fetches each symbol, used only if the symbol is. `named` are
    intermediate values that keep their names. What depends on no `varying` symbol goes in `setup`,
    ahead of a kernel's loop, and the rest in `body`. Without `varying`, the source works on arrays.
    """

    def __init__(
        self,
        results: Iterable[sp.Expr],
        inputs: Mapping[sp.Symbol, str],
        *,
        named: Mapping[sp.Symbol, sp.Expr] | None = None,
        varying: Iterable[sp.Symbol] | None = None,
    ) -> None:
        results, named = list(results), dict(named or {})
        formulas = [*named.values(), *results]
        used = set().union(*(formula.free_symbols for formula in formulas))
        self._on_arrays = varying is None
        self._varying = set(varying or ())
        self._identifiers = Identifiers(symbol.name for symbol in {*used, *inputs, *named})
        self._temporaries = 0
        self.setup: list[str] = []
        self.body: list[str] = []
        self.libraries: set[str] = set()
        for symbol, source in inputs.items():
            if symbol in used:
                (self.body if symbol in self._varying else self.setup).append(
                    f"{symbol} = {source}"
                )

        shared, formulas = sp.cse(formulas, sp.numbered_symbols("_shared"))
        self._named = named
        self._pending = {**dict(shared), **dict(zip(named, formulas, strict=False))}
        self._stored: dict[sp.Basic, _Code] = {}
        self.results = [self._print(formula).text for formula in formulas[len(named) :]]

    def _print(self, node: sp.Basic) -> _Code:
        if node in self._stored:
            return self._stored[node]
        if node in self._pending:
            name = node.name if node in self._named else None
            self._stored[node] = self._store(self._print(self._pending[node]), name)
            return self._stored[node]
        code = self._translate(node)
        if code.binding in (_Binding.CALL, _Binding.POWER) and self._varying and not code.varies:
            code = self._stored[node] = self._store(code)
        return code

    def _store(self, code: _Code, name: str | None = None) -> _Code:
        if name is None:
            if code.binding == _Binding.NAME:
                return code
            self._temporaries += 1
            name = self._identifiers.claim(f"c{self._temporaries}", "")
        (self.body if code.varies else self.setup).append(f"{name} = {code.text}")
        return _Code(name, _Binding.NAME, code.varies)

    def _join(self, binding: _Binding, layout: Callable[..., str], *codes: _Code) -> _Code:
        """Lay parts out on one line, giving the longest a line of their own until that fits."""
        parts = list(codes)
        for k in sorted(range(len(parts)), key=lambda k: -len(parts[k].text)):
            if len(layout(*parts)) > _WIDTH:
                parts[k] = self._store(parts[k])
        return _Code(layout(*parts), binding, any(part.varies for part in parts))

    def _infix(self, binding: _Binding, left: _Code, operator: str, right: _Code) -> _Code:
        return self._join(
            binding,
            lambda a, b: f"{a.within(binding)} {operator} {b.within(binding + 1)}",
            left,
            right,
        )

    def _call(self, function: str, *arguments: _Code) -> _Code:
        self.libraries.add(function.partition(".")[0])
        return self._join(
            _Binding.CALL,
            lambda *parts: f"{function}({', '.join(p.text for p in parts)})",
            *arguments,
        )

    def _constant(self, name: str) -> _Code:
        self.libraries.add("np")
        return _Code(f"np.{name}", _Binding.NAME)

    def _translate(self, node: sp.Basic) -> _Code:
        if node.is_Symbol:
            return _Code(node.name, _Binding.NAME, node in self._varying)
        if node.is_Atom:
            return self._number(node)
        if node.is_Add:
            return self._sum(node)
        if node.is_Mul or (node.is_Pow and node.exp.is_Rational and node.exp < 0):
            return self._product(node)
        if node.is_Pow:
            return self._power(node)
        if isinstance(node, sp.Piecewise):
            return self._choice(list(node.args))
        if isinstance(node, Choice):
            condition, value, otherwise = node.args
            return self._choice([(value, condition), (otherwise, sp.true)])
        if isinstance(node, Lookup):
            return self._lookup(*node.args)
        if isinstance(node, Grouped):
            return self._store(self._print(node.args[0]))
        if isinstance(node, Relational):
            node = node.reversed if node.lhs.is_number else node
            left, right = self._print(node.lhs), self._print(node.rhs)
            return self._infix(_Binding.COMPARISON, left, node.rel_op, right)
        if isinstance(node, sp.logic.boolalg.BooleanFunction):
            return self._logic(node)
        return self._function(node)

    def _number(self, node: sp.Basic) -> _Code:
        if node is sp.true or node is sp.false:
            return _Code(str(node), _Binding.NAME)
        if node is sp.pi:
            return self._constant("pi")
        if not node.is_extended_real:
            return self._constant("nan")
        # Always a float: 2**n is an error for a negative integer n, and integers wrap around.
        value = float(node)
        if value < 0:
            return self._negated(self._number(-node))
        if math.isinf(value):
            return self._constant("inf")
        if node.is_Rational and len(repr(value)) > 12 and max(node.p, node.q) < 10**5:
            return _Code(f"{node.p}.0 / {node.q}.0", _Binding.PRODUCT)
        return _Code(repr(value).replace("e+", "e"), _Binding.NAME)

    def _negated(self, code: _Code) -> _Code:
        def layout(part: _Code) -> str:
            text = part.within(_Binding.PRODUCT)
            return (
                f"-({text})"
                if text.startswith("-") or part.binding == _Binding.POWER
                else f"-{text}"
            )

        return self._join(_Binding.PRODUCT, layout, code)

    def _sum(self, node: sp.Expr) -> _Code:
        terms = sorted(node.as_ordered_terms(), key=_is_subtracted)
        total = self._print(terms[0])
        for term in terms[1:]:
            operator, term = ("-", -term) if _is_subtracted(term) else ("+", term)
            total = self._infix(_Binding.SUM, total, operator, self._print(term))
        return total

    def _product(self, node: sp.Expr) -> _Code:
        coefficient, rest = node.as_coeff_Mul()
        above = [] if abs(coefficient) == 1 else [self._number(abs(coefficient))]
        below = []
        for factor in rest.as_ordered_factors():
            base, exponent = factor.args if factor.is_Pow else (factor, sp.S.One)
            if exponent == -2 and base.is_Symbol:  # the square alone might overflow or underflow
                below += [self._print(base)] * 2
            elif exponent.is_Rational and exponent < 0:
                below.append(self._print(base**-exponent))
            else:
                above.append(self._print(factor))
        total, *others = sorted(above, key=lambda code: code.varies) or [self._number(sp.S.One)]
        if coefficient < 0:
            total = self._negated(total)
        for operator, factors in (("*", others), ("/", below)):
            for code in factors:
                total = self._infix(_Binding.PRODUCT, total, operator, code)
        return total

    def _power(self, node: sp.Expr) -> _Code:
        if node.exp == sp.S.Half:
            return self._call("np.sqrt", self._print(node.base))
        whole = node.exp.is_Integer and node.exp <= _LARGEST_WHOLE_POWER
        exponent = _Code(str(node.exp), _Binding.NAME) if whole else self._print(node.exp)

        def layout(a: _Code, b: _Code) -> str:
            if a.binding == _Binding.NAME and _is_signed_name(b):
                return f"{a.text}**{b.text}"
            return f"{a.within(_Binding.CALL)} ** {b.within(_Binding.CALL)}"

        return self._join(_Binding.POWER, layout, self._print(node.base), exponent)

    def _choice(self, branches: list[tuple[sp.Expr, sp.Basic]]) -> _Code:
        rest = self._print(branches.pop()[0] if branches[-1][1] is sp.true else sp.nan)
        for value, condition in reversed(branches):
            parts = self._print(condition), self._print(value), rest
            if self._on_arrays:
                rest = self._call("np.where", *parts)
            else:
                rest = self._join(_Binding.CONDITIONAL, _conditional, *parts)
        return rest

    def _lookup(self, values: sp.Symbol, knots: sp.Symbol, u: sp.Expr) -> _Code:
        side = _Code('side="right"', _Binding.NAME)
        piece = self._call("np.searchsorted", self._print(knots), self._print(u), side)
        return self._join(_Binding.CALL, lambda index: f"{values}[{index.text}]", piece)

    def _logic(self, node: sp.Basic) -> _Code:
        if isinstance(node, sp.Not):
            return self._call("np.logical_not", self._print(node.args[0]))
        if not isinstance(node, sp.And | sp.Or):
            return self._print(node.to_nnf())
        word = type(node).__name__.lower()

        def combine(left: _Code, right: _Code) -> _Code:
            if self._on_arrays:
                return self._call(f"np.logical_{word}", left, right)
            bare = _Binding.COMPARISON
            return self._join(
                _Binding.LOGIC,
                lambda a, b: f"{a.within(bare)} {word} {b.within(bare)}",
                left,
                right,
            )

        return functools.reduce(combine, map(self._print, node.args))

    def _function(self, node: sp.Basic) -> _Code:
        name = type(node).__name__
        if name in _IN_TERMS_OF_OTHERS:
            return self._print(_IN_TERMS_OF_OTHERS[name](*node.args))
        if name in _RUNTIME:
            return self._call(_RUNTIME[name], *map(self._print, node.args))
        library, others = ("special", _SCIPY) if self._on_arrays else ("math", _MATH)
        if name not in _NUMPY and name not in others:
            raise ModelError(
                f"{name} appears in the model or in its derivatives, and cannot be compiled. "
                "Write the drift and the diffusion with elementary functions or erf."
            )
        function = f"np.{_NUMPY[name]}" if name in _NUMPY else f"{library}.{others[name]}"
        arguments = [self._print(argument) for argument in node.args]
        if name in ("Max", "Min"):
            return functools.reduce(lambda a, b: self._call(function, a, b), arguments)
        return self._call(function, *arguments)


def _is_subtracted(term: sp.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0].is_extended_negative)


def _conditional(condition: _Code, value: _Code, otherwise: _Code) -> str:
    bare = _Binding.LOGIC
    return f"{value.within(bare)} if {condition.within(bare)} else {otherwise.within(bare)}"


def _is_signed_name(code: _Code) -> bool:
    return code.binding == _Binding.NAME or re.fullmatch(r"-[\w.]+(e-\d+)?", code.text) is not None
