"""Formulas from text. The text is read by the grammar below, and never run as Python.

condition  = all {"|" all}
all        = comparison {"&" comparison}
comparison = sum {("<" | "<=" | ">" | ">=") sum}
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = ("+" | "-" | "√") signed | atom ["^" signed]
atom       = number | name | name "(" arguments ")" | "(" condition ")"
"""

import difflib
import math
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn

import sympy as sp

from fpgen.errors import ModelError
from fpgen.symbolic import limits
from fpgen.symbolic.arithmetic import power, spelled_rational
from fpgen.symbolic.names import real_symbol

Builder = Callable[..., sp.Expr]

_TRIGONOMETRIC = ["sin", "cos", "tan", "sinh", "cosh", "tanh"]
_OTHER_UNARY = ["cot", "sec", "csc", "coth", "sech", "csch", "exp", "sqrt", "erf", "erfc", "sign"]
_ROUNDING = {"floor": sp.floor, "ceil": sp.ceiling, "ceiling": sp.ceiling}
_ONE, _TWO, _SEVERAL = range(1, 2), range(2, 3), range(2, limits.MAX_CHOICES + 1)
_FUNCTIONS: dict[str, tuple[Builder, range]] = {
    **{name: (getattr(sp, name), _ONE) for name in _TRIGONOMETRIC + _OTHER_UNARY},
    **{a + f: (getattr(sp, "a" + f), _ONE) for f in _TRIGONOMETRIC for a in ("a", "arc")},
    **{name: (function, _ONE) for name, function in _ROUNDING.items()},
    **dict.fromkeys(["abs", "Abs"], (sp.Abs, _ONE)),
    **dict.fromkeys(["max", "Max"], (sp.Max, _SEVERAL)),
    **dict.fromkeys(["min", "Min"], (sp.Min, _SEVERAL)),
    **dict.fromkeys(["heaviside", "Heaviside"], (sp.Heaviside, range(1, 3))),
    "log": (sp.log, range(1, 3)),
    "ln": (sp.log, _ONE),
    "log2": (lambda u: sp.log(u, 2), _ONE),
    "log10": (lambda u: sp.log(u, 10), _ONE),
    "log1p": (lambda u: sp.log(1 + u), _ONE),
    "expm1": (lambda u: sp.exp(u) - 1, _ONE),
    "gamma": (sp.gamma, _ONE),
    "loggamma": (sp.loggamma, _ONE),
    "beta": (lambda a, b: sp.gamma(a) * sp.gamma(b) / sp.gamma(a + b), _TWO),
    "besseli": (sp.besseli, _TWO),
    "besselk": (sp.besselk, _TWO),
}
_FACTORIAL_LIKE = {"gamma", "loggamma", "beta"}
_COMPARISONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge}
_SPELLINGS = {
    **dict.fromkeys("−–", "-"),
    **dict.fromkeys("·⋅×∗∙", "*"),
    **dict.fromkeys("÷∕", "/"),
    **{"**": "^", "≤": "<=", "≥": ">=", "and": "&", "or": "|", "π": "pi"},
}
_RAISED, _LOWERED = "⁰¹²³⁴⁵⁶⁷⁸⁹", "₀₁₂₃₄₅₆₇₈₉"
_PLAIN_DIGITS = str.maketrans(_RAISED + _LOWERED + "⁻", "0123456789" * 2 + "-")
_TOKEN = re.compile(
    rf"""(?P<space>[\s\ufeff\u200b]+)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)
    |(?P<raised>⁻?[{_RAISED}]+)
    |(?P<name>[^\W\d{_RAISED}][^\W{_RAISED}]*)
    |(?P<mark>\*\*|<=|>=|.)""",
    re.VERBOSE | re.DOTALL,
)
_MAX_NUMBER_LENGTH = 100  # characters, of which a float keeps 17


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse(text: str, role: str, functions: Mapping[str, Builder] | None = None) -> sp.Expr:
    """Read a formula, in real symbols. `role` names it in errors; `functions` adds known calls."""
    if len(text) > limits.MAX_CHARACTERS:
        raise ModelError(
            f"{role} is {len(text):,} characters long, and the limit is "
            f"{limits.MAX_CHARACTERS:,}. Shorten the formula."
        )
    return _FormulaParser(text, role, functions or {}).formula()


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text):
        kind, word, at = str(match.lastgroup), _SPELLINGS.get(match[0], match[0]), match.start()
        if kind == "raised":
            tokens += [_Token("mark", "^", at), _Token("number", word.translate(_PLAIN_DIGITS), at)]
        elif kind == "name" and word not in "&|":
            word = re.sub(f"_?([{_LOWERED}]+)", r"_\1", word).translate(_PLAIN_DIGITS)
            tokens.append(_Token(kind, word, at))
        elif kind == "number":
            tokens.append(_Token(kind, word.replace("−", "-"), at))
        elif kind != "space":
            tokens.append(_Token("mark", word, at))
    return [*tokens, _Token("end", "", len(text))]


class _FormulaParser:
    def __init__(self, text: str, role: str, functions: Mapping[str, Builder]) -> None:
        self.text, self.role = text, role
        self.functions = _FUNCTIONS | {name: (f, range(1, 5)) for name, f in functions.items()}
        self.tokens = _tokens(text)
        self.index = 0
        self.depth = 0

    @property
    def token(self) -> _Token:
        return self.tokens[self.index]

    def fail(self, problem: str) -> NoReturn:
        start = max(0, min(self.token.position - 40, len(self.text) - 80))
        shown = "…" * (start > 0) + self.text[start : start + 80]
        shown += "…" * (start + 80 < len(self.text))
        raise ModelError(f"{self.role}={shown!r} cannot be read: {problem}") from None

    def accept(self, *marks: str) -> str | None:
        if self.token.kind != "mark" or self.token.text not in marks:
            return None
        self.index += 1
        return self.tokens[self.index - 1].text

    def expect(self, mark: str) -> None:
        if not self.accept(mark):
            self.unexpected(repr(mark))

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.token
        if token.kind == "end":
            self.fail(f"it ends where {wanted} should follow. Complete the formula.")
        before = self.tokens[self.index - 1]
        if token.text == "if":
            self.fail("there is no `if`. Write Piecewise((1, x < 0), (-1, True)).")
        if token.text == "." and before.kind == "name":
            self.fail(f"functions need no prefix. Leave out {before.text + '.'!r}.")
        starts_factor = token.kind != "mark" or token.text in ("(", "√")
        if starts_factor and (before.kind in ("name", "number") or before.text == ")"):
            if before.text in self.functions and before.text not in _FACTORIAL_LIKE:
                self.fail(f"{before.text} needs parentheses. Write {before.text}({token.text}).")
            self.fail(
                f"nothing joins {before.text!r} and {token.text!r}. "
                f"Write the * of a product, as in {before.text}*{token.text}"
            )
        self.fail(
            f"{token.text!r} at character {token.position + 1} stands where {wanted} should be. "
            "Use numbers, names, + - * / ^, parentheses and known functions."
        )

    def build(self, builder: Builder, *operands: sp.Basic) -> sp.Expr:
        """Apply an operation, and stop before a number can grow beyond sympy's reach."""
        if not all(isinstance(operand, sp.Expr) for operand in operands):
            self.fail("a comparison is not a number. Use it as a condition in Piecewise.")
        try:
            result = builder(*operands)
        except ModelError:
            raise
        except (ArithmeticError, TypeError, ValueError):
            self.fail("an operation is applied to a value that is not real. Check its arguments.")
        if any(max(abs(n.p), n.q) >> limits.MAX_NUMBER_BITS for n in result.atoms(sp.Rational)):
            self.fail("it builds a number with too many digits. Rescale the model.")
        if result.has(sp.zoo, sp.nan, sp.oo, -sp.oo, sp.I) or (
            isinstance(result, sp.Expr) and result.is_number and not _is_float(result)
        ):
            self.fail(
                "part of it is not a finite real number. Look for a division by zero, "
                "an overflow, or a root or logarithm of a negative number."
            )
        return result

    def formula(self) -> sp.Expr:
        result = self.condition()
        if self.token.kind != "end":
            self.unexpected("an operator")
        return self.build(lambda value: value, result)

    def condition(self) -> sp.Basic:
        return self.joined("|", sp.Or, lambda: self.joined("&", sp.And, self.comparison))

    def joined(self, mark: str, join: Builder, read: Callable[[], sp.Basic]) -> sp.Basic:
        parts = [read()]
        while self.accept(mark):
            parts.append(read())
        if len(parts) == 1:
            return parts[0]
        if any(isinstance(part, sp.Expr) for part in parts):
            self.fail(f"{mark} joins comparisons, not numbers. Write (x > 0) {mark} (x < 1).")
        return join(*parts)

    def comparison(self) -> sp.Basic:
        left = self.sum()
        links = []
        while mark := self.accept(*_COMPARISONS):
            right = self.sum()
            # sympy multiplies out the cases of every Piecewise inside a comparison.
            if left.has(sp.Piecewise) or right.has(sp.Piecewise):
                self.fail("a Piecewise stands inside a comparison. Give each case its own pair.")
            links.append(self.build(_COMPARISONS[mark], left, right))
            left = right
        return sp.And(*links) if links else left

    def sum(self) -> sp.Basic:
        terms = [self.product()]
        while mark := self.accept("+", "-"):
            term = self.product()
            terms.append(term if mark == "+" else self.build(lambda u: -u, term))
        return terms[0] if len(terms) == 1 else self.build(sp.Add, *terms)

    def product(self) -> sp.Basic:
        factors = [self.signed()]
        while mark := self.accept("*", "/"):
            factor = self.signed()
            factors.append(factor if mark == "*" else self.build(lambda u: 1 / u, factor))
        return factors[0] if len(factors) == 1 else self.build(sp.Mul, *factors)

    def signed(self) -> sp.Basic:
        self.depth += 1
        if self.depth > limits.MAX_DEPTH:
            self.fail(f"it is nested beyond the limit of {limits.MAX_DEPTH} levels. Flatten it.")
        if mark := self.accept("+", "-", "√"):
            operations: dict[str, Builder] = {"+": sp.Add, "-": lambda u: -u, "√": sp.sqrt}
            result = self.build(operations[mark], self.signed())
        else:
            result = self.atom()
            if self.accept("^"):
                result = self.build(self.power, result, self.signed())
        self.depth -= 1
        return result

    def power(self, base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        if exponent.is_number:
            self.check_exponent(exponent)
        return power(base, exponent)

    def check_exponent(self, exponent: sp.Expr) -> None:
        if abs(exponent) > limits.MAX_EXPONENT:
            self.fail(
                f"it has a power or factorial of order {float(exponent):.3g}, and the limit is "
                f"{limits.MAX_EXPONENT:,}. Rescale the model, or make that number a parameter."
            )

    def atom(self) -> sp.Basic:
        token = self.token
        if self.accept("("):
            inner = self.condition()
            self.expect(")")
            return inner
        if token.kind not in ("name", "number"):
            self.unexpected("a number, a name or '('")
        self.index += 1
        if token.kind == "number":
            return self.number(token.text)
        if self.accept("("):
            return self.piecewise() if token.text == "Piecewise" else self.call(token.text)
        constants = {"pi": sp.pi, "True": sp.true, "False": sp.false}
        if token.text in ("nan", "inf", "oo"):
            self.fail(f"{token.text} is not a finite number. Use a number or a parameter.")
        if not token.text.isidentifier():
            self.fail(f"{token.text!r} is not a name. Use letters, digits and underscores.")
        return constants.get(token.text, real_symbol(token.text))

    def number(self, text: str) -> sp.Expr:
        value = float(text)
        underflows = value == 0 and re.match(r"[0.]*[1-9]", text)
        if len(text) > _MAX_NUMBER_LENGTH or math.isinf(value) or underflows:
            self.fail("a number is beyond the range or length of a float. Rescale the model.")
        return sp.Integer(text) if text.isdigit() else spelled_rational(value)

    def call(self, name: str) -> sp.Expr:
        if name not in self.functions:
            close = difflib.get_close_matches(name, self.functions, n=1, cutoff=0.7)
            self.fail(
                f"{name} is not a known function. For a product, write the *, as in {name}*(…)."
                + (f" Or did you mean {close[0]}?" if close else "")
            )
        builder, counts = self.functions[name]
        arguments = [self.condition()]
        while self.accept(","):
            arguments.append(self.condition())
        self.expect(")")
        if len(arguments) not in counts:
            wanted = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else counts[0]
            self.fail(
                f"{name} takes {wanted} argument(s), not {len(arguments)}. "
                f"Correct the call, or write {name}*(…) for a product."
            )

        def apply(*values: sp.Expr) -> sp.Expr:
            for exponent in _hidden_exponents(name, values):
                self.check_exponent(exponent)
            return builder(*values)

        return self.build(apply, *arguments)

    def piecewise(self) -> sp.Expr:
        advice = "Write Piecewise((value, x < 0), (other, True))."
        branches: list[tuple[sp.Expr, sp.Basic]] = []
        while not branches or self.accept(","):
            if not self.accept("("):
                self.fail(f"Piecewise takes pairs in parentheses. {advice}")
            value = self.condition()
            self.expect(",")
            condition = self.condition()
            self.expect(")")
            if isinstance(condition, sp.Expr) or not isinstance(value, sp.Expr):
                self.fail(f"each pair in Piecewise is a value and then a comparison. {advice}")
            branches.append((value, condition))
        self.expect(")")
        return self.build(lambda: sp.Piecewise(*branches))


def _hidden_exponents(name: str, arguments: tuple[sp.Expr, ...]) -> list[sp.Expr]:
    """The numbers that sympy would multiply out: n in gamma(n) and in exp(n*log(2))."""
    if name in _FACTORIAL_LIKE:
        return [argument for argument in arguments if argument.is_number]
    if name in ("exp", "expm1"):
        products = arguments[0].atoms(sp.Mul)
        return [p.as_coeff_Mul()[0] for p in products if any(f.func == sp.log for f in p.args)]
    return []


def _is_float(number: sp.Expr) -> bool:
    value = number.evalf(20)
    # A tiny constant is as dangerous as a huge one, since its reciprocal may come next.
    return bool(value.is_Number and (value == 0 or 1e-320 < abs(value) < 1.7e308))
