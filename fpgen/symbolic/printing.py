"""Formulas and models as text for a terminal, or as LaTeX."""

import re
from typing import Any, NamedTuple

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from fpgen.symbolic.declaration import Declaration, Interval
from fpgen.symbolic.tables import StepFunction

# A line's right side: words and formulas in turn.
Phrase = list[Any]

_LONGEST_FRACTION = 10**4  # a larger denominator was typed as a decimal
_LATEX_SPECIALS = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"}


class Mark(NamedTuple):
    """Notation that is spelt differently in text and in LaTeX."""

    text: str
    latex: str


class ReportLine(NamedTuple):
    label: str
    phrase: Phrase


class _HandOrder:
    """Sums start with a positive term, and long fractions are decimals."""

    def _as_ordered_terms(self, expr: sp.Expr, order: str | None = None) -> list[sp.Expr]:
        terms = expr.as_ordered_terms()
        signs = [term.could_extract_minus_sign() for term in terms]
        terms.insert(0, terms.pop(signs.index(False) if False in signs else 0))
        return terms


class _Text(_HandOrder, StrPrinter):
    def _print_Float(self, number: sp.Float) -> str:
        return repr(float(number))

    def _print_StepFunction(self, table: StepFunction) -> str:
        return f"table_of_{len(table.args[2])}({self._print(table.args[0])})"

    def _print_Equality(self, relation: sp.Eq) -> str:
        return f"{self._print(relation.lhs)} = {self._print(relation.rhs)}"

    def _print_Unequality(self, relation: sp.Ne) -> str:
        return f"{self._print(relation.lhs)} != {self._print(relation.rhs)}"

    def _print_Or(self, choice: sp.Or) -> str:
        return " or ".join(map(self._print, choice.args))

    def _print_ImmutableDenseMatrix(self, matrix: sp.ImmutableMatrix) -> str:
        return self._print(list(matrix) if matrix.cols == 1 else matrix.tolist())


class _Latex(_HandOrder, LatexPrinter):
    def _print_StepFunction(self, table: StepFunction, exp: str | None = None) -> str:
        name = rf"\operatorname{{table}}_{{{len(table.args[2])}}}" + (f"^{{{exp}}}" if exp else "")
        return rf"{name}\left({self._print(table.args[0])}\right)"


def text(formula: Any) -> str:
    return _Text().doprint(_with_decimals(formula))


def render(title: str, lines: list[ReportLine], latex: bool) -> str:
    if latex:
        rows = [rf"& \textbf{{{_escape(title)}}}"]
        rows += [rf"\text{{{_escape(label)}}} \quad & {spell(p, latex)}" for label, p in lines]
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"
    width = max(len(line.label) for line in lines)
    return "\n".join([title, *(f"  {label:<{width}}  {spell(p, latex)}" for label, p in lines)])


def model_lines(model: Declaration) -> list[ReportLine]:
    lines = [ReportLine("" if i else "SDE", sde_phrase(model, i)) for i in range(len(model.states))]
    for i, state in enumerate(model.states):
        phrase = [state, Mark(" in ", r" \in "), *interval_phrase(model.domain[i])]
        for end, kind in zip(model.domain[i], model.boundary[i], strict=True):
            if kind and not end.is_infinite:
                phrase += [f", {kind} at ", end]
        lines.append(ReportLine("" if i else "domain", phrase))
    if model.density is not None:
        lines.append(ReportLine("density", [model.density]))
    if model.parameters:
        lines.append(
            ReportLine("parameters", [part for p in model.parameters for part in (", ", p)][1:])
        )
    if model.conditions:
        lines.append(
            ReportLine("conditions", [part for c in model.conditions for part in ("; ", c)][1:])
        )
    return lines


def sde_phrase(model: Declaration, index: int) -> Phrase:
    columns = range(model.noise.cols)
    suffixes = [str(j + 1) for j in columns] if len(columns) > 1 else [""]
    terms = [(model.drift[index], Mark("dt", "dt"))]
    terms += [
        (model.noise[index, j], Mark(f"dW{k}", f"dW_{{{k}}}" if k else "dW"))
        for j, k in enumerate(suffixes)
    ]
    phrase: Phrase = []
    for factor, differential in terms:
        if factor != 0:
            bracket = factor.is_Add or (phrase and factor.could_extract_minus_sign())
            shown = [Mark("(", r"\left("), factor, Mark(")", r"\right)")] if bracket else [factor]
            shown = [] if factor == 1 else [*shown, Mark(" ", r"\,")]
            phrase += [Mark(" + ", " + "), *shown, differential]
    return [Mark("d", "d"), model.states[index], Mark(" = ", " = "), *(phrase[1:] or [sp.S.Zero])]


def interval_phrase(domain: Interval) -> Phrase:
    return [Mark("(", r"\left("), domain[0], Mark(", ", ", "), domain[1], Mark(")", r"\right)")]


def spell(phrase: Phrase, latex: bool = False) -> str:
    def word(part: Any) -> str:
        if isinstance(part, Mark):
            return part.latex if latex else part.text
        if isinstance(part, str):
            return rf"\text{{{_escape(part)}}}" if latex else part
        return _Latex().doprint(_with_decimals(part)) if latex else text(part)

    return "".join(map(word, phrase))


def _escape(words: str) -> str:
    return re.sub(r"[\\{}$&#%_^~]", lambda m: _LATEX_SPECIALS.get(m[0], "\\" + m[0]), words)


def _with_decimals(formula: sp.Basic) -> sp.Basic:
    long = [n for n in formula.atoms(sp.Rational) if n.q > _LONGEST_FRACTION]
    return formula.xreplace({number: sp.Float(number, 15) for number in long})
