"""Linear algebra on formulas, with no simplification and so at a known cost."""

import functools
import itertools
from collections.abc import Iterable

import sympy as sp

from fpgen.symbolic import probes
from fpgen.symbolic.evaluation import Evaluator
from fpgen.symbolic.limits import size

# An analytic formula that vanishes at a few generic points vanishes everywhere.
_GENERIC_POINTS = 4


def determinant(matrix: sp.MatrixBase) -> sp.Expr:
    """By Laplace's expansion, with each minor formed once and zeros skipped."""
    rows = matrix.tolist()

    @functools.cache
    def minor(columns: tuple[int, ...]) -> sp.Expr:
        if not columns:
            return sp.S.One
        row = rows[-len(columns)]
        return sp.Add(
            *(
                (-1) ** k * row[j] * minor(columns[:k] + columns[k + 1 :])
                for k, j in enumerate(columns)
                if row[j] != 0
            )
        )

    return minor(tuple(range(len(rows))))


def adjugate(matrix: sp.MatrixBase) -> sp.ImmutableMatrix:
    def cofactor(i: int, j: int) -> sp.Expr:
        return (-1) ** (i + j) * determinant(matrix.minor_submatrix(i, j))

    return sp.ImmutableMatrix(*matrix.shape, lambda i, j: cofactor(j, i))


def cholesky(matrix: sp.MatrixBase) -> sp.ImmutableMatrix:
    """The lower triangular L with L Lᵀ = matrix."""
    lower = sp.zeros(matrix.rows)
    for j, i in itertools.combinations_with_replacement(range(matrix.rows), 2):
        rest = matrix[i, j] - sp.Add(*(lower[i, k] * lower[j, k] for k in range(j)))
        lower[i, j] = sp.sqrt(rest) if i == j else rest / lower[j, j]
    return sp.ImmutableMatrix(lower)


class GenericSpan:
    """The span of vectors of formulas at generic points, kept in echelon form."""

    def __init__(self, points: Iterable[Evaluator]) -> None:
        self._points = list(itertools.islice(points, _GENERIC_POINTS))
        self._pivots: list[int] = []
        self.basis: list[sp.ImmutableMatrix] = []

    def remainder(self, vector: sp.MatrixBase) -> sp.ImmutableMatrix:
        """The vector less the part in the span that makes it zero at every pivot."""
        for pivot, known in zip(self._pivots, self.basis, strict=True):
            vector = vector - known * (vector[pivot] / known[pivot])
        return sp.ImmutableMatrix([0 if self._vanishes(entry) else entry for entry in vector])

    def add(self, vector: sp.MatrixBase) -> bool:
        """Extend the basis by the vector's remainder, and say whether it had one."""
        rest = self.remainder(vector)
        filled = [i for i, entry in enumerate(rest) if entry != 0]
        if filled:
            # Pivots are divided by, so the simplest entry brings the fewest poles.
            self._pivots.append(min(filled, key=lambda i: (not rest[i].is_number, size(rest[i]))))
            self.basis.append(rest)
        return bool(filled)

    def _vanishes(self, entry: sp.Expr) -> bool:
        points = [point for point in self._points if point.attempt(entry) is not None]
        return bool(points) and not any(probes.is_real_gap(p, entry, sp.S.Zero) for p in points)
