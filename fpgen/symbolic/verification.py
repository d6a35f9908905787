"""Hand formulas against derived ones: a bounded proof, and then values at many points."""

import dataclasses
import itertools
import random
from collections.abc import Iterator, Mapping
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from fpgen.errors import InputError, ModelError
from fpgen.symbolic import probes
from fpgen.symbolic.arithmetic import substitute
from fpgen.symbolic.calculus import differentiate, linear_parts, switches
from fpgen.symbolic.declaration import read_matrix, read_vector
from fpgen.symbolic.derivation import Derivation
from fpgen.symbolic.evaluation import Evaluator, Real, Undefined
from fpgen.symbolic.formula import read_formula
from fpgen.symbolic.names import TIME, real_symbol, sorted_symbols
from fpgen.symbolic.printing import text
from fpgen.symbolic.recipe import Recipe, entries, without_special_cases
from fpgen.symbolic.tidy import factor, is_plainly_zero, tidy

# A quarter have positive parameters, half lie far out, and each parameter is negative in 18.
_POINTS = 48
_POINTS_WITH_QUADRATURE = 10  # each of which costs a hundred times as much
_ORDINARY_REACH = 1.5  # as for `probes.inside`: the middle two thirds of a bounded domain
_EXACT_TOLERANCE = 1e-25  # leaves 15 of the 40 digits for cancellation
# A constant with this many digits is taken for a rounded one, such as math.pi.
_ROUNDED_DIGITS = 12
_ROUNDED_TOLERANCE = 10.0**-_ROUNDED_DIGITS
# Relative steps off a kink: close enough to land before the next, and far enough to show a slope.
_KINK_STEPS = (-1e-9, 1e-9, -0.03, 0.03)
_LONGEST_SHOWN = 400  # characters, about four lines of a terminal


class Verifier:
    def __init__(
        self,
        derivation: Derivation,
        formulas: Recipe,
        special_cases: list[sp.Basic],
        given: Mapping[str, sp.Symbol],
    ) -> None:
        self.derivation, self.formulas = derivation, formulas
        self.special_cases, self.given = special_cases, given
        self.states, self.starts = entries(formulas.state), entries(formulas.start)
        self.symbols = [*self.states, *self.starts, TIME, *formulas.parameters]
        self.models = [dataclasses.replace(derivation.target, conditions=derivation.conditions)]
        if derivation.is_declared:
            self.models.append(derivation.proposal)

    def compare(self, claims: Mapping[str, Any]) -> str | None:
        """A description of every claim that is wrong, or None if all are right."""
        if not claims:
            raise InputError(
                "verify was given no formula, so there is nothing to check. "
                "Pass at least one of reaction=, advection=, diffusion= and score=."
            )
        failures = []
        for role, value in claims.items():
            given = dict(self.given)
            hand, derived = self._read(value, role, given), getattr(self.formulas, role)
            labels = _labels(role, derived)
            for label, own, theirs in zip(labels, entries(derived), entries(hand), strict=True):
                own, theirs = self._general(own), self._general(theirs)
                if point := self._counterexample(own, theirs, given):
                    failures.append(self._describe(label, own, theirs, point))
        return "\n".join(failures) or None

    def residual(self, candidate: Any, given: dict[str, sp.Symbol]) -> sp.Expr:
        ratio = self._read(candidate, "V", given)
        formulas, states = self.formulas, self.states
        partials = {inverse.name: inverse.partials for inverse in formulas.implicit}
        slopes = [differentiate(ratio, state, partials) for state in states]
        bends = [differentiate(slope, state, partials) for slope in slopes for state in states]
        weights = [formulas.reaction, *entries(formulas.advection), *entries(formulas.diffusion)]
        right = sp.Add(*(w * f for w, f in zip(weights, [ratio, *slopes, *bends], strict=True)))
        left = differentiate(ratio, TIME, partials)
        if self._counterexample(self._general(right), self._general(left), given) is None:
            return sp.S.Zero
        return tidy(left - right, *states)

    def _general(self, formula: sp.Expr) -> sp.Expr:
        return without_special_cases(formula, self.special_cases)

    def _read(self, value: Any, role: str, given: dict[str, sp.Symbol]) -> Any:
        formulas, size = self.formulas, len(self.states)
        together = sp.Tuple(formulas.reaction, formulas.advection, formulas.inverse)
        functions = {call.name: call.func for call in together.atoms(AppliedUndef)}
        try:
            if role == "diffusion":
                hand = read_matrix(value, role, size, given, functions=functions)
                if not hand.is_square:
                    raise ModelError(
                        f"diffusion has {hand.cols} column(s) for {size} coordinate(s). In the PDE "
                        "it is half the covariance of the noise, so pass a square matrix."
                    )
            elif role in ("advection", "score"):
                hand = sp.ImmutableMatrix(
                    read_vector(value, role, size, given, functions=functions)
                )
            else:
                hand = read_formula(value, role, given, functions)
        except ModelError as error:
            raise InputError(str(error)) from None
        swaps = self._target_variables()
        return (
            hand.applyfunc(lambda f: substitute(f, swaps))
            if hand.is_Matrix
            else substitute(hand, swaps)
        )

    def _target_variables(self) -> dict[sp.Symbol, sp.Expr]:
        """The target's state and start in the PDE's variables, for formulas that use them."""
        at_start = {TIME: sp.S.Zero, **dict(zip(self.states, self.starts, strict=True))}
        swaps = {}
        for x, inverse in zip(
            self.derivation.target.states, entries(self.formulas.inverse), strict=True
        ):
            swaps[x] = inverse
            swaps[real_symbol(f"{x.name}_0")] = substitute(inverse, at_start)
        return {symbol: value for symbol, value in swaps.items() if symbol not in self.symbols}

    def _counterexample(
        self, derived: sp.Expr, hand: sp.Expr, given: Mapping[str, sp.Symbol]
    ) -> Evaluator | None:
        if is_plainly_zero(derived - hand):
            return None
        numbers = sp.Tuple(derived, hand).atoms(sp.Rational)
        rounded = any(n.q > 1 and abs(n.p) >= 10**_ROUNDED_DIGITS for n in numbers)
        tolerance = _ROUNDED_TOLERANCE if rounded else _EXACT_TOLERANCE
        compared = 0
        for point, is_plain in self._points(derived, hand, given):
            own, theirs = point.attempt(derived), point.attempt(hand)
            if own is not None and theirs is None and is_plain:
                return point
            if own is None or theirs is None:
                continue
            compared += 1
            scale = max(abs(point(term)) for f in (derived, hand) for term in sp.Add.make_args(f))
            if abs(own - theirs) > tolerance * scale and probes.is_real_gap(point, derived, hand):
                return point
        if not compared:
            raise ModelError(
                "The formulas cannot be compared: no point was found inside the domain at which "
                "the model is real. Check the domain, or give numbers to some parameters."
            )
        return None

    def _points(
        self, derived: sp.Expr, hand: sp.Expr, given: Mapping[str, sp.Symbol]
    ) -> Iterator[tuple[Evaluator, bool]]:
        """Points, each with whether it is plain enough that a right formula must be real there."""
        symbols = sorted_symbols([*self.symbols, hand])
        signed = [p for p in self.formulas.parameters if not given.get(p.name, p).is_nonnegative]
        count = _POINTS_WITH_QUADRATURE if self.formulas.forward.has(sp.Integral) else _POINTS
        draw = random.Random(2).uniform
        near, wide = (
            probes.model_points(self.models[0], symbols, seed, reach)
            for seed, reach in enumerate((_ORDINARY_REACH, probes.FAR))
        )
        found = []
        for k, base in enumerate(
            itertools.chain(itertools.islice(near, count // 2), itertools.islice(wide, count // 2))
        ):
            is_plain = k < count // 4
            if not is_plain:
                base = probes.with_flipped(base, probes.turn_to_flip(signed, k), self.models)
            if k >= count // 2:
                base = base.moved({TIME: 10 ** draw(-2, 2)})
            if point := self._mapped(base, _ORDINARY_REACH * draw(-1, 1)):
                found.append(point)
                yield point, is_plain
        kinks = [part for s in switches(sp.Tuple(derived, hand)) for part in _simpler_switches(s)]
        for switch, point in itertools.product(kinks, found[:2]):
            for beside in self._beside(point, switch, signed):
                yield beside, False
        # A slip may hold only where several conditions meet, so walk from kink to kink.
        choose = random.Random(3).choice
        for point in found[: count // 12] if len(kinks) > 1 else []:
            for _ in range(min(2 ** (len(kinks) + 1), count)):
                point = choose([*self._beside(point, choose(kinks), signed)] or [point])
                yield point, False

    def _mapped(self, base: Evaluator, position: float) -> Evaluator | None:
        """A point of the target, with a start, in the PDE's variables."""
        target, forward = self.derivation.target, entries(self.formulas.forward)
        now = Evaluator(base.point, self.formulas.implicit)
        try:
            if any(now.holds(case) for case in self.special_cases):
                return None
            origins = [
                probes.inside(now, d, position / (i + 1)) for i, d in enumerate(target.domain)
            ]
            then = now.moved({TIME: 0, **dict(zip(target.states, origins, strict=True))})
            if any(then.attempt(f) is None for f in forward):
                then = then.moved({TIME: now(TIME)})
            values = [*map(now, forward), *map(then, forward)]
        except Undefined:
            return None
        return now.moved(dict(zip([*self.states, *self.starts], values, strict=True)))

    def _beside(
        self, point: Evaluator, switch: sp.Expr, signed: list[sp.Symbol]
    ) -> Iterator[Evaluator]:
        """Points on both sides of a kink, which random ones may never come near."""
        varying = [v for v in (*self.states, TIME) if switch.has(v)]
        for variable in varying or [v for v in self.symbols if switch.has(v)]:
            line = linear_parts(switch, variable)
            root = point.attempt(-line[1] / line[0]) if line else None
            if root is None:
                continue
            any_sign = variable in (*self.states, *self.starts, *signed)
            for step in _KINK_STEPS:
                moved = point.moved({variable: root + step * (abs(root) or 1)})
                places = [moved]
                if not varying:
                    starts = dict(zip(self.states, map(moved, self.starts), strict=True))
                    places.append(moved.moved(starts))
                    if not probes.allows(self.models, point, moved):
                        continue
                if (any_sign or moved(variable) > 0) and all(map(self._is_reached, places)):
                    yield moved

    def _is_reached(self, point: Evaluator) -> bool:
        """Whether the point is the image of one inside the target's domain."""
        target = self.derivation.target
        try:
            xs = [point(inverse) for inverse in entries(self.formulas.inverse)]
            back = point.moved(dict(zip(target.states, xs, strict=True)))
            pairs = zip(entries(self.formulas.forward), self.states, strict=True)
            return all(
                probes.is_inside(point, d, x) for d, x in zip(target.domain, xs, strict=True)
            ) and all(
                abs(back(forward) - point(y)) <= 1e-12 * abs(point(y)) for forward, y in pairs
            )
        except Undefined:
            return False

    def _describe(self, label: str, derived: sp.Expr, hand: sp.Expr, point: Evaluator) -> str:
        names = self.derivation.abbreviations()
        difference = tidy((hand - derived).xreplace(names), *self.states, *names.values())
        shown = [f.xreplace(names) for f in (hand, derived)] + [difference]
        strangers = [s for s in sorted_symbols([hand]) if s not in self.symbols]
        present = [s for s in self.symbols if s in self.states or hand.has(s) or derived.has(s)]
        own, theirs = point(derived), point.attempt(hand)
        outcome = (
            "the given formula has no real value"
            if theirs is None
            else f"given {_digits(point, theirs)}, derived {_digits(point, own)}, "
            f"difference {point.mp.nstr(theirs - own, 3)}"
        )
        lines = [
            f"{label} does not match the derived formula.",
            *(
                f"  {word:<16} {_clipped(f)}"
                for word, f in zip(("given", "derived", "given - derived"), shown, strict=True)
            ),
            *(
                f"  where {name} = {text(meaning)}"
                for meaning, name in names.items()
                if any(f.has(name) for f in shown)
            ),
            f"  At {probes.describe(point, [*present, *strangers])}: {outcome}.",
        ]
        if negative := [p for p in self.formulas.parameters if p in present and point(p) < 0]:
            lines.append(
                f"  The model allows a negative {', '.join(map(str, negative))}. To rule that out, "
                f"declare it in sympy, with Symbol('{negative[0]}', positive=True)."
            )
        if strangers:
            lines.append(
                f"  The PDE has no symbol {', '.join(map(str, strangers))}. "
                f"It is written in {', '.join(map(str, self.symbols))}."
            )
        return "\n".join(lines)


def _simpler_switches(switch: sp.Expr) -> list[sp.Expr]:
    """Each side of an Abs, and each factor of a polynomial, which may be linear."""
    sizes = switch.atoms(sp.Abs)
    sides = dict.fromkeys(switch.xreplace({a: k * a.args[0] for a in sizes}) for k in (1, -1))
    return [part for side in sides for part in sp.Mul.make_args(factor(side)) if part.free_symbols]


def _labels(role: str, formula: Any) -> list[str]:
    if not formula.is_Matrix:
        return [role]
    places = itertools.product(*map(range, formula.shape))
    return [f"{role}[{i}]" if formula.cols == 1 else f"{role}[{i}, {j}]" for i, j in places]


def _digits(point: Evaluator, value: Real) -> str:
    return point.mp.nstr(value, 10)


def _clipped(formula: sp.Expr) -> str:
    words = text(formula)
    return words if len(words) <= _LONGEST_SHOWN else words[:_LONGEST_SHOWN] + " …"
