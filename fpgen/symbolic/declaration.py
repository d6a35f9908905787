"""The arguments of `Diffusion`, checked and brought to one form for any number of dimensions."""

import itertools
import math
import numbers
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from fpgen.errors import ModelError
from fpgen.symbolic.calculus import differentiate
from fpgen.symbolic.formula import read_formula, read_symbol
from fpgen.symbolic.names import TIME, real_symbol, sorted_symbols

Interval = tuple[sp.Expr, sp.Expr]
Walls = tuple[str | None, str | None]

LINE: Interval = (-sp.oo, sp.oo)
_INFINITIES = {"oo": sp.oo, "inf": sp.oo, "∞": sp.oo}
_WALL_KINDS = ("absorbing", "reflecting")


@dataclass(frozen=True)
class Declaration:
    """An Itô SDE in real symbols, with one entry for each coordinate, in 1-D too.

    `noise` has a row for each coordinate and a column for each Brownian motion. `conditions` are
    what the parameters must meet for the formulas to stand for the model that the user meant.
    """

    states: tuple[sp.Symbol, ...]
    drift: tuple[sp.Expr, ...]
    noise: sp.ImmutableMatrix
    domain: tuple[Interval, ...]
    boundary: tuple[Walls, ...]
    density: sp.Expr | None = None
    conditions: tuple[sp.Basic, ...] = ()

    @classmethod
    def without_walls(
        cls, states: tuple[sp.Symbol, ...], drift: tuple[sp.Expr, ...], noise: sp.MatrixBase
    ) -> "Declaration":
        lines, walls = (LINE,) * len(states), ((None, None),) * len(states)
        return cls(states, drift, sp.ImmutableMatrix(noise), lines, walls)

    @property
    def starts(self) -> tuple[sp.Symbol, ...]:
        """The symbols by which a density refers to the start."""
        return tuple(real_symbol(f"{state.name}_0") for state in self.states)

    @property
    def formulas(self) -> list[sp.Expr]:
        """The drift, the noise and the ends of the domain."""
        return [*self.drift, *self.noise, *(end for ends in self.domain for end in ends)]

    @property
    def walls_move(self) -> bool:
        return any(end.has(TIME) for ends in self.domain for end in ends)

    @property
    def parameters(self) -> tuple[sp.Symbol, ...]:
        formulas, reserved = self.formulas, {TIME, *self.states}
        if self.density is not None:
            formulas, reserved = [*formulas, self.density], {*reserved, *self.starts}
        return tuple(s for s in sorted_symbols(formulas) if s not in reserved)

    @property
    def covariance(self) -> sp.ImmutableMatrix:
        size = len(self.states)
        rows = self.noise.tolist()
        return sp.ImmutableMatrix(
            size,
            size,
            lambda i, j: sp.Add(*(a * b for a, b in zip(rows[i], rows[j], strict=True))),
        )


def squeeze(matrix: sp.ImmutableMatrix) -> Any:
    """A matrix, or in 1-D its only entry."""
    return matrix[0] if len(matrix) == 1 else matrix


def one_or_all(items: Sequence[Any]) -> Any:
    return items[0] if len(items) == 1 else tuple(items)


def interior_point(domain: Interval) -> sp.Expr:
    """The middle of a bounded domain, one unit inside a half-line, or zero."""
    lo, hi = domain
    if lo == -sp.oo:
        return sp.S.Zero if hi == sp.oo else hi - 1
    return lo + 1 if hi == sp.oo else (lo + hi) / 2


def read_declaration(
    state: object,
    drift: object,
    diffusion: object,
    domain: object,
    boundary: object,
    density: object,
    convention: object,
    given: dict[str, sp.Symbol],
) -> Declaration:
    """Check the arguments of `Diffusion`. The user's own symbols are noted in `given`."""
    states = read_states(state, "state", given)
    size = len(states)
    drifts = read_vector(drift, "drift", size, given)
    noise = read_matrix(diffusion, "diffusion", size, given)
    if all(entry == 0 for entry in noise):
        raise ModelError(
            "diffusion is zero, so the process is deterministic and has no transition density. "
            "Give it some noise, or use an ODE solver."
        )
    if is_stratonovich(convention):
        drifts = tuple(sp.ImmutableMatrix(drifts) + ito_correction(noise, states))
    declaration = Declaration(
        states,
        drifts,
        noise,
        tuple(_read_interval(d, states, given) for d in _per_coordinate(domain, "domain", size)),
        tuple(_read_walls(b) for b in _per_coordinate(boundary, "boundary", size)),
        None if density is None else read_formula(density, "density", given),
    )
    clashes = [s for s in declaration.starts if s in sorted_symbols(declaration.formulas)]
    if density is not None and clashes:
        raise ModelError(
            f"{clashes[0]} is a parameter of the model, but in density= it stands for the start. "
            "Rename the parameter."
        )
    return declaration


def read_states(value: object, role: str, given: dict[str, sp.Symbol]) -> tuple[sp.Symbol, ...]:
    entries = _entries(value)
    states = tuple(read_symbol(v, role, given) for v in ([value] if entries is None else entries))
    if not states or len(set(states)) < len(states):
        raise ModelError(
            f"{role}={reprlib.repr(value)} must name each coordinate once. "
            "Pass a symbol, or a list of different ones."
        )
    return states


def read_vector(
    value: object, role: str, size: int, given: dict[str, sp.Symbol], **options: Any
) -> tuple[sp.Expr, ...]:
    entries = _entries(value)
    entries = [value] if entries is None else entries
    if len(entries) != size:
        raise ModelError(
            f"{role}={reprlib.repr(value)} has {len(entries)} formula(s) for {size} "
            "coordinate(s). Pass one formula for each coordinate of the state."
        )
    return tuple(read_formula(entry, role, given, **options) for entry in entries)


def read_matrix(
    value: object, role: str, size: int, given: dict[str, sp.Symbol], **options: Any
) -> sp.ImmutableMatrix:
    """A matrix with `size` rows of any one length."""
    rows = value.tolist() if isinstance(value, sp.MatrixBase) else _entries(value)
    if size == 1 and not any(map(_entries, rows or [])):
        rows = [[value] if rows is None else rows]
    # A flat list is refused, since it could mean a diagonal or a column.
    widths = {len(_entries(row) or []) for row in rows or []}
    if rows is None or len(rows) != size or len(widths) > 1 or 0 in widths:
        wanted = (
            "one formula, or a row with one for each noise"
            if size == 1
            else "a matrix with a row for each coordinate and a column for each noise: in 2-D, "
            "[[a, 0], [0, b]] for two independent noises, or [[a], [b]] for a shared one"
        )
        raise ModelError(
            f"{role}={reprlib.repr(value)} does not fit a state with {size} coordinate(s). "
            f"Pass {wanted}."
        )
    (width,) = widths
    return sp.ImmutableMatrix([read_vector(row, role, width, given, **options) for row in rows])


def _entries(value: object) -> list[Any] | None:
    """The items of a list-like value, or None for a single value."""
    if isinstance(value, np.ndarray):
        return list(value) if value.ndim else None
    if isinstance(value, (Sequence, sp.MatrixBase, sp.Tuple)) and not isinstance(
        value, str | bytes
    ):
        return list(value)
    return None


def _per_coordinate(value: object, role: str, size: int) -> list[Any]:
    entries = _entries(value)
    if entries is None:
        return [value] * size
    if size == 1:
        return entries if len(entries) == 1 and _entries(entries[0]) else [value]
    # ("absorbing", "reflecting") could name the two ends or the two coordinates.
    ambiguous = len(entries) == 2 and not any(map(_entries, entries)) and entries[0] != entries[1]
    if len(entries) != size or ambiguous:
        raise ModelError(
            f"{role}={reprlib.repr(value)} does not fit a state with {size} coordinates. "
            "Pass a (lower, upper) pair for each coordinate."
        )
    return entries


def _read_interval(
    value: object, states: tuple[sp.Symbol, ...], given: dict[str, sp.Symbol]
) -> Interval:
    ends = [None, None] if value is None else _entries(value)
    if isinstance(value, sp.Interval):
        ends = [value.start, value.end]
    if ends is None or len(ends) != 2:
        raise ModelError(
            f"domain={reprlib.repr(value)} is not a pair. Pass (lo, hi), with None for an open end."
        )
    lo, hi = _read_end(ends[0], -sp.oo, given), _read_end(ends[1], sp.oo, given)
    if lo.has(*states) or hi.has(*states):
        raise ModelError(
            f"domain=({lo}, {hi}) depends on the state, but each wall must be one value of its "
            "coordinate. Use numbers and parameters, in a coordinate that follows the wall."
        )
    if len(states) > 1 and (lo.has(TIME) or hi.has(TIME)):
        raise ModelError(
            f"domain=({lo}, {hi}) depends on time, but with several coordinates walls must stand "
            "still. Use numbers and parameters, in a coordinate that moves with the wall."
        )
    if lo == sp.oo or hi == -sp.oo or (hi - lo).is_extended_nonpositive:
        raise ModelError(f"domain=({lo}, {hi}) is empty. Pass (lo, hi) with lo below hi.")
    return lo, hi


def _read_end(value: object, open_end: sp.Expr, given: dict[str, sp.Symbol]) -> sp.Expr:
    if value is None:
        return open_end
    if isinstance(value, str) and (word := value.strip().lstrip("+-−")) in _INFINITIES:
        return -_INFINITIES[word] if value.strip()[0] in "-−" else _INFINITIES[word]
    if isinstance(value, (numbers.Real, sp.Number)) and value in (math.inf, -math.inf):
        return sp.oo if value == math.inf else -sp.oo
    if isinstance(value, float) and math.isfinite(value) and (exact := _named_constant(value)):
        return exact
    return read_formula(value, "domain", given)


def _named_constant(end: float) -> sp.Expr | None:
    """`np.pi / 2` and `2**0.5` stand for the exact numbers, where a coefficient may be singular."""
    if not 0.01 < abs(end) < 100 or end == round(end, 8):
        return None
    multiple = sp.Rational(end / math.pi).limit_denominator(12) * sp.pi
    root = sp.sign(end) * sp.sqrt(sp.Rational(end * end).limit_denominator(12))
    return next((exact for exact in (multiple, root) if float(exact) == end), None)


def _read_walls(value: object) -> Walls:
    ends = _entries(value)
    ends = [value, value] if ends is None else ends
    known = (end is None or (isinstance(end, str) and end in _WALL_KINDS) for end in ends)
    if len(ends) != 2 or not all(known):
        raise ModelError(
            f"boundary={reprlib.repr(value)} is not a kind of wall. Pass 'absorbing', "
            "'reflecting' or None, once for both ends or as a (lower, upper) pair."
        )
    return ends[0], ends[1]


def is_stratonovich(convention: object) -> bool:
    word = convention.lower() if isinstance(convention, str) else None
    if word not in ("ito", "itô", "stratonovich"):
        raise ModelError(
            f"convention={reprlib.repr(convention)} is not known. Pass 'ito' or 'stratonovich'."
        )
    return word == "stratonovich"


def ito_correction(noise: sp.ImmutableMatrix, states: tuple[sp.Symbol, ...]) -> sp.ImmutableMatrix:
    """Itô's drift less Stratonovich's."""
    correction = sp.zeros(len(states), 1)
    for i, j, k in itertools.product(range(noise.rows), range(noise.rows), range(noise.cols)):
        # Differentiating the square leaves no 0/0 where a square root vanishes.
        if i == j:
            correction[i] += differentiate(noise[i, k] ** 2, states[j]) / 4
        else:
            correction[i] += noise[j, k] * differentiate(noise[i, k], states[j]) / 2
    return sp.ImmutableMatrix(correction)
