"""Formulas as people type them, and text that must be refused."""

import contextlib
import math

import pytest
import sympy as sp
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from fpgen import Diffusion, ModelError, derive

x, t, a = sp.symbols("x t a")


def read(text):
    return Diffusion("x", text, 1).drift


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2 - x**3", x**2 - x**3),
        ("-x^2", -(x**2)),
        ("2^-x", 2 ** (-x)),
        ("x^2^3", x**8),
        ("a/2/x", a / (2 * x)),
        ("a - x - 1", a - x - 1),
        ("γ·x·(1 − x)", sp.Symbol("γ") * x * (1 - x)),
        ("√(x*(1-x)) + √x*a", sp.sqrt(x * (1 - x)) + sp.sqrt(x) * a),
        ("x² + x⁻¹ + a×π", x**2 + 1 / x + a * sp.pi),
        ("\ufeff  ln (\u00a0x )\r\n", sp.log(x)),
        ("0.35*x + .5 + 1e-6*t + 2E3", sp.Rational(7, 20) * x + t / 10**6 + sp.Rational(4001, 2)),
        ("abs(x) + max(x, 0) + arctan(x)", abs(x) + sp.Max(x, 0) + sp.atan(x)),
        ("gamma(x) + gamma", sp.gamma(x) + sp.Symbol("gamma")),
        ("lambda + beta + E + I + N + S", sum(sp.symbols("lambda beta E I N S"))),
        ("µ + a₁", sp.Symbol("μ") + sp.Symbol("a_1")),
        (
            "Piecewise((a, 1 ≤ t < 2), (x, (x > 0) | (t > 5)), (0, True))",
            sp.Piecewise((a, sp.Le(1, t) & (t < 2)), (x, (x > 0) | (t > 5)), (0, True)),
        ),
    ],
)
def test_reads(text, expected):
    assert read(text) == expected


@pytest.mark.parametrize("text", ["2x", "x(1-x)", "a x", "(1-x)(1+x)", "2(x+1)", "2√x", "(x)a"])
def test_asks_for_the_multiplication_sign(text):
    with pytest.raises(ModelError, match=r"[Ww]rite the \*"):
        read(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "ends where"),
        ("x +", "ends where"),
        ("(x", r"'\)' should follow"),
        ("x)", "character 2"),
        ("sqr(x)", "did you mean sqrt"),
        ("sin x", "needs parentheses"),
        ("sin(x, 1)", "takes 1 argument"),
        ("np.sin(x)", "Leave out .np."),
        ("x[0]", "character 2"),
        ("x < 1", "not a number"),
        ("1/0", "not a finite real"),
        ("sqrt(-1)*x", "not a finite real"),
        ("(-8)^(1/3)", "not a finite real"),
        ("1e999", "range"),
        ("Piecewise((1, x < 0))", "no value"),
        ("Piecewise((1, x), (0, True))", "comparison"),
        ("9^9^9", "limit is 1,000"),
        ("gamma(1e200)", "limit is 1,000"),
        ("exp(1e200*log(2))", "limit is 1,000"),
        ("((2*x)^1000)^1000", "too many digits"),
        ("exp(exp(exp(100)))", "overflow"),
        ("(" * 500 + "x" + ")" * 500, "limit of 50"),
        ("-" * 5000 + "x", "limit of 50"),
        ("x+" * 21000 + "x", "limit is 40,000"),
        ("+".join(f"x^{k}" for k in range(800)), "limit is 2,000"),
    ],
    ids=lambda value: value[:20],
)
def test_refuses_with_the_cause(text, cause):
    with pytest.raises(ModelError, match=cause):
        read(text)


def test_text_is_never_run(tmp_path):
    witness = tmp_path / "witness"
    with pytest.raises(ModelError):
        read(f"open({str(witness)!r}, 'w')")
    assert not witness.exists()


PIECES = [
    *"x t a γ 0 1 2 0.5 1e300 999 pi True + - * / ^ ** ( ( ) ) , < >= & | √ ² . ' _".split(),  # noqa: SIM905
    *(f"{name}(" for name in ["exp", "log", "sqrt", "max", "gamma", "Piecewise(", "Heaviside"]),
]
FUZZ = settings(max_examples=400, deadline=None, database=None)


@seed(1)
@FUZZ
@given(st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_is_read_or_refused_cleanly(text):
    try:
        drift = read(text)
    except ModelError as error:
        assert "\n" not in str(error)
    else:
        assert isinstance(drift, sp.Expr)
        assert not drift.has(sp.nan, sp.zoo, sp.I)


def formulas(leaves, functions):
    def grow(inner):
        operators = st.sampled_from([" + ", "-", "*", "/"])
        return (
            st.tuples(inner, operators, inner).map("".join)
            | st.tuples(st.sampled_from(["", "-", *functions]), inner).map("{0[0]}({0[1]})".format)
            | st.tuples(inner, st.sampled_from(["2", "3", "-1"])).map("({0[0]})**{0[1]}".format)
        )

    return st.recursive(st.sampled_from(leaves), grow, max_leaves=8)


@seed(2)
@FUZZ
@given(formulas(["x", "a", "0.3", "2", "1.5e1"], ["sin", "tanh", "abs"]))
def test_values_agree_with_python(text):
    names = {"x": 0.731, "a": -1.377, "sin": math.sin, "tanh": math.tanh, "abs": abs}
    try:
        expected = eval(text, names)
    except ZeroDivisionError:
        with pytest.raises(ModelError):
            read(text)
    else:
        value = read(text.replace("**", "^")).evalf(30, subs={x: 0.731, a: -1.377})
        assert float(value) == pytest.approx(expected, rel=1e-7, abs=1e-9)


@seed(3)
@settings(FUZZ, max_examples=60)
@given(
    formulas(["x", "a", "t", "0.3", "2"], ["sin", "exp", "abs", "sqrt", "sign", "log"]),
    formulas(["x", "a", "t", "1", "(1-x)", "(1+x)"], ["exp", "abs", "sqrt"]),
    st.sampled_from([None, (0, None), (0, 1)]),
)
def test_any_model_is_derived_or_refused_cleanly(drift, noise, domain):
    with contextlib.suppress(ModelError):
        pde = derive(Diffusion("x", drift, noise, domain=domain))
        assert pde.diffusion == sp.Rational(1, 2)
        assert "nan" not in repr(pde)
