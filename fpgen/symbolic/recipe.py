"""The plain data that a derivation hands to the code generator."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from fpgen.symbolic.declaration import squeeze
from fpgen.symbolic.evaluation import ImplicitInverse


@dataclass(frozen=True)
class GaussianForm:
    """A proposal Y for which `transform(Y)` is normal, so that it can be sampled exactly.

    Attributes:
        variable: The symbol of the normal variable.
        transform: That variable, in the proposal's state.
        inverse: The proposal's state, in `variable`.
        mean, variance: Its moments at time t, from `Recipe.start` at `Recipe.start_time`.
    """

    variable: Any
    transform: Any
    inverse: Any
    mean: Any
    variance: Any


@dataclass(frozen=True)
class Recipe:
    """Everything needed to evaluate a ratio PDE and its proposal numerically.

    Formulas are in real symbols (`names.real_symbol`), with `names.TIME` as the clock time. They
    hold for every value of the parameters: special values have `Piecewise` branches, and `expm1`
    and `log1p` of `sympy.codegen.cfunctions` appear where precision needs them. Derivatives are
    taken away from kinks and jumps, so there is no DiracDelta; `calculus.switches` finds those.
    With several coordinates each symbol below is a tuple, and each formula a vector or a matrix.

    Attributes:
        target_state: The target's state, x.
        state: The proposal's state, y. It may be the same symbol as x.
        start, start_time: The symbols of y's start and of the time of that start.
        parameters: Those of the target and the proposal, sorted by name.
        reaction, advection, diffusion, score: As on `RatioPDE`, in y, from `start_time`.
        log_density: log P₁, in y, from `start` at `start_time`.
        forward: y in x and t. It decreases where parameters make a noise negative.
        slope: ∂forward/∂x, in x and t. It is a closed form even when `forward` is not, unless
            the proposal has no closed coordinate either.
        inverse: x in y and t.
        domain: The proposal's (lo, hi).
        implicit: One entry for each coordinate that has no closed form. Then `forward` holds an
            unevaluated Integral from the entry's `anchor`, where the coordinate is zero, and
            `inverse` is a call x(z) or x(z, t) of the undefined function that the entry names.
            That same call stands for x in the coefficients, and no derivative of it is left.
            They hold an Integral too only if the noise is not a function of t times one of x.
        gaussian: The proposal's Gaussian form, if it is a transformed linear SDE. Its moments
            hold an Integral over time where that is not elementary.
        starts_at_zero: True if the formulas hold only for a start time of zero, because the
            proposal depends on t and its density was declared.
    """

    target_state: Any
    state: Any
    start: Any
    start_time: sp.Symbol
    parameters: tuple[sp.Symbol, ...]
    reaction: sp.Expr
    advection: Any
    diffusion: Any
    score: Any
    log_density: sp.Expr
    forward: Any
    slope: Any
    inverse: Any
    domain: Any
    implicit: tuple[ImplicitInverse, ...]
    gaussian: GaussianForm | None
    starts_at_zero: bool

    @property
    def has_density(self) -> bool:
        """False if the proposal's density is only named, as an undefined function."""
        known = {inverse.name for inverse in self.implicit}
        return all(call.name in known for call in self.log_density.atoms(AppliedUndef))

    @property
    def anchor(self) -> sp.Expr | None:
        """In 1-D, the x at which an implicit coordinate of the target is zero."""
        return next(
            (i.anchor for i in self.implicit if self.inverse.has(sp.Function(i.name))), None
        )


def merge(values: Sequence[Any], conditions: Sequence[sp.Basic]) -> Any:
    """One value that stands for each of `values` under its condition."""
    last = values[-1]
    if all(value == last for value in values):
        return last
    if isinstance(last, (Recipe, GaussianForm)):
        merged = {
            name: merge([getattr(v, name) for v in values], conditions) for name in vars(last)
        }
        return type(last)(**merged)
    if isinstance(last, sp.MatrixBase):
        return sp.ImmutableMatrix(
            *last.shape, lambda i, j: merge([v[i, j] for v in values], conditions)
        )
    return sp.Piecewise(*zip(values, conditions, strict=True))


def map_formulas(value: Any, change: Callable[[sp.Basic], sp.Basic]) -> Any:
    """A recipe with `change` applied to each of its formulas."""
    if isinstance(value, (Recipe, GaussianForm)):
        return type(value)(**{name: map_formulas(v, change) for name, v in vars(value).items()})
    return change(value) if isinstance(value, sp.Basic) else value


def as_vector(parts: Sequence[sp.Expr]) -> Any:
    """A field from its parts: a column, or in 1-D the only one."""
    return squeeze(sp.ImmutableMatrix(parts))


def entries(value: Any) -> list[Any]:
    """The parts of a field, for any number of dimensions."""
    return list(value) if isinstance(value, (tuple, sp.MatrixBase)) else [value]


def symmetric_places(size: int) -> list[tuple[int, int]]:
    """The order in which a symmetric matrix is listed: its diagonal, then the rows above that."""
    return [*((i, i) for i in range(size)), *itertools.combinations(range(size), 2)]


def without_special_cases(formula: sp.Basic, special_cases: Sequence[sp.Basic]) -> sp.Basic:
    """The form that a formula takes for all but a few values of the parameters."""
    relations = {relation for case in special_cases for relation in case.atoms(sp.Rel)}
    return formula.xreplace(dict.fromkeys(relations, sp.false))
