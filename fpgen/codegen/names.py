"""The user's names and texts, made safe to stand in Python source."""

import keyword
import re
import textwrap
import unicodedata
from collections.abc import Iterable

LINE_WIDTH = 100  # that of the package's own source
_MOST_LINES = 12  # of one formula in a docstring; nobody reads a longer one there

# What the templates and the printer use, and the letters that linters call ambiguous.
_RESERVED = {
    *("i", "n", "t", "t0", "parameters", "points", "supplied", "to_lo", "to_hi", "below", "above"),
    *("drift", "noise", "noise_growth", "drifts", "noises", "slopes", "growths", "motion"),
    *("below1", "below2", "above1", "above2"),
    *("reactions", "advections", "diffusions"),
    *("integral", "invert", "math", "np", "range", "special"),
    *("I", "O", "l"),
}
_PLAIN = re.compile(r"[A-Za-zΑ-ω][0-9A-Za-z_Α-ω]{0,17}")


class Identifiers:
    """Hands out identifiers, each once."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = {*_RESERVED, *taken}

    def claim(self, name: str, fallback: str) -> str:
        """`name` itself if it is safe, else the nearest identifier that is."""
        # Python identifies names by their NFKC form, so ϕ and φ would be one variable.
        if not _PLAIN.fullmatch(name) or unicodedata.normalize("NFKC", name) != name:
            name = fallback
        while name in self._taken or keyword.iskeyword(name):
            name += "_"
        self._taken.add(name)
        return name


def literal(value: str | None | tuple[str | None, ...]) -> str:
    """Source for a string, None, or a tuple of them."""
    if value is None:
        return "None"
    if isinstance(value, str):
        return f'"{_escaped(value)}"'
    return tuple_source([literal(item) for item in value])


def long_literal(value: str | None) -> str:
    """Source for None, or for sentences that may need several lines."""
    lines = textwrap.wrap(value or "", LINE_WIDTH - 12, drop_whitespace=False)
    if len(lines) < 2:
        return literal(value)
    return "\n".join(["(", *(f"    {literal(line)}" for line in lines), ")"])


def array_literal(numbers: Iterable[float]) -> str:
    items = (repr(number).replace("e+", "e").replace("nan", "np.nan") for number in numbers)
    lines = textwrap.wrap(", ".join(items), LINE_WIDTH - 4, break_on_hyphens=False)
    return "\n".join(["np.array([", *(f"    {line}" for line in lines), "])  # fmt: skip"])


def tuple_source(items: list[str], indent: str = "") -> str:
    """A tuple of the given sources, on one line if that is short."""
    line = f"({items[0]},)" if len(items) == 1 else f"({', '.join(items)})"
    if len(line) <= LINE_WIDTH - 20:
        return line
    return "\n".join(["(", *(f"{indent}    {item}," for item in items), f"{indent})"])


def docstring_line(text: str) -> str:
    """Text for an indented paragraph of a docstring, which it cannot close."""
    lines = textwrap.wrap(text, LINE_WIDTH - 12, break_on_hyphens=False, max_lines=_MOST_LINES)
    return "\n        ".join(_escaped(line) for line in lines)


def _escaped(text: str) -> str:
    def escape(character: str) -> str:
        if character.isprintable() and character not in '\\"':
            return character
        code = ord(character)
        return f"\\x{code:02x}" if code < 0x100 else f"\\U{code:08x}"

    return "".join(map(escape, text))
