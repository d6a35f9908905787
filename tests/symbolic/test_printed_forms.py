"""What models and PDEs look like in a terminal and a notebook."""

import pytest

from fpgen import Diffusion, derive, models


def test_model_text():
    model = Diffusion("x", "a - x", "sqrt(x)", domain=(0, None), boundary="reflecting", name="m")
    assert repr(model).splitlines() == [
        "m",
        "  SDE         dx = (a - x) dt + sqrt(x) dW",
        "  domain      x in (0, oo), reflecting at 0",
        "  parameters  a",
    ]


def test_pde_text_names_the_repeated_coordinate():
    logistic = Diffusion("x", 0, 1).transform("y", "1/(1 + exp(-x))")
    text = repr(derive(models.wright_fisher, logistic))
    for part in ("y = 1/(1 + exp(-asin(2*x - 1)))", "d log P1", "tan(z)", "z = log(y/(1 - y))"):
        assert part in text
    assert "sqrt" not in text.split("mapping")[1]


def test_latex():
    latex = derive(models.wright_fisher)._repr_latex_()
    assert r"\tan{\left(z \right)}" in latex
    assert r"wright\_fisher" in latex
    assert latex.count("{") == latex.count("}")
    assert r"\sigma \sqrt{x}\,dW" in models.cir._repr_latex_()


@pytest.mark.parametrize(
    ("model", "lower", "upper"),
    [
        (models.ornstein_uhlenbeck, "natural", "natural"),
        (models.gbm, "natural", "natural"),
        (models.double_well, "entrance", "entrance"),
        (models.wright_fisher, "exit, absorbing", "exit, absorbing"),
        (models.wright_fisher_mutation, "entrance if a >= 1;", "entrance if b >= 1;"),
        (models.cir, "entrance if 2*kappa*theta/sigma**2 >= 1;", "natural"),
        (models.cev, "natural if alpha >= 1; exit, absorbing if alpha >= 1/2;", "natural if"),
        (Diffusion("x", 0, "x^0.35", domain=(0, None)), "regular, absorbing", "natural"),
        (Diffusion("x", "0.1", "sqrt(x)", domain=(0, None)), "regular, reflecting", "natural"),
        (Diffusion("x", "1/x", 1, domain=(0, None)), "entrance", "natural"),
        (Diffusion("x", "x^2", 1), "entrance", "reached in finite time"),
        (
            Diffusion("x", 0, 1, domain=(0, 1), boundary=("absorbing", None)),
            "regular, absorbing",
            "regular, needs boundary=",
        ),
    ],
)
def test_wall_classes(model, lower, upper):
    first, second = (line.split(": ", 1)[1] for line in repr(derive(model)).splitlines()[-2:])
    assert first.startswith(lower)
    assert second.startswith(upper)
